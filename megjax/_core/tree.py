"""Vector arithmetic on pytrees that keeps each leaf's dtype and sharding.

`optax.tree` computes in each leaf's own precision and lets scalars promote it. Here half-precision
leaves are widened to float32 for the arithmetic, and results are cast back. A complex leaf counts
as a real vector of twice the length.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree: TypeAlias = Any


def flatten(tree: Tree, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose declared type for the structure mypy cannot resolve."""
    return jax.tree.flatten(tree, is_leaf)


def widen(leaf: ArrayLike) -> jax.Array:
    """Returns the leaf in at least single precision."""
    array = jnp.asarray(leaf)
    return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array


def scalar_dtype(tree: Tree) -> np.dtype:
    """Returns the real dtype, float32 or float64, for step sizes and norms of `tree`."""
    bits = max(jnp.finfo(leaf.dtype).bits for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if bits > 32 else np.float32)


def epsilon(tree: Tree) -> float:
    """Returns the machine epsilon of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def is_double(tree: Tree) -> bool:
    """Returns whether every leaf is float64 or complex128."""
    return epsilon(tree) <= float(jnp.finfo(jnp.float64).eps)


def dimension(tree: Tree) -> int:
    """Returns the number of real unknowns."""
    return sum(x.size * (2 if jnp.iscomplexobj(x) else 1) for x in jax.tree.leaves(tree))


def total(terms: Iterable[jax.Array]) -> jax.Array:
    """Adds arrays, without the zero that `sum` starts from."""
    return functools.reduce(operator.add, terms)


def combine(*terms: tuple[ArrayLike, Tree]) -> Tree:
    """Returns the sum of `coefficient * tree` over the terms, in the first tree's dtypes."""

    def leaf_sum(*leaves: jax.Array) -> jax.Array:
        dtype = widen(leaves[0]).dtype
        wide = (jnp.asarray(leaf).astype(dtype) for leaf in leaves)
        return total(
            x if isinstance(c, int) and c == 1 else jnp.asarray(c).astype(dtype) * x
            for (c, _), x in zip(terms, wide, strict=True)
        ).astype(jnp.result_type(leaves[0]))

    return jax.tree.map(leaf_sum, *(tree for _, tree in terms))


def subtract(a: Tree, b: Tree) -> Tree:
    """Returns `a - b`, in the dtypes of `a`."""
    return combine((1, a), (-1, b))


def multiply(tree: Tree, factors: Tree) -> Tree:
    """Returns the entrywise product with real `factors`, in the dtypes of `tree`."""
    return jax.tree.map(lambda x, factor: x * factor.astype(x.dtype), tree, factors)


def divide(tree: Tree, factors: Tree) -> Tree:
    """Returns the entrywise quotient by real `factors`, in the dtypes of `tree`."""
    return jax.tree.map(lambda x, factor: x / factor.astype(x.dtype), tree, factors)


def moduli(tree: Tree) -> Tree:
    """Returns the modulus of each entry, in at least single precision."""
    return jax.tree.map(lambda x: jnp.abs(widen(x)), tree)


def is_small(leaf: jax.Array | jax.ShapeDtypeStruct) -> bool:
    """Returns whether compiling work on `leaf` matters more than running it."""
    return leaf.size <= 4096


def is_whole(leaf: jax.Array) -> bool:
    """Returns whether `leaf` lies on one device, as far as its type tells."""
    mesh = jax.typeof(leaf).sharding.mesh
    return bool(mesh.manual_axes == mesh.axis_names)


def reduce_together(operation: Callable[[Any, Any], Any], *arrays: jax.Array) -> list[jax.Array]:
    """Reduces real arrays of one shape to scalars, by `lax.add` or `lax.max` starting from 0.

    This is one pass. Sharded arrays go one by one, which takes only an all-reduce. On CPU a plain
    reduction of more than 32 entries compiles to three kernels, and one with several results to a
    single kernel, which is not vectorized. So a small array that is alone is reduced twice over.
    """
    first = arrays[0]
    if not is_whole(first) or (len(arrays) == 1 and not is_small(first)):
        return [jnp.sum(x) if operation is jax.lax.add else jnp.max(x, initial=0) for x in arrays]
    if len(arrays) == 1 and first.size > 32:
        halves = jnp.minimum(first, 0), jnp.maximum(first, 0)
        return [operation(*reduce_together(operation, *halves))]
    zeros, axes = tuple(x.dtype.type(0) for x in arrays), tuple(range(first.ndim))
    return list(jax.lax.reduce(arrays, zeros, lambda a, b: tuple(map(operation, a, b)), axes))


def reduce_trees(operation: Callable[[Any, Any], Any], *trees: Tree) -> list[jax.Array]:
    """Reduces like trees of real arrays to a scalar each, as `reduce_together` does."""
    dtype = scalar_dtype(trees[0])
    found = [
        reduce_together(operation, *(x.astype(dtype) for x in leaves))
        for leaves in zip(*map(jax.tree.leaves, trees), strict=True)
    ]
    return [functools.reduce(operation, column) for column in zip(*found, strict=True)]


def _sums(*squares: jax.Array) -> list[jax.Array]:
    """Returns the sums of arrays of one shape: large ones apart, in vectorized kernels."""
    if is_small(squares[0]):
        return reduce_together(jax.lax.add, *squares)
    return [jnp.sum(x) for x in squares]


def _squares(leaf: jax.Array, scale: ArrayLike) -> jax.Array:
    wide = widen(leaf)
    scale = jnp.asarray(scale).astype(wide.real.dtype)
    parts = (wide.real, wide.imag) if jnp.iscomplexobj(wide) else (wide,)
    return total(jnp.square(scale * part) for part in parts)


def scaled_norms(scale: ArrayLike, *trees: Tree) -> list[jax.Array]:
    """Returns `|scale * tree|` for like trees, in one pass. The scaled squares must be in range."""
    dtype = scalar_dtype(trees[0])
    sums = [
        _sums(*(_squares(leaf, scale) for leaf in leaves))
        for leaves in zip(*map(jax.tree.leaves, trees), strict=True)
    ]
    return [jnp.sqrt(total(x.astype(dtype) for x in terms)) for terms in zip(*sums, strict=True)]


def scaled_norm(tree: Tree, scale: ArrayLike = 1) -> jax.Array:
    """Returns `|scale * tree|` in one pass. The squares of the scaled entries must be in range."""
    return scaled_norms(scale, tree)[0]


def reciprocal(size: jax.Array) -> jax.Array:
    """Returns a positive, finite number near `1 / size`, whatever `size` is."""
    tiny = jnp.finfo(size.dtype).tiny
    return 1 / jnp.where(size > 0, jnp.clip(size, tiny, 1 / tiny), 1)


def peaks(*trees: Tree) -> list[jax.Array]:
    """Returns the largest modulus in each of some like trees. NaN counts as infinity."""
    dtype = scalar_dtype(trees[0])

    def of_leaves(*leaves: jax.Array) -> list[jax.Array]:
        sizes = [jnp.abs(x).astype(dtype) for x in leaves]
        sizes = [jnp.where(jnp.isnan(x), jnp.inf, x) for x in sizes]
        return reduce_together(jax.lax.max, *sizes)

    found = map(of_leaves, *map(jax.tree.leaves, trees))
    return [functools.reduce(jnp.maximum, column) for column in zip(*found, strict=True)]


def norm(tree: Tree) -> jax.Array:
    """Returns the Euclidean norm in two passes, without overflow or underflow."""
    scale = reciprocal(peaks(tree)[0])
    return scaled_norm(tree, scale) / scale


def all_finite(tree: Tree) -> jax.Array:
    """Returns whether each leaf has a finite sum, which is quicker than testing each entry.

    A NaN or an infinity always shows. So do entries that are about to overflow single precision.
    """
    flags = jnp.stack([jnp.isfinite(jnp.sum(widen(leaf))) for leaf in jax.tree.leaves(tree)])
    # XLA would copy a chain of `&`, or an `all` that it rewrites to one, into the loop of each
    # leaf, and take quadratic time to compile. It leaves a dot product alone.
    faults = (~flags).astype(jnp.float32)
    return jnp.dot(faults, faults, precision="highest") == 0
