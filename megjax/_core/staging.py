"""Turns the user's functions into data, so that one compiled solver serves all their values.

A staged function is a pytree. Its leaves are the arrays that the function was given or closed
over, so they are neither compiled in as constants nor hidden from differentiation.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

from megjax._core.checks import is_traced
from megjax._core.tree import Tree, flatten

# JAX keys its traces on the function object. Each entry keeps alive whatever the user's function
# closes over, so only the most recently used are kept.
_CAPACITY = 64
_tracers: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function, callable on inputs of the shapes that it was traced with."""

    constants: list[Any]
    arguments: list[Any]
    jaxpr: Jaxpr = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Tree) -> Any:
        operands = [*self.arguments, *jax.tree.leaves(inputs)]
        return self.structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, self.constants, *operands))


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _may_change_unseen(leaf: Any) -> bool:
    """Returns whether it is a plain object, whose attributes can change while its hash stays."""
    has_attributes = hasattr(leaf, "__dict__") or hasattr(leaf, "__slots__")
    return has_attributes and not callable(leaf) and type(leaf).__hash__ is object.__hash__


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Trace:
    """A trace, as a pytree without leaves, which a jitted function can return."""

    constants: list[Any]
    jaxpr: Jaxpr
    structure: Any


def _tracer(call: Callable[..., Any], structure: Any, fixed: tuple[Any, ...]) -> Any:
    """Returns a function from the data and the inputs to the trace of `call`, plain and jitted.

    The jitted one computes nothing. It recalls the trace for the same shapes and JAX settings far
    faster than `make_jaxpr` does, which matters to a solve of a few milliseconds.
    """

    def function(data: list[Any], *inputs: Tree) -> Any:
        values = iter(data)
        merged = [next(values) if leaf is None else leaf for leaf in fixed]
        return call(structure.unflatten(merged), *inputs)

    def trace(*operands: Tree) -> _Trace:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*operands)
        return _Trace(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))

    return trace, jax.jit(trace)


def stage(call: Callable[..., Any], captured: Tree, *inputs: Tree) -> Staged:
    """Traces `call(captured, *inputs)`, or recalls the trace.

    Args:
        call: a module-level function.
        captured: the user's functions and arguments. Arrays and numbers in it may change from
            call to call without a new trace. Other leaves (functions, flags, strings) may not.
        *inputs: examples of the inputs.
    """
    leaves, structure = flatten(captured)
    data = [leaf for leaf in leaves if _is_data(leaf)]
    fixed = tuple(None if _is_data(leaf) else leaf for leaf in leaves)
    key: Hashable = None if any(map(_may_change_unseen, fixed)) else (call, structure, fixed)
    try:
        with _lock:
            tracer = _tracers.get(key)
    except TypeError:  # An unhashable leaf may have changed since the last call.
        key, tracer = None, None
    trace, recall = tracer = tracer or _tracer(call, structure, fixed)
    concrete = all(map(_is_data, jax.tree.leaves(inputs))) and not is_traced(data, inputs)
    found = (recall if concrete and key is not None else trace)(data, *inputs)
    if key is not None and not is_traced(found.constants):
        with _lock:
            _tracers[key] = tracer
            _tracers.move_to_end(key)
            if len(_tracers) > _CAPACITY:
                _tracers.popitem(last=False)
    return Staged(found.constants, data, found.jaxpr, found.structure)
