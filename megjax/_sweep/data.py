"""The user's `data` as one stream of batches, numbered by step, and stacked into chunks.

The loader is read on the caller's thread, while the runs compute on others. So it has the caller's
settings, and needs to be safe for no thread but that one.
"""

import dataclasses
import inspect
import math
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.tree import Tree

Data: TypeAlias = Iterable[Tree] | Callable[[int], Iterable[Tree]] | Callable[[], Iterable[Tree]]

# A chunk holds at most this many bytes and batches, but at least one batch.
_CHUNK_BYTES, _CHUNK_BATCHES = 2**22, 512
# A slow loader hands over what it has after this long, so that the runs need not wait for more.
_CHUNK_SECONDS = 0.1
# On a CPU, JAX reads an array in place if it starts at a multiple of this many bytes.
_ALIGNMENT = 64
# Each shape of batch is compiled. More than these means that the lengths vary freely.
_MOST_FORMS = 32
# The steps whose batches get a checksum lie apart by this share of their number. That is under 200
# in the longest run, and a loader that shuffles afresh differs at nearly all of them.
_CHECKSUM_SPACING = 1 / 8

_FORMS_OF_DATA = (
    "Give a list of batches, a loader, or a function `data(t)` that returns an iterator over the "
    "batches from step `t` on."
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class BatchForm:
    """The structure of a batch, and the shape and the dtype that JAX gives each of its arrays."""

    structure: Any
    arrays: tuple[tuple[tuple[int, ...], Any], ...]

    @property
    def capacity(self) -> int:
        """How many such batches a chunk has room for."""
        size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in self.arrays)
        return min(max(_CHUNK_BYTES // max(size, 1), 1), _CHUNK_BATCHES)

    def stacked(self) -> list[jax.ShapeDtypeStruct]:
        """Returns the shapes of a chunk's arrays."""
        return [jax.ShapeDtypeStruct((self.capacity, *shape), kind) for shape, kind in self.arrays]

    def zeros(self) -> Tree:
        return self.structure.unflatten(jnp.zeros(*array) for array in self.arrays)

    def __str__(self) -> str:
        return str(self.structure.unflatten(f"{kind}{list(shape)}" for shape, kind in self.arrays))


class Chunk(NamedTuple):
    """The batches of the steps from `first` up to `last`, in the leading rows of `arrays`.

    `copies` holds those arrays on the devices, by their sharding.
    """

    first: int
    last: int
    form: BatchForm
    arrays: list[np.ndarray]
    copies: dict[Any, list[jax.Array]]


class _Batch(NamedTuple):
    """A batch's arrays, and how they make it up."""

    arrays: list[np.ndarray]
    structure: Any


def _as_batch(batch: Tree) -> _Batch:
    leaves, structure = jax.tree_util.tree_flatten(batch)
    try:
        arrays = list(map(np.asarray, leaves))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            "A batch of `data` must hold only numbers and arrays that NumPy can read, in tuples, "
            f"lists or dicts. Convert the rest in the loader. NumPy said: {error}"
        ) from error
    return _Batch(arrays, structure)


def _copy(batch: Tree, structure: Any, columns: list[tuple[Any, ...]], row: int) -> bool:
    """Copies a batch into a row of each stack, unless it differs in structure, shape or dtype."""
    try:
        leaves = structure.flatten_up_to(batch)
        for place, (stack, shape, dtype) in enumerate(columns):
            array = np.asarray(leaves[place])
            if array.shape != shape or array.dtype != dtype:
                return False
            stack[row] = array
    except Exception:  # The next chunk begins with this batch, and says what is wrong, if anything.
        return False
    return True


def _form_of(batch: _Batch) -> BatchForm:
    structure = batch.structure
    for (path, _), array in zip(
        jax.tree.leaves_with_path(structure.unflatten(batch.arrays)), batch.arrays, strict=True
    ):
        if not (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number)):
            raise TypeError(
                f"`data` gives `batch{jax.tree_util.keystr(path)}` as {array!r:.60}, but `step` is "
                "compiled, and takes only numbers and arrays of them. Drop it in the loader."
            )
    canonical = jax.dtypes.canonicalize_dtype
    return BatchForm(structure, tuple((x.shape, canonical(x.dtype)) for x in batch.arrays))


def _aligned_zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    size = like.size * like.dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(like.dtype).reshape(like.shape)


def _takes_the_step(function: Callable[..., Any]) -> bool:
    """A parameter with a default, such as a batch size, is left alone unless it is named `t`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # It has no signature to read.
        return True
    by_position = [x for x in parameters if x.kind not in (x.KEYWORD_ONLY, x.VAR_KEYWORD)]
    return any(x.default is x.empty or x.name == "t" for x in by_position[:1])


def check_data(data: Any) -> None:
    """Raises unless `data` has one of the forms of `Data`."""
    if isinstance(data, str | bytes | Mapping) or not (callable(data) or _is_iterable(data)):
        raise TypeError(f"`data` cannot be a {type(data).__name__}. {_FORMS_OF_DATA}")
    if type(data) is tuple and data and all(hasattr(x, "shape") for x in data):
        raise TypeError(
            "`data` cannot be a tuple of arrays, which could be one batch or several. Write "
            f"`[(x, y)]` for one batch, or `[x, y]` for two. {_FORMS_OF_DATA}"
        )


def _is_iterable(data: Any) -> bool:
    return isinstance(data, Iterable) or hasattr(data, "__getitem__")


class Feed:
    """Serves the batches of any step, and reads each only once for as long as the steps rise.

    Attributes:
        form: that of the first batch.
        checksums: those of a few batches as they were first read, by step.
        trained: the most steps that any run has taken.
        has_changed: whether a second reading has given other batches than the first.
    """

    def __init__(self, data: Any, num_steps: int) -> None:
        self._data, self._num_steps = data, num_steps
        self.checksums: dict[int, int] = {}
        self.trained, self.has_changed = 0, False
        self._forms: set[BatchForm] = set()
        self._chunks: list[Chunk] = []
        # A chunk that no run needs any more. Refilling it is quicker than getting new memory.
        self._spent: Chunk | None = None
        self._open(0)
        try:
            self.form = _form_of(self._peek())
        except BaseException:
            self.close()
            raise

    @property
    def _can_jump(self) -> bool:
        """Whether a reading can begin at any step, without the batches before it."""
        if _is_iterable(self._data):
            return isinstance(self._data, list | tuple | range | np.ndarray | jax.Array)
        return _takes_the_step(self._data)

    def _one_pass(self, step: int) -> Iterator[Tree]:
        """Returns the batches from `step` until the user's iterator ends."""
        data = self._data
        if not _is_iterable(data):
            found = data(step) if self._can_jump else data()
            if not _is_iterable(found) or isinstance(found, Mapping):
                raise TypeError(f"`data` returned a {type(found).__name__}. {_FORMS_OF_DATA}")
            return iter(found)
        if self._can_jump and len(data):
            return map(data.__getitem__, range(step % len(data), len(data)))
        return iter(data)

    def _passes(self, step: int) -> Iterator[Tree]:
        """Yields the batches from `step` on, and begins again whenever they run out."""
        while True:
            began = step
            for batch in self._one_pass(step):
                step += 1
                yield batch
            if step == began:
                raise ValueError(self._why_empty(step))

    def _why_empty(self, step: int) -> str:
        if step == 0:
            return f"`data` gives no batch: it is empty, or was used up. {_FORMS_OF_DATA}"
        return (
            f"`data` ran out after {step} batches, and gave none when it was asked again, but "
            f"`num_steps` is {self._num_steps}. A generator can be read only once. {_FORMS_OF_DATA}"
        )

    def _open(self, step: int) -> None:
        self._batches: Any = self._passes(step)
        # The step of the batch that the loader gives next, and of the next to get a checksum.
        self._position, self._next_checked = step, 0
        # A batch that has been read but belongs in the next chunk, if there is one.
        self._waiting: list[Tree] = []
        # What the loader raised. It is held back until a run needs the batch that is missing.
        self._error: BaseException | None = None

    def close(self) -> None:
        """Lets go of the loader's iterator, and so of any files and processes that it holds."""
        self._batches.close()

    def _next(self) -> Tree:
        """Returns the next batch as the loader gave it."""
        step = self._position
        try:
            batch = next(self._batches)
            while self._next_checked <= step:
                if self._next_checked == step:
                    self._compare(step, _checksum(_as_batch(batch)))
                self._next_checked += 1 + int(_CHECKSUM_SPACING * self._next_checked)
        except Exception as error:
            error.add_note(f"This was raised as `data` was read for step {step}.")
            raise
        self._position = step + 1
        return batch

    def _peek(self) -> _Batch:
        """Returns the next batch, and leaves it waiting."""
        self._waiting = self._waiting or [self._next()]
        return _as_batch(self._waiting[0])

    def _compare(self, step: int, checksum: int) -> None:
        self.has_changed |= self.checksums.setdefault(step, checksum) != checksum

    def recall(self, checksums: dict[int, int], trained: int) -> None:
        """Takes note of what the runs in a checkpoint were trained on."""
        first = self.checksums[0]
        self.checksums.update((step, x) for step, x in checksums.items() if step < trained)
        self.trained = trained
        self._compare(0, first)

    def _seek(self, step: int) -> None:
        """Makes the batch of `step` the next one."""
        upcoming = self._position - len(self._waiting)
        if step == upcoming:
            return
        if step < upcoming and isinstance(self._data, Iterator):
            raise ValueError(
                f"`data` is needed again from step {step}, for runs that could not advance with "
                f"the others, but an iterator can be read only once. {_FORMS_OF_DATA}"
            )
        if step < upcoming or self._can_jump:
            self.close()
            self._open(step if self._can_jump else 0)
        self._waiting = []
        while self._position < step and self._error is None:
            self._next()

    def _load(self) -> Chunk:
        """Stacks the next batches. Each is copied at once, as a loader may refill its arrays."""
        if self._error is not None:
            raise self._error
        batch = self._peek()
        first, form = self._position - 1, _form_of(batch)
        self._forms.add(form)
        if len(self._forms) > _MOST_FORMS:
            raise ValueError(
                f"`data` has given batches of over {_MOST_FORMS} shapes by step {first}, and each "
                f"is compiled. The last was {form}. Pad the batches to one length, or to a few."
            )
        self._waiting = []
        spent, self._spent = self._spent, None
        if spent is not None and spent.form == form:
            stacks = spent.arrays
        else:
            stacks = list(map(_aligned_zeros, form.stacked()))
        for stack, array in zip(stacks, batch.arrays, strict=True):
            stack[0] = array
        count = self._fill(stacks, batch, min(form.capacity, self._num_steps - first))
        return Chunk(first, first + count, form, stacks, {})

    def _fill(self, stacks: list[np.ndarray], model: _Batch, room: int) -> int:
        """Stacks batches that are like `model` after it, and returns how many rows are in use.

        This loop is all that a batch costs, which shows beside a step of some microseconds.
        """
        deadline = time.perf_counter() + _CHUNK_SECONDS
        columns = [(stack, x.shape, x.dtype) for stack, x in zip(stacks, model.arrays, strict=True)]
        for row in range(1, room):
            if time.perf_counter() > deadline:
                return row
            try:
                batch = self._next()
            except Exception as error:
                self._error = error
                return row
            if not _copy(batch, model.structure, columns, row):
                self._waiting = [batch]
                return row
        return room

    def chunk_at(self, step: int) -> Chunk:
        """Returns a chunk with the batch of `step`, or raises what kept it from being read."""
        while self._chunks and self._chunks[0].last <= step:
            self._spent = self._chunks.pop(0)
        if not self._chunks or step < self._chunks[0].first:
            self._chunks = []
            self._seek(step)
            self._chunks = [self._load()]
        if self.has_changed and step < self.trained:
            raise ValueError(
                f"`data` was read again for the runs at step {step}, and gave other batches than "
                "the runs before them saw, so their scores could not be compared. Make each "
                "reading the same: give a function that builds the loader with a fixed seed."
            )
        return self._chunks[0]

    def read_ahead(self) -> None:
        """Loads the chunk after the one in use, unless it is there already or is not needed."""
        if len(self._chunks) == 1 and self._chunks[0].last < self._num_steps:
            try:
                self._chunks.append(self._load())
            except Exception as error:
                self._error = error


def _checksum(batch: _Batch) -> int:
    checksum = 0
    for array in batch.arrays:
        checksum = zlib.crc32(array.tobytes(), checksum)
    return checksum
