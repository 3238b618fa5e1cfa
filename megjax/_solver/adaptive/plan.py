"""The policy of self-tuning: which phase comes next, and on what terms it runs. Scalars only."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._solver.adaptive.line_search import Search, Terms

FORESEE, ESTIMATE, ACCELERATE, COAST, GUARD = range(5)

# Counts of steps are capped here, far below the range of int32.
_MOST_STEPS = 2**20
# A game has no solution within reach if its field stays the same for so many steps, so many times
# without a gain of a tenth between them.
_FAR, _ESCAPES, _GAINED = 2.0**20, 3, 0.9

# A *mismatch* is the share by which the field missed a linear prediction. Below these, in turn:
_LINEAR = 0.3  # remembered bursts still describe the field,
_FRESH = 0.05  # the last estimate of the Jacobian still holds,
_TRUSTED = 0.01  # Newton's step is tried at full length at once,
_AFFINE = 1e-3  # and without a projection, a long Arnoldi run is worth its products.
# The first estimate has this many steps. They find the outer eigenvalues to within 3%.
FIRST_DEPTH = 16
# Under a projection a long run may be wasted on a wrong face. So its length grows by this factor
# after each success, and shrinks by the other after each failure.
_GROWTH, _SHRINKAGE = 2, 2
# While the face keeps changing, so many steps are enough to find that out.
_SHALLOWEST = 2
# Arnoldi stops at this share of the expected mismatch, and always goes at least this far.
_FORCING, _LOOSEST = 0.1, 0.03
# Nor does it try to get below this many rounding errors.
_ROUNDINGS = 10

# A burst is idle if it leaves more than this share: on an affine stretch, and on any other.
_IDLE_LINEAR, _IDLE = 0.999, 0.98
# Under a projection, a long basis on the right face is the one to beat. So where there is room for
# one, a burst is idle too if a step for each evaluation so far would not gain so many powers of e.
_WORTHWHILE = 30.0
# So many idle bursts in a row end the phase.
_STRIKES = 2
# A burst blew up if it raised the residual by this factor, and its combination gained little.
_BLOW_UP = 2
# An earlier solve's steps are too short if its first burst changes the residual by less than this.
_TIMID = 0.02
# A Jacobian that has changed is estimated anew once the residual has fallen by this factor.
_OUTDATED = 30
# The last burst is this much longer than the pace so far says that it need be.
_SPARE = 1.1
# When nothing pays, bursts lengthen to this share of the guard.
_BURST_SHARE = 8

# The least share of Newton's step, and of a combination of bursts, that is worth trying.
_SHORTEST_NEWTON, _SHORTEST_COMBINATION = 0.02, 0.25
# The mismatch that a step may have. An unstable game gets less benefit of the doubt.
_ALLOWED, _ALLOWED_UNSTABLE = 0.5, 0.1


class Plan(NamedTuple):
    """What the rounds so far have shown. The defaults are the plan of the first.

    Attributes:
        phase: that of the next round.
        tuned: whether the tuning of an earlier solve is to serve until it fails.
        strikes: idle bursts in a row, less a credit for those that did gain.
        window_holds: whether the remembered bursts still describe the field.
        blew_up: whether the last burst raised the residual, so that the tuning missed something.
        stale: whether the Jacobian has changed since it was estimated.
        mismatch: that expected of the next linear prediction; -1 if unknown.
        nonlinearity: that of the first Newton step; until then an earlier solve's, or 1.
        opened: whether that step has been tried.
        depth: the most Arnoldi steps in the next estimate.
        pace: the logarithm of the last burst's gain per step, or 0.
        estimated_at: the merit at the last estimate.
        guarded_at: the merit at the last guard that followed progress.
        guard_steps: the length of the next guard.
        guard_step: its step size, or 0 before the first.
        escapes: rounds since the last gain that coasted very far.
    """

    phase: Any = ESTIMATE
    tuned: Any = False
    strikes: Any = 0
    window_holds: Any = False
    blew_up: Any = False
    stale: Any = True
    mismatch: Any = -1.0
    nonlinearity: Any = 1.0
    opened: Any = False
    depth: Any = FIRST_DEPTH
    pace: Any = 0.0
    estimated_at: Any = 0.0
    guarded_at: Any = np.inf
    guard_steps: Any = 4
    guard_step: Any = 0.0
    escapes: Any = 0

    @property
    def runs_off(self) -> jax.Array:
        """Whether the iterates drift for ever."""
        return self.escapes >= _ESCAPES


def first_plan(dtype: np.dtype) -> Plan:
    """Returns the plan of the first round, with its real numbers in `dtype`."""
    kinds: dict[type, Any] = {bool: bool, int: np.int32, float: dtype}
    return Plan._make(jnp.asarray(entry, kinds[type(entry)]) for entry in Plan())


def expect(plan: Plan, nonlinearity: Any, basis: int) -> Plan:
    """Returns the first plan for a game like one whose first Newton step had this mismatch.

    If that was small, the first estimate need not be a short trial. It may fill the `basis`.
    """
    known = jnp.asarray(nonlinearity, plan.mismatch.dtype)
    linear = known <= _LINEAR
    return plan._replace(
        mismatch=jnp.where(linear, known, plan.mismatch),
        nonlinearity=known,
        depth=jnp.where(linear, basis, plan.depth),
    )


class Round(NamedTuple):
    """The work of one round. A phase that is not wanted has no steps.

    Attributes:
        estimating: whether the phase is `ESTIMATE`, and there is a budget for it.
        accelerating: likewise for `ACCELERATE`.
        guarding: likewise for `GUARD`.
        aim: the share of the residual at which the round may stop.
        target: the share of the linear residual at which Arnoldi may stop.
        burst_steps: the number of MEG steps.
        guard_steps: the most extragradient steps.
    """

    estimating: jax.Array
    accelerating: jax.Array
    guarding: jax.Array
    aim: jax.Array
    target: jax.Array
    burst_steps: jax.Array
    guard_steps: jax.Array


def next_round(
    plan: Plan, budget: jax.Array, stretch: jax.Array, aim: jax.Array, burst: int, eps: float
) -> Round:
    """Returns the next round. A guard gets `stretch` of the `budget`, and a burst `burst` steps."""
    estimating, accelerating, guarding = (
        (plan.phase == phase) & (budget > 0) for phase in (ESTIMATE, ACCELERATE, GUARD)
    )
    longest = jnp.maximum(burst, jnp.minimum(plan.guard_steps, stretch // 2) // _BURST_SHARE)
    needed = jnp.fmin(_SPARE * -jnp.log(aim) / plan.pace + 1, _MOST_STEPS)
    burst_steps = jnp.clip(needed.astype(jnp.int32), 2, longest)
    # Solving the linear problem beyond the accuracy of the linear model would be waste.
    useful = jnp.clip(_FORCING * plan.mismatch, min(_ROUNDINGS * eps, _LOOSEST), _LOOSEST)
    return Round(
        estimating,
        accelerating,
        guarding,
        aim,
        target=jnp.maximum(aim / 2, useful),
        burst_steps=jnp.where(accelerating, jnp.minimum(burst_steps, budget // 2), 0),
        guard_steps=jnp.where(guarding, jnp.minimum(plan.guard_steps, stretch // 2), 0),
    )


def search_terms(plan: Plan, budget: jax.Array, unstable: jax.Array) -> Terms:
    """Returns the terms of the round's line search."""
    estimating, coasting = plan.phase == ESTIMATE, plan.phase >= COAST
    # A field that fades can mimic Newton's prediction at the full step, but not at half of it.
    wary = estimating & (abs(plan.mismatch) > _TRUSTED) & (budget > 1)
    real = jnp.zeros_like(plan.mismatch)
    return Terms(
        first=real + jnp.where(budget > 0, jnp.where(wary, 0.5, 1), 0),
        shortest=real
        + jnp.where(estimating, _SHORTEST_NEWTON, jnp.where(coasting, 1, _SHORTEST_COMBINATION)),
        longest=real + jnp.where(coasting, _FAR**2, 1),
        relative=real + jnp.where(unstable, _ALLOWED_UNSTABLE, _ALLOWED),
        coasting=coasting,
        budget=budget,
    )


class Outcome(NamedTuple):
    """What a round did.

    Attributes:
        merit: before the round,
        reached: and after it.
        steps: the number of its MEG or extragradient steps.
        stepped: the residual after those, as a share of that before.
        search: its line search.
        exhausted: whether Arnoldi solved the linear problem, and left MEG nothing to do.
        guard_step: the step size that extragradient ended with.
        rescales: whether the scales are due for renewal, which only an estimate can do.
        age: the evaluations of the run so far.
    """

    merit: jax.Array
    reached: jax.Array
    steps: jax.Array
    stepped: jax.Array
    search: Search
    exhausted: jax.Array
    guard_step: jax.Array
    rescales: Any = False
    age: Any = 0


def revise(plan: Plan, outcome: Outcome, basis: int, constrained: bool) -> Plan:
    """Returns the plan for the next round, whose estimates have at most `basis` steps."""
    foresaw, estimated, accelerated, coasted, guarded = (plan.phase == phase for phase in range(5))
    ratio, trusted, mismatch = outcome.search.residual, outcome.search.good, outcome.search.mismatch
    reached, linear = outcome.reached, mismatch <= _LINEAR
    blew_up = accelerated & ~(outcome.stepped < _BLOW_UP) & (ratio > _GAINED)

    # While extrapolation closes in on a slow mode the residual is flat, for about as long as the
    # run has lasted. Under constraints a flat residual more often means a wrong face.
    credit = jnp.minimum(plan.strikes, 0) - (0 if constrained else 2)
    owed = jnp.where(linear, plan.strikes, jnp.maximum(plan.strikes, 0)) + 1
    idle = ratio > jnp.where(linear, _IDLE_LINEAR, _IDLE)
    pace = -jnp.log(ratio) / outcome.steps.astype(ratio.dtype)
    if constrained and basis > FIRST_DEPTH:
        idle |= pace * outcome.age.astype(pace.dtype) < _WORTHWHILE
    strikes = jnp.where(idle, owed, credit)
    stale = jnp.where(estimated, mismatch > _FRESH, plan.stale | (~linear & ~foresaw))
    estimated_at = jnp.where(
        estimated, outcome.merit, jnp.where(foresaw, reached, plan.estimated_at)
    )
    outdated = stale & (reached < estimated_at - math.log(_OUTDATED))

    # On an affine field a longer basis beats any burst, for as long as there is room for it.
    affine = (mismatch <= (_FRESH if constrained else _AFFINE)) & (trusted >= 1)
    grown = jnp.minimum(plan.depth * (_GROWTH if constrained else basis), basis)
    deepens = estimated & affine & ~outcome.exhausted & (grown > plan.depth)
    least = jnp.where(
        (trusted < 1) & constrained, _SHALLOWEST, jnp.minimum(plan.depth, FIRST_DEPTH)
    )
    shrunk = jnp.maximum(plan.depth // _SHRINKAGE, least)
    depth = jnp.where(deepens, grown, jnp.where(estimated & ~affine, shrunk, plan.depth))

    accelerates = (
        estimated
        & ~outcome.exhausted
        & ~deepens
        & (trusted >= 0.5)
        & (plan.depth >= jnp.minimum(basis, FIRST_DEPTH))
    ) | (accelerated & ~blew_up & (strikes < _STRIKES) & ~outdated)
    halved = reached < estimated_at - math.log(2)
    estimates = guarded | halved | plan.tuned | deepens | (blew_up & ~plan.blew_up)
    estimates |= outcome.rescales & (not constrained)
    timid = plan.tuned & accelerated & ~plan.window_holds & (abs(outcome.stepped - 1) < _TIMID)
    accelerates &= ~outcome.rescales & ~timid
    fallback = jnp.where(coasted, GUARD, COAST)
    phase = jnp.where(accelerates, ACCELERATE, jnp.where(estimates, ESTIMATE, fallback))
    phase = jnp.where(foresaw, jnp.where(plan.tuned, ACCELERATE, ESTIMATE), phase)
    guards, paid = phase == GUARD, reached <= plan.guarded_at - math.log(2)
    revised = Plan(
        phase=phase,
        tuned=plan.tuned & (foresaw | accelerates),
        strikes=jnp.where(accelerated, strikes, 0),
        window_holds=accelerated & accelerates & linear,
        blew_up=blew_up | (estimated & plan.blew_up),
        stale=stale | timid,
        # Newton's mismatch shrinks with the residual. Coasting predicts no change, and reports 1.
        mismatch=jnp.where(
            foresaw, plan.mismatch, mismatch * jnp.where(linear, ratio.clip(max=1), 1)
        ),
        nonlinearity=jnp.where(estimated & ~plan.opened, mismatch, plan.nonlinearity),
        opened=plan.opened | estimated,
        depth=depth,
        pace=jnp.where(accelerated & (ratio < 1), pace, 0),
        estimated_at=estimated_at,
        guarded_at=jnp.where(guards & paid, reached, plan.guarded_at),
        guard_steps=jnp.minimum(jnp.where(guards & ~paid, 2, 1) * plan.guard_steps, _MOST_STEPS),
        guard_step=jnp.where(guarded, outcome.guard_step, plan.guard_step),
        escapes=jnp.where(ratio < _GAINED, 0, plan.escapes + jnp.where(trusted >= _FAR, 1, 0)),
    )
    return Plan._make(new.astype(old.dtype) for new, old in zip(revised, plan, strict=True))
