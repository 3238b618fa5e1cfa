"""Takes waves to the end of a rung, in short stretches between which Python has its turn.

A cohort is the waves that are on the devices at one time. They keep in step, so that one reading
of the data serves them all. Between two stretches they are scored, saved, reported or interrupted.
"""

import bisect
import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np

from megjax._sweep.evaluation import arrays_in
from megjax._sweep.job import Job
from megjax._sweep.ledger import Ledger, Scores
from megjax._sweep.results import table_of
from megjax._sweep.waves import Best, Plan, RunError, Wave, on_the_device

# A stretch takes about this long. Where it ends has no effect on a run's numbers.
_STRETCH_SECONDS = 0.25
# A stretch is at most this many times as long as the last, in case the first steps are cheap.
_GROWTH = 32


class Overseer(Protocol):
    """What a cohort needs of the engine that runs it. `stride` is the steps in a stretch."""

    job: Job
    ledger: Ledger
    stride: int

    def credit(self, runs: np.ndarray, steps: Any) -> None: ...

    def pause(self, hold: Callable[[], Any]) -> None: ...

    def retry(self, plan: Plan, error: RunError) -> None: ...

    def fail(self, points: np.ndarray, error: BaseException) -> None: ...

    def finish(self, runs: np.ndarray) -> None: ...


@contextlib.contextmanager
def _deferring_ctrl_c() -> Iterator[threading.Event]:
    """Turns the first Ctrl-C into an event, and raises it at the end. A second one acts at once."""
    heard, default = threading.Event(), signal.default_int_handler
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not default:
        yield heard
        return

    def hear(*_: Any) -> None:
        heard.set()
        signal.signal(signal.SIGINT, default)

    signal.signal(signal.SIGINT, hear)
    try:
        yield heard
    finally:
        signal.signal(signal.SIGINT, default)
        if heard.is_set():
            raise KeyboardInterrupt


class Cohort:
    """The waves of some plans, on their way to step `last`."""

    def __init__(self, engine: Overseer, plans: list[Plan], last: int) -> None:
        self._engine, self._job, self._ledger = engine, engine.job, engine.ledger
        self._plans, self._last = plans, last
        self._waves: dict[Wave, Plan] = {}

    def run(self) -> None:
        """However this stops, the ledger gets what the waves have found."""
        streams = min(plan.layout.workers.streams for plan in self._plans)
        with ThreadPoolExecutor(streams) as threads, _deferring_ctrl_c() as interrupted:
            try:
                for plan in self._plans:
                    if not interrupted.is_set():
                        self._start(plan, threads)
                while self._unfinished() and not interrupted.is_set():
                    self._stretch()
                    if self._unfinished():
                        self._engine.pause(self._hold)
            finally:
                self._wind_up()
            if not interrupted.is_set():
                self._engine.pause(lambda: None)

    def _unfinished(self) -> list[Wave]:
        return [wave for wave in self._waves if wave.steps < self._last and wave.runs.size]

    @contextlib.contextmanager
    def _guarding(self, wave: Wave) -> Iterator[None]:
        """Hands a wave whose program fails back to the engine, and lets the others go on."""
        try:
            yield
        except RunError as error:
            self._engine.retry(self._waves.pop(wave), error)

    def _start(self, plan: Plan, threads: ThreadPoolExecutor) -> None:
        try:
            with on_the_device():
                wave = Wave(plan, threads, self._ledger, self._job.keeps_best)
        except RunError as error:
            return self._engine.retry(plan, error)
        self._waves[wave] = plan
        # It may have been stopped just as it was being scored.
        if wave.steps in self._job.marks:
            self._catch_up(wave)

    def _catch_up(self, wave: Wave) -> None:
        if (self._ledger.scores.scored[wave.runs] != wave.steps).any():
            with self._guarding(wave):
                self._score(wave)

    def _hold(self) -> None:
        for wave in self._waves:
            if wave.is_intact:
                wave.hold(self._ledger)

    def _wind_up(self) -> None:
        try:
            for wave in [wave for wave in self._waves if wave.is_intact]:
                self._catch_up(wave)
        finally:
            for wave in [wave for wave in self._waves if wave.is_intact]:
                wave.hold(self._ledger)
                is_scored = (self._ledger.scores.scored[wave.runs] == wave.steps).all()
                if wave.steps == self._last and is_scored:
                    self._engine.finish(wave.runs)

    def _stretch(self) -> None:
        """Advances the waves that are furthest behind, but not past one that waits ahead."""
        engine, job, feed = self._engine, self._job, self._job.feed
        first, *ahead = sorted({wave.steps for wave in self._unfinished()})
        waves = [wave for wave in self._unfinished() if wave.steps == first]
        mark = job.marks[bisect.bisect_right(job.marks, first)]
        last, chunk = min(first + engine.stride, mark, *ahead), None
        if feed is not None:
            chunk = feed.chunk_at(first)
            last = min(last, chunk.last)
            for wave in waves:  # A batch that does not suit `step` is the fault of no point.
                wave.layout.model.advance_on(chunk.form)

        began = time.perf_counter()
        try:
            for wave in waves:
                with self._guarding(wave), on_the_device():
                    wave.begin(last, chunk)
            if feed is not None:
                feed.read_ahead()
        finally:
            for wave in waves:
                with self._guarding(wave), on_the_device():
                    wave.wait()
        seconds = max(time.perf_counter() - began, 1e-9)
        fitting = (last - first) * _STRETCH_SECONDS / seconds
        engine.stride = max(1, int(min(fitting, _GROWTH * engine.stride)))

        for wave in waves:
            if wave in self._waves:
                if feed is not None:
                    feed.trained = max(feed.trained, last)
                engine.credit(wave.runs, last)
                if last == mark:
                    with self._guarding(wave):
                        self._call_back(wave, self._score(wave))

    def _evaluate(self, wave: Wave, rows: np.ndarray, healthy: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the metrics of `evaluate`. A point fails if it raises for one of its runs."""
        evaluator, model = self._job.evaluator, wave.layout.model
        assert evaluator is not None
        metrics = {name: np.full(wave.runs.size, np.nan) for name in evaluator.names}
        points = wave.runs // self._job.runs.seeds.size
        for place in np.flatnonzero(healthy):
            point = int(points[place])
            if point in self._ledger.errors:
                continue
            try:
                found = evaluator(model, point, arrays_in(model, rows[place]))
            except Exception as error:
                self._engine.fail(np.array([point]), error)
            else:
                for name, value in found.items():
                    metrics[name][place] = value
        return metrics

    def _score(self, wave: Wave) -> dict[str, np.ndarray]:
        """Enters the runs' scores into the ledger, and returns their metrics at this step."""
        job, ledger = self._job, self._ledger
        with on_the_device():
            metrics, healthy, reports = wave.assess()
        columns = np.flatnonzero(job.recorded_steps == wave.steps)
        may_be_best = wave.best is not None and columns.size > 0
        rows = wave.rows() if may_be_best or job.evaluator else np.empty((wave.runs.size, 0))
        if job.evaluator is not None:
            metrics = {**metrics, **self._evaluate(wave, rows, healthy)}
            working = ~np.isin(wave.runs // job.runs.seeds.size, list(ledger.errors))
            if not working.all():
                wave.hold(ledger)  # Once `evaluate` is mended, these runs go on from here.
                wave.keep_only(working)
                found = metrics, healthy, reports, rows
                metrics, healthy, reports, rows = jax.tree.map(lambda x: x[working], found)
        metrics = {name: metrics[name] for name in ledger.curves}
        metrics = job.ranking.blank(metrics, ~(healthy & np.isfinite(metrics[job.ranking.by])))

        ledger.touch(wave.runs)
        for column in columns:
            for name, values in metrics.items():
                ledger.curves[name][wave.runs, column] = values
        steps = np.full(wave.runs.size, wave.steps)
        scores = Scores(steps, steps, metrics, reports)
        if wave.best is not None:
            if may_be_best:
                wave.best.update(Best(rows, steps, metrics, reports), job.ranking)
            if wave.best.step.all():  # Before the first recorded step, runs stand as they are.
                scores = Scores(steps, wave.best.step, wave.best.final, wave.best.reports)
        ledger.scores.put(wave.runs, scores)
        return metrics

    def _call_back(self, wave: Wave, metrics: dict[str, np.ndarray]) -> None:
        if self._job.callback is not None and wave.runs.size:
            points, seeds, _ = self._job.runs
            self._job.callback(table_of(points, seeds, wave.runs, wave.steps, metrics))
