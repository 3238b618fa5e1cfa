"""Traces the user's functions for each group of points, and finds their mistakes before a run."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from megjax._backend.compiling import jit
from megjax._backend.integers import Whole
from megjax._backend.staging import Staged
from megjax._backend.traits import traits_of
from megjax._core.tree import Tree
from megjax._sweep.blocks import Runs
from megjax._sweep.evaluation import Evaluator
from megjax._sweep.model import Model, stage_model
from megjax._sweep.notices import describe
from megjax._sweep.options import Options
from megjax._sweep.overflow import STEP_NUMBER, check_whole_numbers, whole_numbers
from megjax._sweep.points import Group, Point, as_number, is_named, labels
from megjax._sweep.repeatable import not_repeatable
from megjax._sweep.trainer import SOLE_METRIC, Loop, State
from megjax._sweep.workers import check_concrete, on_mesh

# A step that takes values from Python is tried twice for this many steps.
_TRIAL_STEPS = 4
# The two tries differ if they end apart by this share of their way, which rounding does not reach.
_TRIAL_TOLERANCE = 1e-3


class Setup(NamedTuple):
    """The traced functions of a sweep.

    Attributes:
        groups: the points that share a program.
        models: each group's model, or None if its functions failed.
        errors: the message of each point in those groups.
        dtypes: those of the metrics, by name.
        evaluator: the caller of `evaluate`, or None.
        evaluated: what that gave at the start of one run, under a name for that run.
    """

    groups: list[Group]
    models: list[Model | None]
    errors: dict[int, str]
    dtypes: dict[str, Any]
    evaluator: Evaluator | None
    evaluated: dict[str, list[float]]

    @property
    def working(self) -> list[tuple[np.ndarray, Model]]:
        pairs = zip(self.groups, self.models, strict=True)
        return [(group.members, model) for group, model in pairs if model is not None]


def shapes_by_path(name: str, tree: Tree) -> dict[str, str]:
    leaves = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): f"{x.dtype}{list(x.shape)}" for path, x in leaves}


def _numbers(runs: Runs, points: Any, fixed: Point) -> Point:
    return runs.points.traced(points, jax.dtypes.canonicalize_dtype(float), fixed)


def _blame_text(fixed: Point, error: Exception) -> None:
    """Raises if functions have failed on text that reads as a number, as YAML makes of 1e-3."""
    for name, value in fixed.items():
        if isinstance(value, str) and as_number(value) is not None:
            raise TypeError(
                f"The points give {name!r} as the text {value!r}, and the functions fail on that. "
                f"If it is meant as a number, convert it with `float`. {describe(error)}"
            ) from error


def _stage_groups(
    loop: Loop, runs: Runs, groups: list[Group], mesh: Mesh | None
) -> tuple[list[Model | None], dict[int, str]]:
    """Returns each group's model, or None with its points' errors. Raises if all groups fail."""
    models: list[Model | None] = []
    errors: dict[int, str] = {}
    failure = None
    for members, fixed in groups:
        try:
            numbers = _numbers(runs, members[0], fixed)
            models.append(stage_model(loop, fixed, numbers, runs.key, mesh))
        except Exception as error:
            _blame_text(fixed, error)
            models.append(None)
            errors |= dict.fromkeys(members.tolist(), describe(error))
            failure = failure or error
    if failure is not None and len(errors) == runs.points.size:
        raise failure
    first, *others = filter(None, models)
    for model in others:
        for name, find in {
            "metric": lambda outcome: sorted(outcome.metrics),
            "report": lambda outcome: shapes_by_path("report", outcome.report),
        }.items():
            if find(model.outcome) != find(first.outcome):
                raise ValueError(
                    f"`{name}` must return the same names and shapes at every point, but gives "
                    f"{find(first.outcome)} at {first.fixed}, and {find(model.outcome)} at "
                    f"{model.fixed}. Sweep these apart."
                )
    return models, errors


def _check_integers(model: Model, numbers: Point, num_steps: int) -> None:
    point, key = whole_numbers(numbers), model.inputs[1]
    last_step = Whole(np.array(num_steps - 1.0), frozenset([STEP_NUMBER]))
    _, *after = model.stretch_inputs()
    check_whole_numbers(model.trainer.start, point, key)
    check_whole_numbers(model.trainer.advance, point, key, model.state, last_step, *after)
    check_whole_numbers(model.trainer.assess, point, key, model.state)


@jit
def _first_state(start: Staged, numbers: Point, key: jax.Array, seed: Any) -> State:
    return start(numbers, jax.random.fold_in(key, seed))


@jit
def _trial(advance: Staged, numbers: Point, key: jax.Array, state: State, *stretch: Any) -> State:
    return advance(numbers, key, state, *stretch)


def _check_callbacks(model: Model, runs: Runs, num_steps: int) -> None:
    """Raises if one run comes out differently twice, as when a callback reads a loader."""
    start, advance, _ = model.trainer
    if not (traits_of(start).asks_python or traits_of(advance).asks_python):
        return
    numbers, key = model.inputs
    first, _, *chunk = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), model.stretch_inputs())
    batches = model.loop.batch.capacity if model.loop.batch else num_steps
    stretch = first, np.int32(min(_TRIAL_STEPS, num_steps, batches)), *chunk
    try:
        with on_mesh(model.mesh):
            starts = [_first_state(start, numbers, key, runs.seeds[0]) for _ in range(2)]
            ends = [_trial(advance, numbers, key, starts[0], *stretch) for _ in range(2)]
            jax.block_until_ready((starts, ends))
    except Exception:  # The engine finds out which points fail, and goes on with the others.
        return
    for arrays in zip(*(state.arrays for state in (*starts, *ends)), strict=True):
        began, began_again, ended, ended_again = (np.asarray(x).astype(complex) for x in arrays)
        with np.errstate(invalid="ignore"):
            if _size(began_again - began) > _TRIAL_TOLERANCE * _size(began):
                raise not_repeatable("init")
            if _size(ended_again - ended) > _TRIAL_TOLERANCE * _size(ended - began):
                raise not_repeatable("step")


def _size(array: np.ndarray) -> float:
    return float(np.abs(array).max(initial=0))


def _try_evaluate(setup: Setup, runs: Runs) -> dict[str, list[float]]:
    """Calls `evaluate` on a first carry, so that it names its metrics or fails before any run."""
    assert setup.evaluator is not None
    failure: Exception | None = None
    for members, model in setup.working:
        # The fault may lie with one point, so a second gets a try.
        for point in dict.fromkeys(members[[0, -1]].tolist()):
            try:
                with on_mesh(model.mesh):
                    numbers = _numbers(runs, point, model.fixed)
                    state = _first_state(model.trainer.start, numbers, runs.key, runs.seeds[0])
                metrics = setup.evaluator(model, point, jax.device_get(state.arrays))
            except Exception as error:
                failure = failure or error
                continue
            values = list(runs.points.at(point).values())
            run = json.dumps([labels(values), int(runs.seeds[0])])
            return {run: [metrics[name] for name in sorted(metrics)]} if is_named(values) else {}
    assert failure is not None
    failure.add_note("`evaluate` is tried on a carry from `init`, before anything is trained.")
    raise failure


def _check_names(names: list[str], is_scalar: bool, options: Options) -> None:
    """Checks `by` and `subject_to` against the names of all metrics."""
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"`metric` and `evaluate` both return {repeated[0]!r}. Rename one.")
    if is_scalar and options.by is not None:
        raise ValueError(f"`by` is {options.by!r}, but `evaluate` returns no dict. Leave `by` out.")
    if not is_scalar and options.by not in names:
        raise ValueError(
            f"`by` must name the metric that ranks, one of {names}, but it is {options.by!r}."
        )
    others = [name for name in names if name != (options.by or SOLE_METRIC)]
    for name in options.subject_to:
        if name not in others:
            raise ValueError(
                f"`subject_to` must name metrics beside the one that ranks, which are {others}, "
                f"but it names {name!r}. Return it in a dict from `metric` or `evaluate`."
            )


def set_up(
    loop: Loop,
    evaluate: Callable[[Tree], Any] | None,
    runs: Runs,
    options: Options,
    mesh: Mesh | None,
) -> Setup:
    """Returns the traced sweep. `mesh` is the one that the user had set, if any."""
    groups = runs.points.groups(options.static)
    models, errors = _stage_groups(loop, runs, groups, mesh)
    setup = Setup(groups, models, errors, {}, None, {})
    check_concrete([model.trainer for _, model in setup.working])
    for members, model in setup.working:
        _check_integers(model, _numbers(runs, members, model.fixed), options.num_steps)
        if runs.points.size * runs.seeds.size > 1:  # A lone run has no other to differ from.
            _check_callbacks(model, runs, options.num_steps)

    outcomes = [model.outcome for _, model in setup.working]
    names, is_scalar = list(outcomes[0].metrics), options.by is None
    for name in names:
        setup.dtypes[name] = jnp.dtype(
            np.result_type(np.float32, *{outcome.metrics[name].dtype for outcome in outcomes})
        )
    if evaluate is not None:
        evaluator = Evaluator(evaluate, runs, loop.metric is not None)
        setup = setup._replace(evaluator=evaluator)
        setup.evaluated.update(_try_evaluate(setup, runs))
        setup.dtypes.update(dict.fromkeys(evaluator.names, np.dtype(float)))
        names, is_scalar = names + evaluator.names, loop.metric is None and evaluator.is_scalar
    _check_names(names, is_scalar, options)
    return setup
