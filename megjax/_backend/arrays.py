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
    # JAX promotes an integer and a float to a float, whichever of them is chosen.
    if {type(a), type(b)} == {int, float}:
        a, b = float(a), float(b)
    are_like_scalars = type(a) is type(b) and type(a) is not np.ndarray
    if are_like_scalars and type(condition) is not np.ndarray:
        chosen = a if condition else b
        # The caller may negate a flag with `~`, which would turn Python's `True` into -2.
        return np.bool_(chosen) if type(a) is bool else chosen
    # Indexing by `()` turns an array without axes into a scalar, and leaves any other as it is.
    return np.where(condition, a, b)[()]


def _dot(a: Any, b: Any, precision: Any = None) -> Any:
    """`np.dot`, which always has full precision, with the signature of JAX's."""
    return np.dot(a, b)


def _clip(x: Any, low: Any, high: Any) -> Any:
    """`np.clip`, without the checks that make it slow on scalars."""
    return np.minimum(np.maximum(x, low), high)


# JAX's `finfo` knows bfloat16, and NumPy's does not.
_REPLACEMENTS = {"where": _where, "dot": _dot, "clip": _clip, "finfo": jnp.finfo}
_NUMPY = types.SimpleNamespace(**vars(np) | _REPLACEMENTS)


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
    before = xp.stepping
    xp.stepping = stepping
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
    return jax.lax.dynamic_index_in_dim(
        stack, index, axis=0, keepdims=False, allow_negative_indices=False
    )


def put(stack: Any, index: ArrayLike, row: ArrayLike) -> jax.Array:
    """Returns `stack` with `row` at `index`. The old stack must not be used again."""
    if xp.stepping:
        if not stack.flags.writeable:  # An array that came from JAX is read-only.
            stack = stack.copy()
        stack[index] = row
        return stack
    return jax.lax.dynamic_update_index_in_dim(stack, row, index, 0, allow_negative_indices=False)
