"""`auto_meg` as an optax transformation."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from megjax._core.checks import as_params, cast_like
from megjax._core.hyperparams import Hyperparams, check_hyperparam
from megjax._core.tree import Tree, epsilon, scalar_dtype, widen
from megjax._optim.arguments import (
    check_state,
    check_update,
    is_stand_in,
    nan_unless,
    require_params,
    update_dtype,
)
from megjax._optim.auto.advance import advance, advance_free
from megjax._optim.auto.control import first_control
from megjax._optim.entries import displacement
from megjax._optim.optimizer import as_flag, check_setting
from megjax._optim.players import projector
from megjax._optim.shards import new_scalar, zeros_sharded_like
from megjax._optim.state import AutoMegState

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _initial_state(start: Tree, constrained: bool) -> AutoMegState:
    """Returns the state at `start`. Every field has its own buffers, so that it can be donated."""
    dtype = scalar_dtype(start) if jax.tree.leaves(start) else np.dtype(np.float32)
    zero, none = dtype.type(0), np.int32(0)
    hyperparams = Hyperparams(zero, zero, zero, zero, none)
    scalars = none, none, none, none, np.bool_(constrained), hyperparams
    scalars = jax.tree.map(
        lambda x: new_scalar(x, x.dtype, start), (*scalars, first_control(dtype)._asdict())
    )
    vectors = [jax.tree.map(jnp.copy, start), *(zeros_sharded_like(start) for _ in range(4))]
    return AutoMegState._make([*scalars, *vectors])


def _period_now(restart_every: Any, count: jax.Array) -> jax.Array:
    period = 0 if restart_every is None else restart_every
    if callable(period):
        period = jnp.floor(period(count))
        check_hyperparam("restart_every", period)
    return jnp.asarray(period).astype(np.float32)


def _without_learning_rate(factory: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Explains the call that other optimizers expect, and leaves the signature as it is."""

    @functools.wraps(factory)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if args or "learning_rate" in kwargs:
            raise TypeError(
                "`auto_meg` has no learning rate, since it picks its own step sizes. Call it as "
                "`auto_meg()`, and pass any `projection` or `restart_every` by keyword."
            )
        return factory(*args, **kwargs)

    return checked


@_without_learning_rate
def auto_meg(
    *, projection: Any = None, restart_every: optax.ScalarOrSchedule | None = None
) -> optax.GradientTransformationExtraArgs:
    """Momentum extragradient that picks its own step sizes and momentum, for exact gradients.

    At every step it chooses MEG's three coefficients so that the next gradient is least, from two
    probes of the field. It checks each step against the gradient that it finds there, takes back
    one that was too long, and restarts its momentum when the field stops being affine.

    `update` takes one gradient, at the params that the loop holds. Those are often a probe, so
    read the answer from `eval_params`. A step takes three calls, or two while the field stays
    affine. One optimizer must hold all the players, and in an `optax.chain` it must come last.

    The gradients must have no noise: the same params must give the same gradient. With a new
    minibatch in each call it stays finite but gets nowhere, and `state.num_rejected` rises with
    `state.count`. Use `game_adam` then.

    `update(gradients, state, params, restart=True)` restarts the momentum in the step under way.
    A gradient that is not finite sends the params back to the iterate, and `state.dropped` counts
    it.

    Args:
        projection: a function that projects the params onto a convex set, or a pytree prefix of
            the params with a function, or None, for each player. It is applied to the start, which
            `init` must then be given, and to every point that the loop is sent to.
        restart_every: the most steps from one restart to the next, or a schedule of that. By
            default the momentum restarts only when it has to.

    Returns:
        An optax transformation, whose state is an `AutoMegState`.

    Example:
        >>> import megjax, optax
        >>> field = lambda w: (w[1] - 2, 1 - w[0])  # min over x, max over y, of (x - 1) (y - 2)
        >>> optimizer = megjax.auto_meg()
        >>> params = (0.0, 0.0)
        >>> state = optimizer.init(params)
        >>> for _ in range(20):
        ...     updates, state = optimizer.update(field(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> [round(float(x), 3) for x in megjax.eval_params(state, params)]
        [1.0, 2.0]

    References:
        Baker, Jessup and Manteuffel, "A Technique for Accelerating the Convergence of Restarted
        GMRES", SIAM J. Matrix Anal. Appl. 2005, for the choice of coefficients on a linear system.
    """
    if restart_every is not None:
        check_setting("restart_every", restart_every)
    project = projector(projection)

    def init(params: optax.Params) -> AutoMegState:
        if not is_stand_in(params):
            params = jax.tree.map(widen, as_params(params))
            params = params if project is None else project(params)
        return _initial_state(params, constrained=project is not None)

    def update(
        updates: optax.Updates,
        state: AutoMegState,
        params: optax.Params | None = None,
        *,
        restart: ArrayLike = False,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AutoMegState]:
        del extra_args
        check_state(state, AutoMegState)
        require_params(params, "`auto_meg` needs `params` to come back from its probes.")
        params = check_update(updates, state.anchor, params)
        asked = as_flag(restart)
        if is_stand_in(params):
            return updates, state
        state, params = jax.tree.map(jnp.asarray, (state, params))
        eps = epsilon(jax.tree.map(jnp.asarray, (state.anchor, params, updates)))
        point = cast_like("`params`", params, state.anchor)
        gradient = cast_like("the gradient", updates, state.anchor)
        period = _period_now(restart_every, state.count)
        if project is None:
            target, state = advance_free(gradient, state, point, asked, period, eps=eps)
        else:
            target, state = advance(gradient, state, point, asked, period, eps, project)
        valid = (period >= 0) & (period % 1 == 0)

        def move(start: jax.Array, end: jax.Array, param: jax.Array, given: Any) -> jax.Array:
            dtype = update_dtype(param, given)
            return displacement(start, end).astype(dtype) * nan_unless(valid, dtype)

        return jax.tree.map(move, point, target, params, updates), state

    return optax.GradientTransformationExtraArgs(init, update)
