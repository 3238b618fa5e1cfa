"""The random games in awkward units, from distant starts, and with a leaf for each player."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems._problem import Problem, flatten
from benchmarks.problems._random import monotone_field


class Variant(NamedTuple):
    """A way to pose a random game. Each number is the range of a random factor, in decades.

    Attributes:
        split: whether the two players have a leaf each, or share one.
        unknowns: each unknown's unit is `10^U(-unknowns, unknowns)`.
        losses: each player's loss is multiplied by `10^U(-losses, losses)`.
        distance: the start is `10^U(0, distance)` times as far from the solution.
    """

    split: bool = False
    unknowns: float = 0.0
    losses: float = 0.0
    distance: float = 0.0


def _players(vector: Any) -> tuple[Any, Any]:
    return vector[: vector.size // 2], vector[vector.size // 2 :]


def _one_leaf(u: jax.Array, units: jax.Array, weights: jax.Array, *args: Any) -> jax.Array:
    """Each player's gradient with respect to `u = w / units`, of a loss times its weight."""
    return weights * units * monotone_field(units * u, *args)


def _two_leaves(params: Any, *args: Any) -> Any:
    return _players(_one_leaf(jnp.concatenate(params), *args))


def pose(game: Problem, variant: Variant, seed: int) -> Problem:
    """Returns a `random_game` as `variant` poses it. Its `solution` stays in the original units.

    The first half of the unknowns are one player's. Games of one size and layout share a program.
    """
    rng = np.random.default_rng([seed, 1])
    units = 10 ** (variant.unknowns * rng.uniform(-1, 1, game.size))
    weights = 10 ** (variant.losses * rng.uniform(-1, 1, 2))
    further = 10 ** (variant.distance * rng.uniform())
    start = (game.solution + further * (flatten(game.start) - game.solution)) / units
    return dataclasses.replace(
        game,
        field=_two_leaves if variant.split else _one_leaf,
        start=_players(start) if variant.split else start,
        args=(units, np.repeat(weights, [part.size for part in _players(start)]), *game.args),
    )


def distance_to_solution(posed: Problem, params: Any) -> float:
    """Returns `|w - w*| / |w*|` in the original units, for params of a game from `pose`."""
    error = flatten(posed.args[0]) * flatten(params) - posed.solution
    return float(np.linalg.norm(error) / np.linalg.norm(posed.solution))
