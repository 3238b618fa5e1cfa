"""All that a training sweep has found so far, on the host. It can go on from any state of this."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from megjax._core.tree import Tree


class States:
    """The states of runs, as bytes.

    With a `scratch` file they all stay, and lie there, since a sweep that grows may need any of
    them. Without one they lie in memory, and only for as long as their runs may go on or win.

    Attributes:
        steps: the steps that each run's state has taken, or 0 if it has none and starts afresh.
    """

    def __init__(self, runs: int, scratch: IO[bytes] | None) -> None:
        self.steps = np.zeros(runs, np.int64)
        self._scratch, self._end = scratch, 0
        self._in_memory: dict[int, np.ndarray] = {}
        # Where each run lies in the file, and its size. A run's state never changes its size.
        self._places: dict[int, tuple[int, int]] = {}

    @property
    def keeps_all(self) -> bool:
        return self._scratch is not None

    def put(self, run: int, steps: int, data: np.ndarray) -> None:
        self.steps[run] = 0  # A write that is interrupted leaves no state, not half of one.
        if self._write(run, data):
            self._in_memory.pop(run, None)
        else:
            self._in_memory[run] = data.copy()
        self.steps[run] = steps

    def _write(self, run: int, data: np.ndarray) -> bool:
        if self._scratch is None:
            return False
        if run not in self._places:
            self._places[run] = self._end, data.size
            self._end += data.size
        try:
            self._scratch.seek(self._places[run][0])
            rest = memoryview(data.tobytes())
            while rest:  # The system moves at most 2 GB at a time.
                rest = rest[self._scratch.write(rest) :]
        except OSError:  # The disk is full, of which the next save will warn.
            return False
        return True

    def size(self, run: int) -> int:
        return self._in_memory[run].size if run in self._in_memory else self._places[run][1]

    def get(self, run: int) -> np.ndarray:
        if run in self._in_memory:
            return self._in_memory[run]
        assert self._scratch is not None
        start, size = self._places[run]
        self._scratch.seek(start)
        data = self._scratch.read(size)
        while len(data) < size and (more := self._scratch.read(size - len(data))):
            data += more
        return np.frombuffer(data, np.uint8)

    def release(self, runs: Iterable[int]) -> None:
        """Forgets runs that can no longer win, unless all are to be kept."""
        if not self.keeps_all:
            for run in runs:
                self.steps[run] = 0
                self._in_memory.pop(run, None)


class Scores(NamedTuple):
    """The standing of runs, which are along the first axis of each array.

    Attributes:
        scored: the steps that a run had taken when it was last scored.
        kept: the step that the other two are from. Only `keep="best"` makes it an earlier one.
        final: each metric.
        reports: the user's reports.
    """

    scored: np.ndarray
    kept: np.ndarray
    final: Mapping[str, np.ndarray]
    reports: Tree

    def take(self, runs: np.ndarray) -> "Scores":
        return jax.tree.map(lambda array: array[runs], self)

    def put(self, runs: np.ndarray, scores: "Scores") -> None:
        for name, values in self.final.items():
            values[runs] = scores.final[name]
        stores, found = jax.tree.leaves(self.reports), jax.tree.leaves(scores.reports)
        for store, values in zip(stores, found, strict=True):
            store[runs] = values
        self.kept[runs] = scores.kept
        self.scored[runs] = scores.scored


@dataclasses.dataclass
class Ledger:
    """The first axis of each array is the run's number, unless it says otherwise.

    Attributes:
        scores: each run's latest.
        curves: each metric at the recorded steps.
        finished: how many rungs each run has finished.
        entered: for each point, the last rung that it was admitted to.
        states: the states of the runs.
        unshared: which runs have changed since the other processes last heard of them.
        at_cuts: the scores at the ends of rungs, by step, with which a sweep that has grown makes
            its cuts again. A run counts only where it was `scored` at that step.
        errors: the message of each point that failed.
        checksums: those of the batches that the runs were trained on, by step.
        has_grown: whether the runs come from a sweep with other points, seeds or cuts.
        is_saved: whether the checkpoint has every run as it is here.
    """

    scores: Scores
    curves: dict[str, np.ndarray]
    finished: np.ndarray
    entered: np.ndarray
    states: States
    unshared: np.ndarray
    at_cuts: dict[int, Scores] = dataclasses.field(default_factory=dict)
    errors: dict[int, str] = dataclasses.field(default_factory=dict)
    checksums: dict[int, int] = dataclasses.field(default_factory=dict)
    has_grown: bool = False
    is_saved: bool = True

    @classmethod
    def empty(
        cls,
        dtypes: Mapping[str, Any],
        report: Tree,
        shape: tuple[int, int, int],
        scratch: IO[bytes] | None,
    ) -> "Ledger":
        """Returns a ledger for metrics of these `dtypes`, by point, seed and recorded step."""
        points, seeds, records = shape
        runs = points * seeds
        scores = Scores(
            np.zeros(runs, np.int64),
            np.zeros(runs, np.int64),
            {name: np.full(runs, np.nan, dtype) for name, dtype in dtypes.items()},
            jax.tree.map(lambda x: np.zeros((runs, *x.shape), x.dtype), report),
        )
        return cls(
            scores,
            {name: np.full((runs, records), np.nan, dtype) for name, dtype in dtypes.items()},
            finished=np.zeros(runs, np.int64),
            entered=np.zeros(points, np.int64),
            states=States(runs, scratch),
            unshared=np.zeros(runs, bool),
        )

    @property
    def rung(self) -> int:
        """The rung that is being run, or the last one if the sweep has ended."""
        return int(self.entered.max())

    def touch(self, runs: np.ndarray) -> None:
        """Notes that the runs have changed."""
        self.unshared[runs] = True
        self.is_saved = False

    def at_cut(self, step: int) -> Scores:
        """Returns the scores at a step, and makes room for them if there are none."""
        if step not in self.at_cuts:
            self.at_cuts[step] = jax.tree.map(np.zeros_like, self.scores)
        return self.at_cuts[step]

    def remember(self, runs: np.ndarray, step: int) -> None:
        """Keeps the scores of those of the runs that were last scored at `step`."""
        runs = runs[self.scores.scored[runs] == step]
        if runs.size:
            self.at_cut(step).put(runs, self.scores.take(runs))

    def recall(self, runs: np.ndarray, step: int) -> np.ndarray:
        """Gives runs the scores that they once had at `step`. Returns those that have them."""
        if step in self.at_cuts:
            known = runs[self.at_cuts[step].scored[runs] == step]
            self.scores.put(known, self.at_cuts[step].take(known))
        return runs[self.scores.scored[runs] == step]
