"""The linear model of `"newton"` for a game whose sets and penalties can be smoothed.

Only the field is linearized, and the bounds stay as they are. So one step finds the active face,
and solves a linear or quadratic program or a matrix game.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, vary_like
from megjax._core.problem import Problem
from megjax._core.tree import Array, divide, multiply, norm, reciprocal
from megjax._geometry.face import field_jacobian
from megjax._linalg.dense import as_tree, as_vector, matrix_of, runaway_on_diagonal, sketch_of
from megjax._linalg.linear import FOLLOWING, Direction, Model, runaway_along
from megjax._solver.path import Path, Smoothed, follow_path
from megjax._solver.trial import Origin

# The first σ can be followed by one that turns the step round, and by one that makes it solvable.
_MOST_SHIFTS = 3
# The path aims this far below the target, since one more iteration costs less than another step.
_MARGIN = 0.1


class Wishes(NamedTuple):
    """What the damped step asks of its model.

    Attributes:
        shift: a guess at σ.
        target: the share of the residual that may be left.
        radius: the longest step that will be tried first.
        nearby: a step shorter than this may go against the dynamics.
        affordable: whether the budget allows a Jacobian.
    """

    shift: Array
    target: Array
    radius: Array
    nearby: Array
    affordable: Array


class _Search(NamedTuple):
    """The search for σ. `follows` tells whether it was raised to go with the dynamics."""

    path: Path
    shift: Array
    follows: Array
    tries: Array
    over: Array


def bounded_model(game: Problem, origin: Origin, wishes: Wishes) -> Model:
    """Returns the model of the field times `origin.scale`, which holds its one `Direction`.

    The step solves the linearized game with σ added to its Jacobian. σ is raised if the step would
    go against dynamics that run away, or if that game has no answer.
    """
    like, wanted = origin.params, -as_vector(origin.natural) * origin.scale
    matrix = matrix_of(field_jacobian(game, origin.params, origin.value).forward, like)
    size, steepness = len(matrix), abs(matrix).max()
    identity, image = xp.eye(size, dtype=matrix.dtype), xp.dot(matrix, wanted, precision="highest")

    # The path finds scales of its own, and so starts from the problem's units.
    own = dataclasses.replace(game, columns=None, rows=None)
    params, value = multiply(origin.params, game.columns), divide(origin.value, game.rows)
    ones = as_tree(xp.ones_like(wanted), like)
    rows, columns = (as_vector(multiply(ones, x)) for x in (game.rows, game.columns))

    def try_shift(last: _Search) -> _Search:
        shifted = (matrix + last.shift * identity) / rows[:, None] / columns[None]
        path = follow_path(own, params, value, shifted, _MARGIN * wishes.target, ~last.over)
        move = path.move / columns
        moving = move != 0
        among_moving = xp.where(moving[:, None] & moving[None], matrix, 0)
        change = xp.dot(matrix, move, precision="highest")
        rate = runaway_along(move, change, wanted, image, runaway_on_diagonal(among_moving))
        turns_round = ~last.follows & (rate > 0) & (norm(move) > wishes.nearby)
        # On a monotone game this σ keeps the step within the radius.
        solvable = xp.maximum(4 * last.shift, reciprocal(origin.scale * wishes.radius))
        shift = xp.where(path.solved, last.shift, solvable)
        shift = xp.where(turns_round, xp.maximum(shift, FOLLOWING * rate), shift)
        over = (shift <= last.shift) | (last.tries + 1 >= _MOST_SHIFTS)
        shift = xp.where(over, last.shift, shift)
        return _Search(path, shift, last.follows | turns_round, last.tries + 1, over)

    zeros, zero = xp.zeros_like(wanted), wanted.dtype.type(0)
    nowhere = Path(zeros, np.False_, zeros, zeros + 1, zero)
    first = _Search(nowhere, wishes.shift, np.False_, np.int32(0), ~wishes.affordable)
    last = loop(lambda search: ~search.over, try_shift, vary_like(first, matrix, *wishes))

    path, move = last.path, last.path.move / columns
    change = origin.scale * xp.dot(matrix, move, precision="highest")
    steepness = origin.scale * xp.where(steepness > 0, steepness, 1 / game.step)
    direction = Direction(
        move=as_tree(move, like),
        change=as_tree(change, like),
        length=norm(move),
        damped=np.False_,
        follows=last.follows,
        inverse=path.condition * reciprocal(steepness),
    )
    # The natural residual's Jacobian has the eigenvalues of `(J - I / η) D + I / η`.
    off_face = identity / game.step
    bent = Smoothed(own, params, path.steps).linearize(path.point, zeros, matrix - off_face)[1]
    products = xp.where(wishes.affordable, np.int32(size), np.int32(0))
    sketch = sketch_of(origin.scale * (bent + off_face))
    return Model(direction, products, np.True_, steepness, sketch)
