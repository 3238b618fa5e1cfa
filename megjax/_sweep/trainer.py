"""One training run as functions to trace: its start, a stretch of its steps, and its assessment."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.tree import Tree, widen
from megjax._optim.stepping import is_stuck
from megjax._sweep.carry import (
    Form,
    form_of,
    frame_of,
    from_arrays,
    take_step,
    to_arrays,
    weakly_typed,
)
from megjax._sweep.data import BatchForm
from megjax._sweep.points import Point
from megjax._sweep.repeatable import not_repeatable, stage_repeatable

# The name under which a metric that is one scalar is kept.
SOLE_METRIC = "metric"

_USE_STATIC = (
    "A point's numbers are traced scalars. Name those that must be Python values, such as sizes "
    "and the arguments of optax's schedules, in `static`."
)


class Loop(NamedTuple):
    """A run, as `sweep_loop` takes it.

    Attributes:
        init: `init(key, **point)`.
        step: `step(carry, key, t, **point)`, with the batch after `t` if there is one.
        metric: `metric(carry)`, or None.
        by: the metric that ranks, or None if there is only one.
        report: `report(carry)`, or None.
        healthy: `healthy(carry)`, from a caller that wrote `step` and checks it itself, or None.
        batch: the form of the batches that `step` takes, or None.
        evaluates: whether further metrics come from Python.
    """

    init: Callable[..., Any]
    step: Callable[..., Any]
    metric: Callable[..., Any] | None
    by: str | None
    report: Callable[..., Any] | None
    healthy: Callable[..., Any] | None = None
    batch: BatchForm | None = None
    evaluates: bool = False


class State(NamedTuple):
    """A run between stretches: its carry, and which of the carry's arrays were finite at first."""

    form: Form
    arrays: list[Any]
    began_finite: Any


class Outcome(NamedTuple):
    """A run's metrics by name, whether it has not blown up, and the user's report."""

    metrics: Mapping[str, Any]
    healthy: Any
    report: Tree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Constant:
    """A value that cannot change, so that a trace for it can be reused. 1 and 1.0 differ."""

    value: Any
    text: str


class _Changeable:
    """Holds a value that may change in place, so that `stage` keeps no trace for it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _is_constant(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_constant, value))
    return value is None or type(value) in (bool, int, float, str)


def _hold(value: Any) -> Any:
    """Wraps a value of a point, so that `stage` traces no number in it."""
    if _is_constant(value):
        return _Constant(value, repr(value))
    return value if callable(value) and jax.tree_util.all_leaves([value]) else _Changeable(value)


@contextlib.contextmanager
def compiling(name: str) -> Iterator[None]:
    """Explains JAX's errors when the user's function `name` does what compiled code cannot."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"`{name}` is compiled, so it must use `jax.numpy` and `jax.random` in place of NumPy, "
            "`float` and `if`. To index a NumPy data set, convert it with `jnp.asarray` first. "
            "To branch on the step, use `jax.lax.cond`. " + _USE_STATIC
        ) from error
    except StopIteration as error:  # A data loader has run out.
        raise not_repeatable(name) from error
    except Exception as error:
        # A traced size or slice raises one of Python's own errors, which shows the tracer.
        if re.search("Tracer|Traced", str(error)) and _USE_STATIC not in str(error):
            error.add_note(_USE_STATIC)
        raise


class _Run:
    """The user's functions at one point and seed, within one trace."""

    def __init__(self, captured: tuple[Loop, Point], numbers: Point, key: jax.Array) -> None:
        self.loop, held = captured
        fixed = {n: x.value if type(x) in (_Constant, _Changeable) else x for n, x in held.items()}
        self.point = {name: weakly_typed(x) for name, x in numbers.items()} | fixed
        self.start_key, self.steps_key = jax.random.split(key)

    def init(self) -> Tree:
        with compiling("init"):
            return self.loop.init(self.start_key, **self.point)

    def step(self, carry: Tree, t: jax.Array, *batch: Tree) -> Tree:
        key = jax.random.fold_in(self.steps_key, t)
        with compiling("step"):
            return self.loop.step(carry, key, weakly_typed(t), *batch, **self.point)

    def frame(self, form: Form) -> tuple[Any, tuple[Any, ...]]:
        """The arrays that `init` makes here are never used, so the compiler drops their making."""
        return form.frame or frame_of(self.init())


def _finite(arrays: list[jax.Array]) -> jax.Array:
    inexact = [x for x in arrays if jnp.issubdtype(x.dtype, jnp.inexact)]
    return jnp.array([jnp.isfinite(x).all() for x in inexact], bool)


def start_run(captured: tuple[Loop, Point], numbers: Point, key: jax.Array) -> State:
    """Returns the state before the first step."""
    run = _Run(captured, numbers, key)
    carry = run.init()

    def first_step(carry: Tree) -> Tree:
        batch = [run.loop.batch.zeros()] if run.loop.batch else []
        return run.step(carry, jnp.zeros((), jnp.int32), *batch)

    form = form_of(carry, first_step)
    arrays = to_arrays(form, carry)
    return State(form, arrays, _finite([] if run.loop.healthy else arrays))


def _sharded_like(array: jax.Array, model: jax.Array) -> jax.Array:
    """On a mesh with explicit axes the sharding is part of the type, which a loop must keep."""
    wanted = jax.typeof(model).sharding
    if not wanted.mesh.explicit_axes or jax.typeof(array).sharding == wanted:
        return array
    return jax.sharding.reshard(array, wanted)


def advance_run(
    captured: tuple[Loop, Point], numbers: Point, key: jax.Array, state: State, *stretch: Any
) -> State:
    """Returns the state after a `stretch`: two step numbers, and with data a chunk of batches."""
    run, form = _Run(captured, numbers, key), state.form
    frame = run.frame(form)
    first, last, *chunk = stretch

    def step(t: jax.Array, arrays: list[jax.Array], *batch: Tree) -> list[jax.Array]:
        carry = from_arrays(form, frame, arrays)
        after = take_step(form, lambda carry: run.step(carry, t, *batch), carry)[0]
        return list(map(_sharded_like, to_arrays(form, after), arrays))

    def batch_at(t: jax.Array) -> list[Tree]:
        if run.loop.batch is None:
            return []
        origin, stacks = chunk
        return [run.loop.batch.structure.unflatten(stack[t - origin] for stack in stacks)]

    body: Callable[..., Any] = step
    if not run.loop.healthy:
        body = stage_repeatable("step", step, first, state.arrays, *batch_at(first))
    arrays = jax.lax.fori_loop(first, last, lambda t, x: body(t, x, *batch_at(t)), state.arrays)
    return state._replace(arrays=arrays)


def _as_scalar(what: str, value: Any) -> jax.Array:
    is_number = isinstance(value, jax.Array | np.ndarray | np.number | np.bool | int | float)
    if not is_number or jnp.ndim(value) or jnp.iscomplexobj(value):
        found = jax.typeof(value).str_short() if is_number else type(value).__name__
        raise ValueError(
            f"`metric` must return one real scalar{what}, got {found}. Reduce it, as with "
            "`jnp.mean`, and return anything else from `report`."
        )
    return widen(value)


def _as_metrics(value: Any, loop: Loop) -> Mapping[str, jax.Array]:
    """Checks `by` too, unless it may name a metric of `evaluate`."""
    by = loop.by
    if not isinstance(value, Mapping):
        if by is not None and not loop.evaluates:
            raise ValueError(f"`by` is {by!r}, but `metric` returns no dict. Leave `by` out.")
        return {SOLE_METRIC: _as_scalar(", or a dict of them", value)}
    if not (by in value or loop.evaluates) or not all(isinstance(name, str) for name in value):
        raise ValueError(
            "`metric` must return one real scalar, or a dict from names to scalars of which `by` "
            f"names the one that ranks. It has the keys {list(value)}, and `by` is {by!r}."
        )
    # JAX would sort a plain dict.
    return collections.OrderedDict((n, _as_scalar(f" for {n!r}", x)) for n, x in value.items())


def assess_run(
    captured: tuple[Loop, Point], numbers: Point, key: jax.Array, state: State
) -> Outcome:
    """Returns the metrics of a state, its health and the user's report."""
    run = _Run(captured, numbers, key)
    loop, frame = run.loop, run.frame(state.form)

    def carry() -> Tree:
        """Each function gets its own, since it may change a model in place."""
        return from_arrays(state.form, frame, state.arrays)

    with compiling("metric"):
        metrics = {} if loop.metric is None else _as_metrics(loop.metric(carry()), loop)
    with compiling("report"):
        report = None if loop.report is None else loop.report(carry())
    if loop.healthy:
        healthy = loop.healthy(carry())
    else:
        # An array that began with NaN or infinity, such as a best loss so far, may keep them.
        healthy = jnp.all(_finite(state.arrays) | ~state.began_finite) & ~jnp.any(is_stuck(carry()))
    if (loop.by or SOLE_METRIC) in metrics:
        healthy = healthy & jnp.isfinite(metrics[loop.by or SOLE_METRIC])
    return Outcome(metrics, healthy, report)


def capture(loop: Loop, fixed: Point, *names: str) -> tuple[Loop, Point]:
    """Keeps only the functions named, so one that must be traced anew spoils no other's trace."""
    unused: dict[str, Any] = dict.fromkeys({"init", "step", "metric", "report"} - set(names))
    return loop._replace(**unused), {name: _hold(value) for name, value in fixed.items()}
