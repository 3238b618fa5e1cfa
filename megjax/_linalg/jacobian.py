"""Jacobian-vector products of any field, by forward mode or else by finite differences."""

from collections.abc import Callable
from typing import TypeAlias

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from megjax._core.tree import Tree, combine, epsilon, flatten, norm, subtract

Map: TypeAlias = Callable[[Tree], Tree]


def _only_transposes(jaxpr: Jaxpr) -> bool:
    """Returns whether it holds the tangent of a `custom_vjp`, which traces but cannot run."""
    return any(
        eqn.primitive.name == "custom_lin"
        or any(map(_only_transposes, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def jacobian_product(function: Map, params: Tree, value: Tree | None = None) -> Map:
    """Returns the map `u ↦ J u` at `params`, for vectors u of about unit length.

    Args:
        function: the field.
        params: where to take the Jacobian.
        value: the field there. With it a finite difference takes one evaluation. Without it the
            difference is central, which takes two and is more accurate.
    """
    try:
        closed = jax.make_jaxpr(lambda u: jax.jvp(function, (params,), (u,))[1])(params)
    except (TypeError, ValueError, NotImplementedError):  # Callbacks and foreign calls.
        closed = None
    if closed is not None and not _only_transposes(closed.jaxpr):
        _, structure = flatten(params)
        return lambda u: structure.unflatten(
            jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(u))
        )
    step = epsilon(params) ** (1 / 3 if value is None else 1 / 2) * (1 + norm(params))

    def difference(u: Tree) -> Tree:
        ahead = function(combine((1, params), (step, u)))
        behind = function(combine((1, params), (-step, u))) if value is None else value
        span = 2 * step if value is None else step
        return combine((1 / span, subtract(ahead, behind)))

    return difference
