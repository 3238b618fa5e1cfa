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
from megjax._backend.versions import (
    Trace,
    all_equations,
    body_of,
    has_dtype,
    inner_jaxprs,
    is_program,
    trace,
    with_equations,
)

# JAX's derivative of these may be missing, or be far from that of what they approximate.
_NO_FORMULA = {primitives.while_p, primitives.scan_p, primitives.bitcast_convert_type_p}
_LAYOUTS = {primitives.broadcast_in_dim_p, primitives.transpose_p}

# How JAX refuses to differentiate a callback, or to transpose a loop or a nonlinear operation.
REFUSALS = (TypeError, ValueError, NotImplementedError, AssertionError)

# For each called program, and each choice of inputs that vary: its rewriting, or None for itself.
_rewritten: weakref.WeakKeyDictionary[Any, dict[tuple[int, ...], Any]] = weakref.WeakKeyDictionary()


def _is_formula(jaxpr: Jaxpr) -> bool:
    return all(equation.primitive not in _NO_FORMULA for equation in all_equations(jaxpr))


def _is_inexact(array: Any) -> bool:
    return has_dtype(array, jnp.inexact)


def _has_one_slope(program: Any, varying: list[int]) -> bool | None:
    """Returns whether JAX's derivative by the `varying` inputs is computed without their values.

    Returns None if JAX has no such derivative, as for a callback.
    """
    body = body_of(program)
    function = jaxpr_as_fun(program)
    input_types = [variable.aval for variable in body.invars]
    cotangent_types = [variable.aval for variable in body.outvars if _is_inexact(variable.aval)]
    moving = [
        i for i, input_type in enumerate(input_types) if varying[i] and _is_inexact(input_type)
    ]

    def pull_back(inputs: list[Any], cotangents: list[Any]) -> Any:
        def of_moving(*moved: Any) -> list[Any]:
            arguments = list(inputs)
            for i, value in zip(moving, moved, strict=True):
                arguments[i] = value
            return list(filter(_is_inexact, function(*arguments)))

        _, vjp = jax.vjp(of_moving, *(inputs[i] for i in moving))
        return vjp(cotangents)

    try:
        derivative = trace(pull_back, input_types, cotangent_types)
    except REFUSALS:
        return None
    # The derivative's inputs are the program's, and then the cotangents, which are not followed.
    sources = Sources(derivative.jaxpr, [*varying, *[0] * len(cotangent_types)])
    return not any(sources.of_results)


def _without_false_rule(equation: JaxprEqn, varying: list[int]) -> JaxprEqn:
    """Returns a plain call in place of one with a custom rule, unless the rule is believed."""
    covered = equation.params["call_jaxpr"]
    body = body_of(covered)
    # A result that follows from no param was found elsewhere, and only the rule ties it to them.
    if not any(Sources(body, varying).of_results):
        return equation
    if not _is_formula(body) or searches(body):
        return equation

    formula = _program_of_values(covered, varying)
    is_false = _has_one_slope(formula, varying)
    if is_false is None:  # The formula has no derivative to put in the rule's place.
        return equation
    if not is_false:
        # A program that holds only this call has the rule's derivative.
        call = equation.replace(invars=list(body.invars))
        with_rule = with_equations(covered, [call], equation.outvars)
        is_false = _has_one_slope(with_rule, varying)
    if not is_false:
        return equation
    return equation.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": formula})


def _branch_guards(jaxpr: Jaxpr) -> set[int]:
    """Returns the ids of JAX's own `stop_gradient`s in a batched `cond`. They hide only NaN.

    JAX runs each branch i on `select(index == i, x, stop_gradient(x))`, and picks by the index.
    """
    producers = {id(result): equation for equation in jaxpr.eqns for result in equation.outvars}

    def origin(atom: Any) -> int:
        """Returns the id of an array as it was before any broadcast or transposition."""
        producer = producers.get(id(atom))
        if producer and producer.primitive in _LAYOUTS:
            return origin(producer.invars[0])
        return id(atom)

    selects = [x.invars for x in jaxpr.eqns if x.primitive is primitives.select_n_p]
    indices = {origin(which) for which, *_ in selects}
    guards = set()
    # `select_n` takes the condition, and then the case in which it is false.
    for which, otherwise, *_ in selects:
        test = producers.get(origin(which))
        if test and test.primitive is primitives.eq_p and origin(test.invars[0]) in indices:
            guards.add(id(producers.get(origin(otherwise))))
    return guards


def _calling_values(equation: JaxprEqn, varying: list[int]) -> JaxprEqn:
    """Rewrites the programs that an operation calls."""
    has_changed = False

    def rewrite(program: Any) -> Any:
        nonlocal has_changed
        if not is_program(program):
            return program
        if equation.primitive in PLAIN_CALLS:
            rewritten = _program_of_values(program, varying)
        else:
            # The inputs of a loop's body or a branch are not the operands, so all of them may vary.
            rewritten = _program_of_values(program, [1] * len(body_of(program).invars))
        has_changed |= rewritten is not program
        return rewritten

    programs = {
        name: jax.tree.map(rewrite, value)
        for name, value in equation.params.items()
        if "jaxpr" in name or name == "branches"
    }
    return equation.replace(params=equation.params | programs) if has_changed else equation


def _program_of_values(program: Any, varying: list[int]) -> Any:
    """Returns the program rewritten for derivatives by the `varying` inputs, or itself."""
    cache = _rewritten.setdefault(program, {})
    key = tuple(varying)
    if key in cache:
        return cache[key] or program
    jaxpr = body_of(program)
    sources = Sources(jaxpr, varying)
    guards = _branch_guards(jaxpr)

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        operands = list(map(sources.of, equation.invars))
        if not any(operands):
            return equation
        if equation.primitive is primitives.stop_gradient_p and id(equation) not in guards:
            return equation.replace(primitive=primitives.copy_p)
        if equation.primitive in WITH_RULES:
            return _without_false_rule(equation, operands)
        if inner_jaxprs(equation):
            return _calling_values(equation, operands)
        return equation

    equations = list(map(rewrite, jaxpr.eqns))
    is_same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    # Storing the program under its own weak key would keep it alive for ever.
    cache[key] = None if is_same else with_equations(program, equations, jaxpr.outvars)
    return cache[key] or program


def trace_of_values(function: Callable[..., Any], params: Any, *others: Any) -> Trace:
    """Traces `function`. What it says of derivatives stays wherever no param is involved."""
    original = trace(function, params, *others)
    num_params = len(jax.tree.leaves(params))
    varying = [int(i < num_params) for i in range(len(original.jaxpr.invars))]
    jaxpr = _program_of_values(original.jaxpr, varying)
    return Trace(jaxpr, original.constants, original.output)


def of_values(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns the same `function(params, ...)`, with the derivatives of its values."""
    return lambda *inputs: trace_of_values(function, *inputs)(*inputs)
