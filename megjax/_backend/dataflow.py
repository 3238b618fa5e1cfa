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
from jax.extend.core import Jaxpr, Literal, primitives

from megjax._backend.versions import Trace, inner_jaxprs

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


def _is_constant(eqn: Any) -> bool:
    """Returns whether this is the mark of `frozen`, or `0 * x`, which takes only a shape."""
    if eqn.primitive is primitives.mul_p:
        return any(isinstance(x, Literal) and not np.any(x.val) for x in eqn.invars)
    return bool(eqn.params.get("name") == _FROZEN)


class Sources:
    """Maps each array of a jaxpr to its sources: a set of the caller's choice, as integer bits."""

    def __init__(self, jaxpr: Jaxpr, of_inputs: Sequence[int]) -> None:
        self._known = dict(zip(jaxpr.invars, of_inputs, strict=True))
        for eqn in jaxpr.eqns:
            operands = list(map(self.of, eqn.invars))
            if not any(operands) or _is_constant(eqn):
                continue
            if eqn.primitive in PLAIN_CALLS:
                results = Sources(inner_jaxprs(eqn)[0], operands).of_results
            else:
                results = [functools.reduce(operator.or_, operands)] * len(eqn.outvars)
            self._known.update(zip(eqn.outvars, results, strict=True))
        self.of_results: list[int] = list(map(self.of, jaxpr.outvars))

    def of(self, atom: Any) -> int:
        """Returns the sources of a variable or a literal. A constant has none."""
        return 0 if isinstance(atom, Literal) else self._known.get(atom, 0)


def independent_parts(trace: Trace) -> list[list[int]]:
    """Splits the numbers of the results into groups that do not read each other's inputs.

    The first inputs are laid out like the results. Any others may be shared.
    """
    jaxpr, count = trace.jaxpr, len(trace.jaxpr.outvars)
    own = [1 << i if i < count else 0 for i in range(len(jaxpr.invars))]
    groups: list[int] = []
    for i, sources in enumerate(Sources(jaxpr, own).of_results):
        linked = sources | own[i]
        joined = functools.reduce(operator.or_, (x for x in groups if x & linked), linked)
        groups = [*(x for x in groups if not x & linked), joined]
    return [[i for i in range(count) if group & own[i]] for group in groups]


def only_results(trace: Trace, numbers: Sequence[int]) -> Trace:
    """Returns the operations behind some results, which it gives as a list."""
    results = [trace.jaxpr.outvars[i] for i in numbers]
    needed, equations = set(map(id, results)), []
    for eqn in reversed(trace.jaxpr.eqns):
        # An operation with effects may write to a mutable array among its operands.
        written = (*eqn.outvars, *eqn.invars) if eqn.effects else eqn.outvars
        if not needed.isdisjoint(map(id, written)):
            needed.update(map(id, eqn.invars))
            equations.append(eqn)
    jaxpr = trace.jaxpr.replace(eqns=equations[::-1], outvars=results)
    return Trace(jaxpr, trace.constants, jax.tree.structure(list(numbers)))


def inputs_read(trace: Trace) -> list[bool]:
    """Returns for each input whether it is an operand or a result."""
    jaxpr = trace.jaxpr
    read = {id(x) for eqn in jaxpr.eqns for x in eqn.invars} | set(map(id, jaxpr.outvars))
    return [id(x) in read for x in jaxpr.invars]


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _repeats(eqn: Any) -> float:
    """Returns how often an operation feeds floating-point results back into itself."""
    if eqn.primitive is primitives.while_p:
        return math.inf if any(map(_is_float, eqn.outvars)) else 1
    if eqn.primitive is not primitives.scan_p:
        return 1
    # What a scan carries keeps its shape, and what it stacks gains an axis.
    pairs = zip(eqn.outvars, eqn.params["jaxpr"].out_avals, strict=True)
    carries = any(_is_float(outer) and outer.aval.shape == inner.shape for outer, inner in pairs)
    return eqn.params["length"] if carries else 1


def _comparison_depth(jaxpr: Jaxpr) -> float:
    """Returns the longest chain of comparisons of the inputs that no derivative rule covers."""
    sources = Sources(jaxpr, [1] * len(jaxpr.invars))
    depths: dict[Any, float] = {}
    for eqn in jaxpr.eqns:
        varying = list(filter(sources.of, eqn.invars))
        depth = max((depths.get(x, 0) for x in varying), default=0)
        if varying and eqn.primitive in _COMPARISONS:
            depth += _is_float(eqn.invars[0])
        elif varying and eqn.primitive not in WITH_RULES:
            inner = max(map(_comparison_depth, inner_jaxprs(eqn)), default=0)
            depth += inner and inner * _repeats(eqn)
        depths.update(dict.fromkeys(eqn.outvars, depth))
    return max(depths.values(), default=0)


def searches(jaxpr: Jaxpr) -> bool:
    """Returns whether a function finds its result by comparisons, which have no derivative."""
    try:
        return _comparison_depth(jaxpr) >= _SEARCH_DEPTH
    except Exception:  # A later JAX may write a loop in another way. To doubt it is safe.
        return True
