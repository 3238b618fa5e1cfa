"""`sweep_loop` on a data loader: against Optuna, against arrays, in memory, and as it grows."""

import functools
import itertools
import shutil
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from benchmarks.harness import Config, Table, compare, log
from benchmarks.optimizers._training_tasks import TASKS
from benchmarks.searches.loops import Loop, by_optuna, check_agreement, on_devices

# Each task with the steps of a run.
_STEPS = {"GTD2": 4000, "mean GAN": 4000, "digits GAN": 300}
_GRID = {"rate": np.geomspace(1e-4, 1e-2, 4), "lookahead": np.linspace(0, 35, 4)}
POINTS = list(itertools.product(*(axis.tolist() for axis in _GRID.values())))
# The batches in an epoch, and those that the second peer stacks for one compiled call.
_EPOCH, _STACK = 200, 100


class Training:
    """A task whose batches are drawn beforehand, with `game_adam` as its step."""

    def __init__(self, name: str) -> None:
        task = TASKS[name]()
        self.init, _, self.metric = Loop.of(task)
        self.arrays = jax.vmap(task.batch)(jax.random.split(jax.random.key(1), _EPOCH))
        stacked = jax.device_get(self.arrays)
        self.batches = [jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(_EPOCH)]

        def update(carry: Any, batch: Any, rate: Any, lookahead: Any) -> Any:
            optimizer = megjax.game_adam(rate, lookahead=lookahead)
            return megjax.step(optimizer, task.field, *carry, *batch)

        def from_arrays(carry: Any, key: Any, t: Any, **point: Any) -> Any:
            return update(carry, jax.tree.map(lambda x: x[t % _EPOCH], self.arrays), **point)

        def scan(carry: Any, batches: Any, *point: Any) -> Any:
            return jax.lax.scan(lambda c, batch: (update(c, batch, *point), None), carry, batches)[
                0
            ]

        self._from_loader = lambda carry, key, t, batch, **point: update(carry, batch, **point)
        self._from_arrays = from_arrays
        self._update, self._scan = (jax.jit(f, donate_argnums=0) for f in (update, scan))
        self._init, self._metric = jax.jit(self.init), jax.jit(self.metric)

    def loader(self, seconds: float = 0.0) -> Callable[[int], Iterator[Any]]:
        """Returns a loader that keeps its core busy for so long with each batch."""

        def batches(first: int) -> Iterator[Any]:
            for t in itertools.count(first):
                ready = time.perf_counter() + seconds
                while time.perf_counter() < ready:
                    pass
                yield self.batches[t % _EPOCH]

        return batches

    def sweep(self, steps: int, data: Any, **options: Any) -> np.ndarray:
        step = self._from_arrays if data is None else self._from_loader
        options |= {"metric": self.metric, "num_steps": steps, "data": data}
        return megjax.sweep_loop(self.init, step, _GRID, **options).final.ravel()

    def _start(self, *point: float) -> tuple[Any, list[jax.Array]]:
        key = jax.random.split(jax.random.fold_in(jax.random.key(0), 0))[0]
        return self._init(key, *point), list(map(jnp.float32, point))

    def step_by_step(self, steps: int, data: Any, *point: float) -> jax.Array:
        """One run as most users write it. JAX computes a step while the next batch loads."""
        carry, numbers = self._start(*point)
        for batch in itertools.islice(data(0), steps):
            carry = self._update(carry, batch, *numbers)
        return self._metric(carry)

    def stack_by_stack(self, steps: int, data: Any, *point: float) -> jax.Array:
        """One run that scans over stacks of batches, which spares it most calls from Python."""
        carry, numbers = self._start(*point)
        batches = itertools.islice(data(0), steps)
        while stack := list(itertools.islice(batches, _STACK)):
            carry = self._scan(carry, jax.tree.map(lambda *x: np.array(x), *stack), *numbers)
        return self._metric(carry)

    def step_seconds(self) -> float:
        """Returns the time of one run's step inside a compiled loop, where it is shortest."""
        numbers = self._start(*POINTS[0])[1]

        def epochs() -> Any:
            carry = self._start(*POINTS[0])[0]
            for _ in range(10):
                carry = self._scan(carry, self.arrays, *numbers)
            return carry

        return compare({"epochs": epochs}, repeats=3)["epochs"].seconds / (10 * _EPOCH)


_training = functools.cache(Training)


def _sizes(config: Config) -> Iterator[tuple[str, Training, int]]:
    for name in ["GTD2"] if config.quick else _STEPS:
        yield name, _training(name), config.scaled(_STEPS[name], quick=20)


def optuna_table(config: Config) -> Table:
    """Times 16 runs on a loader that takes as long for a batch as a run takes for a step."""
    rows = []
    for name, training, steps in _sizes(config):
        seconds = training.step_seconds()
        data = training.loader(seconds)
        thunks = {"sweep": functools.partial(training.sweep, steps, data)}
        for run in (training.step_by_step, training.stack_by_stack):
            trial = functools.partial(run, steps, data)
            thunks[run.__name__] = functools.partial(by_optuna, trial, POINTS)
        timings = compare(thunks, repeats=1 if config.quick else 5, budget=3.0)
        check_agreement(timings)
        ours, *peers = (timing.seconds for timing in timings.values())
        rows.append([name, steps, 1e6 * seconds, ours, *(peer / ours for peer in peers)])
        log(*rows[-1])
    plain, stacked = ([row[column] for row in rows] for column in (4, 5))
    return Table(
        "loader_optuna",
        "16 runs on a loader as slow as a step: our seconds, and Optuna's as a multiple of them",
        ["task", "steps", "a batch, µs", "`sweep_loop`, s", "step by step", "stack by stack"],
        rows,
        f"Optuna takes {min(plain):.1f}× to {max(plain):.1f}× as long step by step, and "
        f"{min(stacked):.1f}× to {max(stacked):.1f}× stack by stack.",
    )


def overhead_table(config: Config) -> Table:
    """Times the same sweep on a loader that costs nothing, and on arrays that `step` indexes."""
    rows = []
    for name, training, steps in _sizes(config):
        sources = {"arrays": None, "loader": training.batches}
        thunks = {n: functools.partial(training.sweep, steps, x) for n, x in sources.items()}
        timings = compare(thunks, repeats=1 if config.quick else 9, budget=3.0)
        check_agreement(timings)
        arrays, loader = (timing.seconds for timing in timings.values())
        rows.append([name, steps, 1e6 * arrays / steps, arrays, loader, loader / arrays])
        log(*rows[-1])
    return Table(
        "loader_overhead",
        "Seconds for 16 runs on a list of batches, against arrays in memory",
        ["task", "steps", "a step of all runs, µs", "arrays", "`data=`", "ratio"],
        rows,
        f"A free loader takes {min(r[-1] for r in rows):.2f}× to {max(r[-1] for r in rows):.2f}× "
        "the time of arrays.",
    )


def memory_table(config: Config) -> Table:
    """Measures a sweep on a stream in which every batch is a new array."""
    name = "GTD2" if config.quick else "mean GAN"
    training, rows = _training(name), []
    batch_bytes = sum(x.nbytes for x in jax.tree.leaves(training.batches[0]))
    training.sweep(1, training.batches)
    for steps in (config.scaled(length, quick=length / 10) for length in (4000, 40_000)):
        held: list[int] = []
        fresh = (jax.tree.map(np.copy, batch) for batch in training.loader()(0))
        before = on_devices()
        tracemalloc.start()
        training.sweep(steps, fresh, callback=lambda _, x=held: x.append(on_devices()))
        host = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([steps, steps * batch_bytes / 1e6, host / 1e6, (max(held) - before) / 1e6])
    _, more, host, devices = (large / small for small, large in zip(*rows, strict=True))
    return Table(
        "loader_memory",
        f"16 runs of the {name} on a generator",
        ["batches", "the data, MB", "peak of Python and NumPy, MB", "peak of JAX's arrays, MB"],
        rows,
        f"{more:.0f}× the data takes {host:.2f}× the memory on the host, and {devices:.2f}× that "
        "on the devices.",
    )


def _doubling_row(config: Config, name: str, training: Training, steps: int) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        half, path = Path(folder) / "half.npz", Path(folder) / "sweep.npz"
        training.sweep(steps, training.batches, checkpoint=half)

        def grown() -> np.ndarray:
            return training.sweep(2 * steps, training.batches, checkpoint=shutil.copy(half, path))

        thunks = {"fresh": lambda: training.sweep(2 * steps, training.batches), "grown": grown}
        fresh, doubled = compare(thunks, repeats=1 if config.quick else 3).values()
    if not np.array_equal(fresh.result, doubled.result):
        raise RuntimeError("A sweep that grew differs from a fresh one.")
    row = [name, 2 * steps, fresh.seconds, doubled.seconds, doubled.seconds / fresh.seconds]
    log(*row)
    return row


def doubling_table(config: Config) -> Table:
    """Times the second half of a sweep, from its checkpoint, against all of it without one."""
    rows = [
        _doubling_row(config, name, training, 5 * steps) for name, training, steps in _sizes(config)
    ]
    return Table(
        "loader_doubling",
        "Seconds to double the steps of a finished sweep of 16 runs, against a fresh sweep",
        ["task", "steps in the end", "fresh", "grown", "ratio"],
        rows,
        f"Growing takes {min(r[-1] for r in rows):.2f}× to {max(r[-1] for r in rows):.2f}× the "
        "time, and gives the same bits.",
    )


def run(config: Config) -> list[Table]:
    """Measures all four. The tasks train in float32, whatever the dtype asked for."""
    with jax.enable_x64(False):
        tables = optuna_table, overhead_table, memory_table, doubling_table
        return [table(config) for table in tables]
