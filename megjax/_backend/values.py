"""A function whose derivatives are those of its values, whatever it tells JAX.

Losses detach their rivals, reverse gradients and pass them straight through. That shapes the field,
which is a first derivative. But those operations stay in the field's trace, where they would also
falsify its Jacobian. So they are taken out of that trace, wherever they act on the params:

- A `stop_gradient` becomes the identity.
- A custom rule gives way to the formula that it covers, if either has one slope everywhere. The
  formula is then the identity or a staircase, or the rule passes straight through. Such a rule
  cannot be the more accurate of the two. Any other is believed, as is that of a loop or a callback.
"""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun, primitives

from megjax._backend.dataflow import PLAIN_CALLS, WITH_RULES, Sources, searches
from megjax._backend.versions import Trace, body_of, inner_jaxprs, trace, with_equations

# JAX's derivative of these may be missing, or be far from that of what they approximate.
_NO_FORMULA = {primitives.while_p, primitives.scan_p, primitives.bitcast_convert_type_p}
_LAYOUTS = {primitives.broadcast_in_dim_p, primitives.transpose_p}

# For each called program, and each choice of inputs that vary: its rewriting, or None for itself.
_rewritten: weakref.WeakKeyDictionary[Any, dict[tuple[int, ...], Any]] = weakref.WeakKeyDictionary()


def _is_formula(jaxpr: Jaxpr) -> bool:
    return all(
        eqn.primitive not in _NO_FORMULA and all(map(_is_formula, inner_jaxprs(eqn)))
        for eqn in jaxpr.eqns
    )


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _has_one_slope(program: Any, varying: list[int]) -> bool:
    """Returns whether JAX's derivative by the `varying` inputs is computed without their values."""
    types = [x.aval for x in body_of(program).invars]
    moving = [i for i, x in enumerate(types) if varying[i] and _is_inexact(x)]

    def pulled(inputs: list[Any], cotangents: list[Any]) -> Any:
        def function(*moved: Any) -> list[Any]:
            new = dict(zip(moving, moved, strict=True))
            found = jaxpr_as_fun(program)(*(new.get(i, x) for i, x in enumerate(inputs)))
            return [x for x in found if _is_inexact(x)]

        return jax.vjp(function, *(inputs[i] for i in moving))[1](cotangents)

    cotangents = [x.aval for x in body_of(program).outvars if _is_inexact(x.aval)]
    jaxpr = trace(pulled, types, cotangents).jaxpr
    return not any(Sources(jaxpr, [*varying, *[0] * len(cotangents)]).of_results)


def _without_false_rule(eqn: JaxprEqn, varying: list[int]) -> JaxprEqn:
    """Returns a plain call in place of one with a custom rule, unless the rule is believed."""
    covered = eqn.params["call_jaxpr"]
    body = body_of(covered)
    # A result that follows from no param was found elsewhere, and only the rule ties it to them.
    if not any(Sources(body, varying).of_results) or not _is_formula(body) or searches(body):
        return eqn
    formula = _program_of_values(covered, varying)
    ruled = with_equations(covered, [eqn.replace(invars=list(body.invars))], eqn.outvars)
    try:
        is_false = _has_one_slope(formula, varying) or _has_one_slope(ruled, varying)
    except Exception:  # JAX cannot differentiate one of the two, as with a callback.
        return eqn
    plain = eqn.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": formula})
    return plain if is_false else eqn


def _branch_guards(jaxpr: Jaxpr) -> set[int]:
    """Returns the ids of JAX's own `stop_gradient`s in a batched `cond`. They hide only NaN.

    JAX runs each branch i on `select(index == i, x, stop_gradient(x))`, and picks by the index.
    """
    makers = {id(x): eqn for eqn in jaxpr.eqns for x in eqn.outvars}

    def origin(atom: Any) -> int:
        maker = makers.get(id(atom))
        return origin(maker.invars[0]) if maker and maker.primitive in _LAYOUTS else id(atom)

    choices = [eqn.invars for eqn in jaxpr.eqns if eqn.primitive is primitives.select_n_p]
    indices = {origin(which) for which, *_ in choices}
    guards = set()
    for which, otherwise, *_ in choices:
        test = makers.get(origin(which))
        if test and test.primitive is primitives.eq_p and origin(test.invars[0]) in indices:
            guards.add(id(makers.get(origin(otherwise))))
    return guards


def _calling_values(eqn: JaxprEqn, varying: list[int]) -> JaxprEqn:
    """Rewrites the programs that an operation calls. In a loop or a branch, all inputs may vary."""
    changed = []

    def rewrite(program: Any) -> Any:
        if not hasattr(program, "eqns"):
            return program
        everything = [1] * len(body_of(program).invars)
        found = _program_of_values(program, varying if eqn.primitive in PLAIN_CALLS else everything)
        changed.append(found is not program)
        return found

    calls = {name: x for name, x in eqn.params.items() if "jaxpr" in name or name == "branches"}
    calls = jax.tree.map(rewrite, calls)
    return eqn.replace(params=eqn.params | calls) if any(changed) else eqn


def _program_of_values(program: Any, varying: list[int]) -> Any:
    """Returns the program rewritten for derivatives by the `varying` inputs, or itself."""
    known, key = _rewritten.setdefault(program, {}), tuple(varying)
    if key in known:
        return known[key] or program
    jaxpr = body_of(program)
    sources, guards = Sources(jaxpr, varying), _branch_guards(jaxpr)

    def rewrite(eqn: JaxprEqn) -> JaxprEqn:
        operands = list(map(sources.of, eqn.invars))
        if not any(operands):
            return eqn
        if eqn.primitive is primitives.stop_gradient_p and id(eqn) not in guards:
            return eqn.replace(primitive=primitives.copy_p)
        if eqn.primitive in WITH_RULES:
            return _without_false_rule(eqn, operands)
        return _calling_values(eqn, operands) if inner_jaxprs(eqn) else eqn

    equations = list(map(rewrite, jaxpr.eqns))
    is_same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    known[key] = None if is_same else with_equations(program, equations, jaxpr.outvars)
    return known[key] or program


def trace_of_values(function: Callable[..., Any], params: Any, *others: Any) -> Trace:
    """Traces `function`. What it says of derivatives stays wherever no param is involved."""
    found = trace(function, params, *others)
    count = len(jax.tree.leaves(params))
    varying = [int(i < count) for i in range(len(found.jaxpr.invars))]
    return Trace(_program_of_values(found.jaxpr, varying), found.constants, found.output)


def of_values(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns the same `function(params, ...)`, with the derivatives of its values."""
    return lambda *inputs: trace_of_values(function, *inputs)(*inputs)
