"""Checks of the arguments that the optimizers' factories and their `update` receive."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from megjax._core.checks import check_like, check_real_scalar, is_traced
from megjax._core.tree import Tree, widen


def is_stand_in(params: Tree) -> bool:
    """Returns whether `params` is empty by optax's doing: masked out, or a placeholder."""

    def is_opaque(node: Any) -> bool:
        return node is not None and type(node) not in (dict, list, tuple)

    return not jax.tree.leaves(params) and bool(jax.tree.leaves(params, is_leaf=is_opaque))


def check_range(name: str, value: Any, upper: float) -> None:
    """Raises unless `value` is one number in [0, `upper`). Tracers pass."""
    check_real_scalar(name, value)
    if is_traced(value) or 0 <= value < upper:
        return
    limit = "finite" if upper == np.inf else f"below {upper}"
    message = f"`{name}` must be at least 0 and {limit}, got {value}."
    if value == upper:
        message += (
            " If `optax.inject_hyperparams` rounded it, pass that `hyperparam_dtype=jnp.float32`."
        )
    raise ValueError(message)


def nan_unless(valid: ArrayLike, dtype: np.dtype) -> jax.Array:
    """Returns 1 or NaN. It holds no NaN constant, on which `jax.debug_nans` would trip."""
    return jnp.sqrt(jnp.where(valid, 1, -1).astype(dtype))


def in_range(name: str, value: Any, upper: float) -> Any:
    """Returns a number in [0, `upper`). Any other raises, or becomes NaN if it is traced."""
    check_range(name, value, upper)
    if not is_traced(value):
        return float(value)
    value = widen(value * 1.0)
    return value * nan_unless((value >= 0) & (value < upper), value.dtype)


def check_optimizer(optimizer: Any, name: str = "optimizer") -> None:
    """Raises unless `optimizer` is an optax optimizer."""
    if not callable(getattr(optimizer, "update", None)):
        raise TypeError(
            f"`{name}` must be an optax optimizer, got {type(optimizer).__name__}. Call the "
            "function that makes one with its settings, as in `optax.adam(1e-3)`."
        )


def check_state(state: Any, kind: type) -> None:
    """Raises unless `state` is of the class `kind`."""
    if not isinstance(state, kind):
        raise TypeError(
            "`state` is not what this optimizer's `init` returns. Call `update(gradients, state, "
            "params)`, in that order, and restore a checkpoint into a target made by `init`."
        )


def update_dtype(param: jax.Array, gradient: ArrayLike) -> np.dtype:
    """Returns the gradient's dtype, which wrappers expect back, unless the param's is finer."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(param, gradient)


def require_params(params: Tree, reason: str) -> None:
    """Raises, with the sentence `reason`, if `update` was called without the params."""
    if params is None:
        raise ValueError(f"{reason} Call `update(gradients, state, params)`.")


def check_update(gradients: Tree, like: Tree, params: Tree) -> Tree:
    """Checks the arguments of `update` against a tree of the state, and returns the params."""
    check_like("the gradient", gradients, like, "Pass one gradient for each array of params.")
    with contextlib.suppress(ValueError):  # The next check describes any mismatch.
        # Equinox passes whole models, whose other leaves are None in the gradients and the state.
        params = jax.tree.map(
            lambda a, p: None if a is None else p, like, params, is_leaf=lambda a: a is None
        )
    check_like("the state", like, params, "Pass the state that `init` made for these params.")
    return params
