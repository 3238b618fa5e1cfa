"""Checks the settings that `solve` and `sweep` share, and puts them in the loop's terms."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from megjax._core.checks import check_real_scalar, is_traced
from megjax._core.hyperparams import Hyperparams, check_hyperparams
from megjax._core.solution import Solution
from megjax._core.tree import Tree, scalar_dtype
from megjax._geometry.certificate import precision
from megjax._solver.fixed import FixedMeg
from megjax._solver.optimizers import fixed_optax
from megjax._solver.run import MOST_EVALS, Limits, Method


def _as_scalar(value: Any, dtype: Any) -> Any:
    """Gives every kind of number one type, so that a change of kind does not compile again."""
    return jnp.asarray(value).astype(dtype) if is_traced(value) else np.asarray(value, dtype)


def make_limits(params: Tree, rtol: Any, atol: Any, max_evals: Any) -> Limits:
    """Checks the stopping rule, and fills in the default `rtol`."""
    accepts_floor = rtol is None
    rtol = precision(params).rtol if accepts_floor else rtol
    for name, value in (("rtol", rtol), ("atol", atol)):
        check_real_scalar(name, value)
        if not is_traced(value) and not 0 <= value < np.inf:
            raise ValueError(f"`{name}` must be finite and at least 0, got {value}.")
    check_real_scalar("max_evals", max_evals)
    if is_traced(max_evals):
        max_evals = jnp.minimum(max_evals, MOST_EVALS)
    elif max_evals >= 1 and float(max_evals).is_integer():
        max_evals = min(int(max_evals), MOST_EVALS)
    else:
        raise ValueError(f"`max_evals` must be a whole number of at least 1, got {max_evals}.")

    # Without a tolerance of the user's, the certificate alone decides.
    if is_traced(atol):
        must_certify = (atol == 0) & accepts_floor
    else:
        must_certify = np.asarray(accepts_floor and atol == 0)
    dtype = scalar_dtype(params)
    return Limits(
        rtol=_as_scalar(rtol, dtype),
        atol=_as_scalar(atol, dtype),
        max_evals=_as_scalar(max_evals, np.int32),
        may_certify=np.asarray(accepts_floor),
        must_certify=must_certify,
    )


def as_reported(solution: Solution, limits: Limits) -> Solution:
    """Leaves out the backward error if the user's own tolerance took its place."""
    if is_traced(limits.must_certify) or limits.must_certify:
        return solution
    return dataclasses.replace(solution, backward_error=None)


def make_fixed_method(name: str, method: Any, params: Tree) -> Method:
    """Checks a `Hyperparams` or an optax optimizer, which the user passed as `name`."""
    if isinstance(method, Hyperparams):
        if any(map(callable, method)):
            raise TypeError(
                f"`{name}` is a `Hyperparams` that holds a schedule. "
                "Schedules need the optimizer: pass `megjax.meg(*hyperparams)`."
            )
        check_hyperparams(method)
        dtype = scalar_dtype(params)
        *rates, period = method
        # A traced period keeps its type, so that a fraction is seen and fails.
        period = period if is_traced(period) else np.int32(min(int(period), MOST_EVALS))
        rates = [_as_scalar(rate, dtype) for rate in rates]
        return FixedMeg(Hyperparams._make([*rates, period]))
    if callable(getattr(method, "init", None)) and callable(getattr(method, "update", None)):
        return fixed_optax(method, params, name)
    advice = "`megjax.tune` makes a `Hyperparams` from a spectrum."
    if callable(method):
        advice = "If that makes an optimizer, call it, as in `megjax.auto_meg()`."
    raise TypeError(
        f"`{name}` must be a `megjax.Hyperparams` or an optax optimizer such as `optax.sgd(0.1)`, "
        f"got {type(method).__name__}. {advice}"
    )
