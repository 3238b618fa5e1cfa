"""`sweep_loop`: the user's own training loop, at each point and from each seed."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

import jax

from megjax._core.checks import check_callable
from megjax._core.tree import Tree
from megjax._sweep.data import Data
from megjax._sweep.driver import run_sweep
from megjax._sweep.options import Options, check_scores
from megjax._sweep.points import as_points, check_keywords
from megjax._sweep.results import TrainingSweep
from megjax._sweep.trainer import Loop


def sweep_loop(
    init: Callable[..., Tree],
    step: Callable[..., Tree],
    points: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    *,
    metric: Callable[[Tree], Any] | None = None,
    num_steps: int,
    data: Data | None = None,
    evaluate: Callable[[Tree], Any] | None = None,
    seeds: int | Sequence[int] = 1,
    key: jax.Array | None = None,
    by: str | None = None,
    maximize: bool = False,
    keep: Literal["last", "best"] = "last",
    subject_to: Mapping[str, float] | None = None,
    static: Collection[str] = (),
    record: int = 0,
    halving: int | None = None,
    first_cut: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    progress: bool = False,
    report: Callable[[Tree], Tree] | None = None,
    batch_size: int | None = None,
    max_bytes: float | None = None,
    devices: Sequence[Any] | None = None,
) -> TrainingSweep:
    """Runs your own training step at every point of a grid or a list, from each of several seeds.

    For a given seed, every point gets the same keys. Each run is this loop::

        start_key, steps_key = jax.random.split(jax.random.fold_in(key, seed))
        carry = init(start_key, **point)
        for t in range(num_steps):
            carry = step(carry, jax.random.fold_in(steps_key, t), t, **point)
        score = metric(carry)

    With `data`, the step is `step(carry, key, t, batch, **point)`, and every run gets the same
    batches.

    The functions are compiled, and runs advance together, in blocks that fit the memory, on all
    local devices. `t` and the point's numbers arrive as traced scalars. Values that are not
    numbers, and the keywords in `static`, arrive as they are, with one compilation for each
    combination. The blocks are steered from Python, so a sweep cannot run under `jit`, `vmap` or
    `grad`. Under `jax.distributed`, the processes share the points, and each gets the result.

    A run has blown up if the metric that ranks is not finite, if an array of its carry was finite
    and no longer is, or if a megjax optimizer in it is dropping every step. It ranks last, as does
    a point that fails to compile or to run. Neither affects the other points.

    After Ctrl-C, or an error in `callback` or `data`, the exception's attribute `result` holds the
    `TrainingSweep` so far.

    Args:
        init: returns the first carry. That is any pytree, such as params with an optimizer's state,
            or Flax NNX or Equinox models with their optimizers.
        step: returns the next carry, with the same structure, shapes and dtypes. It must draw its
            noise from its key, and without `data` also its batch. It may shard its work over a
            mesh of its own.
        points: a dict from keyword to a list of values, to run every combination, or a list of
            dicts, to run just those points.
        metric: returns a scalar from the carry, or a dict of scalars.
        num_steps: the steps of a run.
        data: the batches, each a pytree of arrays. Either an iterable, such as a list or a loader,
            which is read again when it runs out, or a function `data(t)` that returns an iterator
            over the batches from step `t` on.
        evaluate: like `metric`, but in plain Python, and called on one run at a time. Give either
            or both. If both return a scalar, their names are "metric" and "evaluate".
        seeds: how many seeds to run, from 0, or a list of them.
        key: the key that the seeds are folded into. The default is `jax.random.key(0)`.
        by: the key of the metric that ranks the points, if there are several.
        maximize: whether higher is better.
        keep: "best", to rank each run by its best recorded step, and keep that step's carry.
        subject_to: a dict from other metrics to limits. Only a point whose means over the seeds are
            at most these can win.
        static: the keywords whose numbers must be Python values, such as a layer's width.
        record: at how many evenly spaced steps to record the metrics, the last among them.
        halving: k, to keep only the best 1/k of the points at each of a few evenly spaced cuts.
        first_cut: the step of the first cut. By default the cuts come as late as a third of the
            full sweep's steps allows, but after at least a tenth of a run. For neural networks,
            whose curves cross late, give half of `num_steps`, with `halving=2`.
        checkpoint: the path or URL of a file in which to save the sweep as it goes. If the file
            exists, the sweep resumes from it, and runs only the steps, points and seeds it lacks.
        callback: a function that gets columns like those of `TrainingSweep.table`, for the runs
            that have just reached a recorded step or a cut. Without `record`, it gets them at each
            tenth of a run.
        progress: whether to show a bar that counts the steps of all runs.
        report: a function `report(carry)`, for any other arrays to keep from each run's end.
        batch_size: the most runs that a device advances together. The default suits the device and
            the step.
        max_bytes: the bound on the results and the working memory together, beyond a copy of the
            functions' data on each device. The default is half of the memory of the machine or
            the container.
        devices: the devices that share the runs. The default is all local ones of the default kind.
            A list of local devices keeps the sweep to this process.

    Returns:
        A `TrainingSweep`, with every run's metrics, and the best point with its last carry.

    Warns:
        ConvergenceWarning: if every point has a run that blew up, or none meets `subject_to`.
        RuntimeWarning: if some points fail to compile or to run. If all do, the error is raised.

    Example:
        >>> import jax, megjax
        >>> def step(w, key, t, rate, penalty):
        ...     target = 1 + 0.1 * jax.random.normal(key)
        ...     return w - rate * (w - target + penalty * w)
        >>> result = megjax.sweep_loop(
        ...     lambda key, **point: 0.0,
        ...     step,
        ...     {"rate": [0.001, 0.1], "penalty": [0.0, 1.0, 3.0]},
        ...     metric=lambda w: abs(w - 0.5),
        ...     num_steps=100,
        ...     seeds=4,
        ... )
        >>> result.best, result.final.shape
        ({'rate': 0.1, 'penalty': 1.0}, (2, 3, 4))
    """
    check_callable("init", init, "init(key, **point)")
    check_callable("step", step, "step(carry, key, t, **point)")
    check_scores(metric, evaluate, "carry")
    if report is not None:
        check_callable("report", report, "report(carry)")
    checked = as_points("points", points)
    check_keywords("points", checked, "init", init, "key")
    leading = ("carry", "key", "t") if data is None else ("carry", "key", "t", "batch")
    check_keywords("points", checked, "step", step, *leading)
    options = Options.among(locals())
    loop = Loop(init, step, metric, by, report)
    return run_sweep("sweep_loop", loop, evaluate, checked, options, lambda carry: carry)
