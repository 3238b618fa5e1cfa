"""Tries a proposed move, as far along it as the field does what was predicted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import loop, one_kernel
from megjax._core.problem import Problem
from megjax._core.tree import Tree, combine, scaled_norms

# While coasting, the residual counts as unchanged if it differs by at most this share.
_UNCHANGED = 0.2
# A bracket around the end of a plateau is narrowed to this share of its distance.
_BRACKET = 1 / 32


class Point(NamedTuple):
    """Params, the field there, and the residual as a share of that before the round."""

    params: Tree
    value: Tree
    residual: jax.Array


class Proposal(NamedTuple):
    """What a phase offers: a point that it has reached, and a line `origin + t move` to search.

    Attributes:
        fallback: the point to go on from if the line has no better one.
        move: the change in the params at t = 1, from where the round began.
        change: the predicted change in the residual vector at t = 1.
        steps: the MEG or extragradient steps that the phase took, at two evaluations each.
        stepped: the residual after those, as a share of that before the round.
    """

    fallback: Point
    move: Tree
    change: Tree
    steps: jax.Array
    stepped: jax.Array


class Terms(NamedTuple):
    """The terms on which a point of a line is taken.

    Attributes:
        first: the first t to try.
        shortest: the least t to try.
        longest: the greatest t to try.
        relative: the mismatch allowed, as a share of the predicted change.
        coasting: whether the prediction is that nothing changes. Past t = 1, a point is then taken
            if that holds, although it is no better: this crosses a plateau in a few leaps.
        budget: the most evaluations to make.
    """

    first: Any
    shortest: Any
    longest: Any
    relative: Any
    coasting: Any
    budget: Any


class Search(NamedTuple):
    """The scalars of a line search.

    Attributes:
        residual: at the point to go on from.
        good: the greatest t at which the field did as predicted, or 0.
        bad: the least t at which it did not, or infinity.
        mismatch: at the greatest t tried, as a share of the predicted change.
        trial: the next t to try, or 0 when the search is over.
        tries: the number of evaluations.
    """

    residual: jax.Array
    good: jax.Array
    bad: jax.Array
    mismatch: jax.Array
    trial: jax.Array
    tries: jax.Array


@one_kernel
def _review(
    terms: Terms, search: Search, reached: jax.Array, miss: jax.Array, predicted: jax.Array
) -> tuple[jax.Array, Search]:
    """Returns whether to take the point just tried, and the search after it."""
    t, better = search.trial, reached < search.residual
    # Once a shorter step has behaved, a longer one need only be better.
    behaved = (miss <= terms.relative * t * predicted) | ((search.good > 0) & better)
    behaved = jnp.where(terms.coasting, miss <= _UNCHANGED, behaved)
    takes = jnp.where(terms.coasting, jnp.where(t > 1, behaved, better), behaved & better)
    good, bad = jnp.where(behaved, t, search.good), jnp.where(behaved, search.bad, t)
    mismatch = jnp.where(t >= terms.first, jnp.fmin(miss / (t * predicted), 1), search.mismatch)
    # t doubles after successes, is quartered until there is one, and bisects a wide bracket.
    longer = jnp.where(2 * good <= terms.longest, 2 * good, 0)
    shorter = jnp.where(bad / 4 >= terms.shortest, bad / 4, 0)
    between = jnp.where(bad - good > jnp.maximum(_BRACKET * good, 1), (good + bad) / 2, 0)
    trial = jnp.where(jnp.isinf(bad), longer, jnp.where(good > 0, between, shorter))
    residual, tries = jnp.where(takes, reached, search.residual), search.tries + 1
    return takes, Search(
        residual, good, bad, mismatch, jnp.where(tries < terms.budget, trial, 0), tries
    )


def line_search(
    problem: Problem,
    origin: Tree,
    natural: Tree,
    proposal: Proposal,
    terms: Terms,
    scale: jax.Array,
) -> tuple[Tree, Tree, Search]:
    """Returns the params and the field at the best point found, and what the search showed.

    A small residual alone is not trusted, because a field may fade far from any solution.
    `natural` is the residual vector at `origin`, and `scale` the reciprocal of its norm.
    """

    def attempt(carry: tuple[Tree, Tree, Search]) -> tuple[Tree, Tree, Search]:
        *best, search = carry
        params = problem.project(combine((1, origin), (search.trial, proposal.move)))
        value = problem.value(params)
        found = problem.natural(params, value)
        error = combine((1, found), (-1, natural), (-search.trial, proposal.change))
        takes, search = _review(terms, search, *scaled_norms(scale, found, error, proposal.change))
        params, value = optax.tree.where(takes, [params, value], best)
        return params, value, search

    params, value, residual = proposal.fallback
    zero = jnp.zeros_like(scale)
    first = Search(residual, zero, zero + jnp.inf, zero + 1, terms.first, jnp.int32(0))
    return loop(lambda carry: carry[2].trial > 0, attempt, (params, value, first))
