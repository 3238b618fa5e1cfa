"""The linear model of `"newton"` for a game whose sets and penalties can be smoothed.

Only the field is linearized, and the bounds stay as they are. So one step finds the active face,
and solves a linear or quadratic program or a matrix game.
"""

import dataclasses
from typing import NamedTuple

from megjax._backend.arrays import xp
from megjax._backend.control import loop, vary_like
from megjax._core.problem import Problem
from megjax._core.tree import FALSE, TRUE, Array, divide, int32, multiply, norm, reciprocal
from megjax._geometry.face import field_jacobian
from megjax._linalg.dense import sketch_of
from megjax._linalg.linear import Direction, Model
from megjax._linalg.matrices import as_tree, as_vector, dot, matrix_of
from megjax._linalg.shift import (
    SHIFT_GROWTH,
    SHIFT_PER_RUNAWAY,
    runaway_along,
    runaway_on_diagonal,
)
from megjax._solver.path import Path, Smoothed, follow_path
from megjax._solver.trial import Origin

# The first σ can be followed by one that reverses the step, and by one that makes it solvable.
_MOST_TRIES = 3
# The path aims this far below the target, since one more iteration costs less than another step.
_TARGET_MARGIN = 0.1


class Requirements(NamedTuple):
    """The requirements that a damped step puts to its linear model.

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
    """The state of the search for σ.

    Attributes:
        path: the latest solution.
        shift: the σ to try next, or at the end that of the solution.
        follows: whether σ was raised to go with dynamics that run away.
        tries: the number of solves.
        done: whether the solution will do.
    """

    path: Path
    shift: Array
    follows: Array
    tries: Array
    done: Array


def bounded_model(game: Problem, origin: Origin, required: Requirements) -> Model:
    """Returns the model of the field times `origin.scale`, which holds its one `Direction`.

    The step solves the linearized game with σ added to its Jacobian. σ is raised if the step would
    go against dynamics that run away, as `_linalg.shift` explains, or if that game has no answer.
    """
    like = origin.params
    matrix = matrix_of(field_jacobian(game, origin.params, origin.value).forward, like)
    size = len(matrix)
    identity = xp.eye(size, dtype=matrix.dtype)
    rhs = -as_vector(origin.natural) * origin.scale
    rhs_image = dot(matrix, rhs)

    # The path finds scales of its own, and so starts from the problem's units.
    unscaled_game = dataclasses.replace(game, columns=None, rows=None)
    unscaled_params = multiply(origin.params, game.columns)
    unscaled_value = divide(origin.value, game.rows)
    ones = as_tree(xp.ones_like(rhs), like)
    row_factors = as_vector(multiply(ones, game.rows))
    column_factors = as_vector(multiply(ones, game.columns))

    def runaway_rate(move: Array) -> Array:
        # The dynamics cannot run away along an entry that a bound holds.
        is_moving = move != 0
        among_moving = xp.where(is_moving[:, None] & is_moving[None], matrix, 0)
        known_rate = runaway_on_diagonal(among_moving)
        return runaway_along(move, dot(matrix, move), rhs, rhs_image, known_rate)

    def try_shift(search: _Search) -> _Search:
        shifted = matrix + search.shift * identity
        path = follow_path(
            unscaled_game,
            unscaled_params,
            unscaled_value,
            matrix=shifted / row_factors[:, None] / column_factors[None],
            target=_TARGET_MARGIN * required.target,
            wanted=~search.done,
        )
        move = path.move / column_factors

        # On a monotone game this σ keeps the step within the radius.
        radius_shift = reciprocal(origin.scale * required.radius)
        larger_shift = xp.maximum(SHIFT_GROWTH * search.shift, radius_shift)
        shift = xp.where(path.solved, search.shift, larger_shift)

        rate = runaway_rate(move)
        must_reverse = ~search.follows & (rate > 0) & (norm(move) > required.nearby)
        shift = xp.where(must_reverse, xp.maximum(shift, SHIFT_PER_RUNAWAY * rate), shift)

        # The search ends once nothing calls for a larger σ.
        tries = search.tries + 1
        done = (shift <= search.shift) | (tries >= _MOST_TRIES)
        return _Search(
            path=path,
            shift=xp.where(done, search.shift, shift),
            follows=search.follows | must_reverse,
            tries=tries,
            done=done,
        )

    zeros = xp.zeros_like(rhs)
    no_path = Path(
        move=zeros,
        solved=FALSE,
        point=zeros,
        steps=zeros + 1,
        condition=rhs.dtype.type(0),
    )
    first = _Search(
        path=no_path,
        shift=required.shift,
        follows=FALSE,
        tries=int32(0),
        done=~required.affordable,
    )
    last = loop(lambda search: ~search.done, try_shift, vary_like(first, matrix, *required))

    # A constant field, such as that of a linear program, has no slope. Then η sets the scale.
    largest_entry = abs(matrix).max()
    matrix_norm = origin.scale * xp.where(largest_entry > 0, largest_entry, 1 / game.step)
    move = last.path.move / column_factors
    direction = Direction(
        move=as_tree(move, like),
        change=as_tree(origin.scale * dot(matrix, move), like),
        length=norm(move),
        damped=last.shift > required.shift,
        follows=last.follows,
        inverse_norm=last.path.condition * reciprocal(matrix_norm),
    )

    # The natural residual's Jacobian has the eigenvalues of `(J - I / η) D + I / η`.
    off_face = identity / game.step
    projection = Smoothed(unscaled_game, like=unscaled_params, steps=last.path.steps)
    linearized = projection.linearize(last.path.point, smoothing=zeros, matrix=matrix - off_face)
    natural_jacobian = linearized.product + off_face
    return Model(
        held=direction,
        products=xp.where(required.affordable, int32(size), int32(0)),
        finished=TRUE,
        matrix_norm=matrix_norm,
        sketch=sketch_of(origin.scale * natural_jacobian),
    )
