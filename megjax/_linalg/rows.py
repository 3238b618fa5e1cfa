"""A stack of vectors: a pytree like the params, with one more axis in front of every leaf.

Leaves are never flattened or joined, so sharded params give sharded stacks, and only inner
products cross devices.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from megjax._core.tree import Tree, combine, is_small, reduce_together, scalar_dtype, total, widen

_Axes = Sequence[int]
# A part of a small stack is sliced out only if the stack is more than this many times as long.
_SLICED_SHARE = 3


def _contract(a: jax.Array, b: jax.Array, axes: tuple[_Axes, _Axes], spec: tuple) -> jax.Array:
    """A product at full precision, which GPUs do not give float32 by default."""
    mesh = jax.typeof(b).sharding.mesh
    sharding = jax.NamedSharding(mesh, jax.P(*spec)) if mesh.explicit_axes else None
    return jax.lax.dot_general(a, b, (axes, ((), ())), precision="highest", out_sharding=sharding)


def zero_rows(params: Tree, count: int) -> Tree:
    """Returns a stack of `count` zero vectors."""
    return jax.tree.map(lambda x: jnp.broadcast_to(jnp.zeros_like(x), (count, *x.shape)), params)


def count_rows(rows: Tree) -> int:
    """Returns the number of vectors."""
    return int(jax.tree.leaves(rows)[0].shape[0])


def get_row(rows: Tree, index: jax.Array | int) -> Tree:
    """Returns one vector."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False),
        rows,
    )


def set_row(rows: Tree, index: jax.Array | int, vector: Tree, raw: bool = False) -> Tree:
    """Replaces one vector. Unless `raw`, NaN and infinity become 0, to spare later sums."""

    def put(x: jax.Array, v: jax.Array) -> jax.Array:
        v = v if raw else jnp.where(jnp.isfinite(v), v, 0)
        return jax.lax.dynamic_update_index_in_dim(x, v, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, rows, vector)


def row_dots(rows: Tree, vector: Tree) -> jax.Array:
    """Returns the real inner product of each row with `vector`."""
    dtype = scalar_dtype(vector)

    def leaf(x: jax.Array, v: jax.Array) -> jax.Array:
        axes = range(1, x.ndim), range(v.ndim)
        return _contract(widen(x), widen(v).conj(), axes, (None,)).real.astype(dtype)

    return total(jax.tree.leaves(jax.tree.map(leaf, rows, vector)))


def mix_rows(weights: jax.Array, rows: Tree) -> Tree:
    """Returns the weighted sum of the rows."""

    def leaf(x: jax.Array) -> jax.Array:
        wide = widen(x)
        spec = tuple(jax.typeof(x).sharding.spec)[1:]
        return _contract(weights.astype(wide.dtype), wide, ((0,), (0,)), spec).astype(x.dtype)

    return jax.tree.map(leaf, rows)


def get_rows(rows: Tree, first: jax.Array | int, count: int) -> Tree:
    """Returns `count` vectors in a row."""
    if count == count_rows(rows):
        return rows
    return jax.tree.map(
        lambda x: jax.lax.dynamic_slice_in_dim(x, first, count, allow_negative_indices=False), rows
    )


def _around(x: jax.Array, part: range) -> tuple[jax.Array, slice]:
    """Returns the rows for a product with `part`, and its place in them. A slice is a copy."""
    if len(x) <= _SLICED_SHARE * len(part):
        return x, slice(part.start, part.stop)
    return x[part.start : part.stop], slice(None)


def part_dots(rows: Tree, part: range, vector: Tree) -> jax.Array:
    """Returns `row_dots` for the rows in `part`, without the copy that a large slice would cost."""
    dtype = scalar_dtype(vector)

    def leaf(x: jax.Array, v: jax.Array) -> jax.Array:
        if is_small(v):
            x, place = _around(x, part)
            return row_dots(x, v)[place].astype(dtype)
        terms = ((widen(x[j]) * widen(v).conj()).real for j in part)
        return jnp.stack(reduce_together(jax.lax.add, *terms)).astype(dtype)

    return total(jax.tree.leaves(jax.tree.map(leaf, rows, vector)))


def mix_part(weights: jax.Array, rows: Tree, part: range) -> Tree:
    """Returns `mix_rows` for the rows in `part`, without the copy that a large slice would cost."""

    def leaf(x: jax.Array) -> jax.Array:
        if is_small(jax.ShapeDtypeStruct(x.shape[1:], x.dtype)):
            x, place = _around(x, part)
            return mix_rows(jnp.zeros(len(x), weights.dtype).at[place].set(weights), x)
        return combine(*((weights[i], x[j]) for i, j in enumerate(part)))

    return jax.tree.map(leaf, rows)
