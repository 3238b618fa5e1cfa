"""Records a run of unknown length in a buffer of fixed size."""

from typing import NamedTuple

import jax
import numpy as np

from megjax._backend.arrays import put, take, xp
from megjax._core.solution import History
from megjax._core.tree import Array, int32


class Recorder(NamedTuple):
    """Keeps every point, then every second, every fourth, and so on as the buffer fills.

    With an odd number P of slots, point i goes to slot `i mod P`. The first P multiples of a power
    of two land in different slots, so a new point only ever replaces one that is being thinned
    out, and nothing has to move. The last place of the buffer is saved for the result.
    """

    points: History
    seen: Array
    stride: Array


def new_recorder(size: int, dtype: np.dtype) -> Recorder | None:
    """Returns an empty recorder of `size` places, or None for 0."""
    if size == 0:
        return None
    points = History(xp.zeros(size, np.int32), xp.full(size, np.nan, dtype))
    return Recorder(points, int32(0), int32(1))


def record(recorder: Recorder, num_evals: Array, residual: Array) -> Recorder:
    """Offers a point to the recorder."""
    points, seen, stride = recorder
    size = points.residual.shape[0]
    # This is the largest odd number of places that leaves one for the result.
    slots = max(1, size - 1 - size % 2)
    is_full = seen // stride >= slots
    stride = xp.where(is_full, 2 * stride, stride)
    slot = seen % slots
    is_kept = seen % stride == 0

    def written(buffer: Array, entry: Array) -> Array:
        return put(buffer, slot, xp.where(is_kept, entry, take(buffer, slot)))

    counts, residuals = points
    points = History(written(counts, num_evals), written(residuals, residual))
    return Recorder(points, seen + 1, stride)


def to_history(recorder: Recorder | None, num_evals: Array, residual: Array) -> History | None:
    """Returns the points in order, closed by the result `(num_evals, residual)`."""
    if recorder is None:
        return None
    counts, residuals = recorder.points
    last = len(counts) - 1
    # Unused places get a count beyond the end, so that they are sorted after the result.
    is_used = (counts < num_evals) & xp.isfinite(residuals)
    counts = put(xp.where(is_used, counts, num_evals + 1), last, num_evals)
    residuals = put(xp.where(is_used, residuals, np.nan), last, residual)
    order = xp.argsort(counts, stable=True)
    return History(xp.minimum(counts[order], num_evals), residuals[order])


def without_nan(history: History | None, residual: Array) -> History | None:
    """Pads with the final `residual` instead of NaN."""
    if history is None:
        return None
    with jax.debug_nans(False):
        is_padding = xp.isnan(history.residual)
        return history._replace(residual=xp.where(is_padding, residual, history.residual))
