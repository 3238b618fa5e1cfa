"""The second change of coordinates: a scale for each unknown, and for each entry of the field.

Self-tuning solves `r ⊙ v(c ⊙ u) = 0` for `u = w / c`. All scales are powers of two, so the change
and its inverse are exact: a point on a bound stays on it, and the field need not be evaluated anew.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._core.problem import SECANT_SHARE, Problem, real_like
from megjax._core.solution import Scaling
from megjax._core.tree import (
    Array,
    Tree,
    anywhere,
    cast,
    combine,
    dimension,
    divide,
    each,
    epsilon,
    is_small,
    largest,
    moduli,
    multiply,
    norm,
    reciprocal,
    select,
    subtract,
    summed,
    zeros_like,
)
from megjax._geometry.certificate import precision
from megjax._geometry.face import field_jacobian
from megjax._linalg.equilibrate import Scales, equilibrate
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator
from megjax._solver.run import Run

# Scales stay within so many bits of 1, so float32 holds the product of two, and the params too.
_WIDEST = 63
# Players whose losses differ in weight by less than so many bits are treated as one.
_SAME_WEIGHT = 2.5
# An entry whose weight is so many bits from that of both groups of players keeps its own.
_OWN_WEIGHT = 3.0
# A run has moved far once its residual has fallen by this factor,
_FAR = math.log(100)
# and the two products of a glance are a small share of the evaluations since the last one.
_GLANCE_EVERY = 30
# Without a projection, a run is slow after so many evaluations, and again each time that they have
# trebled.
_SLOW = 400
# New scales carry noise and void what the run has learned. So it is not slow, with or without a
# projection, for as long as it gains this factor in each such interval.
_BRISK = math.log(1e3)
# Steering costs a game that is already well scaled up to five times the evaluations. So while a
# run has its first scales, k intervals need only gain `√k` times this. A steady run, however slow,
# pulls ahead of that, and one on a plateau falls behind.
_STEADY = 1.0
# The share of its evaluations that a run may spend on its scales, beyond a first few.
_SHARE, _FIRST_PRODUCTS = 0.1, 64
# Under a projection the scales are steered this often: every so many evaluations, or after that
# share of the run if it is more.
_STEER_EVERY, _STEER_SHARE = 100, 0.05
# Steering samples the Jacobian's rows once for so many evaluations, within these bounds. The row
# that noise flatters most sets the step size, so a long run gains from more samples.
_SAMPLE_EVERY, _STEER_SAMPLES = 40, (4, 64)
# An entry at rest counts as having moved this share of the mean, since it may yet leave its bound.
_AT_REST = 0.3


class Schedule(NamedTuple):
    """When the scales are due for a look.

    Attributes:
        looked_at: the evaluations at the last look.
        merit: the merit then.
        slow_at: the evaluations from which the run may count as slow.
        first_look: the number of steps after which the scales get their first look.
        patient: whether it is under a projection, and has never had to change its scales.
    """

    looked_at: Array
    merit: Array
    slow_at: Array
    first_look: Array
    patient: Array

    def is_slow(self, run: Run) -> Array:
        """Returns whether the run needs new scales."""
        interval, spent = (
            xp.maximum(count - self.looked_at, 0).astype(run.merit.dtype)
            for count in (self.slow_at, run.num_evals)
        )
        owed = xp.where(self.patient, _STEADY * xp.sqrt(spent * interval), _BRISK * spent)
        brisk = (self.merit - run.merit) * interval > owed
        return (run.num_evals >= self.slow_at) & ~brisk


class Units(NamedTuple):
    """What renewing the scales needs.

    Attributes:
        schedule: see `Schedule`.
        anchor: under a projection, the point at which the scales were last steered.
    """

    schedule: Schedule
    anchor: Tree


def powers_of_two(exponents: Tree) -> Tree:
    """Returns the scales with the nearest whole exponents."""

    def leaf(x: Array) -> Array:
        whole = xp.clip(xp.round(x), -_WIDEST, _WIDEST).astype(np.int32)
        # In float32 the exponent has a bias of 127, and stands above 23 bits of fraction.
        power = xp.asarray((whole + 127) << 23).view(np.float32)
        # bfloat16 has the same exponents in half the memory.
        return power if is_small(power) or xp.stepping else power.astype(jnp.bfloat16)

    return each(leaf, exponents)


def _shifted(run: Run, shifts: Scales) -> tuple[Run, Scaling]:
    """Multiplies the run's scales by 2 to the `shifts`. Returns the factors that this came to."""

    def moved(old: Tree, bits: Tree) -> Tree:
        wide = lambda x: cast(x, np.float32)  # noqa: E731
        return powers_of_two(each(lambda x, b: xp.log2(wide(x)) + wide(b), old, bits))

    assert run.scaling is not None
    new = Scaling(moved(run.scaling.params, shifts.columns), moved(run.scaling.field, shifts.rows))
    factors = Scaling(*map(divide, new, run.scaling))
    params, value = divide(run.params, factors.params), multiply(run.value, factors.field)
    return run._replace(params=params, value=value, scaling=new), factors


def first_units(
    problem: Problem, run: Run, given: Scaling | None, at_once: bool, budget: Array
) -> Run:
    """Puts a run into the `given` scales, or scales of 1.

    They get a look `at_once`, or else only if the method's first turn does not end the run.
    """
    constrained, ones = problem.prox is not None, powers_of_two(zeros_like(moduli(run.params)))
    run = run._replace(scaling=Scaling(ones, ones))
    if given is not None:
        # A `Solution` stores its scales in float32, but `tie` was traced in the params' precision.
        exponent = lambda x, w: xp.nan_to_num(xp.log2(cast(x, real_like(w))))  # noqa: E731
        logs = (each(exponent, tree, run.params) for tree in given[::-1])
        run, factors = _shifted(run, Scales(*map(problem.tied, logs)))
        if constrained:
            measures = _changes(factors) & (budget > 0)
            step = run.game(problem).with_step(run.params, run.value, measures).step
            evals = run.num_evals + cast(measures, np.int32)
            run = run._replace(step=xp.where(measures, step, run.step), num_evals=evals)
    slow_at = np.int32(_STEER_EVERY if constrained else _SLOW)
    schedule = Schedule(
        np.int32(0), run.merit, slow_at, np.int32(not at_once), np.bool_(constrained)
    )
    return run._replace(units=Units(schedule, run.unscaled()[0] if constrained else None))


def _changes(factors: Scaling) -> Array:
    return anywhere(each(lambda column, row: (column != 1) | (row != 1), *factors))


def refocus(problem: Problem, run: Run, errors: Tree, reach: Tree, worst: Array) -> Run:
    """Makes the run's norm that of the backward error, if its own hides the `worst` entry.

    The rounding of a large unknown can exceed the whole error of a small one. So each entry of the
    field is divided by its `reach`, and its unknown's unit is multiplied by that. The eigenvalues
    and MEG's steps stay as they are, while Newton's step and the merit now see every entry.
    """
    assert run.scaling is not None
    reach = problem.tied(multiply(reach, run.scaling.field))
    reach = combine((reciprocal(largest(reach)), reach))
    seen = norm(multiply(errors, reach)) * reciprocal(norm(reach))
    aim = precision(run.params).aim
    hidden = (worst > aim) & (worst < np.inf) & (seen * aim < epsilon(run.params) * worst)
    bits = each(lambda x: xp.where(hidden & (x > 0), xp.round(xp.log2(x)), 0), reach)
    return _shifted(run, Scales(each(xp.negative, bits), bits))[0]


def _side_means(values: Tree, chosen: Tree) -> list[Array]:
    """Returns the means of `values` where `chosen` is above 0, and where it is below."""
    masks = [each(lambda c, s=s: (s * c > 0).astype(c.dtype), chosen) for s in (1, -1)]
    return [summed(multiply(values, mask)) / xp.maximum(summed(mask), 1) for mask in masks]


def by_player(scales: Scales) -> Scales:
    """Makes `r / c`, the weight of a loss, the same for all entries of a player. `r c` is kept.

    A game that is monotone in some units of the losses is then monotone in these. Players can
    share an array, so they are told apart by their weights, whose noise this removes.
    """
    weights = subtract(scales.rows, scales.columns)
    top, bottom = largest(weights), largest(each(xp.negative, weights))
    heavy = each(lambda x: x - ((top - bottom) / 2).astype(x.dtype), weights)
    upper, lower = _side_means(weights, heavy)
    apart = upper - lower > _SAME_WEIGHT

    def pooled(weight: Array, heavy: Array) -> Array:
        shared = cast(xp.where(apart, xp.where(heavy > 0, upper, lower), 0), weight.dtype)
        return xp.round(xp.where(abs(weight - shared) > _OWN_WEIGHT, weight, shared))

    weights = each(pooled, weights, heavy)
    columns = each(lambda r, c, w: xp.round((r + c - w) / 2), *scales, weights)
    return Scales(each(xp.add, columns, weights), columns)


def steering_interval(num_evals: Array) -> Array:
    """Returns the evaluations until the scales are steered again."""
    return xp.maximum(_STEER_EVERY, _STEER_SHARE * num_evals.astype(np.float32)).astype(np.int32)


def _steered(problem: Problem, scales: Scales, move: Tree, step: Array) -> Scales:
    """Raises the scales of the entries that have moved furthest, and lowers the others'.

    A first-order method needs steps in proportion to the Jacobian's norm times the distance to go.
    Evening out the Jacobian looks at the first factor alone, and in a linear program it cannot even
    fix the ratio of primal to dual scales. The product is least when each row's size is in
    proportion to its entry's distance, for which the last move stands in. PDLP (Applegate et al.,
    2021) sets one primal weight from the moves; this sets one for every entry.

    A factor common to all scales changes nothing. It is chosen to keep the η in `step` near 1.
    """
    squares = each(xp.square, moduli(combine((reciprocal(norm(move)), move))))

    def shift(square: Array, row: Array, column: Array) -> Array:
        own = xp.log2((dimension(move) * square) ** 0.5 + _AT_REST)
        # Nothing would stop the scale of an unknown that the game ignores from falling for ever.
        ignored = (square == 0) & (row == 0) & (column == 0)
        return (xp.where(ignored, 0, own) + xp.log2(step).astype(own.dtype)) / 2

    shifts = each(shift, problem.tied(squares), *scales)
    return Scales(*(each(xp.add, x, shifts) for x in scales))


def _face_step(problem: Problem, operator: Operator, params: Tree, value: Tree) -> Array:
    """Returns η: the reciprocal of the field's slope along a random direction within the set."""
    length = norm(params)
    length = xp.where(length > 0, length, problem.step * norm(value))
    share = SECANT_SHARE * length / dimension(params) ** 0.5
    within = subtract(problem.project(combine((1, params), (share, noise_like(params, 1)))), params)
    step = norm(within) / norm(operator.forward(within))
    return xp.where((step > 0) & (step < np.inf), step, problem.step)


def _samples_due(schedule: Schedule, run: Run, constrained: bool) -> Array:
    """Returns the products of each kind with which a look at the scales begins, or 0 for none."""
    first = (schedule.looked_at == 0) & (run.num_steps >= schedule.first_look)
    slow = schedule.is_slow(run)
    if constrained:
        afforded = xp.clip(steering_interval(run.num_evals) // _SAMPLE_EVERY, *_STEER_SAMPLES)
        return cast(xp.where(first, 1, xp.where(slow, afforded, 0)), np.int32)
    far = (run.merit < schedule.merit - _FAR) & (
        run.num_evals >= schedule.looked_at + _GLANCE_EVERY
    )
    return cast(xp.where(slow, 2, xp.where(far | first, 1, 0)), np.int32)


def _interval(num_evals: Array, constrained: bool) -> Array:
    """Returns the evaluations from one look at a slow run to the next."""
    if constrained:
        return steering_interval(num_evals)
    return 2 * xp.clip(num_evals, _SLOW // 2, 2**28)


def _renewed(problem: Problem, run: Run, samples: Array, budget: Array) -> Run:
    """Looks at the scales, and changes them if they need it."""
    assert run.scaling is not None
    (schedule, anchor), constrained, before = run.units, problem.prox is not None, run
    first, slow = schedule.looked_at == 0, schedule.is_slow(run)
    steers = slow & ~first & constrained
    allowed = _FIRST_PRODUCTS + (_SHARE * run.num_evals.astype(np.float32)).astype(np.int32)
    operator = field_jacobian(run.game(problem), run.params, run.value, transposed=True)
    scales, _, spent = equilibrate(
        operator,
        run.params,
        samples=samples,
        once=steers,
        budget=xp.minimum(budget // 2, allowed),
        seed=run.num_evals,
        tie=problem.tie,
        # A constraint's unit must not distort the players' scales.
        leading=None if problem.players is None else (first, problem.players),
    )
    if constrained:
        move = subtract(run.params, divide(anchor, run.scaling.params))
        scales = select(steers, _steered(problem, scales, move, run.step), scales)
    run, factors = _shifted(run, by_player(scales))
    changed = _changes(factors)
    if constrained:
        game, operator = run.game(problem), operator.between(factors.field, factors.params)
        measure = lambda c: (_face_step(game, operator, c[1], run.value), c[1])  # noqa: E731
        step = when(changed, measure, (run.step, run.params))[0]
        run, spent = run._replace(step=step), spent + changed.astype(np.int32)
        # Steering hands back some of what was gained in the old scales, and the merit must show
        # it. The residual times √η is the same under a factor common to all scales.
        old, new = (norm(x.game(problem).natural(x.params, x.value)) for x in (before, run))
        loss = xp.log(new / old) + xp.log(step / before.step) / 2
        run = run._replace(merit=run.merit + xp.where(steers & xp.isfinite(loss), loss, 0))
        anchor = select(steers, run.unscaled()[0], anchor)

    now = before.num_evals
    slow_at = xp.where(slow, now + _interval(now, constrained), schedule.slow_at)
    schedule = Schedule(
        now, before.merit, slow_at, schedule.first_look, schedule.patient & ~changed
    )
    return run._replace(num_evals=now + spent, units=Units(schedule, anchor), rescaled=changed)


def rescale(problem: Problem, run: Run, budget: Array) -> Run:
    """Renews the scales of a run that has some, if that is due, and sets the length of its turn."""
    constrained, run = problem.prox is not None, run._replace(rescaled=np.False_)
    interval = _interval(run.num_evals, constrained)
    if run.units is not None:
        samples = _samples_due(run.units.schedule, run, constrained)
        spared = {"state": run.state, "best": run.best, "recorder": run.recorder}
        run = when(
            (samples > 0) & (budget > 1),
            lambda run: _renewed(problem, run, samples, budget - 1),
            run._replace(state=None, best=None, recorder=None),
        )._replace(**spared)
        if constrained:
            run = run._replace(longest_turn=interval)
    return run._replace(pause_at=run.num_evals + interval)
