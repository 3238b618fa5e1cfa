"""Tells whether two traces compute the same, by their operations and the data that they hold."""

import hashlib
import re
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from megjax._backend.compiling import Program
from megjax._backend.staging import Opaque, Staged, stage_as_written
from megjax._core.checks import is_traced
from megjax._core.tree import Tree
from megjax._sweep.carry import is_key
from megjax._sweep.traces import inner_constants

# Writing out a trace takes longer than a short sweep, so its hash lasts as long as the trace does.
_operations: weakref.WeakKeyDictionary[Program, Any] = weakref.WeakKeyDictionary()


def _hash_of_operations(staged: Staged, inputs: Tree) -> Any:
    if staged.program not in _operations:
        program = jax.make_jaxpr(lambda function, *given: function(*given))(staged, *inputs)
        text = re.sub(r"0x[0-9a-fA-F]+", "", str(program))  # Addresses differ in each process.
        _operations[staged.program] = hashlib.sha256(text.encode())
    return _operations[staged.program].copy()


def _with_arrays(total: Any, arrays: Iterable[Any]) -> str:
    for array in arrays:
        if not is_traced(array):
            with jax.ensure_compile_time_eval():
                data = jax.random.key_data(array) if is_key(array) else array
            total.update(np.ascontiguousarray(data).reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def digest(*functions: tuple[Staged, Tree]) -> str:
    """Returns a hash of staged functions, each with its inputs. Another JAX may give another.

    The data that jitted functions hold comes last, since version 1 of the checkpoint lacks it.
    """
    parts = [
        _with_arrays(_hash_of_operations(staged, inputs), jax.tree.leaves(staged))
        for staged, inputs in functions
    ]
    hidden = (x for staged, _ in functions for x in inner_constants(staged.program.trace.jaxpr))
    return "".join(parts) + _with_arrays(hashlib.sha256(), hidden)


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
