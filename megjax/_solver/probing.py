"""The probes of a verdict: certify the current point, and correct the run by what that shows."""

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    anywhere,
    combine,
    divide,
    each,
    moduli,
    multiply,
    norm,
    peak,
    reciprocal,
    select,
    subtract,
)
from megjax._geometry.certificate import certify, precision, sizes
from megjax._geometry.error import Probes, entry_errors
from megjax._solver.run import Limits, Run
from megjax._solver.scaling import refocus
from megjax._solver.stopping import LEAST_PROGRESS, SHRUNK, Findings, Observation, rounding_floor


def _tidied(problem: Problem, run: Run, origin: Tree) -> Tree:
    """Returns a point next to the current one, with exact zeros and kinks where it nearly has them.

    An entry whose true value is 0 is all error, however small it gets.
    """
    if problem.nonsmooth:
        # A proximal step lands on the kinks.
        game = run.game(problem)
        descended = combine((1, run.params), (-run.step, run.value))
        return multiply(game.project(descended, run.step), game.columns)

    # An entry may be a 0 if it has shrunk from its start about as much as the residual has.
    columns = run.scaling and run.scaling.params
    extent = peak(run.params)
    share = xp.minimum(SHRUNK * xp.exp(run.merit), LEAST_PROGRESS)
    rounding = rounding_floor(run.params) * extent

    def zero_if_negligible(now: Array, first: Array) -> Array:
        negligible = share * xp.where(first > 0, first, extent) + rounding
        return xp.where(abs(now) <= negligible, 0, now)

    kept = each(zero_if_negligible, run.params, moduli(divide(origin, columns)))
    return problem.project(multiply(kept, columns))


def _candidate(
    problem: Problem, run: Run, limits: Limits, origin: Tree, seen: Observation
) -> tuple[Run, Tree, Tree, Array]:
    """Chooses the point to certify: the tidy one, if it is about as good as the current one.

    Returns the run with the evaluation counted, and the point, its field and its residual.
    """

    def evaluate(carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        at, _ = carry
        return at, problem.value(at)

    point, value = run.unscaled()
    tidy = _tidied(problem, run, origin)
    differs = anywhere(each(xp.not_equal, tidy, point))
    tries = seen.at_goal & ~run.monitor.at_start & differs & (run.budget(limits) > 0)
    _, tidy_value = when(tries, evaluate, (tidy, value))
    tidy_residual = norm(problem.natural(tidy, tidy_value))

    allowed = xp.where(limits.must_certify, 2 * seen.residual, run.monitor.tolerance(limits))
    point, value, residual = select(
        tries & (tidy_residual <= allowed),
        (tidy, tidy_value, tidy_residual),
        (point, value, seen.residual),
    )
    run = run._replace(num_evals=run.num_evals + tries.astype(np.int32))
    return run, point, value, residual


def _noise(problem: Problem, probes: Probes, share: float) -> Array:
    """Returns the noise in the field, as a share of the probes' reach.

    The probes of a pair change a smooth field by the same amount, unless a bound stops one.
    """
    unevenness = norm(subtract(probes.rise, probes.fall)) * share * reciprocal(probes.reach)
    in_pairs = (probes.num_evals % 2 == 0) & (problem.prox is None)
    return xp.where(in_pairs, unevenness, 0)


def _with_longer_step(run: Run, size: Tree, reach: Tree, share: float) -> Run:
    """Takes the probes' η, if the run's is so short that it would move a param less than they do.

    That η was chosen where a huge cost was still pushing an action towards its bound.
    """
    assert run.scaling is not None
    length = norm(divide(size, run.scaling.params))
    force = norm(multiply(reach, run.scaling.field))
    fitting_step = length * reciprocal(force)
    too_short = (force > 0) & (run.step < share * fitting_step)
    return run._replace(step=xp.where(too_short, fitting_step, run.step))


def examine(
    problem: Problem, run: Run, limits: Limits, origin: Tree, seen: Observation
) -> tuple[Run, Tree, Findings]:
    """Probes the current point or its tidy neighbour. Returns the run, which, and the findings."""
    run, point, value, residual = _candidate(problem, run, limits, origin, seen)

    # A small param may only be in small units. So while the run makes progress, a param has to be
    # smaller before it counts as 0.
    allowed = precision(point)
    floor = xp.where(seen.stagnant, allowed.floor, min(allowed.floor, allowed.rtol))
    size = sizes(problem, point, origin, limits.typical, floor)
    # A point that meets the user's own tolerance needs no certificate.
    needs_certificate = limits.must_certify | ~seen.at_goal
    budget = xp.where(needs_certificate, run.budget(limits), np.int32(0))
    probes = certify(problem, point, value, origin, size, budget)
    run = run._replace(num_evals=run.num_evals + probes.num_evals)

    if run.scaling is not None:
        slope = probes.slope
        if problem.tie is not None:
            # Probes that ended early have seen only one side.
            one_sided = each(xp.maximum, probes.rise, probes.fall)
            slope = select(probes.error < np.inf, slope, one_sided)
        errors, reach = entry_errors(problem, point, value, size, slope, allowed.limit)
        if problem.tie is not None:
            run = _with_longer_step(run, size, reach, allowed.limit)
        run = refocus(problem, run, errors, reach, probes.error)

    findings = Findings(
        residual=residual,
        error=probes.error,
        normwise_error=probes.normwise_error,
        reach=probes.reach,
        noise=_noise(problem, probes, allowed.limit),
    )
    return run, point, findings
