"""One verdict: observe the point, probe it if that is due, and apply the rules of `stopping`.

Probes cost evaluations, so they are made only at the start, at the goal and in stagnation.
"""

import math
from typing import Any

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._core.problem import Problem
from megjax._core.solution import Status
from megjax._core.tree import FALSE, Array, Tree, int32, norm, reciprocal, select
from megjax._geometry.certificate import precision
from megjax._solver.history import record
from megjax._solver.probing import examine
from megjax._solver.run import RUNNING, Limits, Method, Monitor, Run
from megjax._solver.stopping import (
    LEAST_PROGRESS,
    Findings,
    Observation,
    has_converged,
    has_diverged,
    has_stalled,
    observe,
    rounding_floor,
    wanted_share,
)

# Without a whole measurement, the error of the worst entry is guessed to be so many times the mean.
_WORST_OVER_MEAN = 10


def _probed_if_due(
    problem: Problem, run: Run, limits: Limits, origin: Tree, params: Tree, seen: Observation
) -> tuple[Run, Tree, Findings]:
    """Returns the run after any probes, the point that the verdict is about, and the findings."""
    at_start = run.monitor.at_start
    # A start of 0 has no size to probe by, and passes only if the field is 0 there. Elsewhere a 0
    # may have underflowed, which is no matter if the user's own tolerance decides.
    is_exact = at_start & (seen.residual == 0) & (problem.prox is None)
    is_exact &= (seen.extent == 0) | ~limits.must_certify

    may_be_answer = at_start & limits.may_certify & (seen.extent > 0)
    # Under a penalty, even a point within the user's tolerance is first moved onto its kinks.
    wants_to_end = seen.at_goal & (limits.must_certify | problem.nonsmooth)
    is_due = may_be_answer | seen.stagnant | wants_to_end

    number = seen.residual.dtype.type
    unprobed = Findings(
        residual=seen.residual,
        error=xp.where(is_exact, number(0), number(np.inf)),
        normwise_error=number(1),
        reach=number(0),
        noise=number(0),
    )
    # The probes leave these alone, so the branch need not carry them.
    light = run._replace(state=None, recorder=None, best=None, units=None)
    probed, point, found = when(
        is_due & seen.finite & ~is_exact & run.running,
        lambda carry: examine(problem, carry[0], limits, origin, seen),
        (light, params, unprobed),
    )
    run = probed._replace(state=run.state, recorder=run.recorder, best=run.best, units=run.units)
    return run, point, found


def _next_goal(run: Run, found: Findings) -> Array:
    """Returns the merit at which the error should be half of what the run wants."""
    guessed_error = xp.minimum(_WORST_OVER_MEAN * found.normwise_error, 1)
    error = xp.where(xp.isfinite(found.error), found.error, guessed_error)
    share = xp.minimum(precision(run.params).aim * reciprocal(error), wanted_share(run))
    return run.merit + xp.log(share / 2)


def _with_findings(run: Run, limits: Limits, seen: Observation, found: Findings) -> Monitor:
    """Enters the progress, and sets the goal from what the probes found lacking."""
    monitor, now = run.monitor, run.num_evals
    was_probed = found.reach > 0

    # A fall of the backward error is progress too, once half of its digits are there. But it also
    # falls while the params only run off.
    record_error = (1 - LEAST_PROGRESS) * monitor.least_error
    error_fell = found.error < xp.minimum(record_error, precision(run.params).limit ** 0.5)
    residual_fell = seen.residual <= LEAST_PROGRESS * monitor.first_residual
    error_fell &= residual_fell | ~seen.has_grown(1 / LEAST_PROGRESS)

    # A residual within the field's noise sets small records by chance. From there it has to halve.
    least_merit = xp.where(seen.progressed, run.merit, monitor.least_merit)
    in_noise = seen.stagnant & (found.normwise_error <= found.noise)
    halved = xp.minimum(least_merit, run.merit - math.log(2))
    least_merit = xp.where(in_noise, halved, least_merit)

    # The `ceiling` rests on the floor, which therefore must not rise with params that run off.
    floor = xp.where(was_probed, rounding_floor(run.params) * found.reach, monitor.residual_floor)
    is_running_off = seen.has_grown(2) & (seen.residual > monitor.first_residual)
    floor = xp.where(is_running_off, monitor.residual_floor, floor)

    has_new_goal = limits.must_certify & (was_probed | monitor.at_start)
    return monitor._replace(
        residual_floor=floor,
        merit_goal=xp.where(has_new_goal, _next_goal(run, found), monitor.merit_goal),
        # Probes in stagnation grow rarer, so that they take a shrinking share of the run.
        next_probe_at=xp.where(seen.stagnant, now + now // 4, monitor.next_probe_at),
        progress_at=xp.where(seen.progressed | error_fell, now, monitor.progress_at),
        least_merit=least_merit,
        least_error=xp.where(error_fell, found.error, monitor.least_error),
    )


def _first_that_holds(verdicts: dict[Status, Any]) -> Array:
    status = RUNNING
    for verdict, holds in reversed(verdicts.items()):
        status = xp.where(holds, int32(verdict), status)
    return status


def judge(problem: Problem, method: Method, run: Run, limits: Limits, origin: Tree) -> Run:
    """Updates the best point and the status of a run that began at `origin`."""
    params, value = run.unscaled()
    residual = norm(problem.natural(params, value))
    seen = observe(run, limits, residual, params, origin)
    if run.recorder is not None:
        # The method records all points but the first.
        num_evals = run.num_evals
        recorder = when(
            run.monitor.at_start, lambda empty: record(empty, num_evals, residual), run.recorder
        )
        run = run._replace(recorder=recorder)

    run, point, found = _probed_if_due(problem, run, limits, origin, params, seen)
    run = run._replace(monitor=_with_findings(run, limits, seen, found))

    stalled = has_stalled(problem, method, run, seen, found)
    spent = run.budget(limits) < method.step_cost()
    converged = has_converged(run, limits, seen, found, is_last=stalled | spent)
    shows_no_error = found.error <= precision(params).limit
    diverged = has_diverged(run, seen, has_settled=stalled | shows_no_error)
    status = _first_that_holds(
        {
            Status.CONVERGED: converged,
            Status.DIVERGED: diverged,
            Status.NONFINITE: ~seen.finite,
            Status.MAX_EVALS: spent,
            Status.STALLED: stalled,
        }
    )

    # The point to return is never worse than the start, unless a given method has spent its
    # budget: that returns its last iterate, as a plain loop would.
    is_best = converged | (seen.progressed & (residual <= run.monitor.first_residual))
    is_last_iterate = spent & seen.finite & ~diverged & method.returns_last
    keeps = run.running & (is_best | is_last_iterate)
    monitor = run.monitor._replace(
        at_start=FALSE,
        last_residual=residual,
        best_residual=xp.where(keeps, found.residual, run.monitor.best_residual),
        best_error=xp.where(keeps, found.error, run.monitor.best_error),
    )
    return run._replace(
        best=select(keeps, point, run.best),
        status=xp.where(run.running, status, run.status),
        monitor=monitor,
    )
