"""Decides whether more steps are futile. A *lull* is the evaluations since the last progress."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from megjax._solver.run import Ledger

# The lull after which the rounding floor is measured.
LULL = 64

# A method has a floor of its own, as momentum amplifies rounding. It *jitters* there if it is
# within this many floors, or has shed all but this many rounding errors of its first residual,
_AMPLIFIED, _ROUNDINGS = 16, 100
# and has gained nothing for this many evaluations and for a third of the run. Rounds double in
# length, so a half would take two of them, and one of two often gains a little by chance.
_JITTER_LULL = 256

# Steps can be so short that they round away. A run is *frozen* within this many floors,
_SHORT_STEPS = 1e4
# if a fixed method's residual changes by less than this share between verdicts,
_UNMOVED = 1e-4
# or self-tuning, which often rests for a round, has a lull of twice this plus twice the run before.
_FROZEN_LULL = 512

# Self-tuning is *lost* anywhere after a lull this many times the run before it plus `LULL`.
# Extragradient, its last resort, can circle for long before it gains.
_LOST = 32
# Under a projection it may cross many faces with no gain to show, so this stands in for `LULL`.
_CONSTRAINED_LULL = 512


class Calm(NamedTuple):
    """What a verdict found out about a lull.

    Attributes:
        floor: the rounding floor, or 0 unless it was just measured.
        reached: whether rounding explains the residual in every entry.
        coarse: whether the field has less precision than its dtype, and that explains the residual.
        change: the share by which the residual has changed since the last verdict.
        distant: whether the backward error is known to be large, however small the residual looks.
    """

    floor: jax.Array
    reached: jax.Array
    coarse: jax.Array
    change: jax.Array
    distant: jax.Array


def has_stalled(
    ledger: Ledger, num_evals: jax.Array, calm: Calm, adaptive: bool, constrained: bool, eps: float
) -> jax.Array:
    """Returns whether the run is at the floor, jitters, is frozen or is lost."""
    lull = num_evals - ledger.best_at
    shed = (ledger.best_merit <= math.log(_ROUNDINGS * eps)) & ~(calm.distant & adaptive)
    noisy = (ledger.best_residual <= _AMPLIFIED * calm.floor) | shed | calm.coarse
    jitters = noisy & (lull >= jnp.maximum(_JITTER_LULL, num_evals // 3))
    stuck = lull // 2 >= _FROZEN_LULL + ledger.best_at if adaptive else calm.change <= _UNMOVED
    frozen = (ledger.best_residual <= _SHORT_STEPS * calm.floor) & stuck
    lost = adaptive & (
        lull // _LOST >= (_CONSTRAINED_LULL if constrained else LULL) + ledger.best_at
    )
    return calm.reached | jitters | frozen | lost
