"""Derivatives of a solution, by the implicit function theorem.

At a solution the natural residual `F(w, θ)` vanishes, so `F_w dw = -F_θ dθ`. That tangent system
is solved by the linear solver of the method, in `tangent`.

Under a projection with derivative D, `F_w = (I - D)/η + D J`. Each entry has its own η, so that
D shows the same face in any units. The eigenvalues 1/η, off the active
face, would spoil the acceleration on the face. Substituting `dw = η b + D s` for a right-hand side
b leaves a system in s with the matrix `D (I - D)/η + D J D`, which has the face's spectrum and is
monotone whenever J is. The transposed system reduces in the same way.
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
    eps = epsilon(rhs)
    rtol = jnp.clip(limits.rtol, eps, precision(rhs).rtol / (10 if is_double(rhs) else 1))
    budget = jnp.where(converged, jnp.maximum(limits.max_evals, DEFAULT_MAX_EVALS), 0)
    with jax.debug_nans(False):
        root, found = affine_root(method, affine, rhs, scaling, precondition, rtol, budget)
        return jax.tree.map(lambda x: jnp.where(converged & found, x, jnp.nan), root)


def _preconditioners(problem: Problem, params: Tree) -> tuple[Map | None, Map | None]:
    """Returns the preconditioner and its transpose. Without a transpose it serves as both."""
    forward = frozen(problem).preconditioner_at(frozen(params))
    if forward is None:
        return None, None
    return forward, conjugated(linear_maps(forward, params)[1]) or forward


def _solve_free(jacobian: Linearization, rhs: Tree, root: Root, inverses: Any) -> Tree:
    """Returns `J⁻¹ rhs`, in a form that JAX can transpose."""

    def inverse(matrix: Map, transposed: bool) -> Map:
        return lambda b: root(lambda x: subtract(matrix(x), b), b, transposed, inverses[transposed])

    solves = inverse(jacobian.push, False), inverse(jacobian.pull, True)
    return linear_solve(jacobian, rhs, *_directions(jacobian, *solves))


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
        return divide(subtract(x, face(subtract(x, multiply(jacobian(x), step)))), step)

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
        return combine((1, along_face(face.push, jacobian.push, remaining, False)), (1, direct))

    def backward(b: Tree) -> Tree:
        u = along_face(face.pull, jacobian.pull, b, True)
        return combine((1, u), (1, multiply(subtract(b, jacobian.pull(u)), step)))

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


def _face_terms(problem: Problem, params: Tree, value: Tree, typical: Tree) -> tuple[Tree, ...]:
    """Returns each entry's η, and the offsets at which projection and field are linearized."""
    problem, params, value, typical = frozen((problem, params, value, typical))
    allowed = precision(params)
    size, share = sizes(problem, params, params, typical, allowed.floor), allowed.limit
    with jax.debug_nans(False):
        slope = probe(problem, params, value, size, share, 0, DEFAULT_MAX_EVALS).slope
    step = local_steps(problem, size, slope, value, share)
    aside = subtract(pushed(problem, params, value, step), subtract(params, multiply(value, step)))
    return step, aside, subtract(just_inside(problem, params, size), params)


def _solution_tangent(
    problem: Problem, tangents: Problem, params: Tree, forward: Forward, root: Root
) -> Tree:
    """Returns how the solution `params` moves when the problem's arrays move by `tangents`."""
    value, inside = problem.value(params), params
    inverses = _preconditioners(problem, params)
    if problem.prox is not None:
        step, aside, inward = _face_terms(problem, params, value, forward.limits.typical)
        inside = combine((1, params), (1, inward))
    with_data, data, moves = _moving(problem, tangents, "field")
    field = trace_of_values(lambda w, data: with_data(data).value(w), inside, data)
    jacobian = linearize("field", lambda w: field(w, data), inside, value)
    shift = linearize("field", lambda data: field(inside, data), data, value)(moves)
    if problem.prox is None:
        return _solve_free(jacobian, combine((-1, shift)), root, inverses)

    point = combine((1, subtract(params, multiply(value, step))), (1, aside))
    with_set, bounds, moves = _moving(problem, tangents, "prox")
    face, by_bounds = projection_derivatives(
        lambda x, b: with_set(b).project(x, step), point, bounds
    )
    # The face of a failed solve means nothing, and must not keep its NaN from any input.
    unmasked = jax.tree.map(lambda x: jnp.where(forward.converged, 0, x), shift)
    rhs = combine((1, divide(by_bounds(moves), step)), (-1, face(shift)), (1, unmasked))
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
