"""A wave: blocks of runs that are under way on the devices, with one block for each stream."""

import contextlib
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._core.tree import Tree, flatten
from megjax._sweep.blocks import BlockLayout
from megjax._sweep.carry import pack, unpack
from megjax._sweep.data import Chunk
from megjax._sweep.ledger import Ledger, Scores
from megjax._sweep.ranking import Ranking
from megjax._sweep.trainer import Outcome, State
from megjax._sweep.workers import nbytes


class RunError(Exception):
    """A program failed to compile or to run. The cause is the error that it raised."""


@contextlib.contextmanager
def on_the_device() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RunError from error


class Plan(NamedTuple):
    """A wave that is yet to start. Only its `runs` count: the rest of its blocks is padding.

    Attributes:
        layout: the programs.
        numbers: the runs' numbers, by block, row and column.
        runs: those that are to advance, in order.
        steps: how far they all are.
    """

    layout: BlockLayout
    numbers: np.ndarray
    runs: np.ndarray
    steps: int


class Best(NamedTuple):
    """Each run's best recorded step so far, or step 0, with its state as bytes and its scores.

    Under `keep="best"`, a run's bytes in the ledger are those of its state and then these.
    """

    state: np.ndarray
    step: np.ndarray
    final: Mapping[str, np.ndarray]
    reports: Tree

    @classmethod
    def empty(cls, runs: int, state_bytes: int, scores: Scores) -> "Best":
        def zeros(array: np.ndarray) -> np.ndarray:
            return np.zeros((runs, *array.shape[1:]), array.dtype)

        state = np.zeros((runs, state_bytes), np.uint8)
        return cls(state, *jax.tree.map(zeros, (scores.kept, scores.final, scores.reports)))

    def update(self, now: "Best", ranking: Ranking) -> None:
        """Takes over the runs that stand better `now`."""
        better = (self.step == 0) | ranking.beats(now.final, self.final)
        for kept, new in zip(jax.tree.leaves(self), jax.tree.leaves(now), strict=True):
            kept[better] = new[better]


def _ready(program: Any, *inputs: Any) -> Any:
    return jax.block_until_ready(program(*inputs))


class Wave:
    """Runs that have all taken `steps` steps.

    Its programs run on `threads`, which do not inherit the caller's JAX settings. So all is
    compiled and placed beforehand, on the caller's thread.

    Attributes:
        layout: the programs.
        runs: the runs' numbers.
        steps: how far they are.
        best: their best steps, under `keep="best"`.
    """

    def __init__(self, plan: Plan, threads: Executor, ledger: Ledger, keeps_best: bool) -> None:
        self.layout, numbers, self.runs, self.steps = plan
        self._threads, self._block_size = threads, numbers[0].size
        unique, places = np.unique(numbers, return_index=True)
        self._places = places[np.searchsorted(unique, self.runs)]
        self._blocks = list(map(self.layout.block, numbers))
        self._stretch: tuple[int, list[Future[State]]] | None = None
        size = nbytes(self.layout.model.state)
        self.best = Best.empty(self.runs.size, size, ledger.scores) if keeps_best else None
        # None while the arrays are in use by a program, or lost with it.
        self._states: list[State] | None
        if not self.steps:
            self._states = self._each(self.layout.program("start"), self._blocks)
            return
        rows = np.array([ledger.states.get(run) for run in self.runs.tolist()])
        if self.best is not None:
            leaves, structure = flatten(self.best)
            shapes = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves]
            self.best = structure.unflatten(unpack(rows[:, size:], shapes))
        shapes, structure = flatten(self.layout.model.state)
        sources = np.where(np.isin(numbers, self.runs), np.searchsorted(self.runs, numbers), 0)
        states = (structure.unflatten(unpack(rows[block, :size], shapes)) for block in sources)
        self._states = list(map(self.layout.place, states))

    @property
    def is_intact(self) -> bool:
        """Whether the wave has states that are worth keeping."""
        return self._states is not None and self.steps > 0 and self.runs.size > 0

    def _each(self, program: Any, *inputs: Any) -> list[Any]:
        return list(self._threads.map(lambda *given: _ready(program, *given), *inputs))

    def begin(self, last: int, chunk: Chunk | None) -> None:
        """Sets the runs going towards step `last`, on the batches in `chunk`."""
        advance, rest = self.layout.advance(self.steps, last, chunk)
        assert self._states is not None
        pairs, self._states = zip(self._blocks, self._states, strict=True), None
        self._stretch = last, [self._threads.submit(_ready, advance, *x, *rest) for x in pairs]

    def wait(self) -> None:
        """Waits for the stretch that `begin` started, if it did."""
        if self._stretch is not None:
            (last, futures), self._stretch = self._stretch, None
            states = [self.layout.settle(future.result()) for future in futures]
            self.steps = last
            self._states = states

    def assess(self) -> Outcome:
        outcomes = self._each(self.layout.program("assess"), self._blocks, self._states)

        def join(*blocks: jax.Array) -> np.ndarray:
            rows = np.concatenate(blocks)
            return rows.reshape(len(blocks) * self._block_size, *rows.shape[2:])[self._places]

        return jax.tree.map(join, *outcomes)

    def rows(self) -> np.ndarray:
        """Returns each run's state as a row of bytes."""
        assert self._states is not None
        found = np.empty((self.runs.size, nbytes(self.layout.model.state)), np.uint8)
        blocks, places = np.divmod(self._places, self._block_size)
        for number, states in enumerate(self._states):
            here = blocks == number
            found[here] = pack(jax.tree.leaves(states), self._block_size)[places[here]]
        return found

    def hold(self, ledger: Ledger) -> None:
        """Copies the runs' states into the ledger."""
        rows = self.rows()
        if self.best is not None:
            rows = pack([rows, *jax.tree.leaves(self.best)], self.runs.size)
        ledger.touch(self.runs)
        for run, row in zip(self.runs.tolist(), rows, strict=True):
            ledger.states.put(run, self.steps, row)

    def keep_only(self, wanted: np.ndarray) -> None:
        """Turns the runs that are not `wanted` into padding."""
        self.runs, self._places = self.runs[wanted], self._places[wanted]
        self.best = jax.tree.map(lambda array: array[wanted], self.best)
