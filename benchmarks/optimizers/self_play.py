"""Self-play from sampled comparisons: `game_adam` against magnetic mirror descent and Adam."""

import functools
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.harness import Config, Table, averages, log
from benchmarks.optimizers._preferences import (
    ADAMS,
    LEARNERS,
    LOGITS,
    MIRROR,
    PROBABILITIES,
    Preferences,
    make_preferences,
    train,
)
from benchmarks.optimizers.networks import READINGS
from benchmarks.optimizers.training import cell

# The number of answers, the size of the cyclic part, and the weight of the penalty.
GAMES = list(itertools.product((8, 32), (1.0, 4.0), (0.1, 0.01)))
RATES = np.float32(np.logspace(-4.5, 1, 17))
TUNING_SEEDS, REPORTED_SEEDS = (10, 11), range(5)


class Result(NamedTuple):
    """A method on one game.

    Attributes:
        errors: for each reading, the exploitability on the reported seeds at the best rate.
        dropped: the steps that it dropped in all runs, at any rate.
        at_an_end: whether a best rate was at an end of the grid.
    """

    errors: list[np.ndarray]
    dropped: int
    at_an_end: bool


@functools.partial(jax.jit, static_argnums=(0, 1))
def _train(name: str, steps: int, game: Preferences, rate: float, seed: int) -> jax.Array:
    return train(name, steps, game, rate, jax.random.key(seed))


def tune(name: str, steps: int, game: Preferences) -> Result:
    """Picks the rate for each reading on some seeds, and runs it on others."""
    own = functools.partial(_train, name, steps, game)
    trials = np.array([[own(rate, seed) for seed in TUNING_SEEDS] for rate in RATES])
    best = np.nan_to_num(trials.mean(axis=1), nan=np.inf)[:, : len(READINGS)].argmin(axis=0)
    finals = np.array([[own(RATES[place], seed) for seed in REPORTED_SEEDS] for place in best])
    return Result(
        errors=[finals[reading, :, reading] for reading in READINGS],
        dropped=int(trials[..., -1].sum() + finals[..., -1].sum()),
        at_an_end=bool(np.isin(best, (0, len(RATES) - 1)).any()),
    )


def _table(results: Mapping[tuple[int, float, float], Mapping[str, Result]], reading: int) -> Table:
    rows, over_mirror, over_adam = [], [], []
    for game, found in results.items():
        errors = {name: result.errors[reading] for name, result in found.items()}
        adam = min((errors[name] for name in ADAMS), key=np.mean)
        ours = np.array([errors[PROBABILITIES].mean(), errors[LOGITS].mean()])
        over_mirror.append(ours / errors[MIRROR].mean())
        over_adam.append(ours / adam.mean())
        cells = map(cell, (errors[MIRROR], adam, errors[PROBABILITIES], errors[LOGITS]))
        rows.append([*game, *cells, *over_mirror[-1]])
    mirror, adam = np.transpose(over_mirror), np.transpose(over_adam)
    dropped = sum(found[PROBABILITIES].dropped for found in results.values())
    ends = sum(result.at_an_end for found in results.values() for result in found.values())
    return Table(
        f"self_play_{READINGS[reading].split()[0]}",
        f"Exploitability of the {READINGS[reading]}, with only the rate tuned",
        [
            *("answers", "cyclic", "weight", MIRROR, "best Adam", PROBABILITIES, LOGITS),
            *("`KL` over MMD", "logits over MMD"),
        ],
        rows,
        f"Under `KL`, `game_adam` has {averages(mirror[0])} the exploitability of MMD, and "
        f"{averages(adam[0])} that of the best Adam. On logits it has {averages(mirror[1])} and "
        f"{averages(adam[1])}. Under `KL` it dropped {dropped} steps, over all rates."
        + f" In {ends} searches a best rate is at an end of the grid."
        * bool(ends),
    )


def run(config: Config) -> list[Table]:
    """Trains in float32, whatever the dtype asked for."""
    results, steps = {}, config.scaled(4000, 50)
    with jax.enable_x64(False):
        for settings in GAMES[:1] if config.quick else GAMES:
            game = make_preferences(*settings)
            results[settings] = {name: tune(name, steps, game) for name in LEARNERS}
            log(*settings, *(e.mean() for r in results[settings].values() for e in r.errors))
    return [_table(results, reading) for reading in READINGS]
