"""Exact products with the Jacobian of a function, as far as JAX can differentiate it.

A complex leaf counts as a real vector of twice the length, so the transpose is the adjoint for the
inner product `Re(conj(a) · b)`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax

from megjax._backend.custom_rules import can_run
from megjax._backend.products import full_precision
from megjax._backend.versions import Trace, trace
from megjax._core.tree import Tree

Map: TypeAlias = Callable[[Tree], Tree]

# How JAX refuses to differentiate a callback, or to transpose a loop or a nonlinear operation.
_REFUSALS = (TypeError, ValueError, NotImplementedError, AssertionError)


def _try_tracing(function: Map, example: Tree) -> Trace | None:
    try:
        return trace(function, example)
    except _REFUSALS:
        return None


def _linear_part(function: Map, params: Tree) -> Trace | None:
    """Evaluates `function` once and returns its linear part, unless JAX refuses."""
    # Returning JAX's linear function itself would leak a tracer, in jax 0.9, if a leaf is constant.
    # So it is split into its coefficients, which depend on the point, and a product that takes them
    # as an argument. The product is no array, so it leaves the trace through this list.
    products: list[Trace] = []

    def coefficients_at(point: Tree) -> list[Any]:
        _, linear_function = jax.linearize(function, point)
        linear = trace(linear_function, point)

        def product(coefficients: list[Any], vector: Tree) -> Tree:
            return linear.holding(coefficients)(vector)

        products.append(trace(product, linear.constants, point))
        return list(linear.constants)

    evaluate = _try_tracing(coefficients_at, params)
    if evaluate is None:
        return None
    coefficients = evaluate(params)
    return trace(functools.partial(products[0], coefficients), params)


def _transpose(linear: Trace, example: Tree) -> Trace | None:
    """Returns the transpose of a map on vectors like `example`, unless JAX refuses."""

    def transposed(vector: Tree) -> Tree:
        # JAX transposes for the product `Re(a · b)`, which lacks the conjugate.
        (pulled,) = jax.linear_transpose(linear, example)(optax.tree.conj(vector))
        return optax.tree.conj(pulled)

    return _try_tracing(transposed, linear.output_types)


def _runnable(linear: Trace, example: Tree) -> Trace | None:
    """Returns `linear` in a form that can run: transposed twice, if it holds a `custom_vjp`."""
    if can_run(linear.jaxpr):
        return linear
    backward = _transpose(linear, example)
    if backward is None:
        return None
    return _transpose(backward, linear.output_types)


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
    forward = _runnable(linear, params)
    backward = _transpose(linear, params) if transposed else None
    return forward, backward
