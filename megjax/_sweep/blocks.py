"""Training runs in blocks that advance together, sized to fit the memory bound.

A block has a row for each seed that it covers, and a column for each of that row's points. So a row
draws its start and its batches once for all its runs. Devices split the rows, unless each run
spans a mesh of the user's. A run's number is `point * len(seeds) + seed`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from megjax._backend.compiling import jit
from megjax._backend.staging import Staged
from megjax._backend.traits import traits_of
from megjax._core.tree import Tree
from megjax._sweep.data import BatchForm, Chunk
from megjax._sweep.model import Model
from megjax._sweep.points import Point, Points
from megjax._sweep.trainer import Outcome, State
from megjax._sweep.workers import (
    Resources,
    Workers,
    ceil_divide,
    default_width,
    fit,
    nbytes,
    on_each_device,
    on_mesh,
)

# With fewer runs than this, a block's time goes to launching kernels, so do not split it.
_FEWEST_RUNS = 8
# A carry is about this many copies of the params, since it holds an optimizer's moments.
_COPIES = 4


class Runs(NamedTuple):
    """All runs of a sweep: one for each point and seed. `key` is what the seeds are folded into."""

    points: Points
    seeds: np.ndarray
    key: jax.Array


class Block(NamedTuple):
    """The seed of each row, and the traced values of each run's point."""

    seeds: Any
    points: Point


def _each(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """`jax.vmap`, except that a batch of one is compiled as the run itself, which can be faster."""
    if size > 1:
        return jax.vmap(function, axis_size=size)
    return lambda *batch: jax.tree.map(
        lambda x: jnp.asarray(x)[None], function(*jax.tree.map(lambda x: x[0], batch))
    )


def _in_turn(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    if size == 1:
        return _each(function, size)
    return lambda *batch: jax.lax.map(lambda run: function(*run), batch)


def _on_each_run(
    mesh: Mesh | None, columns: Callable[..., Any], shared: Tree, block: Block, *states: State
) -> Any:
    """Returns `function(point, key, *state, *rest)`, where `shared` is `(function, key, *rest)`.

    The devices of `mesh` split the rows. With None, the function uses the devices as it likes.
    """

    def local(shared: Tree, rows: Tree) -> Any:
        function, key, *rest = shared

        def row(block: Block, *states: State) -> Any:
            seed_key = jax.random.fold_in(key, block.seeds)
            run = lambda point, *state: function(point, seed_key, *state, *rest)  # noqa: E731
            return columns(run)(block.points, *states)

        return _each(row, len(rows[0].seeds))(*rows)

    if mesh is None:
        return local(shared, (block, *states))
    return on_each_device(mesh, local, shared, (block, *states))


@functools.partial(jit, static_argnames=("mesh", "columns"))
def start_block(
    start: Staged, key: jax.Array, block: Block, *, mesh: Mesh | None, columns: int
) -> State:
    """Returns the first state of each run."""
    return _on_each_run(mesh, functools.partial(_each, size=columns), (start, key), block)


@functools.partial(jit, static_argnames=("mesh", "columns"), donate_argnames="states")
def advance_block(
    advance: Staged,
    key: jax.Array,
    block: Block,
    states: State,
    *stretch: Any,
    mesh: Mesh | None,
    columns: int,
) -> State:
    """Takes the steps between the first two of `stretch`. All runs share the rest, the batches."""
    together = functools.partial(_each, size=columns)
    return _on_each_run(mesh, together, (advance, key, *stretch), block, states)


@functools.partial(jit, static_argnames=("mesh", "columns"))
def assess_block(
    assess: Staged, key: jax.Array, block: Block, states: State, *, mesh: Mesh | None, columns: int
) -> Outcome:
    """Returns each run's outcome. A row's runs take turns, as a metric may read all the data."""
    in_turn = functools.partial(_in_turn, size=columns)
    return _on_each_run(mesh, in_turn, (assess, key), block, states)


def _arrange(
    points: np.ndarray, seeds: int, width: int, devices: int, streams: int, one_row: bool = False
) -> np.ndarray:
    """Returns the runs' numbers by block, row and column, with at most `width` for each device."""
    groups = max(ceil_divide(points.size, width), ceil_divide(devices * streams, seeds))
    columns = ceil_divide(points.size, groups)
    grouped = np.pad(points, (0, -points.size % columns), "edge").reshape(-1, 1, columns)
    # All seeds of a point come together, so that it can be ranked, and forgotten, early.
    rows = (grouped * seeds + np.arange(seeds)[None, :, None]).reshape(-1, columns)
    rows_each = 1 if one_row else width // columns
    blocks = streams * ceil_divide(len(rows), streams * devices * rows_each)
    height = devices * ceil_divide(len(rows), blocks * devices)
    return np.pad(rows, [(0, -len(rows) % height), (0, 0)], "edge").reshape(-1, height, columns)


@dataclasses.dataclass(eq=False)
class BlockLayout:
    """Blocks of one shape, and their programs, which are compiled when they are first wanted.

    Attributes:
        runs: all runs of the sweep.
        model: what these runs compute.
        workers: where they do so.
        numbers: the runs' numbers, by block, row and column. Padding repeats a run.
        share: the bytes that a stream may use on each device.
        keeps_best: whether each run has a second state on the host, that of its best step.
        compiled: the programs so far, by name and by the form of their batches.
    """

    runs: Runs
    model: Model
    workers: Workers
    numbers: np.ndarray
    share: int
    keeps_best: bool
    compiled: dict[tuple[str, BatchForm | None], Any] = dataclasses.field(default_factory=dict)

    @property
    def width(self) -> int:
        return self.numbers[0].size // self.workers.parts

    def block(self, numbers: np.ndarray) -> Block:
        """Returns the seeds and the points of one block, on its devices."""
        points, seeds = np.divmod(numbers, self.runs.seeds.size)
        dtype = jax.dtypes.canonicalize_dtype(float)
        values = self.runs.points.traced(points, dtype, self.model.fixed)
        return self.workers.split(Block(self.runs.seeds[seeds[:, 0]], values))

    @functools.cached_property
    def _shardings(self) -> State:
        """Those of a block's states. A run that spans a mesh keeps the layout that `init` gave."""
        if not self.workers.spans:
            return jax.tree.map(lambda _: self.workers.shares, self.model.state)

        def choose(shape: Any, compiled: Any) -> Any:
            if isinstance(compiled, NamedSharding):
                return compiled
            return NamedSharding(self.workers.mesh, PartitionSpec(None, None, *shape.sharding.spec))

        start: Any = self.program("start").func
        return jax.tree.map(choose, self.model.state, start.output_shardings)

    def place(self, states: State) -> State:
        """Puts a block's states on its devices."""
        return jax.device_put(states, self._shardings)

    def settle(self, states: State) -> State:
        """Lays out states from a program as the next expects them. On a mesh, XLA is free."""
        return self.place(states) if self.workers.spans else states

    def trace(self, name: str, batch: BatchForm | None = None) -> tuple[Any, tuple[Staged, Any]]:
        """Traces the program of a trainer's function. Also returns its first two arguments."""
        model, workers, shape = self.model, self.workers, self.numbers.shape[1:]
        program = {"start": start_block, "advance": advance_block, "assess": assess_block}[name]
        function = model.advance_on(batch) if name == "advance" else getattr(model.trainer, name)
        shared = workers.replicate((function, self.runs.key))
        examples: list[Any] = [self.block(self.numbers[0])]

        def example(x: Any, sharding: Any, axes: tuple[int, ...] = shape) -> Any:
            return jax.ShapeDtypeStruct(axes + x.shape, x.dtype, sharding=sharding)

        if name != "start":
            examples.append(jax.tree.map(example, model.state, self._shardings))
        if name == "advance":
            stretch = model.stretch_inputs(batch)
            examples += jax.tree.map(lambda x: example(x, workers.whole, ()), stretch)
        mesh = None if workers.spans else workers.mesh
        return program.trace(*shared, *examples, mesh=mesh, columns=shape[1]), shared

    def program(self, name: str, batch: BatchForm | None = None) -> functools.partial[Any]:
        """Returns that program, compiled, and with those arguments given."""
        key = name, None if batch == self.model.loop.batch else batch
        if key not in self.compiled:
            with on_mesh(self.model.mesh):
                traced, shared = self.trace(*key)
                self.compiled[key] = functools.partial(traced.lower().compile(), *shared)
        return self.compiled[key]

    def advance(self, first: int, last: int, chunk: Chunk | None) -> tuple[Any, tuple[Any, ...]]:
        """Returns the program for a stretch, and what it takes after a block and its states."""
        steps = np.int32(first), np.int32(last)
        if chunk is None:
            return self.program("advance"), steps
        # Every wave on these devices reads the same copy.
        if (whole := self.workers.whole) not in chunk.copies:
            chunk.copies[whole] = jax.device_put(chunk.arrays, whole)
        batches = np.int32(chunk.first), chunk.copies[whole]
        return self.program("advance", chunk.form), (*steps, *batches)

    @functools.cached_property
    def _memory_plans(self) -> list[Any]:
        programs: list[Any] = [self.program(name).func for name in ("advance", "assess")]
        return [plan for program in programs if (plan := program.memory_analysis()) is not None]

    def resting_bytes(self) -> int:
        """Returns what a block keeps between stretches, on each device and for it on the host."""
        outputs = sum(plan.output_size_in_bytes for plan in self._memory_plans)
        # The outputs exist on the device and in the runs kept, and for a best step once more.
        return 2 * (1 + self.keeps_best) * outputs

    def device_bytes(self) -> int:
        """Returns what a block needs on each device, the step's and metric's arrays included."""
        scratch = max((plan.temp_size_in_bytes for plan in self._memory_plans), default=0)
        # On their way to the host, the outputs also exist as rows of bytes.
        return 3 * self.resting_bytes() // 2 + scratch

    def spare_bytes(self) -> int:
        """Returns what is left on each device while every stream works on a block."""
        return self.workers.streams * (self.share - self.device_bytes())


def _suited_width(model: Model, device: Any) -> int:
    # Convolutions with a kernel for each run become grouped ones, which a CPU is slow at.
    if device.platform == "cpu" and traits_of(model.trainer.advance).convolves:
        return 1
    return default_width(device, sum(x.size for x in model.state.arrays) // _COPIES, _FEWEST_RUNS)


def lay_out(
    runs: Runs,
    model: Model,
    points: np.ndarray,
    seeds: np.ndarray,
    resources: Resources,
    reserved: int,
    keeps_best: bool,
) -> BlockLayout:
    """Returns blocks that fit beside `reserved` bytes, or raises. `seeds` are given by place."""
    least = 3 * nbytes(model.state)
    if model.mesh is not None:
        # The mesh counts as one device. Its members share the bound, and each holds a part.
        bound = reserved + (resources.max_bytes - reserved) // model.mesh.size
        first = [model.mesh.devices.flat[0]]
        resources = resources._replace(devices=first, max_bytes=bound, one_stream=True)
        least //= model.mesh.size
    width = resources.batch_size or _suited_width(model, resources.devices[0])
    # A batch of `rbg` keys gives other numbers than each key would alone. So a device takes one
    # seed at a time, and one point too if the points have keys of their own.
    uses_rbg = any(traits_of(function).uses_rbg for function in model.trainer)
    if uses_rbg and width > 1 and model.batches_keys():
        width = 1

    def plan(workers: Workers, width: int, share: int) -> BlockLayout:
        if model.mesh is not None:
            workers = Workers(model.mesh, 1, spans=True)
        arranged = _arrange(points, seeds.size, width, workers.parts, workers.streams, uses_rbg)
        point, seed = np.divmod(arranged, seeds.size)
        numbers = point * runs.seeds.size + seeds[seed]
        return BlockLayout(runs, model, workers, numbers, share, keeps_best)

    sizes = {"runs": points.size * seeds.size, "runs_per_stream": min(width, _FEWEST_RUNS)}
    return fit(plan, resources, **sizes, width=width, run_bytes=least, reserved=reserved)
