"""The fallback: extragradient with a backtracking step, which solves every monotone game.

It runs while Newton's steps do not gain, and twice as long each time that the two together have not
halved the residual. Under a projection it can have most of the work, so there a game with a
potential gets the quicker steps of `descent`.
"""

import math
from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, when
from megjax._backend.stepping import compiled_once_earned
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    finfo,
    norm,
    peak,
    scaled_norm,
    select,
    subtract,
    zeros_like,
)
from megjax._solver.descent import TEST_COST, Momentum, descend, has_potential
from megjax._solver.run import Run
from megjax._solver.trial import Origin, Point, attempt, moved, origin_of

# A step s is taken if `s |v(y) - v(w)|` is at most this share of `|y - w|`. Any share below 1
# brings a monotone game's iterate nearer to every solution.
_SAFE = 0.9
# The next step aims at this share, so that it is seldom refused.
_AIMED = 0.7
# A step changes by at most these factors. One that met a NaN shrinks by the first.
_LEAST_GROWTH, _MOST_GROWTH = 0.1, 2
# The first stretch has this many steps, and none has more than the second number.
_FEWEST_STEPS, _MOST_STEPS = 4, 2**20
# The residual counts as unchanged along a move if it differs by at most this share.
_UNCHANGED = 0.2
# A bracket around the end of a plateau is narrowed to this share of its distance.
_BRACKET = 1 / 32
# One search goes at most this many times as far as the move that it follows.
_FARTHEST = 2.0**40


class Fallback(NamedTuple):
    """What one stretch of the fallback hands to the next.

    Attributes:
        steps: the length of the next stretch, in pairs of evaluations.
        step: its step size, or 0 before the first.
        mark: the merit when a stretch last began after progress.
        momentum: that of descent, or None where the form of the game rules descent out.
        descends: whether the game has passed every test for a potential so far.
    """

    steps: Array = np.int32(_FEWEST_STEPS)
    step: Array = 0.0
    mark: Array = np.inf
    momentum: Momentum | None = None
    descends: Array = np.True_


def first_fallback(problem: Problem, params: Tree) -> Fallback:
    """Returns the state before the first stretch."""
    may_descend = problem.prox is not None and problem.players is None  # Prices ascend.
    return Fallback(momentum=Momentum(zeros_like(params)) if may_descend else None)


def lengthened(state: Fallback, merit: Array) -> Fallback:
    """A stretch is twice as long as the last, unless the residual has halved since the mark."""
    halved = merit <= state.mark - math.log(2)
    steps = xp.where(halved, state.steps, xp.minimum(2 * state.steps, _MOST_STEPS))
    return state._replace(steps=steps, mark=xp.where(halved, merit, state.mark))


def in_new_scales(state: Fallback, changed: Array) -> Fallback:
    """In new scales, the step size and the momentum start afresh."""
    momentum = state.momentum and state.momentum._replace(
        age=xp.where(changed, np.int32(0), state.momentum.age)
    )
    return state._replace(step=xp.where(changed, 0, state.step), momentum=momentum)


class _Stretch(NamedTuple):
    """A stretch of steps.

    Attributes:
        params, value: the iterate, and the field there.
        mean: the step-weighted mean of the look-ahead points.
        weight: the sum of the steps taken.
        step: the step size to try next.
        tries: the number of steps tried.
        ended: whether the steps are spent, or the tolerance looks met.
    """

    params: Tree
    value: Tree
    mean: Tree
    weight: Array
    step: Array
    tries: Array
    ended: Array


@compiled_once_earned(turns=1500)
def _extragradient(
    game: Problem, params: Tree, value: Tree, step: Array, most: Array, aim: Array, scale: Array
) -> _Stretch:
    def try_step(last: _Stretch) -> _Stretch:
        params, value, mean, weight, step, tries, _ = last
        ahead = game.project(combine((1, params), (-step, value)), step)
        value_ahead = game.value(ahead)
        following_params = game.project(combine((1, params), (-step, value_ahead)), step)
        value_moved = game.value(following_params)
        pace = value if game.prox is None else combine((1 / step, subtract(params, ahead)))
        # A push against a bound can be of any size, so there only the change must be in range.
        rest = value_moved if game.prox is None else subtract(value_moved, value)
        stride, bend, landed = (
            scaled_norm(x, scale) for x in (pace, subtract(value_ahead, value), rest)
        )
        finite = xp.isfinite(bend + landed)
        taken = finite & (bend <= _SAFE * stride)
        growth = xp.fmax(xp.fmin(_AIMED * stride / bend, _MOST_GROWTH), _LEAST_GROWTH)
        following = xp.minimum(
            step * xp.where(finite, growth, _LEAST_GROWTH), finfo(step.dtype).max / 8
        )
        if game.prox is not None:  # This is never below the natural residual, and is at hand.
            landed = stride * xp.maximum(step / game.step, 1)
        closer = combine((1, mean), (step / (weight + step), subtract(ahead, mean)))
        kept = select(taken, (following_params, value_moved, closer, weight + step), last[:4])
        ended = (taken & (landed <= aim)) | (tries + 1 >= most)
        return _Stretch._make([*kept, following, tries + 1, ended])

    first = _Stretch(params, value, params, step.dtype.type(0), step, np.int32(0), most <= 0)
    return loop(lambda stretch: ~stretch.ended, try_step, first)


class _Line(NamedTuple):
    """A search along `origin + t move`.

    Attributes:
        best: the point to go on from.
        good: the greatest t at which the residual was unchanged, or 0.
        bad: the least t at which it was not, or infinity.
        trial: the next t, or 0 when the search is over.
        tries: the number of evaluations.
    """

    best: Point
    good: Array
    bad: Array
    trial: Array
    tries: Array


def _follow(
    game: Problem, origin: Origin, reached: Point, move: Tree, steepness: Array, budget: Array
) -> _Line:
    """Takes `move` if it leads to a better point than the one `reached`, or crosses a plateau.

    Where the Jacobian is singular along the residual, as along an edge of a linear program, no step
    changes it, and steps of a safe length would take for ever. So the search goes on along the move
    in growing leaps, for as long as the residual stays the same.
    """
    rounding, no_change = steepness * norm(move), zeros_like(move)

    def try_one(last: _Line) -> _Line:
        t = last.trial
        found, mismatch = attempt(game, origin, combine((t, move)), no_change, t * rounding)
        unchanged, better = mismatch <= _UNCHANGED, found.residual < last.best.residual
        takes = xp.where(t > 1, unchanged | (better & (game.prox is not None)), better)
        good, bad = xp.where(unchanged, t, last.good), xp.where(unchanged, last.bad, t)
        longer = xp.where(good < _FARTHEST, 2 * good, 0)
        between = xp.where(bad - good > xp.maximum(_BRACKET * good, 1), (good + bad) / 2, 0)
        goes_on = (last.tries + 1 < budget) & (unchanged | ~takes)
        trial = xp.where(goes_on, xp.where(xp.isinf(bad), longer, between), 0)
        return _Line(select(takes, found, last.best), good, bad, trial, last.tries + 1)

    zero, one, endless = map(origin.scale.dtype.type, (0, 1, np.inf))
    first = _Line(reached, zero, endless, xp.where(budget > 0, one, zero), np.int32(0))
    return loop(lambda line: line.trial > 0, try_one, first)


def fall_back(
    game: Problem, run: Run, state: Fallback, steepness: Array, aim: Array, budget: Array
) -> tuple[Run, Fallback]:
    """Runs one stretch within `budget`. `aim` is the share of the residual at which to stop."""
    origin, state = origin_of(game, run), lengthened(state, run.merit)
    params, value, _, scale = origin
    # Where the Jacobian vanishes, a first step moves the params by their own size.
    safe = xp.minimum(1 / steepness, xp.maximum(peak(params), 1) * scale)
    step = xp.where(state.step > 0, state.step, safe)
    allowed = xp.minimum(xp.minimum(2 * state.steps, run.longest_turn), budget)

    steps, evals = np.int32(0), np.int32(0)
    if state.momentum is not None:
        tests = state.descends & (allowed > TEST_COST)
        test = lambda carry: (carry[0], has_potential(game, carry[0], value))  # noqa: E731
        descends = when(tests, test, (params, state.descends))[1]
        evals = TEST_COST * cast(tests, np.int32)
        most = xp.where(tests & descends, allowed - evals, np.int32(0))
        found = descend(game, params, value, state.momentum, step, most, aim, scale)
        params, value, momentum, step, steps, _ = found
        evals, allowed = evals + steps, allowed - evals - most
        state = state._replace(momentum=momentum, descends=descends)
    last = _extragradient(game, params, value, step, allowed // 2, aim, scale)
    steps, evals = steps + last.tries, evals + 2 * last.tries

    # Where the iterates circle a solution, the mean of the look-ahead points is far nearer to it
    # than any of them. After descent, that mean is the point reached.
    left = scaled_norm(game.natural(last.params, last.value), scale)
    reached, move = Point(last.params, last.value, left), subtract(last.mean, origin.params)
    tries = xp.where(left <= aim, np.int32(0), budget - evals)
    line = _follow(game, origin, reached, move, steepness, tries)
    run = moved(run, origin, line.best, steepness, steps, evals + line.tries)
    return run, state._replace(step=last.step)
