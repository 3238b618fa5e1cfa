"""A stack of vectors: a pytree like the params, with one more axis in front of every leaf.

Leaves are never flattened or joined, so sharded params give sharded stacks, and only inner
products cross devices.
"""

from collections.abc import Sequence

import jax
import numpy as np

from megjax._backend.arrays import put, take, xp
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    each,
    finite_part,
    leaves_of,
    scalar_dtype,
    total,
    widen,
)

_Axes = Sequence[int]


def _contract(a: jax.Array, b: jax.Array, axes: tuple[_Axes, _Axes], spec: tuple) -> jax.Array:
    """A product at full precision, which GPUs do not give float32 by default."""
    mesh = jax.typeof(b).sharding.mesh
    sharding = jax.NamedSharding(mesh, jax.P(*spec)) if mesh.explicit_axes else None
    return jax.lax.dot_general(a, b, (axes, ((), ())), precision="highest", out_sharding=sharding)


def zero_rows(params: Tree, count: int) -> Tree:
    """Returns a stack of `count` zero vectors."""
    return each(lambda x: xp.broadcast_to(xp.zeros_like(x), (count, *x.shape)), params)


def count_rows(rows: Tree) -> int:
    """Returns the number of vectors."""
    return int(leaves_of(rows)[0].shape[0])


def get_row(rows: Tree, index: Array | int) -> Tree:
    """Returns one vector."""
    return each(lambda x: take(x, index), rows)


def set_row(rows: Tree, index: Array | int, vector: Tree) -> Tree:
    """Replaces one vector, in place. NaN and infinity become 0, to spare later sums."""
    return each(lambda x, v: put(x, index, v), rows, finite_part(vector))


def row_dots(rows: Tree, vector: Tree) -> Array:
    """Returns the real inner product of each row with `vector`."""
    dtype = scalar_dtype(vector)

    def leaf(x: Array, v: Array) -> Array:
        x, v = widen(x), widen(v).conj()
        if xp.stepping:
            return cast(np.dot(x.reshape(len(x), v.size), v.ravel()).real, dtype)
        return _contract(x, v, (range(1, x.ndim), range(v.ndim)), (None,)).real.astype(dtype)

    return total(leaves_of(each(leaf, rows, vector)))


def mix_rows(weights: Array, rows: Tree) -> Tree:
    """Returns the weighted sum of the rows."""

    def leaf(x: Array) -> Array:
        wide = widen(x)
        own = cast(weights, wide.dtype)
        if xp.stepping:
            return cast(np.dot(own, wide.reshape(len(x), -1)).reshape(x.shape[1:]), x.dtype)
        spec = tuple(jax.typeof(x).sharding.spec)[1:]
        return _contract(own, wide, ((0,), (0,)), spec).astype(x.dtype)

    return each(leaf, rows)


def get_rows(rows: Tree, first: Array | int, count: int) -> Tree:
    """Returns `count` vectors in a row. For JAX that is a copy, and for NumPy a view."""
    if count == count_rows(rows):
        return rows
    if xp.stepping:
        return each(lambda x: x[first : first + count], rows)
    return jax.tree.map(
        lambda x: jax.lax.dynamic_slice_in_dim(x, first, count, allow_negative_indices=False), rows
    )
