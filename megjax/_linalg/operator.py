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

        def scaled(product: Map, before: Tree, after: Tree) -> Map:
            return lambda vector: multiply(product(multiply(vector, before)), after)

        forward = scaled(self.forward, before=columns, after=rows)
        if self.backward is None:
            return Operator(forward, backward=None)
        return Operator(forward, backward=scaled(self.backward, before=rows, after=columns))


def _value_of(function: Callable[..., Any], others: tuple[Any, ...]) -> Map:
    """Returns the function of its first argument alone, without any further results."""
    if others:
        return lambda params: function(params, *others)
    # A field returns its value first, and then what it knows of its losses, and its aux.
    return lambda params: function(params)[0]


@jit
def _forward(function: Any, params: Tree, others: tuple[Any, ...], vector: Tree) -> Tree:
    """Returns `J u` for a stepped solve, or None if JAX has no exact product."""
    product, _ = linear_maps(of_values(_value_of(function, others)), params, transposed=False)
    return None if product is None else product(vector)


@jit
def _backward(function: Any, params: Tree, others: tuple[Any, ...], vector: Tree) -> Tree:
    """Returns `Jᵀ u`, likewise."""
    _, product = linear_maps(of_values(_value_of(function, others)), params)
    return None if product is None else product(vector)


def _compiled(product: Any, function: Any, params: Tree, others: tuple[Any, ...]) -> Map | None:
    """Returns `_forward` or `_backward` as a map that NumPy can call, if it has a result."""
    if not function.offers(product, params, others, params):
        return None
    return lambda vector: function.through(product, params, others, vector)


def _differences(function: Map, params: Tree, value: Tree, sizes: Tree) -> Map:
    """Returns products by finite differences, which are central unless `value` is known."""
    is_central = value is None
    # A step h has a rounding error of `eps / h`, and a truncation error of h, or of h² if the
    # difference is central. These powers make the two equal.
    share = epsilon(params) ** (1 / 3 if is_central else 1 / 2)
    length = share * (1 + norm(divide(params, sizes)))

    def product(vector: Tree) -> Tree:
        step = length * reciprocal(norm(divide(vector, sizes)))
        ahead = function(combine((1, params), (step, vector)))
        if not is_central:
            return combine((1 / step, subtract(ahead, value)))
        behind = function(combine((1, params), (-step, vector)))
        return combine((1 / (2 * step), subtract(ahead, behind)))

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
    value_at = _value_of(function, others)
    if xp.stepping:
        forward = _compiled(_forward, function, params, others)
        backward = _compiled(_backward, function, params, others) if transposed else None
    else:
        forward, backward = linear_maps(of_values(value_at), params, transposed)
    if forward is None:
        forward = _differences(value_at, params, value, sizes)
    return Operator(forward, backward)
