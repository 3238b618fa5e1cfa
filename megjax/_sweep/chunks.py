"""Runs a grid chunk by chunk, in pools and batches that are sized to fit the memory bound.

A lane holds the run of one grid point. A pool is the lanes that a device holds at one time, of
which it steps a batch together. A stream is a thread that works on one pool on every device.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from megjax._core.solution import Solution
from megjax._core.staging import jit
from megjax._sweep.grid import Grid, check_concrete, points_at, shape_of
from megjax._sweep.pool import AXIS, Pool, Task, collect, fill, lane_solution, new_lane, work
from megjax._sweep.resources import (
    canonical,
    cores_each,
    default_bytes,
    default_width,
    device_room,
    nbytes,
    power_below,
)

# A larger pool gains nothing: its batches are already full nearly all of the time.
_POOL_LANES, _POOL_BYTES = 2**14, 2**27
# So few runs are cheaper one by one than in the narrowest batch.
_STRAGGLERS = 3
# A device takes part only if it has room for this many lanes: a run, and its working copies.
_FEWEST_LANES = 4

# Is told how many more runs have ended.
_Report: TypeAlias = Callable[[int], Any]


class Options(NamedTuple):
    """The arguments of `sweep` that shape its compiled programs."""

    devices: Sequence[Any]
    batch_size: int | None
    max_bytes: int | None
    has_aux: bool
    record: int


@dataclasses.dataclass(frozen=True)
class PoolLayout:
    """The layout of a sweep: on each device, `streams` pools of `lanes` runs, `width` a batch."""

    task: Task
    grid: Grid
    options: Options
    mesh: Mesh
    streams: int
    lanes: int
    width: int

    def interleave(self, first: int) -> np.ndarray:
        """Returns each stream's flat grid indices, for the chunk that starts at `first`.

        Neighbouring points take about as long as each other. Interleaving them gives every stream
        and device a similar mix of slow and fast points.
        """
        indices = first + np.arange(self.streams * self.mesh.size * self.lanes)
        return indices.reshape(self.lanes, -1).T.reshape(self.streams, -1)

    def fill(self, indices: np.ndarray, wanted: np.ndarray) -> Pool:
        """Starts the runs at the `wanted` flat indices."""
        points = points_at(self.grid, np.where(wanted, indices, 0), self.task.params)
        data = jax.device_put((points, wanted), NamedSharding(self.mesh, PartitionSpec(AXIS)))
        return fill(self.task, *data, mesh=self.mesh, record=self.options.record)

    def scratch_bytes(self) -> int:
        """Returns what the compiler sets aside for a batch, the field's own included."""
        indices = self.interleave(0)[0]
        pool = self.fill(indices, indices < 0)
        memory = (
            work.lower(self.task, pool, mesh=self.mesh, width=self.width)
            .compile()
            .memory_analysis()
        )
        return 0 if memory is None else memory.temp_size_in_bytes


@functools.partial(jit, static_argnames=("record", "has_aux"))
def _one_point(task: Task, point: Grid, record: int, has_aux: bool) -> tuple[Any, Solution]:
    lane = new_lane(task, point, record)
    return lane, lane_solution(task, lane, has_aux)


def make_layout(task: Task, grid: Grid, options: Options) -> PoolLayout:
    """Sizes the pools and batches, or raises if the result and one run exceed the memory bound."""
    size = math.prod(shape_of(grid))
    point = points_at(grid, 0, task.params)
    lane, solution = _one_point.eval_shape(task, point, options.record, options.has_aux)
    bound = default_bytes() if options.max_bytes is None else options.max_bytes
    limit = f"`max_bytes`, {bound:.3g}" + " (half of the memory)" * (options.max_bytes is None)
    result = size * nbytes(solution)
    if result > bound:
        raise ValueError(
            f"The result for the {size} points of `grid` would take {result:.3g} bytes, more than "
            f"{limit}. Sweep a coarser grid or a part at a time, lower `record`, or raise it."
        )

    # A lane's solution exists on the device, and again on its way into the result.
    lane_bytes = nbytes(lane) + 2 * nbytes(solution)
    devices = options.devices[: max(1, min(size, (bound - result) // (_FEWEST_LANES * lane_bytes)))]
    room = device_room(devices, bound - result)
    mesh = Mesh(np.array(devices), (AXIS,))
    task = jax.device_put(jax.tree.map(canonical, task), NamedSharding(mesh, PartitionSpec()))
    check_concrete(task)

    width = options.batch_size or default_width(devices[0], task.params)
    # A further stream pays only if it gets at least two batches.
    streams = max(1, min(cores_each(devices), size // (2 * width * len(devices))))
    # Powers of two, so that grids of similar size share their compiled programs.
    needed = power_below(2 * -(-size // (streams * len(devices))) - 1)
    lanes = max(power_below(min(_POOL_LANES, _POOL_BYTES // lane_bytes) // streams), width)
    # The pools get half of the room, and the compiler's scratch space the rest.
    lanes = min(lanes, needed, power_below(room // (2 * streams * lane_bytes)))
    layout = PoolLayout(task, grid, options, mesh, streams, lanes, min(width, lanes))
    while (scratch := layout.scratch_bytes()) + layout.lanes * lane_bytes > room:
        if layout.lanes == 1:
            raise ValueError(
                f"One run needs {scratch + lane_bytes:.3g} bytes beside the result's {result:.3g}, "
                f"but the device or {limit}, leaves it {room:.3g}. Raise the bound, or call "
                "`solve` for each point."
            )
        width = power_below(min(layout.width * room // (2 * scratch), layout.width // 2))
        lanes = layout.lanes if layout.width > 1 else 1
        layout = dataclasses.replace(layout, lanes=lanes, width=width)
    affordable = room // (scratch + layout.lanes * lane_bytes)
    return dataclasses.replace(layout, streams=min(streams, affordable))


def _drain(layout: PoolLayout, pools: list[Pool], live: int, report: _Report) -> list[Pool]:
    """Works on the streams' pools, side by side, until their `live` runs have ended."""
    task = layout.task

    # Compiled on this thread, whose JAX settings the others do not inherit.
    @functools.cache
    def program(width: int) -> Callable[[Task, Pool], Pool]:
        return work.lower(task, pools[0], mesh=layout.mesh, width=width).compile()

    def finished(compiled: Callable[[Task, Pool], Pool], pool: Pool) -> Pool:
        return jax.block_until_ready(compiled(task, pool))

    width = layout.width
    with ThreadPoolExecutor(layout.streams) as threads:
        each = threads.map if layout.streams > 1 else map
        while True:
            counts = np.array([pool.live for pool in pools])
            report(live - int(counts.sum()))
            live = int(counts.sum())
            if live == 0:
                return pools
            pools = list(each(functools.partial(finished, program(width)), pools))
            # Stragglers get a program of their own only once they have outlasted a whole call.
            if counts.max() <= _STRAGGLERS < width:
                width = 1


def run_grid(layout: PoolLayout, report: _Report) -> Solution:
    """Returns all solutions as NumPy arrays."""
    shape = shape_of(layout.grid)
    size = math.prod(shape)
    results: list[np.ndarray] = []
    settings: dict[str, Any] = {"width": layout.width, "has_aux": layout.options.has_aux}
    for first in range(0, size, layout.streams * layout.mesh.size * layout.lanes):
        shares = layout.interleave(first)
        pools = [layout.fill(indices, indices < size) for indices in shares]
        pools = _drain(layout, pools, int((shares < size).sum()), report)
        for indices in shares:
            solutions = collect(layout.task, pools.pop(0), mesh=layout.mesh, **settings)
            leaves, structure = jax.tree.flatten(solutions)
            results = results or [np.empty((size, *x.shape[1:]), x.dtype) for x in leaves]
            for result, leaf in zip(results, leaves, strict=True):
                result[indices[indices < size]] = np.asarray(leaf)[indices < size]
    return jax.tree.unflatten(structure, [x.reshape(shape + x.shape[1:]) for x in results])
