"""One training run as staged functions: its start, a stretch of its steps, and its assessment."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from megjax._backend.digest import digest
from megjax._backend.staging import Staged, stage_as_written
from megjax._backend.traits import count_rbg_keys, mesh_of, traits_of
from megjax._backend.versions import trace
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
from megjax._sweep.workers import on_mesh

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


class Trainer(NamedTuple):
    """The staged functions of a run. Each takes a point's traced values and a seed's key first.

    Attributes:
        start: returns the first `State`.
        advance: from a state and two step numbers to the state after the steps between them. With
            data, it also takes the step of a chunk's first batch, and the chunk's arrays.
        assess: from a state to its `Outcome`.
    """

    start: Staged
    advance: Staged
    assess: Staged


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


def _start(captured: tuple[Loop, Point], numbers: Point, key: jax.Array) -> State:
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


def _advance(
    captured: tuple[Loop, Point], numbers: Point, key: jax.Array, state: State, *stretch: Any
) -> State:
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


def _assess(captured: tuple[Loop, Point], numbers: Point, key: jax.Array, state: State) -> Outcome:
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


def _stretch_inputs(batch: BatchForm | None) -> tuple[Any, ...]:
    """Returns examples of what `advance` takes after the state."""
    count = np.int32(0)
    return (count, count) if batch is None else (count, count, count, batch.stacked())


def _captured(loop: Loop, fixed: Point, *names: str) -> tuple[Loop, Point]:
    """Keeps only the functions named, so one that must be traced anew spoils no other's trace."""
    unused: dict[str, Any] = dict.fromkeys({"init", "step", "metric", "report"} - set(names))
    return loop._replace(**unused), {name: _hold(value) for name, value in fixed.items()}


def _stage_advance(loop: Loop, fixed: Point, inputs: tuple[Any, ...], state: State) -> Staged:
    framing = () if state.form.frame else ("init",)
    captured = _captured(loop, fixed, "step", *framing)
    return stage_as_written(_advance, captured, *inputs, state, *_stretch_inputs(loop.batch))


class Model(NamedTuple):
    """A trainer for the points that share the values `fixed`, with the shapes of one run.

    Attributes:
        trainer: the staged functions.
        loop: the user's own.
        fixed: the values that are not traced.
        inputs: an example of the traced values, and a key.
        state: the shapes of a state.
        outcome: those of an outcome.
        mesh: the user's mesh, if each run needs it.
        advances: `advance` for each other form of batch that has come up.
    """

    trainer: Trainer
    loop: Loop
    fixed: Point
    inputs: tuple[Point, jax.Array]
    state: State
    outcome: Outcome
    mesh: Mesh | None
    advances: dict[BatchForm, Staged]

    def stretch_inputs(self, batch: BatchForm | None = None) -> tuple[Any, ...]:
        """Returns examples of what `advance` takes after the state, for batches of some form."""
        return _stretch_inputs(batch or self.loop.batch)

    def advance_on(self, batch: BatchForm | None) -> Staged:
        """Returns `advance` for batches of a form, such as that of a short last one."""
        if batch is None or batch == self.loop.batch:
            return self.trainer.advance
        if batch not in self.advances:
            loop = self.loop._replace(batch=batch)
            try:
                with on_mesh(self.mesh):
                    self.advances[batch] = _stage_advance(loop, self.fixed, self.inputs, self.state)
            except Exception as error:
                raise ValueError(
                    f"`data` gave a batch of {batch} after those of {self.loop.batch}, and the "
                    "step fails on it. If it is a short last batch, have the loader drop it, or "
                    f"let the step take any size. {type(error).__name__}: {error}"
                ) from error
        return self.advances[batch]

    def _with_inputs(self) -> list[tuple[Staged, tuple[Any, ...]]]:
        rests = (), (self.state, *self.stretch_inputs()), (self.state,)
        return [(x, (*self.inputs, *rest)) for x, rest in zip(self.trainer, rests, strict=True)]

    def digest(self) -> str:
        """Returns a hash of what the functions compute."""
        with on_mesh(self.mesh):
            return digest(*self._with_inputs())

    def batches_keys(self) -> bool:
        """Returns whether the points of one seed would draw from a batch of `rbg` keys."""
        for staged, inputs in self._with_inputs()[:2]:  # The runs take turns at `assess`.

            def pair(numbers: Point, key: jax.Array, *rest: Any, run: Staged = staged) -> Any:
                twice = jax.tree.map(lambda x: jnp.stack([x, x]), (numbers, rest[:1]))
                each = jax.vmap(lambda own, state: run(own, key, *state, *rest[1:]), axis_size=2)
                return each(*twice)

            with on_mesh(self.mesh):
                batched = trace(pair, *inputs)
            if count_rbg_keys(batched) != count_rbg_keys(staged.program.trace):
                return True
        return False


def _shapes(staged: Staged, mesh: Mesh | None) -> Tree:
    def shape(kind: Any) -> jax.ShapeDtypeStruct:
        sharding = None if mesh is None else NamedSharding(mesh, kind.sharding.spec)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)

    return jax.tree.map(shape, staged.output_types)


def _stage_on(mesh: Mesh | None, loop: Loop, fixed: Point, inputs: tuple[Any, Any]) -> Model:
    with on_mesh(mesh):
        start = stage_as_written(_start, _captured(loop, fixed, "init", "step"), *inputs)
        state = _shapes(start, mesh)
        advance = _stage_advance(loop, fixed, inputs, state)
        framing = () if state.form.frame else ("init",)
        captured = _captured(loop._replace(batch=None), fixed, "metric", "report", *framing)
        assess = stage_as_written(_assess, captured, *inputs, state)
    trainer = Trainer(start, advance, assess)
    return Model(trainer, loop, fixed, inputs, state, _shapes(assess, None), mesh, {})


def stage_model(
    loop: Loop, fixed: Point, numbers: Point, key: jax.Array, users_mesh: Mesh | None
) -> Model:
    """Checks and traces the user's functions, given an example of a point's traced `numbers`.

    They are traced without a mesh first, since runs that need none can each have their own device.
    """
    inputs, failure = (numbers, key), None
    try:
        model = _stage_on(None, loop, fixed, inputs)
    except Exception as error:
        if users_mesh is None:
            raise
        failure = error
        mesh: Mesh | None = users_mesh
    else:
        traits = list(map(traits_of, model.trainer))
        if not any(trait.needs_mesh for trait in traits):
            return model
        named = [*(trait.mesh for trait in traits), *map(mesh_of, jax.tree.leaves(model.trainer))]
        mesh = next(filter(None, named), users_mesh)
    if mesh is None or mesh.is_multi_process:
        raise ValueError(
            "The functions use a mesh, which must be made of this process's devices, as by "
            "`jax.make_mesh(shape, names, devices=jax.local_devices())`. Call the sweep under "
            "`jax.set_mesh` of that mesh."
        ) from failure
    return _stage_on(mesh, loop, fixed, inputs)
