"""The compiled part of `sweep`: a pool of runs on each device, of which only the live ones work.

Live runs wait in a ring queue. A turn takes a batch from its front, gives each run a few steps and
a verdict, and puts the survivors at the back. So batches stay full, and slow runs advance together
instead of trailing one by one. Devices never communicate.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from megjax._backend.compiling import jit
from megjax._backend.staging import Staged
from megjax._core.problem import Problem
from megjax._core.solution import Solution
from megjax._core.tree import Array, Tree
from megjax._solver.driver import finish, start
from megjax._solver.run import Limits, Method, Run
from megjax._solver.verdict import judge
from megjax._sweep.workers import on_each_device

# Turns between returns to Python, which shows progress and hears Ctrl-C.
_TURNS = 32
# A draining batch narrows by these factors. Each is compiled, so a batch of fewer runs than
# `_WORTH_NARROWING`, which has little to save, does without.
_NARROWINGS, _WORTH_NARROWING = (2, 8), 16


class Task(NamedTuple):
    """What all runs share. `build(point, params)` returns the method of one grid point."""

    problem: Problem
    build: Staged
    params: Tree
    limits: Limits


class Lane(NamedTuple):
    """One run with its grid point, its method's scalars, and its problem's η."""

    point: dict[str, jax.Array]
    scalars: list[jax.Array | None]
    step: Array
    run: Run


class Pool(NamedTuple):
    """Stacked lanes. The `live` running ones are listed in the ring `queue`, from `head` on."""

    lanes: Lane
    queue: jax.Array
    head: jax.Array
    live: jax.Array


def new_lane(task: Task, point: dict[str, Any], record: int) -> Lane:
    """Starts the run of one grid point."""
    method = task.build(point, task.params)
    problem, run = start(task.problem, method, task.params, task.limits, record)
    scalars = [None if jnp.ndim(leaf) else leaf for leaf in jax.tree.leaves(method)]
    return Lane(point, scalars, problem.step, run)


def _unpack(task: Task, lane: Lane) -> tuple[Problem, Method]:
    """Returns a lane's problem and method.

    Scalars are stored, as they may be dear to compute (by `tune`, say). Arrays are rebuilt, so that
    one that all points share, such as a preconditioner, exists only once.
    """
    leaves, structure = jax.tree.flatten(task.build(lane.point, task.params))
    merged = [new if old is None else old for new, old in zip(leaves, lane.scalars, strict=True)]
    return dataclasses.replace(task.problem, step=lane.step), jax.tree.unflatten(structure, merged)


def _advance(task: Task, lane: Lane) -> Run:
    """Takes a few steps, or none if the start is yet to be judged."""
    problem, method = _unpack(task, lane)
    max_evals = jnp.where(lane.run.monitor.at_start, 0, task.limits.max_evals)
    return method.advance(problem, lane.run, task.limits._replace(max_evals=max_evals))


def _advance_first(width: int, task: Task, batch: Lane) -> Run:
    """Advances the first `width` runs of the batch, and leaves the others as they are."""
    runs = jax.vmap(functools.partial(_advance, task))(jax.tree.map(lambda x: x[:width], batch))
    return jax.tree.map(lambda new, x: jnp.concatenate([new, x[width:]]), runs, batch.run)


def _proceed(task: Task, batch: Lane, live: jax.Array, width: int) -> Run:
    """The loop of `solve`, cut after the verdict so that an ended run takes no further turn.

    Only the first `live` runs matter, so the steps narrow as the pool drains. The verdicts do not:
    they are cheap to run and dear to compile.
    """
    widths = [width, *(width // factor for factor in _NARROWINGS if width >= _WORTH_NARROWING)]
    branches = [functools.partial(_advance_first, each) for each in widths]
    narrowest = jnp.sum(live <= jnp.array(widths[1:], jnp.int32))
    batch = batch._replace(run=jax.lax.switch(narrowest, branches, task, batch))
    return jax.vmap(lambda lane: judge(*_unpack(task, lane), lane.run, task.limits, task.params))(
        batch
    )


def lane_solution(task: Task, lane: Lane, has_aux: bool) -> Solution:
    """Returns the solution of a lane that has ended. The aux's evaluation is not counted here."""
    solution = finish(*_unpack(task, lane), lane.run)
    aux = task.problem.field(solution.params)[2] if has_aux else None
    return dataclasses.replace(solution, aux=aux)


def _enqueue(pool: Pool, indices: jax.Array, chosen: jax.Array) -> Pool:
    """Puts the `chosen` ones of `indices` at the back of the queue."""
    size = pool.queue.size
    ranks = jnp.cumsum(chosen, dtype=jnp.int32)
    places = jnp.where(chosen, (pool.head + pool.live + ranks - 1) % size, size)
    queue = pool.queue.at[places].set(indices, mode="drop")
    return pool._replace(queue=queue, live=pool.live + ranks[-1])


def _turn(task: Task, pool: Pool, width: int) -> Pool:
    """Advances the first `width` runs of the queue, and queues those that go on."""
    size, slots = pool.queue.size, jnp.arange(width, dtype=jnp.int32)
    # Spare slots repeat the first run, so that they never prolong the turn.
    used = slots < pool.live
    indices = pool.queue[(pool.head + jnp.where(used, slots, 0)) % size]
    batch = jax.tree.map(lambda x: x[indices], pool.lanes)
    runs = _proceed(task, batch, pool.live[0], width)
    targets = jnp.where(used, indices, size)
    stored = jax.tree.map(lambda x, new: x.at[targets].set(new, mode="drop"), pool.lanes.run, runs)
    taken = jnp.minimum(pool.live, width)
    lanes = pool.lanes._replace(run=stored)
    rest = Pool(lanes, pool.queue, (pool.head + taken) % size, pool.live - taken)
    return _enqueue(rest, indices, used & runs.running)


@functools.partial(jit, static_argnames=("mesh", "record"))
def fill(
    task: Task, points: dict[str, jax.Array], wanted: jax.Array, *, mesh: Mesh, record: int
) -> Pool:
    """Starts a run at each point. Those that are not `wanted` are padding, and never run."""

    def local(task: Task, data: tuple[dict[str, jax.Array], jax.Array]) -> Pool:
        points, wanted = data
        lanes = jax.vmap(lambda point: new_lane(task, point, record))(points)
        indices, zero = jnp.arange(wanted.size, dtype=jnp.int32), jnp.zeros(1, jnp.int32)
        return _enqueue(Pool(lanes, indices, zero, zero), indices, wanted & lanes.run.running)

    return on_each_device(mesh, local, task, (points, wanted))


@functools.partial(jit, static_argnames=("mesh", "width"), donate_argnames="pool")
def work(task: Task, pool: Pool, *, mesh: Mesh, width: int) -> Pool:
    """Takes some turns of `width` runs, on each device that has live ones."""

    def local(task: Task, pool: Pool) -> Pool:
        return jax.lax.while_loop(
            lambda carry: (carry[0] < _TURNS) & (carry[1].live[0] > 0),
            lambda carry: (carry[0] + 1, _turn(task, carry[1], width)),
            (0, pool),
        )[1]

    return on_each_device(mesh, local, task, pool)


@functools.partial(jit, static_argnames=("mesh", "width", "has_aux"))
def collect(task: Task, pool: Pool, *, mesh: Mesh, width: int, has_aux: bool) -> Solution:
    """Returns the stacked solutions. The field runs on `width` of them at a time, for their aux."""

    def local(task: Task, lanes: Lane) -> Solution:
        solution = functools.partial(lane_solution, task, has_aux=has_aux)
        return jax.lax.map(solution, lanes, batch_size=width if has_aux else pool.queue.size)

    return on_each_device(mesh, local, task, pool.lanes)
