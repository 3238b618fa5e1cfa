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
    if precondition is not None:
        natural = precondition(natural)
    return Origin(run.params, run.value, natural, reciprocal(norm(natural)))


def _with_zeros_kept(game: Problem, projected: Tree, aimed: Tree) -> Tree:
    """Undoes what a projection adds to the zeros of a point that is feasible but for rounding.

    A simplex spreads that rounding over all its entries. A logarithm is then finite where it should
    be infinite, yet too steep to leave.
    """

    def of_leaf(projected: Array, aimed: Array, group_size: Array) -> Array:
        return xp.where((aimed == 0) & (group_size > 0), 0, projected)

    return each(of_leaf, projected, aimed, game.tied(moduli(aimed)))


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
        rounding: the move's length times the Jacobian's norm, to which its rounding is due.
        share: if below 1, the move ends that far towards its projected end.
        precondition: that of the origin.
        of_field: whether `change` is that of the field, whose residual is then the prediction. Such
            a move comes from a model that knows the bounds, and so is feasible.

    Returns:
        The point, and the *mismatch*: the error of the prediction beyond rounding, as a share of
        the residual at the origin. NaN counts as infinity.
    """
    aimed = combine((1, origin.params), (1, move))
    params = game.project(aimed)
    if of_field and game.tie is not None:
        params = _with_zeros_kept(game, params, aimed)
    if share is not None and game.prox is not None:
        short_of_end = combine((1 - share, origin.params), (share, params))
        params = select(share < 1, short_of_end, params)

    value = game.value(params)
    natural = game.natural(params, value)
    if precondition is not None:
        natural = precondition(natural)
    if of_field:
        predicted_value = combine((1, origin.value), (1, change))
        error = subtract(natural, game.natural(params, predicted_value))
    else:
        error = combine((1, natural), (-1, origin.natural), (-1, change))

    mismatch = scaled_norm(error, origin.scale) - epsilon(params) * rounding * origin.scale
    # Unlike `minimum`, `fmin` takes infinity in place of NaN.
    mismatch = xp.maximum(xp.fmin(mismatch, np.inf), 0)
    residual = xp.fmin(scaled_norm(natural, origin.scale), np.inf)
    return Point(params, value, residual), mismatch


def moved(
    run: Run, origin: Origin, point: Point, jacobian_norm: Any, steps: Any, evals: Any
) -> Run:
    """Returns the run at `point`, after so many steps and evaluations."""
    left = xp.maximum(point.residual, finfo(run.merit.dtype).tiny)
    relative_residual = xp.fmin(left / (origin.scale * jacobian_norm * norm(point.params)), 1)
    return run._replace(
        params=point.params,
        value=point.value,
        merit=run.merit + xp.log(left),
        relative_residual=xp.where(jacobian_norm > 0, relative_residual, 0),
        num_steps=run.num_steps + steps,
        num_evals=run.num_evals + evals,
    )
