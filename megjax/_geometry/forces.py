"""Whether multipliers that came from outside are too large for the certificate to mean anything.

Two opposite limits can both have a huge price, since the pushes cancel. The backward error forgives
the last digits of each push, and those then exceed all that the players' own field has to say. True
prices only balance that field, so prices that push far harder than it are not used.
"""

from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, pinned
from megjax._core.problem import Problem
from megjax._core.tree import Array, Tree, cast, combine, multiply, norm, scalar_dtype
from megjax._linalg.noise import noise_like

# Prices that push this many times harder than the players' own field would cost a digit or two.
_OVERWHELMING_RATIO = 30


class Forces(NamedTuple):
    """The game at a point whose prices are set to 0.

    Attributes:
        value: the field there.
        natural: the natural residual vector there.
        players_force: the size of the players' own force.
        overwhelmed: whether the prices, with signs that do not cancel, push far harder than that.
        num_evals: the number of evaluations.
    """

    value: Tree
    natural: Tree
    players_force: Array
    overwhelmed: Array
    num_evals: Array


class _Evaluations(NamedTuple):
    """The state of the loop that evaluates the game at other prices.

    Attributes:
        remaining: the number of evaluations that are still to make.
        value: the field at the latest one.
        price_force: the norm of the players' field under prices with random signs, or 0.
    """

    remaining: Array
    value: Tree
    price_force: Array


def weigh_forces(problem: Problem, point: Tree, value: Tree, count: Array) -> Forces:
    """Evaluates the game without its prices if `count` is 1, and with random ones too if it is 2.

    `value` is the field at `point`. The problem must have its η, if it has a projection.
    """
    without_prices, prices = problem.split(point)

    def players_norm(vector: Tree) -> Array:
        players_part, _ = problem.split(vector)
        return norm(players_part)

    def evaluate(state: _Evaluations) -> _Evaluations:
        state, params, given_prices = pinned((state, without_prices, prices))
        # The random prices come first, so that the loop ends with the field at prices of 0.
        is_random = state.remaining == 2
        random_prices = multiply(given_prices, noise_like(given_prices, 0))
        new_value = problem.value(combine((1, params), (is_random, random_prices)))
        return _Evaluations(
            remaining=state.remaining - 1,
            value=new_value,
            price_force=xp.where(is_random, players_norm(new_value), state.price_force),
        )

    first = _Evaluations(
        remaining=cast(count, np.int32),
        value=value,
        price_force=scalar_dtype(value).type(0),
    )
    last = loop(lambda state: state.remaining > 0, evaluate, first)

    # Unlike the field, the natural residual includes the force of a nonsmooth term.
    natural = problem.natural(without_prices, last.value)
    own_force = players_norm(last.value) + players_norm(natural)
    return Forces(
        value=last.value,
        natural=natural,
        players_force=own_force,
        overwhelmed=last.price_force > _OVERWHELMING_RATIO * own_force,
        num_evals=first.remaining,
    )
