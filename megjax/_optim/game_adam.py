"""Adam for games: one gradient a step, taken far ahead along the mean of the past ones.

The iterate moves as Adam's does. The params that the user holds, at which the gradients are taken,
are the iterate plus an offset that is called the lead.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from megjax._core.checks import as_params, cast_like, is_traced
from megjax._core.hyperparams import check_hyperparam
from megjax._core.projection import Terms, as_terms, tie_scales
from megjax._core.tree import Tree, combine, scalar_dtype, widen
from megjax._optim.arguments import (
    check_range,
    check_state,
    check_update,
    is_stand_in,
    nan_unless,
    require_params,
    update_dtype,
)
from megjax._optim.entries import displacement, without_infinities
from megjax._optim.iterates import iterate_of
from megjax._optim.lead import project_both
from megjax._optim.moments import decayed, denominator, squares, zero_moments
from megjax._optim.players import decay_mask, own_terms, proximal_point
from megjax._optim.shards import finite_on_all_shards, new_scalar, zeros_sharded_like
from megjax._optim.state import GameAdamState, count_step, lead_kept, select

# Each of these settings lies in [0, its bound).
_BOUNDS = {
    "b1": 1, "b2": 1, "eps": np.inf, "lookahead": np.inf, "smoothing": 1, "weight_decay": np.inf,
}  # fmt: skip
# The quicker form of an update divides by `smoothing`. From here up, that costs at most one bit.
_SAFE_DIVISOR = 0.5


class _Settings(NamedTuple):
    learning_rate: Any
    b1: Any
    b2: Any
    eps: Any
    lookahead: Any
    smoothing: Any
    weight_decay: Any


class _Move(NamedTuple):
    """The coefficients of a step, which apply to gradients that Adam's denominator has divided.

    Attributes:
        state: the next counters and moments.
        value: the gradient, or zeros if it is dropped.
        rate: the learning rate, or 0 if the gradient is dropped.
        step: the iterate moves by this times `state.mu`.
        push: the lead gains this times `value`.
        keep: the share of the old lead that remains.
        correction: Adam's correction of `state.nu` for its start at zero.
        eps: added to the denominator.
        shrink: weight decay moves the iterate by this times itself.
        gain: the lead gains this times any step of the iterate.
    """

    state: GameAdamState
    value: Tree
    rate: jax.Array
    step: jax.Array
    push: jax.Array
    keep: jax.Array
    correction: jax.Array
    eps: jax.Array
    shrink: jax.Array
    gain: jax.Array


def _check(name: str, value: Any) -> None:
    if name in _BOUNDS:
        check_range(name, value, _BOUNDS[name])
    else:
        check_hyperparam(name, value)


def _settings_now(settings: _Settings, count: jax.Array) -> _Settings:
    """Returns the settings with each schedule replaced by its value."""
    values = settings._asdict()
    for name, value in values.items():
        if callable(value):
            values[name] = value(count)
            _check(name, values[name])
    return _Settings(**values)


def _move(value: Tree, state: GameAdamState, settings: _Settings) -> _Move:
    """Takes in a gradient. A non-finite one acts through scalars alone, so nothing is copied."""
    dtype = scalar_dtype(state.nu)
    settings = _Settings(*(jnp.asarray(x).astype(dtype) for x in settings))
    rate, b1, b2, eps, lookahead, smoothing, weight_decay = settings
    valid = jnp.isfinite(rate)
    for name, bound in _BOUNDS.items():
        valid &= (getattr(settings, name) >= 0) & (getattr(settings, name) < bound)

    finite = finite_on_all_shards(squares(value), state.count)
    value = jax.tree.map(lambda g: jnp.where(finite, g, 0), value)
    samples = (state.count - state.dropped).astype(dtype) + 1
    state = count_step(state, finite)._replace(
        mu=decayed(state.mu, value, b1, finite),
        nu=decayed(state.nu, squares(value), b2, finite),
    )
    rate = jnp.where(finite, rate, 0) * nan_unless(valid, dtype)
    gain = lookahead * (1 - smoothing)
    return _Move(
        state,
        value,
        rate,
        step=-rate / (1 - b1**samples),
        push=-rate * gain,
        keep=lead_kept(state, smoothing),
        correction=1 / (1 - b2**samples),
        eps=eps,
        shrink=-rate * weight_decay,
        gain=gain,
    )


def _divided(tree: Tree, mean_squares: Tree, eps: jax.Array) -> Tree:
    return jax.tree.map(lambda x, nu: x / denominator(nu, eps).astype(x.dtype), tree, mean_squares)


def _decaying(iterate: Tree, mask: Any) -> Tree:
    """Returns the iterate, with None for the arrays that `mask` spares from weight decay."""
    return jax.tree.map(
        lambda w, decays: without_infinities(w) if decays else None,
        iterate,
        decay_mask(mask, iterate),
    )


def _add_decay(tree: Tree, factor: jax.Array, decaying: Tree) -> Tree:
    if decaying is None:
        return tree
    return jax.tree.map(
        lambda x, w: x if w is None else combine((1, x), (factor, w)), tree, decaying
    )


def _after_rounding(lead: Tree, params: Tree, updates: Tree, settings: _Settings) -> Tree:
    """Returns the lead, given that half-precision params lose part of an update, or all of it.

    What they lose corrects the step, as `lead.py` explains. Wider params lose too little to matter.
    """
    gain = settings.lookahead * (1 - settings.smoothing)

    def correct(lead: jax.Array, param: jax.Array, update: jax.Array) -> jax.Array:
        kind = jnp.finfo(jnp.result_type(param, float))
        if kind.bits >= 32:
            return lead
        sent = without_infinities(param).astype(lead.dtype) + update.astype(lead.dtype)
        # XLA may skip a conversion to half precision and back, but not this.
        landed = jax.lax.reduce_precision(sent, 8, kind.nmant)
        return combine((1, lead), (gain / (1 + gain), landed - sent))

    return jax.tree.map(correct, lead, params, updates)


# Compiled once for all optimizers, so that a loop outside `jit` is quick too.
@functools.partial(jax.jit, static_argnames="in_place")
def _free_update(
    value: Tree, state: GameAdamState, settings: _Settings, decaying: Tree, in_place: bool
) -> tuple[Tree, GameAdamState]:
    """The params are the iterate plus the lead, so they move by the change in both.

    With `in_place`, that change is worked out from the new lead, so XLA can overwrite the old one.
    """
    state, value, _, step, push, keep, correction, eps, shrink, gain = _move(value, state, settings)
    # The two denominators are equal, but written differently. XLA would store one that is used
    # twice, which takes longer than computing it again.
    root = jnp.sqrt(correction)
    pushed = _divided(combine((push / root, value)), state.nu, eps / root)
    lead = _add_decay(combine((keep, state.lead), (1, pushed)), gain * shrink, decaying)
    # The lead changes by `pushed + (keep - 1) * old`, or by `(pushed + (keep - 1) * new) / keep`.
    factor, known = (1 / keep, lead) if in_place else (1, state.lead)
    moved = combine((step, state.mu), (factor * push, value))
    moved = _divided(moved, combine((correction, state.nu)), eps)
    moved = _add_decay(moved, (1 + factor * gain) * shrink, decaying)
    return combine((1, moved), (factor * (keep - 1), known)), state._replace(lead=lead)


def _proximal_update(
    value: Tree,
    state: GameAdamState,
    settings: _Settings,
    decaying: Tree,
    params: Tree,
    terms: Terms,
) -> tuple[Tree, GameAdamState]:
    """The lead is the params minus the iterate, so it cannot build up against a constraint."""
    # Until the first good step the params may be infeasible, and their distance is no lead.
    origin = select(state.count == state.dropped, params, state.iterate)
    move = _move(value, state, settings)
    state, value, rate, step, push, keep, correction, eps, shrink, gain = move
    mean_squares = tie_scales(own_terms(terms, params), state.mu, combine((correction, state.nu)))
    stepped = _divided(combine((step, state.mu)), mean_squares, eps)
    pushed = _divided(combine((push, value)), mean_squares, eps)
    moved = _add_decay(combine((1, origin), (1, stepped)), shrink, decaying)
    lead = combine((keep, jax.tree.map(displacement, origin, params)), (1, pushed))
    ahead = combine((1, moved), (1, _add_decay(lead, gain * shrink, decaying)))
    # A penalty takes the step that the gradient took. It is lowered even at a negative rate.
    rates = jax.tree.map(lambda nu: jnp.abs(rate).astype(nu.dtype), mean_squares)
    steps = _divided(rates, mean_squares, eps) if terms.nonsmooth else None
    prox, gains = functools.partial(proximal_point, terms), jax.tree.map(lambda _: gain, params)
    moved, ahead = project_both(prox, moved, ahead, gains, steps)
    iterate = select(state.dropped_in_a_row == 0, moved, state.iterate)
    ahead = select(state.dropped_in_a_row == 1, params, ahead)
    return jax.tree.map(displacement, params, ahead), state._replace(iterate=iterate)


def game_adam(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.5,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    *,
    lookahead: optax.ScalarOrSchedule = 30.0,
    smoothing: optax.ScalarOrSchedule = 0.93,
    projection: Any = None,
    # A number as the default would add an entry to the state of `optax.inject_hyperparams`, and
    # then its older checkpoints would not load.
    weight_decay: ArrayLike = False,
    mask: Any = None,
    prox: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam for games with noisy gradients, such as GANs and training under constraints.

    It takes the place of `optax.adam` or `optax.adamw`: one gradient for each `update`, and every
    call is a whole step. The params that the loop holds are a look-ahead point `y`, which leads the
    iterate `w` by `lookahead` steps along the mean of the recent gradients. That damps the
    rotation that makes Adam circle an equilibrium, without amplifying the noise. With Adam's
    corrected moments μ and ν of the gradient `g` at `y`, and k = (1 - β) ℓ::

        w' = w - h (μ / (sqrt(ν) + eps) + λ w)
        y' = w' + β (y - w) - k h (g / (sqrt(ν) + eps) + λ w)

    `eval_params` returns `w`. With `lookahead=0` this is `optax.adamw`. If a projection changes
    `y'`, then `w'` gets about 1 / (1 + k) of that change, and is projected too.

    The state holds only `y - w`, so an edit of the params shifts the iterate by as much. If the
    loop clips the params, the iterate ends outside the bounds. Two forms handle that: pass the
    bounds as `projection`, or use `extrapolated(optax.adam(...))`, which sees any edit.

    A gradient that is not finite, or whose square overflows, is dropped: the params and the moments
    stay, and `state.dropped` counts it. From the second drop in a row, each moves `y` halfway to
    `w`. A setting out of range raises an error, or gives NaN updates if it is traced.

    Args:
        learning_rate: h, as in Adam. A number or a schedule.
        b1: the decay of the mean of the gradients.
        b2: the decay of the mean of their squares.
        eps: added to the denominator.
        lookahead: ℓ, how many steps the params lead the iterate by. A number or a schedule.
        smoothing: β, the decay of the mean that the look-ahead follows. A number or a schedule.
            Keep `lookahead * (1 - smoothing)` between 1 and 2.
        projection: a function that projects the params onto a convex set, or a pytree prefix of
            the params with a function, or None, for each player. Entries that it couples, as a
            simplex does and a box does not, share the mean of their ν: a scale for each would
            move the equilibrium. `update` then needs the params.
        weight_decay: λ, decoupled from the gradient as in `optax.adamw`. The default is no decay.
            With any other, `update` needs the params, as it does to see half-precision rounding.
        mask: which params decay. A pytree prefix of booleans, or a function from the params to one.
            By default all do but the `Multipliers` of a `lagrangian`.
        prox: a penalty from `megjax.penalties`, or a function `prox(params, step)`, or a pytree
            prefix with one of those, or None, for each player. Leave its term out of the gradient.
            It acts for Adam's own step, h / (sqrt(ν) + eps), so the equilibrium is that of `solve`
            with the same `prox`. All that is said of `projection` holds for it, and one player
            cannot have both.

    Returns:
        An optax transformation, whose state is a `GameAdamState`.

    Example:
        >>> import megjax, optax
        >>> field = lambda w: (w[1], -w[0])  # min over x, max over y, of x y
        >>> optimizer = megjax.game_adam(0.02)
        >>> params = (1.0, 1.0)
        >>> state = optimizer.init(params)
        >>> for _ in range(600):
        ...     updates, state = optimizer.update(field(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> bool(optax.tree.norm(megjax.eval_params(state, params)) < 0.1)
        True
    """
    weight_decay = 0.0 if weight_decay is False else weight_decay
    settings = _Settings(learning_rate, b1, b2, eps, lookahead, smoothing, weight_decay)
    for name, value in settings._asdict().items():
        if not callable(value) or name in ("b1", "b2", "eps", "weight_decay"):
            _check(name, value)
    terms = as_terms(projection, prox)
    is_free = projection is None and prox is None
    decays = is_traced(weight_decay) or bool(weight_decay)
    is_known = not callable(smoothing) and not is_traced(smoothing)
    in_place = is_known and float(np.asarray(smoothing)) >= _SAFE_DIVISOR

    def init(params: optax.Params) -> GameAdamState:
        lead = iterate = start = params
        if not is_stand_in(params):
            start = jax.tree.map(widen, as_params(params))
            lead = zeros_sharded_like(start)
            iterate = None if is_free else jax.tree.map(jnp.copy, proximal_point(terms, start))
        counters = (new_scalar(0, jnp.int32, start) for _ in range(3))
        third = (lead, None) if is_free else (None, iterate)
        return GameAdamState._make((*counters, *zero_moments(start), *third))

    def update(
        updates: optax.Updates,
        state: GameAdamState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, GameAdamState]:
        del extra_args
        check_state(state, GameAdamState)
        if (state.lead if is_free else state.iterate) is None:
            raise ValueError(
                f"`state` comes from a `game_adam` with{'' if is_free else 'out'} a `projection` "
                "or a `prox`, unlike this one. Go on from `init(eval_params(state, params))`."
            )
        if not is_free:
            require_params(params, "With a `projection` or a `prox`, `game_adam` needs `params`.")
        if decays:
            require_params(params, "With a `weight_decay`, `game_adam` needs `params`.")
        sees_params = params is not None
        params = check_update(updates, state.mu, updates if params is None else params)
        if is_stand_in(params):
            return updates, state
        state = jax.tree.map(jnp.asarray, state)
        value = cast_like("the gradient", updates, state.mu)
        now = _settings_now(settings, state.count)
        ahead = cast_like("`params`", params, state.mu)
        decaying = _decaying(iterate_of(state, ahead), mask) if decays else None
        if is_free:
            moves, state = _free_update(value, state, now, decaying, in_place)
        else:
            moves, state = _proximal_update(value, state, now, decaying, ahead, terms)

        def narrow(move: jax.Array, param: jax.Array, gradient: ArrayLike) -> jax.Array:
            dtype = update_dtype(param, gradient)
            # Without the params, a real gradient would hide that they are complex.
            lossless = jnp.issubdtype(dtype, jnp.complexfloating) or not jnp.iscomplexobj(move)
            return move.astype(dtype) if lossless and jnp.issubdtype(dtype, jnp.inexact) else move

        moves = jax.tree.map(narrow, moves, params, updates)
        if is_free and sees_params:
            state = state._replace(lead=_after_rounding(state.lead, params, moves, now))
        return moves, state

    return optax.GradientTransformationExtraArgs(init, update)
