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
_OVERWHELMING = 30


class Forces(NamedTuple):
    """The game at a point whose prices are set to 0.

    Attributes:
        value, natural: the field and the natural residual vector there.
        own: the size of the players' own force.
        overwhelmed: whether the prices, with signs that do not cancel, push far harder than that.
        count: the number of evaluations.
    """

    value: Tree
    natural: Tree
    own: Array
    overwhelmed: Array
    count: Array


def weigh_forces(problem: Problem, point: Tree, value: Tree, count: Array) -> Forces:
    """Evaluates the game without its prices if `count` is 1, and with random ones too if it is 2.

    `value` is the field at `point`. The problem must have its η, if it has a projection.
    """
    free, prices = problem.split(point)

    def evaluate(carry: tuple[Array, Tree, Array]) -> tuple[Array, Tree, Array]:
        (left, _, push), (at, given) = pinned((carry, (free, prices)))
        shuffles = left == 2
        found = problem.value(combine((1, at), (shuffles, multiply(given, noise_like(given, 0)))))
        return left - 1, found, xp.where(shuffles, norm(problem.split(found)[0]), push)

    first = cast(count, np.int32), value, scalar_dtype(value).type(0)
    _, value, push = loop(lambda carry: carry[0] > 0, evaluate, first)
    natural = problem.natural(free, value)  # Unlike the field, it feels a nonsmooth term.
    own = norm(problem.split(value)[0]) + norm(problem.split(natural)[0])
    return Forces(value, natural, own, push > _OVERWHELMING * own, first[0])
