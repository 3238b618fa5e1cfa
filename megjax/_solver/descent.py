"""The fallback's steps in a game with a potential: accelerated proximal descent.

If the Jacobian is symmetric, all players descend one function, and nothing rotates. A step then
needs only one evaluation, and Nesterov's momentum takes the square root of the condition number,
even while the active face keeps changing. This is FISTA (Beck and Teboulle, 2009), with the
restarts of O'Donoghue and Candès (2015). The look-ahead point is projected too, so that the field
sees only feasible params.
"""

from typing import NamedTuple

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
    int32,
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
from megjax._solver.extragradient import LEAST_GROWTH, grown
from megjax._solver.run import TURNS_BEFORE_COMPILING

# The evaluations that `has_potential` counts as.
TEST_COST = 2
# A Jacobian is symmetric if its skew part is below this share, which float32's rounding allows.
_SKEW = 3e-5
# A step is taken unless it is over this many times the reciprocal of the curvature that it met.
# Beyond that, even descent without momentum would go uphill.
_STABLE = 2


class Momentum(NamedTuple):
    """What descent keeps from one stretch of steps to the next.

    Attributes:
        lead: the params, which are the look-ahead point, less the last proximal point.
        age: the steps since the last restart. At 0 the lead is ignored.
    """

    lead: Tree
    age: Array = int32(0)


def _terms(game: Problem, a: Tree, b: Tree) -> Tree:
    """The terms of the inner product in which scaling leaves a symmetric Jacobian symmetric."""
    a = divide(each(widen, a), game.rows)
    b = multiply(each(widen, b), game.columns)
    return each(lambda x, y: (x.conj() * y).real, a, b)


def has_potential(game: Problem, params: Tree, value: Tree) -> Array:
    """Returns whether `a · J b = b · J a` for two random vectors."""
    product = field_jacobian(game, params, value).forward

    def one_side(side: Array) -> tuple[Array, Array]:
        # The two sides draw the same two vectors, in opposite order.
        image = product(noise_like(params, side))
        terms = _terms(game, image, noise_like(params, 1 - side))
        return summed(terms), norm(terms)

    sums, sizes = tabulate(one_side, TEST_COST)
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


@compiled_once_earned(turns=TURNS_BEFORE_COMPILING)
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

    def inner(a: Tree, b: Tree) -> Array:
        return summed(_terms(game, a, b))

    def step_times_curvature(move: Tree, change: Tree) -> Array:
        """Measures the curvature along a move in a way that favours its stiff directions."""
        change_squared = inner(change, change)
        along_move = inner(move, change)
        # Where the potential curves downwards, the plain ratio of the lengths has to do.
        ratio = xp.sqrt(change_squared / inner(move, move))
        curvature = xp.where(along_move > 0, change_squared / along_move, ratio)
        return xp.where(change_squared == 0, 0, curvature)

    def try_step(last: Descent) -> Descent:
        params, value, step = last.params, last.value, last.step
        proximal = game.project(combine((1, params), (-step, value)), step)
        gradient = combine((scale / step, subtract(params, proximal)))
        velocity = combine((1, subtract(proximal, params)), (1, last.momentum.lead))

        # The momentum restarts when it leads uphill. From there it grows by Nesterov's rule.
        uphill = inner(gradient, combine((scale / step, velocity))) > 0
        age = xp.where(uphill, int32(0), last.momentum.age)
        friction = 3 / (3 + cast(age, step.dtype))
        ahead = game.project(combine((1, proximal), (1 - friction, velocity)))
        value_ahead = game.value(ahead)

        bend = step_times_curvature(
            move=combine((scale / step, subtract(ahead, params))),
            change=combine((scale, subtract(value_ahead, value))),
        )
        taken = bend <= _STABLE
        # Momentum needs a steady step, so that can grow quickly only just after a restart.
        growth = xp.minimum(xp.fmax(1 / bend, LEAST_GROWTH), 1 + friction**2)

        # This is never below the natural residual, and takes no further projection.
        residual = scaled_norm(gradient) * xp.maximum(step / game.step, 1)
        momentum = Momentum(subtract(ahead, proximal), age + 1)
        restarted = Momentum(zeros_like(last.momentum.lead))
        tries = last.tries + 1
        return Descent(
            params=select(taken, ahead, params),
            value=select(taken, value_ahead, value),
            momentum=select(taken, momentum, restarted),
            step=grown(step, growth),
            tries=tries,
            ended=(taken & (residual <= aim)) | (tries >= most),
        )

    first = Descent(params, value, momentum, step, tries=int32(0), ended=most <= 0)
    return loop(lambda stretch: ~stretch.ended, try_step, first)
