"""`TrainingSweep`, the result of `sweep_loop` and of `sweep_training`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from megjax._core.tree import Tree
from megjax._sweep.points import Given, Points, join_columns
from megjax._sweep.ranking import Ranking
from megjax._sweep.trainer import SOLE_METRIC


def table_of(
    points: Points, seeds: np.ndarray, runs: np.ndarray, steps: Any, metrics: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns columns with a row for each of the `runs`, which are numbered point by point."""
    point, seed = np.divmod(runs, seeds.size)
    progress = {"seed": seeds[seed].astype(np.int64), "num_steps": np.full(runs.shape, steps)}
    return join_columns(points.columns(point), progress, metrics)


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSweep:
    """The result of `sweep_loop` or `sweep_training`, in NumPy arrays.

    Their leading axes are those of a grid, in order, or the one axis of a list of points.

    Attributes:
        grid: the values of each keyword, as vectors. A list has a value for each point.
        final: the metric at the end of each run, with a last axis of seeds, or a dict of such
            arrays if the metric is a dict. For a point that halving cut, it is the metric at the
            cut. A run that blew up or failed has the worst infinity in the metric that ranks, and
            NaN in the others. Under `keep="best"`, all are from the run's step in `best_steps`.
        curves: like `final`, with one more axis for `recorded_steps`, and NaN after a cut. None
            without `record`.
        recorded_steps: the number of steps taken at each place of `curves`.
        num_steps: how many steps all of a point's runs took.
        best_params: the last carry of the best point, with a leading axis of seeds on each array.
            From `sweep_training`, its `eval_params`. Under `keep="best"`, it and `reports` are from
            the steps in `best_steps`.
        reports: what `report` returned at the end of each run, with the leading axes of `final`.
        points: the grid or the list, as it was given.
        seeds: the seed at each place of the seeds' axis.
        by: the name of the metric that ranks, or None if the metric is one scalar.
        maximize: whether higher is better.
        errors: the message of each point that failed to compile or to run, by its index.
        subject_to: the limits on the other metrics, or None.
        best_steps: under `keep="best"`, the step of each run's `final`, and otherwise None.

    Example:
        >>> import megjax, numpy as np
        >>> final = np.array([[3.0, 1.0], [0.0, np.inf]])
        >>> grid, num_steps = {"rate": np.array([0.1, 1.0])}, np.array([9, 9])
        >>> result = megjax.TrainingSweep(grid, final, None, None, num_steps)
        >>> result.best, list(result.table())
        ({'rate': 0.1}, ['rate', 'seed', 'num_steps', 'metric'])
    """

    grid: dict[str, np.ndarray]
    final: Any
    curves: Any
    recorded_steps: np.ndarray | None
    num_steps: np.ndarray
    best_params: Tree = None
    reports: Tree = None
    # A pickle of release 0.2 lacks the rest, and so reads these defaults from the class.
    points: Given | None = dataclasses.field(default=None, repr=False)
    seeds: np.ndarray | None = None
    by: str | None = None
    maximize: bool = False
    errors: dict[tuple[int, ...], str] | None = None
    # One of release 0.3 lacks these.
    subject_to: dict[str, float] | None = None
    best_steps: np.ndarray | None = None

    @property
    def best_index(self) -> tuple[int, ...]:
        """The place of `best` in the arrays."""
        keys = [-self.num_steps, *standing_of(self)]
        place = np.lexsort([key.ravel() for key in reversed(keys)])[0]
        return tuple(map(int, np.unravel_index(place, self.num_steps.shape)))

    @property
    def best(self) -> dict[str, Any]:
        """The point with the best mean over the seeds, among those that ran the furthest.

        With `subject_to`, it is the best of those whose means meet the limits, or else the nearest.
        """
        return Points.of(self).at(int(np.ravel_multi_index(self.best_index, self.num_steps.shape)))

    def table(self) -> dict[str, Any]:
        """Returns a dict of columns with a row for each point and seed, for pandas or polars.

        The columns are the point's keywords, `seed`, `num_steps`, each metric of `final` by its
        name or as `metric`, and under `keep="best"` the run's `best_step`. A name that is already
        taken gains an underscore. Values such as functions and tuples are written as text.
        """
        final = {SOLE_METRIC: self.final} if self.by is None else self.final
        count = final[self.by or SOLE_METRIC].shape[-1]
        seeds = np.arange(count) if self.seeds is None else self.seeds
        steps = np.repeat(self.num_steps.ravel(), count)
        metrics = {name: values.flatten() for name, values in final.items()}
        table = table_of(Points.of(self), seeds, np.arange(steps.size), steps, metrics)
        if self.best_steps is None:
            return table
        return join_columns(table, {"best_step": self.best_steps.flatten()})


def standing_of(result: TrainingSweep) -> list[np.ndarray]:
    """Returns the keys of `Ranking.standing`, each with the points' axes."""
    final = {SOLE_METRIC: result.final} if result.by is None else result.final
    metrics = {name: np.reshape(x, (result.num_steps.size, -1)) for name, x in final.items()}
    sign = -1 if result.maximize else 1
    ranking = Ranking(result.by or SOLE_METRIC, sign, result.subject_to or {})
    return [key.reshape(result.num_steps.shape) for key in ranking.standing(metrics)]
