"""Records a run of unknown length in a buffer of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.solution import History


class Recorder(NamedTuple):
    """Keeps every point, then every second, every fourth, and so on as the buffer fills.

    With an odd number P of slots, point i goes to slot `i mod P`. The first P multiples of a power
    of two land in different slots, so a new point only ever replaces one that is being thinned
    out, and nothing has to move. The last place of the buffer is saved for the result.
    """

    points: History
    seen: jax.Array
    stride: jax.Array


def new_recorder(size: int, dtype: np.dtype) -> Recorder | None:
    """Returns an empty recorder of `size` places, or None for 0."""
    if size == 0:
        return None
    points = History(jnp.zeros(size, jnp.int32), jnp.full(size, jnp.nan, dtype))
    return Recorder(points, jnp.int32(0), jnp.int32(1))


def record(recorder: Recorder | None, num_evals: jax.Array, residual: jax.Array) -> Recorder | None:
    """Offers a point to the recorder."""
    if recorder is None:
        return None
    points, seen, stride = recorder
    size = points.residual.shape[0]
    slots = max(1, size - 1 - size % 2)
    stride = jnp.where(seen // stride >= slots, 2 * stride, stride)
    slot = jnp.where(seen % stride == 0, seen % slots, size)
    points = History(
        points.num_evals.at[slot].set(num_evals, mode="drop"),
        points.residual.at[slot].set(residual, mode="drop"),
    )
    return Recorder(points, seen + 1, stride)


def to_history(
    recorder: Recorder | None, num_evals: jax.Array, residual: jax.Array
) -> History | None:
    """Returns the points in order, closed by the result `(num_evals, residual)`."""
    if recorder is None:
        return None
    counts, residuals = recorder.points
    used = (counts < num_evals) & jnp.isfinite(residuals)
    counts = jnp.where(used, counts, num_evals + 1).at[-1].set(num_evals)
    residuals = jnp.where(used, residuals, jnp.nan).at[-1].set(residual)
    counts, residuals = jax.lax.sort_key_val(counts, residuals)
    return History(jnp.minimum(counts, num_evals), residuals)


def without_nan(history: History | None, residual: jax.Array) -> History | None:
    """Pads with the final `residual` instead of NaN."""
    if history is None:
        return None
    with jax.debug_nans(False):
        return history._replace(residual=jnp.where(jnp.isnan(history[1]), residual, history[1]))
