"""What both kinds of sweep run on: devices, threads, and a bound on memory.

The leading axis of a batch is split over the devices, which never communicate. A stream is a thread
that keeps one batch going on all of them. On a CPU one batch keeps only one core busy, so several
streams run side by side.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from megjax._core.checks import check_count, check_real_scalar, is_traced
from megjax._core.tree import Tree

AXIS = "points"

# The memory of a small laptop, for a system that does not tell its own.
_GUESSED_HOST_BYTES = 2**33
# More threads than this would wait on Python.
_MOST_STREAMS = 8
# Runs in a batch on an accelerator: about one for each of its arithmetic units.
_ACCELERATOR_WIDTH = 4096
# On a CPU, more runs than this gain nothing.
_WIDEST = 512
# Below that, the params of a batch have about this many numbers, so that it fits in the cache.
_CACHED_NUMBERS = 2**14

# Where Linux lists a process's control groups, and where their limits lie.
_GROUPS, _LIMITS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

_TRACED = (
    "A sweep steers its batches from Python, so it cannot run under `jit`, `vmap` or `grad`. "
    "Call it outside them, or use `jax.vmap` of one run there."
)


def check_concrete(*trees: Tree) -> None:
    """Raises if a sweep is being traced."""
    if is_traced(*trees):
        raise TypeError(_TRACED)


def outside_any_mesh() -> contextlib.AbstractContextManager[None]:
    """Returns a context without the user's mesh, since a sweep has one of its own."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    try:
        # This mesh is empty. Before jax 0.10, `set_mesh` may not take None.
        return jax.set_mesh(Mesh(np.empty((), object), ()))
    except ValueError:  # JAX refuses to change the mesh under any transformation.
        raise TypeError(_TRACED) from None


def users_mesh() -> Mesh | None:
    """Returns the mesh that the user has set, if any."""
    if jax.sharding.get_abstract_mesh().empty:
        return None
    try:
        return jax.sharding.get_mesh()
    except ValueError:  # JAX names no devices under a transformation.
        raise TypeError(_TRACED) from None


def on_mesh(mesh: Mesh | None) -> contextlib.AbstractContextManager[Any]:
    """Returns a context in which a mesh is set, if there is one."""
    return contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Returns whether an error is for lack of memory, which a TPU reports as it compiles."""
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text


class Resources(NamedTuple):
    """What a sweep may use. A `batch_size` of None stands for what suits the device."""

    devices: Sequence[Any]
    batch_size: int | None
    max_bytes: int
    one_stream: bool = False

    def check_results(self, what: str, size: int) -> None:
        """Raises if the results of `what`, which take `size` bytes, exceed the bound."""
        if size > self.max_bytes:
            raise ValueError(
                f"The results of {what} would take {size:.3g} bytes, more than `max_bytes`, "
                f"{self.max_bytes:.3g}. Sweep fewer points or a part at a time, lower `record`, or "
                "raise it. Its default is half of the memory of the machine or the container."
            )


def _as_devices(devices: Any, params: Tree) -> list[Any]:
    if devices is None:
        home = next(iter(jax.tree.leaves(params)[0].devices()))
        return sorted(jax.local_devices(backend=home.platform), key=lambda device: device != home)
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"`devices` must be a list such as `jax.devices()[:1]`, got {devices!r}.")
    if not devices or len(set(devices)) < len(devices):
        raise ValueError(f"`devices` must list at least one device, and each once, got {devices}.")
    local = [device for device in devices if device.process_index == jax.process_index()]
    if not local:
        raise ValueError(f"`devices` must list one of this process's devices, got {devices}.")
    return local


def _container_limits() -> Iterator[int]:
    """Yields the memory limits of this process's control groups, and of those above them."""
    try:
        lines = _GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # Version 2 has one tree for all controllers.
            root, name = _LIMITS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _LIMITS / "memory", "memory.limit_in_bytes"
        else:
            continue
        # A container may see its own group as the root, under the host's name for it.
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # No limit is written as "max".
                yield int((root / folder / name).read_text())


def _host_bytes() -> int:
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        physical = _GUESSED_HOST_BYTES
    return min([physical, *_container_limits()])


def _as_bytes(max_bytes: Any) -> int:
    if max_bytes is None:
        return _host_bytes() // 2
    check_real_scalar("max_bytes", max_bytes)
    if not 0 < max_bytes < math.inf:
        raise ValueError(f"`max_bytes` must be positive and finite, such as 2e9, got {max_bytes}.")
    return int(max_bytes)


def as_resources(devices: Any, batch_size: Any, max_bytes: Any, params: Tree) -> Resources:
    """Checks these arguments. The default devices are the local ones of the kind of `params`."""
    check_concrete(params)
    if batch_size is not None:
        check_count("batch_size", batch_size, 1)
        batch_size = int(batch_size)
    return Resources(_as_devices(devices, params), batch_size, _as_bytes(max_bytes))


def nbytes(tree: Tree) -> int:
    """Returns the memory that the arrays take, or would take if they are only shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def ceil_divide(top: int, bottom: int) -> int:
    return -(-top // bottom)


def power_below(number: int) -> int:
    """Returns the largest power of two that does not exceed `number`, and at least 1."""
    return 1 << max(number, 1).bit_length() - 1


def default_width(device: Any, num_params: int, narrowest: int) -> int:
    """On a CPU, the `narrowest` batch that is efficient, and more only while it fits a cache."""
    if device.platform != "cpu":
        return _ACCELERATOR_WIDTH
    return min(max(power_below(_CACHED_NUMBERS // max(num_params, 1)), narrowest), _WIDEST)


def cores_each(devices: Sequence[Any]) -> int:
    """Returns how many batches a device can step side by side."""
    if devices[0].platform != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min((cores or 1) // len(devices), _MOST_STREAMS)


def _canonical(leaf: Any) -> Any:
    """Casts a NumPy array to the dtype that JAX would give it.

    JAX remembers the dtype of an array that it traced with x64 on. If x64 is then turned off, it
    would pass float64 data to a program compiled for float32.
    """
    if type(leaf) is not np.ndarray:
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))


class Workers(NamedTuple):
    """The devices of a sweep, and how many streams they serve.

    Attributes:
        mesh: the devices.
        streams: how many batches they step side by side.
        spans: whether the mesh is the user's, all of which works on each run.
    """

    mesh: Mesh
    streams: int
    spans: bool = False

    @property
    def parts(self) -> int:
        """Into how many parts a batch is split."""
        return 1 if self.spans else self.mesh.size

    @property
    def whole(self) -> NamedSharding:
        """The sharding of what each device has all of."""
        return NamedSharding(self.mesh, PartitionSpec())

    @property
    def shares(self) -> NamedSharding:
        """The sharding of a batch."""
        return self.whole if self.spans else NamedSharding(self.mesh, PartitionSpec(AXIS))

    def split(self, batch: Tree) -> Tree:
        """Gives each device its share of the leading axis."""
        return jax.device_put(batch, self.shares)

    def replicate(self, tree: Tree) -> Tree:
        """Gives each device a whole copy, except of what the user has laid out on this mesh."""

        def sharding(leaf: Any) -> Any:
            own = getattr(leaf, "sharding", None)
            return own if self.spans and getattr(own, "mesh", None) == self.mesh else self.whole

        return jax.device_put(jax.tree.map(_canonical, tree), jax.tree.map(sharding, tree))

    @contextlib.contextmanager
    def side_by_side(self) -> Iterator[Callable[..., list[Any]]]:
        """Yields a `map` that runs each call on a stream, and waits for all their arrays.

        The threads do not inherit the caller's JAX settings, so give them only compiled programs.
        """
        with ThreadPoolExecutor(self.streams) as threads:
            each: Any = threads.map if self.streams > 1 else map
            yield lambda program, *inputs: list(
                each(lambda *given: jax.block_until_ready(program(*given)), *inputs)
            )


def on_each_device(mesh: Mesh, function: Callable[..., Any], shared: Tree, batch: Tree) -> Any:
    """Calls `function(shared, batch)` on each device's share of the leading axis of `batch`."""
    split = PartitionSpec(AXIS)
    specs = PartitionSpec(), split
    mapped = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(shared, batch)


class Layout(Protocol):
    """A compiled plan for one stream: how many runs it steps on a device, and its memory."""

    @property
    def width(self) -> int: ...

    def device_bytes(self) -> int: ...


_Layout = TypeVar("_Layout", bound=Layout)


def fit(
    plan: Callable[[Workers, int, int], _Layout],
    resources: Resources,
    *,
    runs: int,
    width: int,
    runs_per_stream: int,
    run_bytes: int,
    reserved: int,
) -> _Layout:
    """Returns the widest layout that fits the memory, or raises if not even one run does.

    The batch narrows first. Then streams are given up, and then devices.

    Args:
        plan: from the workers, a largest width and a stream's bytes on a device, to a layout.
        resources: what the sweep may use.
        runs: how many runs there are.
        width: the widest batch to try.
        runs_per_stream: a further stream pays only if it gets this many runs on each device.
        run_bytes: the least that a run needs, until the compiler tells more.
        reserved: the bytes that the results take.
    """
    devices = resources.devices[:runs]
    streams = max(1, min(cores_each(devices), runs // (runs_per_stream * len(devices))))
    streams = 1 if resources.one_stream else streams
    while True:
        room = (resources.max_bytes - reserved) // len(devices)
        # Half of an accelerator's memory is left for the data, and for whatever else it holds.
        room = min(room, (devices[0].memory_stats() or {}).get("bytes_limit", 2 * room) // 2)
        share = room // streams
        width = min(width, share // max(run_bytes, 1))
        if width >= 1:
            layout = plan(Workers(Mesh(np.array(devices), (AXIS,)), streams), width, share)
            try:
                needed = layout.device_bytes()
            except Exception as error:
                if layout.width == 1 or not is_out_of_memory(error):
                    raise
                width = layout.width // 2
                continue
            if needed <= share:
                return layout
            # A batch has needs beside those of its runs, so only a lone run's are certain.
            if layout.width > 1:
                width = max(1, layout.width * share // needed)
                continue
            run_bytes = needed
        if streams * len(devices) == 1:
            raise ValueError(
                f"One run needs {run_bytes:.3g} bytes beside the {reserved:.3g} of the results, "
                f"but the device or `max_bytes` leaves it {max(room, 0):.3g}. Raise `max_bytes`, "
                "or keep less: sweep fewer points, and lower `record`."
            )
        devices = devices if streams > 1 else devices[: len(devices) // 2]
        streams, width = max(1, streams // 2), 1


@contextlib.contextmanager
def progress_bar(shown: bool, **style: Any) -> Iterator[Callable[[int], Any]]:
    """Yields a function that moves a tqdm bar on by a count, or does nothing."""
    if not shown:
        yield lambda count: None
        return
    from tqdm.auto import tqdm

    with tqdm(**style) as bar:
        yield bar.update
