"""What one Newton step hands to the next: how closely to solve, and whether to go on at all.

The *depth* of a linear solve is the number of products that it may take.
"""

from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._core.tree import TRUE, Array, Tree, cast, int32
from megjax._linalg.linear import SKETCH_SIZE
from megjax._solver.trust_region import Search

# Up to this mismatch the field counts as affine.
AFFINE = 0.05
# On an affine field the depth may be this, or twice the run's evaluations if that is more.
DEEP = 512
# The dynamics lead to no solution if they have run away for so many steps.
MOST_FOLLOWED = 48
# Newton's method hands over after so many steps that do not halve the residual.
_PATIENCE = 8
# It does so at once after a whole step that leaves this share of it.
IDLE = 0.98
# A mismatch of at most so many rounding errors shows that the field is exactly affine.
_EXACT = 100


class Newton(NamedTuple):
    """The state of Newton's method.

    Attributes:
        radius: the longest step to try, or 0 to start from the size of the params.
        shift: a guess at σ.
        depth: the most products for the next linear solve.
        mismatch: that expected of the next step.
        jacobian_norm: about the norm of the Jacobian, or 0 if it is not known.
        since_halved: the number of steps since the least residual was last halved.
        level: the present residual over that least one.
        followed: the number of steps that went with dynamics that run away.
        continues: whether another step should follow.
        previous: the last step, for a solver that makes use of it.
    """

    radius: Array
    shift: Array
    depth: Array
    mismatch: Array
    jacobian_norm: Array
    since_halved: Array
    level: Array
    followed: Array
    continues: Array
    previous: Tree


def first_newton(dtype: np.dtype, previous: Tree = None) -> Newton:
    """Returns the state before the first step."""
    return Newton(
        radius=dtype.type(0),
        shift=dtype.type(0),
        depth=int32(SKETCH_SIZE),
        mismatch=dtype.type(1),
        jacobian_norm=dtype.type(0),
        since_halved=int32(0),
        level=dtype.type(1),
        followed=int32(0),
        continues=TRUE,
        previous=previous,
    )


class Outcome(NamedTuple):
    """What a step did.

    Attributes:
        search: see `Search`.
        left: the residual after it, as a share of that before.
        finished: whether the linear solve met its target, or could do no more.
        follows: whether the dynamics run away here, and the step went with them.
    """

    search: Search
    left: Array
    finished: Array
    follows: Array


def after_step(state: Newton, outcome: Outcome, deepest: Array, free: bool, eps: float) -> Newton:
    """Newton's method continues while the residual falls, or a deeper linear solve would help.

    Args:
        state: that before the step.
        outcome: see `Outcome`.
        deepest: the most products that a linear solve could take now.
        free: whether the model holds wherever the field is affine, as it does not on one face.
        eps: the machine epsilon.
    """
    search, left = outcome.search, outcome.left
    taken = search.good > 0
    whole = taken & ~search.damped & ~outcome.follows
    affine = whole & (search.mismatch <= AFFINE * xp.maximum(1 - left, 0))

    # The depth doubles while the linear solve is what limits a step.
    model_outdid_solve = whole & free & (search.mismatch < left / 2)
    too_shallow = ~outcome.finished & (affine | model_outdid_solve)
    deeper = xp.where(affine & free, deepest, xp.minimum(2 * state.depth, deepest))
    # It halves while the field is. Under a projection it may be wasted on a wrong face, which two
    # products can show.
    on_wrong_face = ~whole & (not free)
    least_depth = xp.where(on_wrong_face, int32(2), xp.minimum(state.depth, SKETCH_SIZE))
    shallower = xp.where(affine, state.depth, xp.maximum(state.depth // 2, least_depth))
    depth = xp.where(too_shallow, deeper, shallower)

    level = state.level * left
    halved = level < 0.5
    since_halved = xp.where(halved, int32(0), state.since_halved + 1)
    # Without a projection, a damped step is on its way somewhere, whatever the residual does.
    is_useful = (left < IDLE) | (taken & ~whole & free)
    # On an affine field, extragradient could not do better than another linear solve.
    can_do_better = (depth > state.depth) | (free & (left < 1 - eps**0.5))
    wants_another_solve = affine & too_shallow & can_do_better

    # An affine field has no other root for the dynamics to lead to, so following them ends at once.
    is_exact = taken & (search.mismatch <= _EXACT * eps)
    followed = cast(outcome.follows, np.int32) * xp.where(is_exact, MOST_FOLLOWED, 1)
    return state._replace(
        radius=search.radius,
        depth=depth,
        # Newton's mismatch shrinks with the residual.
        mismatch=xp.where(whole, search.mismatch * xp.minimum(left, 1), 1),
        since_halved=since_halved,
        level=xp.where(halved, 1, level),
        followed=state.followed + followed,
        continues=wants_another_solve | (is_useful & (since_halved < _PATIENCE)),
    )
