"""Measures the residual that rounding alone would leave at a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from megjax._core.problem import Problem
from megjax._core.tree import Tree, combine, epsilon, scaled_norms, subtract
from megjax._linalg.noise import noise_like

# A backward-stable direct solve leaves a residual of a few times the effect of one rounding. So the
# floor is a multiple of the effect of a few: that of a single one often rounds away.
ROUNDINGS, MULTIPLE = 4, 3


class Floor(NamedTuple):
    """The effect of a few roundings, in units of the point's residual.

    Attributes:
        height: the residual that rounding would leave.
        response: the change in the field itself.
    """

    height: jax.Array
    response: jax.Array


def uphill(natural: Tree, noise: Tree) -> Tree:
    """Returns `noise` with the signs of the residual, along which a monotone field changes."""
    return jax.tree.map(lambda z, r: jnp.where((r.real > 0) == (z.real > 0), z, -z), noise, natural)


def rounding_floor(problem: Problem, params: Tree, value: Tree, scale: jax.Array) -> Floor:
    """Moves each entry by a few roundings, and sees how the residual changes, for one evaluation.

    That needs no bound on the Jacobian, and respects entries of very different sizes. `scale` is
    the reciprocal of the residual.
    """
    natural = problem.natural(params, value)
    # The seed is 0. If XLA knew that, it would draw the noise once and hold it for the whole solve.
    noise = noise_like(natural, scale < 0)
    nudged = jax.tree.map(
        lambda w, z: w + z * (ROUNDINGS * epsilon(w) * jnp.abs(w)).astype(w.dtype),
        params,
        uphill(natural, noise),
    )
    point = problem.project(nudged)
    value_there = problem.value(point)
    if problem.step is None:
        (response,) = scaled_norms(scale, subtract(value_there, value))
        return Floor(MULTIPLE * response, response)
    # The projection rounds too, on the entries that it moves.
    found = problem.natural(point, value_there)
    terms = combine((1 / problem.step, point), (-1, value_there))
    moved = jax.tree.map(lambda r, v, t: jnp.where(r == v, 0, t), found, value_there, terms)
    response, change, rounded = scaled_norms(
        scale, subtract(value_there, value), subtract(found, natural), moved
    )
    return Floor(MULTIPLE * (change + ROUNDINGS * epsilon(params) * rounded), response)
