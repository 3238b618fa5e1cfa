"""The trend of a sequence of answers, from which a warm start foresees the next one.

A trend is a stack of backward differences: the last move, the change in that move, and so on.
"""

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    anywhere,
    combine,
    divide,
    each,
    norm,
    peak,
    select,
    subtract,
    zeros_like,
)
from megjax._linalg.rows import count_rows, get_row
from megjax._solver.run import Run
from megjax._solver.trial import attempt, moved, origin_of


def next_trend(trend: Tree, move: Tree, count: int) -> Tree:
    """Returns the first `count` differences after the latest `move`.

    `trend` holds those before it, and is None after a cold start. Differences that the sequence is
    too short for are 0.
    """
    zeros = zeros_like(move)
    rows = [zeros if trend is None else move]
    for order in range(count - 1):
        if trend is None or order >= count_rows(trend):
            rows.append(zeros)
            continue
        earlier = get_row(trend, order)
        is_known = anywhere(each(lambda x: x != 0, earlier))
        rows.append(select(is_known, subtract(rows[-1], earlier), zeros))
    return each(lambda *leaves: xp.stack(leaves), *rows)


def extrapolate(trend: Tree, units: Tree) -> Tree:
    """Returns the next move, in `units`: Newton's series, cut where its terms stop falling."""
    rows = [divide(get_row(trend, order), units) for order in range(count_rows(trend))]
    sizes = xp.stack([norm(row) for row in rows])
    is_falling = xp.concatenate([sizes[:1] > 0, sizes[1:] < sizes[:-1]])
    # The weights are 1 up to the first term that does not fall, and 0 from there on.
    weights = xp.cumprod(is_falling.astype(sizes.dtype))
    return combine(*zip(weights, rows, strict=True))


def foresee(problem: Problem, run: Run, trend: Tree, budget: Array) -> Run:
    """Moves a run to where its trend points, for one evaluation, if the residual is less there."""
    game = run.game(problem)
    move = extrapolate(trend, game.columns)

    def attempted(run: Run) -> Run:
        origin = origin_of(game, run)
        found, _ = attempt(game, origin, move, change=zeros_like(move))
        found = select(found.residual < 1, found, origin.point)
        unknown_norm = xp.zeros_like(run.merit)
        return moved(run, origin, found, unknown_norm, steps=0, evals=np.int32(1))

    wanted = (peak(move) > 0) & (budget > 0)
    # The method's state takes no part, so the branch need not carry it.
    return when(wanted, attempted, run._replace(state=None))._replace(state=run.state)
