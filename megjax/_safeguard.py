"""Extragradient with a backtracking step, which converges on every monotone game."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._problem import Problem
from megjax._tree import Tree, combine, scaled_norm


class Guarded(NamedTuple):
    """A stretch of extragradient steps.

    Attributes:
        params: the last iterate.
        value: the field there.
        average: the step-weighted mean of the look-ahead points. Where the iterates circle a
            solution, it is far nearer than any of them.
        weight: the sum of the steps taken.
        step: the step size to try next.
        count: the number of steps tried, at two evaluations each.
        arrived: whether the tolerance looks met.
    """

    params: Tree
    value: Tree
    average: Tree
    weight: jax.Array
    step: jax.Array
    count: jax.Array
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

    def attempt(state: Guarded) -> Guarded:
        params, value, average, weight, step, count, _ = state
        ahead = problem.project(combine((1, params), (-step, value)))
        value_ahead = problem.value(ahead)
        moved = problem.project(combine((1, params), (-step, value_ahead)))
        value_moved = problem.value(moved)
        if problem.step is None:
            stride, residual = scaled_norm(value, scale), scaled_norm(value_moved, scale)
        else:
            stride = scaled_norm(combine((1, ahead), (-1, params)), scale / step)
            # Never below the natural residual, and it spares a projection. The last term is NaN
            # if the field is.
            residual = stride * jnp.maximum(step / problem.step, 1) + 0 * scaled_norm(
                value_moved, scale
            )
        bend = scaled_norm(combine((1, value_ahead), (-1, value)), scale)
        finite = jnp.isfinite(bend) & jnp.isfinite(residual)
        taken = finite & (bend <= 0.9 * stride)
        weight += jnp.where(taken, step, 0)
        closer = combine((1, average), (step / weight, combine((1, ahead), (-1, average))))
        growth = jnp.where(bend > 0, jnp.clip(0.7 * stride / bend, 0.1, 2), 2)
        return Guarded(
            *optax.tree.where(taken, (moved, value_moved, closer), (params, value, average)),
            weight,
            jnp.minimum(step * jnp.where(finite, growth, 0.25), jnp.finfo(step.dtype).max / 8),
            count + 1,
            taken & (residual <= tolerance),
        )

    first = Guarded(
        params, value, params, jnp.zeros_like(step), step, jnp.int32(0), jnp.bool_(False)
    )
    return jax.lax.while_loop(lambda s: (s.count < max_steps) & ~s.arrived, attempt, first)
