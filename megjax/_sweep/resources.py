"""The devices and the memory that a sweep may use."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from megjax._core.checks import check_real_scalar
from megjax._core.tree import Tree, dimension

# The memory of a small laptop, for a system that does not tell its own.
_GUESSED_HOST_BYTES = 2**33
# More threads than this would wait on Python.
_MOST_STREAMS = 8
# Runs in a batch on an accelerator: about one for each of its arithmetic units.
_ACCELERATOR_WIDTH = 4096
# On a CPU, fewer runs make poor matrix products, and more gain nothing.
_NARROWEST, _WIDEST = 64, 512
# Between those, the params of a batch have about this many numbers, so that it fits in the cache.
_CACHED_NUMBERS = 2**14


def as_devices(devices: Any, params: Tree) -> list[Any]:
    """Checks `devices`. None stands for all local ones of the kind that holds `params`."""
    if devices is None:
        home = next(iter(jax.tree.leaves(params)[0].devices()))
        return sorted(jax.local_devices(backend=home.platform), key=lambda device: device != home)
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"`devices` must be a list such as `jax.devices()[:1]`, got {devices!r}.")
    if not devices or len(set(devices)) < len(devices):
        raise ValueError(f"`devices` must list at least one device, and each once, got {devices}.")
    return list(devices)


def as_bytes(max_bytes: Any) -> int | None:
    """Checks `max_bytes`, which may be None."""
    if max_bytes is None:
        return None
    check_real_scalar("max_bytes", max_bytes)
    if not 0 < max_bytes < math.inf:
        raise ValueError(f"`max_bytes` must be positive and finite, such as 2e9, got {max_bytes}.")
    return int(max_bytes)


def default_bytes() -> int:
    """Returns half of the machine's memory."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    except (AttributeError, ValueError, OSError):
        return _GUESSED_HOST_BYTES // 2


def nbytes(tree: Tree) -> int:
    """Returns the memory that the arrays take, or would take if they are only shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def device_room(devices: Sequence[Any], free: int) -> int:
    """Returns each device's share of `free` bytes, up to half of an accelerator's memory."""
    room = free // len(devices)
    return min(room, (devices[0].memory_stats() or {}).get("bytes_limit", 2 * room) // 2)


def canonical(leaf: Any) -> Any:
    """Casts a NumPy array to the dtype that JAX would give it.

    JAX remembers the dtype of an array that it traced with x64 on. If x64 is then turned off, it
    would pass float64 data to a program compiled for float32.
    """
    if type(leaf) is not np.ndarray:
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))


def power_below(number: int) -> int:
    """Returns the largest power of two that does not exceed `number`, and at least 1."""
    return 1 << max(number, 1).bit_length() - 1


def default_width(device: Any, params: Tree) -> int:
    """On a CPU, enough runs for efficient matrix products, and more only while they fit a cache."""
    if device.platform != "cpu":
        return _ACCELERATOR_WIDTH
    return min(max(power_below(_CACHED_NUMBERS // dimension(params)), _NARROWEST), _WIDEST)


def cores_each(devices: Sequence[Any]) -> int:
    """Returns how many batches a device can step side by side: one keeps only one core busy."""
    if devices[0].platform != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min((cores or 1) // len(devices), _MOST_STREAMS)
