"""When a run ends: on its goal, in a lull that will not lift, or at its budget.

What it may then claim is decided by `certify` alone. A *lull* is the evaluations since the last
progress. Probes cost evaluations, so they are made only at the start, at the goal and in lulls.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._core.problem import Problem
from megjax._core.solution import Status
from megjax._core.tree import (
    Array,
    Tree,
    anywhere,
    cast,
    combine,
    divide,
    each,
    epsilon,
    finfo,
    moduli,
    multiply,
    norm,
    peak,
    reciprocal,
    select,
    subtract,
)
from megjax._geometry.certificate import certify, precision, sizes
from megjax._geometry.error import entry_errors
from megjax._solver.history import record
from megjax._solver.run import RUNNING, Ledger, Limits, Method, Run
from megjax._solver.scaling import refocus

# Only a gain of this share is progress. Smaller gains would disguise a stall.
_GAIN = 0.01
# A lull of this many evaluations calls for probes.
_LULL = 64
# A direct solve leaves about this many rounding errors in the residual. That is the *floor*.
_FLOOR = 12
# Momentum amplifies rounding. So a run within this many floors has stalled after a lull of this
# length, if that is a third of the run too.
_AMPLIFIED, _JITTER = 16, 256
# A run has diverged once its residual has grown by this factor, which no transient does.
EXPLOSION = 1e8
# It has also diverged if it stalls with params that have grown by this factor, to no avail.
# Beyond the second factor, it does not wait for a stall.
_FLED, _BEYOND = 1e3, 1e15
# It goes on until its likely error is below this many default tolerances, or rounding stops it.
_LIKELY = 1000
# An entry may be a 0 if it has shrunk to this many times the share of the residual that is left.
_SHRUNK = 100


class _Look(NamedTuple):
    """What the current point shows, before any probe.

    Attributes:
        residual: its residual.
        extent: its largest entry.
        first_extent: that of the start.
        finite: whether the first two are finite.
        gained: whether it is progress.
        at_goal: whether the run may try to end here.
        lulled: whether to probe because the run has stopped gaining.
    """

    residual: Array
    extent: Array
    first_extent: Array
    finite: Array
    gained: Array
    at_goal: Array
    lulled: Array

    def has_grown(self, factor: Any) -> Array:
        """Returns whether the params have grown by `factor` since the start, or from 1 if more."""
        return self.extent > factor * xp.maximum(self.first_extent, 1)


class _Findings(NamedTuple):
    """What the probes showed of the point that they were made at.

    Attributes:
        residual: its residual.
        error, overall, reach: as in `Probes`.
        noise: the part of the probes' changes that no slope explains, as a share of the reach.
    """

    residual: Array
    error: Array
    overall: Array
    reach: Array
    noise: Array


def first_ledger(residual: Array, limits: Limits) -> Ledger:
    """Returns the ledger of a run that starts with this `residual`."""
    zero, unknown, never = (residual.dtype.type(0), residual.dtype.type(np.inf), np.int32(0))
    goal = cast(limits.goal, residual.dtype)
    records = never, never, unknown, unknown, residual, unknown
    return Ledger(np.True_, residual, residual, zero, goal, *records)


def ceiling(ledger: Ledger) -> Array:
    """Returns the residual at which a run has diverged.

    From a warm start the first residual is tiny, yet a method such as Adam takes a full step. So
    growth counts from no less than the change in the field over a millionth of the params.
    """
    warm = ledger.floor * (1e-6 / _FLOOR / float(finfo(ledger.floor.dtype).eps))
    return EXPLOSION * xp.maximum(ledger.initial, xp.where(ledger.gained_at <= _LULL, warm, 0))


def _look(run: Run, limits: Limits, residual: Array, params: Tree, origin: Tree) -> _Look:
    ledger, eps, extent = run.ledger, epsilon(run.params), peak(params)
    finite = xp.isfinite(residual) & xp.isfinite(extent)
    # Params that have run off round the residual coarsely, and a gain within that is only luck.
    by_luck = xp.where(has_fled(params, origin), xp.fmin(ledger.floor / residual, 0.5), 0)
    needed = xp.log1p(-xp.maximum(by_luck, _GAIN))
    gained = finite & (ledger.fresh | (run.merit < ledger.least_merit + needed))
    met = (run.merit <= ledger.goal) & (residual <= ledger.target(limits))
    # So near the end, one round without a gain already suggests that rounding is the limit.
    near = (run.merit <= xp.minimum(ledger.goal, 0)) & limits.must_certify
    near |= (run.merit <= math.log(_FLOOR * eps)) | (residual <= ledger.floor)
    near |= (run.relative > 0) & (run.relative <= eps)
    lulled = ~gained & (near | (run.num_evals - ledger.gained_at >= _LULL))
    lulled &= finite & (run.num_evals >= ledger.probe_at)
    at_goal = finite & (met | (residual == 0))
    return _Look(residual, extent, peak(origin), finite, gained, at_goal, lulled)


def _tidied(problem: Problem, run: Run, origin: Tree) -> Tree:
    """Returns a point next to the current one, with exact zeros and kinks where it nearly has them.

    An entry whose true value is 0 is all error, however small it gets.
    """
    if problem.nonsmooth:
        game = run.game(problem)
        moved = game.project(combine((1, run.params), (-run.step, run.value)), run.step)
        return multiply(moved, game.columns)
    columns, eps = run.scaling and run.scaling.params, epsilon(run.params)
    usual, share = peak(run.params), xp.minimum(_SHRUNK * xp.exp(run.merit), _GAIN)

    def leaf(u: Array, first: Array) -> Array:
        bound = share * xp.where(first > 0, first, usual) + _FLOOR * eps * usual
        return xp.where(abs(u) <= bound, 0, u)

    kept = each(leaf, run.params, moduli(divide(origin, columns)))
    return problem.project(multiply(kept, columns))


def _with_longer_step(run: Run, size: Tree, reach: Tree, share: float) -> Run:
    """Takes the probes' η, if the run's is so short that it would move a param less than they do.

    That η was chosen where a huge cost was still pushing an action towards its bound.
    """
    assert run.scaling is not None
    length, force = norm(divide(size, run.scaling.params)), norm(multiply(reach, run.scaling.field))
    fitting = length * reciprocal(force)
    return run._replace(
        step=xp.where((force > 0) & (run.step < share * fitting), fitting, run.step)
    )


def _examine(
    problem: Problem, run: Run, limits: Limits, origin: Tree, look: _Look
) -> tuple[Run, Tree, _Findings]:
    """Probes the current point, or its tidy neighbour if that is about as good. Returns which."""
    point, value = run.unscaled()
    tidy = _tidied(problem, run, origin)
    differs = anywhere(each(xp.not_equal, tidy, point))
    tries = look.at_goal & ~run.ledger.fresh & differs & (run.budget(limits) > 0)
    tidy_value = when(tries, lambda c: (c[0], problem.value(c[0])), (tidy, value))[1]
    residual = norm(problem.natural(tidy, tidy_value))
    allowed = xp.where(limits.must_certify, 2 * look.residual, run.ledger.tolerance(limits))
    tidied = tries & (residual <= allowed)
    point, value, residual = select(
        tidied, (tidy, tidy_value, residual), (point, value, look.residual)
    )
    run = run._replace(num_evals=run.num_evals + tries.astype(np.int32))

    # A small param may only be in small units. So while a run gains, it is granted a lower floor.
    rules = precision(point)
    floor = xp.where(look.lulled, rules.floor, min(rules.floor, rules.rtol))
    size, share = sizes(problem, point, origin, limits.typical, floor), rules.limit
    budget = xp.where(limits.must_certify | ~look.at_goal, run.budget(limits), np.int32(0))
    found = certify(problem, point, value, origin, size, budget)
    # The probes of a pair change a smooth field by the same amount, unless a bound stops one.
    uneven = norm(subtract(found.rise, found.fall)) * share * reciprocal(found.reach)
    noise = xp.where((found.count % 2 == 0) & (problem.prox is None), uneven, 0)
    run = run._replace(num_evals=run.num_evals + found.count)
    if run.scaling is not None:
        slope = found.slope
        if problem.tie is not None:  # Probes that ended early have seen only one side.
            slope = select(found.error < np.inf, slope, each(xp.maximum, found.rise, found.fall))
        errors, reach = entry_errors(problem, point, value, size, slope, share)
        if problem.tie is not None:
            run = _with_longer_step(run, size, reach, share)
        run = refocus(problem, run, errors, reach, found.error)
    return run, point, _Findings(residual, found.error, found.overall, found.reach, noise)


def is_long_lull(run: Run) -> Array:
    """Returns whether the lull is too long for the jitter of a method with momentum."""
    return run.num_evals - run.ledger.gained_at >= xp.maximum(_JITTER, run.num_evals // 3)


def rounding_floor(params: Tree) -> float:
    """Returns the overall backward error that a direct solve would leave."""
    return _FLOOR * epsilon(params)


def _has_stalled(
    problem: Problem, method: Method, run: Run, look: _Look, found: _Findings
) -> Array:
    """A run has stalled in a lull that is long for how near it is to the limits of rounding.

    At the floor any lull is long enough. Within the field's noise it takes a long one. Further out,
    the method knows how long it can go without progress.
    """
    floor = rounding_floor(run.params)
    at_floor = (found.overall <= floor) & (found.error <= precision(run.params).limit)
    in_noise = found.overall <= xp.maximum(_AMPLIFIED * floor, 4 * found.noise)
    stuck = method.is_stuck(problem, run, look.residual, found.overall)
    futile = at_floor | (in_noise & is_long_lull(run)) | stuck
    return (look.lulled & futile) | (look.residual < finfo(look.residual.dtype).tiny)


def has_fled(params: Tree, origin: Tree) -> Array:
    """Returns whether the params have grown so much since the start that they may be unbounded."""
    return peak(params) > _FLED * xp.maximum(peak(origin), 1)


def _owed(run: Run) -> Array:
    """Returns the share of the residual at which self-tuning is content in its own units, up to 1.

    It wants its own backward error within the aim, and a small likely error, rounding permitting.
    """
    rules = precision(run.params)
    wanted = xp.minimum(rules.aim, _LIKELY * rules.rtol / run.condition)
    return xp.fmin(xp.maximum(wanted, 4 * epsilon(run.params)) / run.relative, 1)


def _has_converged(run: Run, limits: Limits, look: _Look, found: _Findings, last: Array) -> Array:
    """A run converges on the user's tolerance, or else on a certified point.

    While it gains it asks for more, and it settles for the limit only at its `last` verdict.
    """
    rules, at_floor = precision(run.params), found.overall <= _FLOOR * epsilon(run.params)
    within = (look.residual <= run.ledger.tolerance(limits)) & (look.at_goal | look.lulled)
    content = (found.error <= rules.aim) & (_owed(run) >= 1)
    content &= at_floor | (look.at_goal & limits.must_certify)
    # Params that run off along a flat direction make any residual look small beside them.
    start = xp.maximum(look.first_extent, cast(run.merit <= math.log(_GAIN), look.extent.dtype))
    fled = (run.merit > math.log(_SHRUNK * rules.rtol)) & (look.extent > 2 * start)
    certified = (found.error == 0) | ((found.error <= rules.limit) & ~fled & (content | last))
    return (within & ~limits.must_certify) | (certified & limits.may_certify)


def _has_diverged(run: Run, look: _Look, ended: Array) -> Array:
    """A run has diverged if its residual has exploded, or its params have run off to no avail.

    The params count once the run has `ended`: it has stalled, or is so far out that no error shows.
    Params that overflow on their way out do not wait for a lull.
    """
    ledger = run.ledger
    factor = xp.where(ended, _FLED, min(epsilon(run.params) ** -2, _BEYOND))
    only_units_overflow = xp.isinf(look.extent) & xp.isfinite(peak(run.params))
    in_vain = (look.lulled | only_units_overflow) & (ledger.residual > _GAIN * ledger.initial)
    fled = in_vain & look.has_grown(factor)

    # A residual that overflows must be told from a field that returns NaN at once.
    large = xp.minimum(_FLED * ledger.initial, 1e-4 * finfo(look.residual.dtype).max)
    overflowed = ledger.judged > xp.maximum(large, ledger.initial)
    # The merit must agree, since a heavy player's residual can leap from 0 in a good step.
    exploded = (look.residual > ceiling(ledger)) & (run.merit > math.log(EXPLOSION / 2))
    grown = xp.where(xp.isfinite(look.residual), exploded | ~look.finite, overflowed)
    return ~ledger.fresh & (fled | grown)


def _first_of(verdicts: dict[Status, Any]) -> Array:
    status = RUNNING
    for verdict, holds in reversed(verdicts.items()):
        status = xp.where(holds, np.int32(verdict), status)
    return status


def _booked(run: Run, limits: Limits, look: _Look, found: _Findings) -> Ledger:
    """Enters the progress, and sets the goal from what the probes found lacking."""
    ledger, rules, now = run.ledger, precision(run.params), run.num_evals
    improved = found.error < xp.minimum((1 - _GAIN) * ledger.least_error, rules.limit**0.5)
    # The error also falls while the params only run off, and that is no progress.
    improved &= (look.residual <= _GAIN * ledger.initial) | ~look.has_grown(1 / _GAIN)
    # Without a whole measurement, the worst entry is guessed to be ten times the mean.
    error = xp.where(xp.isfinite(found.error), found.error, xp.minimum(10 * found.overall, 1))
    goal = run.merit + xp.log(xp.minimum(rules.aim * reciprocal(error), _owed(run)) / 2)
    probed = found.reach > 0
    # A residual within the field's noise sets small records by luck. From there it has to halve.
    least = xp.where(look.gained, run.merit, ledger.least_merit)
    lucky = look.lulled & (found.overall <= found.noise)
    least = xp.where(lucky, xp.minimum(least, run.merit - math.log(2)), least)
    floor = xp.where(probed, _FLOOR * epsilon(run.params) * found.reach, ledger.floor)
    # The `ceiling` must not rise with params that run off.
    floor = xp.where(look.has_grown(2) & (look.residual > ledger.initial), ledger.floor, floor)
    return ledger._replace(
        floor=floor,
        goal=xp.where(limits.must_certify & (probed | ledger.fresh), goal, ledger.goal),
        probe_at=xp.where(look.lulled, now + now // 4, ledger.probe_at),
        gained_at=xp.where(look.gained | improved, now, ledger.gained_at),
        least_merit=least,
        least_error=xp.where(improved, found.error, ledger.least_error),
    )


def judge(problem: Problem, method: Method, run: Run, limits: Limits, origin: Tree) -> Run:
    """Updates the best point and the status of a run that began at `origin`."""
    (params, value), fresh = run.unscaled(), run.ledger.fresh
    residual = norm(problem.natural(params, value))
    look = _look(run, limits, residual, params, origin)
    recorder: Any = run.recorder
    if recorder is not None:  # The method records the later points.
        recorder = when(fresh, lambda start: record(start, run.num_evals, residual), recorder)

    # A start of 0 has no size to probe by, and passes only if the field is 0 there. Elsewhere a 0
    # may have underflowed, which is no matter if the user's own tolerance decides.
    exact = fresh & (residual == 0) & (problem.prox is None)
    exact &= (look.extent == 0) | ~limits.must_certify
    due = (fresh & limits.may_certify & (look.extent > 0)) | look.lulled
    due |= look.at_goal & (limits.must_certify | problem.nonsmooth)
    zero, one, unknown = map(residual.dtype.type, (0, 1, np.inf))
    unprobed = _Findings(residual, xp.where(exact, zero, unknown), one, zero, zero)
    examined, point, found = when(
        due & look.finite & ~exact & run.running,
        lambda carry: _examine(problem, carry[0], limits, origin, look),
        (run._replace(state=None, recorder=None, best=None, units=None), params, unprobed),
    )
    run = examined._replace(state=run.state, recorder=recorder, best=run.best, units=run.units)
    run = run._replace(ledger=_booked(run, limits, look, found))

    stalled = _has_stalled(problem, method, run, look, found)
    spent = run.budget(limits) < method.step_cost()
    converged = _has_converged(run, limits, look, found, stalled | spent)
    ended = stalled | (found.error <= precision(params).limit)
    diverged = _has_diverged(run, look, ended)
    verdicts = {
        Status.CONVERGED: converged,
        Status.DIVERGED: diverged,
        Status.NONFINITE: ~look.finite,
        Status.MAX_EVALS: spent,
        Status.STALLED: stalled,
    }
    # The point to return is never worse than the start, unless a given method has spent its
    # budget: that returns its last iterate, as a plain loop would.
    keeps = converged | (look.gained & (residual <= run.ledger.initial))
    keeps = run.running & (keeps | (spent & look.finite & ~diverged & method.returns_last))
    ledger = run.ledger._replace(
        fresh=np.False_,
        judged=residual,
        residual=xp.where(keeps, found.residual, run.ledger.residual),
        error=xp.where(keeps, found.error, run.ledger.error),
    )
    status = xp.where(run.running, _first_of(verdicts), run.status)
    return run._replace(best=select(keeps, point, run.best), status=status, ledger=ledger)
