"""Whole steps, for our optimizers alone or inside optax's wrappers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from megjax._core.checks import as_params, call_on_params, check_callable, split_field_output
from megjax._core.fields import Field
from megjax._core.tree import Tree
from megjax._optim.arguments import check_optimizer
from megjax._optim.auto.control import (
    ITERATE,
    PROPOSAL,
    Control,
    always_checking,
    without_momentum,
)
from megjax._optim.iterates import (
    eval_params,
    feasible_start,
    holds_state,
    refuse_bare_state,
    take,
    warn_if_not_last,
)
from megjax._optim.state import (
    AutoMegState,
    ExtrapolatedState,
    GameAdamState,
    MegState,
    end_step,
    nodes,
    select,
)

__all__ = ["eval_params", "find_auto_state", "find_state", "is_stuck", "step"]

# Each drop in a row halves the look-ahead. After this many it is a millionth of what it was, so
# the field is not finite at the iterate itself.
_HOPELESS_DROPS = 20


def _map_nodes(function: Callable[[Any], Any], tree: Tree, kind: Any) -> Tree:
    """Applies `function` to the outermost nodes of the type `kind`."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


def _find_states(state: optax.OptState) -> list[MegState]:
    return [found for found in nodes(state, MegState) if jax.tree.leaves(found.anchor)]


def find_state(state: optax.OptState) -> MegState | None:
    """Returns the state of `meg` inside any wrappers, or None for another optimizer.

    If several players have a `meg` of their own, this is the first. They all step together.
    """
    return next(iter(_find_states(state)), None)


def find_auto_state(state: optax.OptState) -> AutoMegState | None:
    """Returns the state of `auto_meg` inside any wrappers, or None for another optimizer."""
    return next((x for x in nodes(state, AutoMegState) if jax.tree.leaves(x.anchor)), None)


def is_stuck(state: optax.OptState) -> jax.Array:
    """Returns whether some player's optimizer is dropping every step."""
    stuck = jnp.array(False)
    for found in nodes(state, (MegState, GameAdamState, ExtrapolatedState)):
        stuck |= found.dropped_in_a_row >= jnp.clip(found.count, 1, _HOPELESS_DROPS)
    for found in nodes(state, AutoMegState):  # Its drops are calls, and a first step takes three.
        stuck |= found.dropped_in_a_row >= jnp.clip(found.count, 3, _HOPELESS_DROPS)
    return stuck


def _drop_stuck_steps(state: optax.OptState) -> optax.OptState:
    """Drops each step whose look-ahead gradient `optax.apply_if_finite` kept from `meg`."""
    if nodes(state, optax.MultiStepsState):
        return state  # One bad micro-batch is skipped, and the others go on to finish the step.

    def release(guard: optax.ApplyIfFiniteState) -> optax.ApplyIfFiniteState:
        def drop(inner: MegState) -> MegState:
            ended = end_step(inner, finite=jnp.array(False), restart=jnp.array(True))
            return select(inner.looking_ahead & ~guard.last_finite, ended, inner)

        return guard._replace(inner_state=_map_nodes(drop, guard.inner_state, MegState))

    return _map_nodes(release, state, optax.ApplyIfFiniteState)


def _steered(state: optax.OptState, change: Callable[[Control], Control]) -> optax.OptState:
    """Applies `change` to the control of `auto_meg`."""

    def steer(found: AutoMegState) -> AutoMegState:
        return found._replace(control=change(Control(**found.control))._asdict())

    return _map_nodes(steer, state, AutoMegState)


def _abandon_probes(params: Tree, state: optax.OptState) -> tuple[Tree, optax.OptState]:
    """Sends `auto_meg` back to its iterate if it is in the middle of a step, as after a rejection.

    The next call may see another batch, and a difference between two batches is no derivative.
    """
    if nodes(state, optax.MultiStepsState):
        return params, state

    def abandon(control: Control) -> Control:
        at_iterate = without_momentum(control)._replace(phase=jnp.asarray(ITERATE))
        return select(control.phase == PROPOSAL, control, at_iterate)

    state = _steered(state, abandon)
    for found in nodes(state, AutoMegState):
        params = take(found.anchor, params, found.control["phase"] == ITERATE)
    return params, state


def step(
    optimizer: optax.GradientTransformation,
    field: Field,
    params: optax.Params,
    state: optax.OptState,
    *args: Any,
    has_aux: bool = False,
    **extra_args: Any,
) -> tuple[Any, ...]:
    """Takes one step: three calls of `update` for `auto_meg`, two for `meg`, or else one.

    All the evaluations of a step get the same `args`, and so the same batch and the same noise.
    Under `optax.apply_if_finite`, a step whose look-ahead gradient was refused is dropped, as `meg`
    alone would have dropped it.

    Args:
        optimizer: any optax optimizer. `meg` may be inside any of optax's wrappers.
        field: a function `field(params, *args)`, such as a gradient or a `vector_field`.
        params: the current params.
        state: the optimizer's state.
        *args: passed on to `field`.
        has_aux: whether `field` returns `(value, aux)`.
        **extra_args: passed on to each `update`, except that only the first gets `restart`.

    Returns:
        `(params, state)`, or with `has_aux` `(params, state, aux)`. The aux is that of the first
        evaluation, at the params from which the step began.

    Example:
        >>> import jax, megjax
        >>> field = megjax.minimax_field(lambda p: p[0] * p[1])
        >>> optimizer = megjax.meg(0.5, 1.0, 0.0)
        >>> params = (1.0, 1.0)
        >>> params, state = megjax.step(optimizer, field, params, optimizer.init(params))
        >>> jax.tree.map(float, params)
        (0.0, 1.0)
    """
    check_optimizer(optimizer)
    check_callable("field", field, "field(params, *args)")
    if "args" in extra_args:
        raise TypeError(
            "`step` has no keyword `args`. The field's arguments follow the state: "
            "`step(optimizer, field, params, state, *args)`."
        )
    if holds_state(params):
        raise TypeError(
            "`params` holds the optimizer's state. Call `step(optimizer, field, params, state)`."
        )
    refuse_bare_state(state)
    params = feasible_start(state, as_params(params))

    def call(params: Tree, state: optax.OptState) -> tuple[Tree, optax.OptState, Any]:
        output = call_on_params("field", field, params, args)
        value, aux = split_field_output(output, params, has_aux)
        updates, state = optimizer.update(value, state, params, **extra_args)
        return optax.apply_updates(params, updates), state, aux

    if find_auto_state(state) is not None:
        warn_if_not_last(state, AutoMegState)
        params, state, aux = call(params, state)
        extra_args.pop("restart", None)
        params, state, _ = call(params, _steered(state, always_checking))
        params, state, _ = call(params, state)
        params, state = _abandon_probes(params, state)
    elif find_state(state) is None:
        params, state, aux = call(params, state)
    else:
        warn_if_not_last(state, MegState)
        params, state, aux = call(params, state)
        extra_args.pop("restart", None)
        params, state, _ = call(params, state)
        state = _drop_stuck_steps(state)
        # Adding an update rounds. The anchor is exactly feasible, or exactly where the step began.
        for found in _find_states(state):
            exact = ~found.looking_ahead & (found.constrained | found.rejected)
            params = take(found.anchor, params, exact)
    return (params, state, aux) if has_aux else (params, state)
