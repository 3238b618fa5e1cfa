"""Whether a linear map that JAX has derived can run, or holds the tangent of a `custom_vjp`.

A `custom_vjp` has a pullback but no rule for tangents. When JAX linearizes one, it puts a
placeholder where the tangent would be computed. That can be traced and transposed, but not run.
"""

import functools

import jax
from jax.extend.core import Jaxpr, Primitive

from megjax._backend.versions import inner_jaxprs, trace


@functools.cache
def _placeholders() -> frozenset[Primitive]:
    """Returns the primitives that stand in for the tangent of a `custom_vjp`."""
    # JAX does not export them, so they are read off the trace of an example.
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))

    def tangent_of_identity(point: jax.Array, tangent: jax.Array) -> jax.Array:
        _, linear = jax.linearize(identity, point)
        return linear(tangent)

    jaxpr = trace(tangent_of_identity, 1.0, 1.0).jaxpr
    result = jaxpr.outvars[0]
    return frozenset(equation.primitive for equation in jaxpr.eqns if result in equation.outvars)


def can_run(jaxpr: Jaxpr) -> bool:
    """Returns whether a program and all that it calls are free of placeholders."""
    for equation in jaxpr.eqns:
        if equation.primitive in _placeholders():
            return False
        if not all(can_run(inner) for inner in inner_jaxprs(equation)):
            return False
    return True
