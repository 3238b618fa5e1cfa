"""The guard phase: extragradient with a backtracking step, which solves every monotone game."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import loop, one_kernel
from megjax._core.problem import Problem
from megjax._core.tree import Tree, combine, scaled_norm, scaled_norms, subtract
from megjax._solver.adaptive.line_search import Point, Proposal

# A step s is taken if `s |v(y) - v(w)|` is at most this share of `|y - w|`. Any share below 1
# brings a monotone game's iterate nearer to every solution.
_SAFE = 0.9
# The next step aims at this share, so that it is seldom refused.
_AIMED = 0.7
# A step changes by at most these factors. One that met a NaN shrinks by the last.
_LEAST_GROWTH, _MOST_GROWTH, _RETREAT = 0.1, 2, 0.25


class _Stretch(NamedTuple):
    """The scalars of a stretch of steps.

    Attributes:
        weight: the sum of the steps taken.
        step: the step size to try next.
        tries: the number of steps tried.
        ended: whether the steps are spent, or the tolerance looks met.
    """

    weight: jax.Array
    step: jax.Array
    tries: jax.Array
    ended: jax.Array


@one_kernel
def _review(
    stretch: _Stretch,
    sizes: list[jax.Array],
    residual_step: jax.Array | None,
    max_steps: jax.Array,
    aim: jax.Array,
) -> tuple[jax.Array, jax.Array, _Stretch]:
    """Returns whether to take a step, its share in the mean, and the stretch after it."""
    stride, bend, landed = sizes
    finite = jnp.isfinite(bend) & jnp.isfinite(landed)
    taken = finite & (bend <= _SAFE * stride)
    weight = stretch.weight + jnp.where(taken, stretch.step, 0)
    growth = jnp.clip(_AIMED * stride / bend, _LEAST_GROWTH, _MOST_GROWTH)
    growth = jnp.where(finite, jnp.where(bend > 0, growth, _MOST_GROWTH), _RETREAT)
    step = jnp.minimum(stretch.step * growth, jnp.finfo(bend.dtype).max / 8)
    # Under a projection this is never below the natural residual, and spares computing it.
    if residual_step is not None:
        landed = stride * jnp.maximum(stretch.step / residual_step, 1)
    tries = stretch.tries + 1
    ended = (taken & (landed <= aim)) | (tries >= max_steps)
    return taken, jnp.where(taken, stretch.step / weight, 0), _Stretch(weight, step, tries, ended)


def guard(
    problem: Problem,
    params: Tree,
    value: Tree,
    step: jax.Array,
    max_steps: jax.Array,
    aim: jax.Array,
    scale: jax.Array,
) -> tuple[Proposal, jax.Array]:
    """Tries up to `max_steps` steps, and returns the step size that they ended with too.

    It proposes a move to the step-weighted mean of the look-ahead points. Where the iterates circle
    a solution, that is far nearer than any of them. `scale` is the reciprocal of the residual, and
    `aim` the share of it at which to stop.
    """

    def attempt(carry: tuple[Tree, Tree, Tree, _Stretch]) -> tuple[Tree, Tree, Tree, _Stretch]:
        params, value, mean, stretch = carry
        step = stretch.step
        ahead = problem.project(combine((1, params), (-step, value)))
        value_ahead = problem.value(ahead)
        moved = problem.project(combine((1, params), (-step, value_ahead)))
        value_moved = problem.value(moved)
        pace = value if problem.step is None else combine((1 / step, subtract(params, ahead)))
        sizes = scaled_norms(scale, pace, subtract(value_ahead, value), value_moved)
        taken, share, stretch = _review(stretch, sizes, problem.step, max_steps, aim)
        closer = combine((1, mean), (share, subtract(ahead, mean)))
        kept = optax.tree.where(taken, (moved, value_moved, closer), (params, value, mean))
        return kept[0], kept[1], kept[2], stretch

    first = _Stretch(jnp.zeros_like(step), step, jnp.int32(0), max_steps <= 0)
    last, value, mean, stretch = loop(
        lambda c: ~c[3].ended, attempt, (params, value, params, first)
    )
    stepped = scaled_norm(problem.natural(last, value), scale)
    move, nothing = subtract(mean, params), optax.tree.zeros_like(value)
    return Proposal(
        Point(last, value, stepped), move, nothing, stretch.tries, stepped
    ), stretch.step
