"""The array library of the solver: `xp` is `jax.numpy`, or NumPy while a solve is stepped.

Code that runs both ways keeps to what the two share, and minds where they differ:

- NumPy takes the product of an int32 and a float to float64, so convert counts with `astype`.
- `~True` is -2, so a flag that will be negated must be an array.
- NumPy changes a stack in place. Only `put` does so, and `take` returns a copy.
"""

import contextlib
import threading
import types
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


def _where(condition: Any, a: Any, b: Any) -> Any:
    """`np.where`, which is quick on scalars, and leaves Python's numbers weakly typed."""
    if {type(a), type(b)} == {int, float}:
        a, b = float(a), float(b)
    if type(condition) is not np.ndarray and type(a) is type(b) and type(a) is not np.ndarray:
        chosen = a if condition else b
        return np.bool_(chosen) if type(a) is bool else chosen
    return np.where(condition, a, b)[()]


def _dot(a: Any, b: Any, precision: Any = None) -> Any:
    return np.dot(a, b)


_NUMPY = types.SimpleNamespace(
    **vars(np)
    | {
        "where": _where,
        "dot": _dot,
        "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
        "finfo": jnp.finfo,  # It knows bfloat16.
    }
)


class _Namespace(threading.local):
    """Forwards to the array library of this thread.

    Attributes:
        stepping: whether that is NumPy.
        turns: the turns of loops that Python has taken, which measure the work of stepping.
    """

    stepping = False
    turns = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(_NUMPY if self.stepping else jnp, name)


if TYPE_CHECKING:
    from megjax._backend import namespace as xp
else:
    xp = _Namespace()


@contextlib.contextmanager
def _using(stepping: bool) -> Iterator[None]:
    before, xp.stepping = xp.stepping, stepping
    try:
        yield
    finally:
        xp.stepping = before


def on_jax() -> Any:
    """A context, or a decorator, in which `xp` is `jax.numpy`."""
    return _using(False)


@contextlib.contextmanager
def on_numpy() -> Iterator[None]:
    """A context in which `xp` is NumPy. Like JAX, it then meets NaN and infinity in silence."""
    with _using(True), np.errstate(all="ignore"):
        yield


def take(stack: jax.Array, index: ArrayLike) -> jax.Array:
    """Returns `stack[index]`."""
    if xp.stepping:
        return stack[index].copy()
    return jax.lax.dynamic_index_in_dim(stack, index, 0, False, allow_negative_indices=False)


def put(stack: Any, index: ArrayLike, row: ArrayLike) -> jax.Array:
    """Returns `stack` with `row` at `index`. The old stack must not be used again."""
    if xp.stepping:
        stack = stack if stack.flags.writeable else stack.copy()
        stack[index] = row
        return stack
    return jax.lax.dynamic_update_index_in_dim(stack, row, index, 0, allow_negative_indices=False)
