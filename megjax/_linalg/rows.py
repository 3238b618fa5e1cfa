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
    """Sums `a * b` over `axes`, at full precision. `spec` is the sharding of the result."""
    # On a mesh with explicit axes, JAX must be told how to shard a sum over a sharded axis.
    mesh = jax.typeof(b).sharding.mesh
    sharding = jax.NamedSharding(mesh, jax.P(*spec)) if mesh.explicit_axes else None
    no_batch_axes = ((), ())
    return jax.lax.dot_general(
        a, b, (axes, no_batch_axes), precision="highest", out_sharding=sharding
    )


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

    def of_leaf(stack: Array, leaf: Array) -> Array:
        stack = widen(stack)
        conjugate = widen(leaf).conj()
        if xp.stepping:
            flat_stack = stack.reshape(len(stack), leaf.size)
            return cast(np.dot(flat_stack, conjugate.ravel()).real, dtype)
        axes = (range(1, stack.ndim), range(leaf.ndim))
        return _contract(stack, conjugate, axes, spec=(None,)).real.astype(dtype)

    return total(leaves_of(each(of_leaf, rows, vector)))


def mix_rows(weights: Array, rows: Tree) -> Tree:
    """Returns the weighted sum of the rows."""

    def of_leaf(stack: Array) -> Array:
        wide_stack = widen(stack)
        wide_weights = cast(weights, wide_stack.dtype)
        if xp.stepping:
            flat_sum = np.dot(wide_weights, wide_stack.reshape(len(stack), -1))
            return cast(flat_sum.reshape(stack.shape[1:]), stack.dtype)
        # The sum is sharded as each of the rows is.
        spec = tuple(jax.typeof(stack).sharding.spec)[1:]
        return _contract(wide_weights, wide_stack, axes=((0,), (0,)), spec=spec).astype(stack.dtype)

    return each(of_leaf, rows)


def get_rows(rows: Tree, first: Array | int, count: int) -> Tree:
    """Returns `count` consecutive vectors. For JAX that is a copy, and for NumPy a view."""
    if count == count_rows(rows):
        return rows
    if xp.stepping:
        return each(lambda x: x[first : first + count], rows)
    return jax.tree.map(
        lambda x: jax.lax.dynamic_slice_in_dim(x, first, count, allow_negative_indices=False), rows
    )
