"""A game whose params have many small leaves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from benchmarks.problems._problem import Problem

_WIDTH, _SAMPLES = 8, 16


def _loss(params: Any, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    layers, multipliers = params
    outputs = inputs
    for layer in layers:
        outputs += jnp.tanh(outputs @ layer["weight"] + layer["bias"][None]) / len(layers)
    ridge = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(layers))
    return (ridge - jnp.sum(multipliers**2)) / 2 + jnp.sum(multipliers * (outputs - targets))


_field = megjax.minimax_field(_loss)


def network_game(depth: int = 12) -> Problem:
    """Returns the saddle form of a residual network's ridge regression: `2 depth + 1` leaves."""
    rng = np.random.default_rng(0)
    inputs, noise = rng.normal(size=(2, _SAMPLES, _WIDTH))
    weights = 0.1 * rng.normal(size=(depth, _WIDTH, _WIDTH)) / np.sqrt(_WIDTH)
    layers = [{"weight": weight, "bias": np.zeros(_WIDTH)} for weight in weights]
    start, args = (layers, np.zeros_like(inputs)), (inputs, inputs + 0.1 * noise)
    return Problem(f"network of {depth} layers", _field, start, args)
