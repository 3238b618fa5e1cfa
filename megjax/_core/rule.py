"""The MEG update, in the two halves that the optimizer and the solvers share.

The first half folds the momentum and the direct term into the velocity. So the second needs only
the anchor, the velocity and the field at the look-ahead point: two copies of the params as state.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax.typing import ArrayLike

from megjax._backend.arrays import xp
from megjax._core.hyperparams import Hyperparams
from megjax._core.tree import Array, Tree, combine, subtract

Project: TypeAlias = Callable[[Tree], Tree] | None


def is_restart(step: ArrayLike, restart_every: ArrayLike) -> Array:
    """Returns whether step number `step`, counted from 0, drops the momentum."""
    period = xp.asarray(restart_every).astype(np.int32)
    return xp.where(period > 0, step % xp.maximum(period, 1), step) == 0


def _damped(rate: ArrayLike, momentum: ArrayLike, restart: ArrayLike) -> Array:
    return xp.divide(rate, xp.where(restart, 1 + momentum, 1))


def rate_of(hyperparams: Hyperparams, restart: ArrayLike) -> Array:
    """Returns the step along the field at the look-ahead point."""
    return _damped(hyperparams.learning_rate, hyperparams.momentum, restart)


def look_ahead(
    anchor: Tree,
    velocity: Tree,
    value: Tree,
    hyperparams: Hyperparams,
    restart: ArrayLike,
    project: Project = None,
) -> tuple[Tree, Tree]:
    """Returns the look-ahead point and the half-updated velocity, from the field at the anchor.

    With a nonsmooth term, `project` is its proximal map for the step γ.
    """
    _, extrapolation, momentum, direct_rate, _ = hyperparams
    ahead = combine((1, anchor), (-extrapolation, value))
    kept = xp.where(restart, 0, momentum)
    direct = _damped(direct_rate, momentum, restart)
    if project is None:
        return ahead, combine((kept, velocity), (-direct, value))
    # (w - y) / γ stands in for v(w): it has no part that pushes against an active constraint.
    ahead = project(ahead)
    looks = extrapolation != 0
    along_face = xp.where(looks, direct / xp.where(looks, extrapolation, 1), 0)
    offset = subtract(ahead, anchor)
    return ahead, combine(
        (kept, velocity), (along_face, offset), (xp.where(looks, 0, -direct), value)
    )


def commit(
    anchor: Tree,
    velocity: Tree,
    value_ahead: Tree,
    hyperparams: Hyperparams,
    restart: ArrayLike,
    project: Project = None,
) -> tuple[Tree, Tree]:
    """Returns the next iterate and velocity, from `look_ahead`'s velocity and the field there.

    With a nonsmooth term, `project` is its proximal map for the step `rate_of` gives.
    """
    velocity = combine((1, velocity), (-rate_of(hyperparams, restart), value_ahead))
    iterate = combine((1, anchor), (1, velocity))
    if project is None:
        return iterate, velocity
    iterate = project(iterate)
    return iterate, subtract(iterate, anchor)
