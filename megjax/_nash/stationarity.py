"""How far a point is from stationary, by a measure that does not depend on units.

Move every unknown by a small share of its own size, and each entry of the field changes by that
share of some amount, its reach. An entry's residual over its reach is then the share by which the
unknowns would have to be wrong to explain it. The largest of these is the backward error. A change
of units multiplies an entry's residual and its reach alike.

The point is always a pair `(params, Multipliers)`, whose multipliers may be empty.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from megjax._core.control import repeat
from megjax._core.problem import Problem
from megjax._core.staging import jit
from megjax._core.tree import (
    Tree,
    combine,
    epsilon,
    moduli,
    multiply,
    norm,
    peaks,
    reciprocal,
    subtract,
    total,
)
from megjax._linalg.noise import noise_like
from megjax._nash.players import PRICES, owned_by

# Random directions for each measurement. An entry on a bound can move in only half of them.
NUM_PROBES = 12
# A computed number may be wrong by this many machine epsilons of its size.
ROUNDINGS = 4
# A secant is taken across this share of the params: short enough to be local, far above rounding.
_SECANT_SHARE = 0.01
# Entries are rounded to 0 below each of this many thresholds, a decade apart. In float64 they go
# from the allowed error down to the machine epsilon.
_NUM_THRESHOLDS = 12


def allowed_error(point: Tree) -> float:
    """Returns the largest backward error that counts as stationary.

    It is 1e-5 in float64 and 3e-3 in float32, some hundred times the default tolerance of `solve`,
    which bounds a norm and so allows a small entry a larger relative error.
    """
    return max(1e-5, 10 * epsilon(point) ** 0.5)


class Survey(NamedTuple):
    """What is known about a point from values of the field. The trees are laid out like it.

    Attributes:
        point: the params and the multipliers.
        value: the field there.
        sizes: the size of each unknown, which is never 0.
        reach: the reach of each entry of the field.
        error: the backward error, or infinity if the field is not finite.
        culprit: the number of the player with the largest backward error, or `PRICES`.
    """

    point: Tree
    value: Tree
    sizes: Tree
    reach: Tree
    error: jax.Array
    culprit: jax.Array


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
        counted = jax.tree.map(lambda x, mine: jnp.where(mine, jnp.ones_like(x), 0), values, own)
        means = map(problem.tie, (values, multiply(values, counted), counted))
        return jax.tree.map(
            lambda whole, part, share: jnp.where(share > 0, part * reciprocal(share), whole), *means
        )

    forces = jax.tree.map(
        lambda r, v: jnp.maximum(r, weight * v), survey.reach, moduli(survey.value)
    )
    sizes = shared(survey.sizes)
    return sizes, multiply(sizes, jax.tree.map(reciprocal, shared(forces)))


def _finite(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), tree)


@jit
def survey_point(problem: Problem, point: Tree, owners: Tree, num_players: int) -> Survey:
    """Measures the backward error. `owners` holds the number of each entry's player."""
    allowed = allowed_error(point)
    # At this share of a number, the allowed error is as much as the rounding of that number.
    rounding = ROUNDINGS * epsilon(point) / allowed

    # A param that is 0 has no size, and is forgiven the rounding of 1. A multiplier is forgiven
    # nothing, as its unit is not the user's choice.
    def size(x: jax.Array, owner: jax.Array) -> jax.Array:
        least = jnp.finfo(x.dtype).tiny ** 0.5
        return jnp.maximum(
            x, jnp.where((x == 0) & (owner != PRICES), rounding, least).astype(x.dtype)
        )

    sizes = jax.tree.map(size, moduli(point), owners)
    value = problem.value(point)

    # Differences, unlike derivatives, stay finite where the slope is not, as that of √w at 0.
    def widen_reach(seed: jax.Array, reach: Tree) -> Tree:
        shift = multiply(noise_like(point, seed), sizes)
        change = subtract(
            problem.value(problem.project(combine((1, point), (allowed, shift)))), value
        )
        return jax.tree.map(
            lambda r, c: jnp.maximum(r, c / allowed), reach, _finite(moduli(change))
        )

    reach = repeat(NUM_PROBES, widen_reach, jax.tree.map(jnp.zeros_like, sizes))
    error = jnp.where(jnp.isfinite(peaks((point, value))[0]), jnp.zeros_like(norm(point)), jnp.inf)

    def add_player(turn: jax.Array, survey: Survey) -> Survey:
        player = jnp.where(turn < num_players, turn, PRICES)
        own = owned_by(owners, player)
        sizes, steps = local_steps(problem, survey, own, rounding)
        move = subtract(point, problem.project(subtract(point, multiply(value, steps))))
        shares = jax.tree.map(
            lambda m, s, mine: jnp.where(mine, m / s, 0), moduli(move), sizes, own
        )
        (error,) = peaks(shares)
        culprit = jnp.where(error > survey.error, player, survey.culprit)
        return survey._replace(error=jnp.maximum(error, survey.error), culprit=culprit)

    first = Survey(point, _finite(value), sizes, reach, error, jnp.int32(0))
    return repeat(num_players + 1, add_player, first)


@jit
def natural_residual(problem: Problem, point: Tree) -> jax.Array:
    """Returns the natural residual in the user's units, with η the reciprocal of the slope."""
    value, direction = problem.value(point), noise_like(point, 0)
    size = jnp.maximum(norm(point), 1)
    aside = problem.project(
        combine((1, point), (_SECANT_SHARE * size / norm(direction), direction))
    )
    change = norm(_finite(subtract(problem.value(aside), value)))
    slope = change * reciprocal(norm(subtract(aside, point)))
    step = reciprocal(jnp.maximum(slope, norm(value) / size))
    return norm(dataclasses.replace(problem, step=step).natural(point, value))


@jax.jit
def _round_to_zero(tree: Tree, threshold: float) -> tuple[Tree, jax.Array]:
    rounded = jax.tree.map(lambda x: jnp.where(jnp.abs(x) <= threshold, 0, x), tree)
    return rounded, total(jnp.sum(x == 0) for x in jax.tree.leaves(rounded))


def roundings(tree: Tree) -> Iterator[Tree]:
    """Yields `tree`, and then with more and more of its tiny entries rounded to 0.

    An unknown whose exact value is 0 is all error, however small it is. Only the user's units can
    say that it is near 0, and the point with a 0 in its place can then be judged as any other.
    """
    yield tree
    zeros = _round_to_zero(tree, 0.0)[1]
    for decades in reversed(range(_NUM_THRESHOLDS)):
        rounded, count = _round_to_zero(tree, allowed_error(tree) / 10**decades)
        if count > zeros:
            zeros = count
            yield rounded
