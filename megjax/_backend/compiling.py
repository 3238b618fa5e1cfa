"""Compiled programs that live as long as the user's functions in them do.

`jax.jit` would keep for ever what it compiles for an argument that holds a trace. So functions of
staged functions use the `jit` from here.
"""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from megjax._backend.arrays import on_jax
from megjax._backend.versions import Trace
from megjax._backend.work import work_of

# A compiled solver takes some 400 of the 65530 memory mappings that Linux allows a process, so
# even functions that the user keeps are forgotten beyond this many.
MOST_KEPT = 64

lock = threading.RLock()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A trace without constants, as a pytree without leaves. It is equal only to itself.

    Attributes:
        trace: its operations.
        source: under `jax.disable_jit`, the Python function that they came from.
    """

    trace: Trace
    source: Callable[..., Any] | None = None

    @functools.cached_property
    def work(self) -> float:
        """The cost of a call, as `work_of` estimates it."""
        return work_of(self.trace)


@dataclasses.dataclass
class Shelf:
    """What is kept for one combination of programs.

    Attributes:
        jitted: the jitted copy of each of our functions that has been called with them.
        work: for each function that may be stepped from Python, the work that this has taken.
    """

    jitted: dict[Any, Any] = dataclasses.field(default_factory=dict)
    work: dict[Any, float] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(float)
    )


# From the least to the most recently used.
_shelves: dict[tuple[Program, ...], Shelf] = {}


def _is_program(node: Any) -> bool:
    return type(node) is Program


def shelf_of(*trees: Any) -> Shelf:
    """Returns the shelf of the programs in `trees`."""
    programs = tuple(filter(_is_program, jax.tree.leaves(trees, is_leaf=_is_program)))
    with lock:
        shelf = _shelves[programs] = _shelves.pop(programs, Shelf())
        for key in list(_shelves)[: -2 * MOST_KEPT]:
            _shelves.pop(key, None)
    return shelf


def release(program: Program) -> None:
    """Drops all that was compiled from `program`."""
    with lock:
        for key in list(_shelves):
            if program in key:
                _shelves.pop(key, None)


class Jit:
    """A jitted function for each combination of programs, so that each can be dropped alone."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        functools.update_wrapper(self, function)

    def on(self, shelf: Shelf) -> Any:
        """Returns the jitted function for arguments that hold the shelf's programs."""
        with lock:
            if self not in shelf.jitted:
                # JAX keys its caches on the function object, so each shelf needs a copy.
                shelf.jitted[self] = jax.jit(on_jax()(self._function), **self._options)
            return shelf.jitted[self]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.on(shelf_of(args, kwargs))(*args, **kwargs)

    def trace(self, *args: Any, **kwargs: Any) -> Any:
        return self.on(shelf_of(args, kwargs)).trace(*args, **kwargs)

    def lower(self, *args: Any, **kwargs: Any) -> Any:
        return self.on(shelf_of(args, kwargs)).lower(*args, **kwargs)

    def eval_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self.on(shelf_of(args, kwargs)).eval_shape(*args, **kwargs)


def jit(function: Callable[..., Any], **options: Any) -> Jit:
    """`jax.jit` for a function of staged functions, whose compilations go when those do."""
    return Jit(function, options)
