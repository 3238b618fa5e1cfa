"""Products with the Jacobian of any function, exact where JAX can differentiate it.

A complex leaf counts as a real vector of twice the length, so the transpose is the adjoint for the
inner product `Re(conj(a) · b)`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

from megjax._core.control import inner_jaxprs
from megjax._core.tree import Tree, combine, epsilon, norm, subtract

Map: TypeAlias = Callable[[Tree], Tree]

# How JAX refuses to differentiate a callback, or to transpose a loop or a nonlinear operation.
_REFUSALS = (TypeError, ValueError, NotImplementedError, AssertionError)


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A function that is known to trace, and is not traced again when it is called."""

    closed: ClosedJaxpr
    output: Tree

    @property
    def output_types(self) -> Tree:
        """`output` with all that JAX knows of it, such as how it varies inside `shard_map`."""
        return jax.tree.unflatten(jax.tree.structure(self.output), self.closed.out_avals)

    def __call__(self, vector: Tree) -> Tree:
        leaves = jax.core.eval_jaxpr(
            self.closed.jaxpr, self.closed.consts, *jax.tree.leaves(vector)
        )
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)


def _try_tracing(function: Map, example: Tree) -> _Traced | None:
    try:
        return _Traced(*jax.make_jaxpr(function, return_shape=True)(example))
    except _REFUSALS:
        return None


@functools.cache
def _stand_ins() -> frozenset[Primitive]:
    """Returns what JAX puts in place of the tangent of a `custom_vjp`, as seen on an example.

    Such a primitive can be traced and transposed, but it cannot run.
    """
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    closed = jax.make_jaxpr(lambda x, u: jax.linearize(identity, x)[1](u))(1.0, 1.0)
    tangent = closed.jaxpr.outvars[0]
    return frozenset(eqn.primitive for eqn in closed.jaxpr.eqns if tangent in eqn.outvars)


def _can_run(jaxpr: Jaxpr) -> bool:
    return all(
        eqn.primitive not in _stand_ins() and all(map(_can_run, inner_jaxprs(eqn)))
        for eqn in jaxpr.eqns
    )


def _linear_part(function: Map, params: Tree) -> _Traced | None:
    """Evaluates `function` once and returns its linear part, unless JAX refuses."""
    found: list[tuple[Jaxpr, Tree]] = []

    # Returning JAX's linear function itself would leak a tracer, in jax 0.9, if a leaf is constant.
    def coefficients(at: Tree) -> list[Any]:
        closed, output = jax.make_jaxpr(jax.linearize(function, at)[1], return_shape=True)(at)
        found.append((closed.jaxpr, output))
        return list(closed.consts)

    evaluate = _try_tracing(coefficients, params)
    if evaluate is None:
        return None
    jaxpr, output = found[0]
    return _Traced(ClosedJaxpr(jaxpr, evaluate(params)), output)


def _transpose(linear: _Traced, example: Tree) -> _Traced | None:
    """Returns the transpose of a map on vectors like `example`, unless JAX refuses."""

    def transposed(vector: Tree) -> Tree:
        # JAX transposes for the product `Re(a · b)`, which lacks the conjugate.
        (pulled,) = jax.linear_transpose(linear, example)(optax.tree.conj(vector))
        return optax.tree.conj(pulled)

    return _try_tracing(transposed, linear.output_types)


def _runnable(linear: _Traced, example: Tree) -> _Traced | None:
    """Returns `linear` in a form that can run: transposed twice, if it holds a `custom_vjp`."""
    if _can_run(linear.closed.jaxpr):
        return linear
    backward = _transpose(linear, example)
    return None if backward is None else _transpose(backward, linear.output_types)


def linear_maps(function: Map, params: Tree) -> tuple[Map | None, Map | None]:
    """Returns the exact maps `u ↦ J u` and `u ↦ Jᵀ u` at `params`, each None if it cannot be had.

    They share one evaluation of `function`, made here. A `while_loop` has only the first, which
    runs the loop again. A callback has neither. A `custom_vjp` has the second, and the first too
    if its pullback can be transposed.
    """
    linear = _linear_part(function, params)
    if linear is None:
        return None, None
    return _runnable(linear, params), _transpose(linear, params)


def jacobian_product(function: Map, params: Tree, value: Tree | None = None) -> Map:
    """Returns the map `u ↦ J u` at `params`, for vectors u of about unit length.

    It is exact where `linear_maps` has it, and a finite difference otherwise.

    Args:
        function: the field.
        params: where to take the Jacobian.
        value: the field there. With it a finite difference takes one evaluation. Without it the
            difference is central, which takes two and is more accurate.
    """
    linear = _linear_part(function, params)
    forward = None if linear is None else _runnable(linear, params)
    if forward is not None:
        return forward
    # These powers balance the error of truncation against that of rounding.
    step = epsilon(params) ** (1 / 3 if value is None else 1 / 2) * (1 + norm(params))

    def difference(u: Tree) -> Tree:
        ahead = function(combine((1, params), (step, u)))
        behind = function(combine((1, params), (-step, u))) if value is None else value
        span = 2 * step if value is None else step
        return combine((1 / span, subtract(ahead, behind)))

    return difference
