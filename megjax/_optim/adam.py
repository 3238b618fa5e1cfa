"""MEG on a field that is scaled as Adam scales it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from megjax._core.checks import cast_like
from megjax._core.tree import Tree, combine, scalar_dtype
from megjax._optim.arguments import (
    check_range,
    check_state,
    check_update,
    is_stand_in,
    nan_unless,
    require_params,
    update_dtype,
)
from megjax._optim.moments import decayed, denominator, squares, zero_moments
from megjax._optim.optimizer import NEEDS_PARAMS, check_setting, meg
from megjax._optim.shards import finite_on_all_shards, new_scalar
from megjax._optim.state import MegState

# The default look-ahead, over the learning rate. Along one noisy gradient it must be short: this
# did best in a search on two small GANs.
_LOOK_AHEAD_PER_STEP = 0.3

State = tuple[optax.ScaleByAdamState, MegState]


@jax.jit
def _scale_by_adam(
    value: Tree, state: optax.ScaleByAdamState, b1: ArrayLike, b2: ArrayLike, eps: ArrayLike
) -> tuple[Tree, optax.ScaleByAdamState]:
    """`optax.scale_by_adam`, except that a gradient that would spoil the moments comes out NaN."""
    dtype = scalar_dtype(state.nu)
    first, second, floor = (jnp.asarray(x).astype(dtype) for x in (b1, b2, eps))
    count = optax.safe_increment(state.count)
    finite = finite_on_all_shards(squares(value), state.count)
    value = jax.tree.map(lambda g: jnp.where(finite, g, 0), value)
    moments = optax.ScaleByAdamState(
        count=jnp.where(finite, count, state.count),
        mu=decayed(state.mu, value, first, finite),
        nu=decayed(state.nu, squares(value), second, finite),
    )
    calls = count.astype(dtype)
    means = combine((nan_unless(finite, dtype) / (1 - first**calls), moments.mu))
    mean_squares = combine((1 / (1 - second**calls), moments.nu))
    scaled = jax.tree.map(
        lambda mean, square: mean / denominator(square, floor).astype(mean.dtype),
        means,
        mean_squares,
    )
    return scaled, moments


def meg_adam(
    learning_rate: optax.ScalarOrSchedule,
    extrapolation: optax.ScalarOrSchedule | None = None,
    momentum: optax.ScalarOrSchedule = 0.3,
    *,
    restart_every: optax.ScalarOrSchedule = 0,
    b1: ArrayLike = 0.5,
    b2: ArrayLike = 0.99,
    eps: ArrayLike = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """MEG with Adam's scaling, in two calls a step. For new work, prefer `game_adam`.

    Call number t, in either half of a step, updates Adam's moments with its gradient `g`, and gives
    `meg` the scaled gradient in its place::

        μ = b1 μ + (1 - b1) g
        ν = b2 ν + (1 - b2) |g|²
        v = (μ / (1 - b1^t)) / (sqrt(ν / (1 - b2^t)) + eps)

    Everything that `meg` says of calls, schedules and restarts holds here. A non-finite gradient
    drops the step and leaves the moments as they were. The moments are in at least float32.

    The defaults were measured on two small GANs, where a short look-ahead did best. A game that
    mostly rotates needs a long one: try `b1=0`, `momentum=0` and `extrapolation` at several times
    `learning_rate`. With `momentum=0` and `extrapolation=learning_rate` this is ExtraAdam.

    Args:
        learning_rate: h, the step along the scaled field. Try 2e-3 first.
        extrapolation: γ, the length of the look-ahead. None means 0.3 `learning_rate`.
        momentum: m, in (-1, 1).
        restart_every: the number of steps from one restart of MEG's momentum to the next, or 0.
        b1: the decay, at each call, of the mean of the gradients.
        b2: the decay, at each call, of the mean of their squares.
        eps: added to the denominator.

    Returns:
        An optax transformation, whose state is a pair `(optax.ScaleByAdamState, MegState)`.

    Example:
        >>> import jax.numpy as jnp, megjax
        >>> field = lambda w: jnp.array([1e-3, 1e3]) * (w - 1)
        >>> optimizer = megjax.meg_adam(0.05)
        >>> params = jnp.zeros(2)
        >>> state = optimizer.init(params)
        >>> for _ in range(60):
        ...     params, state = megjax.step(optimizer, field, params, state)
        >>> bool(jnp.allclose(params, 1, atol=0.01))
        True

    References:
        Gidel, Berard, Vignoud, Vincent and Lacoste-Julien, "A Variational Inequality Perspective on
        Generative Adversarial Networks", ICLR 2019, for ExtraAdam.
    """
    check_setting("learning_rate", learning_rate)
    for name, value, upper in (("b1", b1, 1), ("b2", b2, 1), ("eps", eps, np.inf)):
        check_range(name, value, upper)

    def default_extrapolation(count: ArrayLike) -> ArrayLike:
        rate = learning_rate(count) if callable(learning_rate) else learning_rate
        return _LOOK_AHEAD_PER_STEP * rate

    look_ahead = default_extrapolation if extrapolation is None else extrapolation
    inner = meg(learning_rate, look_ahead, momentum, restart_every=restart_every)

    def init(params: optax.Params) -> State:
        state = inner.init(params)
        count = new_scalar(0, jnp.int32, state.anchor)
        return optax.ScaleByAdamState(count, *zero_moments(state.anchor)), state

    def update(
        updates: optax.Updates, state: State, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, State]:
        check_state(state[1] if type(state) is tuple and len(state) == 2 else None, MegState)
        require_params(params, NEEDS_PARAMS)
        moments, meg_state = state
        params = check_update(updates, meg_state.anchor, params)
        if not is_stand_in(params):
            value = cast_like("the gradient", updates, moments.mu)
            scaled, moments = _scale_by_adam(value, moments, b1, b2, eps)
            updates = jax.tree.map(
                lambda v, g, p: v.astype(update_dtype(p, g)), scaled, updates, meg_state.anchor
            )
        updates, meg_state = inner.update(updates, meg_state, params, **extra_args)
        return updates, (moments, meg_state)

    return optax.GradientTransformationExtraArgs(init, update)
