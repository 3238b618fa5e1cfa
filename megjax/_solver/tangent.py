"""The zero of an affine map, for derivatives: scale the system, solve it, and refine the answer.

The map is affine and has no constraints, so this needs only the linear solver of the method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from megjax._backend.control import loop, vary_like
from megjax._backend.products import with_products
from megjax._core.solution import Scaling
from megjax._core.tree import (
    Tree,
    combine,
    divide,
    each,
    epsilon,
    moduli,
    multiply,
    norm,
    reciprocal,
    zeros_like,
)
from megjax._linalg.equilibrate import equilibrate
from megjax._linalg.jacobian import Map
from megjax._linalg.linear import System
from megjax._linalg.operator import Operator, jacobian
from megjax._solver.packing import packing_of
from megjax._solver.scaling import by_player, powers_of_two
from megjax._solver.stopping import rounding_floor
from megjax._solver.tuned import SelfTuning

# Refinement ends after a linear solve that leaves this share of the residual.
_IDLE = 0.999


class _Refinement(NamedTuple):
    """The state of iterative refinement, in the scaled units.

    Attributes:
        root: the answer so far.
        residual: the map's value there.
        previous: the last correction, for a solver that makes use of it.
        steepness: about the norm of the matrix, or 0 if it is not known.
        products: the number of products so far.
        gaining: whether the last correction gained.
    """

    root: Tree
    residual: Tree
    previous: Tree
    steepness: jax.Array
    products: jax.Array
    gaining: jax.Array


def _evened(operator: Operator, like: Tree, scaling: Scaling | None) -> Scaling:
    """Returns scales that even out the matrix, starting from those of the solve."""
    ones = each(lambda x: x + 1, zeros_like(moduli(like)))
    columns, rows = (ones, ones) if scaling is None else (multiply(ones, x) for x in scaling)
    shifts = by_player(equilibrate(operator.between(rows, columns), like, samples=1)[0])
    more_rows, more_columns = map(powers_of_two, shifts)
    return Scaling(multiply(columns, more_columns), multiply(rows, more_rows))


def affine_root(
    method: SelfTuning,
    affine: Map,
    rhs: Tree,
    scaling: Scaling | None,
    precondition: Map | None,
    rtol: jax.Array,
    budget: jax.Array,
) -> tuple[Tree, jax.Array]:
    """Returns the zero of `affine`, whose constant term came from `rhs`, and whether it is one."""
    solver, packing = method.solver, packing_of(rhs)
    packed = lambda function: lambda x: packing.pack(function(packing.unpack(x)))  # noqa: E731
    zeros = zeros_like(packing.pack(rhs))
    constant = packed(affine)(zeros)
    operator = jacobian(lambda x: (packed(affine)(x),), zeros, transposed=method.rescales)
    columns = rows = None
    if method.rescales:
        columns, rows = _evened(operator, zeros, scaling and Scaling(*map(packing.pack, scaling)))
    product, first = operator.between(rows, columns).forward, multiply(constant, rows)

    def weighed(residual: Tree) -> Tree:
        if precondition is None:
            return residual
        return divide(packed(precondition)(divide(residual, rows)), columns)

    # The residual must fall in the scaled units too, or a player with a tiny loss could go unseen.
    # But a projection may leave nothing of the right-hand side other than its rounding.
    noise = 4 * epsilon(rhs) * norm(rhs)
    own_goal = rtol * norm(constant) + noise
    goal = jnp.where(rtol * norm(constant) > noise, rtol * norm(first), jnp.inf)

    def aim(residual: Tree) -> jax.Array:
        """Returns the share of the residual that may be left."""
        return jnp.fmin(goal / norm(residual), own_goal / norm(divide(residual, rows)))

    def is_solved(last: _Refinement) -> jax.Array:
        return (aim(last.residual) >= 1) | (norm(last.residual) == 0)

    def goes_on(last: _Refinement) -> jax.Array:
        return last.gaining & ~is_solved(last) & (last.products < budget)

    def refine(last: _Refinement) -> _Refinement:
        residual = weighed(last.residual)
        scale = reciprocal(norm(residual))
        unit = jnp.where(last.steepness > 0, reciprocal(last.steepness), scale)
        system = System(
            product=lambda u: combine((unit, weighed(product(u)))),
            residual=combine((scale, residual)),
            target=jnp.maximum(aim(last.residual) / 2, rounding_floor(rhs)),
            most_products=jnp.where(goes_on(last), budget - last.products, 0),
            previous=last.previous,
        )
        model, endless = solver.model(system), jnp.full_like(scale, jnp.inf)
        correction = combine((unit / scale, solver.direction(system, model, endless, endless).move))
        root = combine((1, last.root), (1, correction))
        left = combine((1, first), (1, product(root)))
        gaining = norm(weighed(left)) * scale < _IDLE
        root, left = jax.tree.map(lambda a, b: jnp.where(gaining, a, b), (root, left), last[:2])
        previous = correction if solver.keeps_previous else None
        products = last.products + model.products + 1
        return _Refinement(root, left, previous, model.steepness / unit, products, gaining)

    previous = zeros if solver.keeps_previous else None
    start = _Refinement(zeros, first, previous, jnp.zeros_like(goal), jnp.int32(0), jnp.bool_(True))
    last = loop(goes_on, refine, vary_like(start, first, budget))
    # Rounding may stop an ill-conditioned system short of its goal. A singular one without a
    # solution looks the same beside its huge root, but has not gained half of the digits.
    left = norm(weighed(last.residual))
    rounding = with_products(epsilon(rhs))
    floor = rounding_floor(rhs) * rounding / epsilon(rhs)
    at_floor = left <= 16 * floor * last.steepness * norm(last.root)
    at_floor &= left <= jnp.sqrt(jnp.maximum(rtol, rounding)) * norm(weighed(first))
    return packing.unpack(multiply(last.root, columns)), is_solved(last) | at_floor
