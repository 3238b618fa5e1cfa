"""The derivative of a projection, by the point and by the data of its set.

JAX differentiates the steps of a program. That is wrong for a search such as bisection, whose
answer depends on the input only through comparisons. So the derivative of a projection that
searches, or that JAX cannot differentiate in reverse mode, is measured by finite differences.
That is decided for each player apart. Our own sets and penalties carry exact rules for their
searches, so they are never measured.
"""

import functools
import operator
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from megjax._backend.control import vary_like
from megjax._backend.dataflow import frozen, independent_parts, inputs_read, only_results, searches
from megjax._backend.values import trace_of_values
from megjax._backend.versions import Trace
from megjax._core.tree import Tree, dimension, epsilon, flatten, widen
from megjax._geometry.linearization import Linearization, conjugated, linearize
from megjax._linalg.differences import measure_jacobian
from megjax._linalg.jacobian import Map, linear_maps

# Measuring takes several projections for each input, and a dense matrix with its eigenvectors.
_MOST_MEASURED = 1000
# The estimate of a measurement's error is itself noisy, and is trusted to this factor.
_ERROR_MARGIN = 4
# On a flat face the eigenvalues are 0 and 1. No error justifies moving one further than this.
_MOST_EIGENVALUE_CHANGE = 0.25

_UNCHECKED = (
    "The derivative of `projection` may be wrong, and with it that of `solve`. The projection "
    "seems to search, as bisection does, and JAX cannot see how a search depends on its input. "
    f"It is checked only for up to {_MOST_MEASURED} real inputs. Use a set from `megjax.sets`, or "
    "give the projection a `jax.custom_jvp`."
)


def _typical_size(*candidates: jax.Array) -> jax.Array:
    """Returns a power of two near the largest entry of the first array that is not 0, or else 1."""
    size = jnp.ones((), widen(candidates[0]).dtype)
    for candidate in map(widen, reversed(candidates)):
        peak = jnp.max(jnp.abs(candidate), where=jnp.isfinite(candidate), initial=0)
        peak = peak.astype(size.dtype)
        # An entry that `face.pushed` moved from 0 still counts as 0.
        is_nonzero = peak > jnp.finfo(candidate.dtype).tiny ** 0.5
        size = jnp.where(is_nonzero, peak, size)
    _, exponent = jnp.frexp(size)
    return jnp.ldexp(jnp.ones_like(size), exponent - 1)


def _denoised(matrix: jax.Array, error: jax.Array) -> jax.Array:
    """Makes a measured derivative symmetric, and rounds eigenvalues within `error` of 0 or 1.

    The tangent system cannot be solved if noise leaves an eigenvalue slightly negative.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    margin = jnp.minimum(_ERROR_MARGIN * error, _MOST_EIGENVALUE_CHANGE)
    values = jnp.where(values < margin, 0, jnp.where(values > 1 - margin, 1, values))
    return jnp.matmul(vectors * values[None], vectors.T, precision="highest")


def _typical_scales(
    point: Tree, data: Tree, value: Tree, inputs: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the typical size of each of the `inputs`, and the typical norm of its column."""
    num_params = dimension(point)
    flat_value, _ = ravel_pytree(value)
    output_size = _typical_size(flat_value, inputs[:num_params]).astype(inputs.dtype)

    # The point may lie far outside the set, so its projection is the better guide to its size.
    point_sizes = [
        jnp.full(leaf.size, _typical_size(projected, leaf))
        for leaf, projected in zip(point, value, strict=True)
    ]
    data_sizes = [jnp.full(leaf.size, _typical_size(leaf, output_size)) for leaf in data]
    sizes = jnp.concatenate(point_sizes + data_sizes, dtype=inputs.dtype)
    # A projection moves by at most as much as the point does.
    slopes = (output_size / sizes).at[:num_params].set(1)
    return sizes, slopes


def _matrix(project: Callable[..., Tree], point: Tree, data: Tree, value: Tree) -> jax.Array:
    """Returns the Jacobian by `(point, data)`: JAX's if differences confirm it, or else theirs.

    The arguments are lists of arrays. A measured Jacobian has the derivative NaN.
    """
    inputs, unravel = ravel_pytree((point, data))
    given_dtype = inputs.dtype
    inputs = widen(inputs)

    def function(inputs: jax.Array) -> jax.Array:
        projected = project(*unravel(inputs.astype(given_dtype)))
        outputs, _ = ravel_pytree(projected)
        return outputs.astype(inputs.dtype)

    eps = epsilon(point)
    sizes, slopes = _typical_scales(point, data, value, inputs)
    fixed_inputs, sizes, slopes = frozen((inputs, sizes, slopes))
    measured, errors = measure_jacobian(function, fixed_inputs, sizes, slopes, eps)

    # A bound may be infinite, and then nothing depends on it.
    is_finite = jnp.isfinite(fixed_inputs)
    measured = jnp.where(is_finite[None], measured, 0)
    # A difference can be exact by luck, so each column is allowed to lose half of its digits.
    errors = jnp.where(is_finite, errors, 0) + eps**0.5 * slopes / _ERROR_MARGIN

    num_params = dimension(point)
    by_point = _denoised(measured[:, :num_params], jnp.linalg.norm(errors[:num_params]))
    matrix = frozen(measured.at[:, :num_params].set(by_point))

    # Where JAX's own derivative is right, it is more accurate, and can be differentiated again.
    is_confirmed = jnp.bool_(False)
    forward, _ = linear_maps(function, inputs)
    if forward is not None:
        basis = vary_like(jnp.eye(inputs.size, dtype=inputs.dtype), inputs)
        automatic = jax.lax.map(forward, basis).T
        discrepancies = jnp.linalg.norm(automatic - measured, axis=0)
        is_confirmed = jnp.all(discrepancies <= _ERROR_MARGIN * errors)
        matrix = jnp.where(is_confirmed, automatic, matrix)

    # A second derivative of a measured matrix would silently be 0, so it is made NaN.
    slope = jnp.where(is_confirmed, 0, jnp.nan).astype(inputs.dtype)
    return matrix + _zero_with_slope(inputs, slope)


@jax.custom_jvp
def _zero_with_slope(inputs: jax.Array, slope: jax.Array) -> jax.Array:
    """Returns 0, whose derivative by each of the `inputs` is `slope`."""
    return jnp.zeros_like(slope)


_zero_with_slope.defjvps(lambda tangent, _, inputs, slope: slope * jnp.sum(tangent), None)


def _measured_products(
    project: Callable[..., Tree], point: Tree, data: Tree, value: Tree
) -> tuple[Map, Map]:
    """Returns the products with the dense derivatives by the point and by the data."""
    matrix = _matrix(project, point, data, value)
    example, unravel = ravel_pytree(point)

    def times(block: jax.Array, leaves: list[jax.Array]) -> Tree:
        vector = ravel_pytree(leaves)[0].astype(block.dtype)
        return unravel(jnp.matmul(block, vector, precision="highest").astype(example.dtype))

    by_point = matrix[:, : example.size]
    by_data = matrix[:, example.size :]
    return functools.partial(times, by_point), functools.partial(times, by_data)


class _Part(NamedTuple):
    """The derivatives of some leaves of the projection, which the others do not affect.

    Attributes:
        leaves: the indices of those leaves.
        data: the indices of the arrays of data that they read.
        by_point: the derivative by the same leaves of the point.
        by_data: the derivative by those data.
    """

    leaves: list[int]
    data: list[int]
    by_point: Linearization
    by_data: Linearization


def _picked(arrays: list[Any], indices: list[int]) -> list[Any]:
    return [arrays[i] for i in indices]


def _replaced(arrays: list[Any], indices: list[int], new: list[Any]) -> list[Any]:
    replacements = dict(zip(indices, new, strict=True))
    return [replacements.get(i, x) for i, x in enumerate(arrays)]


def _parts(
    whole: Trace, groups: list[list[int]], point: list[jax.Array], data: list[jax.Array]
) -> list[_Part]:
    """Differentiates independent groups of leaves: at once if JAX can, and else one by one."""
    leaf_indices = sorted(i for group in groups for i in group)
    restricted = only_results(whole, leaf_indices)
    reads_data = inputs_read(restricted)[len(point) :]
    data_indices = [i for i, is_read in enumerate(reads_data) if is_read]
    own_point = _picked(point, leaf_indices)
    own_data = _picked(data, data_indices)

    def project(own_point: Tree, own_data: Tree) -> Tree:
        return restricted(
            _replaced(point, leaf_indices, own_point),
            _replaced(data, data_indices, own_data),
        )

    value = project(own_point, own_data)

    def linearized(of_point: Map, of_data: Map) -> _Part:
        return _Part(
            leaves=leaf_indices,
            data=data_indices,
            by_point=linearize("projection", of_point, own_point, value),
            by_data=linearize("projection", of_data, own_data, value),
        )

    automatic = linearized(
        of_point=lambda x: project(x, own_data),
        of_data=lambda x: project(own_point, x),
    )
    is_search = searches(restricted.jaxpr)
    if not is_search and automatic.by_point.backward and automatic.by_data.backward:
        return [automatic]

    # Measuring is costly, so only the groups that need it are measured.
    if len(groups) > 1:
        return [part for group in groups for part in _parts(whole, [group], point, data)]

    inputs = [*own_point, *own_data]
    is_real = not any(map(jnp.iscomplexobj, inputs))
    if is_real and dimension(inputs) <= _MOST_MEASURED:
        return [linearized(*_measured_products(project, own_point, own_data, value))]
    if is_search:
        warnings.warn(_UNCHECKED, stacklevel=1)
    return [automatic]


def projection_derivatives(
    project: Callable[[Tree, Tree], Tree], point: Tree, data: list[jax.Array]
) -> tuple[Linearization, Map]:
    """Returns the derivatives of `project(point, data)` by each of its arguments."""
    whole = trace_of_values(project, point, data)
    leaves, structure = flatten(point)
    parts = _parts(whole, independent_parts(whole), leaves, data)

    def assembled(pieces: Iterable[list[jax.Array]]) -> Tree:
        """Joins the leaves of each part into a tree like the point."""
        joined = leaves
        for part, piece in zip(parts, pieces, strict=True):
            joined = _replaced(joined, part.leaves, piece)
        return structure.unflatten(joined)

    def block_diagonal(maps: list[Any]) -> Map | None:
        """Joins a map for each part into one, unless some part has none."""

        def product(vector: Tree) -> Tree:
            pieces = (_picked(jax.tree.leaves(vector), part.leaves) for part in parts)
            return assembled(map(operator.call, maps, pieces))

        return product if all(maps) else None

    def by_data(vector: Tree) -> Tree:
        return assembled(part.by_data(_picked(vector, part.data)) for part in parts)

    # The derivative of a Euclidean projection is symmetric, so either direction gives the other.
    blocks = [part.by_point for part in parts]
    forwards = [block.forward or conjugated(block.backward) for block in blocks]
    backwards = [block.backward or conjugated(block.forward) for block in blocks]
    by_point = Linearization(
        name="projection",
        point=point,
        value=assembled(block.value for block in blocks),
        forward=block_diagonal(forwards),
        backward=block_diagonal(backwards),
        by_hand=not all(block.forward and block.backward for block in blocks),
    )
    return by_point, by_data
