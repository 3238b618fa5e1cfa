"""Runs one rung of a training sweep block by block, with blocks sized to fit the memory bound."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from megjax._core.tree import Tree
from megjax._sweep.grid import Grid, points_at
from megjax._sweep.halving import Rung, rank
from megjax._sweep.resources import canonical, cores_each, default_width, device_room, nbytes
from megjax._sweep.trainer import ROWS, Block, Trainer, advance_block, assess_block, start_block

# A rung returns to Python, which shows progress and hears Ctrl-C, at least this many times. A
# return costs about as much as a few steps of a tiny model.
_PAUSES = 16
# With fewer runs than this, a block's time goes to launching kernels, so do not split it.
_FEWEST_RUNS = 8


class Job(NamedTuple):
    """What all rungs share.

    Attributes:
        trainer: the staged functions.
        carry: the shapes of one run's params and state.
        grid: the values of each keyword.
        seeds: the seeds.
        recorded_steps: the steps after which the curves have a point.
        devices: the devices to use.
        batch_size: the most runs in a block on one device, or None for what suits it.
        max_bytes: the bound on memory.
    """

    trainer: Trainer
    carry: Tree
    grid: Grid
    seeds: np.ndarray
    recorded_steps: np.ndarray
    devices: Sequence[Any]
    batch_size: int | None
    max_bytes: int


class Runs(NamedTuple):
    """Some runs on the host: each one's number, `point * len(seeds) + seed`, and data, stacked."""

    numbers: np.ndarray
    data: Tree

    def at(self, places: np.ndarray) -> "Runs":
        """Returns the runs that `places` index."""
        return jax.tree.map(lambda leaf: leaf[places], self)


class Scores(NamedTuple):
    """The results, which the rungs fill in. The first axis of each array is the run's number."""

    final: np.ndarray
    curves: np.ndarray
    reports: Tree


@dataclasses.dataclass(frozen=True)
class _BlockLayout:
    """Blocks of runs, of which `streams` advance side by side, and their compiled programs."""

    numbers: np.ndarray  # The runs' numbers, by block, row and column. Padding repeats a run.
    streams: int
    place: Callable[[Tree], Tree]
    trainer: Trainer
    start: Any
    advance: Any
    assess: Any

    def block_bytes(self) -> int:
        """Returns what a block needs on each device, the field's and metric's arrays included."""
        plans = [program.memory_analysis() for program in (self.advance, self.assess)]
        plans = [plan for plan in plans if plan is not None]
        outputs = sum(plan.output_size_in_bytes for plan in plans)
        # The outputs exist on the device, and again on their way to the host.
        return 2 * outputs + max((plan.temp_size_in_bytes for plan in plans), default=0)


def _ceil(top: int, bottom: int) -> int:
    return -(-top // bottom)


def _arrange(points: np.ndarray, seeds: int, width: int, devices: int, streams: int) -> np.ndarray:
    """Returns the runs' numbers by block, row and column, with at most `width` for each device."""
    groups = max(_ceil(points.size, width), _ceil(devices * streams, seeds))
    columns = _ceil(points.size, groups)
    grouped = np.pad(points, (0, -points.size % columns), "edge").reshape(-1, 1, columns)
    # All seeds of a point come together, so that it can be ranked, and forgotten, early.
    rows = (grouped * seeds + np.arange(seeds)[None, :, None]).reshape(-1, columns)
    blocks = streams * _ceil(len(rows), streams * devices * (width // columns))
    height = devices * _ceil(len(rows), blocks * devices)
    return np.pad(rows, [(0, -len(rows) % height), (0, 0)], "edge").reshape(-1, height, columns)


def _block(job: Job, numbers: np.ndarray) -> Block:
    points, seeds = np.divmod(numbers, job.seeds.size)
    return Block(job.seeds[seeds[:, 0]], points_at(job.grid, points, job.carry[0]))


def _compile(job: Job, numbers: np.ndarray, devices: Sequence[Any], streams: int) -> _BlockLayout:
    mesh = Mesh(np.array(devices), (ROWS,))
    by_rows, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ([ROWS], []))
    trainer = jax.device_put(jax.tree.map(canonical, job.trainer), whole)
    block = jax.device_put(_block(job, numbers[0]), by_rows)
    carries = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(numbers.shape[1:] + x.shape, x.dtype, sharding=by_rows),
        job.carry,
    )
    count = np.int32(0)
    return _BlockLayout(
        numbers,
        streams,
        lambda tree: jax.device_put(tree, by_rows),
        trainer,
        functools.partial(start_block, mesh=mesh),  # Only the first rung needs it compiled.
        advance_block.lower(trainer, block, carries, count, count, mesh=mesh).compile(),
        assess_block.lower(trainer, carries, mesh=mesh).compile(),
    )


def _fit(job: Job, points: np.ndarray, reserved: int) -> _BlockLayout:
    """Returns the widest layout that fits beside `reserved` bytes, or raises if none does."""
    runs, free = points.size * job.seeds.size, job.max_bytes - reserved
    devices, streams = job.devices[:runs], cores_each(job.devices)
    streams = max(1, min(streams, runs // (_FEWEST_RUNS * len(devices))))
    width = job.batch_size or default_width(devices[0], job.carry[0])
    needed = 2 * nbytes(job.carry)  # For each run, until the compiler tells more.
    while True:
        room = device_room(devices, free)
        width = min(width, room // (streams * needed))
        if width < 1 and streams * len(devices) == 1:
            raise ValueError(
                f"One run needs {needed:.3g} bytes, and the results with the runs that are kept "
                f"need {reserved:.3g}, but the device or `max_bytes` allows {job.max_bytes:.3g}. "
                "Raise `max_bytes`, or use fewer points or seeds, or no `halving`."
            )
        if width < 1:
            devices = devices if streams > 1 else devices[: len(devices) // 2]
            streams = width = 1
            continue
        numbers = _arrange(points, job.seeds.size, width, len(devices), streams)
        layout = _compile(job, numbers, devices, streams)
        if streams * layout.block_bytes() <= room:
            return layout
        width = numbers[0].size // len(devices)
        needed = _ceil(layout.block_bytes(), width)


def _pauses(job: Job, rung: Rung) -> list[int]:
    """Returns the steps at which a rung begins, returns to Python, and ends."""
    recorded = [t for t in job.recorded_steps.tolist() if rung.first < t < rung.last]
    even = np.linspace(rung.first, rung.last, _PAUSES + 1).astype(int).tolist()
    return sorted({*recorded, *even})


def _waves(
    job: Job, rung: Rung, layout: _BlockLayout, resumed: Runs | None, scores: Scores, tell: Any
) -> Iterator[tuple[np.ndarray, Tree, Tree]]:
    """Trains the blocks and fills in `scores`. Yields each one's numbers, carries and params."""
    columns = {t: column for column, t in enumerate(job.recorded_steps.tolist())}
    trainer, seen = layout.trainer, np.zeros(len(scores.final), bool)

    def begin(numbers: np.ndarray, block: Block) -> Tree:
        if resumed is None:
            return layout.start(trainer, block)
        return layout.place(resumed.at(np.searchsorted(resumed.numbers, numbers)).data)

    def advance(block: Block, carries: Tree, first: int, last: int) -> tuple[Tree, Any]:
        carries = layout.advance(trainer, block, carries, np.int32(first), np.int32(last))
        wanted = last in columns or last == rung.last
        return jax.block_until_ready((carries, layout.assess(trainer, carries) if wanted else None))

    # Only compiled programs run on the threads, which do not inherit this one's JAX settings.
    with ThreadPoolExecutor(layout.streams) as threads:
        each = threads.map if layout.streams > 1 else map
        for i in range(0, len(layout.numbers), layout.streams):
            wave = layout.numbers[i : i + layout.streams]
            new_runs = np.unique(wave[~seen[wave]]).size
            seen[wave] = True
            blocks = [layout.place(_block(job, numbers)) for numbers in wave]
            carries = list(map(begin, wave, blocks))
            for first, last in itertools.pairwise(_pauses(job, rung)):
                steps = itertools.repeat(first), itertools.repeat(last)
                results = list(each(advance, blocks, carries, *steps))
                carries = [result[0] for result in results]
                if last in columns:
                    for numbers, (_, outcome) in zip(wave, results, strict=True):
                        scores.curves[numbers, columns[last]] = outcome.score
                tell(new_runs * (last - first))
            for numbers, (carry, outcome) in zip(wave, results, strict=True):
                stores = jax.tree.leaves((scores.final, scores.reports))
                found = jax.tree.leaves((outcome.score, outcome.report))
                for store, values in zip(stores, found, strict=True):
                    store[numbers] = values
                yield numbers, carry, outcome.params


def run_rung(
    job: Job,
    rung: Rung,
    resumed: Runs | None,
    scores: Scores,
    is_last: bool,
    tell: Callable[[int], Any],
) -> Runs:
    """Takes the `resumed` runs, or at first all, through a rung, and returns those that survive.

    Their data is their carries, or after the last rung their `eval_params`. `tell` hears how many
    more steps the runs have taken between them.
    """
    seeds = job.seeds.size
    entered = np.arange(len(scores.final)) if resumed is None else resumed.numbers
    # The survivors so far are copied each time that a block joins them.
    kept_bytes = 2 * rung.survivors * seeds * nbytes(job.carry[0] if is_last else job.carry)
    layout = _fit(job, entered[::seeds] // seeds, nbytes((scores, resumed)) + kept_bytes)
    done = np.zeros(len(scores.final), bool)
    parts: list[Runs] = []
    for numbers, carries, params in _waves(job, rung, layout, resumed, scores, tell):
        flat = jax.tree.map(
            lambda x, count=numbers.size: np.asarray(x).reshape(count, *x.shape[2:]),
            Runs(numbers, params if is_last else carries),
        )
        unique, places = np.unique(numbers, return_index=True)
        parts.append(flat.at(places[~done[unique]]))
        done[numbers] = True
        complete = np.flatnonzero(done.reshape(-1, seeds).all(axis=1))
        beaten = complete[rank(scores.final.reshape(-1, seeds)[complete])[rung.survivors :]]
        parts = [part.at(~np.isin(part.numbers // seeds, beaten)) for part in parts]
        parts = [jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)]
    return parts[0].at(np.argsort(parts[0].numbers))
