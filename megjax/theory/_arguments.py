"""Checks of the arguments that several of the theory's functions take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import check_sign, is_traced
from megjax._core.hyperparams import Hyperparams
from megjax._tuning.rate import as_hyperparams


def check_root_of(momentum: Any, *, zero: bool) -> None:
    """Raises unless the formulas in √m apply to `momentum`."""
    as_hyperparams(Hyperparams(0.0, 0.0, momentum))
    why = "This formula is in terms of √m; `megjax.convergence_rate` takes any momentum."
    check_sign("momentum", momentum, zero=zero, why=why)


def as_steps(steps: Any) -> jax.Array:
    """Returns `steps` as an integer array, or raises unless it holds counts."""
    array = (jnp if is_traced(steps) else np).asarray(steps)
    if not np.issubdtype(array.dtype, np.integer):
        raise TypeError(f"`steps` must be an integer or an array of integers, got {steps!r}.")
    if not is_traced(steps) and np.any(array < 0):
        raise ValueError(f"`steps` must be at least 0, got {steps}.")
    return jnp.asarray(array)
