"""The projection onto many simplices at once, without sorting.

The nearest point is `max(x - τ, 0)`, with one threshold τ for each simplex. Michelot's method finds
it: take the τ that would be right if all remaining entries were positive, drop the entries below
it, and repeat. That is Newton's method on a piecewise linear function, so it ends at the exact
answer, in a number of passes that grows about as the logarithm of the longest simplex.

On an accelerator each test of that loop's condition waits for the host. So there, short simplices
find their positive entries at once, by comparing all pairs.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.dataflow import frozen
from megjax._core.checks import is_traced
from megjax._core.tree import is_whole

# A scatter adds one entry after another, so its rounding grows with their number: to percents for
# a million in float32. Longer segments are summed in pieces of this length, the root of a million.
_PIECE = 1024
# A long move of τ carries the rounding of a long sum, at most about 1e-4 of it in float32. Entries
# within this share of the move below τ are kept until the next pass has corrected it.
_DOUBT = 2.0**-10
# Up to so many pairs of entries cost an accelerator less than its waits would.
_MOST_PAIRS = 2**24


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Axes:
    """Simplices that lie along some axes of an array. Their own figures keep those axes."""

    axes: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def sum(self, x: jax.Array) -> jax.Array:
        return jnp.sum(x, self.axes, x.dtype, keepdims=True)

    def max(self, x: jax.Array) -> jax.Array:
        return jnp.max(x, self.axes, keepdims=True)

    def spread(self, each: jax.Array) -> jax.Array:
        return each

    def num_pairs(self, x: jax.Array) -> int:
        return x.size * math.prod(x.shape[axis] for axis in self.axes)

    def mass_above(self, x: jax.Array) -> jax.Array:
        """Returns for each entry the total by which others of its simplex exceed it."""
        front = tuple(range(len(self.axes)))
        others = jnp.expand_dims(
            jnp.moveaxis(x, self.axes, front), [len(front) + a for a in self.axes]
        )
        return jnp.maximum(others - jnp.expand_dims(x, front), 0).sum(front)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Segments:
    """Simplices whose entries lie anywhere in an array. Their own figures form a vector.

    Attributes:
        ids: the simplex of each entry.
        pieces: if a segment may be long, the piece of each entry and the simplex of each piece.
        count: the number of simplices.
    """

    ids: Any
    pieces: tuple[Any, Any] | None
    count: int = dataclasses.field(metadata={"static": True})

    def sum(self, x: jax.Array) -> jax.Array:
        ids = self.ids
        if self.pieces is not None and jnp.issubdtype(x.dtype, jnp.inexact):
            piece, ids = self.pieces
            x = jnp.zeros(ids.shape, x.dtype).at[piece].add(x, wrap_negative_indices=False)
        return jnp.zeros(self.count, x.dtype).at[ids].add(x, wrap_negative_indices=False)

    def max(self, x: jax.Array) -> jax.Array:
        lowest = jnp.full(self.count, -jnp.inf, x.dtype)
        return lowest.at[self.ids].max(x, wrap_negative_indices=False)

    def spread(self, each: jax.Array) -> jax.Array:
        """Gives each entry the figure of its simplex, or NaN if its id is out of range."""
        return each.at[self.ids].get(mode="fill", wrap_negative_indices=False)

    def num_pairs(self, x: jax.Array) -> int:
        return int(x.size**2)

    def mass_above(self, x: jax.Array) -> jax.Array:
        """As for `Axes`."""
        flat, ids = x.ravel(), jnp.ravel(self.ids)
        excess = jnp.where(ids[:, None] == ids[None], flat[:, None] - flat[None], 0)
        return jnp.maximum(excess, 0).sum(0).reshape(x.shape)


def make_segments(ids: Any, count: int) -> Segments:
    """Returns the layout for integer `ids` below `count`. Concrete ids are handled on the host."""
    traced = is_traced(ids)
    if (ids.size if traced else np.bincount(ids.ravel()).max()) <= _PIECE:
        return Segments(ids, None, count)
    xp: Any = jnp if traced else np
    # In the order of the ids, a new piece starts with each segment and after each `_PIECE` entries.
    order = xp.argsort(ids.ravel(), stable=True)
    in_order = ids.ravel()[order]
    piece = in_order + xp.arange(ids.size, dtype=ids.dtype) // _PIECE
    first = xp.searchsorted(piece, xp.arange(count + ids.size // _PIECE))
    owner = in_order[xp.minimum(first, ids.size - 1)]
    return Segments(ids, (piece[xp.argsort(order)].reshape(ids.shape), owner), count)


def _count(layout: Axes | Segments, members: jax.Array, dtype: Any) -> jax.Array:
    return jnp.maximum(layout.sum(members.astype(jnp.int32)), 1).astype(dtype)


def means(layout: Axes | Segments, x: jax.Array) -> jax.Array:
    """Replaces each entry by the mean over its simplex."""
    mean = layout.sum(x) / _count(layout, jnp.ones_like(x, bool), x.dtype)
    return jnp.zeros_like(x) + layout.spread(mean)


class _Michelot(NamedTuple):
    """The state of Michelot's method.

    Attributes:
        support: the entries that may yet be positive.
        level, rest: τ is their sum. It is kept in two parts, so that a large offset common to the
            entries cancels in `x - level` before it can round `rest` away.
        calm: the number of passes since one dropped an entry.
    """

    support: jax.Array
    level: jax.Array
    rest: jax.Array
    calm: jax.Array


def _search(layout: Axes | Segments, x: jax.Array, total: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the projection, and which of its entries are positive."""
    top = layout.max(x)
    below_top = layout.spread(top) - x

    def improve(state: _Michelot) -> _Michelot:
        level = state.level + state.rest
        above = x - layout.spread(level)
        excess = layout.sum(jnp.where(state.support, above, 0)) - total
        rest = excess / _count(layout, state.support, x.dtype)
        cut = jnp.where(state.calm == 0, rest - _DOUBT * jnp.abs(rest), rest)
        # The largest entry always stays. So does a NaN, which then reaches the result.
        dropped = state.support & (above <= layout.spread(cut)) & (below_top > 0)
        calm = jnp.where(jnp.any(dropped), 0, state.calm + 1)
        return _Michelot(state.support & ~dropped, level, rest, calm)

    # No entry can exceed the total, so τ is at least the largest entry less the total.
    first = _Michelot(
        support=~(below_top > layout.spread(total)),
        level=top,
        rest=jnp.zeros_like(top) - total,
        # Made from the data, so that under `shard_map` it varies as it will after a pass.
        calm=jnp.zeros_like(below_top, jnp.int32, shape=()),
    )

    # The first calm pass finds τ. The second, from so near, removes the rounding of the first.
    def by_passes(state: _Michelot) -> _Michelot:
        return jax.lax.while_loop(lambda state: state.calm < 2, improve, state)

    def by_pairs(state: _Michelot) -> _Michelot:
        # An entry is above τ if a threshold at its level would leave less than the total.
        dropped = (layout.mass_above(x) >= layout.spread(total)) & (below_top > 0)
        return improve(improve(state._replace(support=state.support & ~dropped)))

    short = is_whole(x) and layout.num_pairs(x) <= _MOST_PAIRS
    support, level, rest, _ = (
        jax.lax.platform_dependent(first, cpu=by_passes, default=by_pairs)
        if short
        else by_passes(first)
    )
    projected = jnp.maximum(x - layout.spread(level) - layout.spread(rest), 0)
    return jnp.where(support, projected, 0), support


@jax.jit
def project(layout: Axes | Segments, x: jax.Array, total: jax.Array) -> jax.Array:
    """Projects `x` onto the simplices. `total` has one entry for each, as `layout.sum` has."""
    projected, support = _search(*frozen((layout, x, total)))
    return _with_derivative(layout, support, projected, x, total)


@jax.custom_jvp
def _with_derivative(
    layout: Axes | Segments, support: jax.Array, projected: jax.Array, x: jax.Array, total: Any
) -> jax.Array:
    """Returns `projected`, as the affine function of `x` and `total` that it is on `support`."""
    return projected


@_with_derivative.defjvp
def _tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    (layout, support, _, x, total), (*_, x_dot, total_dot) = primals, tangents
    # A simplex with a total of 0 is one point, even if several entries tie for the largest.
    x_dot = jnp.where(support & (layout.spread(total) > 0), x_dot, 0)
    shift = (layout.sum(x_dot) - total_dot) / _count(layout, support, x.dtype)
    return _with_derivative(*primals), jnp.where(support, x_dot - layout.spread(shift), 0)
