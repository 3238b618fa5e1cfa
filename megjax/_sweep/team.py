"""The processes of `jax.distributed` that share a sweep, and the meetings at which they talk.

Each process takes its share of a rung's points on its own devices. They meet every few seconds, to
hear whether all have finished or one has stopped, and then or before a save they swap the runs that
have changed. A meeting is a collective operation, so every process must attend every one.
"""

import contextlib
import enum
import io
import time
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from megjax._sweep.archive import Archive, write_archive
from megjax._sweep.ledger import Ledger
from megjax._sweep.storage import scratch_file

# A file travels in pieces of one of these two sizes, since each size is compiled.
_SMALL_PIECE, _LARGE_PIECE = 2**14, 2**22
# A meeting waits for the slowest stretch, so meetings are this share of the time so far apart,
# within these seconds. The upper bound keeps an idle process well inside the network's timeouts.
_GAP_SHARE, _SHORTEST_GAP, _LONGEST_GAP = 0.05, 2.0, 30.0


class Stage(enum.IntEnum):
    """What a process tells a meeting of itself."""

    WORKING = 0
    FINISHED = 1
    STOPPED = 2


class Minutes(NamedTuple):
    """What a meeting found: whether all have finished, who has stopped, and whether to save."""

    all_finished: bool
    stopped: list[int]
    saves: bool


def is_shared(devices: Sequence[Any] | None) -> bool:
    """Returns whether a sweep on the user's `devices` is for all processes, and not this alone."""
    if jax.process_count() == 1:
        return False
    return devices is None or any(d.process_index != jax.process_index() for d in devices)


class Team:
    """This process's part in a shared sweep.

    Attributes:
        size: the number of processes.
        rank: the number of this one. Process 0 keeps the checkpoint.
        is_broken: whether a process has stopped or has been lost, so that none may call a meeting.
    """

    def __init__(self) -> None:
        self.size, self.rank = jax.process_count(), jax.process_index()
        self.is_broken = False
        self._began = time.monotonic()
        self._next = self._began + _SHORTEST_GAP

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def _gather(self, array: np.ndarray) -> np.ndarray:
        """Returns each process's array, stacked."""
        from jax.experimental import multihost_utils

        try:
            return np.asarray(multihost_utils.process_allgather(array))
        except BaseException as error:
            self.is_broken = True
            error.add_note(
                "The sweep lost touch with its other processes. With a `checkpoint`, start them "
                "again to resume."
            )
            raise

    def _gather_numbers(self, *numbers: int) -> np.ndarray:
        """They travel as bytes, which JAX does not cut to 32 bits."""
        return self._gather(np.array(numbers, np.int64).view(np.uint8)).view(np.int64)

    @contextlib.contextmanager
    def swap(self, file: IO[bytes] | None) -> Iterator[list[IO[bytes] | None]]:
        """Yields a copy of each process's file, or None for one that has none or an empty one."""
        size = 0 if file is None else file.seek(0, io.SEEK_END)
        sizes = self._gather_numbers(size)[:, 0].tolist()
        piece = _SMALL_PIECE if max(sizes) <= 4 * _SMALL_PIECE else _LARGE_PIECE
        with contextlib.ExitStack() as stack:
            copies = [stack.enter_context(scratch_file()) if size else None for size in sizes]
            for start in range(0, max(sizes), piece):
                own = b""
                if file is not None and start < size:
                    file.seek(start)
                    own = file.read(piece)
                pieces = self._gather(np.frombuffer(own.ljust(piece, b"\0"), np.uint8))
                for copy, length, received in zip(copies, sizes, pieces, strict=True):
                    if copy is not None and start < length:
                        copy.write(received[: length - start].tobytes())
            for copy in filter(None, copies):
                copy.seek(0)
            yield copies

    def swap_text(self, text: str) -> list[str]:
        """Returns each process's text."""
        with self.swap(io.BytesIO(text.encode())) as copies:
            return [copy.read().decode() if copy else "" for copy in copies]

    def meet(self, stage: Stage, wants_to_save: bool) -> Minutes:
        """Waits for all processes to call this, and returns what they said."""
        stages, wishes = self._gather_numbers(stage, wants_to_save).T
        stopped = np.flatnonzero(stages == Stage.STOPPED).tolist()
        self.is_broken = bool(stopped)
        now = time.monotonic()
        self._next = now + min(max(_GAP_SHARE * (now - self._began), _SHORTEST_GAP), _LONGEST_GAP)
        return Minutes(bool((stages == Stage.FINISHED).all()), stopped, bool(wishes.any()))

    def share(self, ledger: Ledger, recorded_steps: np.ndarray, cuts: list[int]) -> None:
        """Gives every process the runs that have changed in any of them."""
        runs = np.flatnonzero(ledger.unshared)
        with scratch_file() as own:
            write_archive(own, ledger, runs, {"runs": runs})
            with self.swap(own) as copies:
                ledger.unshared[:] = False
                for rank, copy in enumerate(copies):
                    if rank != self.rank and copy is not None:
                        _enter(Archive(copy), ledger, recorded_steps, cuts)


def _enter(archive: Archive, ledger: Ledger, recorded_steps: np.ndarray, cuts: list[int]) -> None:
    runs = archive["runs"]
    archive.copy_runs(ledger, runs, cuts)
    archive.copy_curves(ledger, runs, recorded_steps, recorded_steps)
    ledger.finished[runs] = archive["finished"]
    ledger.errors |= dict(archive.json("errors"))
    ledger.checksums.update(archive.checksums | ledger.checksums)
    ledger.is_saved &= not runs.size
