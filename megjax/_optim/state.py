"""The optimizer's state, and the bookkeeping that ends a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.tree import Tree


class MegState(NamedTuple):
    """The state of `meg`: two copies of the params, and a few scalars.

    Checkpoints depend on these names, their order and their dtypes, so they will not change.

    Attributes:
        count: the number of steps so far, dropped ones included. Schedules read it. int32.
        looking_ahead: whether a step is half done, so that the next call commits it. bool.
        since_restart: the number of steps since the momentum was last restarted. int32.
        rejected: whether the last call met the first non-finite gradient of its step. bool.
        dropped_in_a_row: the number of steps dropped since the last good one. int32.
        dropped: the number of steps dropped in all, for a non-finite gradient. int32.
        constrained: whether the optimizer has a projection. bool.
        anchor: the latest iterate, laid out like the params.
        velocity: the last step taken. While looking ahead, the part of the next step that is
            already known: the momentum and the direct term.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name, though tuples have it too
    looking_ahead: jax.Array
    since_restart: jax.Array
    rejected: jax.Array
    dropped_in_a_row: jax.Array
    dropped: jax.Array
    constrained: jax.Array
    anchor: Tree
    velocity: Tree


def zeros_sharded_like(tree: Tree) -> Tree:
    """Returns zeros that depend on `tree`: under `jit`, `zeros_like` would come out replicated."""
    return jax.tree.map(lambda leaf: leaf - leaf, tree)


def initial_state(start: Tree, constrained: bool) -> MegState:
    """Returns the state at `start`. Every field has its own buffers, so that it can be donated."""
    return MegState(
        count=jnp.zeros((), jnp.int32),
        looking_ahead=jnp.zeros((), bool),
        since_restart=jnp.zeros((), jnp.int32),
        rejected=jnp.zeros((), bool),
        dropped_in_a_row=jnp.zeros((), jnp.int32),
        dropped=jnp.zeros((), jnp.int32),
        constrained=jnp.full((), constrained, bool),
        anchor=jax.tree.map(jnp.copy, start),
        velocity=zeros_sharded_like(start),
    )


def begin_step(state: MegState, finite: jax.Array, restart: jax.Array) -> MegState:
    """Returns the scalars after a look-ahead, given whether the iterate's gradient was finite."""
    return state._replace(
        looking_ahead=jnp.ones_like(state.looking_ahead),
        since_restart=jnp.where(restart, 0, state.since_restart),
        rejected=~finite,
    )


def end_step(state: MegState, finite: jax.Array, restart: jax.Array) -> MegState:
    """Returns the scalars after a commit, given whether the look-ahead gradient was finite."""
    good = finite & ~state.rejected
    return state._replace(
        count=optax.safe_increment(state.count),
        looking_ahead=jnp.zeros_like(state.looking_ahead),
        since_restart=jnp.where(good & ~restart, optax.safe_increment(state.since_restart), 0),
        rejected=~finite & ~state.rejected,
        dropped_in_a_row=jnp.where(good, 0, optax.safe_increment(state.dropped_in_a_row)),
        dropped=jnp.where(good, state.dropped, optax.safe_increment(state.dropped)),
    )


def select(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    """Returns one of two trees. Leaves that they share are passed through untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
