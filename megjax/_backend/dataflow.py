"""Which inputs each array of a trace is computed from, and whether by a search."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, JaxprEqn, Literal, primitives

from megjax._backend.versions import Trace, has_dtype, inner_jaxprs, shape_of, variables_of

_Tree = TypeVar("_Tree")

# A formula makes a few comparisons in a row. Bisection makes one for each bit of its answer.
_SEARCH_DEPTH = 12
_COMPARISONS = {getattr(primitives, f"{name}_p") for name in ("lt", "le", "gt", "ge", "sign")}
_FROZEN = "megjax_frozen"

WITH_RULES = {primitives.custom_jvp_call_p, primitives.custom_vjp_call_p}
PLAIN_CALLS = {primitives.jit_p, primitives.closed_call_p}


def frozen(tree: _Tree) -> _Tree:
    """`stop_gradient` for our own code, which supplies the true derivative in another way.

    It leaves a mark in the trace. What follows from the result counts as computed from no input.
    """
    return jax.lax.stop_gradient(checkpoint_name(tree, _FROZEN))


def _is_constant(equation: JaxprEqn) -> bool:
    """Returns whether this is the mark of `frozen`, or `0 * x`, which takes only a shape."""
    if equation.primitive is primitives.mul_p:
        return any(isinstance(x, Literal) and not np.any(x.val) for x in equation.invars)
    return bool(equation.params.get("name") == _FROZEN)


class Sources:
    """Maps each array of a jaxpr to its sources: a set of the caller's choice, as integer bits.

    Attributes:
        of_results: the sources of each of the jaxpr's results.
    """

    def __init__(self, jaxpr: Jaxpr, of_inputs: Sequence[int]) -> None:
        self._known = dict(zip(jaxpr.invars, of_inputs, strict=True))
        for equation in jaxpr.eqns:
            operands = list(map(self.of, equation.invars))
            if not any(operands) or _is_constant(equation):
                continue
            if equation.primitive in PLAIN_CALLS:
                results = Sources(inner_jaxprs(equation)[0], operands).of_results
            else:
                # Any result of another operation may follow from any of its operands.
                union = functools.reduce(operator.or_, operands)
                results = [union] * len(equation.outvars)
            self._known.update(zip(equation.outvars, results, strict=True))
        self.of_results: list[int] = list(map(self.of, jaxpr.outvars))

    def of(self, atom: Any) -> int:
        """Returns the sources of a variable or a literal. A constant has none."""
        return 0 if isinstance(atom, Literal) else self._known.get(atom, 0)


def independent_parts(trace: Trace) -> list[list[int]]:
    """Splits the numbers of the results into groups that do not read each other's inputs.

    The first inputs are laid out like the results. Any others may be shared.
    """
    jaxpr = trace.jaxpr
    num_results = len(jaxpr.outvars)
    # Bit i stands for result i together with its input. A shared input has no bit.
    bits = [1 << i if i < num_results else 0 for i in range(len(jaxpr.invars))]
    groups: list[int] = []
    for i, sources in enumerate(Sources(jaxpr, bits).of_results):
        linked = sources | bits[i]
        overlapping = [group for group in groups if group & linked]
        groups = [group for group in groups if not group & linked]
        groups.append(functools.reduce(operator.or_, overlapping, linked))
    return [[i for i in range(num_results) if group & bits[i]] for group in groups]


def only_results(trace: Trace, numbers: Sequence[int]) -> Trace:
    """Returns the operations behind some results, which it gives as a list."""
    results = [trace.jaxpr.outvars[i] for i in numbers]
    # The set holds ids, since a literal cannot be hashed.
    needed = set(map(id, results))
    kept = []
    for equation in reversed(trace.jaxpr.eqns):
        # An operation with effects may write to a mutable array among its operands.
        written = variables_of(equation) if equation.effects else equation.outvars
        if not needed.isdisjoint(map(id, written)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    jaxpr = trace.jaxpr.replace(eqns=kept[::-1], outvars=results)
    return Trace(jaxpr, trace.constants, jax.tree.structure(list(numbers)))


def inputs_read(trace: Trace) -> list[bool]:
    """Returns for each input whether it is an operand or a result."""
    jaxpr = trace.jaxpr
    read = set(map(id, jaxpr.outvars))
    for equation in jaxpr.eqns:
        read.update(map(id, equation.invars))
    return [id(variable) in read for variable in jaxpr.invars]


def _is_float(variable: Any) -> bool:
    return has_dtype(variable.aval, jnp.floating)


def _repeats(equation: JaxprEqn) -> float:
    """Returns how often an operation feeds floating-point results back into itself."""
    if equation.primitive is primitives.while_p:
        return math.inf if any(map(_is_float, equation.outvars)) else 1
    if equation.primitive is not primitives.scan_p:
        return 1
    # What a scan carries keeps its shape, and what it stacks gains an axis.
    (body,) = inner_jaxprs(equation)
    carries_floats = any(
        _is_float(outer) and shape_of(outer) == shape_of(inner)
        for outer, inner in zip(equation.outvars, body.outvars, strict=True)
    )
    if not carries_floats:
        return 1
    length = equation.params["length"]
    return math.inf if jax.export.is_symbolic_dim(length) else length


def _comparison_depth(jaxpr: Jaxpr) -> float:
    """Returns the longest chain of comparisons of the inputs that no derivative rule covers."""
    sources = Sources(jaxpr, [1] * len(jaxpr.invars))
    depths: dict[Any, float] = {}
    for equation in jaxpr.eqns:
        varying = list(filter(sources.of, equation.invars))
        depth = max((depths.get(operand, 0) for operand in varying), default=0)
        if varying and equation.primitive in _COMPARISONS:
            # A comparison of integers counts turns or picks an index, and loses no derivative.
            if _is_float(equation.invars[0]):
                depth += 1
        elif varying and equation.primitive not in WITH_RULES:
            inner_depth = max(map(_comparison_depth, inner_jaxprs(equation)), default=0)
            if inner_depth:  # Zero times the infinite length of a `while` would be NaN.
                depth += inner_depth * _repeats(equation)
        depths.update(dict.fromkeys(equation.outvars, depth))
    return max(depths.values(), default=0)


def searches(jaxpr: Jaxpr) -> bool:
    """Returns whether a function finds its result by comparisons, which have no derivative."""
    return _comparison_depth(jaxpr) >= _SEARCH_DEPTH
