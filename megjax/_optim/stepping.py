"""Whole steps and iterates, for our optimizers alone or inside optax's wrappers."""

import functools
import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from megjax._core.checks import as_params, call_on_params, check_callable, split_field_output
from megjax._core.fields import Field
from megjax._core.tree import Tree
from megjax._optim.arguments import check_optimizer
from megjax._optim.state import AveragedState, GameAdamState, MegState, end_step, select

# Each drop in a row halves the look-ahead. After this many it is a millionth of what it was, so
# the field is not finite at the iterate itself.
_HOPELESS_DROPS = 20

_NOT_LAST: dict[type, str] = {
    MegState: (
        "A transformation follows `meg` in a chain. If it changes the updates, it also changes "
        "the way back from the look-ahead point, and the iterate drifts. Put it before `meg`; "
        "to scale the step, schedule `learning_rate`."
    ),
    GameAdamState: (
        "A transformation follows `game_adam` in a chain. If it changes the updates, the params "
        "are no longer where `game_adam` sent them, and `eval_params` misplaces the iterate. Put "
        "it before `game_adam`; to scale the step, schedule `learning_rate`."
    ),
}


def _nodes(tree: Tree, kind: Any) -> list[Any]:
    """Returns the outermost nodes of the type `kind`."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def _map_nodes(function: Callable[[Any], Any], tree: Tree, kind: Any) -> Tree:
    """Applies `function` to the outermost nodes of the type `kind`."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


def _find_states(state: optax.OptState) -> list[MegState]:
    return [found for found in _nodes(state, MegState) if jax.tree.leaves(found.anchor)]


def find_state(state: optax.OptState) -> MegState | None:
    """Returns the state of `meg` inside any wrappers, or None for another optimizer.

    If several players have a `meg` of their own, this is the first. They all step together.
    """
    return next(iter(_find_states(state)), None)


def _holds_state(tree: Tree) -> bool:
    return bool(_nodes(tree, (MegState, GameAdamState, AveragedState)))


def _is_bare_state(node: Any) -> bool:
    """Returns whether `node` is one of our states as a checkpoint stores it: a plain dict."""
    kinds = MegState, GameAdamState, AveragedState
    return isinstance(node, dict) and any(set(node) == set(kind._fields) for kind in kinds)


def _refuse_bare_state(state: optax.OptState) -> None:
    if any(map(_is_bare_state, jax.tree.leaves(state, is_leaf=_is_bare_state))):
        raise TypeError(
            "`state` holds a plain dict in place of the optimizer's state. Restore the checkpoint "
            "with `optimizer.init(params)` as its target."
        )


def _is_followed(kind: type, node: Any) -> bool:
    """Returns whether `node` is the state of a chain in which something acts after a `kind`."""
    if type(node) not in (tuple, OrderedDict):
        return False
    links = list(node.values() if isinstance(node, dict) else node)
    for position, link in enumerate(links):
        for found in _nodes(link, kind):
            copy = found.mu if kind is GameAdamState else found.anchor
            # Masked links that follow a masked optimizer are taken to be for the other players.
            leaves_players_out = bool(_nodes(copy, optax.MaskedNode))
            for later in links[position + 1 :] if jax.tree.leaves(copy) else ():
                if not (leaves_players_out and isinstance(later, optax.MaskedState)):
                    return True
    return False


def _warn_if_not_last(state: optax.OptState, kind: type) -> None:
    is_followed = functools.partial(_is_followed, kind)
    if any(map(is_followed, jax.tree.leaves(state, is_leaf=is_followed))):
        warnings.warn(_NOT_LAST[kind], stacklevel=3)


def _merge(function: Callable[[Any, Any], Any], stored: Tree, params: Tree) -> Tree:
    """Returns `params`, with `function(leaf, param)` wherever the state's tree has a leaf."""

    def is_absent(node: Any) -> bool:
        return node is None or isinstance(node, optax.MaskedNode)

    def merge(leaf: Any, param: Any) -> Any:
        if is_absent(leaf):
            return param
        shapes = [jnp.shape(x) for x in jax.tree.leaves(param)]
        if shapes != [jnp.shape(leaf)]:
            raise ValueError(f"The state has shape {jnp.shape(leaf)} for shapes {shapes}.")
        return function(leaf, param)

    try:
        return jax.tree.map(merge, stored, params, is_leaf=is_absent)
    except (ValueError, TypeError) as error:
        raise ValueError(
            "`params` is not laid out like the params in `state`. Pass the state that `init` made "
            "for these params, and keep the optimizer out of wrappers that reshape them, such as "
            f"`optax.flatten`. {error}"
        ) from error


def _take(stored: Tree, params: Tree, chosen: Any = True) -> Tree:
    """Returns `params`, with the leaves of the state's tree `stored` if `chosen` holds."""

    def take(leaf: Any, param: Any) -> jax.Array:
        # In a stack of states the scalars have the stack's axes, which lead those of the params.
        trailing = tuple(range(jnp.ndim(chosen), jnp.ndim(leaf)))
        narrowed = jnp.asarray(leaf).astype(jnp.result_type(param))
        return jnp.where(jnp.expand_dims(chosen, trailing), narrowed, param)

    return _merge(take, stored, params)


def _step_back(lead: Any, param: Any) -> jax.Array:
    return (jnp.asarray(param).astype(lead.dtype) - lead).astype(jnp.result_type(param))


def _take_anchors(
    state: optax.OptState, params: Tree, condition: Callable[[MegState], jax.Array]
) -> Tree:
    """Returns `params`, with the anchor of each `meg` for which `condition` holds."""
    for found in _find_states(state):
        params = _take(found.anchor, params, condition(found))
    return params


def iterate_of(state: optax.OptState, params: Tree) -> Tree:
    """Returns the latest iterate of every player, whether or not it is being averaged."""
    for found in _nodes(state, GameAdamState):
        params = _take(found.iterate, _merge(_step_back, found.lead, params))
    return _take_anchors(state, params, lambda s: s.looking_ahead | s.rejected | s.constrained)


def is_stuck(state: optax.OptState) -> jax.Array:
    """Returns whether some player's optimizer is dropping every step."""
    stuck = jnp.array(False)
    for found in _nodes(state, (MegState, GameAdamState)):
        stuck |= found.dropped_in_a_row >= jnp.clip(found.count, 1, _HOPELESS_DROPS)
    return stuck


def _drop_stuck_steps(state: optax.OptState) -> optax.OptState:
    """Drops each step whose look-ahead gradient `optax.apply_if_finite` kept from `meg`."""
    if _nodes(state, optax.MultiStepsState):
        return state  # One bad micro-batch is skipped, and the others go on to finish the step.

    def release(guard: optax.ApplyIfFiniteState) -> optax.ApplyIfFiniteState:
        def drop(inner: MegState) -> MegState:
            ended = end_step(inner, finite=jnp.array(False), restart=jnp.array(True))
            return select(inner.looking_ahead & ~guard.last_finite, ended, inner)

        return guard._replace(inner_state=_map_nodes(drop, guard.inner_state, MegState))

    return _map_nodes(release, state, optax.ApplyIfFiniteState)


def eval_params(state: optax.OptState, params: optax.Params) -> optax.Params:
    """Returns the params to evaluate or publish: the iterate, or under `averaged` its average.

    The params that a loop holds are a look-ahead point: always with `game_adam`, and after every
    other call with `meg`. With a projection the iterate is always feasible, even at the start.

    Args:
        state: the optimizer's state, inside any of optax's wrappers.
        params: the current params. Those that other optimizers train are returned as they are.

    Example:
        >>> import megjax, optax
        >>> optimizer = megjax.meg(0.1, 0.5, 0.0)
        >>> updates, state = optimizer.update(1.0, optimizer.init(2.0), 2.0)
        >>> params = optax.apply_updates(2.0, updates)
        >>> float(params), float(megjax.eval_params(state, params))
        (1.5, 2.0)
    """
    if _holds_state(params) and not _holds_state(state):
        raise TypeError("`params` holds the optimizer's state. Call `eval_params(state, params)`.")
    _refuse_bare_state(state)
    for kind in _NOT_LAST:
        _warn_if_not_last(state, kind)
    params = iterate_of(state, params)
    for found in _nodes(state, AveragedState):
        params = _take(found.average, params)
    return params


def step(
    optimizer: optax.GradientTransformation,
    field: Field,
    params: optax.Params,
    state: optax.OptState,
    *args: Any,
    has_aux: bool = False,
    **extra_args: Any,
) -> tuple[Any, ...]:
    """Takes one whole step: two calls of `update` for `meg` and `meg_adam`, one for any other.

    Both of MEG's evaluations get the same `args`, so they see the same batch and the same noise.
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
    if _holds_state(params):
        raise TypeError(
            "`params` holds the optimizer's state. Call `step(optimizer, field, params, state)`."
        )
    _refuse_bare_state(state)
    params = as_params(params)
    for found in _nodes(state, GameAdamState):  # The first gradient is taken at a feasible point.
        params = _take(found.iterate, params, found.count == 0)

    def call(params: Tree, state: optax.OptState) -> tuple[Tree, optax.OptState, Any]:
        output = call_on_params("field", field, params, args)
        value, aux = split_field_output(output, params, has_aux)
        updates, state = optimizer.update(value, state, params, **extra_args)
        return optax.apply_updates(params, updates), state, aux

    if find_state(state) is None:
        params, state, aux = call(params, state)
    else:
        _warn_if_not_last(state, MegState)
        params = _take_anchors(
            state, params, lambda s: ~s.looking_ahead & s.constrained & (s.count == 0)
        )
        params, state, aux = call(params, state)
        extra_args.pop("restart", None)
        params, state, _ = call(params, state)
        state = _drop_stuck_steps(state)
        # Adding an update rounds. The anchor is exactly feasible, or exactly where the step began.
        params = _take_anchors(
            state, params, lambda s: ~s.looking_ahead & (s.constrained | s.rejected)
        )
    return (params, state, aux) if has_aux else (params, state)
