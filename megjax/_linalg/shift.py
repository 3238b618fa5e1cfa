"""The search for the shift σ in `(A + σ I) y = -r`, for a solver that can try several.

σ is the sum of two parts, each as small as it can be:

- The dynamics `ẏ = -A y` *run away* along an eigenvalue that is more negative than it is imaginary.
  Newton's step goes against them there, towards a root that the players would leave. A shift above
  their rate reverses the step, so that it *follows* them.
- A further shift shortens the step until it is within the trust region.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, vary_like
from megjax._core.coefficients import on_plane, runaway_rate
from megjax._core.tree import FALSE, Array, finfo, int32, reciprocal, select, square
from megjax._linalg.direct import ridge
from megjax._linalg.linear import Direction
from megjax._linalg.matrices import dot

# With σ at twice the rate of dynamics that run away, the step would be as long as Newton's. A field
# that grows exponentially would then miss its prediction by 72%, and at this factor by 28%.
SHIFT_PER_RUNAWAY = 2.5
# A shift that proves too small grows by up to this factor for the next try.
SHIFT_GROWTH = 4
# The search solves the small system at most this many times.
_MOST_TRIES = 8
# A shortened step should use at least this share of the radius, or its shift was needlessly large.
_LEAST_RADIUS_SHARE = 0.5
# A rate below this many ridges of its row may be only the rounding of that row.
_SIGNIFICANT_RIDGES = 100


def runaway_on_diagonal(matrix: Array) -> Array:
    """Returns the greatest rate at which the dynamics run away along one param, or 0."""
    # A negative diagonal entry is a loss that curves downwards along one of its own params.
    # Entries of opposite signs across the diagonal rotate the dynamics instead.
    diagonal = xp.diagonal(matrix)
    diagonal_of_square = (matrix * matrix.T).sum(axis=1)
    rotation = xp.sqrt(xp.maximum(diagonal**2 - diagonal_of_square, 0))
    rates = -diagonal - rotation
    rounding = _SIGNIFICANT_RIDGES * ridge(abs(matrix).max(axis=1))
    return xp.where(rates > rounding, rates, 0).max()


def runaway_along(
    move: Array, change: Array, rhs: Array, rhs_image: Array, known_rate: Array
) -> Array:
    """Returns the rate at which the dynamics run away in a plane, or `known_rate` if that is more.

    The plane is that of `move` and the unit vector `rhs`, which A maps to `change` and `rhs_image`.
    """
    eps = float(finfo(rhs.dtype).eps)
    normalizer = reciprocal(xp.sqrt(square(move)))
    plane = xp.stack([normalizer * move, rhs])
    images = xp.stack([normalizer * change, rhs_image])
    restricted = on_plane(dot(plane, plane.T), dot(plane, images.T), eps)
    return xp.fmax(known_rate, runaway_rate(*restricted, eps))


class _Search(NamedTuple):
    """The state of the search for σ.

    Attributes:
        tries: the number of solves.
        runaway_shift: the part of σ that makes the move follow the dynamics.
        radius_shift: the part that keeps it within the radius.
        direction: the latest solution.
        done: whether that will do.
    """

    tries: Array
    runaway_shift: Array
    radius_shift: Array
    direction: Direction
    done: Array


def shifted_direction(
    solve: Callable[[Array], tuple[Array, Array, Array]],
    *,
    rhs: Array,
    rhs_image: Array,
    known_rate: Array,
    radius: Array,
    nearby: Array,
) -> Direction:
    """Returns the solution for the least σ that will do, in the coordinates of `solve`.

    Args:
        solve: maps σ to the vectors y and `A y`, and to the norm of the inverse.
        rhs: the right-hand side `-r`.
        rhs_image: A times that.
        known_rate: the rate at which the dynamics are known to run away.
        radius: the longest step that is allowed.
        nearby: a step shorter than this may go against the dynamics.
    """

    def try_shift(search: _Search) -> _Search:
        move, change, inverse_norm = solve(search.runaway_shift + search.radius_shift)
        length = xp.fmin(xp.sqrt(square(move)), np.inf)  # NaN counts as too long.
        is_unshifted = search.tries == 0
        is_damped = search.radius_shift > 0

        # Only Newton's own step is tested for going against the dynamics.
        rate = runaway_along(move, change, rhs, rhs_image, known_rate)
        must_reverse = is_unshifted & (rate > 0) & (length > nearby)
        runaway_shift = xp.where(must_reverse, SHIFT_PER_RUNAWAY * rate, search.runaway_shift)

        # On a monotone system, σ = 1 / radius is enough. From there σ falls towards the least that
        # is enough, without passing it, because `σ |y|` rises with σ.
        radius_share = length / radius
        rescaled = search.radius_shift * xp.minimum(radius_share, SHIFT_GROWTH)
        radius_shift = xp.where(is_damped, rescaled, 1 / radius)
        is_long_enough = ~is_damped | (radius_share >= _LEAST_RADIUS_SHARE)
        fits = (radius_share <= 1) & is_long_enough

        direction = Direction(
            move=move,
            change=change,
            length=length,
            damped=is_damped,
            follows=runaway_shift > 0,
            inverse_norm=xp.where(is_unshifted, inverse_norm, search.direction.inverse_norm),
        )
        tries = search.tries + 1
        return _Search(
            tries=tries,
            runaway_shift=runaway_shift,
            # The reversed step has a length of its own, which may be within the radius.
            radius_shift=xp.where(must_reverse, 0, radius_shift),
            direction=direction,
            done=(fits & ~must_reverse) | (tries >= _MOST_TRIES),
        )

    zero = rhs.dtype.type(0)
    no_move = Direction(
        move=xp.zeros_like(rhs),
        change=xp.zeros_like(rhs),
        length=zero,
        damped=FALSE,
        follows=FALSE,
        inverse_norm=zero,
    )
    first = _Search(
        tries=int32(0),
        runaway_shift=zero,
        radius_shift=zero,
        direction=no_move,
        done=FALSE,
    )
    first = vary_like(first, rhs_image, known_rate, radius)
    direction = loop(lambda search: ~search.done, try_shift, first).direction
    return select(xp.isfinite(direction.length), direction, no_move)
