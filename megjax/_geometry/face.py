"""The active face: the directions that the tight constraints leave free.

It is the range of D, the derivative of the proximal map at `w - η v`. The natural residual has the
Jacobian `(I - D) / η + D J`.
"""

from megjax._backend.arrays import xp
from megjax._backend.control import pinned, repeat, vary_like
from megjax._core.problem import Problem
from megjax._core.tree import (
    FALSE,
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
_VISIBLE_ROUNDINGS = 64
# A projection is tested at a point this many times the params' size away.
_TEST_DISTANCE = 4
# A projection leaves its own result in place. One that searches may move it a little, so a function
# fails the test only if its second move is more than its first divided by this.
_LEAST_CONTRACTION = 10


def field_jacobian(
    problem: Problem, params: Tree, value: Tree = None, *, transposed: bool = False
) -> Operator:
    """Returns J at `params`, where the field is `value`, in the problem's coordinates."""
    unscaled = jacobian(
        problem.field,
        multiply(params, problem.columns),
        value=None if value is None else divide(value, problem.rows),
        sizes=problem.columns,
        transposed=transposed,
    )

    def forward(vector: Tree) -> Tree:
        # The scaled vector is formed once. Otherwise XLA scales each entry wherever the field reads
        # it, which doubles the scattered reads of a game on a graph.
        return unscaled.forward(pinned(vector))

    return unscaled._replace(forward=forward).between(problem.rows, problem.columns)


def _least_move(entry: Array) -> Array:
    """Returns a move that rounding cannot undo, or 0 for a complex entry, which has no order."""
    if entry.dtype.kind == "c":
        return xp.zeros_like(entry)
    info = finfo(entry.dtype)
    return cast(xp.maximum(2 * info.eps * abs(entry), info.tiny / info.eps), entry.dtype)


def pushed(problem: Problem, params: Tree, value: Tree, step: Tree) -> Tree:
    """Returns `w - η v`, moved by a rounding error so that no entry lies exactly on a bound.

    There `jnp.clip` has the derivative ½, which is that of neither side. An entry moves the way
    that the field pushes it, even if the push was too weak to survive rounding. Without a push, it
    moves out of the set, which gives the derivative of `sets.Box`. `step` is an η for each entry.
    """
    point = subtract(params, multiply(value, step))
    lengths = each(_least_move, point)
    raised = combine((1, point), (1, lengths))
    projected = problem.project(raised, step)

    def signed(length: Array, field: Array, raised: Array, projected: Array) -> Array:
        # If the projection undoes a move upwards, then that is the way out of the set.
        leaves_set_upwards = (field == 0) & (raised != projected)
        moves_up = leaves_set_upwards | (field.real < 0)
        sign = 2 * moves_up.astype(length.dtype) - 1
        return length * sign

    move = each(signed, lengths, value, raised, projected)
    return combine((1, point), (1, move))


def just_inside(problem: Problem, params: Tree, size: Tree) -> Tree:
    """Moves the entries that rest on a bound inwards, by a few rounding errors of their `size`.

    On the bound a field such as `√w` has an infinite slope, which even a tangent of 0 turns to NaN.
    """
    direction = multiply(noise_like(params, 0), problem.tied(size))
    move = combine((_VISIBLE_ROUNDINGS * epsilon(params), direction))
    # In the mean of two opposite moves, only what a bound has blocked is left.
    ahead = problem.project(combine((1, params), (1, move)))
    behind = problem.project(subtract(params, move))
    return combine((0.5, ahead), (0.5, behind))


def tangent(problem: Problem, point: Tree, step: Tree, sizes: Tree = None) -> Map:
    """Returns the product with D at `point`. `sizes` sets the length of any finite difference."""
    assert problem.prox is not None
    units = problem.columns
    unscaled = jacobian(
        problem.prox,
        multiply(point, units),
        problem.own_steps(point, step),
        sizes=units if sizes is None else multiply(sizes, units),
    )
    return lambda vector: divide(unscaled.forward(multiply(vector, units)), units)


def on_face(precondition: Map, face: Map, step: Tree) -> Map:
    """Returns a preconditioner for `(I - D) / η + D J`, given one for J, the map D, and η."""

    def restricted(residual: Tree) -> Tree:
        along_face = face(residual)
        off_face = subtract(residual, along_face)
        # Along the face the matrix is J. Off the face it is `I / η`, whose inverse is known.
        return combine((1, face(precondition(along_face))), (1, multiply(off_face, step)))

    return restricted


def linear_model(problem: Problem, params: Tree, value: Tree) -> tuple[Map, Map | None]:
    """Returns the product with the Jacobian of the natural residual, and its preconditioner.

    If the game has a preconditioner, the product includes it.
    """
    field_product = field_jacobian(problem, params, value).forward
    precondition = problem.preconditioner_at(params)
    if problem.prox is None:
        product = field_product
    else:
        step = each(lambda _: problem.step, params)
        face = tangent(problem, pushed(problem, params, value, step), step)
        if precondition is not None:
            precondition = on_face(precondition, face, step)

        def product(vector: Tree) -> Tree:
            # Written as `(u - D (u - η J u)) / η`, the product needs D only once.
            stepped = combine((1, vector), (-problem.step, field_product(vector)))
            return combine((1 / problem.step, subtract(vector, face(stepped))))

    if precondition is None:
        return product, None
    return lambda vector: precondition(product(vector)), precondition


def moves_its_own_result(problem: Problem, params: Tree, value: Tree) -> Array:
    """Returns whether the user's projection fails to be one, since it moves its own result.

    It is tested at two points along the field: one step away, and far away.
    """

    def test(index: Array, has_failed: Array) -> Array:
        far_step = _TEST_DISTANCE * xp.maximum(peak(params), 1) * reciprocal(peak(value))
        step = xp.where(index == 0, problem.step, far_step)
        point = combine((1, params), (-step, value))
        once = problem.project(point)
        twice = problem.project(once)

        first_move = norm(subtract(point, once))
        second_move = norm(subtract(once, twice))
        rounding = _VISIBLE_ROUNDINGS * epsilon(params) * norm(point)
        fails = (second_move > first_move / _LEAST_CONTRACTION) & (second_move > rounding)
        return has_failed | fails

    return repeat(2, test, vary_like(FALSE, params, value))
