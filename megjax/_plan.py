"""The policy of self-tuning: which phase comes next, and how long it runs. Scalars only."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

ESTIMATE, ACCELERATE, GUARD = range(3)


class Plan(NamedTuple):
    """What the rounds so far have shown. Every entry is a float, and a flag is 0 or 1.

    Attributes:
        phase: that of the next round.
        strikes: bursts in a row that gained nothing, less a credit for those that did gain.
        window_holds: whether the remembered bursts still describe the field.
        blew_up: whether the last burst raised the residual, so that the tuning missed something.
        stale: whether the Jacobian has changed since it was estimated.
        mismatch: the share by which the next linear prediction is expected to miss; -1 if unknown.
        estimated_at: the residual at the last estimate.
        guarded_at: the residual at the last guard that followed progress.
        guard_steps: the length of the next guard.
        guard_step: its step size, or 0 before the first.
        escapes: guards in a row that found the field unchanged as far as they looked.
    """

    phase: Any = ESTIMATE
    strikes: Any = 0
    window_holds: Any = 0
    blew_up: Any = 0
    stale: Any = 1
    mismatch: Any = -1
    estimated_at: Any = 0
    guarded_at: Any = np.inf
    guard_steps: Any = 4
    guard_step: Any = 0
    escapes: Any = 0


class Outcome(NamedTuple):
    """What a round did.

    Attributes:
        residual: before the round.
        stepped: the residual after its MEG or extragradient steps, as a share of `residual`.
        ratio: the residual after the line search, likewise.
        trusted: how far along the proposed move the field did as predicted.
        mismatch: by what share it missed the prediction.
        exhausted: whether Arnoldi ended early, having solved the linear problem.
        escaped: whether the line search coasted as far as it may.
        guard_step: the step size that extragradient ended with.
    """

    residual: jax.Array
    stepped: jax.Array
    ratio: jax.Array
    trusted: jax.Array
    mismatch: jax.Array
    exhausted: jax.Array
    escaped: jax.Array
    guard_step: jax.Array


def revise(plan: Plan, outcome: Outcome, constrained: bool) -> Plan:
    """Returns the plan for the next round."""
    estimated, accelerated, guarded = (plan.phase == phase for phase in range(3))
    ratio, reached = outcome.ratio, outcome.ratio * outcome.residual
    linear = outcome.mismatch <= 0.3
    blew_up = accelerated & ~(outcome.stepped < 2) & (ratio > 0.9)

    # While extrapolation closes in on a slow mode the residual is flat, for about as long as the
    # run has lasted. Under constraints a flat residual more often means a wrong face.
    credit = jnp.minimum(plan.strikes, 0) - (0 if constrained else 2)
    idle = ratio > jnp.where(linear, 0.999, 0.98)
    strikes = jnp.where(
        idle, jnp.where(linear, plan.strikes, jnp.maximum(plan.strikes, 0)) + 1, credit
    )
    stale = jnp.where(estimated, outcome.mismatch > 0.05, (plan.stale > 0) | ~linear | guarded)
    estimated_at = jnp.where(estimated, outcome.residual, plan.estimated_at)
    outdated = stale & (reached < estimated_at / 30)

    accelerates = (estimated & ~outcome.exhausted & (outcome.trusted >= 0.5)) | (
        accelerated & ~blew_up & (strikes < 2) & ~outdated
    )
    estimates = guarded | (reached < estimated_at / 2) | (blew_up & (plan.blew_up == 0))
    guards = ~accelerates & ~estimates
    paid = reached <= plan.guarded_at / 2
    # Newton's mismatch shrinks with the residual.
    mismatch = outcome.mismatch * jnp.where(linear, jnp.minimum(ratio, 1), 1)
    return Plan(
        phase=jnp.where(accelerates, ACCELERATE, jnp.where(estimates, ESTIMATE, GUARD)),
        strikes=jnp.where(accelerated, strikes, 0),
        window_holds=accelerated & accelerates & linear,
        blew_up=blew_up | (estimated & (plan.blew_up > 0)),
        stale=stale,
        mismatch=jnp.where(guarded, 1, mismatch),
        estimated_at=estimated_at,
        guarded_at=jnp.where(guards & paid, reached, plan.guarded_at),
        guard_steps=jnp.minimum(plan.guard_steps * jnp.where(guards & ~paid, 2, 1), 2**20),
        guard_step=jnp.where(guarded, outcome.guard_step, plan.guard_step),
        escapes=jnp.where(guarded, jnp.where(outcome.escaped, plan.escapes + 1, 0), plan.escapes),
    )
