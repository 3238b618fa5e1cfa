"""A look-ahead around any optimizer: its gradients are taken ahead of its iterate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from megjax._core.checks import as_params, cast_like, is_traced
from megjax._core.projection import tie_scales
from megjax._core.tree import Tree, combine, flatten, scalar_dtype, widen
from megjax._optim.arguments import (
    check_optimizer,
    check_range,
    check_state,
    check_update,
    in_range,
    is_stand_in,
    require_params,
    update_dtype,
)
from megjax._optim.entries import displacement, without_infinities
from megjax._optim.lead import follow_edit, project_both
from megjax._optim.moments import squares
from megjax._optim.players import for_each_array, own_projection, projector
from megjax._optim.shards import finite_on_all_shards, new_scalar, placed_like, zeros_sharded_like
from megjax._optim.state import (
    ExtrapolatedState,
    GameAdamState,
    MegState,
    count_step,
    lead_kept,
    nodes,
)

_LOOKS_AHEAD = "takes its gradients away from its iterate already"
_SEARCHES = "searches along a loss, which a game does not have"
_UNSUITABLE = {
    MegState: f"`meg` {_LOOKS_AHEAD}",
    GameAdamState: f"`game_adam` {_LOOKS_AHEAD}",
    ExtrapolatedState: f"`extrapolated` {_LOOKS_AHEAD}, as does `game_muon`",
    optax.LookaheadState: "`optax.lookahead` needs a pair of params",
    optax.ScaleByZoomLinesearchState: f"a line search {_SEARCHES}",
    optax.ScaleByBacktrackingLinesearchState: f"a line search {_SEARCHES}",
}


def _check_inner(state: optax.OptState) -> None:
    for kind, reason in _UNSUITABLE.items():
        if nodes(state, kind):
            raise ValueError(
                f"`extrapolated` cannot wrap this `optimizer`: {reason}. Wrap a plain one, such as "
                "`optax.adamw(1e-3, b1=0.5)`."
            )


def _check_entrywise(projection: Any, params: Tree) -> None:
    """Raises if the projection ties some entries to one scale."""

    def check(params: Tree) -> None:
        scales = optax.tree.real(params)
        tied = tie_scales(own_projection(projection, params), params, scales)
        for (path, own), shared in zip(
            jax.tree.leaves_with_path(scales), jax.tree.leaves(tied), strict=True
        ):
            if own is not shared and own.size:
                raise ValueError(
                    f"`projection` couples the entries of `params{jax.tree_util.keystr(path)}`, as "
                    "a simplex or a ball does. An optimizer that scales each entry by itself would "
                    "settle at a wrong point of that set. Train that player with `game_adam`, "
                    "which ties their scales, or project entry by entry, as a `Box` does."
                )

    jax.eval_shape(check, params)


def _now(name: str, setting: Any, count: jax.Array, upper: float, dtype: np.dtype) -> jax.Array:
    """Returns a number or a schedule's value, or NaN if it is traced and out of range."""
    value = in_range(name, setting(count) if callable(setting) else setting, upper)
    return jnp.asarray(value).astype(dtype)


def _precision(param: Any) -> float:
    return float(jnp.finfo(jnp.result_type(param, float)).eps)


def _add_step(
    iterate: jax.Array,
    lead: jax.Array,
    step: jax.Array,
    param: Any,
    gain: jax.Array,
    keep: jax.Array,
    waiting: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Returns one array's iterate and lead after a step of the inner optimizer.

    While that is `waiting` for more gradients, its zeros are no step, and the lead does not decay.
    """
    moved = iterate + step
    if jnp.result_type(param) == iterate.dtype:
        # This is the same lead, up to rounding. But the old iterate and the old lead now have one
        # reader each, so XLA can overwrite them, and needs no memory for copies.
        lead = displacement(moved, param) + step
    following = combine((keep, lead), (gain, step))
    return moved, following if waiting is None else jnp.where(
        waiting & (step == 0), lead, following
    )


def _is_accumulating(state: optax.OptState) -> jax.Array | None:
    """Returns whether an `optax.MultiSteps` is amid a step, or None if there is none."""
    waits = []
    for found in nodes(state, optax.MultiStepsState):
        waits += [found.mini_step != 0, _is_accumulating(found.inner_opt_state)]
    known = [wait for wait in waits if wait is not None]
    return functools.reduce(jnp.logical_or, known) if known else None


def _map_to_pairs(function: Any, first: Tree, *rest: Tree) -> tuple[Tree, Tree]:
    """`jax.tree.map` for a function with two results."""
    leaves, structure = flatten(first)
    pairs = map(function, leaves, *map(structure.flatten_up_to, rest))
    one, other = map(structure.unflatten, zip(*pairs, strict=True))
    return one, other


def _advance(
    inner_update: Any,
    gradients: Tree,
    state: ExtrapolatedState,
    params: Tree,
    gains: Tree,
    smoothing: jax.Array,
) -> ExtrapolatedState:
    """Takes in the loop's edits, and then one gradient. `gains` holds (1 - β) ℓ for each array."""

    def follow(iterate: jax.Array, lead: jax.Array, param: Any, gain: jax.Array) -> Any:
        held = jnp.asarray(param).astype(iterate.dtype)
        return follow_edit(iterate, lead, held, gain / (1 + gain), _precision(param))

    iterate, lead = _map_to_pairs(follow, state.iterate, state.lead, params, gains)
    finite = finite_on_all_shards(squares(gradients), state.count)
    state = count_step(state, finite)
    add = functools.partial(_add_step, keep=lead_kept(state, smoothing))

    def accept() -> tuple[Tree, Tree, optax.OptState]:
        # Under `vmap` both branches run, and a NaN here would reach the derivatives.
        value = jax.tree.map(lambda g: jnp.where(finite, g, 0), gradients)
        seen = jax.tree.map(without_infinities, iterate)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes dtypes, and we cast them back.
            steps, inner_state = inner_update(value, state.inner_state, seen)
        steps = cast_like("the update of `optimizer`", steps, iterate)
        inner_state = optax.tree.cast_like(inner_state, state.inner_state)
        take = functools.partial(add, waiting=_is_accumulating(inner_state))
        return *_map_to_pairs(take, iterate, lead, steps, params, gains), inner_state

    def drop() -> tuple[Tree, Tree, optax.OptState]:
        steps = optax.tree.zeros_like(iterate)
        return *_map_to_pairs(add, iterate, lead, steps, params, gains), state.inner_state

    # Choosing between the old and the new inner state entry by entry would make XLA copy it.
    if is_traced(finite, state, params):
        iterate, lead, inner_state = jax.lax.cond(finite, accept, drop)
    else:
        iterate, lead, inner_state = accept() if finite else drop()
    return state._replace(iterate=iterate, lead=lead, inner_state=inner_state)


def extrapolated(
    optimizer: optax.GradientTransformation,
    lookahead: Any = 30.0,
    smoothing: optax.ScalarOrSchedule = 0.93,
    *,
    projection: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Gives any optimizer a look-ahead, which damps the circling of players around an equilibrium.

    The params that the loop holds are a look-ahead point `y`. It leads the iterate `w` by
    `lookahead` steps along the mean of the recent ones. If `u` is the update that `optimizer`
    makes of the gradient at `y`, with `w` as its params::

        w'    = w + u
        lead' = β lead + (1 - β) ℓ u
        y'    = w' + lead'

    `eval_params` returns `w`. The loop may edit the params between steps, to clip or to reset
    them, and the iterate follows. It is kept in at least float32, so steps that are too small for
    half-precision params still add up.

    A gradient that is not finite, or whose square overflows, is dropped: the params and the state
    of `optimizer` stay, and `state.dropped` counts it. From the second drop in a row, each moves
    `y` halfway to `w`. A setting out of range raises an error, or gives NaN updates if traced.

    Args:
        optimizer: an optax optimizer that needs no loss, such as `optax.adamw`, a chain or a
            `partition`. Keep its momentum at about 0.5 or below: more undoes the look-ahead.
            With `optax.MultiSteps`, the look-ahead waits until it emits a step.
        lookahead: ℓ, how many steps the params lead the iterate by. A number or a schedule, or a
            pytree prefix of the params with one for each player. With 0, this is `optimizer`.
        smoothing: β, the decay of the mean that the look-ahead follows. A number or a schedule.
        projection: a function that projects each entry of the params by itself, as a `Box` does,
            or a pytree prefix with a function, or None, for each player. `optimizer` must scale
            those entries one by one, as Adam does. For any other set, use `game_adam`.

    Returns:
        An optax transformation, whose `update` needs the params. Its state is an
        `ExtrapolatedState`.

    Example:
        >>> import megjax, optax
        >>> field = lambda w: (w[1], -w[0])  # min over x, max over y, of x y
        >>> optimizer = megjax.extrapolated(optax.sgd(0.05))
        >>> params = (1.0, 1.0)
        >>> state = optimizer.init(params)
        >>> for _ in range(200):
        ...     updates, state = optimizer.update(field(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> bool(optax.tree.norm(megjax.eval_params(state, params)) < 0.05)
        True
    """
    check_optimizer(optimizer)
    inner = optax.with_extra_args_support(optimizer)
    reaches = jax.tree.leaves(lookahead, is_leaf=lambda node: node is None or callable(node))
    for name, values, upper in (("lookahead", reaches, np.inf), ("smoothing", [smoothing], 1)):
        for value in values:
            if not callable(value):
                check_range(name, value, upper)
    project = projector(projection)

    def init(params: optax.Params) -> ExtrapolatedState:
        start = lead = iterate = params
        if is_stand_in(params):
            inner_state = inner.init(params)
        else:
            start = jax.tree.map(widen, as_params(params))
            for_each_array("lookahead", lookahead, start)
            if project is not None:
                start = project(start)
                _check_entrywise(projection, start)
            iterate, lead = jax.tree.map(jnp.copy, start), zeros_sharded_like(start)
            inner_state = placed_like(inner.init(jax.tree.map(without_infinities, start)), start)
        _check_inner(inner_state)
        count, in_a_row, dropped = (new_scalar(0, jnp.int32, start) for _ in range(3))
        constrained = new_scalar(project is not None, bool, start)
        return ExtrapolatedState(count, in_a_row, dropped, constrained, iterate, lead, inner_state)

    def update(
        updates: optax.Updates,
        state: ExtrapolatedState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ExtrapolatedState]:
        check_state(state, ExtrapolatedState)
        require_params(params, "`extrapolated` needs `params` to follow edits of them.")
        params = check_update(updates, state.iterate, params)
        if is_stand_in(params):
            return updates, state
        state = jax.tree.map(jnp.asarray, state)
        dtype = scalar_dtype(state.iterate)
        beta = _now("smoothing", smoothing, state.count, 1, dtype)
        now = functools.partial(_now, "lookahead", count=state.count, upper=np.inf, dtype=dtype)
        gains = for_each_array("lookahead", lookahead, params, lambda x: (1 - beta) * now(x))
        held = cast_like("`params`", params, state.iterate)
        value = cast_like("the gradient", updates, state.iterate)
        inner_update = functools.partial(inner.update, **extra_args)
        state = _advance(inner_update, value, state, params, gains, beta)
        ahead = jax.tree.map(jnp.add, state.iterate, state.lead)
        if project is not None:
            iterate, ahead = project_both(project, state.iterate, ahead, gains)
            state = state._replace(iterate=iterate, lead=jax.tree.map(displacement, iterate, ahead))

        def move(start: jax.Array, end: jax.Array, param: Any, gradient: Any) -> jax.Array:
            return displacement(start, end).astype(update_dtype(param, gradient))

        return jax.tree.map(move, held, ahead, params, updates), state

    return optax.GradientTransformationExtraArgs(init, update)
