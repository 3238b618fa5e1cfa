"""Tells whether two traces compute the same, by their operations and the data that they hold.

Checkpoints store these hashes, so what goes into them, and in which order, must not change.
"""

import hashlib
import re
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from megjax._backend.compiling import Program
from megjax._backend.staging import Staged
from megjax._backend.traits import inner_constants
from megjax._backend.versions import has_dtype

# Writing out a trace takes longer than a short sweep, so its hash lasts as long as the trace does.
_operations: weakref.WeakKeyDictionary[Program, Any] = weakref.WeakKeyDictionary()


def _hash_of_operations(staged: Staged, inputs: Any) -> Any:
    """Returns a hash object that has read the operations, and that the caller may go on feeding."""
    if staged.program not in _operations:
        program = jax.make_jaxpr(lambda function, *given: function(*given))(staged, *inputs)
        # The text shows the addresses of Python's objects, which differ in each process.
        text = re.sub(r"0x[0-9a-fA-F]+", "", str(program))
        _operations[staged.program] = hashlib.sha256(text.encode())
    return _operations[staged.program].copy()


def _finish_with_arrays(hasher: Any, arrays: Iterable[Any]) -> str:
    """Feeds the bytes of each array to `hasher`, and returns the hash."""
    for array in arrays:
        if isinstance(array, jax.core.Tracer):
            continue  # It has no value yet.
        if has_dtype(array, jax.dtypes.prng_key):
            # A random key hides its bytes, and under `jit` they would come out as a tracer.
            with jax.ensure_compile_time_eval():
                array = jax.random.key_data(array)
        entries = np.ascontiguousarray(array).reshape(-1)
        hasher.update(entries.view(np.uint8).data)
    return hasher.hexdigest()


def digest(*functions: tuple[Staged, Any]) -> str:
    """Returns a hash of staged functions, each with its inputs. Another JAX may give another."""
    parts = []
    hidden_arrays: list[Any] = []
    for staged, inputs in functions:
        hasher = _hash_of_operations(staged, inputs)
        parts.append(_finish_with_arrays(hasher, jax.tree.leaves(staged)))
        hidden_arrays.extend(inner_constants(staged.program.trace))
    # The data that jitted functions hold comes last, since version 1 of the checkpoint lacks it.
    parts.append(_finish_with_arrays(hashlib.sha256(), hidden_arrays))
    return "".join(parts)
