"""The active face: the directions that the tight constraints leave free.

It is the range of D, the derivative of the proximal map at `w - η v`. The natural residual has the
Jacobian `(I - D) / η + D J`.
"""

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import pinned, repeat, vary_like
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    divide,
    each,
    epsilon,
    finfo,
    multiply,
    norm,
    peak,
    reciprocal,
    subtract,
)
from megjax._linalg.jacobian import Map
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator, jacobian

# A move of this many rounding errors survives the arithmetic of a projection.
_INSIDE = 64
# A projection is tested at a point this many times the params' size away.
_FAR = 4


def field_jacobian(
    problem: Problem, params: Tree, value: Tree = None, *, transposed: bool = False
) -> Operator:
    """Returns J at `params`, where the field is `value`, in the problem's coordinates."""
    own = jacobian(
        problem.field,
        multiply(params, problem.columns),
        value=None if value is None else divide(value, problem.rows),
        sizes=problem.columns,
        transposed=transposed,
    )
    # The scaled vector is formed once. Otherwise XLA scales each entry wherever the field reads it,
    # which doubles the scattered reads of a game on a graph.
    forward = lambda u: own.forward(pinned(u))  # noqa: E731
    return own._replace(forward=forward).between(problem.rows, problem.columns)


def pushed(problem: Problem, params: Tree, value: Tree, step: Tree) -> Tree:
    """Returns `w - η v`, moved by a rounding error so that no entry lies exactly on a bound.

    There `jnp.clip` has the derivative ½, which is that of neither side. An entry moves the way
    that the field pushes it, even if the push was too weak to survive rounding. Without a push, it
    moves out of the set, which gives the derivative of `sets.Box`. `step` is an η for each entry.
    """

    def least_move(x: Array) -> Array:
        info = finfo(x.dtype)
        least = xp.maximum(2 * info.eps * abs(x), info.tiny / info.eps)
        return xp.zeros_like(x) if x.dtype.kind == "c" else cast(least, x.dtype)

    def directed(move: Array, v: Array, above: Array, kept: Array) -> Array:
        upwards = ((v == 0) & (above != kept)) | (v.real < 0)
        return move * (2 * upwards.astype(move.dtype) - 1)

    point = subtract(params, multiply(value, step))
    moves = each(least_move, point)
    above = combine((1, point), (1, moves))
    return combine(
        (1, point), (1, each(directed, moves, value, above, problem.project(above, step)))
    )


def just_inside(problem: Problem, params: Tree, size: Tree) -> Tree:
    """Moves the entries that rest on a bound inwards, by a few rounding errors of their `size`.

    On the bound a field such as `√w` has an infinite slope, which even a tangent of 0 turns to NaN.
    """
    move = combine((_INSIDE * epsilon(params), multiply(noise_like(params, 0), problem.tied(size))))
    ends = [problem.project(combine((1, params), (sign, move))) for sign in (1, -1)]
    return combine((0.5, ends[0]), (0.5, ends[1]))


def tangent(problem: Problem, point: Tree, step: Tree, sizes: Tree = None) -> Map:
    """Returns the product with D at `point`. `sizes` sets the length of any finite difference."""
    assert problem.prox is not None
    own = jacobian(
        problem.prox,
        multiply(point, problem.columns),
        problem.own_steps(point, step),
        sizes=problem.columns if sizes is None else multiply(sizes, problem.columns),
    )
    return lambda u: divide(own.forward(multiply(u, problem.columns)), problem.columns)


def on_face(precondition: Map, face: Map, step: Tree) -> Map:
    """Returns a preconditioner for `(I - D) / η + D J`, given one for J, the map D, and η."""

    def restricted(residual: Tree) -> Tree:
        kept = face(residual)
        return combine((1, face(precondition(kept))), (1, multiply(subtract(residual, kept), step)))

    return restricted


def linear_model(problem: Problem, params: Tree, value: Tree) -> tuple[Map, Map | None]:
    """Returns the product with the Jacobian of the natural residual, and its preconditioner.

    If the game has a preconditioner, the product includes it.
    """
    product = by_field = field_jacobian(problem, params, value).forward
    precondition = problem.preconditioner_at(params)
    if problem.prox is not None:
        step = each(lambda _: problem.step, params)
        face = tangent(problem, pushed(problem, params, value, step), step)
        precondition = precondition and on_face(precondition, face, step)

        def product(u: Tree) -> Tree:
            kept = face(combine((1, u), (-problem.step, by_field(u))))
            return combine((1 / problem.step, subtract(u, kept)))

    if precondition is None:
        return product, None
    return lambda u: precondition(product(u)), precondition


def moves_its_own_result(problem: Problem, params: Tree, value: Tree) -> Array:
    """Returns whether the projection is none, as far as two points along the field can show."""
    eps = epsilon(params)

    def test(turn: Array, found: Array) -> Array:
        far = _FAR * xp.maximum(peak(params), 1) * reciprocal(peak(value))
        point = combine((1, params), (-xp.where(turn == 0, problem.step, far), value))
        once = problem.project(point)
        first, second = norm(subtract(point, once)), norm(subtract(once, problem.project(once)))
        return found | ((second > first / 10) & (second > _INSIDE * eps * norm(point)))

    return repeat(2, test, vary_like(np.False_, params, value))
