"""Whether a point is stationary, by the certificate that decides `CONVERGED`.

The point is always a pair `(params, Multipliers)`, whose multipliers may be empty.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._backend import stepping
from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._core.problem import Problem
from megjax._core.tree import (
    TRUE,
    Array,
    Tree,
    cast,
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
_NO_BUDGET = int32(np.iinfo(np.int32).max)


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


@jit
def survey_point(problem: Problem, point: Tree, owners: Tree, solved: Array) -> Survey:
    """Certifies the point, or measures how far it is from that.

    Args:
        problem: the game.
        point: the params and the multipliers.
        owners: the number of each entry's player.
        solved: whether the multipliers come from a solve that converged.
    """
    rules, value = precision(point), problem.value(point)
    # The start is unknown, so the typical size is the largest that `solve` would take. A multiplier
    # has a unit that is not the user's choice, and gets a least size only if `solve` gave it one.
    typical = each(xp.ones_like, moduli(point))
    granted, bare = (sizes(problem, point, point, typical, floor) for floor in (rules.floor, 0))
    size = each(
        lambda owner, a, b: xp.where((owner != PRICES) | solved, a, b), owners, granted, bare
    )

    found = certify(problem, point, value, point, size, _NO_BUDGET, thorough=True)
    errors, _ = entry_errors(problem, point, value, size, found.slope, rules.limit)
    worst = largest(errors)
    blamed = each(
        lambda e, owner: xp.where(e >= worst, cast(owner - PRICES, e.dtype), 0), errors, owners
    )
    culprit = largest(blamed).astype(np.int32) + PRICES
    finite = xp.isfinite(peak((point, value)))
    error = xp.where(finite, found.error, np.inf)
    return Survey(point, finite_part(value), size, found.slope, finite, error, culprit)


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
    return weigh_forces(problem, point, value, int32(2)).overwhelmed


def _round_to_zero(tree: Tree, threshold: float) -> tuple[Tree, int]:
    rounded = jax.tree.map(lambda x: x * (abs(x) > threshold).astype(x.dtype) + 0, tree)
    return rounded, sum(int((x == 0).sum()) for x in jax.tree.leaves(rounded))


def roundings(tree: Tree) -> Iterator[Tree]:
    """Yields `tree`, and then with more and more of its tiny entries rounded to 0.

    An unknown whose exact value is 0 is all error, however small it is. Only the user's units can
    say that it is near 0, and the point with a 0 in its place can then be judged as any other.
    """
    yield tree
    tree = _on_host(tree)
    zeros = _round_to_zero(tree, 0.0)[1]
    limit = precision(tree).limit
    # The thresholds are a decade apart, from below the machine epsilon up to the limit.
    for decades in reversed(range(2 + int(np.log10(limit / epsilon(tree))))):
        rounded, count = _round_to_zero(tree, limit / 10**decades)
        if count > zeros:
            zeros = count
            yield rounded
