"""Refuses a function that takes its data from Python, and so differs from trace to trace."""

from collections.abc import Callable
from typing import Any

from megjax._backend.digest import digest
from megjax._backend.staging import Opaque, Staged, stage_as_written
from megjax._core.tree import Tree


def _call(function: Opaque, *inputs: Tree) -> Any:
    return function(*inputs)


def not_repeatable(name: str) -> ValueError:
    """Returns the error for a function `name` that takes its data from Python."""
    return ValueError(
        f"`{name}` does something else each time that it is called with the same arguments, as a "
        "data loader or a NumPy generator does. It is compiled and shared between runs, so they "
        "would not get the batches that you expect. Pass the loader as `data`, or draw from an "
        "array with the key, as in `jax.random.choice(key, images, (32,))`. Draw noise with "
        "`jax.random`."
    )


def stage_repeatable(name: str, function: Callable[..., Any], *inputs: Tree) -> Staged:
    """Traces the user's function `name` twice, and raises if the traces differ."""
    first = stage_as_written(_call, Opaque(function), *inputs)
    expected = digest((first, inputs))  # Taken now, as a loader may refill the same array.
    if digest((stage_as_written(_call, Opaque(function), *inputs), inputs)) != expected:
        raise not_repeatable(name)
    return first
