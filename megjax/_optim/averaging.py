"""An average of any optimizer's iterates, with no decay to choose."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from megjax._core.checks import as_params, cast_like
from megjax._core.tree import combine, scalar_dtype, subtract, widen
from megjax._optim.arguments import (
    check_optimizer,
    check_state,
    check_update,
    is_stand_in,
    require_params,
)
from megjax._optim.shards import new_scalar
from megjax._optim.state import AveragedState, select
from megjax._optim.stepping import iterate_of

# Iterate t has a weight that grows as t to this power. With 3, the first half of a run of any
# length holds 1/16 of the weight, and the noise is 1.5 times that of a plain mean of all of it.
_POWER = 3


def averaged(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Makes `eval_params` return an average of an optimizer's iterates. Training is unchanged.

    Under noise the iterates wander around an equilibrium, and their average is often far closer.
    Iterate t has the weight t (t + 1) (t + 2), so the average forgets the start at any length of
    run. It costs one more copy of the params, in at least float32.

    The last iterate is `eval_params(state.inner_state, params)`.

    Args:
        optimizer: any optax optimizer. Wrap the whole of a chain, not a link of it.

    Returns:
        An optax transformation, whose `update` needs the params. Its state is an `AveragedState`.

    Example:
        >>> import megjax, optax
        >>> optimizer = megjax.averaged(optax.sgd(2.0))  # Here it jumps between 1 and -1.
        >>> params, state = 1.0, optimizer.init(1.0)
        >>> for _ in range(100):
        ...     params, state = megjax.step(optimizer, lambda w: w, params, state)
        >>> float(params), round(float(megjax.eval_params(state, params)), 2)
        (1.0, 0.02)

    References:
        Shamir and Zhang, "Stochastic Gradient Descent for Non-smooth Optimization", ICML 2013, for
        polynomial-decay averaging.
    """
    check_optimizer(optimizer)
    inner = optax.with_extra_args_support(optimizer)

    def init(params: optax.Params) -> AveragedState:
        state = inner.init(params)
        if not is_stand_in(params):
            params = jax.tree.map(widen, iterate_of(state, as_params(params)))
        return AveragedState(
            new_scalar(0, jnp.int32, params), jax.tree.map(jnp.copy, params), state
        )

    def update(
        updates: optax.Updates,
        state: AveragedState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AveragedState]:
        check_state(state, AveragedState)
        require_params(params, "`averaged` needs `params` to find the iterate.")
        arrays = check_update(updates, state.average, params)
        updates, inner_state = inner.update(updates, state.inner_state, params, **extra_args)
        if is_stand_in(arrays):
            return updates, state._replace(inner_state=inner_state)
        following = cast_like("`params`", optax.apply_updates(arrays, updates), state.average)
        iterate = iterate_of(inner_state, following)
        count = optax.safe_increment(state.num_averaged)
        share = (_POWER + 1) / (count.astype(scalar_dtype(iterate)) + _POWER)
        # In this form, an entry that rests on a bound stays exactly there.
        average = combine((1, state.average), (share, subtract(iterate, state.average)))
        return updates, AveragedState(count, select(count == 1, iterate, average), inner_state)

    return optax.GradientTransformationExtraArgs(init, update)
