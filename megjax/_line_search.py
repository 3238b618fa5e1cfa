"""Tries a proposed move, as far along it as the field does what was predicted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._problem import Problem
from megjax._tree import Tree, combine, scaled_norms


class Line(NamedTuple):
    """The points `origin + t move`, and the terms on which one is taken.

    Attributes:
        origin: where the line starts.
        natural: the residual vector there. The search's unit of size is its norm.
        move: the change in the params at t = 1.
        change: the predicted change in the residual vector at t = 1.
        first: the first t to try.
        shortest: the least t to try.
        longest: the greatest t to try.
        relative: the mismatch allowed, as a share of the predicted change.
        coasting: whether the prediction is that nothing changes. Past t = 1, a point is then taken
            if that holds, although it is no better: this crosses a plateau in a few leaps.
    """

    origin: Tree
    natural: Tree
    move: Tree
    change: Tree
    first: Any
    shortest: Any
    longest: Any
    relative: Any
    coasting: Any


class Point(NamedTuple):
    """Params, the field there, and the residual in the search's unit."""

    params: Tree
    value: Tree
    residual: jax.Array


class Search(NamedTuple):
    """A line search.

    Attributes:
        best: the point to go on from.
        good: the greatest t at which the field did as predicted, or 0.
        bad: the least t at which it did not, or infinity.
        mismatch: at the greatest t tried, as a share of the predicted change.
        count: the number of evaluations.
    """

    best: Point
    good: jax.Array
    bad: jax.Array
    mismatch: jax.Array
    count: jax.Array


def _next_trial(line: Line, search: Search) -> jax.Array:
    """Doubles t after successes, quarters it until there is one, and bisects a wide bracket."""
    good, bad = search.good, search.bad
    longer = jnp.where(good > 0, jnp.where(2 * good <= line.longest, 2 * good, 0), line.first)
    shorter = jnp.where(bad / 4 >= line.shortest, bad / 4, 0)
    between = jnp.where(bad - good > jnp.maximum(good / 32, 1), (good + bad) / 2, 0)
    return jnp.where(jnp.isinf(bad), longer, jnp.where(good > 0, between, shorter))


def line_search(
    problem: Problem, line: Line, fallback: Point, budget: jax.Array, scale: jax.Array
) -> Search:
    """Looks for a better point than `fallback`, within `budget` evaluations.

    A small residual alone is not trusted, because a field may fade far from any solution.
    `scale` is the reciprocal of the residual at the line's origin.
    """

    def attempt(search: Search) -> Search:
        t = _next_trial(line, search)
        params = problem.project(combine((1, line.origin), (t, line.move)))
        value = problem.value(params)
        found = problem.natural(params, value)
        error = combine((1, found), (-1, line.natural), (-t, line.change))
        reached, miss, predicted = scaled_norms(scale, found, error, line.change)
        better = reached < search.best.residual
        # Once a shorter step has behaved, a longer one need only be better.
        behaved = (miss <= line.relative * t * predicted) | ((search.good > 0) & better)
        behaved = jnp.where(line.coasting, miss <= 0.2, behaved)
        takes = jnp.where(line.coasting, jnp.where(t > 1, behaved, better), behaved & better)
        return Search(
            optax.tree.where(takes, Point(params, value, reached), search.best),
            jnp.where(behaved, t, search.good),
            jnp.where(behaved, search.bad, t),
            jnp.where(t >= line.first, jnp.fmin(miss / (t * predicted), 1), search.mismatch),
            search.count + 1,
        )

    zero = jnp.zeros_like(scale)
    first = Search(fallback, zero, zero + jnp.inf, zero + 1, jnp.int32(0))
    return jax.lax.while_loop(
        lambda search: (_next_trial(line, search) > 0) & (search.count < budget), attempt, first
    )
