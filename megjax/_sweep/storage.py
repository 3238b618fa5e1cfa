"""Where a checkpoint lies: on a disk, or behind a URL. It is replaced whole or not at all."""

import contextlib
import dataclasses
import errno
import glob
import importlib
import os
import re
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

# The name of the file in a folder that is given as `checkpoint`.
_NAME = "sweep.npz"
# A `Path` keeps only one of a URL's two slashes. A single letter is a drive of Windows.
_URL = re.compile(r"([a-zA-Z][\w+.-]+(?:::[\w+.-]+)*):(//?)(.*)")

Writer: TypeAlias = Callable[[IO[bytes]], None]

# The system's locks belong to a process, so they do not keep its own threads apart.
_claimed: set[str] = set()
_claiming = threading.Lock()


def _in_use(place: Any) -> RuntimeError:
    return RuntimeError(
        f"`checkpoint` {place} is in use by a sweep that is still running. Wait for it to end, or "
        "give this sweep another path."
    )


@contextlib.contextmanager
def _claim_in_this_process(place: Any) -> Iterator[None]:
    with _claiming:
        if str(place) in _claimed:
            raise _in_use(place)
        _claimed.add(str(place))
    try:
        yield
    finally:
        _claimed.discard(str(place))


def _try_to_lock(file: IO[bytes]) -> bool:
    """Returns False if another process holds the lock. The system frees it if that one is killed.

    Unlike `flock`, this kind does not pass to the workers that a loader forks, which may live on.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Any other error is from a file system that has no locks.
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


@dataclasses.dataclass(frozen=True)
class LocalFile:
    """A checkpoint on a disk."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def _lock(self, name: Path) -> IO[bytes] | None:
        """Returns the locked file, or None in a folder that cannot be written to."""
        while True:
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                file = name.open("ab")
            except OSError:
                return None
            if not _try_to_lock(file):
                file.close()
                raise _in_use(self)
            # The last holder deletes the file as it ends, maybe after it was opened here.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), name.stat()):
                    return file
            file.close()

    @contextlib.contextmanager
    def claim(self) -> Iterator[None]:
        """Keeps other sweeps from the file, or raises if one is using it."""
        name = self.path.with_name(f"{self.path.name}.lock")
        with _claim_in_this_process(self):
            lock = self._lock(name)
            if lock is None:
                yield
                return
            with lock:
                try:
                    for draft in name.parent.glob(f"{glob.escape(self.path.name)}.[0-9]*.draft"):
                        draft.unlink(missing_ok=True)  # Its process was killed as it wrote.
                    yield
                finally:
                    with contextlib.suppress(OSError):
                        name.unlink()

    def open(self) -> IO[bytes] | None:
        return self.path.open("rb") if self.path.exists() else None

    def replace(self, write: Writer) -> None:
        """Writes beside the file, waits for the disk, and then renames, which is atomic."""
        draft = self.path.with_name(f"{self.path.name}.{os.getpid()}.draft")
        try:
            with draft.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)


@dataclasses.dataclass(frozen=True)
class RemoteFile:
    """A checkpoint in one of fsspec's file systems, which have no locks."""

    url: str
    system: Any
    path: str

    def __str__(self) -> str:
        return self.url

    def claim(self) -> contextlib.AbstractContextManager[None]:
        return _claim_in_this_process(self)

    def open(self) -> IO[bytes] | None:
        self.system.invalidate_cache()
        return self.system.open(self.path, "rb") if self.system.exists(self.path) else None

    def replace(self, write: Writer) -> None:
        """Uploads a draft and moves it, since a failed upload may leave a part of its file."""
        draft = f"{self.path}.{uuid.uuid4().hex}.draft"
        try:
            # An object store has no folders, and may not let us make its bucket.
            with contextlib.suppress(OSError):
                self.system.makedirs(self.path.rpartition("/")[0], exist_ok=True)
            with self.system.open(draft, "wb") as file:
                write(file)
            self.system.mv(draft, self.path)
        except Exception as error:  # Each file system has errors of its own.
            with contextlib.suppress(Exception):
                self.system.rm(draft)
            raise OSError(f"{type(error).__name__}: {error}") from error


Place: TypeAlias = LocalFile | RemoteFile


def _local(name: Any) -> LocalFile:
    path = Path(name).expanduser().resolve()
    return LocalFile(path / _NAME if path.is_dir() else path)


def as_place(checkpoint: Any) -> Place | None:
    """Checks `checkpoint`. A folder stands for a file in it."""
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"`checkpoint` must be a path such as 'sweep.npz', got {checkpoint!r}.")
    parts = _URL.fullmatch(os.fsdecode(checkpoint))
    if parts is None:
        return _local(checkpoint)
    protocol, slashes, rest = parts.groups()
    if protocol == "file":
        return _local(rest if slashes == "//" else f"/{rest}")
    url = f"{protocol}://{rest}"
    try:
        system, path = importlib.import_module("fsspec").url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise ValueError(
            f"`checkpoint` cannot be written to {url}: {error}. A URL needs `fsspec` and the "
            "package for its protocol, such as `gcsfs` or `s3fs`. Install them, or give a path."
        ) from error
    if url.endswith("/") or system.isdir(path):
        url, path = (f"{name.rstrip('/')}/{_NAME}" for name in (url, path))
    return RemoteFile(url, system, path)


def scratch_file(place: Place | None = None, buffering: int = -1) -> IO[bytes]:
    """Returns a file without a name, which goes when it is closed or its process is killed.

    It lies beside a local checkpoint if it can, as the temporary folder is often small.
    """
    if isinstance(place, LocalFile):
        with contextlib.suppress(OSError):
            return tempfile.TemporaryFile(buffering=buffering, dir=place.path.parent)
    return tempfile.TemporaryFile(buffering=buffering)
