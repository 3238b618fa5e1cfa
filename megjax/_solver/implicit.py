"""Derivatives of a solution, by the implicit function theorem.

At a solution the natural residual `F(w, θ)` vanishes, so `F_w dw = -F_θ dθ`. That tangent system
is itself an affine game, and self-tuning MEG solves it, matrix-free.

Under a projection with derivative D, `F_w = (I - D)/η + D J`. Its eigenvalue 1/η, off the active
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
import optax
from jax.custom_derivatives import SymbolicZero

from megjax._core.problem import Problem
from megjax._core.solution import Scaling
from megjax._core.tree import Tree, combine, epsilon, flatten, is_double, norm, subtract
from megjax._linalg.jacobian import Map
from megjax._solver.coordinates import iterate
from megjax._solver.head_start import HeadStart
from megjax._solver.linearization import Linearization, linear_solve, linearize
from megjax._solver.projection_derivative import off_the_bounds, projection_derivatives
from megjax._solver.run import DEFAULT_MAX_EVALS, Limits, Method, default_rtol

# `root(affine, rhs, transposed)` is the zero of an affine map, whose constant term came from `rhs`.
Root: TypeAlias = Callable[[Map, Tree, bool], Tree]


class Forward(NamedTuple):
    """What the solve hands to its derivatives: its verdict, its limits, its scaling and tuning."""

    converged: jax.Array
    limits: Limits
    head: HeadStart


def _root(method: Method, forward: Forward, affine: Map, rhs: Tree, transposed: bool) -> Tree:
    """Returns the zero of `affine`, or NaN if it is not found or the solve itself failed."""
    converged, limits, head = jax.lax.stop_gradient(forward)
    eps, zeros = epsilon(rhs), optax.tree.zeros_like(rhs)
    rtol = jnp.clip(limits.rtol, eps, default_rtol(rhs) / (10 if is_double(rhs) else 1))
    # A projection may leave nothing of the right-hand side but its rounding. Then no backward
    # error can be asked for either.
    atol = 4 * eps * norm(rhs)
    budget = jnp.where(converged, jnp.maximum(limits.max_evals, DEFAULT_MAX_EVALS), 1)
    limits = Limits(rtol, atol, budget, jnp.bool_(True), rtol * norm(affine(zeros)) > atol, ())
    head = head._replace(nonlinearity=0.0)
    if transposed and head.scaling is not None:
        head = head._replace(scaling=Scaling(head.scaling.field, head.scaling.params))
    solution, _ = iterate(Problem(lambda x: (affine(x), None)), method, zeros, limits, head)
    with jax.debug_nans(False):
        found = converged & solution.converged
        return jax.tree.map(lambda x: jnp.where(found, x, jnp.nan), solution.params)


def _solve_free(jacobian: Linearization, rhs: Tree, root: Root) -> Tree:
    """Returns `J⁻¹ rhs`, in a form that JAX can transpose."""

    def inverse(matrix: Map, transposed: bool) -> Map:
        return lambda b: root(lambda x: subtract(matrix(x), b), b, transposed)

    solves = inverse(jacobian.push, False), inverse(jacobian.pull, True)
    return linear_solve(jacobian, rhs, *_directions(jacobian, *solves))


def _directions(jacobian: Linearization, forward: Map, backward: Map) -> tuple[Map, Map]:
    """Puts the field's own error in place of a solve that needs a product which it lacks."""
    return (
        forward if jacobian.forward else jacobian.push,
        backward if jacobian.backward else jacobian.pull,
    )


def _solve_projected(
    jacobian: Linearization, face: Linearization, step: jax.Array, rhs: Tree, root: Root
) -> Tree:
    """Returns `F_w⁻¹ rhs`, in a form that JAX can transpose. `face` is D, and `step` is η."""

    def product(x: Tree) -> Tree:
        kept = face(combine((1, x), (-step, jacobian(x))))
        return combine((1 / step, subtract(x, kept)))

    def on_face(face: Map, jacobian: Map, b: Tree, transposed: bool) -> Tree:
        """Returns `D s`, where `D ((I - D) s / η + J D s - b) = 0`."""

        def affine(s: Tree) -> Tree:
            kept = face(s)
            dropped = subtract(s, kept)
            return face(combine((1, jacobian(kept)), (1 / step, dropped), (-1, b)))

        found = root(affine, b, transposed)
        # D may select instead of multiplying, and must not hide a failure.
        return combine((1, face(found)), (0.0, found))

    def forward(b: Tree) -> Tree:
        remaining = combine((1, b), (-1, jacobian.push(combine((step, b)))))
        return combine((1, on_face(face.push, jacobian.push, remaining, False)), (step, b))

    def backward(b: Tree) -> Tree:
        u = on_face(face.pull, jacobian.pull, b, True)
        return combine((1, u), (step, b), (-step, jacobian.pull(u)))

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


def _solution_tangent(problem: Problem, tangents: Problem, params: Tree, root: Root) -> Tree:
    """Returns how the solution `params` moves when the problem's arrays move by `tangents`."""
    value = problem.value(params)
    jacobian = linearize("field", problem.value, params, value)
    with_data, data, moves = _moving(problem, tangents, "field")
    shift = linearize("field", lambda data: with_data(data).value(params), data, value)(moves)
    if problem.step is None:
        return _solve_free(jacobian, combine((-1, shift)), root)

    step = problem.step
    point = combine((1, params), (-step, value))
    point = off_the_bounds(jax.lax.stop_gradient(problem).project, point, value)
    with_set, bounds, moves = _moving(problem, tangents, "projection")
    face, by_bounds = projection_derivatives(lambda x, b: with_set(b).project(x), point, bounds)
    rhs = combine((1 / step, by_bounds(moves)), (-1, face(shift)))
    return _solve_projected(jacobian, face, step, rhs, root)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_implicit_gradient(
    method: Method, problem: Problem, params: Tree, forward: Forward
) -> Tree:
    """Returns `params`, made a differentiable function of the arrays in `problem`."""
    return params


@functools.partial(with_implicit_gradient.defjvp, symbolic_zeros=True)
def _implicit_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    problem, _, forward = primals
    params = with_implicit_gradient(method, *primals)
    root = functools.partial(_root, method, forward)
    return params, _solution_tangent(problem, tangents[0], params, root)
