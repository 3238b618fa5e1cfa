"""The derivative of a projection, by the point and by the data of its set.

JAX differentiates the steps of a program. That is wrong for a search such as bisection, whose
answer depends on the input only through comparisons. So the derivative of a projection that
searches, or that JAX cannot differentiate in reverse mode, is measured by finite differences.
That is decided for each player apart. Our own sets and penalties carry exact rules for their
searches, so they never are.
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
_MOST_ROUNDING = 0.25

_UNCHECKED = (
    "The derivative of `projection` may be wrong, and with it that of `solve`. The projection "
    "seems to search, as bisection does, and JAX cannot see how a search depends on its input. "
    f"It is checked only for up to {_MOST_MEASURED} real inputs. Use a set from `megjax.sets`, or "
    "give the projection a `jax.custom_jvp`."
)


def _size(*candidates: jax.Array) -> jax.Array:
    """Returns a power of two near the largest entry of the first array that has a size, or 1."""
    size = jnp.ones((), widen(candidates[0]).dtype)
    for x in map(widen, reversed(candidates)):
        peak = jnp.max(jnp.abs(x), where=jnp.isfinite(x), initial=0).astype(size.dtype)
        # An entry that `face.pushed` moved from 0 still counts as 0.
        size = jnp.where(peak > jnp.finfo(x.dtype).tiny ** 0.5, peak, size)
    return jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)


def _denoised(matrix: jax.Array, error: jax.Array) -> jax.Array:
    """Makes a measured derivative symmetric, and rounds eigenvalues within `error` of 0 or 1.

    The tangent system cannot be solved if noise leaves an eigenvalue slightly negative.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    margin = jnp.minimum(_ERROR_MARGIN * error, _MOST_ROUNDING)
    values = jnp.where(values < margin, 0, jnp.where(values > 1 - margin, 1, values))
    return jnp.matmul(vectors * values[None], vectors.T, precision="highest")


def _matrix(project: Callable[..., Tree], point: Tree, data: Tree, value: Tree) -> jax.Array:
    """Returns the Jacobian by `(point, data)`: JAX's if differences confirm it, or else theirs.

    The arguments are lists of arrays. A measured Jacobian has the derivative NaN.
    """
    inputs, unravel = ravel_pytree((point, data))
    narrow, inputs = inputs.dtype, widen(inputs)

    def function(inputs: jax.Array) -> jax.Array:
        return ravel_pytree(project(*unravel(inputs.astype(narrow))))[0].astype(inputs.dtype)

    eps, count = epsilon(point), dimension(point)
    extent = _size(ravel_pytree(value)[0], inputs[:count]).astype(inputs.dtype)
    sizes = [jnp.full(x.size, _size(y, x)) for x, y in zip(point, value, strict=True)]
    sizes += [jnp.full(x.size, _size(x, extent)) for x in data]
    size = jnp.concatenate(sizes, dtype=inputs.dtype)
    slopes = (extent / size).at[:count].set(1)
    fixed, size, slopes = frozen((inputs, size, slopes))
    measured, errors = measure_jacobian(function, fixed, size, slopes, eps)
    # A bound may be infinite, and then nothing depends on it.
    measured = jnp.where(jnp.isfinite(fixed)[None], measured, 0)
    errors = jnp.where(jnp.isfinite(fixed), errors, 0) + eps**0.5 * slopes / _ERROR_MARGIN
    by_point = _denoised(measured[:, :count], jnp.linalg.norm(errors[:count]))
    matrix = frozen(measured.at[:, :count].set(by_point))
    confirmed = jnp.bool_(False)
    if (forward := linear_maps(function, inputs)[0]) is not None:
        basis = vary_like(jnp.eye(inputs.size, dtype=inputs.dtype), inputs)
        automatic = jax.lax.map(forward, basis).T
        confirmed = jnp.all(jnp.linalg.norm(automatic - measured, axis=0) <= _ERROR_MARGIN * errors)
        matrix = jnp.where(confirmed, automatic, matrix)
    return matrix + _zero_with_slope(inputs, jnp.where(confirmed, 0, jnp.nan).astype(inputs.dtype))


@jax.custom_jvp
def _zero_with_slope(inputs: jax.Array, slope: jax.Array) -> jax.Array:
    return jnp.zeros_like(slope)


_zero_with_slope.defjvps(lambda tangent, _, inputs, slope: slope * jnp.sum(tangent), None)


def _measured(
    project: Callable[..., Tree], point: Tree, data: Tree, value: Tree
) -> tuple[Map, Map]:
    """Returns the products with the dense derivatives by the point and by the data."""
    matrix = _matrix(project, point, data, value)
    example, unravel = ravel_pytree(point)

    def times(block: jax.Array, leaves: list[jax.Array]) -> Tree:
        vector = ravel_pytree(leaves)[0].astype(block.dtype)
        return unravel(jnp.matmul(block, vector, precision="highest").astype(example.dtype))

    by_point, by_data = matrix[:, : example.size], matrix[:, example.size :]
    return functools.partial(times, by_point), functools.partial(times, by_data)


class _Part(NamedTuple):
    """The derivatives of some leaves of the projection, which the others do not affect.

    Attributes:
        leaves: the numbers of those leaves.
        data: the numbers of the arrays of data that they read.
        by_point: the derivative by the same leaves of the point.
        by_data: the derivative by those data.
    """

    leaves: list[int]
    data: list[int]
    by_point: Linearization
    by_data: Linearization


def _picked(arrays: list[Any], numbers: list[int]) -> list[Any]:
    return [arrays[i] for i in numbers]


def _replaced(arrays: list[Any], numbers: list[int], new: list[Any]) -> list[Any]:
    replacements = dict(zip(numbers, new, strict=True))
    return [replacements.get(i, x) for i, x in enumerate(arrays)]


def _parts(
    whole: Trace, groups: list[list[int]], point: list[jax.Array], data: list[jax.Array]
) -> list[_Part]:
    """Differentiates independent groups of leaves: at once if JAX can, and else one by one."""
    leaves = sorted(i for group in groups for i in group)
    own = only_results(whole, leaves)
    read = [i for i, is_read in enumerate(inputs_read(own)[len(point) :]) if is_read]
    own_point, own_data = _picked(point, leaves), _picked(data, read)

    def project(own_point: Tree, own_data: Tree) -> Tree:
        return own(_replaced(point, leaves, own_point), _replaced(data, read, own_data))

    value = project(own_point, own_data)

    def linearized(of_point: Map, of_data: Map) -> _Part:
        by_point = linearize("projection", of_point, own_point, value)
        return _Part(leaves, read, by_point, linearize("projection", of_data, own_data, value))

    part = linearized(lambda x: project(x, own_data), lambda x: project(own_point, x))
    is_search = searches(own.jaxpr)
    if not is_search and part.by_point.backward and part.by_data.backward:
        return [part]
    if len(groups) > 1:
        return [part for group in groups for part in _parts(whole, [group], point, data)]
    inputs = [*own_point, *own_data]
    if dimension(inputs) <= _MOST_MEASURED and not any(map(jnp.iscomplexobj, inputs)):
        return [linearized(*_measured(project, own_point, own_data, value))]
    if is_search:
        warnings.warn(_UNCHECKED, stacklevel=1)
    return [part]


def projection_derivatives(
    project: Callable[[Tree, Tree], Tree], point: Tree, data: list[jax.Array]
) -> tuple[Linearization, Map]:
    """Returns the derivatives of `project(point, data)` by each of its arguments."""
    whole = trace_of_values(project, point, data)
    leaves, structure = flatten(point)
    parts = _parts(whole, independent_parts(whole), leaves, data)

    def assembled(pieces: Iterable[list[jax.Array]]) -> Tree:
        found = leaves
        for part, piece in zip(parts, pieces, strict=True):
            found = _replaced(found, part.leaves, piece)
        return structure.unflatten(found)

    def side_by_side(maps: list[Any]) -> Map | None:
        def product(u: Tree) -> Tree:
            pieces = (_picked(jax.tree.leaves(u), part.leaves) for part in parts)
            return assembled(map(operator.call, maps, pieces))

        return product if all(maps) else None

    # The derivative of a Euclidean projection is symmetric, so either direction gives the other.
    faces = [part.by_point for part in parts]
    by_point = Linearization(
        name="projection",
        point=point,
        value=assembled(face.value for face in faces),
        forward=side_by_side([face.forward or conjugated(face.backward) for face in faces]),
        backward=side_by_side([face.backward or conjugated(face.forward) for face in faces]),
        by_hand=not all(face.forward and face.backward for face in faces),
    )
    return by_point, lambda u: assembled(part.by_data(_picked(u, part.data)) for part in parts)
