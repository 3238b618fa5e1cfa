"""Remembers what recent bursts of MEG did, in order to extrapolate from them.

A burst moves the params by u and the residual by c, and on an affine field `c = J u`. The window
keeps such pairs with the c's orthonormal, so the combination that leaves the least residual is
read off from inner products. This is truncated GCR, with MEG as its polynomial preconditioner. It
finds the slow modes that a short Arnoldi run cannot see, for one evaluation a burst.

The pairs share their memory with the Arnoldi basis: of p pairs, c is row j and u is row `p + j`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from megjax._rows import count_rows, get_row, mix_rows, row_dots, set_row
from megjax._tree import Tree, combine, scaled_norm


class Window(NamedTuple):
    """The stack of vectors, which of its pairs are in use, and which is the newest."""

    rows: Tree
    filled: jax.Array
    latest: jax.Array


def new_window(rows: Tree) -> Window:
    """Returns an empty window on `rows`."""
    return Window(rows, jnp.zeros(count_rows(rows) // 2, bool), jnp.int32(0))


def pair_weights(window: Window, dots: jax.Array) -> jax.Array:
    """Returns the weights of the rows that give `Σ dots[j] u[j]`, then `Σ dots[j] c[j]`."""
    pairs, size = window.filled.size, dots.size
    used = jnp.where(window.filled, dots[:pairs], 0)
    return jnp.stack([jnp.pad(used, (pairs, size - 2 * pairs)), jnp.pad(used, (0, size - pairs))])


def remember(window: Window, move: Tree, change: Tree, scale: jax.Array) -> Window:
    """Adds a pair. `scale` brings `change` near 1. An empty window puts it in the first row."""
    rows, filled, latest = window
    dots = row_dots(rows, change)
    known = mix_rows(pair_weights(window, dots), rows)
    move = combine((1, move), (-1, get_row(known, 0)))
    change = combine((1, change), (-1, get_row(known, 1)))
    factor = scale / scaled_norm(change, scale)
    # The pair to give up is the one that the new pair owes least to.
    index = jnp.arange(filled.size)
    worth = jnp.where(index == latest, jnp.inf, jnp.abs(dots[: filled.size]))
    slot = jnp.argmin(jnp.where(filled, worth, -1)).astype(jnp.int32)
    rows = set_row(rows, slot, combine((factor, change)))
    rows = set_row(rows, slot + filled.size, combine((factor, move)))
    return Window(rows, filled | (index == slot), slot)
