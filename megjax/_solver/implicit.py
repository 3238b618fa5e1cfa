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
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.custom_derivatives import SymbolicZero

from megjax._core.problem import Problem
from megjax._core.tree import Tree, combine, epsilon, flatten, norm, subtract, total
from megjax._linalg.jacobian import Map
from megjax._solver.loop import complete, start
from megjax._solver.run import DEFAULT_MAX_EVALS, Limits, Method, default_rtol


def _transpose(linear: Map, like: Tree) -> Map:
    return lambda vector: jax.linear_transpose(linear, like)(vector)[0]


def _tie(tree: Tree) -> Tree:
    """The identity, written so that every leaf seems to depend on all of them."""
    link = total(jnp.sum(x.real).astype(jnp.float32) for x in jax.tree.leaves(tree))
    return jax.tree.map(lambda x: x + jnp.where(False, link, 0).astype(x.dtype), tree)


def _linear_solve(matrix: Map, rhs: Tree, forward: Any, backward: Any) -> Tree:
    """`custom_linear_solve`, which JAX cannot transpose if some leaves of `rhs` are constant.

    They are when a parameter enters only some players' gradients. The matrix and the result are
    tied too, because they make the right-hand sides of higher derivatives.
    """
    tied = jax.lax.custom_linear_solve(lambda x: _tie(matrix(x)), _tie(rhs), forward, backward)
    return _tie(tied)


def _root(affine: Map, rhs: Tree, method: Method, limits: Limits, wanted: jax.Array) -> Tree:
    """Returns the zero of `affine`, or NaN if it is not `wanted` or not found."""
    eps = epsilon(rhs)
    limits = Limits(
        rtol=jnp.clip(limits.rtol, eps, default_rtol(rhs) / (10 if eps < 1e-10 else 1)),
        # A projection may leave nothing of the right-hand side but its rounding.
        atol=4 * eps * norm(rhs),
        max_evals=jnp.where(wanted, jnp.maximum(limits.max_evals, DEFAULT_MAX_EVALS), 1),
        accepts_floor=jnp.bool_(True),
    )
    problem = Problem(lambda x: (affine(x), None))
    problem, run, _ = start(problem, method, optax.tree.zeros_like(rhs), limits)
    solution = complete(problem, method, run, limits)
    return jax.tree.map(
        lambda x: jnp.where(wanted & solution.converged, x, jnp.nan), solution.params
    )


def _solve_tangent(problem: Problem, params: Tree, rhs: Tree, root: Any) -> Tree:
    """Returns `F_w⁻¹ rhs`, in a form that JAX can transpose. `root(affine, rhs)` finds zeros."""
    value, jacobian = jax.linearize(problem.value, params)
    if problem.step is None:

        def invert(matrix: Map, b: Tree) -> Tree:
            return root(lambda x: subtract(matrix(x), b), b)

        return _linear_solve(jacobian, rhs, invert, invert)

    step = problem.step
    _, face = jax.linearize(problem.project, combine((1, params), (-step, value)))

    def product(x: Tree) -> Tree:
        kept = face(combine((1, x), (-step, jacobian(x))))
        return combine((1 / step, subtract(x, kept)))

    def on_face(face: Map, jacobian: Map, b: Tree) -> Tree:
        """Returns `D s`, where `D ((I - D) s / η + J D s - b) = 0`."""

        def affine(s: Tree) -> Tree:
            kept = face(s)
            dropped = subtract(s, kept)
            return face(combine((1, jacobian(kept)), (1 / step, dropped), (-1, b)))

        found = root(affine, b)
        # D may select instead of multiplying, and must not hide a failure.
        return combine((1, face(found)), (0.0, found))

    def forward(_: Map, b: Tree) -> Tree:
        remaining = combine((1, b), (-1, jacobian(combine((step, b)))))
        return combine((1, on_face(face, jacobian, remaining)), (step, b))

    def backward(_: Map, b: Tree) -> Tree:
        transposed = _transpose(jacobian, params)
        u = on_face(_transpose(face, params), transposed, b)
        return combine((1, u), (step, b), (-step, transposed(u)))

    return _linear_solve(product, rhs, forward, backward)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_implicit_gradient(
    method: Method, problem: Problem, params: Tree, converged: jax.Array, limits: Limits
) -> Tree:
    """Returns `params`, made a differentiable function of the arrays in `problem`."""
    return params


@functools.partial(with_implicit_gradient.defjvp, symbolic_zeros=True)
def _implicit_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    problem, _, converged, limits = primals
    params = with_implicit_gradient(method, *primals)
    leaves, structure = flatten(problem)
    moving = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero)
    }

    def residual(moved: dict[int, jax.Array]) -> Tree:
        varied: Problem = structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves))
        return dataclasses.replace(varied, step=problem.step).natural_at(params)

    _, pushed = jax.jvp(residual, ({i: leaves[i] for i in moving},), (moving,))
    root = functools.partial(_root, method=method, limits=limits, wanted=converged)
    return params, _solve_tangent(problem, params, jax.tree.map(jnp.negative, pushed), root)
