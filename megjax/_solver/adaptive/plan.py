"""The policy of self-tuning: which phase comes next, and on what terms it runs. Scalars only."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._solver.adaptive.line_search import Terms

ESTIMATE, ACCELERATE, COAST, GUARD = range(4)
# A game has no solution within reach if its field stays the same for this many steps, three times.
_FAR, _ESCAPES = 2.0**20, 3


class Plan(NamedTuple):
    """What the rounds so far have shown. The defaults are the plan of the first.

    Attributes:
        phase: that of the next round.
        strikes: bursts in a row that gained nothing, less a credit for those that did gain.
        window_holds: whether the remembered bursts still describe the field.
        blew_up: whether the last burst raised the residual, so that the tuning missed something.
        stale: whether the Jacobian has changed since it was estimated.
        mismatch: the share by which the next linear prediction is expected to miss; -1 if unknown.
        pace: the logarithm of the last burst's gain per step, or 0.
        estimated_at: the residual at the last estimate.
        guarded_at: the residual at the last guard that followed progress.
        guard_steps: the length of the next guard.
        guard_step: its step size, or 0 before the first.
        escapes: rounds since the last gain that coasted very far.
    """

    phase: Any = ESTIMATE
    strikes: Any = 0
    window_holds: Any = False
    blew_up: Any = False
    stale: Any = True
    mismatch: Any = -1.0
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


class Round(NamedTuple):
    """The work of one round. A phase that is not wanted has no steps.

    Attributes:
        estimating: whether the phase is `ESTIMATE`.
        guarding: whether it is `GUARD`.
        products: the most Arnoldi steps.
        target: the share of the linear residual at which Arnoldi may stop.
        burst_steps: the number of MEG steps.
        guard_steps: the most extragradient steps.
    """

    estimating: jax.Array
    guarding: jax.Array
    products: jax.Array
    target: jax.Array
    burst_steps: jax.Array
    guard_steps: jax.Array


def next_round(
    plan: Plan, budget: jax.Array, tolerance: jax.Array, basis: int, burst: int, eps: float
) -> Round:
    """Returns the round to run within `budget`. `tolerance` is a share of the current residual."""
    estimating, accelerating, guarding = (
        (plan.phase == phase) & (budget > 0) for phase in (ESTIMATE, ACCELERATE, GUARD)
    )
    # Bursts lengthen too when nothing seems to pay, and the last one ends near the tolerance.
    longest = jnp.maximum(burst, plan.guard_steps // 8)
    needed = jnp.fmin(1.1 * -jnp.log(tolerance) / plan.pace + 1, 2**20)
    burst_steps = jnp.clip(needed.astype(jnp.int32), 2, longest)
    # Solving the linear problem beyond the accuracy of the linear model would be waste.
    target = jnp.maximum(tolerance / 2, jnp.clip(plan.mismatch / 10, min(10 * eps, 0.03), 0.03))
    return Round(
        estimating,
        guarding,
        products=jnp.where(estimating, jnp.minimum(basis, budget - 1), 0),
        target=target,
        burst_steps=jnp.where(accelerating, jnp.minimum(burst_steps, budget // 2), 0),
        guard_steps=jnp.where(guarding, jnp.minimum(plan.guard_steps, budget // 2), 0),
    )


def search_terms(plan: Plan, budget: jax.Array, unstable: jax.Array) -> Terms:
    """Returns the terms of the round's line search. `unstable` games get less benefit of doubt."""
    estimating, coasting = plan.phase == ESTIMATE, plan.phase >= COAST
    # A field that fades can mimic Newton's prediction at the full step, but not at half of it.
    wary = estimating & (abs(plan.mismatch) > 0.01) & (budget > 1)
    return Terms(
        first=jnp.where(wary, 0.5, 1),
        shortest=jnp.where(estimating, 0.02, jnp.where(coasting, 1, 0.25)),
        longest=jnp.where(coasting, _FAR**2, 1),
        relative=jnp.where(unstable, 0.1, 0.5),
        coasting=coasting,
    )


class Outcome(NamedTuple):
    """What a round did.

    Attributes:
        residual: before the round.
        steps: the number of its MEG or extragradient steps.
        stepped: the residual after those, as a share of `residual`.
        ratio: the residual after the line search, likewise.
        trusted: how far along the proposed move the field did as predicted.
        mismatch: by what share it missed the prediction.
        exhausted: whether Arnoldi solved the linear problem, and left MEG nothing to do.
        guard_step: the step size that extragradient ended with.
    """

    residual: jax.Array
    steps: jax.Array
    stepped: jax.Array
    ratio: jax.Array
    trusted: jax.Array
    mismatch: jax.Array
    exhausted: jax.Array
    guard_step: jax.Array


def revise(plan: Plan, outcome: Outcome, constrained: bool) -> Plan:
    """Returns the plan for the next round."""
    estimated, accelerated, coasted, guarded = (plan.phase == phase for phase in range(4))
    ratio, reached = outcome.ratio, outcome.ratio * outcome.residual
    linear = outcome.mismatch <= 0.3
    blew_up = accelerated & ~(outcome.stepped < 2) & (ratio > 0.9)

    # While extrapolation closes in on a slow mode the residual is flat, for about as long as the
    # run has lasted. Under constraints a flat residual more often means a wrong face.
    credit = jnp.minimum(plan.strikes, 0) - (0 if constrained else 2)
    owed = jnp.where(linear, plan.strikes, jnp.maximum(plan.strikes, 0)) + 1
    strikes = jnp.where(ratio > jnp.where(linear, 0.999, 0.98), owed, credit)
    stale = jnp.where(estimated, outcome.mismatch > 0.05, plan.stale | ~linear)
    estimated_at = jnp.where(estimated, outcome.residual, plan.estimated_at)
    outdated = stale & (reached < estimated_at / 30)

    accelerates = (estimated & ~outcome.exhausted & (outcome.trusted >= 0.5)) | (
        accelerated & ~blew_up & (strikes < 2) & ~outdated
    )
    estimates = guarded | (reached < estimated_at / 2) | (blew_up & ~plan.blew_up)
    fallback = jnp.where(coasted, GUARD, COAST)
    phase = jnp.where(accelerates, ACCELERATE, jnp.where(estimates, ESTIMATE, fallback))
    guards, paid = phase == GUARD, reached <= plan.guarded_at / 2
    pace = -jnp.log(ratio) / outcome.steps.astype(ratio.dtype)
    revised = Plan(
        phase=phase,
        strikes=jnp.where(accelerated, strikes, 0),
        window_holds=accelerated & accelerates & linear,
        blew_up=blew_up | (estimated & plan.blew_up),
        stale=stale,
        # Newton's mismatch shrinks with the residual. Coasting predicts no change, and reports 1.
        mismatch=outcome.mismatch * jnp.where(linear, jnp.minimum(ratio, 1), 1),
        pace=jnp.where(accelerated & (ratio < 1), pace, 0),
        estimated_at=estimated_at,
        guarded_at=jnp.where(guards & paid, reached, plan.guarded_at),
        guard_steps=jnp.minimum(jnp.where(guards & ~paid, 2, 1) * plan.guard_steps, 2**20),
        guard_step=jnp.where(guarded, outcome.guard_step, plan.guard_step),
        escapes=jnp.where(ratio < 0.9, 0, plan.escapes + jnp.where(outcome.trusted >= _FAR, 1, 0)),
    )
    return Plan._make(new.astype(old.dtype) for new, old in zip(revised, plan, strict=True))
