"""MEG on a field that is scaled as Adam scales it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from megjax._core.checks import cast_like, check_real_scalar, is_traced
from megjax._core.tree import Tree, all_finite, combine, scalar_dtype, widen
from megjax._optim.optimizer import (
    check_setting,
    check_state,
    check_update,
    is_stand_in,
    meg,
    update_dtype,
)
from megjax._optim.state import MegState, zeros_sharded_like

_LOOK_AHEAD_PER_STEP = 0.3

State = tuple[optax.ScaleByAdamState, MegState]


def _check_range(name: str, value: Any, upper: float) -> None:
    check_real_scalar(name, value)
    if not is_traced(value) and not 0 <= value < upper:
        raise ValueError(
            f"`{name}` must be at least 0 and below {upper}, got {value}. If "
            "`optax.inject_hyperparams` rounded it, pass that `hyperparam_dtype=jnp.float32`."
        )


def _squares(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: (leaf.conj() * leaf).real, tree)


@jax.jit
def _scale(
    value: Tree, state: optax.ScaleByAdamState, b1: ArrayLike, b2: ArrayLike, eps: ArrayLike
) -> tuple[Tree, optax.ScaleByAdamState]:
    """`optax.scale_by_adam`, except that a gradient that would spoil the moments comes out NaN."""
    dtype = scalar_dtype(state.nu)
    first, second, eps = (jnp.asarray(x).astype(dtype) for x in (b1, b2, eps))
    count = optax.safe_increment(state.count)
    finite = all_finite(_squares(value))
    # Decays of 1 keep the moments. Choosing between old and new ones would make XLA copy them.
    value = jax.tree.map(lambda g: jnp.where(finite, g, 0), value)
    keep_mu, keep_nu = jnp.where(finite, first, 1), jnp.where(finite, second, 1)
    moments = optax.ScaleByAdamState(
        count=jnp.where(finite, count, state.count),
        mu=combine((keep_mu, state.mu), (1 - keep_mu, value)),
        nu=combine((keep_nu, state.nu), (1 - keep_nu, _squares(value))),
    )
    calls = count.astype(dtype)

    def ratio(mean: jax.Array, square: jax.Array) -> jax.Array:
        # The root has no derivative at 0, where a gradient has always been 0.
        positive = square > 0
        root = jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)), 0)
        size = root + eps.astype(root.dtype)
        scaled = mean / jnp.where(size > 0, size, 1).astype(mean.dtype)
        return jnp.where(finite, scaled, jnp.nan)

    means = combine((1 / (1 - first**calls), moments.mu))
    mean_squares = combine((1 / (1 - second**calls), moments.nu))
    return jax.tree.map(ratio, means, mean_squares), moments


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
    """MEG with Adam's scaling, for noisy and badly scaled games such as GANs.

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
        >>> import megjax
        >>> field = lambda w: jnp.array([1e-3, 1e3]) * (w - 1)
        >>> optimizer = meg_adam(0.05)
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
        _check_range(name, value, upper)

    def default_extrapolation(count: ArrayLike) -> ArrayLike:
        rate = learning_rate(count) if callable(learning_rate) else learning_rate
        return _LOOK_AHEAD_PER_STEP * rate

    look_ahead = default_extrapolation if extrapolation is None else extrapolation
    inner = meg(learning_rate, look_ahead, momentum, restart_every=restart_every)

    def init(params: optax.Params) -> State:
        state = inner.init(params)
        wide = jax.tree.map(widen, state.anchor)
        mu, nu = zeros_sharded_like(wide), zeros_sharded_like(optax.tree.real(wide))
        return optax.ScaleByAdamState(jnp.zeros((), jnp.int32), mu, nu), state

    def update(
        updates: optax.Updates, state: State, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, State]:
        check_state(state[1] if type(state) is tuple and len(state) == 2 else None)
        moments, meg_state = state
        params = check_update(updates, meg_state.anchor, params)
        if not is_stand_in(params):
            value = cast_like("the gradient", updates, moments.mu)
            scaled, moments = _scale(value, moments, b1, b2, eps)
            updates = jax.tree.map(
                lambda v, g, p: v.astype(update_dtype(p, g)), scaled, updates, meg_state.anchor
            )
        updates, meg_state = inner.update(updates, meg_state, params, **extra_args)
        return updates, (moments, meg_state)

    return optax.GradientTransformationExtraArgs(init, update)
