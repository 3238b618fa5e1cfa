"""When a run reviews its scales, and what a review does.

A *quick check* takes one product of each kind, and goes on only if the Jacobian is very uneven. A
run gets one at first, and without a projection also whenever it has moved far. A run that is slow
gets a full review, which under a projection also *steers* the scales by the last move.
"""

import math
from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._core.problem import SECANT_SHARE, Problem, real_like
from megjax._core.solution import Scaling
from megjax._core.tree import (
    FALSE,
    TRUE,
    Array,
    Tree,
    cast,
    combine,
    dimension,
    divide,
    each,
    int32,
    moduli,
    norm,
    select,
    subtract,
    zeros_like,
)
from megjax._geometry.face import field_jacobian
from megjax._linalg.equilibrate import Scales, equilibrate
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator
from megjax._solver.run import MOST_EVALS, Run
from megjax._solver.scaling import by_player, is_change, powers_of_two, shifted, steered

# A run has moved far once its residual has fallen by this factor.
_FAR = math.log(100)
# Quick checks are at least so many evaluations apart, which keeps their cost small.
_CHECK_EVERY = 30
# Without a projection, a run can be slow after so many evaluations, and again each time that they
# have trebled.
_SLOW = 400
# New scales carry noise and void what the run has learned. So it is not slow, with or without a
# projection, for as long as its residual falls by this factor in each such interval.
_BRISK = math.log(1e3)
# Steering costs a game that is already well scaled up to five times the evaluations. So while a
# run has its first scales, its merit need only fall by `√k` times this in k intervals. A steady
# run, however slow, pulls ahead of that, and one on a plateau falls behind.
_STEADY = 1.0
# A review may take so many products, and this share of the run's evaluations besides.
_FIRST_PRODUCTS, _REVIEW_SHARE = 64, 0.1
# Under a projection the scales are steered this often: every so many evaluations, or after that
# share of the run if it is more.
_STEER_EVERY, _STEER_SHARE = 100, 0.05
# Steering samples the Jacobian's rows once for so many evaluations, within these bounds. The row
# that noise flatters most sets the step size, so a long run gains from more samples.
_SAMPLE_EVERY, _STEER_SAMPLES = 40, (4, 64)


class Schedule(NamedTuple):
    """When the scales are due for a review.

    Attributes:
        reviewed_at: the evaluations at the last review, or 0 before the first.
        merit: the merit then.
        slow_at: the evaluations from which the run may count as slow.
        first_review: the number of steps after which the scales get their first review.
        patient: whether it is under a projection, and has never had to change its scales.
    """

    reviewed_at: Array
    merit: Array
    slow_at: Array
    first_review: Array
    patient: Array

    def is_slow(self, run: Run) -> Array:
        """Returns whether the run needs new scales."""
        dtype = run.merit.dtype
        interval = xp.maximum(self.slow_at - self.reviewed_at, 0).astype(dtype)
        spent = xp.maximum(run.num_evals - self.reviewed_at, 0).astype(dtype)
        # Both sides are multiplied by the interval, which may be 0.
        required = xp.where(self.patient, _STEADY * xp.sqrt(spent * interval), _BRISK * spent)
        keeps_pace = (self.merit - run.merit) * interval > required
        return (run.num_evals >= self.slow_at) & ~keeps_pace


class Units(NamedTuple):
    """What renewing the scales needs.

    Attributes:
        schedule: see `Schedule`.
        anchor: under a projection, the point at which the scales were last steered.
    """

    schedule: Schedule
    anchor: Tree


def _in_given_scales(problem: Problem, run: Run, given: Scaling, budget: Array) -> Run:
    """Moves a run from scales of 1 to the `given` ones."""

    def exponent(scale: Array, param: Array) -> Array:
        # A `Solution` stores its scales in float32, but `tie` was traced in the params' precision.
        return xp.nan_to_num(xp.log2(cast(scale, real_like(param))))

    rows = problem.tied(each(exponent, given.field, run.params))
    columns = problem.tied(each(exponent, given.params, run.params))
    run, factors = shifted(run, Scales(rows, columns))
    if problem.prox is None:
        return run

    # New units need a new η, which takes one evaluation.
    measures = is_change(factors) & (budget > 0)
    step = run.game(problem).with_step(run.params, run.value, measures).step
    return run._replace(
        step=xp.where(measures, step, run.step),
        num_evals=run.num_evals + cast(measures, np.int32),
    )


def first_units(
    problem: Problem, run: Run, given: Scaling | None, at_once: bool, budget: Array
) -> Run:
    """Puts a run into the `given` scales, or scales of 1.

    They get a review `at_once`, or else only if the method's first turn does not end the run.
    """
    constrained = problem.prox is not None
    ones = powers_of_two(zeros_like(moduli(run.params)))
    run = run._replace(scaling=Scaling(ones, ones))
    if given is not None:
        run = _in_given_scales(problem, run, given, budget)
    schedule = Schedule(
        reviewed_at=int32(0),
        merit=run.merit,
        slow_at=int32(_STEER_EVERY if constrained else _SLOW),
        first_review=int32(not at_once),
        patient=TRUE if constrained else FALSE,
    )
    anchor = run.unscaled()[0] if constrained else None
    return run._replace(units=Units(schedule, anchor))


def _interval(num_evals: Array, constrained: bool) -> Array:
    """Returns the evaluations from one review of a slow run to the next."""
    if constrained:
        share_of_run = _STEER_SHARE * num_evals.astype(np.float32)
        return xp.maximum(_STEER_EVERY, share_of_run).astype(np.int32)
    return 2 * xp.clip(num_evals, _SLOW // 2, MOST_EVALS // 4)


def _samples_due(schedule: Schedule, run: Run, constrained: bool) -> Array:
    """Returns the products of each kind with which a review begins, or 0 if none is due."""
    is_first = (schedule.reviewed_at == 0) & (run.num_steps >= schedule.first_review)
    is_slow = schedule.is_slow(run)
    if constrained:
        affordable = _interval(run.num_evals, constrained) // _SAMPLE_EVERY
        for_steering = xp.clip(affordable, *_STEER_SAMPLES)
        return cast(xp.where(is_first, 1, xp.where(is_slow, for_steering, 0)), np.int32)
    moved_far = run.merit < schedule.merit - _FAR
    moved_far &= run.num_evals >= schedule.reviewed_at + _CHECK_EVERY
    return cast(xp.where(is_slow, 2, xp.where(moved_far | is_first, 1, 0)), np.int32)


def _face_step(problem: Problem, jacobian: Operator, params: Tree, value: Tree) -> Array:
    """Returns η: the reciprocal of the field's slope along a random direction within the set."""
    length = norm(params)
    length = xp.where(length > 0, length, problem.step * norm(value))
    per_entry = SECANT_SHARE * length / dimension(params) ** 0.5
    nearby = problem.project(combine((1, params), (per_entry, noise_like(params, 1))))
    move = subtract(nearby, params)
    step = norm(move) / norm(jacobian.forward(move))
    return xp.where((step > 0) & (step < np.inf), step, problem.step)


def _with_new_step(problem: Problem, run: Run, jacobian: Operator, changed: Array) -> Run:
    """Measures η again, for one product, if the scales have `changed`."""
    game = run.game(problem)

    def measure(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        _, params = carry
        return _face_step(game, jacobian, params, run.value), params

    step, _ = when(changed, measure, (run.step, run.params))
    return run._replace(step=step)


def _merit_lost(problem: Problem, before: Run, after: Run) -> Array:
    """Returns by how much the merit of one point is worse in the new scales than in the old."""
    old = norm(before.game(problem).natural(before.params, before.value))
    new = norm(after.game(problem).natural(after.params, after.value))
    # The residual times √η is the same under a factor common to all scales.
    return xp.log(new / old) + xp.log(after.step / before.step) / 2


def _reviewed(problem: Problem, before: Run, samples: Array, budget: Array) -> Run:
    """Measures the Jacobian's rows and columns, and changes the scales if they need it."""
    assert before.scaling is not None
    schedule, anchor = before.units
    now = before.num_evals
    constrained = problem.prox is not None
    is_first = schedule.reviewed_at == 0
    is_slow = schedule.is_slow(before)
    steers = is_slow & ~is_first & constrained

    allowed = _FIRST_PRODUCTS + (_REVIEW_SHARE * now.astype(np.float32)).astype(np.int32)
    jacobian = field_jacobian(before.game(problem), before.params, before.value, transposed=True)
    scales, _, spent = equilibrate(
        jacobian,
        before.params,
        samples=samples,
        once=steers,
        budget=xp.minimum(budget // 2, allowed),
        seed=now,
        tie=problem.tie,
        # A constraint's unit must not distort the players' scales.
        leading=None if problem.players is None else (is_first, problem.players),
    )
    if constrained:
        move = subtract(before.params, divide(anchor, before.scaling.params))
        scales = select(steers, steered(problem, scales, move, before.step), scales)
    run, factors = shifted(before, by_player(scales))
    changed = is_change(factors)

    if constrained:
        jacobian = jacobian.between(factors.field, factors.params)
        run = _with_new_step(problem, run, jacobian, changed)
        spent = spent + changed.astype(np.int32)
        # Steering hands back some of the progress in the old scales, and the merit must show it.
        lost = _merit_lost(problem, before, run)
        run = run._replace(merit=run.merit + xp.where(steers & xp.isfinite(lost), lost, 0))
        anchor = select(steers, run.unscaled()[0], anchor)

    schedule = schedule._replace(
        reviewed_at=now,
        merit=before.merit,
        slow_at=xp.where(is_slow, now + _interval(now, constrained), schedule.slow_at),
        patient=schedule.patient & ~changed,
    )
    return run._replace(num_evals=now + spent, units=Units(schedule, anchor), rescaled=changed)


def rescale(problem: Problem, run: Run, budget: Array) -> Run:
    """Renews the scales of a run that has some, if that is due, and sets the length of its turn."""
    constrained = problem.prox is not None
    run = run._replace(rescaled=FALSE)
    interval = _interval(run.num_evals, constrained)
    if run.units is not None:
        samples = _samples_due(run.units.schedule, run, constrained)
        # A review leaves these alone, so the branch need not carry them.
        reviewed = when(
            (samples > 0) & (budget > 1),
            lambda run: _reviewed(problem, run, samples, budget - 1),
            run._replace(state=None, best=None, recorder=None),
        )
        run = reviewed._replace(state=run.state, best=run.best, recorder=run.recorder)
        if constrained:
            run = run._replace(longest_turn=interval)
    return run._replace(pause_at=run.num_evals + interval)
