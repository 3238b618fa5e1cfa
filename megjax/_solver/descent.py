"""The fallback's steps in a game with a potential: accelerated proximal descent.

If the Jacobian is symmetric, all players descend one function, and nothing rotates. A step then
needs only one evaluation, and Nesterov's momentum takes the square root of the condition number,
even while the active face keeps changing. This is FISTA (Beck and Teboulle, 2009), with the
restarts of O'Donoghue and Candès (2015). The look-ahead point is projected too, so that the field
sees only feasible params.
"""

from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, tabulate
from megjax._backend.stepping import compiled_once_earned
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    divide,
    each,
    finfo,
    multiply,
    norm,
    scaled_norm,
    select,
    subtract,
    summed,
    widen,
    zeros_like,
)
from megjax._geometry.face import field_jacobian
from megjax._linalg.noise import noise_like

# The evaluations that `has_potential` counts as.
TEST_COST = 2
# A Jacobian is symmetric if its skew part is below this share, which float32's rounding allows.
_SKEW = 3e-5
# A step is taken unless it is over this many times the reciprocal of the curvature that it met.
# Beyond that, even descent without momentum would go uphill.
_STABLE = 2
# A step shrinks by at most this factor, as it does when it meets a NaN.
_LEAST_GROWTH = 0.1


class Momentum(NamedTuple):
    """What descent keeps from one stretch of steps to the next.

    Attributes:
        lead: the params, which are the look-ahead point, less the last proximal point.
        age: the steps since the last restart. At 0 the lead is ignored.
    """

    lead: Tree
    age: Array = np.int32(0)


def _terms(game: Problem, a: Tree, b: Tree) -> Tree:
    """The terms of the inner product in which scaling leaves a symmetric Jacobian symmetric."""
    a, b = divide(each(widen, a), game.rows), multiply(each(widen, b), game.columns)
    return each(lambda x, y: (x.conj() * y).real, a, b)


def has_potential(game: Problem, params: Tree, value: Tree) -> Array:
    """Returns whether `a · J b = b · J a` for two random vectors."""
    product = field_jacobian(game, params, value).forward

    def one_way(turn: Array) -> tuple[Array, Array]:
        terms = _terms(game, product(noise_like(params, turn)), noise_like(params, 1 - turn))
        return summed(terms), norm(terms)

    sums, sizes = tabulate(one_way, TEST_COST)
    return abs(sums[0] - sums[1]) < _SKEW * sizes.max()


class Descent(NamedTuple):
    """A stretch of steps.

    Attributes:
        params, value: the look-ahead point, and the field there.
        momentum: see `Momentum`.
        step: the step size to try next.
        tries: the number of steps tried.
        ended: whether the steps are spent, or the tolerance looks met.
    """

    params: Tree
    value: Tree
    momentum: Momentum
    step: Array
    tries: Array
    ended: Array


@compiled_once_earned(turns=1500)
def descend(
    game: Problem,
    params: Tree,
    value: Tree,
    momentum: Momentum,
    step: Array,
    most: Array,
    aim: Array,
    scale: Array,
) -> Descent:
    """Tries up to `most` steps, or until the residual times `scale` has fallen to `aim`."""
    inner = lambda a, b: summed(_terms(game, a, b))  # noqa: E731

    def attempt(last: Descent) -> Descent:
        params, value, (lead, age), step, tries, _ = last
        landed = game.project(combine((1, params), (-step, value)), step)
        pace = combine((scale / step, subtract(params, landed)))
        velocity = combine((1, subtract(landed, params)), (1, lead))
        uphill = inner(pace, combine((scale / step, velocity))) > 0
        age = xp.where(uphill, np.int32(0), age)
        friction = 3 / (3 + cast(age, step.dtype))
        ahead = game.project(combine((1, landed), (1 - friction, velocity)))
        value_ahead = game.value(ahead)

        # The step times the curvature along the move, which favours the stiff directions in it.
        move = combine((scale / step, subtract(ahead, params)))
        change = combine((scale, subtract(value_ahead, value)))
        size, along = inner(change, change), inner(move, change)
        bend = xp.where(along > 0, size / along, xp.sqrt(size / inner(move, move)))
        bend = xp.where(size == 0, 0, bend)
        # Momentum needs a steady step, so that can grow quickly only just after a restart.
        growth = xp.minimum(xp.fmax(1 / bend, _LEAST_GROWTH), 1 + friction**2)
        following = xp.minimum(step * growth, finfo(step.dtype).max / 8)

        taken = bend <= _STABLE
        moved = ahead, value_ahead, Momentum(subtract(ahead, landed), age + 1)
        kept = select(taken, moved, (params, value, Momentum(zeros_like(lead))))
        met = taken & (scaled_norm(pace) * xp.maximum(step / game.step, 1) <= aim)
        return Descent._make([*kept, following, tries + 1, met | (tries + 1 >= most)])

    first = Descent(params, value, momentum, step, np.int32(0), most <= 0)
    return loop(lambda stretch: ~stretch.ended, attempt, first)
