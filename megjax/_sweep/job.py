"""What a training sweep is to do, once its arguments are checked and its functions are traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from megjax._sweep.blocks import Runs
from megjax._sweep.data import Feed
from megjax._sweep.evaluation import Evaluator
from megjax._sweep.halving import Rung
from megjax._sweep.model import Model
from megjax._sweep.ranking import Ranking
from megjax._sweep.workers import Resources


class Job(NamedTuple):
    """A sweep.

    Attributes:
        runs: the points and seeds.
        groups: the points that share a program, with its model.
        rungs: the stages of halving.
        recorded_steps: the steps after which the curves have a point.
        marks: those and any other steps after which to take the metrics, in order.
        ranking: the order of the points.
        keeps_best: whether a run stands by its best recorded step, and not by its last.
        resources: what the sweep may use.
        feed: the batches of `data`, or None.
        evaluator: the caller of `evaluate`, or None.
        callback: the user's, or None.
    """

    runs: Runs
    groups: list[tuple[np.ndarray, Model]]
    rungs: list[Rung]
    recorded_steps: np.ndarray
    marks: list[int]
    ranking: Ranking
    keeps_best: bool
    resources: Resources
    feed: Feed | None
    evaluator: Evaluator | None
    callback: Callable[..., Any] | None

    @property
    def ends(self) -> list[int]:
        """The last step of each rung."""
        return [rung.last for rung in self.rungs]

    def runs_of(self, points: np.ndarray) -> np.ndarray:
        """Returns the numbers of the points' runs, by point and seed."""
        seeds = self.runs.seeds.size
        return points[:, None] * seeds + np.arange(seeds)

    def points_of(self, runs: np.ndarray) -> np.ndarray:
        """Returns the points that the runs belong to, each once."""
        return np.unique(runs // self.runs.seeds.size)
