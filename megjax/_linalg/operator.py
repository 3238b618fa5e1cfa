"""A function's Jacobian at a point, as a linear map."""

from collections.abc import Callable
from typing import Any, NamedTuple

from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._backend.values import of_values
from megjax._core.tree import (
    Tree,
    combine,
    divide,
    epsilon,
    multiply,
    norm,
    reciprocal,
    subtract,
)
from megjax._linalg.jacobian import Map, linear_maps


class Operator(NamedTuple):
    """A linear map J.

    Attributes:
        forward: `u ↦ J u`.
        backward: `u ↦ Jᵀ u`, or None if it cannot be had.
    """

    forward: Map
    backward: Map | None

    def between(self, rows: Tree, columns: Tree) -> "Operator":
        """Returns `diag(rows) J diag(columns)`. Either may be None, for 1."""
        forward, backward = self
        return Operator(
            lambda u: multiply(forward(multiply(u, columns)), rows),
            backward and (lambda u: multiply(backward(multiply(u, rows)), columns)),
        )


def _value_of(function: Callable[..., Any], others: tuple[Any, ...]) -> Map:
    """Returns the function of its first argument alone, without any further results."""
    if others:
        return lambda params: function(params, *others)
    return lambda params: function(params)[0]


@jit
def _forward(function: Any, params: Tree, others: tuple[Any, ...], vector: Tree) -> Tree:
    product = linear_maps(of_values(_value_of(function, others)), params, transposed=False)[0]
    return product and product(vector)


@jit
def _backward(function: Any, params: Tree, others: tuple[Any, ...], vector: Tree) -> Tree:
    product = linear_maps(of_values(_value_of(function, others)), params)[1]
    return product and product(vector)


def _differences(function: Map, params: Tree, value: Tree, sizes: Tree) -> Map:
    """Returns products by finite differences, which are central unless `value` is known."""
    # These powers balance the error of truncation against that of rounding.
    length = epsilon(params) ** (1 / 3 if value is None else 1 / 2)
    length = length * (1 + norm(divide(params, sizes)))

    def product(u: Tree) -> Tree:
        step = length * reciprocal(norm(divide(u, sizes)))
        ahead = function(combine((1, params), (step, u)))
        behind = function(combine((1, params), (-step, u))) if value is None else value
        return combine((1 / (2 * step if value is None else step), subtract(ahead, behind)))

    return product


def jacobian(
    function: Callable[..., Any],
    params: Tree,
    *others: Any,
    value: Tree = None,
    sizes: Tree = None,
    transposed: bool = False,
) -> Operator:
    """Returns the Jacobian of the values: exact where JAX has it, and else by finite differences.

    Args:
        function: a `Problem`'s field, or with `others` its proximal map.
        params: where to take the Jacobian.
        *others: further arguments, which are held fixed.
        value: the function's value there. With it a difference takes one evaluation, and not two.
        sizes: the unit of each unknown, which sets the length of a difference.
        transposed: whether the transpose is wanted too.
    """

    def compiled(product: Any) -> Map | None:
        if not function.offers(product, params, others, params):  # type: ignore[attr-defined]
            return None
        return lambda u: function.through(product, params, others, u)  # type: ignore[attr-defined]

    alone = _value_of(function, others)
    if xp.stepping:
        forward, backward = compiled(_forward), compiled(_backward) if transposed else None
    else:
        forward, backward = linear_maps(of_values(alone), params, transposed)
    forward = forward or _differences(alone, params, value, sizes)
    return Operator(forward, backward)
