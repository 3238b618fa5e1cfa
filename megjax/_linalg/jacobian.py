"""Exact products with the Jacobian of a function, as far as JAX can differentiate it.

A complex leaf counts as a real vector of twice the length, so the transpose is the adjoint for the
inner product `Re(conj(a) · b)`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax
from jax.extend.core import Jaxpr, Primitive

from megjax._backend.products import full_precision
from megjax._backend.versions import Trace, inner_jaxprs, trace
from megjax._core.tree import Tree

Map: TypeAlias = Callable[[Tree], Tree]

# How JAX refuses to differentiate a callback, or to transpose a loop or a nonlinear operation.
_REFUSALS = (TypeError, ValueError, NotImplementedError, AssertionError)


def _try_tracing(function: Map, example: Tree) -> Trace | None:
    try:
        return trace(function, example)
    except _REFUSALS:
        return None


@functools.cache
def _stand_ins() -> frozenset[Primitive]:
    """Returns what JAX puts in place of the tangent of a `custom_vjp`, as seen on an example.

    Such a primitive can be traced and transposed, but it cannot run.
    """
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    jaxpr = trace(lambda x, u: jax.linearize(identity, x)[1](u), 1.0, 1.0).jaxpr
    return frozenset(eqn.primitive for eqn in jaxpr.eqns if jaxpr.outvars[0] in eqn.outvars)


def _can_run(jaxpr: Jaxpr) -> bool:
    return all(
        eqn.primitive not in _stand_ins() and all(map(_can_run, inner_jaxprs(eqn)))
        for eqn in jaxpr.eqns
    )


def _linear_part(function: Map, params: Tree) -> Trace | None:
    """Evaluates `function` once and returns its linear part, unless JAX refuses."""
    found: list[Trace] = []

    # Returning JAX's linear function itself would leak a tracer, in jax 0.9, if a leaf is constant.
    def coefficients(at: Tree) -> list[Any]:
        linear = trace(jax.linearize(function, at)[1], at)
        found.append(trace(lambda c, u: linear.holding(c)(u), linear.constants, at))
        return list(linear.constants)

    evaluate = _try_tracing(coefficients, params)
    if evaluate is None:
        return None
    return trace(functools.partial(found[0], evaluate(params)), params)


def _transpose(linear: Trace, example: Tree) -> Trace | None:
    """Returns the transpose of a map on vectors like `example`, unless JAX refuses."""

    def transposed(vector: Tree) -> Tree:
        # JAX transposes for the product `Re(a · b)`, which lacks the conjugate.
        (pulled,) = jax.linear_transpose(linear, example)(optax.tree.conj(vector))
        return optax.tree.conj(pulled)

    return _try_tracing(transposed, linear.output_types)


def _runnable(linear: Trace, example: Tree) -> Trace | None:
    """Returns `linear` in a form that can run: transposed twice, if it holds a `custom_vjp`."""
    if _can_run(linear.jaxpr):
        return linear
    backward = _transpose(linear, example)
    return None if backward is None else _transpose(backward, linear.output_types)


@full_precision()  # JAX traces a custom rule only now.
def linear_maps(
    function: Map, params: Tree, transposed: bool = True
) -> tuple[Map | None, Map | None]:
    """Returns the exact maps `u ↦ J u` and `u ↦ Jᵀ u` at `params`, each None if it cannot be had.

    They share one evaluation of `function`, made here. A `while_loop` has only the first, which
    runs the loop again. A callback has neither. A `custom_vjp` has the second, and the first too
    if its pullback can be transposed. Unless it is wanted `transposed`, the second is None.
    """
    linear = _linear_part(function, params)
    if linear is None:
        return None, None
    return _runnable(linear, params), _transpose(linear, params) if transposed else None
