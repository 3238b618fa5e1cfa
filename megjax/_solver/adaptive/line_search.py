"""Tries a proposed move, as far along it as the field does what was predicted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.problem import Problem
from megjax._core.tree import Tree, combine, scaled_norms


class Line(NamedTuple):
    """The points `origin + t move`.

    Attributes:
        origin: where the line starts.
        natural: the residual vector there. The search's unit of size is its norm.
        move: the change in the params at t = 1.
        change: the predicted change in the residual vector at t = 1.
    """

    origin: Tree
    natural: Tree
    move: Tree
    change: Tree


class Terms(NamedTuple):
    """The terms on which a point of a line is taken.

    Attributes:
        first: the first t to try.
        shortest: the least t to try.
        longest: the greatest t to try.
        relative: the mismatch allowed, as a share of the predicted change.
        coasting: whether the prediction is that nothing changes. Past t = 1, a point is then taken
            if that holds, although it is no better: this crosses a plateau in a few leaps.
    """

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
        trial: the next t to try, or 0 when the search is over.
        tries: the number of evaluations.
    """

    best: Point
    good: jax.Array
    bad: jax.Array
    mismatch: jax.Array
    trial: jax.Array
    tries: jax.Array


def _review(
    terms: Terms, search: Search, reached: jax.Array, miss: jax.Array, predicted: jax.Array
) -> tuple[jax.Array, ...]:
    """Returns whether to take the point just tried, and the scalars of the search after it."""
    t, better = search.trial, reached < search.best.residual
    # Once a shorter step has behaved, a longer one need only be better.
    behaved = (miss <= terms.relative * t * predicted) | ((search.good > 0) & better)
    behaved = jnp.where(terms.coasting, miss <= 0.2, behaved)
    takes = jnp.where(terms.coasting, jnp.where(t > 1, behaved, better), behaved & better)
    good, bad = jnp.where(behaved, t, search.good), jnp.where(behaved, search.bad, t)
    mismatch = jnp.where(t >= terms.first, jnp.fmin(miss / (t * predicted), 1), search.mismatch)
    # t doubles after successes, is quartered until there is one, and bisects a wide bracket.
    longer = jnp.where(2 * good <= terms.longest, 2 * good, 0)
    shorter = jnp.where(bad / 4 >= terms.shortest, bad / 4, 0)
    between = jnp.where(bad - good > jnp.maximum(good / 32, 1), (good + bad) / 2, 0)
    trial = jnp.where(jnp.isinf(bad), longer, jnp.where(good > 0, between, shorter))
    residual = jnp.where(takes, reached, search.best.residual)
    return takes, residual, good, bad, mismatch, trial, search.tries + 1


def line_search(
    problem: Problem, line: Line, terms: Terms, fallback: Point, budget: jax.Array, scale: jax.Array
) -> Search:
    """Looks for a better point than `fallback`, within `budget` evaluations.

    A small residual alone is not trusted, because a field may fade far from any solution.
    `scale` is the reciprocal of the residual at the line's origin.
    """

    def attempt(search: Search) -> Search:
        params = problem.project(combine((1, line.origin), (search.trial, line.move)))
        value = problem.value(params)
        found = problem.natural(params, value)
        error = combine((1, found), (-1, line.natural), (-search.trial, line.change))
        sizes = scaled_norms(scale, found, error, line.change)
        takes, residual, *scalars = _review(terms, search, *sizes)
        params, value = optax.tree.where(takes, (params, value), search.best[:2])
        return Search(Point(params, value, residual), *scalars)

    zero = jnp.zeros_like(scale)
    first = Search(fallback, zero, zero + jnp.inf, zero + 1, zero + terms.first, jnp.int32(0))
    return jax.lax.while_loop(lambda s: (s.trial > 0) & (s.tries < budget), attempt, first)
