"""Carries as the user's own Python objects, and `evaluate`, the metric that is called on them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.tree import Tree, flatten
from megjax._sweep.blocks import Runs
from megjax._sweep.carry import frame_of, from_arrays, unpack
from megjax._sweep.model import Model
from megjax._sweep.trainer import SOLE_METRIC
from megjax._sweep.workers import on_mesh

# The name of a scalar from `evaluate`, where there is a `metric` as well.
_BESIDE_METRIC = "evaluate"


def frame_at(model: Model, runs: Runs, point: int) -> tuple[Any, tuple[Any, ...]]:
    """Returns all of a point's carry but its arrays."""
    if model.state.form.frame is not None:
        return model.state.form.frame
    # Its functions are made again, to hold the point's values and no tracers.
    with on_mesh(model.mesh):
        numbers = runs.points.traced(point, float, model.fixed)
        values = {name: jnp.asarray(x.item()) for name, x in numbers.items()} | model.fixed
        start_key = jax.random.split(jax.random.fold_in(runs.key, runs.seeds[0]))[0]
        return frame_of(model.loop.init(start_key, **values))


def arrays_in(model: Model, rows: np.ndarray) -> list[np.ndarray]:
    """Returns the carry's arrays from states as bytes, with the leading axes of `rows`."""
    return unpack(rows, flatten(model.state)[0])[: len(model.state.arrays)]


def _as_float(what: str, value: Any) -> float:
    array = np.asarray(value)
    is_real = array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)
    if array.ndim or not is_real:
        raise ValueError(f"`evaluate` must return one real scalar{what}, got {value!r:.80}.")
    return float(array)


class Evaluator:
    """Calls the user's `evaluate` on one run at a time.

    Attributes:
        names: those of its metrics, as its first call gave them.
        is_scalar: whether it returns one number, and no dict.
    """

    def __init__(self, evaluate: Callable[[Tree], Any], runs: Runs, has_metric: bool) -> None:
        self._evaluate, self._runs = evaluate, runs
        self._scalar_name = _BESIDE_METRIC if has_metric else SOLE_METRIC
        self._frames: dict[int, tuple[Any, tuple[Any, ...]]] = {}
        self.names: list[str] = []
        self.is_scalar = False

    def __call__(self, model: Model, point: int, arrays: list[Any]) -> dict[str, float]:
        """Returns the metrics of one of a point's runs, given the arrays of its carry."""
        if point not in self._frames:
            self._frames[point] = frame_at(model, self._runs, point)
        with on_mesh(model.mesh):
            placed = jax.device_put(arrays, [x.sharding for x in model.state.arrays])
            value = self._evaluate(from_arrays(model.state.form, self._frames[point], placed))
        if isinstance(value, Mapping):
            if not value or not all(isinstance(name, str) for name in value):
                raise ValueError(
                    "`evaluate` must return one real scalar, or a dict from names to scalars, but "
                    f"its keys are {list(value)}."
                )
            metrics = {name: _as_float(f" for {name!r}", x) for name, x in value.items()}
        else:
            metrics = {self._scalar_name: _as_float(", or a dict of them", value)}
        if not self.names:
            self.names, self.is_scalar = list(metrics), not isinstance(value, Mapping)
        if set(metrics) != set(self.names):
            raise ValueError(
                f"`evaluate` must always return the same names, but gave {self.names} at first, "
                f"and then {list(metrics)}. Return NaN for a metric that has no value."
            )
        return metrics
