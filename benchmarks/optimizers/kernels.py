"""Where `game_muon` should split a kernel that has fewer outputs than taps.

By default it makes the matrix nearest to a square, which for such a kernel cuts between the taps
and the input channels. The usual split has the outputs alone on one side.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from optax.contrib import MuonDimensionNumbers

import megjax
from benchmarks.harness import Config, Table, geometric_mean, log
from benchmarks.optimizers._network_search import Arena, Method, best_places
from benchmarks.optimizers._network_tasks import convolutional_gan
from benchmarks.optimizers.networks import READINGS
from benchmarks.optimizers.training import cell
from megjax._optim.muon import default_axes, is_matrix

TUNING_SEEDS, REPORTED_SEEDS = (10,), range(5)
DEFAULT = "nearest to a square"


def usual_axes(array: jax.Array) -> MuonDimensionNumbers | None:
    """Splits every kernel before its outputs."""
    return MuonDimensionNumbers((0, 1, 2), 3) if array.ndim == 4 else default_axes(array)


def usual_axes_unless_thin(array: jax.Array) -> MuonDimensionNumbers | None:
    """Does the same, but leaves a kernel with few outputs to Adam, as a thin matrix is."""
    is_thin = array.ndim == 4 and not is_matrix((array[..., 0].size, array.shape[-1]))
    return None if is_thin else usual_axes(array)


def _muon(axes: Callable[[jax.Array], Any], rate: Any) -> optax.GradientTransformation:
    return megjax.game_muon(rate, weight_dimension_numbers=functools.partial(jax.tree.map, axes))


SPLITS = {
    DEFAULT: Method(megjax.game_muon, {}),
    "usual": Method(functools.partial(_muon, usual_axes), {}),
    "usual, Adam if thin": Method(functools.partial(_muon, usual_axes_unless_thin), {}),
}


def tuned_errors(arena: Arena, name: str) -> list[np.ndarray]:
    """Returns the errors on the reported seeds for each reading, at its best rate."""
    errors = functools.partial(arena.errors, name, True, steps=arena.steps)
    picks = best_places(lambda place: errors(place, TUNING_SEEDS).mean(axis=1))
    return [errors(picks[reading][0], REPORTED_SEEDS)[reading] for reading in READINGS]


def run(config: Config) -> list[Table]:
    """Trains a DCGAN in grey and in colour, with alternating steps in float32."""
    rows, ratios = [], {name: [] for name in SPLITS if name != DEFAULT}
    with jax.enable_x64(False):
        for colour in [True] if config.quick else [False, True]:
            arena = Arena(convolutional_gan(colour, True), config.scaled(2000, 20), SPLITS)
            found = {name: tuned_errors(arena, name) for name in SPLITS}
            for reading, label in READINGS.items():
                cells = [cell(errors[reading]) for errors in found.values()]
                rows.append(["colour" if colour else "grey", label, *cells])
                log(*rows[-1])
                for name, own in ratios.items():
                    own.append(found[name][reading].mean() / found[DEFAULT][reading].mean())
    usual, unless_thin = map(geometric_mean, ratios.values())
    summary = (
        f"The usual split has {usual:.2f}× the error of the default in geometric mean, and "
        f"{unless_thin:.2f}× if a kernel with at most 4 outputs takes Adam's step."
    )
    title = "Error of `game_muon` with each split of the kernels"
    return [Table("kernels", title, ["digits", "error of the", *SPLITS], rows, summary)]
