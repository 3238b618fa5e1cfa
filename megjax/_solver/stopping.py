"""The rules by which a run has converged, stalled or diverged. `verdict` applies them.

A run *stagnates* from its last progress on. Whether its point is right is decided by `certify`
alone, and these rules only say when to accept that answer or to give up.
"""

import math
from typing import Any, NamedTuple

from megjax._backend.arrays import xp
from megjax._core.problem import Problem
from megjax._core.tree import Array, Tree, cast, epsilon, finfo, peak
from megjax._geometry.certificate import precision
from megjax._linalg.linear import RESIDUAL_ROUNDINGS
from megjax._solver.run import Limits, Method, Monitor, Run

# Only a fall by this share is progress. Smaller ones would disguise a stall.
LEAST_PROGRESS = 0.01
# So many evaluations without progress make a run stagnant, which calls for probes.
_STAGNANT = 64
# A direct solve leaves about this many rounding errors in the residual. That is the *floor*.
_FLOOR = 12
# Momentum amplifies rounding, so that a run can level off at up to this many floors.
AMPLIFIED = 16
# Its residual then jitters, and sets no record for up to so many evaluations.
_JITTER = 256
# A run has diverged once its residual has grown by this factor, which no transient does.
_EXPLOSION = 1e8
# It has also diverged if it stalls with params that have grown by this factor, to no avail.
_RUN_OFF = 1e3
# If they have grown by this factor, it does not wait for a stall.
_BEYOND_RECALL = 1e15
# It goes on until its likely error is below this many default tolerances, or rounding stops it.
_LIKELY_ERROR = 1000
# Errors shrink with the residual, to within this factor.
SHRUNK = 100


class Observation(NamedTuple):
    """What the current point shows, before any probe.

    Attributes:
        residual: its residual.
        extent: its largest entry.
        first_extent: that of the start.
        finite: whether the first two are finite.
        progressed: whether it is progress.
        at_goal: whether the run may try to end here.
        stagnant: whether to probe because the run has stopped making progress.
    """

    residual: Array
    extent: Array
    first_extent: Array
    finite: Array
    progressed: Array
    at_goal: Array
    stagnant: Array

    def has_grown(self, factor: Any) -> Array:
        """Returns whether the params have grown by `factor` since the start, or from 1 if more."""
        return self.extent > factor * xp.maximum(self.first_extent, 1)


class Findings(NamedTuple):
    """What the probes showed of the point that they were made at.

    Attributes:
        residual: its residual.
        error, normwise_error, reach: as in `Probes`.
        noise: the part of the probes' changes that no slope explains, as a share of the reach.
    """

    residual: Array
    error: Array
    normwise_error: Array
    reach: Array
    noise: Array


def rounding_floor(params: Tree) -> float:
    """Returns the normwise backward error that a direct solve would leave."""
    return _FLOOR * epsilon(params)


def has_run_off(params: Tree, origin: Tree) -> Array:
    """Returns whether the params have grown so much since the start that they may be unbounded."""
    return peak(params) > _RUN_OFF * xp.maximum(peak(origin), 1)


def has_long_stagnated(run: Run) -> Array:
    """Returns whether the run has gone without progress for longer than jitter explains."""
    return run.evals_since_progress >= xp.maximum(_JITTER, run.num_evals // 3)


def ceiling(monitor: Monitor) -> Array:
    """Returns the residual at which a run has diverged.

    From a warm start the first residual is tiny, yet a method such as Adam takes a full step. So
    growth counts from no less than the change in the field over a millionth of the params.
    """
    floor = monitor.residual_floor
    least_start = floor * (1e-6 / _FLOOR / float(finfo(floor.dtype).eps))
    is_early = monitor.progress_at <= _STAGNANT
    return _EXPLOSION * xp.maximum(monitor.first_residual, xp.where(is_early, least_start, 0))


def observe(run: Run, limits: Limits, residual: Array, params: Tree, origin: Tree) -> Observation:
    """Compares the current point, given in the problem's own units, with the run's records."""
    monitor = run.monitor
    extent = peak(params)
    finite = xp.isfinite(residual) & xp.isfinite(extent)

    # Params that have run off round the residual coarsely, so progress counts only beyond that.
    rounding = xp.fmin(monitor.residual_floor / residual, 0.5)
    by_chance = xp.where(has_run_off(params, origin), rounding, 0)
    record = monitor.least_merit + xp.log1p(-LEAST_PROGRESS - by_chance)
    progressed = finite & (monitor.at_start | (run.merit < record))

    # Near the end, one turn without progress already suggests that rounding is the limit.
    past_goal = (run.merit <= xp.minimum(monitor.merit_goal, 0)) & limits.must_certify
    at_floor = run.merit <= math.log(rounding_floor(run.params))
    at_floor |= residual <= monitor.residual_floor
    near_end = past_goal | at_floor | run.is_within_rounding
    stagnant = ~progressed & (near_end | (run.evals_since_progress >= _STAGNANT))
    stagnant &= finite & (run.num_evals >= monitor.next_probe_at)

    met = (run.merit <= monitor.merit_goal) & (residual <= monitor.target(limits))
    return Observation(
        residual=residual,
        extent=extent,
        first_extent=peak(origin),
        finite=finite,
        progressed=progressed,
        at_goal=finite & (met | (residual == 0)),
        stagnant=stagnant,
    )


def wanted_share(run: Run) -> Array:
    """Returns the share of the residual at which self-tuning is content in its own units, up to 1.

    It wants its own backward error within the aim, and a small likely error, rounding permitting.
    """
    allowed = precision(run.params)
    wanted = xp.minimum(allowed.aim, _LIKELY_ERROR * allowed.rtol / run.condition)
    attainable = xp.maximum(wanted, RESIDUAL_ROUNDINGS * epsilon(run.params))
    return xp.fmin(attainable / run.relative_residual, 1)


def has_converged(
    run: Run, limits: Limits, seen: Observation, found: Findings, is_last: Array
) -> Array:
    """A run converges on the user's tolerance, or else on a certified point.

    While it makes progress it asks for the aim. It settles for the limit only if the verdict
    `is_last`.
    """
    allowed = precision(run.params)
    within_tolerance = seen.residual <= run.monitor.tolerance(limits)
    within_tolerance &= seen.at_goal | seen.stagnant

    at_floor = found.normwise_error <= rounding_floor(run.params)
    content = (found.error <= allowed.aim) & (wanted_share(run) >= 1)
    content &= at_floor | (seen.at_goal & limits.must_certify)

    # Params that run off along a flat direction make any residual look small beside them. So
    # params that have doubled must have brought the residual down too.
    has_fallen = run.merit <= math.log(LEAST_PROGRESS)
    usual_extent = xp.maximum(seen.first_extent, cast(has_fallen, seen.extent.dtype))
    is_unproven = run.merit > math.log(SHRUNK * allowed.rtol)
    drifted = is_unproven & (seen.extent > 2 * usual_extent)

    passes = (found.error <= allowed.limit) & ~drifted & (content | is_last)
    certified = (found.error == 0) | passes
    return (within_tolerance & ~limits.must_certify) | (certified & limits.may_certify)


def has_stalled(
    problem: Problem, method: Method, run: Run, seen: Observation, found: Findings
) -> Array:
    """A run has stalled if it has stagnated too long for how near it is to the limit of rounding.

    At the floor any time is too long. Within the field's noise it takes a long time. Further out,
    the method knows how long it can go without progress.
    """
    floor = rounding_floor(run.params)
    at_floor = (found.normwise_error <= floor) & (found.error <= precision(run.params).limit)
    in_noise = found.normwise_error <= xp.maximum(AMPLIFIED * floor, 4 * found.noise)
    stuck = method.is_stuck(problem, run, seen.residual, found.normwise_error)
    futile = at_floor | (in_noise & has_long_stagnated(run)) | stuck
    underflowed = seen.residual < finfo(seen.residual.dtype).tiny
    return (seen.stagnant & futile) | underflowed


def has_diverged(run: Run, seen: Observation, has_settled: Array) -> Array:
    """A run has diverged if its residual has exploded, or its params have run off to no avail.

    The params count once the run `has_settled`: it has stalled, or is so far out that no error
    shows. Params that overflow on their way out do not wait for stagnation.
    """
    monitor = run.monitor
    beyond_recall = min(epsilon(run.params) ** -2, _BEYOND_RECALL)
    growth = xp.where(has_settled, _RUN_OFF, beyond_recall)
    only_units_overflow = xp.isinf(seen.extent) & xp.isfinite(peak(run.params))
    still_large = monitor.best_residual > LEAST_PROGRESS * monitor.first_residual
    ran_off = (seen.stagnant | only_units_overflow) & still_large & seen.has_grown(growth)

    # The merit must agree, since a heavy player's residual can leap from 0 in a good step.
    exploded = (seen.residual > ceiling(monitor)) & (run.merit > math.log(_EXPLOSION / 2))
    # A residual that overflows was large before, unlike that of a field which returns NaN at once.
    nearly_overflowing = 1e-4 * finfo(seen.residual.dtype).max
    large = xp.minimum(_RUN_OFF * monitor.first_residual, nearly_overflowing)
    overflowed = monitor.last_residual > xp.maximum(large, monitor.first_residual)
    blew_up = xp.where(xp.isfinite(seen.residual), exploded | ~seen.finite, overflowed)
    return ~monitor.at_start & (ran_off | blew_up)
