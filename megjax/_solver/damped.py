"""One damped Newton step.

Newton's own step goes wherever the linear model puts a root: onto a plateau, beyond a pole, or to a
point that every player would leave. The damped step `(J + σ I) d = -v` is an implicit step of
length 1/σ along the players' own dynamics, and becomes Newton's as σ falls to 0. σ is the least
that keeps d within a radius of trust. The step is taken if the field does as predicted, even if the
residual rises.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop
from megjax._backend.stepping import compiled_once_earned
from megjax._core.coefficients import inner_products
from megjax._core.problem import Problem
from megjax._core.tree import (
    FALSE,
    TRUE,
    Array,
    Tree,
    combine,
    epsilon,
    int32,
    norm,
    reciprocal,
    select,
    subtract,
)
from megjax._geometry.face import linear_model
from megjax._linalg.jacobian import Map
from megjax._linalg.linear import Direction, LinearSolver, Model, Sketch, System
from megjax._solver.bounded import Requirements, bounded_model
from megjax._solver.newton_state import (
    AFFINE,
    DEEP,
    IDLE,
    MOST_FOLLOWED,
    Newton,
    Outcome,
    after_step,
)
from megjax._solver.run import TURNS_BEFORE_COMPILING, Run
from megjax._solver.stopping import rounding_floor
from megjax._solver.trial import Origin, Point, attempt, moved, origin_of
from megjax._solver.trust_region import (
    AFTER_EASY_STEP,
    ALLOWED_MISMATCH,
    EASY_MISMATCH,
    Search,
    next_radius,
)

# One step tries at most this many radii.
_MOST_TRIES = 16
# A projected step that meets a NaN on the boundary is tried again, at this share of the way there.
_SHORT_OF_BOUNDARY = 0.99
# A root within this share of the params is the one that is meant, even if the players would leave.
_NEARBY = 3e-3
# A linear solve ends at the expected mismatch, and always leaves at most this share.
_LOOSEST = 0.03


class _Linear(NamedTuple):
    """The linear model of a step, for the Jacobian times `unit` and a residual of norm 1.

    Attributes:
        origin: where the step begins.
        model: see `Model`.
        direction: maps a radius, in the model's units, to a solution.
        unit: the factor on the Jacobian, which keeps the squares of its entries in range.
        precondition: the preconditioner that the origin and the model include, or None.
    """

    origin: Origin
    model: Model
    direction: Callable[[Array], Direction]
    unit: Array
    precondition: Map | None


def _linearized(
    game: Problem,
    solver: LinearSolver,
    run: Run,
    state: Newton,
    required: Requirements,
    budget: Array,
) -> _Linear:
    """Takes all the products of a step."""
    if game.smoothed is not None:
        origin = origin_of(game, run)
        bounded = bounded_model(game, origin, required)
        return _Linear(origin, bounded, lambda _: bounded.held, origin.scale, None)

    product, precondition = linear_model(game, run.params, run.value)
    origin = origin_of(game, run, precondition)
    unit = xp.where(state.jacobian_norm > 0, reciprocal(state.jacobian_norm), origin.scale)
    # To solve the model more closely than it predicts the field would be wasted.
    closest = min(rounding_floor(run.params), _LOOSEST)
    accuracy = xp.clip(state.mismatch, closest, _LOOSEST)
    system = System(
        product=lambda u: combine((unit, product(u))),
        residual=combine((origin.scale, origin.natural)),
        target=xp.maximum(required.target, accuracy),
        # One evaluation is kept for trying the step.
        most_products=xp.minimum(state.depth, budget - 1),
        previous=state.previous,
        shift=required.shift * unit,
    )
    model = solver.model(system)
    nearby = required.nearby * origin.scale / unit

    def direction(radius: Array) -> Direction:
        if game.is_equations:
            # A shift ties each equation to one unknown, so a step for mere equations is cut.
            radius = xp.full_like(radius, np.inf)
        return solver.direction(system, model, radius, nearby)

    return _Linear(origin, model, direction, unit, precondition)


def _is_sound(game: Problem, origin: Origin, direction: Direction, found: Point) -> Array:
    """Returns whether a step that the field confirms may be taken."""
    if game.is_equations:
        # There are no dynamics to follow, so every step has to lower the residual.
        return found.residual < 1
    # Where the Jacobian is singular, rounding can send a step straight against the dynamics. It
    # then has to lower the residual.
    unit_residual = combine((origin.scale, origin.natural))
    (uphill,) = inner_products([(direction.move, unit_residual)])
    return (uphill < direction.length / 2) | (found.residual < IDLE)


def _search(
    game: Problem, linear: _Linear, radius: Array, budget: Array
) -> tuple[Point, Search, Direction]:
    """Finds a radius at which the model holds, from `radius` on, and takes that step.

    Returns the point, how the search went, and the scalars of the last direction.
    """
    origin = linear.origin
    # A length of 1 in the model is this long in the params.
    model_length = linear.unit / origin.scale

    def try_radius(carry: tuple[Point, Search, Direction]) -> tuple[Point, Search, Direction]:
        best, last, _ = carry
        direction = linear.direction(last.radius / model_length)
        # What a shift has not shortened enough is cut.
        kept = xp.fmin(last.radius / (model_length * direction.length), 1)
        length = kept * model_length * direction.length
        found, mismatch = attempt(
            game,
            origin,
            move=combine((kept * model_length, direction.move)),
            change=combine((kept / origin.scale, direction.change)),
            rounding=linear.model.matrix_norm / linear.unit * length,
            share=xp.where(last.met_nan, _SHORT_OF_BOUNDARY, 1.0),
            precondition=linear.precondition,
            of_field=game.smoothed is not None,
        )

        as_predicted = mismatch <= ALLOWED_MISMATCH
        taken = as_predicted & _is_sound(game, origin, direction, found) & (length > 0)
        if game.prox is not None:
            # A change of face is no sign that the dynamics lead uphill.
            taken &= (found.residual < best.residual) | (mismatch <= EASY_MISMATCH)
        is_cut = kept < 1
        shortened = direction.damped | is_cut
        # A bounded model holds one direction, so a longer radius could only undo the cut.
        limited = shortened if game.smoothed is None else is_cut
        search = next_radius(last, length, mismatch, taken, limited)
        search = search._replace(damped=xp.where(taken, shortened, last.damped))
        if game.prox is not None:
            # The first NaN may lie only on the boundary, so the same radius gets another try.
            is_first_nan = xp.isinf(found.residual) & ~last.met_nan
            search = select(is_first_nan, last._replace(met_nan=TRUE), search)

        tries = last.tries + 1
        spent = tries >= xp.minimum(budget, _MOST_TRIES)
        search = search._replace(tries=tries, over=search.over | spent)
        return select(taken, found, best), search, direction._replace(move=None, change=None)

    zero = radius.dtype.type(0)
    first_search = Search(
        good=zero,
        bad=radius.dtype.type(np.inf),
        radius=radius,
        mismatch=radius.dtype.type(1),
        damped=FALSE,
        tries=int32(0),
        met_nan=FALSE,
        over=budget <= 0,
    )
    no_direction = Direction(
        move=None, change=None, length=zero, damped=FALSE, follows=FALSE, inverse_norm=zero
    )
    first = origin.point, first_search, no_direction
    return loop(lambda carry: ~carry[1].over, try_radius, first)


def _next_shift(
    shift: Array, linear: _Linear, direction: Direction, radius: Array, left: Array
) -> Array:
    """Returns a σ that would bring the next step within `radius`, or a smaller one if it is."""
    scale = linear.origin.scale
    length = direction.length * linear.unit * reciprocal(scale)
    # A step of length |d| has about `|v| / |d|` for the size of `J + σ I` along it.
    lacking = (reciprocal(radius) - reciprocal(length)) / scale
    relaxed = shift * xp.minimum(left, 1) / AFTER_EASY_STEP
    return xp.where(length > radius, shift + lacking, relaxed)


def _next_condition(game: Problem, known: Array, measured: Array, mismatch: Array) -> Array:
    """Returns the estimate of the condition number, after a step that has `measured` one."""
    in_a_box = game.smoothed is not None and game.tie is None and game.players is None
    if game.prox is not None and not game.nonsmooth and not in_a_box:
        # The Jacobian on the face of a set is often singular, and harmlessly so.
        return known
    # After a large mismatch, one of the two estimates is of a Jacobian that is gone: the earlier
    # one if the field has curved, and the new one if the step was made on a wrong face.
    same_jacobian = mismatch <= AFFINE
    free = _holds_across_faces(game)
    known = xp.where(same_jacobian | (not free), known, 1)
    measured = xp.where(same_jacobian | free, measured, 1)
    return xp.fmax(measured, known)


def _holds_across_faces(game: Problem) -> bool:
    """Returns whether the linear model holds wherever the field is affine."""
    return game.prox is None or game.smoothed is not None


class Stepped(NamedTuple):
    """The result of `newton_step`. The `sketch` is that of the Jacobian itself."""

    run: Run
    state: Newton
    mismatch: Array
    sketch: Sketch


@compiled_once_earned(turns=TURNS_BEFORE_COMPILING)
def newton_step(
    game: Problem, _: Tree, solver: LinearSolver, run: Run, state: Newton, aim: Array, budget: Array
) -> Stepped:
    """Takes one step within `budget`. `aim` is the share of the residual that is good enough."""
    size = norm(run.params)
    may_follow = (state.followed < MOST_FOLLOWED) & (not game.nearest)
    required = Requirements(
        shift=xp.zeros_like(state.shift) if game.is_equations else state.shift,
        target=aim / 2,
        radius=xp.where(state.radius > 0, state.radius, xp.maximum(size, 1)),
        nearby=xp.where(may_follow, _NEARBY * size, np.inf),
        affordable=budget > 0,
    )
    linear = _linearized(game, solver, run, state, required, budget)
    model = linear.model
    point, search, direction = _search(game, linear, required.radius, budget - model.products)

    jacobian_norm = model.matrix_norm / linear.unit
    state = after_step(
        state,
        Outcome(search, point.residual, model.finished, direction.follows),
        deepest=xp.minimum(xp.maximum(2 * run.num_evals, DEEP), solver.most_products),
        free=_holds_across_faces(game),
        eps=epsilon(run.params),
    )
    state = state._replace(
        jacobian_norm=jacobian_norm,
        shift=_next_shift(state.shift, linear, direction, search.radius, point.residual),
    )
    if state.previous is not None:
        state = state._replace(previous=subtract(point.params, run.params))

    evals = model.products + search.tries
    after = moved(run, linear.origin, point, jacobian_norm, steps=1, evals=evals)
    if linear.precondition is not None:
        # The search saw the preconditioned residual, but the merit is that of the residual itself.
        old_residual = norm(game.natural(run.params, run.value))
        new_residual = norm(game.natural(after.params, after.value))
        after = after._replace(merit=run.merit + xp.log(new_residual * reciprocal(old_residual)))
    measured_condition = model.matrix_norm * direction.inverse_norm
    condition = _next_condition(game, run.condition, measured_condition, search.mismatch)
    sketch = model.sketch._replace(matrix=model.sketch.matrix / linear.unit)
    return Stepped(after._replace(condition=condition), state, search.mismatch, sketch)
