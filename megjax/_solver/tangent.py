"""The zero of an affine map, for derivatives: scale the system, solve it, and refine the answer.

The map is affine and has no constraints, so this needs only the linear solver of the method.
"""

from typing import NamedTuple

import jax.numpy as jnp

from megjax._backend.control import loop, vary_like
from megjax._backend.products import with_products
from megjax._core.solution import Scaling
from megjax._core.tree import (
    Array,
    Tree,
    combine,
    divide,
    each,
    epsilon,
    moduli,
    multiply,
    norm,
    reciprocal,
    select,
    zeros_like,
)
from megjax._linalg.equilibrate import equilibrate
from megjax._linalg.jacobian import Map
from megjax._linalg.linear import RESIDUAL_ROUNDINGS, System
from megjax._linalg.operator import Operator, jacobian
from megjax._solver.packing import Packing, packing_of
from megjax._solver.scaling import by_player, powers_of_two
from megjax._solver.stopping import AMPLIFIED, rounding_floor
from megjax._solver.tuned import SelfTuning

# Refinement ends after a linear solve that leaves this share of the residual.
_IDLE = 0.999


class _Refinement(NamedTuple):
    """The state of iterative refinement, in the scaled units.

    Attributes:
        root: the answer so far.
        residual: the map's value there.
        previous: the last correction, for a solver that makes use of it.
        matrix_norm: about the norm of the matrix, or 0 if it is not known.
        products: the number of products so far.
        improved: whether the last correction lowered the residual.
    """

    root: Tree
    residual: Tree
    previous: Tree
    matrix_norm: Array
    products: Array
    improved: Array


def _evened(operator: Operator, like: Tree, scaling: Scaling | None) -> Scaling:
    """Returns scales that even out the matrix, starting from those of the solve."""
    columns = rows = ones = each(lambda x: x + 1, zeros_like(moduli(like)))
    if scaling is not None:
        columns = multiply(ones, scaling.params)
        rows = multiply(ones, scaling.field)
    bits, _, _ = equilibrate(operator.between(rows, columns), like, samples=1)
    bits = by_player(bits)
    return Scaling(
        params=multiply(columns, powers_of_two(bits.columns)),
        field=multiply(rows, powers_of_two(bits.rows)),
    )


def _on_packed(function: Map, packing: Packing) -> Map:
    return lambda packed: packing.pack(function(packing.unpack(packed)))


def _is_at_floor(last: _Refinement, left: Array, first: Array, rtol: Array, eps: float) -> Array:
    """Returns whether rounding is what stopped the residual, on its way from `first` to `left`.

    That can happen to an ill-conditioned system. A singular one without a solution looks the same
    beside its huge root, but has not gained half of the digits.
    """
    rounding = with_products(eps)
    floor = rounding_floor(last.root) * rounding / eps
    within_rounding = left <= AMPLIFIED * floor * last.matrix_norm * norm(last.root)
    has_half_the_digits = left <= jnp.sqrt(jnp.maximum(rtol, rounding)) * first
    return within_rounding & has_half_the_digits


def affine_root(
    method: SelfTuning,
    affine: Map,
    rhs: Tree,
    scaling: Scaling | None,
    precondition: Map | None,
    rtol: Array,
    budget: Array,
) -> tuple[Tree, Array]:
    """Returns the zero of `affine`, whose constant term came from `rhs`, and whether it is one."""
    solver, packing = method.solver, packing_of(rhs)
    affine = _on_packed(affine, packing)
    zeros = zeros_like(packing.pack(rhs))
    constant = affine(zeros)
    operator = jacobian(lambda x: (affine(x),), zeros, transposed=method.rescales)

    columns = rows = None
    if method.rescales:
        packed_scaling = scaling and Scaling(*map(packing.pack, scaling))
        columns, rows = _evened(operator, zeros, packed_scaling)
    product = operator.between(rows, columns).forward
    first_residual = multiply(constant, rows)

    def preconditioned(residual: Tree) -> Tree:
        if precondition is None:
            return residual
        in_own_units = divide(residual, rows)
        return divide(_on_packed(precondition, packing)(in_own_units), columns)

    # The residual must fall in the scaled units too, or a player with a tiny loss could go unseen.
    # But a projection may leave nothing of the right-hand side other than its rounding.
    noise = RESIDUAL_ROUNDINGS * epsilon(rhs) * norm(rhs)
    own_tolerance = rtol * norm(constant)
    scaled_goal = jnp.where(own_tolerance > noise, rtol * norm(first_residual), jnp.inf)
    own_goal = own_tolerance + noise

    def aim(residual: Tree) -> Array:
        """Returns the share of the residual that may be left."""
        return jnp.fmin(scaled_goal / norm(residual), own_goal / norm(divide(residual, rows)))

    def is_solved(last: _Refinement) -> Array:
        return (aim(last.residual) >= 1) | (norm(last.residual) == 0)

    def goes_on(last: _Refinement) -> Array:
        return last.improved & ~is_solved(last) & (last.products < budget)

    def refine(last: _Refinement) -> _Refinement:
        # The solver wants a residual of norm 1, and a matrix of about that norm.
        residual = preconditioned(last.residual)
        scale = reciprocal(norm(residual))
        unit = jnp.where(last.matrix_norm > 0, reciprocal(last.matrix_norm), scale)
        system = System(
            product=lambda u: combine((unit, preconditioned(product(u)))),
            residual=combine((scale, residual)),
            target=jnp.maximum(aim(last.residual) / 2, rounding_floor(rhs)),
            most_products=jnp.where(goes_on(last), budget - last.products, 0),
            previous=last.previous,
        )
        model = solver.model(system)
        unlimited = jnp.full_like(scale, jnp.inf)
        direction = solver.direction(system, model, radius=unlimited, nearby=unlimited)
        correction = combine((unit / scale, direction.move))

        # A fresh product shows the true residual, which the solver's own recurrence may not.
        root = combine((1, last.root), (1, correction))
        new_residual = combine((1, first_residual), (1, product(root)))
        improved = norm(preconditioned(new_residual)) * scale < _IDLE
        return _Refinement(
            root=select(improved, root, last.root),
            residual=select(improved, new_residual, last.residual),
            previous=correction if solver.keeps_previous else None,
            matrix_norm=model.matrix_norm / unit,
            products=last.products + model.products + 1,
            improved=improved,
        )

    first = _Refinement(
        root=zeros,
        residual=first_residual,
        previous=zeros if solver.keeps_previous else None,
        matrix_norm=jnp.zeros_like(scaled_goal),
        products=jnp.int32(0),
        improved=jnp.bool_(True),
    )
    last = loop(goes_on, refine, vary_like(first, first_residual, budget))
    at_floor = _is_at_floor(
        last,
        left=norm(preconditioned(last.residual)),
        first=norm(preconditioned(first_residual)),
        rtol=rtol,
        eps=epsilon(rhs),
    )
    return packing.unpack(multiply(last.root, columns)), is_solved(last) | at_floor
