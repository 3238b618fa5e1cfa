"""One damped Newton step, and the rule for whether another should follow.

Newton's own step goes wherever the linear model puts a root: onto a plateau, beyond a pole, or to a
point that every player would leave. The damped step `(J + σ I) d = -v` is an implicit step of
length 1/σ along the players' own dynamics, and becomes Newton's as σ falls to 0. σ is the least
that keeps d within a radius of trust. The step is taken if the field does as predicted, even if the
residual rises.

The *mismatch* of a step is the share of the residual by which the field missed that prediction.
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
    Array,
    Tree,
    cast,
    combine,
    epsilon,
    norm,
    reciprocal,
    select,
    subtract,
)
from megjax._geometry.face import linear_model
from megjax._linalg.jacobian import Map
from megjax._linalg.linear import SKETCH_SIZE, Direction, LinearSolver, Model, Sketch, System
from megjax._solver.bounded import Wishes, bounded_model
from megjax._solver.run import Run
from megjax._solver.trial import Origin, Point, attempt, moved, origin_of

# Up to these mismatches a step is taken, the radius grows quickly, and the field counts as affine.
_ALLOWED, _EASY, AFFINE = 0.5, 0.125, 0.05
# The radius changes by these factors after a step that is refused, taken, and easily taken.
_SHRINKS, _KEEPS, _GROWS = 1 / 3, 1.5, 4
# Within one step it grows by at most this factor at once, and at most this many radii are tried.
_LEAP, _MOST_TRIES = 1e3, 16
# A projected step that meets a NaN on the boundary is tried again, at this share of the way there.
_SHORT_OF_BOUNDARY = 0.99
# A root within this share of the params is the one that is meant, even if the players would leave.
_NEARBY = 3e-3
# The dynamics lead to no solution if they have run away for so many steps.
_MOST_FOLLOWED = 48
# A linear solve ends at the expected mismatch, and always leaves at most this share.
_LOOSEST = 0.03
# On an affine field it may take this many products, or twice those of the run if that is more.
DEEP = 512
# Newton's method hands over after so many steps that do not halve the residual.
_PATIENCE = 8
# It does so at once after a whole step that leaves this share of it.
_IDLE = 0.98


class Newton(NamedTuple):
    """What one step hands to the next.

    Attributes:
        radius: the longest step to try, or 0 to start from the size of the params.
        shift: a guess at σ.
        depth: the most products for the next linear solve.
        mismatch: that expected of the next step.
        steepness: about the norm of the Jacobian, or 0 if it is not known.
        since_halved: the number of steps since the least residual was last halved.
        level: the present residual over that least one.
        followed: the number of steps that went with dynamics that run away.
        gaining: whether another step should follow.
        previous: the last step, for a solver that makes use of it.
    """

    radius: Array = 0.0
    shift: Array = 0.0
    depth: Array = np.int32(SKETCH_SIZE)
    mismatch: Array = 1.0
    steepness: Array = 0.0
    since_halved: Array = np.int32(0)
    level: Array = 1.0
    followed: Array = np.int32(0)
    gaining: Array = np.True_
    previous: Tree = None


class Search(NamedTuple):
    """The search for a radius at which the linear model holds.

    Attributes:
        good: the radius of the step that was taken, or 0.
        bad: the least radius that was refused, or infinity.
        radius: the next to try, and in the end that for the next step.
        mismatch: that of the step taken, or else of the last one tried.
        damped: whether the step taken is shorter than Newton's.
        tries: the number of evaluations.
        wary: whether a step has met a NaN, so that the next stays off the boundary.
        over: whether the search has ended.
    """

    good: Array
    bad: Array
    radius: Array
    mismatch: Array
    damped: Array
    tries: Array
    wary: Array
    over: Array


def next_radius(
    last: Search, length: Array, mismatch: Array, taken: Array, limited: Array
) -> Search:
    """Returns the search after a step of this `length`, which the radius may have `limited`.

    The radius leaps after an easy step that it limited, and shrinks after a refusal. Once it has
    done both, it bisects. The search ends when no much longer step is in sight.
    """
    tried = xp.where(limited, last.radius, length)
    good, bad = xp.where(taken, tried, last.good), xp.where(taken, last.bad, tried)
    # The mismatch grows with the square of the length.
    leap = tried * xp.clip(xp.sqrt(2 * _EASY / mismatch), 2, _LEAP)
    between = xp.where(good > 0, xp.sqrt(good) * xp.sqrt(bad), _SHRINKS * length)
    could_be_longer = limited & (mismatch <= _EASY)
    over = (taken & ~could_be_longer) | (bad <= _GROWS * good) | ~(length > 0)

    mismatch = xp.where(taken | (good == 0), mismatch, last.mismatch)
    following = good * xp.where(mismatch <= _EASY, _GROWS, _KEEPS)
    following = xp.where(taken & ~limited, xp.maximum(following, last.radius), following)
    radius = xp.where(over & (good > 0), following, xp.where(xp.isinf(bad), leap, between))
    damped = xp.where(taken, limited, last.damped)
    return Search(good, bad, radius, mismatch, damped, last.tries, last.wary, over)


class Outcome(NamedTuple):
    """What a step did.

    Attributes:
        search: see `Search`.
        left: the residual after it, as a share of that before.
        finished: whether the linear solve met its target, or could do no more.
        follows: whether the dynamics run away here, and the step went with them.
    """

    search: Search
    left: Array
    finished: Array
    follows: Array


def after_step(state: Newton, outcome: Outcome, deepest: Array, free: bool, eps: float) -> Newton:
    """Newton's method continues while the residual falls, or a deeper linear solve would help.

    Args:
        state: that before the step.
        outcome: see `Outcome`.
        deepest: the most products that a linear solve could take now.
        free: whether the model holds wherever the field is affine, as it does not on one face.
        eps: the machine epsilon.
    """
    search, left = outcome.search, outcome.left
    taken = search.good > 0
    whole = taken & ~search.damped & ~outcome.follows
    affine = whole & (search.mismatch <= AFFINE * xp.maximum(1 - left, 0))

    # The depth doubles while the linear solve is what limits a step, and halves while the field
    # is. Under a projection it may be wasted on a wrong face, which two products can show.
    too_shallow = ~outcome.finished & (affine | (whole & free & (search.mismatch < left / 2)))
    deeper = xp.where(affine & free, deepest, xp.minimum(2 * state.depth, deepest))
    least = xp.where(~whole & (not free), np.int32(2), xp.minimum(state.depth, SKETCH_SIZE))
    shallower = xp.where(affine, state.depth, xp.maximum(state.depth // 2, least))
    depth = xp.where(too_shallow, deeper, shallower)

    level = state.level * left
    halved = level < 0.5
    since_halved = xp.where(halved, np.int32(0), state.since_halved + 1)
    # Without a projection, a damped step is on its way somewhere, whatever the residual does.
    gains = (left < _IDLE) | (taken & ~whole & free)
    # On an affine field, extragradient could not do better than another linear solve.
    converges = affine & too_shallow & ((depth > state.depth) | (free & (left < 1 - eps**0.5)))
    # An affine field has no other root for the dynamics to lead to.
    exact = taken & (search.mismatch <= 100 * eps)
    followed = cast(outcome.follows, np.int32) * xp.where(exact, _MOST_FOLLOWED, 1)
    return state._replace(
        radius=search.radius,
        depth=depth,
        # Newton's mismatch shrinks with the residual.
        mismatch=xp.where(whole, search.mismatch * xp.minimum(left, 1), 1),
        since_halved=since_halved,
        level=xp.where(halved, 1, level),
        followed=state.followed + followed,
        gaining=converges | (gains & (since_halved < _PATIENCE)),
    )


class _Linear(NamedTuple):
    """The linear model of a step, for the Jacobian times `unit` and a residual of norm 1.

    Attributes:
        origin: where the step begins.
        model: see `Model`.
        direction: maps a radius, in the model's units, to a solution.
        unit: the factor on the Jacobian.
        precondition: the preconditioner that the origin and the model include, or None.
    """

    origin: Origin
    model: Model
    direction: Callable[[Array], Direction]
    unit: Array
    precondition: Map | None


def _linearized(
    game: Problem, solver: LinearSolver, run: Run, state: Newton, wishes: Wishes, budget: Array
) -> _Linear:
    """Takes all the products of a step."""
    if game.smoothed is not None:
        origin = origin_of(game, run)
        bounded = bounded_model(game, origin, wishes)
        return _Linear(origin, bounded, lambda _: bounded.held, origin.scale, None)

    product, precondition = linear_model(game, run.params, run.value)
    origin = origin_of(game, run, precondition)
    unit = xp.where(state.steepness > 0, reciprocal(state.steepness), origin.scale)
    accuracy = xp.clip(state.mismatch, min(10 * epsilon(run.params), _LOOSEST), _LOOSEST)
    system = System(
        product=lambda u: combine((unit, product(u))),
        residual=combine((origin.scale, origin.natural)),
        target=xp.maximum(wishes.target, accuracy),
        most_products=xp.minimum(state.depth, budget - 1),
        previous=state.previous,
        shift=wishes.shift * unit,
    )
    model, nearby = solver.model(system), wishes.nearby * origin.scale / unit

    def direction(radius: Array) -> Direction:
        # A shift ties each equation to one unknown, so a step for mere equations is cut instead.
        radius = xp.full_like(radius, np.inf) if game.is_equations else radius
        return solver.direction(system, model, radius, nearby)

    return _Linear(origin, model, direction, unit, precondition)


def _search(
    game: Problem, linear: _Linear, radius: Array, budget: Array
) -> tuple[Point, Search, Direction]:
    """Finds a radius at which the model holds, from `radius` on, and takes that step.

    Returns the point, how the search went, and the scalars of the last direction.
    """
    origin, model, _, unit, precondition = linear
    stride = unit / origin.scale  # The length in the params of 1 in the model.
    of_field = game.smoothed is not None

    def try_one(carry: tuple[Point, Search, Direction]) -> tuple[Point, Search, Direction]:
        best, last, _ = carry
        direction = linear.direction(last.radius / stride)
        # What a shift has not shortened enough is cut.
        kept = xp.fmin(last.radius / (stride * direction.length), 1)
        length = kept * stride * direction.length
        move = combine((kept * stride, direction.move))
        change = combine((kept / origin.scale, direction.change))
        share = xp.where(last.wary, _SHORT_OF_BOUNDARY, 1.0)
        rounding = model.steepness / unit * length
        found, mismatch = attempt(
            game, origin, move, change, rounding, share, precondition, of_field
        )

        # Where the Jacobian is singular, rounding can send a step straight against the dynamics.
        # It then has to show a gain.
        (uphill,) = inner_products([(direction.move, combine((origin.scale, origin.natural)))])
        is_sound = (uphill < direction.length / 2) | (found.residual < _IDLE)
        if game.is_equations:  # There are no dynamics, so every step has to show a gain.
            is_sound = found.residual < 1
        taken = (mismatch <= _ALLOWED) & is_sound & (length > 0)
        if game.prox is not None:  # A change of face is no sign that the dynamics lead uphill.
            taken &= (found.residual < best.residual) | (mismatch <= _EASY)
        limited = direction.damped | (kept < 1)
        search = next_radius(last, length, mismatch, taken, limited)
        if game.prox is not None:
            met_nan = xp.isinf(found.residual) & ~last.wary
            search = select(met_nan, last._replace(wary=np.True_), search)
        spent = last.tries + 1 >= xp.minimum(budget, _MOST_TRIES)
        search = search._replace(tries=last.tries + 1, over=search.over | spent)
        return select(taken, found, best), search, direction._replace(move=None, change=None)

    zero, endless, no = radius.dtype.type(0), radius.dtype.type(np.inf), np.False_
    search = Search(zero, endless, radius, zero + 1, no, np.int32(0), no, budget <= 0)
    first = origin.point, search, Direction(None, None, zero, no, no, zero)
    return loop(lambda carry: ~carry[1].over, try_one, first)


class Stepped(NamedTuple):
    """The result of `newton_step`. The `sketch` is that of the Jacobian itself."""

    run: Run
    state: Newton
    mismatch: Array
    sketch: Sketch


@compiled_once_earned(turns=2000)
def newton_step(
    game: Problem, _: Tree, solver: LinearSolver, run: Run, state: Newton, aim: Array, budget: Array
) -> Stepped:
    """Takes one step within `budget`. `aim` is the share of the residual that is good enough."""
    eps, size = epsilon(run.params), norm(run.params)
    free = game.prox is None or game.smoothed is not None
    follows = (state.followed < _MOST_FOLLOWED) & (not game.nearest)
    wishes = Wishes(
        shift=xp.zeros_like(state.shift) if game.is_equations else state.shift,
        target=aim / 2,
        radius=xp.where(state.radius > 0, state.radius, xp.maximum(size, 1)),
        nearby=xp.where(follows, _NEARBY * size, np.inf),
        affordable=budget > 0,
    )
    linear = _linearized(game, solver, run, state, wishes, budget)
    origin, model, _, unit, precondition = linear
    point, search, direction = _search(game, linear, wishes.radius, budget - model.products)

    outcome = Outcome(search, point.residual, model.finished, direction.follows)
    deepest = xp.minimum(xp.maximum(2 * run.num_evals, DEEP), solver.most_products)
    steepness = model.steepness / unit
    state = after_step(state, outcome, deepest, free, eps)._replace(steepness=steepness)
    # A step of length |d| has about `|v| / |d|` for the size of `J + σ I` along it.
    reach = direction.length * unit * reciprocal(origin.scale)
    extra = (reciprocal(search.radius) - reciprocal(reach)) / origin.scale
    relaxed = state.shift * xp.minimum(point.residual, 1) / _GROWS
    state = state._replace(shift=xp.where(reach > search.radius, state.shift + extra, relaxed))
    if state.previous is not None:
        state = state._replace(previous=subtract(point.params, run.params))

    after = moved(run, origin, point, steepness, 1, model.products + search.tries)
    if precondition is not None:  # The run's merit is that of the residual itself.
        before, now = (norm(game.natural(x.params, x.value)) for x in (run, after))
        after = after._replace(merit=run.merit + xp.log(now * reciprocal(before)))
    # The Jacobian on the face of a set is often singular, and harmlessly so.
    in_a_box = game.smoothed is not None and game.tie is None and game.players is None
    if game.prox is None or game.nonsmooth or in_a_box:
        condition = model.steepness * direction.inverse
        same_jacobian = search.mismatch <= AFFINE
        known = xp.where(same_jacobian | (not free), run.condition, 1)
        condition = xp.fmax(xp.where(same_jacobian | free, condition, 1), known)
        after = after._replace(condition=condition)
    sketch = model.sketch._replace(matrix=model.sketch.matrix / unit)
    return Stepped(after, state, search.mismatch, sketch)
