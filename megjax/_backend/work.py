"""A rough cost of a traced function, from its operations and without a clock.

The unit is the time to read one number from memory. The estimate steers only how much memory a
solve holds, so a wrong one can cost time, but never changes what counts as an answer.
"""

import math
from typing import Any

from jax.extend.core import Jaxpr

from megjax._backend.versions import (
    Trace,
    all_equations,
    has_symbolic_shape,
    inner_jaxprs,
    shape_of,
    size_of,
    variables_of,
)

# So many arithmetic operations take as long as one read.
_OPERATIONS_PER_READ = 8
# These take a time that no shape tells, and are likely to be slow.
_OPAQUE = ("while", "callback", "ffi_call", "pallas_call")
_FACTORIZATIONS = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd"}


def _own_operations(equation: Any) -> float:
    """Returns the arithmetic of an operation that calls no other program."""
    name = equation.primitive.name
    if name == "dot_general":
        # Each entry of the result takes a product and a sum for each contracted entry.
        (contracted_axes, _), _ = equation.params["dimension_numbers"]
        left_shape = shape_of(equation.invars[0])
        contracted = math.prod(left_shape[axis] for axis in contracted_axes)
        return 2 * size_of(equation.outvars[0]) * contracted
    if name == "conv_general_dilated":
        # Each entry of the result reads the kernel of one output feature.
        kernel = equation.invars[1]
        feature_axis = equation.params["dimension_numbers"].rhs_spec[0]
        num_features = max(shape_of(kernel)[feature_axis], 1)
        return 2 * size_of(equation.outvars[0]) * size_of(kernel) / num_features

    largest = max(map(size_of, variables_of(equation)), default=0)
    if name in ("fft", "sort"):
        return 4 * largest * math.log2(largest + 1)
    if name in _FACTORIZATIONS:
        return largest**1.5  # A matrix of n² entries takes about n³ operations.
    return largest


def _operations(jaxpr: Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name.endswith(_OPAQUE):
            return math.inf
        if inner := inner_jaxprs(equation):
            # A branch counts as its dearest side, and a scan as all of its turns.
            turns = max(equation.params.get("length", 1), 1)
            total += turns * max(map(_operations, inner))
        else:
            total += _own_operations(equation)
    return total


def work_of(trace: Trace) -> float:
    """Returns the numbers that a function reads and writes, plus its arithmetic in that unit.

    That is infinite if it cannot be told, as for a callback, a loop of unknown length, or a
    symbolic shape.
    """
    jaxpr = trace.jaxpr
    inputs_and_results = [*jaxpr.invars, *jaxpr.outvars]
    intermediates = [x for equation in all_equations(jaxpr) for x in variables_of(equation)]
    if any(map(has_symbolic_shape, inputs_and_results + intermediates)):
        return math.inf
    memory_traffic = sum(map(size_of, inputs_and_results))
    return memory_traffic + _operations(jaxpr) / _OPERATIONS_PER_READ
