"""What a run has seen that its `Solution` does not hold, for the advice after it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import pinned
from megjax._core.problem import Problem
from megjax._core.tree import (
    FALSE,
    Array,
    Tree,
    combine,
    each,
    epsilon,
    finfo,
    norm,
    peak,
    reciprocal,
    scaled_norm,
    subtract,
)
from megjax._geometry.face import moves_its_own_result
from megjax._solver.run import Run
from megjax._solver.stopping import has_run_off

# A field has clearly fallen if its change over a run points against the run's move, with a cosine
# below this. That of a monotone field is never below 0.
_OPPOSED = -0.505
# The change must be at least this share of the first value, well above the rounding of its copy.
_CLEAR_CHANGE = 0.02


class Signs(NamedTuple):
    """The signs of what may have gone wrong.

    Attributes:
        field_fell: whether the field decreased in the direction that the run moved.
        players_ran_off: whether it is the players' params that ran off, and not only the prices.
        prices_ran_off: whether the prices did, as they do if the constraints cannot hold.
        improper: whether the projection, or `prox` at a step of 0, moves its own result.
        likely_error: the relative error that the conditioning makes likely, or 0 if unknown.
    """

    field_fell: Array
    players_ran_off: Array
    prices_ran_off: Array
    improper: Array
    likely_error: Array


class RoughValue(NamedTuple):
    """The field at the start times `scale`, with two digits, so that it takes little memory."""

    scaled: Tree
    scale: Array


def rough_copy(value: Tree) -> RoughValue:
    """Returns what `signs_of` needs of the field at the start."""

    def shortened(leaf: Array) -> Array:
        return leaf if leaf.dtype.kind == "c" else leaf.astype(jnp.bfloat16)

    scale = reciprocal(norm(value))
    return pinned(RoughValue(each(shortened, combine((scale, value))), scale))


def _in_range(leaf: Array) -> Array:
    """Makes entries that have overflowed large, so that they keep their direction."""
    large = float(finfo(leaf.dtype).max) ** 0.75
    return xp.nan_to_num(leaf, nan=np.nan, posinf=large, neginf=-large)


def _has_fallen(run: Run, origin: Tree, first: RoughValue) -> Array:
    """Returns whether the field fell on the run's way from `origin`."""
    params, value = run.unscaled()
    change = each(_in_range, combine((first.scale, value), (-1, first.scaled)))
    move = each(_in_range, subtract(params, origin))
    change_length = norm(change)
    # Unit vectors with a cosine of c have a sum whose square is 2 + 2 c.
    unit_sum = combine((reciprocal(norm(move)), move), (reciprocal(change_length), change))
    is_opposed = scaled_norm(unit_sum) ** 2 < 2 + 2 * _OPPOSED
    return is_opposed & (change_length > _CLEAR_CHANGE)


def _who_ran_off(problem: Problem, params: Tree, origin: Tree) -> tuple[Array, Array]:
    """Returns whether the players ran off, and whether the prices did.

    Prices drag the players along, so those count only if they have gone further.
    """
    if problem.players is None:
        return has_run_off(params, origin), FALSE
    players, prices = problem.split(params)
    first_players, first_prices = problem.split(origin)
    players_lead = peak(players) > peak(prices)
    return has_run_off(players, first_players) & players_lead, has_run_off(prices, first_prices)


def _likely_error(run: Run) -> Array:
    """Returns the condition number times the backward error, or 0 if the game is benign."""
    # Beside an answer of 0 any residual is large, but the certificate's error allows for that.
    backward_error = xp.fmin(run.relative_residual, run.monitor.best_error)
    likely = run.condition * xp.maximum(backward_error, 2 * epsilon(run.params))
    # Even the identity's condition number is estimated above 1.
    return xp.where(run.condition > 2, likely, 0)


def signs_of(problem: Problem, run: Run, origin: Tree, first: RoughValue) -> Signs:
    """Reads the signs from a run that began at `origin`, where the field was `first`."""
    params, value = run.unscaled()
    has_prox = problem.prox is not None
    players_ran_off, prices_ran_off = _who_ran_off(problem, params, origin)
    return Signs(
        field_fell=_has_fallen(run, origin, first),
        players_ran_off=players_ran_off,
        prices_ran_off=prices_ran_off,
        improper=moves_its_own_result(problem, params, value) if has_prox else FALSE,
        likely_error=_likely_error(run),
    )
