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

from megjax._core.tree import Tree, combine, scaled_norms, subtract
from megjax._linalg.rows import count_rows, mix_part, part_dots, set_row


class Window(NamedTuple):
    """The stack of vectors, which of its pairs are in use, and which is the newest."""

    rows: Tree
    filled: jax.Array
    latest: jax.Array


def new_window(rows: Tree) -> Window:
    """Returns an empty window on `rows`."""
    return Window(rows, jnp.zeros(count_rows(rows) // 2, bool), jnp.int32(0))


def explain(window: Window, change: Tree) -> tuple[Tree, Tree, jax.Array]:
    """Returns the known pair (u, c) whose c is nearest to `change`, and its coordinates."""
    pairs = window.filled.size
    changes, moves = range(pairs), range(pairs, 2 * pairs)
    weights = jnp.where(window.filled, part_dots(window.rows, changes, change), 0)
    return mix_part(weights, window.rows, moves), mix_part(weights, window.rows, changes), weights


def _choose_slot(filled: jax.Array, latest: jax.Array, weights: jax.Array) -> tuple[jax.Array, ...]:
    """Takes the first empty slot, or else that of the pair which the new one owes least to."""
    index = jnp.arange(filled.size, dtype=jnp.int32)
    worth = jnp.where(index == latest, jnp.inf, jnp.abs(weights))
    slot = jnp.argmin(jnp.where(filled, worth, -1)).astype(jnp.int32)
    return filled | (index == slot), slot


def remember(window: Window, move: Tree, change: Tree, scale: jax.Array) -> Window:
    """Adds a pair. `scale` brings `change` near 1. An empty window puts it in the first row."""
    known_move, known_change, weights = explain(window, change)
    move, change = subtract(move, known_move), subtract(change, known_change)
    # Measuring both also makes XLA finish them before either is stored. Otherwise a store would
    # read the stack that it writes to, and the whole stack would be copied.
    size, length = scaled_norms(scale, change, move)
    factor = jnp.where(jnp.isnan(length), 0, scale / size)
    filled, slot = _choose_slot(window.filled, window.latest, weights)
    rows = set_row(window.rows, slot, combine((factor, change)))
    return Window(set_row(rows, slot + filled.size, combine((factor, move))), filled, slot)
