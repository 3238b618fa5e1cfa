"""Decides whether a run has ended, and how.

A verdict looks at the residual, makes a few probes if the run may be over, and then decides. The
probes measure the rounding floor and the backward error at the point to return.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import one_kernel, when
from megjax._core.problem import Problem
from megjax._core.solution import Status
from megjax._core.tree import Tree, epsilon, peaks, reciprocal, scaled_norm
from megjax._solver.backward_error import (
    Measured,
    Request,
    backward_error,
    probing_share,
    unmeasured,
)
from megjax._solver.floor import MULTIPLE, ROUNDINGS, Floor, rounding_floor
from megjax._solver.history import record
from megjax._solver.run import EXPLOSION, RUNNING, Ledger, Limits, Method, Run, default_rtol
from megjax._solver.stall import LULL, Calm, has_stalled

# A point is better only if it gains this share. Smaller gains would disguise a stall.
_GAIN = 0.01
# In rounding noise a better point turns up now and then, so a long lull may never come. A run is
# taken to be there once it has shed all but this many rounding errors of its first residual,
# or is below the floor that was measured at its start.
_IN_NOISE = 10
# The backward error that `CONVERGED` needs, in default tolerances. A well-scaled run that meets the
# relative tolerance is within this too, and pays only for a probe.
_ENOUGH = 10
# Self-tuning gains digits cheaply, so it asks for these backward errors while it still advances.
# That of float32 is some 20 rounding errors, which a dense field allows.
_AIMS = {1e-8: 3e-8, 1e-5: 2.5e-6}
# Under a projection, entries that rest on their bounds dilute the mean, so float64 asks for less.
_CONSTRAINED_AIMS = _AIMS | {1e-8: 3e-9}
# After too large a backward error the run is to gain twice what was lacking, but no more than this
# factor: from far away, the residual falls much faster than the error does.
_MOST_OWED = 1e4
# A run that can go no further may leave a zero uncertain by this many roundings of its first size.
_ZERO_ROUNDINGS = 10
# That holds only if the slope at the end explains this share of the first residual. Otherwise the
# start was far out on a steep field, and its size says nothing of the answer's.
_EXPLAINED = 0.01
# Params that run off raise the floor to any residual. So a floor counts only if it is within this
# many tolerances, or twice the floor at the start.
_MODEST = 100
# A field is coarser than its dtype if a nudge of a few roundings changes it by this factor more, or
# less, than its slope predicts.
_COARSE = 16
# Terms that cancel can fake that, so it excuses only a backward error below this.
_COARSEST = 0.1
# A residual that overflows has diverged if it had grown by this factor, or had come this near to
# the largest number.
_GROWN, _NEAR_OVERFLOW = 1e3, 1e-4
# Within this factor of the smallest number, most entries of a residual have underflowed.
_NEAR_UNDERFLOW = 100


class _Rules(NamedTuple):
    """What a verdict must know of the method and the precision."""

    adaptive: bool
    constrained: bool
    step_cost: Any
    eps: float
    rtol: float
    share: float


class _Look(NamedTuple):
    """What the current point shows, before any probe.

    Attributes:
        residual: its residual.
        finite: whether that and the point are finite.
        starting: whether this is the first verdict.
        exploded: whether the residual is far above any transient.
        takes: whether it becomes the point to return.
        within: whether the point to return meets `rtol` and `atol`.
        checks: whether to measure the backward error because of that.
        lulled: whether to probe because the run has stopped gaining.
        floor_due: whether to measure the rounding floor.
    """

    residual: jax.Array
    finite: jax.Array
    starting: jax.Array
    exploded: jax.Array
    takes: jax.Array
    within: jax.Array
    checks: jax.Array
    lulled: jax.Array
    floor_due: jax.Array


@one_kernel
def _look(
    rules: _Rules, run: Run, limits: Limits, size: jax.Array, scale: jax.Array, peak: jax.Array
) -> tuple[_Look, Run]:
    """Takes in a residual of `size / scale`, at params whose largest entry is `peak`."""
    residual, ledger, now = size / scale, run.ledger, run.num_evals
    starting = ledger.best_at == 0
    ledger = ledger._replace(initial=jnp.where(starting, residual, ledger.initial))
    finite = jnp.isfinite(peak) & jnp.isfinite(residual)
    if rules.adaptive:
        merit = run.merit
        exploded = merit > math.log(EXPLOSION)
    else:
        merit = jnp.where(starting, 0, jnp.log(residual) - jnp.log(ledger.initial))
        exploded = ~starting & (residual > ledger.ceiling(rules.eps))
    sound, tolerance = finite & ~exploded, ledger.tolerance(limits)
    within = finite & (residual <= tolerance)
    gained = starting | (sound & (merit < ledger.best_merit + math.log1p(-_GAIN)))
    best_at = jnp.where(gained, now, ledger.best_at)
    shed = ledger.best_merit <= math.log(_IN_NOISE * rules.eps)
    in_noise = ~gained & (shed | (ledger.best_residual <= ledger.initial_floor))
    lulled = sound & (in_noise | (now - best_at >= LULL)) & (now >= ledger.probe_at)
    checks = within & limits.local & ((merit <= ledger.goal) | (residual == 0))
    # A fixed method that runs out of budget returns its last iterate, as a plain loop would. In its
    # lulls, a player whose units are small may be gaining unseen, so the last iterate is probed.
    last = (not rules.adaptive) & ((run.budget(limits) < rules.step_cost) | (within & lulled))
    takes = gained | checks | (within & ~limits.local) | (sound & last)
    best_residual = jnp.where(takes, residual, ledger.best_residual)
    within = best_residual <= tolerance
    lulled &= limits.local | ~within
    floor_due = jnp.where(starting, limits.accepts_floor & finite & ~within, lulled)
    ledger = ledger._replace(
        best_residual=best_residual,
        best_merit=jnp.where(gained, merit, ledger.best_merit),
        best_at=best_at,
        probe_at=jnp.where(lulled, now + now // 4, ledger.probe_at),
        backward_error=jnp.where(takes, jnp.inf, ledger.backward_error),
    )
    floor_due &= run.budget(limits) > jnp.where(takes, 0, 1)
    look = _Look(residual, finite, starting, exploded, takes, within, checks, lulled, floor_due)
    return look, run._replace(merit=merit, ledger=ledger)


def _threshold(rules: _Rules, look: _Look) -> jax.Array:
    """Returns the backward error that is enough."""
    enough = min(_ENOUGH * rules.rtol, rules.share / 2)
    aims = _CONSTRAINED_AIMS if rules.constrained else _AIMS
    aim = aims.get(rules.rtol, enough) if rules.adaptive else enough
    return jnp.where(look.lulled | look.starting, enough, aim).astype(look.residual.dtype)


@one_kernel
def _request(
    rules: _Rules, run: Run, limits: Limits, look: _Look, floor: Floor, spent: jax.Array
) -> Request:
    """Returns the terms on which to measure the backward error."""
    ledger, threshold = run.ledger, _threshold(rules, look)
    at_floor = look.floor_due & (floor.height >= 1)
    # Under a projection a residual of exactly 0 may be the work of rounding.
    wanted = at_floor | (look.checks & ((look.residual > 0) | rules.constrained))
    wanted |= look.lulled & look.within
    budget = run.budget(limits) - spent
    probes = jnp.minimum(
        budget, jnp.where(wanted, budget, jnp.where(look.lulled & look.floor_due, 1, 0))
    )
    allowance = jnp.where(look.lulled & look.within, _ZERO_ROUNDINGS * rules.eps / threshold, 0)
    allowance = allowance + 1 if limits.affine is not None else allowance
    return Request(probes, threshold, jnp.minimum(allowance, 1), reciprocal(ledger.best_residual))


@one_kernel
def _decide(
    rules: _Rules,
    run: Run,
    limits: Limits,
    look: _Look,
    request: Request,
    probes: tuple[Floor, Measured, jax.Array],
) -> Run:
    """Returns the run with its status, given the probes and the evaluations that they spent."""
    (floor, measured, spent), ledger, residual = probes, run.ledger, look.residual
    run = run._replace(num_evals=run.num_evals + spent + measured.spent)
    probed = measured.spent > 0
    # A residual of 0 is a root, unless it has faded for so long that it has only underflowed.
    tiny = jnp.finfo(residual.dtype).tiny
    fading = ledger.judged < jnp.minimum(tiny**0.5, rules.eps**2 * ledger.initial)
    exact = look.takes & (residual == 0) & ~fading & (not rules.constrained)
    error = jnp.where(exact, 0, measured.error)
    reach = measured.response / (request.scale * rules.share)  # Over the whole of the sizes.
    trusted = (reach >= _EXPLAINED * request.allowance * ledger.initial) | (
        limits.affine is not None
    )
    error = jnp.where(trusted | ~probed, error, jnp.inf)

    # The longer probe, which goes the other way, exposes a floor that is only a jump in the field.
    longer = MULTIPLE * measured.response
    height = jnp.where(look.floor_due & jnp.isfinite(floor.height), floor.height, 0)
    predicted = measured.response * (ROUNDINGS * rules.eps / rules.share)
    coarse = look.floor_due & (longer >= 1)
    coarse &= (floor.response > _COARSE * predicted) | (_COARSE * floor.response < predicted)
    pinned = error <= request.enough
    reached = (height >= 1) & pinned
    height = height / request.scale
    initial_floor = jnp.where(look.starting, height, ledger.initial_floor)
    modest = (ledger.best_merit <= math.log(_MODEST * rules.rtol)) | (
        ledger.best_residual
        <= jnp.maximum(_MODEST * rules.rtol * ledger.initial, 2 * initial_floor)
    )
    at_floor = reached | (coarse & look.lulled & (error <= rules.rtol))
    converged = (look.within & (pinned | ~limits.local)) | (
        limits.accepts_floor & at_floor & (modest | coarse) & look.finite
    )
    converged &= ~(coarse & look.lulled & limits.local & ~look.within) | (error <= rules.rtol)

    improved = error < (1 - _GAIN) * ledger.least_error
    owed = jnp.clip(2 * error / request.enough, 2, _MOST_OWED)
    # Nothing can be gained on a residual that is 0, or is about to underflow to 0.
    faded = look.checks & (residual < _NEAR_UNDERFLOW * tiny)
    frozen = abs(residual - ledger.judged) / residual
    ledger = ledger._replace(
        initial_floor=initial_floor,
        best_residual=ledger.best_residual * (measured.zeroed.clip(max=1) if rules.adaptive else 1),
        judged=residual,
        best_at=jnp.where(improved & look.within, run.num_evals, ledger.best_at),
        goal=jnp.where(look.checks, run.merit - jnp.log(owed), ledger.goal),
        backward_error=jnp.fmin(error, ledger.backward_error),
        least_error=jnp.where(improved, error, ledger.least_error),
    )
    distant = limits.local & (ledger.least_error > rules.share)
    calm = Calm(height, reached, coarse & (ledger.least_error < _COARSEST), frozen, distant)
    growing = (run.residual > _GROWN * ledger.initial) | (
        (run.residual > ledger.initial)
        & (run.residual > _NEAR_OVERFLOW * jnp.finfo(residual.dtype).max)
    )
    out_of_budget = run.budget(limits) < rules.step_cost
    verdicts = {
        Status.CONVERGED: converged,
        Status.DIVERGED: ~look.starting
        & jnp.where(jnp.isfinite(residual), look.exploded | ~look.finite, growing),
        Status.NONFINITE: ~look.finite,
        Status.STALLED: (faded & ~out_of_budget)
        | has_stalled(ledger, run.num_evals, calm, rules.adaptive, rules.constrained, rules.eps),
        Status.MAX_EVALS: out_of_budget,
    }
    status = jnp.int32(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, jnp.int32(verdict), status)
    status = jnp.where(run.running, status, run.status)
    return run._replace(status=status, residual=residual, ledger=ledger)


def first_ledger(dtype: Any) -> Ledger:
    """Returns the ledger before the first verdict."""
    zero, unknown, never = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.int32(0)
    return Ledger(zero, zero, zero, unknown, unknown, never, never, unknown, unknown, unknown)


def judge(problem: Problem, method: Method, run: Run, limits: Limits, origin: Tree) -> Run:
    """Updates the best point and the status of a run that began at `origin`."""
    params, value = run.unscaled()
    rules = _Rules(
        method.adaptive,
        problem.projection is not None,
        method.step_cost(),
        *(constant(params) for constant in (epsilon, default_rtol, probing_share)),
    )
    natural = problem.natural(params, value)
    largest, peak = peaks(natural, params)
    scale = reciprocal(largest)
    look, scalars = _look(rules, run.scalars(), limits, scaled_norm(natural, scale), scale, peak)
    best = optax.tree.where(look.takes, params, run.best)
    recorder = run.recorder
    if recorder is not None:  # A fixed method records each of its steps by itself.
        offered = record(recorder, run.num_evals, look.residual)
        recorder = optax.tree.where(look.starting | method.adaptive, offered, recorder)

    zero = jnp.zeros_like(scale)
    no_floor = Floor(zero, zero)

    def probe(carry: Any) -> Any:
        best, run_value, *_ = carry
        known = run._replace(value=run_value).unscaled()[1]
        stale = ~look.takes
        known = when(stale, lambda c: (c[0], problem.value(c[0])), (best, known))[1]
        unit = reciprocal(scalars.ledger.best_residual)
        floor = when(
            look.floor_due,
            lambda c: (c[0], rounding_floor(problem, c[0], known, unit)),
            (best, no_floor),
        )[1]
        spent = stale.astype(jnp.int32) + look.floor_due.astype(jnp.int32)
        request = _request(rules, scalars, limits, look, floor, spent)
        units = run.scaling and run.scaling.params
        # A method that the user chose returns one of its own iterates.
        measured, best = backward_error(
            problem, best, known, origin, units, request, method.adaptive
        )
        return best, run_value, request, (floor, measured, spent)

    no_request = Request(jnp.int32(0), zero, zero, zero + 1)
    carry = best, run.value, no_request, (no_floor, unmeasured(zero, True), jnp.int32(0))
    best, value, request, probes = when(look.floor_due | look.checks, probe, carry)
    decided = _decide(rules, scalars, limits, look, request, probes)
    return decided._replace(
        params=run.params,
        value=value,
        scaling=run.scaling,
        best=best,
        recorder=recorder,
        state=run.state,
    )
