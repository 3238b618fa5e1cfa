"""The one order of points, which cuts, winners, best steps and pictures all follow."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from megjax._sweep.halving import standing


class Ranking(NamedTuple):
    """How points are ranked: by their seeds that blew up, then by their limits, then by `by`.

    The methods take each metric by name, with a row for each point and a column for each seed.

    Attributes:
        by: the name of the metric that ranks.
        sign: the factor on that metric that makes lower better.
        limits: the most that the mean of other metrics may be.
    """

    by: str
    sign: int
    limits: Mapping[str, float]

    def excess(self, metrics: Mapping[str, np.ndarray]) -> np.ndarray:
        """Returns by how much each point breaks the limits, each relative to its size, in sum."""
        healthy = np.isfinite(metrics[self.by])
        total = np.zeros(len(healthy))
        for name, limit in self.limits.items():
            values = metrics[name]
            with np.errstate(invalid="ignore", over="ignore"):
                mean = np.where(healthy, values, 0).sum(axis=1, dtype=float) / healthy.sum(axis=1)
                # In the metric's own precision, a value that reads as the limit meets it.
                above = mean.astype(values.dtype) - values.dtype.type(limit)
            total += np.where(np.isnan(above), np.inf, np.maximum(above, 0)) / (abs(limit) or 1)
        return total

    def standing(self, metrics: Mapping[str, np.ndarray]) -> tuple[np.ndarray, ...]:
        """Returns the three keys of each point. Lower is better, and the first key counts most."""
        blown_up, cost = standing(self.sign * metrics[self.by])
        return blown_up, self.excess(metrics), cost

    def order(self, metrics: Mapping[str, np.ndarray]) -> np.ndarray:
        """Returns the points from the best to the worst. Of equal ones, the earlier wins."""
        return np.lexsort(self.standing(metrics)[::-1])

    def beats(self, new: Mapping[str, np.ndarray], old: Mapping[str, np.ndarray]) -> np.ndarray:
        """Returns where single runs stand strictly better with `new` metrics than with `old`."""
        both = {name: np.concatenate([old[name], new[name]])[:, None] for name in new}
        old_places, new_places = self.order(both).argsort().reshape(2, -1)
        return new_places < old_places

    def blank(self, metrics: Mapping[str, np.ndarray], lost: np.ndarray) -> dict[str, np.ndarray]:
        """Gives the runs that are `lost` the worst infinity in `by`, and NaN in the others."""
        return {
            name: np.where(lost, self.sign * np.inf if name == self.by else np.nan, values)
            for name, values in metrics.items()
        }
