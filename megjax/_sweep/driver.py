"""A training sweep from end to end: its job, its checkpoint, its processes and its result."""

import contextlib
import json
from collections.abc import Callable
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.solution import ConvergenceWarning
from megjax._core.tree import Tree
from megjax._sweep.blocks import Runs
from megjax._sweep.carry import from_arrays
from megjax._sweep.checkpoint import Checkpoint, Saved, versions
from megjax._sweep.data import Feed
from megjax._sweep.engine import Engine
from megjax._sweep.evaluation import arrays_in, frame_at
from megjax._sweep.growth import Description, difference, evenly
from megjax._sweep.halving import plan_rungs
from megjax._sweep.job import Job
from megjax._sweep.ledger import Ledger
from megjax._sweep.model import Model
from megjax._sweep.notices import describe, warn
from megjax._sweep.options import Options, checked
from megjax._sweep.points import Points, is_named, labels
from megjax._sweep.preparation import Setup, set_up, shapes_by_path
from megjax._sweep.ranking import Ranking
from megjax._sweep.results import TrainingSweep, standing_of
from megjax._sweep.storage import Place, scratch_file
from megjax._sweep.team import Team, is_shared
from megjax._sweep.trainer import SOLE_METRIC, Loop
from megjax._sweep.workers import as_resources, nbytes, outside_any_mesh, progress_bar, users_mesh

# Without `record`, a callback hears of each run at this many evenly spaced steps.
_CALLBACKS = 10
# A run's share of the ledger, beside its metrics and its report.
_BOOKKEEPING_BYTES = 48


def _recording(job: Job, recorded_steps: np.ndarray) -> Job:
    """Returns the job with these recorded steps, and the marks that follow from them."""
    heard = recorded_steps
    if job.callback is not None and not heard.size:
        heard = evenly(_CALLBACKS, job.ends[-1])
    return job._replace(recorded_steps=recorded_steps, marks=sorted({*heard.tolist(), *job.ends}))


def _make_job(
    loop: Loop, evaluate: Any, points: Points, options: Options, mesh: Any, stack: Any
) -> tuple[Job, Setup]:
    """Traces the user's functions, and checks that the results will fit. Nothing is trained."""
    anywhere = jnp.zeros(()) + 0  # Under `jit`, even this is a tracer.
    resources = as_resources(options.devices, options.batch_size, options.max_bytes, anywhere)
    count = points.size * options.seeds.size
    resources.check_results(f"{count} runs", count * _BOOKKEEPING_BYTES)
    feed = None
    if options.data is not None:
        feed = stack.enter_context(contextlib.closing(Feed(options.data, options.num_steps)))
        loop = loop._replace(batch=feed.form)
    runs = Runs(points, options.seeds, options.key)
    setup = set_up(loop._replace(evaluates=evaluate is not None), evaluate, runs, options, mesh)
    metric_bytes = sum(dtype.itemsize for dtype in setup.dtypes.values())
    each = metric_bytes * (1 + options.record) + nbytes(setup.working[0][1].outcome.report)
    resources.check_results(f"{count} runs", count * (each + _BOOKKEEPING_BYTES))
    job = Job(
        runs,
        setup.working,
        plan_rungs(points.size, options.num_steps, options.halving, options.first_cut),
        recorded_steps=np.zeros(0, np.int64),
        marks=[],
        ranking=Ranking(options.by or SOLE_METRIC, 1 - 2 * options.maximize, options.subject_to),
        keeps_best=options.keep == "best",
        resources=resources,
        feed=feed,
        evaluator=setup.evaluator,
        callback=options.callback,
    )
    return _recording(job, evenly(options.record, options.num_steps)), setup


def _describe(job: Job, setup: Setup, options: Options) -> Description:
    """Returns what a checkpoint, or another process, must know of this sweep."""
    points = job.runs.points
    values = {name: labels(column) for name, column in points.values.items()}
    plain = ("maximize", "keep", "subject_to", "num_steps", "record", "halving", "first_cut")
    settings = {
        "points": (
            [{name: column[i] for name, column in values.items()} for i in range(points.size)]
            if points.is_list
            else values
        ),
        "static": sorted(options.static),
        "seeds": options.seeds.tolist(),
        "key": jax.random.key_data(options.key).tolist(),
        "by": job.ranking.by,
        "data": job.feed is not None,
        **{name: getattr(options, name) for name in plain},
        "cuts": job.ends[:-1],
        "metric": {name: str(dtype) for name, dtype in setup.dtypes.items()},
        "report": shapes_by_path("", job.groups[0][1].outcome.report),
    }

    def carry(model: Model) -> dict[str, str]:
        slots = filter(None, model.state.form.slots)
        pairs = zip(slots, model.state.arrays, strict=True)
        return {slot.path: f"{x.dtype}{list(x.shape)}" for slot, x in pairs}

    header = versions() | {
        "settings": settings,
        "recorded_steps": job.recorded_steps.tolist(),
        "carries": [carry(model) if model else None for model in setup.models],
        "digests": [model.digest() if model else None for model in setup.models],
        "integers": sorted(n for n, x in points.traced(0, float).items() if x.dtype.kind == "i"),
        "evaluated": setup.evaluated,
    }
    groups = np.zeros(points.size, np.int64)
    for number, group in enumerate(setup.groups):
        groups[group.members] = number
    return Description(header, groups)


def _join_team(job: Job, description: Description, options: Options) -> Team | None:
    """Returns the team of all processes, or None if they were not given the same sweep."""
    team = Team()
    own = description.settings | {
        "axes": list(job.runs.points.grid),
        "functions": description.header["digests"],
        "first batch": job.feed and job.feed.checksums[0],
        "checkpoint": options.checkpoint is not None,
    }
    first, *others = map(json.loads, team.swap_text(json.dumps(own)))
    for rank, other in enumerate(others, 1):
        if found := difference("", first, other):
            warn(
                f"Process 0 and process {rank} were given different sweeps, so each process runs "
                f"its own: {found}. If you mean that, pass `devices=jax.local_devices()`."
            )
            return None
    return team


def _open_file(place: Place, team: Team | None, stack: Any) -> IO[bytes] | None:
    """Claims the checkpoint, and returns its file if it has one. Process 0 does so for a team."""

    def claim() -> IO[bytes] | None:
        stack.enter_context(place.claim())
        file = place.open()
        return None if file is None else stack.enter_context(file)

    file = _by_the_leader(team, claim)
    return file if team is None else stack.enter_context(team.swap(file))[0]


def _by_the_leader(team: Team | None, action: Callable[[], Any]) -> Any:
    """Calls `action` in process 0 alone. If it fails there, all processes raise."""
    if team is None:
        return action()
    try:
        found = action() if team.rank == 0 else None
    except Exception as error:
        team.swap_text(describe(error))
        raise
    if message := team.swap_text("")[0]:
        raise RuntimeError(f"Process 0 could not open `checkpoint`. {message}")
    return found


def _make_engine(job: Job, setup: Setup, options: Options, stack: Any) -> Engine:
    """Returns an engine that goes on from whatever the checkpoint holds."""
    points, seeds, _ = job.runs
    place, shares = options.checkpoint, is_shared(options.devices)

    def empty_ledger(job: Job, scratch: IO[bytes] | None) -> Ledger:
        shape = points.size, seeds.size, job.recorded_steps.size
        ledger = Ledger.empty(setup.dtypes, job.groups[0][1].outcome.report, shape, scratch)
        ledger.errors = dict(setup.errors)
        if job.feed is not None:
            ledger.checksums = job.feed.checksums
        return ledger

    if place is None and not shares:
        return Engine(job, empty_ledger(job, None), None, None)
    description = _describe(job, setup, options)
    team = _join_team(job, description, options) if shares else None
    if place is None:
        return Engine(job, empty_ledger(job, None), None, team)

    with contextlib.ExitStack() as reading:
        file = _open_file(place, team, stack)
        # Without a buffer, a write that fails on a full disk leaves the rest of it readable.
        scratch = stack.enter_context(scratch_file(place, buffering=0))
        if file is None:
            ledger, checkpoint = empty_ledger(job, scratch), Checkpoint(place, description)
            _by_the_leader(team, lambda: checkpoint.create(ledger))
        else:
            reading.callback(file.close)  # Windows cannot replace a file that is open.
            saved = Saved(
                place, file, description, lambda point: is_named(list(points.at(point).values()))
            )
            job = _recording(job, saved.recorded_steps)
            ledger = empty_ledger(job, scratch)
            saved.fill(ledger, job.ends)
            if job.feed is not None:
                job.feed.recall(saved.checksums, saved.furthest)
            is_mixed = saved.warn_of_changes(job.feed is not None and job.feed.has_changed)
            recorded_steps = job.recorded_steps.tolist()
            header = description.header | {"recorded_steps": recorded_steps, "mixed": is_mixed}
            checkpoint = Checkpoint(place, description._replace(header=header))
    return Engine(job, ledger, checkpoint if team is None or team.rank == 0 else None, team)


def _best_carry(job: Job, ledger: Ledger, point: int) -> Tree:
    """Returns the carries of a point's seeds, stacked, or None unless all are held as scored."""
    runs = job.runs_of(np.array([point]))[0]
    steps = ledger.states.steps[runs]
    is_level = steps[0] > 0 and (steps == steps[0]).all()
    if point in ledger.errors or not is_level or (steps != ledger.scores.scored[runs]).any():
        return None
    model = next(model for members, model in job.groups if point in members)
    size = nbytes(model.state)
    # The state of an earlier best step follows that of the last step.
    starts = np.where(ledger.scores.kept[runs] == steps, 0, size)
    pairs = zip(runs.tolist(), starts, strict=True)
    rows = np.array([ledger.states.get(run)[start : start + size] for run, start in pairs])
    return from_arrays(model.state.form, frame_at(model, job.runs, point), arrays_in(model, rows))


def _result(job: Job, ledger: Ledger, by: str | None, extract: Any) -> TrainingSweep:
    (points, seeds, _), scores = job.runs, ledger.scores
    failed = np.repeat(np.isin(np.arange(points.size), list(ledger.errors)), seeds.size)
    # A point may be cut earlier than it was before the sweep grew.
    is_past_the_end = job.recorded_steps > scores.scored[:, None]
    for curves in ledger.curves.values():
        curves[is_past_the_end] = np.nan

    def shaped(array: np.ndarray) -> np.ndarray:
        return array.reshape(*points.shape, seeds.size, *array.shape[1:])

    def by_name(metrics: dict[str, np.ndarray]) -> Any:
        found = {name: shaped(values) for name, values in metrics.items()}
        return found[SOLE_METRIC] if by is None else found

    is_recorded = job.recorded_steps.size > 0
    fields: dict[str, Any] = {
        "grid": points.grid,
        "final": by_name(job.ranking.blank(scores.final, failed)),
        "curves": by_name(ledger.curves) if is_recorded else None,
        "recorded_steps": job.recorded_steps if is_recorded else None,
        "num_steps": shaped(np.where(failed, 0, scores.scored)).min(axis=-1),
        "reports": jax.tree.map(shaped, scores.reports),
        "points": points.given,
        "seeds": seeds,
        "by": by,
        "maximize": job.ranking.sign < 0,
        "errors": {points.index(point): ledger.errors[point] for point in sorted(ledger.errors)},
        "subject_to": dict(job.ranking.limits) or None,
        "best_steps": shaped(np.where(failed, 0, scores.kept)) if job.keeps_best else None,
    }
    best = int(np.ravel_multi_index(TrainingSweep(**fields).best_index, points.shape))
    carry = _best_carry(job, ledger, best)
    return TrainingSweep(**fields, best_params=None if carry is None else extract(carry))


def _warn_of_failures(points: Points, errors: dict[int, str]) -> None:
    if errors:
        first = min(errors)
        warn(
            f"{len(errors)} of the {points.size} points failed, and the sweep goes without them. "
            f"`errors` in the result has each message. At {points.at(first)}: {errors[first]}"
        )


def _warn_if_none_won(result: TrainingSweep) -> None:
    final = result.final if result.by is None else result.final[result.by]
    blown_up, excess, _ = (key[result.best_index] for key in standing_of(result))
    if blown_up:
        warn(
            f"{np.isinf(final).sum()} of the {final.size} runs blew up, and no point finished on "
            f"all its seeds, so `best`, {result.best}, is no recommendation. Try smaller rates, "
            "and check that the first steps leave the metric and all that is trained finite.",
            ConvergenceWarning,
        )
    elif excess:
        limits = result.subject_to or {}
        means = {
            name: float(f"{result.final[name][result.best_index].mean():.4g}") for name in limits
        }
        warn(
            f"No point that finished meets `subject_to`, {limits}, so `best`, {result.best}, is "
            f"only the nearest, with {means}. Loosen the limits, or sweep further.",
            ConvergenceWarning,
        )


def run_sweep(
    name: str,
    loop: Loop,
    evaluate: Callable[[Tree], Any] | None,
    points: Points,
    options: Options,
    extract: Callable[[Tree], Tree],
) -> TrainingSweep:
    """Runs the sweep that the user called as `name`. `extract` makes `best_params` of carries."""
    mesh = users_mesh()
    with outside_any_mesh(), jax.disable_jit(False), contextlib.ExitStack() as stack:
        options = checked(points, options)
        job, setup = _make_job(loop, evaluate, points, options, mesh, stack)
        _warn_of_failures(points, setup.errors)
        engine = _make_engine(job, setup, options, stack)
        job, ledger = engine.job, engine.ledger
        taken, total = engine.progress()
        style = {"desc": name, "unit": "step", "unit_scale": True}
        try:
            with progress_bar(options.progress, initial=taken, total=total, **style) as tell:
                engine.run(tell)
        except BaseException as error:
            error.result = _result(job, ledger, options.by, extract)  # type: ignore[attr-defined]
            error.add_note(
                f"What `{name}` had found is in this exception's `result`. At a prompt or in a "
                "notebook, that is `sys.last_value.result`."
            )
            raise
        if len(ledger.errors) == points.size:
            raise engine.failure or RuntimeError(f"Every point failed. {ledger.errors[0]}")
        result = _result(job, ledger, options.by, extract)
    _warn_of_failures(points, {p: x for p, x in ledger.errors.items() if p not in setup.errors})
    _warn_if_none_won(result)
    return result
