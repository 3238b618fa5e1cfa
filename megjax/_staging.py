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

from megjax._checks import is_traced
from megjax._tree import Tree, flatten

# JAX keys its traces on the function object. Each entry keeps alive whatever the user's function
# closes over, so only the most recently used are kept.
_CAPACITY = 64
_functions: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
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

    def function(data: list[Any], *inputs: Tree) -> Any:
        values = iter(data)
        merged = [next(values) if leaf is None else leaf for leaf in fixed]
        return call(structure.unflatten(merged), *inputs)

    key: Hashable = (call, structure, fixed)
    try:
        with _lock:
            traceable = _functions.get(key, function)
    except TypeError:  # An unhashable leaf may have changed since the last call.
        key, traceable = None, function
    closed, shapes = jax.make_jaxpr(traceable, return_shape=True)(data, *inputs)
    if key is not None and not is_traced(closed.consts):
        with _lock:
            _functions[key] = traceable
            _functions.move_to_end(key)
            if len(_functions) > _CAPACITY:
                _functions.popitem(last=False)
    return Staged(list(closed.consts), data, closed.jaxpr, jax.tree.structure(shapes))
