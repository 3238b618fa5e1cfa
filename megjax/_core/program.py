"""Traces that compute the same thing become one `Program`, and so share their compilations."""

import dataclasses
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.core.primitives import custom_jvp_call_p
from jax.extend.linear_util import WrappedFun


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr. Two programs are equal only if they are one object."""

    jaxpr: Jaxpr


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


class _Outline:
    """All that a jaxpr computes, as a hashable `record`, apart from its `custom_jvp` rules.

    Those are new Python objects in every trace. `has_rules` tells whether any were left out, and
    `has_callables` whether the jaxpr holds any Python function.
    """

    def __init__(self, closed: ClosedJaxpr | Jaxpr) -> None:
        self.has_rules = self.has_callables = False
        # What the record names by address. It must outlive the record.
        self.held: list[Any] = []
        self._jaxprs: dict[Jaxpr, Hashable] = {}
        self.record = self._value(closed)

    def _value(self, value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return self._value(value.jaxpr), self._value(tuple(value.consts))
        if isinstance(value, Jaxpr):
            if value not in self._jaxprs:
                self._jaxprs[value] = self._jaxpr(value)
            return self._jaxprs[value]
        if isinstance(value, tuple | list):
            return type(value), *map(self._value, value)
        if isinstance(value, float | complex | np.generic):
            return type(value), np.asarray(value).tobytes()
        self.has_callables |= callable(value)
        try:
            hash(value)
        except TypeError:
            self.held.append(value)
            return id(value)
        return type(value), value

    def _jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> Hashable:
            numbers.update({var: len(numbers) + i for i, var in enumerate(variables)})
            return tuple(var.aval for var in variables)

        def use(atoms: Any) -> Hashable:
            return tuple(
                (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else numbers[x]
                for x in atoms
            )

        record: list[Hashable] = [define(jaxpr.constvars), define(jaxpr.invars)]
        for eqn in jaxpr.eqns:
            params = dict(eqn.params)
            if eqn.primitive is custom_jvp_call_p:
                self.has_rules = self.has_callables = True
                params = {k: v for k, v in params.items() if not isinstance(v, WrappedFun)}
            settings = self._value((*sorted(params.items()), eqn.ctx))
            record.append((eqn.primitive, settings, use(eqn.invars), define(eqn.outvars)))
        return *record, use(jaxpr.outvars)


def _derivative(jaxpr: Jaxpr) -> ClosedJaxpr:
    """Traces the derivative with respect to every input, which shows what the rules compute."""
    count = len(jaxpr.constvars)

    def evaluate(*operands: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])

    def push(*operands: Any) -> Any:
        tangents = tuple(
            x if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0)
            for x in operands
        )
        return jax.jvp(evaluate, operands, tangents)

    return jax.make_jaxpr(push)(*(var.aval for var in [*jaxpr.constvars, *jaxpr.invars]))


def as_program(jaxpr: Jaxpr, closes_over_tracers: bool) -> Program:
    """Returns the program in use that computes the same values and derivatives, or a new one."""
    outline = _Outline(jaxpr)
    if closes_over_tracers and outline.has_callables:
        return Program(jaxpr)  # Those may hold the tracers, which no later call may see.
    record = outline.record
    if outline.has_rules:
        try:
            derivative = _Outline(_derivative(jaxpr))
        except Exception:  # The user's rules may raise anything, and may never be needed.
            return Program(jaxpr)
        if derivative.held:
            return Program(jaxpr)
        record = record, derivative.record
    return _programs.setdefault(record, Program(jaxpr))
