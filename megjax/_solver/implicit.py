"""Derivatives of a solution, by the implicit function theorem.

At a solution the natural residual `F(w, θ)` vanishes, so `F_w dw = -F_θ dθ`. That tangent system
is solved by the linear solver of the method, in `tangent`.

Under a projection with derivative D, `F_w = (I - D)/η + D J`. Each entry has its own η, so that
D shows the same face in any units. The eigenvalues 1/η, off the active face, would spoil the
acceleration on the face. Substituting `dw = η b + D s` for a right-hand side b leaves a system in s
with the matrix `D (I - D)/η + D J D`, which has the face's spectrum and is monotone whenever J is.
The transposed system reduces in the same way.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from megjax._backend.dataflow import frozen
from megjax._backend.products import chosen_precision
from megjax._backend.values import trace_of_values
from megjax._core.problem import Problem
from megjax._core.solution import Scaling
from megjax._core.tree import (
    Tree,
    combine,
    divide,
    epsilon,
    flatten,
    is_double,
    multiply,
    subtract,
)
from megjax._geometry.certificate import precision, sizes
from megjax._geometry.error import local_steps, probe
from megjax._geometry.face import just_inside, on_face, pushed
from megjax._geometry.face_operator import face_terms
from megjax._geometry.linearization import Linearization, conjugated, linear_solve, linearize
from megjax._geometry.projection_derivative import projection_derivatives
from megjax._linalg.jacobian import Map, linear_maps
from megjax._solver.run import DEFAULT_MAX_EVALS, Limits
from megjax._solver.tangent import affine_root
from megjax._solver.tuned import SelfTuning

# `root(affine, rhs, transposed, precondition)` is the zero of an affine map, whose constant term
# came from `rhs`.
Root: TypeAlias = Callable[[Map, Tree, bool, Map | None], Tree]


class Forward(NamedTuple):
    """What the solve hands to its derivatives: its verdict, its limits, and its scaling or None."""

    converged: jax.Array
    limits: Limits
    scaling: Scaling | None


def _root(
    method: SelfTuning,
    forward: Forward,
    affine: Map,
    rhs: Tree,
    transposed: bool,
    precondition: Map | None,
) -> Tree:
    """Returns the zero of `affine`, or NaN if it is not found or the solve itself failed."""
    converged, limits, scaling = frozen(forward)
    if transposed and scaling is not None:
        scaling = Scaling(scaling.field, scaling.params)
    # A loose tolerance or a small budget for the solve must not spoil its derivative. In float64
    # there is room for one more digit than the default asks for.
    loosest = precision(rhs).rtol / (10 if is_double(rhs) else 1)
    rtol = jnp.clip(limits.rtol, epsilon(rhs), loosest)
    budget = jnp.where(converged, jnp.maximum(limits.max_evals, DEFAULT_MAX_EVALS), 0)
    with jax.debug_nans(False):
        root, found = affine_root(method, affine, rhs, scaling, precondition, rtol, budget)
        return jax.tree.map(lambda x: jnp.where(converged & found, x, jnp.nan), root)


def _preconditioners(problem: Problem, params: Tree) -> tuple[Map | None, Map | None]:
    """Returns the preconditioner and its transpose. Without a transpose it serves as both."""
    forward = frozen(problem).preconditioner_at(frozen(params))
    if forward is None:
        return None, None
    _, adjoint = linear_maps(forward, params)
    return forward, conjugated(adjoint) or forward


def _solve_free(jacobian: Linearization, rhs: Tree, root: Root, inverses: Any) -> Tree:
    """Returns `J⁻¹ rhs`, in a form that JAX can transpose."""

    def inverse(matrix: Map, transposed: bool) -> Map:
        def solve(b: Tree) -> Tree:
            return root(lambda x: subtract(matrix(x), b), b, transposed, inverses[transposed])

        return solve

    forward = inverse(jacobian.push, transposed=False)
    backward = inverse(jacobian.pull, transposed=True)
    return linear_solve(jacobian, rhs, *_directions(jacobian, forward, backward))


def _directions(jacobian: Linearization, forward: Map, backward: Map) -> tuple[Map, Map]:
    """Puts the field's own error in place of a solve that needs a product which it lacks."""
    return (
        forward if jacobian.forward else jacobian.push,
        backward if jacobian.backward else jacobian.pull,
    )


def _solve_projected(
    jacobian: Linearization, face: Linearization, step: Tree, rhs: Tree, root: Root, inverses: Any
) -> Tree:
    """Returns `F_w⁻¹ rhs`, in a form that JAX can transpose. `face` is D, and `step` is η."""

    def product(x: Tree) -> Tree:
        descended = subtract(x, multiply(jacobian(x), step))
        return divide(subtract(x, face(descended)), step)

    def along_face(face: Map, jacobian: Map, b: Tree, transposed: bool) -> Tree:
        """Returns `D s`, where `D ((I - D) s / η + J D s - b) = 0`."""

        def affine(s: Tree) -> Tree:
            normal, pull = face_terms(face, jacobian, step, s)
            return face(combine((1, pull), (1, normal), (-1, b)))

        inverse = inverses[transposed]
        found = root(affine, b, transposed, inverse and on_face(inverse, face, step))
        # D may select instead of multiplying, and must not hide a failure.
        return combine((1, face(found)), (0.0, found))

    def forward(b: Tree) -> Tree:
        direct = multiply(b, step)
        remaining = subtract(b, jacobian.push(direct))
        within_face = along_face(face.push, jacobian.push, remaining, transposed=False)
        return combine((1, within_face), (1, direct))

    def backward(b: Tree) -> Tree:
        within_face = along_face(face.pull, jacobian.pull, b, transposed=True)
        remaining = subtract(b, jacobian.pull(within_face))
        return combine((1, within_face), (1, multiply(remaining, step)))

    return linear_solve(product, rhs, *_directions(jacobian, forward, backward))


def _moving(
    problem: Problem, tangents: Problem, part: str
) -> tuple[Callable[[list[jax.Array]], Problem], list[jax.Array], list[jax.Array]]:
    """Finds the arrays that are being differentiated, in one part of the problem.

    Returns:
        The problem as a function of those arrays, their values, and their tangents.
    """
    leaves, structure = flatten(getattr(problem, part))
    moving = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(getattr(tangents, part)))
        if not isinstance(tangent, SymbolicZero) and jnp.result_type(tangent) != jax.dtypes.float0
    }

    def with_data(data: list[jax.Array]) -> Problem:
        new = dict(zip(moving, data, strict=True))
        varied = structure.unflatten(new.get(i, leaf) for i, leaf in enumerate(leaves))
        return dataclasses.replace(problem, **{part: varied})

    return with_data, [jnp.asarray(leaves[i]) for i in moving], list(moving.values())


class _Offsets(NamedTuple):
    """Where a constrained game is linearized.

    Attributes:
        step: each entry's η.
        off_bounds: the move of `w - η v` that takes it off every bound, for the projection.
        inward: the move of w that takes it just inside the set, for the field.
    """

    step: Tree
    off_bounds: Tree
    inward: Tree


def _offsets(problem: Problem, params: Tree, value: Tree, typical: Tree) -> _Offsets:
    """Returns the offsets at a solution, as constants that have no derivative."""
    problem, params, value, typical = frozen((problem, params, value, typical))
    allowed = precision(params)
    size = sizes(problem, params, params, typical, allowed.floor)
    with jax.debug_nans(False):
        slope = probe(problem, params, value, size, allowed.limit, 0, DEFAULT_MAX_EVALS).slope
    step = local_steps(problem, size, slope, value, allowed.limit)
    descended = subtract(params, multiply(value, step))
    return _Offsets(
        step=step,
        off_bounds=subtract(pushed(problem, params, value, step), descended),
        inward=subtract(just_inside(problem, params, size), params),
    )


def _linearized_field(
    problem: Problem, tangents: Problem, params: Tree, value: Tree
) -> tuple[Linearization, Tree]:
    """Returns the Jacobian at `params`, and the change that the `tangents` make in the field."""
    with_data, data, moves = _moving(problem, tangents, "field")
    field = trace_of_values(lambda w, data: with_data(data).value(w), params, data)
    by_params = linearize("field", lambda w: field(w, data), params, value)
    by_data = linearize("field", lambda data: field(params, data), data, value)
    return by_params, by_data(moves)


def _solution_tangent(
    problem: Problem, tangents: Problem, params: Tree, forward: Forward, root: Root
) -> Tree:
    """Returns how the solution `params` moves when the problem's arrays move by `tangents`."""
    value = problem.value(params)
    inverses = _preconditioners(problem, params)
    if problem.prox is None:
        jacobian, field_change = _linearized_field(problem, tangents, params, value)
        return _solve_free(jacobian, combine((-1, field_change)), root, inverses)

    step, off_bounds, inward = _offsets(problem, params, value, forward.limits.typical)
    inside = combine((1, params), (1, inward))
    jacobian, field_change = _linearized_field(problem, tangents, inside, value)

    descended = subtract(params, multiply(value, step))
    point = combine((1, descended), (1, off_bounds))
    with_bounds, bounds, bound_moves = _moving(problem, tangents, "prox")
    face, by_bounds = projection_derivatives(
        lambda x, data: with_bounds(data).project(x, step), point, bounds
    )
    # The face of a failed solve means nothing, and must not keep its NaN from any input.
    if_failed = jax.tree.map(lambda x: jnp.where(forward.converged, 0, x), field_change)
    set_change = divide(by_bounds(bound_moves), step)
    rhs = combine((1, set_change), (-1, face(field_change)), (1, if_failed))
    return _solve_projected(jacobian, face, step, rhs, root, inverses)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    method: SelfTuning, products: str | None, problem: Problem, params: Tree, forward: Forward
) -> Tree:
    return params


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _implicit_jvp(
    method: SelfTuning, products: str | None, primals: Any, tangents: Any
) -> tuple[Tree, Tree]:
    problem, _, forward = primals
    params = _solution(method, products, *primals)
    root = functools.partial(_root, method, forward)
    # JAX may come to this rule after the user's choice of a precision has gone out of scope.
    with jax.default_matmul_precision(products):
        return params, _solution_tangent(problem, tangents[0], params, forward, root)


def with_implicit_gradient(
    method: SelfTuning, problem: Problem, params: Tree, forward: Forward
) -> Tree:
    """Returns `params`, made a differentiable function of the arrays in `problem`."""
    return _solution(method, chosen_precision(), problem, params, forward)
