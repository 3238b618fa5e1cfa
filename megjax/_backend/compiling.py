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
class CacheEntry:
    """What is kept for one combination of programs.

    Attributes:
        jitted: the jitted copy of each of our functions that has been called with them.
        stepped_work: for each function that may be stepped from Python, the work that this has
            taken so far.
    """

    jitted: dict[Any, Any] = dataclasses.field(default_factory=dict)
    stepped_work: dict[Any, float] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(float)
    )


# From the least to the most recently used.
_cache: dict[tuple[Program, ...], CacheEntry] = {}


def _is_program(node: Any) -> bool:
    return type(node) is Program


def cache_entry(*trees: Any) -> CacheEntry:
    """Returns what is kept for the programs in `trees`."""
    nodes = jax.tree.leaves(trees, is_leaf=_is_program)
    programs = tuple(filter(_is_program, nodes))
    with lock:
        # Taking the entry out and putting it back moves it to the end of the order.
        entry = _cache.pop(programs, CacheEntry())
        _cache[programs] = entry
        for oldest in list(_cache)[: -2 * MOST_KEPT]:
            # The garbage collector may call `release` at any time, so the key may be gone.
            _cache.pop(oldest, None)
    return entry


def release(program: Program) -> None:
    """Drops all that was compiled from `program`."""
    with lock:
        for programs in list(_cache):
            if program in programs:
                _cache.pop(programs, None)


class Jit:
    """A jitted function for each combination of programs, so that each can be dropped alone."""

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options
        functools.update_wrapper(self, function)

    def jitted_for(self, entry: CacheEntry) -> Any:
        """Returns the jitted function for arguments that hold the entry's programs."""
        with lock:
            if self not in entry.jitted:
                # JAX keys its caches on the function object, so each entry needs a copy. The copy
                # also traces on `jax.numpy` when it is called from a solve that is being stepped.
                copy = on_jax()(self._function)
                entry.jitted[self] = jax.jit(copy, **self._options)
            return entry.jitted[self]

    def _for_arguments(self, args: Any, kwargs: Any) -> Any:
        return self.jitted_for(cache_entry(args, kwargs))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._for_arguments(args, kwargs)(*args, **kwargs)

    def trace(self, *args: Any, **kwargs: Any) -> Any:
        return self._for_arguments(args, kwargs).trace(*args, **kwargs)

    def lower(self, *args: Any, **kwargs: Any) -> Any:
        return self._for_arguments(args, kwargs).lower(*args, **kwargs)

    def eval_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self._for_arguments(args, kwargs).eval_shape(*args, **kwargs)


def jit(function: Callable[..., Any], **options: Any) -> Jit:
    """`jax.jit` for a function of staged functions, whose compilations go when those do."""
    return Jit(function, options)
