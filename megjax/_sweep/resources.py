"""The devices and the memory that a sweep may use."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax

from megjax._core.checks import check_real_scalar
from megjax._core.tree import Tree

# The memory of a small laptop, for a system that does not tell its own.
_GUESSED_HOST_BYTES = 2**33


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
