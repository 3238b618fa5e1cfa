"""A search along a line, which crosses a plateau of the residual in a few evaluations.

Where the Jacobian is singular along the residual, as along an edge of a linear program, no step
changes the residual, and steps of a safe length would take for ever. So the search doubles a move
for as long as the residual stays the same, and then bisects for the plateau's end.
"""

from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop
from megjax._core.problem import Problem
from megjax._core.tree import Array, Tree, combine, int32, norm, select, zeros_like
from megjax._solver.trial import Origin, Point, attempt

# The residual counts as unchanged along a move if it differs by at most this share.
_UNCHANGED = 0.2
# A bracket around the end of a plateau is narrowed to this share of its distance.
_BRACKET = 1 / 32
# One search goes at most this many times as far as the move that it follows.
_FARTHEST = 2.0**40


class Line(NamedTuple):
    """A search along `origin + t move`.

    Attributes:
        best: the point to go on from.
        good: the greatest t at which the residual was unchanged, or 0.
        bad: the least t at which it was not, or infinity.
        trial: the next t, or 0 when the search is over.
        tries: the number of evaluations.
    """

    best: Point
    good: Array
    bad: Array
    trial: Array
    tries: Array


def follow(
    game: Problem, origin: Origin, reached: Point, move: Tree, jacobian_norm: Array, budget: Array
) -> Line:
    """Takes `move` if it leads to a better point than the one `reached`, or crosses a plateau."""
    rounding = jacobian_norm * norm(move)
    no_change = zeros_like(move)

    def try_point(last: Line) -> Line:
        t = last.trial
        found, mismatch = attempt(game, origin, combine((t, move)), no_change, t * rounding)
        unchanged = mismatch <= _UNCHANGED
        better = found.residual < last.best.residual
        # The move itself has to be better. Beyond it, a point must still be on the plateau, or
        # under a projection have found a better face.
        takes_longer_move = unchanged | (better & (game.prox is not None))
        takes = xp.where(t > 1, takes_longer_move, better)

        good = xp.where(unchanged, t, last.good)
        bad = xp.where(unchanged, last.bad, t)
        doubled = xp.where(good < _FARTHEST, 2 * good, 0)
        bracket_is_wide = bad - good > xp.maximum(_BRACKET * good, 1)
        midpoint = xp.where(bracket_is_wide, (good + bad) / 2, 0)

        tries = last.tries + 1
        goes_on = (tries < budget) & (unchanged | ~takes)
        return Line(
            best=select(takes, found, last.best),
            good=good,
            bad=bad,
            trial=xp.where(goes_on, xp.where(xp.isinf(bad), doubled, midpoint), 0),
            tries=tries,
        )

    number = origin.scale.dtype.type
    first = Line(
        best=reached,
        good=number(0),
        bad=number(np.inf),
        trial=xp.where(budget > 0, number(1), number(0)),
        tries=int32(0),
    )
    return loop(lambda line: line.trial > 0, try_point, first)
