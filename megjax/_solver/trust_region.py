"""The radius of trust: how long a step may be for the linear model to hold.

The *mismatch* of a step is the share of the residual by which the field missed the prediction of
that model. It grows with the square of the step's length.
"""

from typing import NamedTuple

from megjax._backend.arrays import xp
from megjax._core.tree import Array

# A step is taken up to this mismatch.
ALLOWED_MISMATCH = 0.5
# Up to this one it is *easy*: a step twice as long would be taken too.
EASY_MISMATCH = ALLOWED_MISMATCH / 4
# The radius changes by these factors after a step that is refused, taken, and easily taken.
_AFTER_REFUSAL, _AFTER_STEP, AFTER_EASY_STEP = 1 / 3, 1.5, 4
# Within one search it grows by at most this factor at once.
_LONGEST_LEAP = 1e3


class Search(NamedTuple):
    """The search for a radius at which the linear model holds.

    Attributes:
        good: the radius of the step that was taken, or 0.
        bad: the least radius that was refused, or infinity.
        radius: the next to try, and in the end that for the next step.
        mismatch: that of the step taken, or else of the last one tried.
        damped: whether the step taken is shorter than Newton's.
        tries: the number of evaluations.
        met_nan: whether a step has met a NaN, so that the next stays off the boundary.
        over: whether the search has ended.
    """

    good: Array
    bad: Array
    radius: Array
    mismatch: Array
    damped: Array
    tries: Array
    met_nan: Array
    over: Array


def next_radius(
    last: Search, length: Array, mismatch: Array, taken: Array, limited: Array
) -> Search:
    """Returns the search after a step of this `length`, which the radius may have `limited`.

    The radius leaps after an easy step that it limited, and shrinks after a refusal. Once it has
    done both, it bisects. The search ends when no much longer step is in sight.
    """
    tried = xp.where(limited, last.radius, length)
    good = xp.where(taken, tried, last.good)
    bad = xp.where(taken, last.bad, tried)

    could_be_longer = limited & (mismatch <= EASY_MISMATCH)
    bracket_is_narrow = bad <= AFTER_EASY_STEP * good
    over = (taken & ~could_be_longer) | bracket_is_narrow | ~(length > 0)

    # The radius to try next, if the search goes on. A leap aims at half of the allowed mismatch.
    leap = tried * xp.clip(xp.sqrt(ALLOWED_MISMATCH / 2 / mismatch), 2, _LONGEST_LEAP)
    shorter = xp.where(good > 0, xp.sqrt(good) * xp.sqrt(bad), _AFTER_REFUSAL * length)
    next_try = xp.where(xp.isinf(bad), leap, shorter)

    # The radius for the next step, if it ends. A whole Newton step is no reason to shrink that.
    mismatch = xp.where(taken | (good == 0), mismatch, last.mismatch)
    next_step = good * xp.where(mismatch <= EASY_MISMATCH, AFTER_EASY_STEP, _AFTER_STEP)
    next_step = xp.where(taken & ~limited, xp.maximum(next_step, last.radius), next_step)

    return last._replace(
        good=good,
        bad=bad,
        radius=xp.where(over & (good > 0), next_step, next_try),
        mismatch=mismatch,
        over=over,
    )
