"""`sweep_loop` against a Python loop, `vmap` and Optuna, with its checkpoints and its growth."""

import functools
import itertools
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from benchmarks.harness import Config, Table, Timing, compare, log, timed
from benchmarks.optimizers._network_tasks import NETWORK_TASKS
from benchmarks.optimizers._training_tasks import TASKS, Task
from benchmarks.searches._tasks import lax_convolution_gan

# Each task with the steps of a run.
_TIMED: dict[str, tuple[Callable[[], Task], int]] = {
    "GTD2": (TASKS["GTD2"], 4000),
    "bilinear": (TASKS["bilinear"], 4000),
    "mean GAN": (TASKS["mean GAN"], 4000),
    "convolutional GAN": (NETWORK_TASKS["convolutional GAN"], 100),
    "GAN on `lax.conv`": (lax_convolution_gan, 60),
}
_GRID = {"rate": np.geomspace(1e-4, 1e-2, 8), "lookahead": np.linspace(0, 35, 8)}


class Loop(NamedTuple):
    """A training loop with `game_adam`, as a user would write it."""

    init: Callable[..., Any]
    step: Callable[..., Any]
    metric: Callable[..., Any]

    @classmethod
    def of(cls, task: Task) -> "Loop":
        def init(key: jax.Array, rate: Any, lookahead: Any) -> Any:
            params = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), task.init(key))
            return params, megjax.game_adam(rate, lookahead=lookahead).init(params)

        def step(carry: Any, key: jax.Array, t: Any, rate: Any, lookahead: Any) -> Any:
            optimizer = megjax.game_adam(rate, lookahead=lookahead)
            return megjax.step(optimizer, task.field, *carry, *task.batch(key))

        return cls(init, step, lambda carry: task.error(megjax.eval_params(carry[1], carry[0])))

    def sweep(self, points: Any, steps: int, **options: Any) -> np.ndarray:
        found = megjax.sweep_loop(*self[:2], points, metric=self.metric, num_steps=steps, **options)
        return found.final.ravel()

    def one_run(self, steps: int) -> Callable[..., jax.Array]:
        """Returns a whole run as one function, with the keys of a sweep's first seed."""

        def run(*point: Any) -> jax.Array:
            start_key, steps_key = jax.random.split(jax.random.fold_in(jax.random.key(0), 0))

            def step(t: jax.Array, carry: Any) -> Any:
                return self.step(carry, jax.random.fold_in(steps_key, t), t, *point)

            return self.metric(jax.lax.fori_loop(0, steps, step, self.init(start_key, *point)))

        return run


@functools.cache
def _loop(name: str) -> Loop:
    return Loop.of((_TIMED[name][0] if name in _TIMED else TASKS[name])())


def by_optuna(run: Callable[..., jax.Array], points: list[tuple[float, ...]]) -> list[Any]:
    """Runs the same points as trials. They are given to it, so it spends nothing on choosing."""
    import optuna  # Not above, since `python -m benchmarks.gpu` uses this module without it.

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    for point in points:
        study.enqueue_trial(dict(zip(_GRID, point, strict=True)))

    def objective(trial: optuna.Trial) -> float:
        return float(run(*(trial.suggest_float(name, 0, 100) for name in _GRID)))

    study.optimize(objective, n_trials=len(points))
    return [trial.value for trial in study.trials]


def check_agreement(timings: dict[str, Timing]) -> None:
    """Raises unless all contenders found the errors that the first did."""
    first, expected = next(iter(timings.items()))
    for label, timing in timings.items():
        # Rounding differs, and a run that circles amplifies that, so only most points need agree.
        if not np.median(np.abs(np.array(timing.result, float) / expected.result - 1)) < 0.01:
            raise RuntimeError(f"{first} and {label} found different errors.")


def _time_row(config: Config, name: str) -> list[Any]:
    loop, steps = _loop(name), config.scaled(_TIMED[name][1], quick=20)
    points = list(itertools.product(*(axis.tolist() for axis in _GRID.values())))
    run, together = jax.jit(loop.one_run(steps)), jax.jit(jax.vmap(loop.one_run(steps)))
    thunks: dict[str, Callable[[], Any]] = {
        "sweep": lambda: loop.sweep(_GRID, steps),
        "loop": lambda: [run(*point) for point in points],
        "Optuna": lambda: by_optuna(run, points),
        "vmap": lambda: together(*np.array(points, np.float32).T),
    }
    timings = compare(thunks, repeats=1 if config.quick else 5, budget=2.0)
    ours, *peers = timings.values()
    check_agreement(timings)
    row = [name, steps, ours.seconds, ours.compile_seconds]
    row += [peer.seconds / ours.seconds for peer in peers] + [peers[0].first / ours.first]
    log(*row)
    return row


def time_table(config: Config) -> Table:
    """Times 64 runs of small games and of two convolutional GANs."""
    rows = [_time_row(config, name) for name in (["GTD2"] if config.quick else _TIMED)]
    columns = ["task", "steps", "`sweep_loop`, s", "its compilation, s", "loop", "Optuna"]
    return Table(
        "loop_time",
        "64 training runs: the seconds of `sweep_loop`, and each peer's time as a multiple of them",
        [*columns, "`jit(vmap(run))`", "loop, both with compilation"],
        rows,
        f"Once compiled, a Python loop over one compiled run takes {min(r[4] for r in rows):.1f}× "
        f"to {max(r[4] for r in rows):.1f}× as long, and a `vmap` of that run "
        f"{min(r[6] for r in rows):.1f}× to {max(r[6] for r in rows):.1f}×.",
    )


def checkpoint_table(config: Config) -> Table:
    """Times a sweep of up to a minute without a checkpoint, and with one.

    The trial that sets its length includes a sweep's fixed costs, so it comes out shorter.
    """
    name = "GTD2" if config.quick else "digits GAN"
    loop = _loop(name)
    loop.sweep(_GRID, 1)
    trial = 1 if config.quick else 300
    pace = timed(lambda: loop.sweep(_GRID, trial))[0] / trial
    steps = 20 if config.quick else config.scaled(60 / pace)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sweep.npz"
        plain, expected = timed(lambda: loop.sweep(_GRID, steps))
        saved, found = timed(lambda: loop.sweep(_GRID, steps, checkpoint=path))
        reopened, again = timed(lambda: loop.sweep(_GRID, steps, checkpoint=path))
    if not (np.array_equal(found, expected) and np.array_equal(again, expected)):
        raise RuntimeError("A checkpoint changed the sweep's result.")
    return Table(
        "loop_checkpoint",
        "Seconds for 64 runs, each timed once and without compilation",
        ["task", "steps", "no checkpoint", "checkpoint", "ratio", "reading the finished file"],
        [[name, steps, plain, saved, saved / plain, reopened]],
        f"The checkpoint changes the time by {saved / plain - 1:+.1%}, and no bit of the result.",
    )


def on_devices() -> int:
    return sum(array.nbytes for array in jax.live_arrays())


def growth_table(config: Config) -> Table:
    """Measures random searches of growing size."""
    loop, steps, rng = _loop("GTD2"), config.scaled(500, 2), np.random.default_rng(0)
    sizes = (64, 128) if config.quick else (1000, 10_000)
    draw = lambda: {"rate": 10 ** rng.uniform(-4, -2), "lookahead": rng.uniform(0, 35)}  # noqa: E731
    searches = {str(size): [draw() for _ in range(size)] for size in sizes}
    thunks = {n: lambda x=x: loop.sweep(x, steps, record=10) for n, x in searches.items()}
    timings, rows = compare(thunks, repeats=1 if config.quick else 3), []
    for size, points in searches.items():
        held: list[int] = []
        before = on_devices()
        tracemalloc.start()
        loop.sweep(points, steps, record=10, callback=lambda _, x=held: x.append(on_devices()))
        host = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([int(size), timings[size].seconds, host / 1e6, (max(held) - before) / 1e6])
    more, *growth = (large / small for small, large in zip(*rows, strict=True))
    return Table(
        "loop_growth",
        f"A list of random points on GTD2, with {steps} steps a run and `record=10`",
        ["points", "seconds", "peak of Python and NumPy, MB", "peak of JAX's arrays, MB"],
        rows,
        f"{more:.0f}× the points take {growth[0]:.1f}× the time, {growth[1]:.1f}× the memory on "
        f"the host, and {growth[2]:.1f}× that on the devices.",
    )


def run(config: Config) -> list[Table]:
    """Measures all three. The tasks train in float32, whatever the dtype asked for."""
    with jax.enable_x64(False):
        return [time_table(config), checkpoint_table(config), growth_table(config)]
