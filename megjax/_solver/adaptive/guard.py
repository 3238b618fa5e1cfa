"""Extragradient with a backtracking step, which converges on every monotone game."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.problem import Problem
from megjax._core.tree import Tree, combine, scaled_norms, subtract


class Guarded(NamedTuple):
    """A stretch of extragradient steps.

    Attributes:
        params: the last iterate.
        value: the field there.
        average: the step-weighted mean of the look-ahead points. Where the iterates circle a
            solution, it is far nearer than any of them.
        weight: the sum of the steps taken.
        step: the step size to try next.
        tries: the number of steps tried, at two evaluations each.
        arrived: whether the tolerance looks met.
    """

    params: Tree
    value: Tree
    average: Tree
    weight: jax.Array
    step: jax.Array
    tries: jax.Array
    arrived: jax.Array


def extragradient(
    problem: Problem,
    params: Tree,
    value: Tree,
    step: jax.Array,
    max_steps: jax.Array,
    tolerance: jax.Array,
    scale: jax.Array,
) -> Guarded:
    """Tries up to `max_steps` steps. `scale` brings the residual near 1, and `tolerance` is scaled.

    A step s is taken if `s |v(y) - v(w)| ≤ 0.9 |y - w|`, which brings a monotone game's iterate
    nearer to every solution. NaN fails the test, so the step shrinks until it is in the domain.
    """

    def review(state: Guarded, stride: jax.Array, bend: jax.Array, landed: jax.Array) -> tuple:
        finite = jnp.isfinite(bend) & jnp.isfinite(landed)
        taken = finite & (bend <= 0.9 * stride)
        weight = state.weight + jnp.where(taken, state.step, 0)
        growth = jnp.where(bend > 0, jnp.clip(0.7 * stride / bend, 0.1, 2), 2)
        step = jnp.minimum(
            state.step * jnp.where(finite, growth, 0.25), jnp.finfo(bend.dtype).max / 8
        )
        # Under a projection this is never below the natural residual, and spares computing it.
        residual = (
            landed if problem.step is None else stride * jnp.maximum(state.step / problem.step, 1)
        )
        arrived = taken & (residual <= tolerance)
        return taken, state.step / weight, weight, step, state.tries + 1, arrived

    def attempt(state: Guarded) -> Guarded:
        params, value, average, _, step, *_ = state
        ahead = problem.project(combine((1, params), (-step, value)))
        value_ahead = problem.value(ahead)
        moved = problem.project(combine((1, params), (-step, value_ahead)))
        value_moved = problem.value(moved)
        pace = value if problem.step is None else combine((1 / step, subtract(params, ahead)))
        sizes = scaled_norms(scale, pace, subtract(value_ahead, value), value_moved)
        taken, share, *scalars = review(state, *sizes)
        closer = combine((1, average), (share, subtract(ahead, average)))
        vectors = optax.tree.where(taken, (moved, value_moved, closer), (params, value, average))
        return Guarded(*vectors, *scalars)

    first = Guarded(
        params, value, params, jnp.zeros_like(step), step, jnp.int32(0), jnp.bool_(False)
    )
    return jax.lax.while_loop(lambda s: (s.tries < max_steps) & ~s.arrived, attempt, first)
