"""Whether a point is stationary, by the certificate that decides `CONVERGED`.

The point is always a pair `(params, Multipliers)`, whose multipliers may be empty.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._backend import stepping
from megjax._backend.arrays import on_numpy, xp
from megjax._backend.compiling import jit
from megjax._core.problem import Problem
from megjax._core.tree import (
    TRUE,
    Array,
    Tree,
    cast,
    combine,
    each,
    epsilon,
    finite_part,
    int32,
    largest,
    moduli,
    norm,
    peak,
)
from megjax._geometry.certificate import certify, precision, sizes
from megjax._geometry.error import entry_errors
from megjax._geometry.forces import weigh_forces
from megjax._nash.players import PRICES

# The turns of stepping that take about as long as compiling one part of a check. A turn here makes
# some ten calls of the user's functions, where one of `solve` makes one or two.
_TURNS = 3000
_UNLIMITED = int32(np.iinfo(np.int32).max)
# Rounding entries to 0 that are only noise changes the backward error by less than this factor.
_HARMLESS = 4


def run(function: Any, *arguments: Any) -> Any:
    """Runs one part of a check, stepped or compiled, and returns NumPy's arrays."""
    return _on_host(stepping.run(function, *arguments, compiled=None, turns=_TURNS))


def _on_host(tree: Tree) -> Tree:
    """An array that is split between devices stays there, for the next part to go on from."""
    return jax.tree.map(lambda x: x if len(x.devices()) > 1 else stepping.to_host(x), tree)


class Survey(NamedTuple):
    """What is known about a point from values of the field. The trees are laid out like it.

    Attributes:
        point: the params and the multipliers.
        value: the field there.
        sizes: the size of each unknown, which is never 0.
        slope: that of each entry of the field, as `probe` measures it.
        finite: whether the point and the field are.
        error: the backward error, which is infinite on a plateau of rounding.
        culprit: the number of the player with the largest backward error, or `PRICES`.
    """

    point: Tree
    value: Tree
    sizes: Tree
    slope: Tree
    finite: Array
    error: Array
    culprit: Array


def _owner_of_worst(errors: Tree, owners: Tree) -> Array:
    """Returns the number of the player who owns the largest of `errors`, or `PRICES`."""
    worst = largest(errors)

    def candidates(error: Array, owner: Array) -> Array:
        # `largest` gives no less than 0, so the owners are counted from the lowest, `PRICES`.
        return xp.where(error >= worst, cast(owner - PRICES, error.dtype), 0)

    return largest(each(candidates, errors, owners)).astype(np.int32) + PRICES


@jit
def survey_point(problem: Problem, point: Tree, owners: Tree, solved: Array) -> Survey:
    """Certifies the point, or measures how far it is from that.

    Args:
        problem: the game.
        point: the params and the multipliers.
        owners: the number of each entry's player.
        solved: whether the multipliers come from a solve that converged.
    """
    allowed = precision(point)
    value = problem.value(point)

    # The start is unknown, so the typical size is the largest that `solve` would take.
    typical = each(xp.ones_like, moduli(point))
    sizes_with_floor = sizes(problem, point, point, typical, allowed.floor)
    sizes_without_floor = sizes(problem, point, point, typical, 0)

    def choose_size(owner: Array, with_floor: Array, without_floor: Array) -> Array:
        # The unit of a multiplier is not the user's choice, so it gets a least size only if `solve`
        # gave it one.
        return xp.where((owner != PRICES) | solved, with_floor, without_floor)

    size = each(choose_size, owners, sizes_with_floor, sizes_without_floor)
    certificate = certify(problem, point, value, point, size, _UNLIMITED, thorough=True)
    errors, _ = entry_errors(problem, point, value, size, certificate.slope, allowed.limit)
    finite = xp.isfinite(peak((point, value)))
    return Survey(
        point=point,
        value=finite_part(value),
        sizes=size,
        slope=certificate.slope,
        finite=finite,
        error=xp.where(finite, certificate.error, np.inf),
        culprit=_owner_of_worst(errors, owners),
    )


@jit
def natural_residual(problem: Problem, point: Tree) -> Array:
    """Returns the residual in the user's units, as a solve from `point` would measure it."""
    value = problem.value(point)
    if problem.prox is not None:
        problem = problem.with_step(point, value, TRUE)
    return norm(problem.natural(point, value))


@jit
def has_overwhelming_prices(problem: Problem, point: Tree) -> Array:
    """Returns whether the multipliers are too large to certify anything with."""
    value = problem.value(point)
    if problem.prox is not None:
        problem = problem.with_step(point, value, TRUE)
    # Two evaluations show the field without the multipliers, and with random ones.
    return weigh_forces(problem, point, value, int32(2)).overwhelmed


def _round_to_zero(tree: Tree, threshold: float) -> tuple[Tree, int]:
    """Returns `tree` with 0 for the entries up to `threshold`, and its number of zeros."""
    # Adding 0 turns the -0.0 of a negative entry into 0.0.
    rounded = jax.tree.map(lambda x: x * (abs(x) > threshold).astype(x.dtype) + 0, tree)
    num_zeros = sum(int((leaf == 0).sum()) for leaf in jax.tree.leaves(rounded))
    return rounded, num_zeros


def roundings(tree: Tree) -> Iterator[Tree]:
    """Yields `tree`, and then with more and more of its tiny entries rounded to 0.

    An unknown whose exact value is 0 is all error, however small it is. Only the user's units can
    say that it is near 0, and the point with a 0 in its place can then be judged as any other.
    """
    yield tree
    tree = _on_host(tree)
    _, most_zeros = _round_to_zero(tree, 0.0)
    limit = precision(tree).limit
    # The thresholds are a decade apart, from below the machine epsilon up to the limit.
    num_thresholds = 2 + int(np.log10(limit / epsilon(tree)))
    for decades in reversed(range(num_thresholds)):
        rounded, num_zeros = _round_to_zero(tree, limit / 10**decades)
        if num_zeros > most_zeros:
            most_zeros = num_zeros
            yield rounded


def choose_rounding(surveys: Sequence[Survey], survey_at: Callable[[Tree], Survey]) -> Survey:
    """Returns the last of a point's roundings that is about as stationary as the best.

    A curvature can depend on an entry that is only noise, and would then take its sign by chance.
    """
    given, *rounded = surveys
    allowed = precision(given.point).limit
    is_stationary = float(given.error) <= allowed
    if is_stationary:
        reference = float(given.error)
    else:
        reference = min(float(survey.error) for survey in surveys)
    # A rounding may raise the error a little, but never from within the limit to beyond it.
    slightly_worse = _HARMLESS * max(reference, _HARMLESS * epsilon(given.point))
    limit = min(slightly_worse, max(reference, allowed))

    for survey in reversed(rounded):
        if not survey.error <= limit:
            continue
        if not is_stationary:
            return survey
        # If the way there is not stationary too, rounding has led to another equilibrium.
        with on_numpy():
            midway = combine((0.5, given.point), (0.5, survey.point))
        if survey_at(midway).error <= limit:
            return survey
    return given
