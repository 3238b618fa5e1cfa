"""Vector arithmetic on pytrees that keeps each leaf's dtype and sharding.

`optax.tree` computes in each leaf's own precision and lets scalars promote it. Here half-precision
leaves are widened to float32 for the arithmetic, and results are cast back. A complex leaf counts
as a real vector of twice the length.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree: TypeAlias = Any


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


def dot(a: Tree, b: Tree) -> jax.Array:
    """Returns the real inner product."""
    dtype = scalar_dtype(a)
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return total(jnp.sum((widen(x).conj() * widen(y)).real).astype(dtype) for x, y in pairs)


def scaled_norm(tree: Tree, scale: ArrayLike = 1) -> jax.Array:
    """Returns `|scale * tree|` in one pass. The squares of the scaled entries must be in range."""
    scaled = combine((scale, jax.tree.map(widen, tree)))
    return jnp.sqrt(dot(scaled, scaled))


def reciprocal(size: jax.Array) -> jax.Array:
    """Returns a positive, finite number near `1 / size`, whatever `size` is."""
    tiny = jnp.finfo(size.dtype).tiny
    return 1 / jnp.where(size > 0, jnp.clip(size, tiny, 1 / tiny), 1)


def norm(tree: Tree) -> jax.Array:
    """Returns the Euclidean norm in two passes, without overflow or underflow."""
    dtype = scalar_dtype(tree)
    peaks = (jnp.max(jnp.abs(x), initial=0).astype(dtype) for x in jax.tree.leaves(tree))
    scale = reciprocal(functools.reduce(jnp.maximum, peaks))
    return scaled_norm(tree, scale) / scale


def all_finite(tree: Tree) -> jax.Array:
    """Returns whether every entry is finite."""
    flags = (jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, flags)


def scaled_norms(scale, *trees):
    return [scaled_norm(t, scale) for t in trees]
