"""Tests a proposed move against the real field."""

from typing import Any, NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    combine,
    each,
    epsilon,
    finfo,
    moduli,
    norm,
    reciprocal,
    scaled_norm,
    select,
    subtract,
)
from megjax._linalg.jacobian import Map
from megjax._solver.run import Run


class Point(NamedTuple):
    """Params, the field there, and the residual as a share of that at the `Origin`."""

    params: Tree
    value: Tree
    residual: Array


class Origin(NamedTuple):
    """Where a move begins.

    Attributes:
        params: the point.
        value: the field there.
        natural: the residual vector there.
        scale: the reciprocal of its norm.
    """

    params: Tree
    value: Tree
    natural: Tree
    scale: Array

    @property
    def point(self) -> Point:
        """The same as a `Point`."""
        return Point(self.params, self.value, self.scale.dtype.type(1))


def origin_of(game: Problem, run: Run, precondition: Map | None = None) -> Origin:
    """Returns the run's point as an origin. Its residual vector may be `precondition`ed."""
    natural = game.natural(run.params, run.value)
    natural = natural if precondition is None else precondition(natural)
    return Origin(run.params, run.value, natural, reciprocal(norm(natural)))


def attempt(
    game: Problem,
    origin: Origin,
    move: Tree,
    change: Tree,
    rounding: Any = 0,
    share: Any = None,
    precondition: Map | None = None,
    of_field: bool = False,
) -> tuple[Point, Array]:
    """Makes a move, for one evaluation.

    Args:
        game: the game, in the run's coordinates.
        origin: where the move begins.
        move: the change in the params.
        change: the change in the residual vector that is predicted for it.
        of_field: whether `change` is that of the field, whose residual is then the prediction.
        rounding: the move's length times the field's steepness, to which its rounding is due.
        share: if below 1, the move ends that far towards its projected end.
        precondition: that of the origin.

    Returns:
        The point, and the *mismatch*: the error of the prediction beyond rounding, as a share of
        the residual at the origin. NaN counts as infinity.
    """
    aimed = combine((1, origin.params), (1, move))
    params = game.project(aimed)
    if of_field and game.tie is not None:
        # Such a move is feasible but for rounding. A simplex would spread that over its zeros, and
        # a logarithm there is finite, yet too steep to leave.
        sizes = game.tie(moduli(aimed))
        params = each(
            lambda x, w, size: xp.where((w == 0) & (size > 0), 0, x), params, aimed, sizes
        )
    if share is not None and game.prox is not None:
        params = select(share < 1, combine((1 - share, origin.params), (share, params)), params)
    value = game.value(params)
    found = game.natural(params, value)
    found = found if precondition is None else precondition(found)
    if of_field:
        error = subtract(found, game.natural(params, combine((1, origin.value), (1, change))))
    else:
        error = combine((1, found), (-1, origin.natural), (-1, change))
    mismatch = scaled_norm(error, origin.scale) - epsilon(params) * rounding * origin.scale
    residual = xp.fmin(scaled_norm(found, origin.scale), np.inf)
    return Point(params, value, residual), xp.maximum(xp.fmin(mismatch, np.inf), 0)


def moved(run: Run, origin: Origin, point: Point, steepness: Any, steps: Any, evals: Any) -> Run:
    """Returns the run at `point`, after so many steps and evaluations."""
    left = xp.maximum(point.residual, finfo(run.merit.dtype).tiny)
    relative = xp.fmin(left / (origin.scale * steepness * norm(point.params)), 1)
    return run._replace(
        params=point.params,
        value=point.value,
        merit=run.merit + xp.log(left),
        relative=xp.where(steepness > 0, relative, 0),
        num_steps=run.num_steps + steps,
        num_evals=run.num_evals + evals,
    )
