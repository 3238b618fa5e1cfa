"""The point to evaluate, read from the state of an optimizer inside any of optax's wrappers."""

import functools
import sys
import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from megjax._core.tree import Tree, epsilon
from megjax._optim.auto.control import ITERATE
from megjax._optim.entries import displacement
from megjax._optim.lead import follow_edit
from megjax._optim.state import (
    AutoMegState,
    AveragedState,
    ExtrapolatedState,
    GameAdamState,
    MegState,
    nodes,
)

_OURS = MegState, AutoMegState, GameAdamState, ExtrapolatedState, AveragedState

_NOT_LAST: dict[type, str] = {
    MegState: (
        "A transformation follows `meg` in a chain. If it changes the updates, it also changes "
        "the way back from the look-ahead point, and the iterate drifts. Put it before `meg`; "
        "to scale the step, schedule `learning_rate`."
    ),
    AutoMegState: (
        "A transformation follows `auto_meg` in a chain. If it changes the updates, the probes "
        "land in the wrong places. Put it before `auto_meg`, which needs no learning rate."
    ),
    GameAdamState: (
        "A transformation follows `game_adam` in a chain. If it changes the updates, the params "
        "are no longer where `game_adam` sent them, and `eval_params` misplaces the iterate. Put "
        "it before `game_adam`; to scale the step, schedule `learning_rate`."
    ),
    ExtrapolatedState: (
        "A transformation follows `extrapolated` or `game_muon` in a chain. If it changes the "
        "updates, it undoes the look-ahead. Put the whole chain inside `extrapolated`; to scale "
        "the step of `game_muon`, schedule `learning_rate`."
    ),
}

# These wrappers send the params somewhere else than the optimizer inside them asked for.
_REDIRECTING = {
    optax.LookaheadState: "optax.lookahead",
    optax.contrib.MechanicState: "optax.contrib.mechanize",
    optax.contrib.SAMState: "optax.contrib.sam",
    optax.contrib.ScheduleFreeState: "optax.contrib.schedule_free",
}


def holds_state(tree: Tree) -> bool:
    """Returns whether `tree` holds the state of one of our optimizers."""
    return bool(nodes(tree, _OURS))


def _is_bare_state(node: Any) -> bool:
    """Returns whether `node` is one of our states as a checkpoint stores it: a plain dict."""
    return isinstance(node, dict) and any(set(node) == set(kind._fields) for kind in _OURS)


def refuse_bare_state(state: optax.OptState) -> None:
    """Raises if `state` was restored without a target."""
    if any(map(_is_bare_state, jax.tree.leaves(state, is_leaf=_is_bare_state))):
        raise TypeError(
            "`state` holds a plain dict in place of the optimizer's state. Restore the checkpoint "
            "with `optimizer.init(params)` as its target."
        )


def _refuse_redirected(state: optax.OptState) -> None:
    for kind, name in _REDIRECTING.items():
        if holds_state(nodes(state, kind)):
            raise ValueError(
                f"`state` holds a megjax optimizer inside `{name}`, which changes its updates, so "
                f"the iterate cannot be found. Give `{name}` a plain optax optimizer, or leave it "
                "out. To average the iterates, use `megjax.averaged` as the outermost wrapper."
            )


def _is_followed(kind: type, node: Any) -> bool:
    """Returns whether `node` is the state of a chain in which something acts after a `kind`."""
    if type(node) not in (tuple, OrderedDict):
        return False
    links = list(node.values() if isinstance(node, dict) else node)
    for position, link in enumerate(links):
        for found in nodes(link, kind):
            copy = found.anchor if kind in (MegState, AutoMegState) else found.lead
            # Masked links that follow a masked optimizer are taken to be for the other players.
            leaves_players_out = bool(nodes(copy, optax.MaskedNode))
            for later in links[position + 1 :] if jax.tree.leaves(copy) else ():
                if not (leaves_players_out and isinstance(later, optax.MaskedState)):
                    return True
    return False


def warn_if_not_last(state: optax.OptState, kind: type) -> None:
    """Warns the caller's caller if a transformation follows the optimizer of a state `kind`."""
    is_followed = functools.partial(_is_followed, kind)
    if any(map(is_followed, jax.tree.leaves(state, is_leaf=is_followed))):
        warnings.warn(_NOT_LAST[kind], stacklevel=3)


def _merge(function: Callable[..., Any], params: Tree, *stored: Tree) -> Tree:
    """Returns `params`, with `function(param, *leaves)` wherever the state's trees have leaves."""

    def is_absent(node: Any) -> bool:
        return node is None or isinstance(node, optax.MaskedNode)

    def merge(leaf: Any, param: Any, *others: Any) -> Any:
        if is_absent(leaf):
            return param
        shapes = [jnp.shape(x) for x in jax.tree.leaves(param)]
        if shapes != [jnp.shape(leaf)]:
            raise ValueError(f"The state has shape {jnp.shape(leaf)} for shapes {shapes}.")
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(param, leaf)
        found = function(*(jnp.asarray(x).astype(dtype) for x in (param, leaf, *others)))
        return found.astype(jnp.result_type(param))

    try:
        return jax.tree.map(merge, stored[0], params, *stored[1:], is_leaf=is_absent)
    except (ValueError, TypeError) as error:
        raise ValueError(
            "`params` is not laid out like the params in `state`. Pass the state that `init` made "
            "for these params, and keep the optimizer out of wrappers that reshape them, such as "
            f"`optax.flatten`. With Flax NNX, call `eval_params(optimizer, model)`. {error}"
        ) from error


def _for_entries(scalar: Any, leaf: jax.Array) -> jax.Array:
    """In a stack of states the scalars have the stack's axes, which lead those of the params."""
    return jnp.expand_dims(jnp.asarray(scalar), tuple(range(jnp.ndim(scalar), leaf.ndim)))


def take(stored: Tree, params: Tree, chosen: Any = True) -> Tree:
    """Returns `params`, with the leaves of the state's tree `stored` if `chosen` holds."""
    return _merge(
        lambda own, leaf: jnp.where(_for_entries(chosen, leaf), leaf, own), params, stored
    )


def feasible_start(state: optax.OptState, params: Tree) -> Tree:
    """Returns `params`, with the projected start of each optimizer that has taken no step."""
    for found in nodes(state, (MegState, AutoMegState, GameAdamState, ExtrapolatedState)):
        if isinstance(found, AutoMegState):
            waiting = found.constrained & (found.control["phase"] == ITERATE)
            params = take(found.anchor, params, waiting & (found.count == 0))
        elif isinstance(found, MegState):
            waiting = found.constrained & ~found.looking_ahead
            params = take(found.anchor, params, waiting & (found.count == 0))
        else:
            constrained = isinstance(found, GameAdamState) or found.constrained
            params = take(found.iterate, params, constrained & (found.count == 0))
    return params


def _followed_iterate(param: jax.Array, iterate: jax.Array, lead: jax.Array) -> jax.Array:
    """The state holds no hyperparameters, so the lead takes all that it can of the last edit."""
    return follow_edit(iterate, lead, param, 1, epsilon(iterate))[0]


def _schedule_free_iterate(b1: Any, param: jax.Array, base: jax.Array) -> jax.Array:
    """The params lie between the base optimizer's point and its average, which has weight `b1`."""
    weight = _for_entries(b1, base).astype(base.dtype)
    return param + (1 - weight) / weight * displacement(base, param)


def iterate_of(state: optax.OptState, params: Tree) -> Tree:
    """Returns the latest iterate of every player, whether or not it is being averaged."""
    _refuse_redirected(state)
    for found in nodes(state, ExtrapolatedState):
        params = _merge(_followed_iterate, feasible_start(found, params), found.iterate, found.lead)
    for found in nodes(state, GameAdamState):
        params = take(found.iterate, _merge(jnp.subtract, params, found.lead))
    for found in nodes(state, MegState):
        away = found.looking_ahead | found.rejected | found.constrained
        params = take(found.anchor, params, away)
    for found in nodes(state, AutoMegState):
        params = take(found.anchor, params)
    for found in nodes(state, optax.contrib.ScheduleFreeState):
        params = _merge(functools.partial(_schedule_free_iterate, found.b1), params, found.z)
    if nodes(state, optax.LookaheadState) and isinstance(params, optax.LookaheadParams):
        return optax.LookaheadParams.init_synced(params.slow)
    return params


def _eval_model(nnx: Any, optimizer: Any, model: Any) -> Any:
    """Returns a copy of a Flax NNX model that holds the params to evaluate."""
    if not isinstance(model, nnx.Module):
        raise TypeError(
            f"With an `nnx.Optimizer` as `state`, `params` must be the model that it trains, got "
            f"{type(model).__name__}. Call `eval_params(optimizer, model)`."
        )
    copy = nnx.clone(model)
    weights = nnx.as_pure(nnx.state(copy, optimizer.wrt))
    nnx.update(copy, eval_params(nnx.as_pure(optimizer.opt_state), weights))
    return copy


def eval_params(state: optax.OptState, params: optax.Params) -> optax.Params:
    """Returns the params to evaluate or publish: the iterate, or under `averaged` its average.

    The params that a loop holds are a look-ahead point: always with `game_adam`, `game_muon` and
    `extrapolated`, and after every other call with `meg`. With `auto_meg` they are a probe, or a
    step that has yet to be accepted. With a projection the iterate is always feasible, even at the
    start.

    Of optax's own optimizers, a schedule-free one gives its average, and `optax.lookahead` gives a
    pair that holds the slow weights twice. Those wrappers, `mechanize` and `sam` change the updates
    of what they wrap, so a megjax optimizer inside one is an error.

    Args:
        state: the optimizer's state, inside any other wrappers. Or a Flax `nnx.Optimizer`.
        params: the current params. Those that other optimizers train are returned as they are.
            With an `nnx.Optimizer` this is the model, and the result is a copy of the model.

    Example:
        >>> import megjax, optax
        >>> optimizer = megjax.meg(0.1, 0.5, 0.0)
        >>> updates, state = optimizer.update(1.0, optimizer.init(2.0), 2.0)
        >>> params = optax.apply_updates(2.0, updates)
        >>> float(params), float(megjax.eval_params(state, params))
        (1.5, 2.0)
    """
    if holds_state(params) and not holds_state(state):
        raise TypeError("`params` holds the optimizer's state. Call `eval_params(state, params)`.")
    if isinstance(state, optax.GradientTransformation):
        raise TypeError("`state` is the optimizer. Pass the state that its `update` returned.")
    nnx = sys.modules.get("flax.nnx")  # Whoever has such an optimizer has imported Flax.
    if nnx is not None and isinstance(state, nnx.Optimizer):
        return _eval_model(nnx, state, params)
    refuse_bare_state(state)
    for kind in _NOT_LAST:
        warn_if_not_last(state, kind)
    params = iterate_of(state, params)
    for found in nodes(state, AveragedState):
        params = take(found.average, params)
    return params
