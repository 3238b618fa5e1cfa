"""Momentum extragradient as an optax transformation that takes two calls for a step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from megjax._core.checks import as_params, cast_like, is_traced
from megjax._core.hyperparams import Hyperparams, check_hyperparam, is_valid
from megjax._core.tree import scalar_dtype
from megjax._optim.advance import advance, advance_free
from megjax._optim.arguments import (
    check_state,
    check_update,
    is_stand_in,
    nan_unless,
    require_params,
    update_dtype,
)
from megjax._optim.players import projector
from megjax._optim.state import MegState, initial_state

NEEDS_PARAMS = "MEG needs `params` to come back from the look-ahead point."


def check_setting(name: str, value: Any) -> None:
    """Raises unless `value` is valid for the hyperparameter `name`. Schedules and tracers pass."""
    if callable(value):
        return
    if isinstance(value, Hyperparams):
        raise TypeError(f"`{name}` must be a number. To pass a `Hyperparams`, write `meg(*it)`.")
    is_half = isinstance(value, jax.Array) and value.dtype in (jnp.bfloat16, jnp.float16)
    if name == "momentum" and is_half and not value.ndim and not is_traced(value) and value == 1:
        raise ValueError(
            f"`momentum` is 1 in {value.dtype}, and must be below 1. If `optax.inject_hyperparams` "
            "rounded it, pass that `hyperparam_dtype=jnp.float32`."
        )
    check_hyperparam(name, value)


def as_flag(restart: Any) -> jax.Array:
    """Checks the argument `restart` of `update`."""
    if not isinstance(restart, bool | np.generic | np.ndarray | jax.Array) or (
        np.ndim(restart) or jnp.result_type(restart) != np.bool_
    ):
        raise TypeError(
            f"`restart` must be one boolean, got {restart!r}. For a period, use `restart_every`."
        )
    return jnp.asarray(restart)


def _hyperparams_now(settings: Hyperparams, state: MegState) -> Hyperparams:
    """Returns the hyperparameters of the step under way."""
    values = {}
    for name, value in settings._asdict().items():
        if callable(value):
            value = value(state.count)
            if name == "restart_every":
                value = jnp.floor(value)
            check_hyperparam(name, value)
        values[name] = value
    *rates, period = values.values()
    dtype = scalar_dtype(state.anchor)
    h, gamma, momentum, alpha = (jnp.asarray(rate).astype(dtype) for rate in rates)
    # A field without noise would fail at the same look-ahead point for ever, so from the second
    # drop in a row each one halves the rates.
    scale = jnp.exp2(-jnp.maximum(state.dropped_in_a_row - 1, 0).astype(dtype))
    scale *= nan_unless(is_valid(Hyperparams(**values)), dtype)
    return Hyperparams(scale * h, scale * gamma, momentum, scale * alpha, period)


def meg(
    learning_rate: optax.ScalarOrSchedule,
    extrapolation: optax.ScalarOrSchedule,
    momentum: optax.ScalarOrSchedule,
    direct_rate: optax.ScalarOrSchedule = 0.0,
    restart_every: optax.ScalarOrSchedule = 0,
    *,
    projection: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Momentum extragradient (MEG), an optax optimizer for games.

    One step from `w` with velocity `d` evaluates the game's field `v` twice::

        y  = w - γ v(w)
        d' = m d - h v(y) - α v(w)
        w' = w + d'

    The first step, and the first after each restart, is `d' = -(h v(y) + α v(w)) / (1 + m)`.

    `update` takes one gradient, and its calls alternate: one moves the params to `y`, the next to
    `w'`. So an optax loop works unchanged. `step` makes both calls on one batch, and `eval_params`
    returns the iterate at any time. In an `optax.chain`, `meg` must come last.

    `update(gradients, state, params, restart=True)` restarts the momentum in the step that this
    call begins, or in the next if this call commits one. A step that meets a non-finite gradient
    is dropped: the params return to `w`, the momentum restarts, and `state.dropped` counts it.
    From the second drop in a row, each halves h, γ and α until a step succeeds.

    Each hyperparameter may be a schedule, a function of the number of steps (not calls) so far.
    A value out of range raises an error, or gives NaN updates if it is traced.

    Args:
        learning_rate: h, the step along the field at the look-ahead point.
        extrapolation: γ, the length of the look-ahead.
        momentum: m, in (-1, 1).
        direct_rate: α, the step along the field at the iterate.
        restart_every: the number of steps from one restart to the next. 0 means never.
        projection: a function that projects the params onto a convex set, or a pytree prefix of
            the params with a function, or None, for each player. It is applied to the start, which
            `init` must then be given, to `y` and to `w'`.

    Returns:
        An optax transformation, whose state is a `MegState`.

    Example:
        >>> import megjax, optax
        >>> field = lambda w: (w[1], -w[0])  # min over x, max over y, of x y
        >>> optimizer = megjax.meg(learning_rate=0.5, extrapolation=1.0, momentum=0.1)
        >>> params = (1.0, 1.0)
        >>> state = optimizer.init(params)
        >>> for _ in range(100):
        ...     updates, state = optimizer.update(field(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> int(state.count), bool(optax.tree.norm(params) < 1e-4)
        (50, True)

    References:
        Kim, Gidel, Kyrillidis and Pedregosa, "When is Momentum Extragradient Optimal? A
        Polynomial-Based Analysis", TMLR 2024.
    """
    settings = Hyperparams(learning_rate, extrapolation, momentum, direct_rate, restart_every)
    for name, value in settings._asdict().items():
        check_setting(name, value)
    project = projector(projection)

    def init(params: optax.Params) -> MegState:
        if not is_stand_in(params):
            params = as_params(params)
            params = params if project is None else project(params)
        return initial_state(params, constrained=project is not None)

    def update(
        updates: optax.Updates,
        state: MegState,
        params: optax.Params | None = None,
        *,
        restart: ArrayLike = False,
        **extra_args: Any,
    ) -> tuple[optax.Updates, MegState]:
        del extra_args
        check_state(state, MegState)
        require_params(params, NEEDS_PARAMS)
        params = check_update(updates, state.anchor, params)
        asked = as_flag(restart)
        if is_stand_in(params):
            return updates, state
        state = jax.tree.map(jnp.asarray, state)
        params = cast_like("`params`", params, state.anchor)
        gradients = cast_like("the gradient", updates, params)
        params = jax.tree.map(lambda p, g: p.astype(update_dtype(p, g)), params, updates)
        hyperparams = _hyperparams_now(settings, state)
        if project is None:
            return advance_free(gradients, state, params, hyperparams, asked)
        return advance(gradients, state, params, hyperparams, asked, project)

    return optax.GradientTransformationExtraArgs(init, update)
