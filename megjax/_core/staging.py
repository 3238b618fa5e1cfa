"""Turns the user's functions into data, so that one compiled solver serves all their values.

A staged function is a pytree. Its leaves are the arrays that the function was given or closed
over, so they are neither compiled in as constants nor hidden from differentiation.

Traces and compilations are kept for as long as the user keeps the function. `jax.jit` would keep
for ever what it compiles for a staged argument, so use `jit` from here for functions of those.
"""

import collections
import contextvars
import dataclasses
import functools
import threading
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

from megjax._core.checks import is_traced
from megjax._core.program import Program, as_program
from megjax._core.snapshot import PLAIN_VALUES, Identity, Snapshot, Unreadable
from megjax._core.tree import Tree, flatten

# A compiled solver takes some 400 of the 65530 memory mappings that Linux allows a process, so
# even functions that the user keeps are forgotten beyond this many.
_MOST_KEPT = 64
# So many are kept after their functions are gone, since the next `lambda` may compute the same.
_MOST_SPARE = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function, callable on inputs of the shapes that it was traced with."""

    constants: list[Any]
    arguments: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @property
    def jaxpr(self) -> Jaxpr:
        return self.program.jaxpr

    def __call__(self, *inputs: Tree) -> Any:
        operands = [*self.arguments, *jax.tree.leaves(inputs)]
        return self.structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, self.constants, *operands))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Trace:
    """A trace, as a pytree without leaves, which a jitted function can return."""

    constants: list[Any]
    program: Program
    structure: Any


# The function that `stage` is tracing. A `_TraceCache` that held it would keep it alive.
_function: contextvars.ContextVar[Callable[..., Any]] = contextvars.ContextVar("function")


class _TraceCache:
    """The traces of one function, for each shape of its inputs and each of JAX's settings.

    Attributes:
        trace: maps the data and the inputs to a `_Trace`.
        recall: the same, jitted. It computes nothing, but recalls a trace far faster than
            `make_jaxpr` does, which matters to a solve of a few milliseconds.
        programs: the program of each trace so far.
        identities: the objects that its key names. Once one is dead, the key means nothing.
        owners: the user's objects of the latest call.
        place: equal for calls that differ only in the attributes of those objects. Of the caches
            with one place, only the latest is in use.
    """

    def __init__(self) -> None:
        programs: dict[Jaxpr, Program] = {}

        def function(*operands: Tree) -> Any:
            return _function.get()(*operands)

        def trace(*operands: Tree) -> _Trace:
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*operands)
            if closed.jaxpr not in programs:
                programs[closed.jaxpr] = as_program(closed.jaxpr, is_traced(closed.consts))
            return _Trace(list(closed.consts), programs[closed.jaxpr], jax.tree.structure(shapes))

        self.trace, self.recall, self.programs = trace, jax.jit(trace), programs
        self.identities: list[Identity] = []
        self.owners: list[Identity] = []
        self.place: Hashable = None

    @property
    def is_dead(self) -> bool:
        return any(identity.is_dead for identity in self.identities)


# Both run from the least to the most recently used.
_caches: collections.OrderedDict[Hashable, _TraceCache] = collections.OrderedDict()
_jitted: collections.OrderedDict[tuple[Program, ...], dict[Any, Any]] = collections.OrderedDict()
_lock = threading.RLock()


def _trim(entries: collections.OrderedDict[Any, Any], spare: list[Any]) -> list[Any]:
    """Removes and returns the oldest of the `spare` entries, and then the oldest of all."""
    removed = [entries.pop(key) for key in spare[:-_MOST_SPARE]]
    return removed + [entries.pop(key) for key in list(entries)[:-_MOST_KEPT]]


def _forget_unused() -> None:
    """Drops the traces and compilations of functions that are gone or have changed."""
    for key in [key for key, cache in _caches.items() if cache.is_dead]:
        del _caches[key]
    latest = {cache.place: cache for cache in _caches.values()}
    owned = [
        cache
        for cache in latest.values()
        if all(owner.is_weak and not owner.is_dead for owner in cache.owners)
    ]
    _trim(_caches, [key for key, cache in _caches.items() if cache not in owned])
    in_use = {program for cache in owned for program in cache.programs.values()}
    for functions in _trim(_jitted, [key for key in _jitted if not in_use.issuperset(key)]):
        for function in functions.values():
            function.clear_cache()


def _is_data(leaf: Any) -> bool:
    """Returns whether a leaf is traced, so that it may change without a new trace."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _snapshot(structure: Any, fixed: list[Any]) -> Snapshot | None:
    """Returns the state that a trace depends on, or None if it must be made at every call.

    An object that serves as mutable data is always read again, as its properties can read anything.
    """
    for leaf in fixed:
        hashing = type(leaf).__hash__
        is_plain = hashing is object.__hash__ and leaf is not None and not callable(leaf)
        if is_plain or hashing is None:
            return None
    try:
        return Snapshot((structure, fixed))
    except Unreadable:
        return None


def _keep(cache: _TraceCache, call: Any, structure: Any, fixed: list[Any], seen: Snapshot) -> None:
    """Stores the cache as the most recently used, and notes the objects that keep it in use."""
    values = [leaf for leaf in fixed if isinstance(leaf, PLAIN_VALUES)]
    # A bound method is a new object at each mention, so its parts stand for it.
    owners = [
        Identity.of(part)
        for leaf in fixed
        if not isinstance(leaf, PLAIN_VALUES)
        for part in ((leaf.__self__, leaf.__func__) if type(leaf) is types.MethodType else (leaf,))
    ]
    with _lock:
        cache.identities, cache.owners = seen.identities, owners
        cache.place = call, hash(structure), *values, *owners
        is_new = _caches.pop((call, seen.record), None) is not cache
        _caches[call, seen.record] = cache
        if is_new:
            _forget_unused()


def stage(call: Callable[..., Any], captured: Tree, *inputs: Tree) -> Staged:
    """Traces `call(captured, *inputs)`, or recalls the trace.

    Args:
        call: a module-level function.
        captured: the user's functions and arguments. Arrays and numbers in it may change from
            call to call without a new trace. Other leaves (functions, flags, strings) and their
            attributes may not.
        *inputs: examples of the inputs.
    """
    leaves, structure = flatten(captured)
    data = [leaf for leaf in leaves if _is_data(leaf)]
    fixed = [None if _is_data(leaf) else leaf for leaf in leaves]
    seen = _snapshot(structure, fixed)

    def function(data: list[Any], *inputs: Tree) -> Any:
        nonlocal seen
        values = iter(data)
        merged = [next(values) if leaf is None else leaf for leaf in fixed]
        output = call(structure.unflatten(merged), *inputs)
        seen = _snapshot(structure, fixed)  # Running may have changed an attribute.
        return output

    with _lock:
        cache = None if seen is None else _caches.get((call, seen.record))
    if cache is None or cache.is_dead:
        cache = _TraceCache()
    concrete = all(map(_is_data, jax.tree.leaves(inputs))) and not is_traced(data, inputs)
    token = _function.set(function)
    try:
        found = (cache.recall if concrete and seen is not None else cache.trace)(data, *inputs)
    finally:
        _function.reset(token)
    if seen is not None and not is_traced(found.constants):
        _keep(cache, call, structure, fixed, seen)
    return Staged(found.constants, data, found.program, found.structure)


class _Jit:
    """A jitted function for each combination of programs, so that each can be dropped alone."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        functools.update_wrapper(self, function)

    def _for(self, *arguments: Any) -> Any:
        nodes = jax.tree.leaves(arguments, is_leaf=lambda node: type(node) is Staged)
        programs = tuple(node.program for node in nodes if type(node) is Staged)
        with _lock:
            functions = _jitted[programs] = _jitted.pop(programs, {})
            if self not in functions:
                # JAX keys its caches on the function object, so each needs a copy.
                copy = functools.wraps(self._function)(lambda *a, **k: self._function(*a, **k))
                functions[self] = jax.jit(copy, **self._options)
                _forget_unused()
            return functions[self]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._for(args, kwargs)(*args, **kwargs)

    def trace(self, *args: Any, **kwargs: Any) -> Any:
        return self._for(args, kwargs).trace(*args, **kwargs)

    def lower(self, *args: Any, **kwargs: Any) -> Any:
        return self._for(args, kwargs).lower(*args, **kwargs)

    def eval_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self._for(args, kwargs).eval_shape(*args, **kwargs)


def jit(function: Callable[..., Any], **options: Any) -> _Jit:
    """`jax.jit` for a function of staged functions, whose compilations go when those do."""
    return _Jit(function, options)
