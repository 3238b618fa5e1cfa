"""How far a point is from stationary, by a measure that does not depend on units.

This is the backward error that decides `CONVERGED`, with two differences. The limit is looser, and
a param has no least size, since the verdict must be the same in any units of each unknown.

The point is always a pair `(params, Multipliers)`, whose multipliers may be empty.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._backend import stepping
from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._backend.products import with_products
from megjax._core.problem import SECANT_SHARE, Problem
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    each,
    epsilon,
    finfo,
    finite_part,
    largest,
    moduli,
    multiply,
    norm,
    peak,
    reciprocal,
    subtract,
)
from megjax._geometry.error import entry_errors, probe
from megjax._linalg.noise import noise_like
from megjax._nash.players import PRICES

# A computed number may be wrong by this many machine epsilons of its size.
ROUNDINGS = 4
# Entries are rounded to 0 below each of this many thresholds, a decade apart. In float64 they go
# from the allowed error down to the machine epsilon.
_NUM_THRESHOLDS = 12
# The turns of stepping that take about as long as compiling one part of a check.
_TURNS = 10_000


def run(function: Any, *arguments: Any) -> Any:
    """Runs one part of a check, stepped or compiled, and returns NumPy's arrays."""
    return _on_host(stepping.run(function, *arguments, compiled=None, turns=_TURNS))


def _on_host(tree: Tree) -> Tree:
    """An array that is split between devices stays there, for the next part to go on from."""
    return jax.tree.map(lambda x: x if len(x.devices()) > 1 else stepping.to_host(x), tree)


def allowed_error(point: Tree) -> float:
    """Returns the largest backward error that counts as stationary.

    It is 1e-5 in float64 and 3e-3 in float32, some hundred times the default tolerance of `solve`,
    which bounds a norm and so allows a small entry a larger relative error.
    """
    return max(1e-5, 10 * with_products(epsilon(point)) ** 0.5)


class Survey(NamedTuple):
    """What is known about a point from values of the field. The trees are laid out like it.

    Attributes:
        point: the params and the multipliers.
        value: the field there.
        sizes: the size of each unknown, which is never 0.
        reach: the slope of each entry of the field, as `probe` measures it.
        error: the backward error, or infinity if the field is not finite.
        culprit: the number of the player with the largest backward error, or `PRICES`.
    """

    point: Tree
    value: Tree
    sizes: Tree
    reach: Tree
    error: Array
    culprit: Array


def local_steps(problem: Problem, survey: Survey, own: Tree, weight: float) -> tuple[Tree, Tree]:
    """Returns each entry's size, and the step η at which its reach moves it by that size.

    Args:
        problem: the game. Entries that its projection couples get one size and one step.
        survey: the point.
        own: marks the entries of one player. Their loss has its own units, so where they are
            coupled with other players' entries, only theirs count.
        weight: this share of the field counts as reach too, which bounds the step.
    """

    def shared(values: Tree) -> Tree:
        if problem.tie is None:
            return values
        counted = each(lambda x, mine: xp.where(mine, xp.ones_like(x), 0), values, own)
        means = map(problem.tie, (values, multiply(values, counted), counted))
        return each(
            lambda whole, part, share: xp.where(share > 0, part * reciprocal(share), whole), *means
        )

    forces = each(lambda r, v: xp.maximum(r, weight * v), survey.reach, moduli(survey.value))
    sizes = shared(survey.sizes)
    return sizes, multiply(sizes, each(reciprocal, shared(forces)))


@jit
def survey_point(problem: Problem, point: Tree, owners: Tree) -> Survey:
    """Measures the backward error. `owners` holds the number of each entry's player."""
    allowed = allowed_error(point)
    # At this share of a number, the allowed error is as much as the rounding of that number.
    rounding = ROUNDINGS * epsilon(point) / allowed

    # A param that is 0 has no size, and is forgiven the rounding of 1. A multiplier is forgiven
    # nothing, as its unit is not the user's choice.
    def size(x: Array, owner: Array) -> Array:
        least = finfo(x.dtype).tiny ** 0.5
        return xp.maximum(x, cast(xp.where((x == 0) & (owner != PRICES), rounding, least), x.dtype))

    sizes = each(size, moduli(point), owners)
    value = problem.value(point)

    reach = probe(problem, point, value, sizes, allowed, 0, np.iinfo(np.int32).max).slope
    errors, _ = entry_errors(problem, point, value, sizes, reach, allowed)
    error = xp.where(xp.isfinite(peak((point, value))), largest(errors), np.inf)
    blamed = each(
        lambda e, owner: xp.where(e >= error, cast(owner - PRICES, e.dtype), 0), errors, owners
    )
    culprit = largest(blamed).astype(np.int32) + PRICES
    return Survey(point, finite_part(value), sizes, reach, error, culprit)


@jit
def natural_residual(problem: Problem, point: Tree) -> Array:
    """Returns the natural residual in the user's units, with η the reciprocal of the slope."""
    value, direction = problem.value(point), noise_like(point, 0)
    size = xp.maximum(norm(point), 1)
    aside = problem.project(combine((1, point), (SECANT_SHARE * size / norm(direction), direction)))
    change = norm(finite_part(subtract(problem.value(aside), value)))
    slope = change * reciprocal(norm(subtract(aside, point)))
    step = reciprocal(xp.maximum(slope, norm(value) / size))
    return norm(dataclasses.replace(problem, step=step).natural(point, value))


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
    for decades in reversed(range(_NUM_THRESHOLDS)):
        rounded, count = _round_to_zero(tree, allowed_error(tree) / 10**decades)
        if count > zeros:
            zeros = count
            yield rounded
