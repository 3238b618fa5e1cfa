"""The optimizers' states, and the bookkeeping of their steps."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from megjax._core.hyperparams import Hyperparams
from megjax._core.tree import Tree
from megjax._optim.shards import new_scalar, zeros_sharded_like

# The share of the lead that a repeated drop keeps. Halving finds a domain's edge as bisection does.
_RETREAT = 0.5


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

    Example:
        >>> import megjax
        >>> optimizer = megjax.meg(0.1, 0.5, 0.0)
        >>> _, state = optimizer.update(1.0, optimizer.init(2.0), 2.0)
        >>> bool(state.looking_ahead), float(state.anchor)
        (True, 2.0)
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


class AutoMegState(NamedTuple):
    """The state of `auto_meg`: five copies of the params, in at least float32, and scalars.

    Checkpoints depend on these names, their order and their dtypes, so they will not change.

    Attributes:
        count: the number of steps so far, rejected and dropped ones included. int32.
        num_rejected: the number of steps taken back because the gradient was not as predicted. A
            few are normal. If it keeps rising with `count`, the gradients are noisy. int32.
        dropped_in_a_row: the number of calls since the last finite gradient. int32.
        dropped: the number of steps dropped in all, for a non-finite gradient. int32.
        constrained: whether the optimizer has a projection. bool.
        hyperparams: the `Hyperparams` with which `meg` would have taken the last step.
        control: the scalars that steer the next calls, by name. They are of no use to a loop.
        anchor: the last accepted iterate, laid out like the params.
        gradient: the field there.
        probed: the change in the residual over the first probe of the step under way.
        velocity: the last step.
        predicted: the change in the residual that was predicted for it.

    Example:
        >>> import megjax
        >>> optimizer = megjax.auto_meg()
        >>> _, state = megjax.step(optimizer, lambda w: 4 * (w - 1), 2.0, optimizer.init(2.0))
        >>> rate = state.hyperparams.learning_rate + state.hyperparams.direct_rate
        >>> round(float(rate), 2), int(state.num_rejected)
        (0.25, 0)
    """

    count: jax.Array  # type: ignore[assignment]
    num_rejected: jax.Array
    dropped_in_a_row: jax.Array
    dropped: jax.Array
    constrained: jax.Array
    hyperparams: Hyperparams
    control: dict[str, jax.Array]
    anchor: Tree
    gradient: Tree
    probed: Tree
    velocity: Tree
    predicted: Tree


class GameAdamState(NamedTuple):
    """The state of `game_adam`: three copies of the params, in at least float32, and counters.

    Checkpoints depend on these names, their order and their dtypes, so they will not change.

    Attributes:
        count: the number of steps so far, dropped ones included. Schedules read it. int32.
        dropped_in_a_row: the number of steps dropped since the last good one. int32.
        dropped: the number of steps dropped in all, for a non-finite gradient. int32.
        mu: Adam's mean of the gradients.
        nu: Adam's mean of their squares.
        lead: the params minus the iterate. None with a projection.
        iterate: with a projection, the iterate as the projection returned it. Otherwise None.

    Example:
        >>> import megjax
        >>> optimizer = megjax.game_adam(0.1)
        >>> _, state = optimizer.update(float("nan"), optimizer.init(1.0))
        >>> int(state.count), int(state.dropped)
        (1, 1)
    """

    count: jax.Array  # type: ignore[assignment]
    dropped_in_a_row: jax.Array
    dropped: jax.Array
    mu: Tree
    nu: Tree
    lead: Tree
    iterate: Tree


class ExtrapolatedState(NamedTuple):
    """The state of `extrapolated`: two copies of the params, counters, and the wrapped state.

    Checkpoints depend on these names, their order and their dtypes, so they will not change.

    Attributes:
        count: the number of steps so far, dropped ones included. The schedules of `lookahead` and
            `smoothing` read it. int32.
        dropped_in_a_row: the number of steps dropped since the last good one. int32.
        dropped: the number of steps dropped in all, for a non-finite gradient. int32.
        constrained: whether the optimizer has a projection. bool.
        iterate: the iterate in at least float32, before any edit of the params since the last step.
        lead: where the last step sent the params, minus the iterate.
        inner_state: the state of the optimizer that is wrapped.

    Example:
        >>> import megjax, optax
        >>> optimizer = megjax.extrapolated(optax.sgd(0.5), lookahead=4, smoothing=0.5)
        >>> _, state = optimizer.update(1.0, optimizer.init(3.0), 3.0)
        >>> float(state.iterate), float(state.lead)
        (2.5, -1.0)
    """

    count: jax.Array  # type: ignore[assignment]
    dropped_in_a_row: jax.Array
    dropped: jax.Array
    constrained: jax.Array
    iterate: Tree
    lead: Tree
    inner_state: optax.OptState


class AveragedState(NamedTuple):
    """The state of `averaged`. Checkpoints depend on these names, so they will not change.

    Attributes:
        num_averaged: the number of updates so far. int32.
        average: the weighted mean of the iterates, in at least float32.
        inner_state: the state of the optimizer that is wrapped.

    Example:
        >>> import megjax, optax
        >>> float(megjax.averaged(optax.sgd(0.1)).init(2.0).average)
        2.0
    """

    num_averaged: jax.Array
    average: Tree
    inner_state: optax.OptState


_Counted = TypeVar("_Counted", MegState, GameAdamState, ExtrapolatedState)


def nodes(tree: Tree, kind: Any) -> list[Any]:
    """Returns the outermost nodes of the type `kind`."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def count_step(state: _Counted, good: jax.Array) -> _Counted:
    """Returns the state with one more step counted, as dropped unless it was `good`."""
    return state._replace(
        count=optax.safe_increment(state.count),
        dropped_in_a_row=jnp.where(good, 0, optax.safe_increment(state.dropped_in_a_row)),
        dropped=jnp.where(good, state.dropped, optax.safe_increment(state.dropped)),
    )


def lead_kept(state: GameAdamState | ExtrapolatedState, smoothing: jax.Array) -> jax.Array:
    """Returns the share of the lead that remains after the step that was just counted.

    One bad batch changes nothing. More in a row suggest that the look-ahead point has left the
    field's domain, so each halves its distance from the iterate.
    """
    retreat = jnp.where(state.dropped_in_a_row > 1, _RETREAT, 1).astype(smoothing.dtype)
    return jnp.where(state.dropped_in_a_row == 0, smoothing, retreat)


def initial_state(start: Tree, constrained: bool) -> MegState:
    """Returns the state at `start`. Every field has its own buffers, so that it can be donated."""
    return MegState(
        count=new_scalar(0, jnp.int32, start),
        looking_ahead=new_scalar(0, bool, start),
        since_restart=new_scalar(0, jnp.int32, start),
        rejected=new_scalar(0, bool, start),
        dropped_in_a_row=new_scalar(0, jnp.int32, start),
        dropped=new_scalar(0, jnp.int32, start),
        constrained=new_scalar(constrained, bool, start),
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
    return count_step(state, good)._replace(
        looking_ahead=jnp.zeros_like(state.looking_ahead),
        since_restart=jnp.where(good & ~restart, optax.safe_increment(state.since_restart), 0),
        rejected=~finite & ~state.rejected,
    )


def select(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    """Returns one of two trees. Leaves that they share are passed through untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
