"""`sweep_training`: a training run for each point of a grid of hyperparameters, and each seed."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import as_key, check_callable, check_count
from megjax._core.fields import Field
from megjax._core.solution import ConvergenceWarning
from megjax._core.tree import Tree
from megjax._sweep.blocks import Job, Scores, run_rung
from megjax._sweep.grid import as_grid, check_concrete, outside_any_mesh, shape_of
from megjax._sweep.halving import plan_rungs, rank
from megjax._sweep.resources import as_bytes, as_devices, default_bytes, nbytes
from megjax._sweep.trainer import Functions, stage_trainer


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSweep:
    """The result of `sweep_training`, in NumPy arrays whose leading axes are those of `grid`.

    Attributes:
        grid: the values of each keyword.
        final: the metric at the end of each run, with a last axis of seeds. It is infinite for a
            run that blew up. For a point that halving cut, it is the metric at the cut.
        curves: like `final`, with one more axis for `recorded_steps`, and NaN after a cut. None
            without `record`.
        recorded_steps: the number of steps taken at each place of `curves`.
        num_steps: how many steps each point's runs took.
        best_params: the `eval_params` of the best point, with a leading axis of seeds.
        reports: what `report` returned at the end of each run, with the leading axes of `final`.

    Example:
        >>> import megjax, numpy as np
        >>> final = np.array([[3.0, 1.0], [0.0, np.inf]])
        >>> grid, num_steps = {"rate": np.array([0.1, 1.0])}, np.array([9, 9])
        >>> megjax.TrainingSweep(grid, final, None, None, num_steps).best
        {'rate': 0.1}
    """

    grid: dict[str, np.ndarray]
    final: np.ndarray
    curves: np.ndarray | None
    recorded_steps: np.ndarray | None
    num_steps: np.ndarray
    best_params: Tree = None
    reports: Tree = None

    @property
    def best_index(self) -> tuple[int, ...]:
        """The place of `best` in the arrays."""
        finishers = np.flatnonzero(self.num_steps == self.num_steps.max())
        place = finishers[rank(self.final.reshape(self.num_steps.size, -1)[finishers])[0]]
        return tuple(map(int, np.unravel_index(place, self.num_steps.shape)))

    @property
    def best(self) -> dict[str, Any]:
        """The point with the lowest mean over the seeds, among those that ran to the end."""
        axes = zip(self.grid.items(), self.best_index, strict=True)
        return {name: values[index].item() for (name, values), index in axes}


def _as_seeds(seeds: Any) -> np.ndarray:
    if not isinstance(seeds, Sequence | np.ndarray) or isinstance(seeds, str):
        check_count("seeds", seeds, 1)
        return np.arange(seeds, dtype=np.uint32)
    for seed in seeds:
        check_count("seeds[i]", seed, 0)
    if not len(seeds) or len(set(seeds)) < len(seeds) or max(seeds) > np.iinfo(np.uint32).max:
        raise ValueError(
            f"`seeds` must be a count, or list at least one seed below 2**32 and each once, got "
            f"{seeds}."
        )
    return np.array(seeds, np.uint32)


def _check_counts(num_steps: Any, record: Any, halving: Any, batch_size: Any) -> None:
    check_count("num_steps", num_steps, 1)
    if num_steps > np.iinfo(np.int32).max:
        raise ValueError(f"`num_steps` must be below 2**31, as optax counts are, got {num_steps}.")
    check_count("record", record, 0)
    if halving is not None:
        check_count("halving", halving, 2)
    if batch_size is not None:
        check_count("batch_size", batch_size, 1)


def _empty_scores(job: Job, num_runs: int) -> Scores:
    outcome = jax.eval_shape(lambda carry: job.trainer.assess(carry), job.carry)
    size = num_runs * (
        nbytes(outcome.score) * (1 + job.recorded_steps.size) + nbytes(outcome.report)
    )
    if size > job.max_bytes:
        raise ValueError(
            f"The results of {num_runs} runs would take {size:.3g} bytes, more than `max_bytes`, "
            f"{job.max_bytes:.3g}. Sweep a coarser grid, lower `record`, or raise it."
        )
    return Scores(
        np.full(num_runs, np.nan, outcome.score.dtype),
        np.full((num_runs, job.recorded_steps.size), np.nan, outcome.score.dtype),
        jax.tree.map(lambda x: np.zeros((num_runs, *x.shape), x.dtype), outcome.report),
    )


@contextlib.contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda steps: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="sweep_training", unit="step", unit_scale=True) as bar:
        yield bar.update


def _run(job: Job, num_steps: int, halving: int | None, progress: bool) -> TrainingSweep:
    shape, seeds = shape_of(job.grid), job.seeds.size
    size = math.prod(shape)
    scores = _empty_scores(job, size * seeds)
    rungs = plan_rungs(size, num_steps, halving)
    entrants = [size, *(rung.survivors for rung in rungs)]
    total = sum(n * seeds * (r.last - r.first) for n, r in zip(entrants, rungs, strict=False))
    steps, runs = np.zeros(size, int), None
    with _progress_bar(total, progress) as tell:
        for rung in rungs:
            steps[slice(None) if runs is None else runs.numbers // seeds] = rung.last
            runs = run_rung(job, rung, runs, scores, rung is rungs[-1], tell)
    assert runs is not None
    final, curves, reports = jax.tree.map(lambda x: x.reshape(*shape, seeds, *x.shape[1:]), scores)
    curves, recorded = (curves, job.recorded_steps) if job.recorded_steps.size else (None, None)
    return TrainingSweep(
        job.grid, final, curves, recorded, steps.reshape(shape), runs.data, reports
    )


def sweep_training(
    field: Field,
    init: Callable[[jax.Array], Tree],
    make_method: Callable[..., Any],
    grid: Mapping[str, Any],
    *,
    batch: Callable[[jax.Array], tuple[Any, ...]],
    metric: Callable[[Tree], Any],
    num_steps: int,
    seeds: int | Sequence[int] = 1,
    key: jax.Array | None = None,
    record: int = 0,
    halving: int | None = None,
    has_aux: bool = False,
    progress: bool = False,
    report: Callable[[Tree, Any], Tree] | None = None,
    batch_size: int | None = None,
    max_bytes: float | None = None,
    devices: Sequence[Any] | None = None,
) -> TrainingSweep:
    """Trains with `make_method(**point)` at every point of a grid, from each of several seeds.

    For a given seed, every point sees the same start and the same batches. Each run is this loop::

        start_key, batches_key = jax.random.split(jax.random.fold_in(key, seed))
        params = init(start_key)
        state = optimizer.init(params)
        for t in range(num_steps):
            args = batch(jax.random.fold_in(batches_key, t))
            params, state = step(optimizer, field, params, state, *args)
        score = metric(eval_params(state, params))

    Runs advance together, in compiled blocks that fit the memory, on all local devices. A run has
    blown up, and scores infinity, if its params or its metric are not finite, or if its optimizer
    is dropping every step. It leaves the others alone. The blocks are steered from Python, so
    `sweep_training` cannot run under `jit`, `vmap` or `grad`.

    Args:
        field: a function `field(params, *args)`, such as a gradient or a `vector_field`.
        init: returns the params from a key.
        make_method: returns a `Hyperparams`, or an optax optimizer that needs no loss. It is called
            with one traced scalar for each keyword of `grid`.
        grid: a dict from keyword to a list of numbers. Every combination is run.
        batch: returns the tuple `args` from a key.
        metric: returns a scalar from the `eval_params`. Lower is better.
        num_steps: the steps of a run. One of `meg` or `meg_adam` takes two gradients.
        seeds: how many seeds to run, from 0, or a list of them.
        key: the key that the seeds are folded into. The default is `jax.random.key(0)`.
        record: at how many evenly spaced steps to record the metric, the last among them.
        halving: k, to keep only the best 1/k of the points at each of a few evenly spaced cuts.
            These come as late as a third of the full sweep's steps allows, but after at least a
            tenth of a run, so that a grid of under 16 points may cost more.
        has_aux: whether `field` returns `(value, aux)`. The aux is ignored.
        progress: whether to show a bar that counts the steps of all runs.
        report: a function `report(params, state)`, for anything else to keep from each run's end.
        batch_size: the most runs that a device advances together. The default suits the device.
        max_bytes: the bound on the results and the working memory together, beyond a copy of the
            functions' data on each device. The default is half of the machine's memory.
        devices: the devices that share the runs. The default is all local ones of the default kind.

    Returns:
        A `TrainingSweep`, with every run's metric, and the best point with its params.

    Warns:
        ConvergenceWarning: if every point has a run that blew up.

    Example:
        >>> import jax, jax.numpy as jnp, megjax
        >>> result = megjax.sweep_training(
        ...     megjax.minimax_field(lambda p, noise: p[0] * (p[1] + noise)),
        ...     lambda key: (1.0, 1.0),
        ...     megjax.game_adam,
        ...     {"learning_rate": [1e-4, 0.03, 10.0]},
        ...     batch=lambda key: (0.1 * jax.random.normal(key),),
        ...     metric=lambda p: jnp.hypot(*p),
        ...     num_steps=500,
        ...     seeds=2,
        ... )
        >>> result.best, result.final.shape
        ({'learning_rate': 0.03}, (3, 2))
    """
    check_callable("field", field, "field(params, *args)")
    check_callable("init", init, "init(key)")
    check_callable("batch", batch, "batch(key)")
    check_callable("metric", metric, "metric(params)")
    if report is not None:
        check_callable("report", report, "report(params, state)")
    _check_counts(num_steps, record, halving, batch_size)
    count = min(int(record), int(num_steps))
    recorded_steps = np.arange(1, count + 1) * int(num_steps) // max(count, 1)
    functions = Functions(field, init, make_method, batch, metric, report, bool(has_aux))
    with outside_any_mesh():
        axes, chosen_seeds, key = (
            as_grid(grid),
            _as_seeds(seeds),
            as_key(key, " For more, use `seeds`."),
        )
        trainer, carry = stage_trainer(functions, axes, key)
        anywhere = jnp.zeros(()) + 0  # Under `jit`, even this is a tracer.
        check_concrete(trainer, anywhere)
        job = Job(
            trainer,
            carry,
            axes,
            chosen_seeds,
            recorded_steps,
            as_devices(devices, anywhere),
            None if batch_size is None else int(batch_size),
            as_bytes(max_bytes) or default_bytes(),
        )
        result = _run(job, int(num_steps), halving, bool(progress))
    if not np.isfinite(result.final[result.best_index]).all():
        warnings.warn(
            f"{np.isinf(result.final).sum()} of the {result.final.size} runs blew up, and no point "
            f"finished on all its seeds, so `best`, {result.best}, is no recommendation. Try "
            "smaller rates, and check that `field` and `metric` are finite at the start.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result
