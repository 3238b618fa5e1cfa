"""The fallback: a stretch of first-order steps, for when Newton's steps make no progress.

A stretch is twice as long each time that the two together have not halved the residual. Its steps
are those of `extragradient`. Under a projection it can have most of the work, so there a game with
a potential gets the quicker steps of `descent`. It ends with a search for a `plateau`.
"""

import math
from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._core.problem import Problem
from megjax._core.tree import (
    TRUE,
    Array,
    Tree,
    cast,
    int32,
    peak,
    scalar_dtype,
    scaled_norm,
    subtract,
    zeros_like,
)
from megjax._solver.descent import TEST_COST, Momentum, descend, has_potential
from megjax._solver.extragradient import extragradient
from megjax._solver.plateau import follow
from megjax._solver.run import MOST_EVALS, Run
from megjax._solver.trial import Point, moved, origin_of

# The first stretch has this many steps.
_FEWEST_STEPS = 4


class Fallback(NamedTuple):
    """What one stretch of the fallback hands to the next.

    Attributes:
        steps: the length of the next stretch, in pairs of evaluations.
        step: its step size, or 0 before the first.
        mark: the merit when a stretch last began after progress.
        momentum: that of descent, or None where the form of the game rules descent out.
        descends: whether the game has passed every test for a potential so far.
    """

    steps: Array
    step: Array
    mark: Array
    momentum: Momentum | None = None
    descends: Array = TRUE


def first_fallback(problem: Problem, params: Tree) -> Fallback:
    """Returns the state before the first stretch."""
    # Prices ascend, so a game that has some has no potential.
    may_descend = problem.prox is not None and problem.players is None
    dtype = scalar_dtype(params)
    return Fallback(
        steps=int32(_FEWEST_STEPS),
        step=dtype.type(0),
        mark=dtype.type(np.inf),
        momentum=Momentum(zeros_like(params)) if may_descend else None,
    )


def lengthened(state: Fallback, merit: Array) -> Fallback:
    """A stretch is twice as long as the last, unless the residual has halved since the mark."""
    halved = merit <= state.mark - math.log(2)
    doubled_steps = xp.minimum(2 * state.steps, MOST_EVALS // 2)
    return state._replace(
        steps=xp.where(halved, state.steps, doubled_steps),
        mark=xp.where(halved, merit, state.mark),
    )


def in_new_scales(state: Fallback, changed: Array) -> Fallback:
    """In new scales, the step size and the momentum start afresh."""
    momentum = state.momentum
    if momentum is not None:
        momentum = momentum._replace(age=xp.where(changed, int32(0), momentum.age))
    return state._replace(step=xp.where(changed, 0, state.step), momentum=momentum)


def _tested(game: Problem, params: Tree, value: Tree, wanted: Array, so_far: Array) -> Array:
    """Returns whether the game has a potential: by a new test if that is `wanted`."""

    def test(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        at, _ = carry
        return at, has_potential(game, at, value)

    return when(wanted, test, (params, so_far))[1]


def fall_back(
    game: Problem, run: Run, state: Fallback, jacobian_norm: Array, aim: Array, budget: Array
) -> tuple[Run, Fallback]:
    """Runs one stretch within `budget`. `aim` is the share of the residual at which to stop."""
    origin = origin_of(game, run)
    params, value, scale = origin.params, origin.value, origin.scale
    state = lengthened(state, run.merit)
    # Where the Jacobian vanishes, a first step moves the params by their own size.
    first_step = xp.minimum(1 / jacobian_norm, xp.maximum(peak(params), 1) * scale)
    step = xp.where(state.step > 0, state.step, first_step)
    allowed = xp.minimum(xp.minimum(2 * state.steps, run.longest_turn), budget)

    # Either descent or extragradient gets the evaluations. The other is a loop that takes no step,
    # which under `vmap` costs less than a branch.
    steps = evals = int32(0)
    if state.momentum is not None:
        tests = state.descends & (allowed > TEST_COST)
        descends = _tested(game, params, value, tests, state.descends)
        test_evals = TEST_COST * cast(tests, np.int32)
        for_descent = xp.where(tests & descends, allowed - test_evals, int32(0))
        descent = descend(game, params, value, state.momentum, step, for_descent, aim, scale)
        params, value, step = descent.params, descent.value, descent.step
        steps = descent.tries
        evals = test_evals + steps
        allowed = allowed - test_evals - for_descent
        state = state._replace(momentum=descent.momentum, descends=descends)
    stretch = extragradient(game, params, value, step, allowed // 2, aim, scale)
    steps = steps + stretch.tries
    evals = evals + 2 * stretch.tries

    # Where the iterates circle a solution, the mean of the look-ahead points is far nearer to it
    # than any of them. After descent, that mean is the point reached.
    left = scaled_norm(game.natural(stretch.params, stretch.value), scale)
    line = follow(
        game,
        origin,
        reached=Point(stretch.params, stretch.value, left),
        move=subtract(stretch.mean, origin.params),
        jacobian_norm=jacobian_norm,
        budget=xp.where(left <= aim, int32(0), budget - evals),
    )
    run = moved(run, origin, line.best, jacobian_norm, steps, evals + line.tries)
    return run, state._replace(step=stretch.step)
