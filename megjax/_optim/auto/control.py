"""What each call of `auto_meg` does with its gradient. Everything here is a scalar.

A step takes three calls. The first reads the gradient at the point that the last step proposed, and
checks it against the prediction. The next two probe the field, along the residual v and then along
the change that this made, which gives J v and J J v. The third call proposes the next point.

The *mismatch* is the distance between the residual that a check finds and the predicted one. It
decides whether the step is kept, whether the momentum is, and how long the next step may be. While
it is negligible the field is affine, so the prediction can stand in for the first call.

Far from a solution the residual can be a poor guide. If it stops falling, extragradient takes over
for a while, since that approaches the solutions of every monotone game.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.coefficients import as_hyperparams
from megjax._core.hyperparams import Hyperparams
from megjax._core.tree import reciprocal
from megjax._optim.auto.model import Step
from megjax._optim.state import select

# Where the loop's params are: at the iterate, at a proposed point, at either probe, or at
# extragradient's look-ahead point.
ITERATE, PROPOSAL, FIRST_PROBE, SECOND_PROBE, LOOK_AHEAD = map(np.int32, range(5))

# A step is rejected if its mismatch is above this share of the residual. The momentum restarts if
# it is above this share of the predicted change.
_ALLOWED = 0.5
# The radius is multiplied by these after a rejection, after a step, and after one whose mismatch
# was a quarter of what is allowed.
_SHRINKS, _KEEPS, _GROWS = 1 / 3, 1.5, 4.0
# The field counts as affine while the mismatch is below this share of the predicted change.
_AFFINE = 1e-3
# Then up to this many steps in a row go unchecked. Their probes are as long as that many steps, so
# that an error in the predicted residual is not amplified by the differences taken from it.
_MOST_UNCHECKED = 31
# A gradient carries about this many rounding errors of the params, times the field's steepness.
_ROUNDING = 2
# Extragradient takes over if so many steps do not cut the residual to this share. The number
# doubles each time, and is also the number of its steps.
_PATIENCE, _PROGRESS = 20, 0.9
# Its step times the field's steepness must be below 1. It aims lower, to be seldom refused.
_SAFE, _AIMED = 0.9, 0.7
# Under a projection, the η of the natural residual stays within this factor of 1 / steepness.
_DRIFT = 8


class Control(NamedTuple):
    """The scalars that steer the calls. `AutoMegState.control` holds them as a dict.

    Attributes:
        phase: where the loop's params are.
        since_restart: the number of steps since the momentum was restarted.
        affine_steps: the number of steps between checks, less one.
        unchecked: how many of those are still to come.
        idle: the number of checks since the last progress. Below 0, extragradient is running.
        patience: the number of checks without progress at which extragradient takes over.
        record: the residual at the last progress, or 0 before the first.
        radius: the length of the longest step to propose, or 0 before the first gradient.
        steepness: the largest recent ratio of a change in the field to the move that made it.
        residual_step: under a projection, the η of the natural residual.
        probe_rate: the factor on the residual in the latest first probe or look-ahead.
    """

    phase: jax.Array
    since_restart: jax.Array
    affine_steps: jax.Array
    unchecked: jax.Array
    idle: jax.Array
    patience: jax.Array
    record: jax.Array
    radius: jax.Array
    steepness: jax.Array
    residual_step: jax.Array
    probe_rate: jax.Array


def first_control(dtype: np.dtype) -> Control:
    """Returns the control before the first call, as NumPy's scalars."""
    counts = np.array([ITERATE, 0, 0, 0, 0, _PATIENCE], np.int32)
    return Control(*counts, *np.array([0, 0, 0, 0, 0], dtype))


class Reading(NamedTuple):
    """The norms that a call has measured. The residual is the natural one under a projection.

    Attributes:
        finite: whether the gradient is finite.
        size: the norm of the params.
        distance: their distance from the iterate.
        residual: the residual at the iterate.
        found: that at the params.
        change: the distance between those two residual vectors.
        field_change: the same for the gradients.
        probed: the norm of the change over the first probe.
        velocity: the length of the last step.
        predicted: the norm of the change that was predicted for it.
        mismatch: the distance of `change` from that prediction.
    """

    finite: jax.Array
    size: jax.Array
    distance: jax.Array
    residual: jax.Array
    found: jax.Array
    change: jax.Array
    field_change: jax.Array
    probed: jax.Array
    velocity: jax.Array
    predicted: jax.Array
    mismatch: jax.Array


class Plan(NamedTuple):
    """What a call does to the vectors.

    Attributes:
        control: the next one. Its phase says where the params go.
        accepts: whether the params become the iterate.
        proposes: whether the velocity becomes the model's best step.
        extragradient: whether it becomes extragradient's step.
        advance: the multiple of the new velocity by which the iterate moves, without a check.
        probe_rate: the factor on the vector along which the params probe or look ahead.
        rejected: whether a step was taken back.
    """

    control: Control
    accepts: jax.Array
    proposes: jax.Array
    extragradient: jax.Array
    advance: jax.Array
    probe_rate: jax.Array
    rejected: jax.Array


def _checked(control: Control, seen: Reading, eps: float, free: bool) -> tuple[Control, jax.Array]:
    """Judges a proposed point. Returns the control, and whether the point is kept."""
    rounding = _ROUNDING * eps * control.steepness * seen.size
    mismatch = seen.mismatch - rounding
    kept = (mismatch <= _ALLOWED * seen.residual) | (seen.found < _PROGRESS * seen.residual)
    was_extragradient = control.idle < 0  # That step was tested at its look-ahead point.
    kept |= was_extragradient
    growth = jnp.where(mismatch <= _ALLOWED / 4 * seen.residual, _GROWS, _KEEPS)
    grown = jnp.maximum(growth * seen.velocity, control.radius)
    # Curvature cannot spoil a step as short as a probe. Noise can, and must go on showing.
    shrunk = jnp.maximum(_SHRINKS * seen.velocity, eps**0.5 * seen.size)
    radius = jnp.where(kept, grown, shrunk)

    linear = kept & ~was_extragradient & (mismatch <= _ALLOWED * seen.predicted)
    # Long probes would leave a feasible set. At the rounding floor there is nothing to save.
    affine = linear & free & (mismatch <= _AFFINE * seen.predicted) & (rounding < seen.predicted)
    affine_steps = jnp.where(affine, jnp.minimum(2 * control.affine_steps + 1, _MOST_UNCHECKED), 0)
    control = control._replace(
        radius=radius,
        since_restart=jnp.where(linear, control.since_restart, 0),
        affine_steps=affine_steps,
        unchecked=affine_steps,
    )
    return control, kept


def _watch_progress(control: Control, residual: jax.Array) -> Control:
    """Counts one more check, and hands over to extragradient if too many have gained nothing."""
    gains = (residual < _PROGRESS * control.record) | (control.record == 0)
    # On an affine field, any gain is at least what extragradient would have had.
    gains |= (control.affine_steps == _MOST_UNCHECKED) & (residual < (1 - _AFFINE) * control.record)
    idle = jnp.where(gains & (control.idle >= 0), 0, control.idle + 1)
    hands_over = idle >= control.patience
    patience = jnp.where(hands_over, jnp.minimum(2 * control.patience, 2**20), control.patience)
    return control._replace(
        idle=jnp.where(hands_over, -patience, idle),
        patience=patience,
        record=jnp.where(gains | (idle == 0), residual, control.record),
    )


def _probe_rate(
    control: Control, seen: Reading, residual: jax.Array, stride: jax.Array, eps: float, free: bool
) -> jax.Array:
    """Returns the factor on the vector along which the params go in the `control`'s phase.

    `residual` is that at the iterate, and `stride` is the length of the step that led there.
    """
    # A probe of √eps balances the field's curvature against the rounding of a difference.
    length = jnp.minimum(eps**0.5 * jnp.maximum(seen.size, 1), control.radius)
    length = jnp.maximum(length, jnp.where(control.affine_steps > 0, _MOST_UNCHECKED * stride, 0))
    first = length * reciprocal(residual)
    if not free:  # So far along the natural residual, the params are still in the set.
        first, length = jnp.minimum(first, control.residual_step), seen.distance
    second = length * reciprocal(seen.change)
    look_ahead = jnp.minimum(
        _AIMED * reciprocal(control.steepness), control.radius * reciprocal(residual)
    )
    is_first, is_second = control.phase == FIRST_PROBE, control.phase == SECOND_PROBE
    return jnp.select([is_first, is_second], [first, second], look_ahead)


def _renewed(control: Control, seen: Reading) -> tuple[Control, jax.Array]:
    """Returns the control with an η that suits the steepness, and whether that is a new one."""
    drift = control.residual_step * control.steepness
    has_drifted = (drift > _DRIFT) | ((drift > 0) & (drift < 1 / _DRIFT))
    renews = has_drifted | (control.residual_step == 0)
    # Before the first probe, η is the step that would move the params by their own size.
    guess = jnp.maximum(seen.size, 1) * reciprocal(seen.field_change)
    step = jnp.where(control.steepness > 0, reciprocal(control.steepness), guess)
    return select(renews, control._replace(residual_step=step, record=0 * step), control), renews


def plan(control: Control, seen: Reading, step: Step, eps: float, free: bool) -> Plan:
    """Decides a call. `step` is the model's best, which matters only at the second probe."""
    phase = control.phase
    at_iterate, at_proposal, at_first, at_second, at_look_ahead = (
        seen.finite & (phase == each)
        for each in (ITERATE, PROPOSAL, FIRST_PROBE, SECOND_PROBE, LOOK_AHEAD)
    )
    secant = seen.field_change * reciprocal(seen.distance)
    # A probe sees only some directions, so the steepness is allowed to fall only slowly.
    resolved = seen.field_change * reciprocal(jnp.maximum(seen.distance, eps**0.5 * seen.size / 2))
    has_probed = (at_first | at_second | at_look_ahead) & (seen.distance > 0)
    steepness = jnp.maximum(resolved, _PROGRESS * control.steepness)
    control = control._replace(
        steepness=jnp.where(has_probed, steepness, control.steepness),
        radius=jnp.where(control.radius > 0, control.radius, jnp.maximum(seen.size, 1)),
    )

    checked, kept = _checked(control, seen, eps, free)
    checked = _watch_progress(checked, jnp.where(kept, seen.found, seen.residual))
    control = select(at_proposal, checked, control)
    accepts = begins = at_iterate | (at_proposal & kept)
    if not free:  # With a new η, the residual at the iterate has to be read again.
        renewed, renews = _renewed(control, seen)
        control, begins = select(accepts, renewed, control), accepts & ~renews
    extragradient = at_look_ahead & (control.probe_rate * secant <= _SAFE)
    looks_again = at_look_ahead & ~extragradient
    skips = at_second & (control.unchecked > 0) & ~step.damped
    begins |= skips | looks_again
    following = jnp.select(
        [begins & (control.idle < 0), begins, at_first, at_second | extragradient],
        [LOOK_AHEAD, FIRST_PROBE, SECOND_PROBE, PROPOSAL],
        ITERATE,
    )

    # A gradient that is not finite may mean that the params have left the field's domain. If the
    # iterate was never checked it may have done so too, and then the last step is undone.
    strayed = ~seen.finite & (phase != ITERATE)
    radius = jnp.where(phase == PROPOSAL, seen.velocity, control.radius)
    radius = jnp.where(strayed, _SHRINKS * radius, control.radius)
    undoes = strayed & (phase == FIRST_PROBE) & (control.unchecked < control.affine_steps)

    control = control._replace(
        phase=following,
        since_restart=control.since_restart + at_second.astype(np.int32),
        unchecked=control.unchecked - skips.astype(np.int32),
        radius=jnp.maximum(radius, eps * jnp.maximum(seen.size, eps)),
    )
    starts_afresh = (following == ITERATE) | (following == LOOK_AHEAD)
    control = select(starts_afresh, without_momentum(control), control)
    residual = jnp.select([accepts, skips], [seen.found, step.residual], seen.residual)
    stride = jnp.where(skips, step.length, seen.velocity)
    rate = _probe_rate(control, seen, residual, stride, eps, free)
    return Plan(
        control=control._replace(probe_rate=jnp.where(begins, rate, control.probe_rate)),
        accepts=accepts,
        proposes=at_second,
        extragradient=extragradient,
        advance=skips.astype(rate.dtype) - undoes.astype(rate.dtype),
        probe_rate=rate,
        rejected=(at_proposal & ~kept) | looks_again,
    )


def always_checking(control: Control) -> Control:
    """Returns the control with no unchecked step to come."""
    none = jnp.zeros_like(control.unchecked)
    return control._replace(affine_steps=none, unchecked=none)


def without_momentum(control: Control) -> Control:
    """Returns the control with nothing kept from earlier steps but the radius."""
    return always_checking(control)._replace(since_restart=jnp.zeros_like(control.since_restart))


def hyperparams_of(control: Control, seen: Reading, step: Step) -> Hyperparams:
    """Returns a step of the model in MEG's terms.

    The first probe moved by `-probe_rate v`, and the second along the change that this made.
    """
    first, second, momentum = step.weights
    second_rate = seen.distance * reciprocal(seen.probed)
    a, b = -first * control.probe_rate, -second * second_rate * control.probe_rate
    return as_hyperparams(a, b, momentum, reciprocal(control.steepness))
