"""Decides which training runs go next, and keeps the best points of each rung.

A rung is a stage of halving, or the whole sweep. Its runs go in waves of one block for each stream.
A run's steps are never taken twice if the ledger has its scores at the rung's end, or a state from
before it. That one rule resumes a sweep, and grows one.
"""

import heapq
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from megjax._sweep.blocks import BlockLayout, lay_out
from megjax._sweep.checkpoint import Checkpoint
from megjax._sweep.cohort import Cohort
from megjax._sweep.halving import count_steps
from megjax._sweep.job import Job
from megjax._sweep.ledger import Ledger
from megjax._sweep.model import Model
from megjax._sweep.notices import describe
from megjax._sweep.team import Stage, Team
from megjax._sweep.waves import Plan, RunError, on_the_device
from megjax._sweep.workers import Resources, is_out_of_memory, nbytes


class _Task(NamedTuple):
    """The runs of some points of one model on some seeds, which are given by their places."""

    model: Model
    points: np.ndarray
    seeds: np.ndarray
    resources: Resources

    @property
    def is_alone(self) -> bool:
        """Whether each run has a wave to itself, so that an error is its own."""
        return self.resources.one_stream and self.resources.batch_size == 1

    def narrowed(self, width: int, error: RunError) -> "_Task":
        """Returns the task to try after blocks of some width have failed.

        Runs that lacked memory try half the width. Others try alone, so that only the points at
        fault are lost.
        """
        if width > 1 and is_out_of_memory(error.__cause__):
            return self._replace(resources=self.resources._replace(batch_size=width // 2))
        devices = self.resources.devices[:1]
        alone = self.resources._replace(devices=devices, batch_size=1, one_stream=True)
        return self._replace(resources=alone)


class Engine:
    """Runs a job on from the state of its ledger.

    Attributes:
        failure: the first error in this process that cost a point its result, if any did.
        stride: how many steps the next stretch may take.
    """

    def __init__(
        self, job: Job, ledger: Ledger, checkpoint: Checkpoint | None, team: Team | None
    ) -> None:
        self.job, self.ledger = job, ledger
        self._checkpoint, self._team = checkpoint, team
        self.failure: BaseException | None = None
        self.stride = 1
        self._number = ledger.rung
        # The rung's best points so far, as a heap with the worst of them on top.
        self._leaders: list[tuple[Any, ...]] = []
        # The task of each layout in use, and the tasks that are to be tried again.
        self._tasks: weakref.WeakKeyDictionary[BlockLayout, _Task] = weakref.WeakKeyDictionary()
        self._retries: dict[tuple[BlockLayout, bool], _Task] = {}
        self._tell: Callable[[int], Any] = lambda steps: None
        self._credited = np.maximum(self._rung_steps(), self._first_steps(slice(None)))

    @property
    def _last(self) -> int:
        return self.job.rungs[self._number].last

    def _rung_steps(self) -> np.ndarray:
        return np.array([0, *self.job.ends])[self.ledger.finished]

    def _first_steps(self, runs: Any) -> np.ndarray:
        """Returns where the runs go on from. One whose state is past the rung starts afresh."""
        steps = self.ledger.states.steps[runs]
        return np.where(steps <= self._last, steps, 0)

    def progress(self) -> tuple[int, int]:
        """Returns how many steps all the runs have taken, and will have taken at the end."""
        points, seeds, _ = self.job.runs
        return int(self._credited.sum()), count_steps(points.size, self.job.rungs) * seeds.size

    def credit(self, runs: Any, steps: Any) -> None:
        """Moves the progress on, for runs that have now taken `steps` steps."""
        gains = np.maximum(steps - self._credited[runs], 0)
        self._credited[runs] += gains
        self._tell(int(gains.sum()))

    def run(self, tell: Callable[[int], Any]) -> None:
        """Runs to the end. `tell` hears how many more steps the runs have taken between them."""
        self._tell = tell
        try:
            self._run_rungs()
        except BaseException:
            if self._team is not None and not self._team.is_broken:
                self._meet(Stage.STOPPED, lambda: None)
            raise
        finally:
            if self._checkpoint is not None:
                self._checkpoint.save(self.ledger)

    def _run_rungs(self) -> None:
        ledger = self.ledger
        for number in range(ledger.rung, len(self.job.rungs)):
            self._number = number
            admitted = np.flatnonzero(ledger.entered == number)
            recalled = ledger.recall(self._pending(self.job.runs_of(admitted)), self._last)
            ledger.finished[recalled] += 1
            survivors = self._complete(admitted)
            if number + 1 < len(self.job.rungs):
                ledger.entered[survivors] += 1
        # A winner that was recalled may lack its last carry, as in a file of version 1.
        runs = self.job.runs_of(survivors).ravel()
        if (lacking := runs[ledger.states.steps[runs] != self._last]).size:
            ledger.finished[lacking] -= 1
            ledger.scores.scored[lacking] = 0
            ledger.has_grown = True
            self._complete(admitted)

    def _complete(self, admitted: np.ndarray) -> np.ndarray:
        """Takes the admitted points through the rung, and returns those that go on."""
        self._rank_afresh(admitted)
        tasks = list(self._split(self._own_share(admitted)))
        while tasks:
            for plans in self._cohorts(tasks):
                Cohort(self, plans, self._last).run()
            tasks = list(self._retries.values())
            self._retries = {}
        if self._team is not None:
            while not self._meet(Stage.FINISHED, lambda: None):
                pass
            self._rank_afresh(admitted)
        return np.array([-leader[-1] for leader in self._leaders], int)

    def _own_share(self, admitted: np.ndarray) -> np.ndarray:
        """Returns this process's points. Unless the sweep has grown, a resume deals them alike."""
        if self.ledger.has_grown:
            admitted = self.job.points_of(self._pending(self.job.runs_of(admitted)))
        if self._team is None:
            return admitted
        # Points of one group cost alike, so each group is dealt around in turn.
        by_group = np.concatenate([members for members, _ in self.job.groups])
        return by_group[np.isin(by_group, admitted)][self._team.rank :: self._team.size]

    def _split(self, points: np.ndarray) -> Iterator[_Task]:
        """Yields the tasks of the points.

        A sweep that resumes keeps the blocks that it had, however far they are, so that it rounds
        as it would have. One that has grown makes blocks of the runs that start at the same step.
        """
        job = self.job
        for members, model in job.groups:
            members = members[np.isin(members, points)]
            if not self.ledger.has_grown:
                yield _Task(model, members, np.arange(job.runs.seeds.size), job.resources)
                continue
            runs = job.runs_of(members)
            is_pending, starts = np.isin(runs, self._pending(runs)), self._first_steps(runs)
            for start in np.unique(starts[is_pending]):
                wanted = is_pending & (starts == start)
                patterns, kinds = np.unique(wanted, axis=0, return_inverse=True)
                for kind, seeds in enumerate(map(np.flatnonzero, patterns)):
                    yield _Task(model, members[kinds.ravel() == kind], seeds, job.resources)

    def _pending(self, runs: np.ndarray) -> np.ndarray:
        """Returns those of the runs that have yet to finish this rung, each once."""
        runs = np.unique(runs[self.ledger.finished[runs] <= self._number])
        return runs[~np.isin(runs // self.job.runs.seeds.size, list(self.ledger.errors))]

    def _reserved_bytes(self) -> int:
        """Returns the most that the ledger takes in this rung. A save copies the states."""
        job, ledger = self.job, self.ledger
        kept = job.rungs[max(self._number - 1, 0)].survivors * job.runs.seeds.size
        state = max(nbytes(model.state) for _, model in job.groups) * (1 + job.keeps_best)
        scores = nbytes((ledger.scores.final, ledger.scores.reports))
        copies = len(job.rungs) if ledger.states.keeps_all else 1
        return nbytes(ledger.curves) + copies * scores + 2 * kept * state

    def _plans(self, task: _Task) -> Iterator[Plan]:
        """Yields the waves of a task's pending runs, each just before it is needed."""
        pending = self._pending(self.job.runs_of(task.points)[:, task.seeds])
        if not pending.size:
            return
        width = 1
        try:
            with on_the_device():
                layout = lay_out(self.job.runs, *task, self._reserved_bytes(), self.job.keeps_best)
                width = layout.width
                if not self._first_steps(pending).all():
                    layout.program("start")  # If this fails, it does so once for all the waves.
        except RunError as error:
            if task.is_alone:
                self.fail(task.points, error.__cause__)
            else:
                yield from self._plans(task.narrowed(width, error))
            return
        self._tasks[layout], self.stride = task, 1
        streams = layout.workers.streams
        for first in range(0, len(layout.numbers), streams):
            numbers = layout.numbers[first : first + streams]
            pending = self._pending(numbers)
            starts = self._first_steps(pending)
            for start in np.unique(starts).tolist():
                runs = pending[starts == start]
                yield Plan(layout, numbers[np.isin(numbers, runs).any(axis=(1, 2))], runs, start)

    def _cohorts(self, tasks: Iterable[_Task]) -> Iterator[list[Plan]]:
        """Yields each wave by itself, or with `data` as many together as the memory holds."""
        cohort: list[Plan] = []
        taken, spare = 0, 0
        for plan in (plan for task in tasks for plan in self._plans(task)):
            if self.job.feed is None:
                yield [plan]
                continue
            # Each layout has room for one wave to work. The others wait in what is left.
            size = len(plan.numbers) * plan.layout.resting_bytes()
            spare = min(spare, plan.layout.spare_bytes())
            if cohort and taken + size <= spare:
                cohort.append(plan)
                taken += size
                continue
            if cohort:
                yield cohort
            cohort, taken, spare = [plan], 0, plan.layout.spare_bytes()
        if cohort:
            yield cohort

    def retry(self, plan: Plan, error: RunError) -> None:
        """Queues the runs of a wave that has failed, or gives up one that was alone."""
        task, points = self._tasks[plan.layout], self.job.points_of(plan.runs)
        if task.is_alone:
            return self.fail(points, error.__cause__)
        task = task.narrowed(plan.layout.width, error)
        if (earlier := self._retries.get((plan.layout, task.is_alone))) is not None:
            points = np.union1d(earlier.points, points)
        self._retries[plan.layout, task.is_alone] = task._replace(points=points)

    def fail(self, points: np.ndarray, error: BaseException | None) -> None:
        assert error is not None
        self.failure = self.failure or error
        self.ledger.errors |= dict.fromkeys(points.tolist(), describe(error))

    def finish(self, runs: np.ndarray) -> None:
        """Enters runs that have reached the end of the rung, and have been scored there."""
        ledger = self.ledger
        ledger.finished[runs] += 1
        if ledger.states.keeps_all and len(self.job.rungs) > 1:
            ledger.remember(runs, self._last)
        self._rank(self.job.points_of(runs))

    def _rank_afresh(self, admitted: np.ndarray) -> None:
        self._leaders = []
        self._rank(admitted)
        self.credit(slice(None), self._rung_steps())

    def _rank(self, points: np.ndarray) -> None:
        """Enters those of the points that have finished the rung, and releases the beaten ones."""
        job, ledger = self.job, self.ledger
        points = points[(ledger.finished[job.runs_of(points)] > self._number).all(axis=1)]
        points = points[~np.isin(points, list(ledger.errors))]
        metrics = {name: x[job.runs_of(points)] for name, x in ledger.scores.final.items()}
        keys = [*job.ranking.standing(metrics), points]
        seeds = job.runs.seeds.size
        for entry in zip(*((-key).tolist() for key in keys), strict=True):
            heapq.heappush(self._leaders, entry)
            if len(self._leaders) > job.rungs[self._number].survivors:
                beaten = -heapq.heappop(self._leaders)[-1]
                ledger.states.release(range(beaten * seeds, (beaten + 1) * seeds))

    def pause(self, hold: Callable[[], Any]) -> None:
        """Saves or meets, if it is time to. `hold` enters the runs that are under way."""
        if self._team is not None:
            if self._team.is_due:
                self._meet(Stage.WORKING, hold)
        elif self._checkpoint is not None and self._checkpoint.is_due:
            self._checkpoint.save(self.ledger, hold)

    def _meet(self, stage: Stage, hold: Callable[[], Any]) -> bool:
        """Returns whether all processes have finished the rung, or raises if another stopped."""
        team, checkpoint = self._team, self._checkpoint
        assert team is not None
        minutes = team.meet(stage, checkpoint is not None and checkpoint.is_due)

        def share() -> None:
            hold()
            team.share(self.ledger, self.job.recorded_steps, self.job.ends)

        if minutes.saves and checkpoint is not None:
            checkpoint.save(self.ledger, share)
        elif minutes.saves or minutes.all_finished or minutes.stopped:
            share()
        if minutes.stopped and stage != Stage.STOPPED:
            raise RuntimeError(
                f"The sweep was stopped in process {minutes.stopped[0]}, whose error says why."
            )
        return minutes.all_finished
