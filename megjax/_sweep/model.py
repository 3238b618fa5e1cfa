"""Stages the functions of a training run, for the points that can share one trace of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from megjax._backend.digest import digest
from megjax._backend.staging import Staged, stage_as_written
from megjax._backend.traits import count_rbg_keys, mesh_of, traits_of
from megjax._backend.versions import trace
from megjax._core.tree import Tree
from megjax._sweep.data import BatchForm
from megjax._sweep.points import Point
from megjax._sweep.trainer import Loop, Outcome, State, advance_run, assess_run, capture, start_run
from megjax._sweep.workers import on_mesh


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


def _stretch_inputs(batch: BatchForm | None) -> tuple[Any, ...]:
    """Returns examples of what `advance` takes after the state."""
    count = np.int32(0)
    return (count, count) if batch is None else (count, count, count, batch.stacked())


def _stage_advance(loop: Loop, fixed: Point, inputs: tuple[Any, ...], state: State) -> Staged:
    framing = () if state.form.frame else ("init",)
    captured = capture(loop, fixed, "step", *framing)
    return stage_as_written(advance_run, captured, *inputs, state, *_stretch_inputs(loop.batch))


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
        start = stage_as_written(start_run, capture(loop, fixed, "init", "step"), *inputs)
        state = _shapes(start, mesh)
        advance = _stage_advance(loop, fixed, inputs, state)
        framing = () if state.form.frame else ("init",)
        captured = capture(loop._replace(batch=None), fixed, "metric", "report", *framing)
        assess = stage_as_written(assess_run, captured, *inputs, state)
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
