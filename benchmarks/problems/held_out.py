"""More seeded families of games with planted answers. No test uses them, so none is tuned to."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.families import Case, monotone_matrix, planted

_SIZES = (6, 24)


def _around(rng: np.random.Generator, field: Callable, answer: np.ndarray, *data: Any) -> Case:
    """Returns the game `field(w, *data, offset)`, with the offset that makes `answer` its root."""
    with jax.enable_x64(True):
        offset = -np.asarray(field(answer, *data, 0.0))
    start = 2 * rng.normal(size=answer.size)
    return Case(field, start, (*data, offset), answer, abs(np.r_[answer, start]).max())


def rotation(rng: np.random.Generator) -> Case:
    """A bilinear game, with no curvature at all."""
    half = rng.choice(_SIZES) // 2
    left, right = (np.linalg.qr(rng.normal(size=(half, half)))[0] for _ in range(2))
    coupling = left * 10 ** rng.uniform(-1.5, 0, half) @ right
    matrix = np.block([[0 * coupling, coupling], [-coupling.T, 0 * coupling]])
    return planted(rng, matrix, rng.normal(size=2 * half))


def cascade(rng: np.random.Generator) -> Case:
    """Each player follows the one before, so the Jacobian is far from normal."""
    size = rng.choice(_SIZES)
    matrix = np.eye(size) - rng.uniform(0.5, 0.97) * np.eye(size, k=-1)
    return planted(rng, matrix, rng.normal(size=size))


def clustered(rng: np.random.Generator) -> Case:
    """All but two eigenvalues are equal."""
    size = rng.choice(_SIZES)
    first, second = np.linalg.qr(rng.normal(size=(size, 2)))[0].T
    spikes = np.outer(first, first + second) - np.outer(second, first)
    return planted(rng, 0.02 * np.eye(size) + spikes, rng.normal(size=size))


def _saturating(w: jax.Array, matrix: Any, offset: Any) -> jax.Array:
    return matrix @ w + jnp.arctan(5 * w) + offset


def _exponential(w: jax.Array, matrix: Any, offset: Any) -> jax.Array:
    return matrix @ w + jnp.exp(w) + offset


def _kinked(w: jax.Array, matrix: Any, offset: Any) -> jax.Array:
    return matrix @ w + 3 * jax.nn.relu(w) + offset


def _soft_maximum(w: jax.Array, matrix: Any, offset: Any) -> jax.Array:
    return matrix @ w + 3 * jax.nn.softmax(2 * w) + offset


def _bent_by(field: Callable, rng: np.random.Generator) -> Case:
    size = rng.choice(_SIZES)
    return _around(rng, field, rng.normal(size=size), monotone_matrix(rng, size))


def saturating(rng: np.random.Generator) -> Case:
    """Newton's own step overshoots, as it does on the arctangent."""
    return _bent_by(_saturating, rng)


def exponential(rng: np.random.Generator) -> Case:
    """The field is steep on one side and flat on the other."""
    return _bent_by(_exponential, rng)


def kinked(rng: np.random.Generator) -> Case:
    """The field is piecewise linear."""
    return _bent_by(_kinked, rng)


def soft_maximum(rng: np.random.Generator) -> Case:
    """The curvature couples all unknowns, and moves with the largest."""
    return _bent_by(_soft_maximum, rng)


def complementarity(rng: np.random.Generator) -> Case:
    """Unknowns are at least 0, and pushes of very different sizes hold most of them there."""
    size = rng.choice(_SIZES)
    answer = np.maximum(rng.normal(size=size) - 0.5, 0)
    push = (answer == 0) * 10 ** rng.uniform(-2, 3, size)
    case = planted(rng, monotone_matrix(rng, size), answer, push)
    return case._replace(bounds=(0.0, np.inf), size=1.0)


def narrow_box(rng: np.random.Generator) -> Case:
    """A game that mostly rotates, between bounds that are as close as 1e-3."""
    size = rng.choice(_SIZES)
    twist, upper = rng.normal(size=(size, size)) / size**0.5, 10 ** rng.uniform(-3, 0, size)
    outside = upper * rng.uniform(-1, 2, size)
    answer = np.clip(outside, 0, upper)
    case = planted(rng, twist - twist.T + 0.03 * np.eye(size), answer, np.sign(answer - outside))
    return case._replace(bounds=(0 * upper, upper), size=1.0)


def _within_ball(w: jax.Array, *args: Any) -> jax.Array:
    return jnp.sum(w**2) - args[-1]


def curved_limit(rng: np.random.Generator) -> Case:
    """A shared limit on the norm binds."""
    size = rng.choice(_SIZES)
    answer = rng.normal(size=size)
    case = planted(rng, monotone_matrix(rng, size), answer, -rng.uniform(0.1, 2) * answer)
    return case._replace(args=(*case.args, answer @ answer), inequalities=_within_ball)


def reweighted(rng: np.random.Generator) -> Case:
    """Each unknown is a player whose loss has its own weight, so the game is not monotone."""
    size = rng.choice(_SIZES)
    case = planted(rng, monotone_matrix(rng, size), rng.normal(size=size))
    (matrix, offset, bend, units), weights = case.args, 10 ** rng.uniform(-2, 2, size)
    return case._replace(args=(weights[:, None] * matrix, weights * offset, weights * bend, units))


FAMILIES = (
    *(rotation, cascade, clustered, saturating, exponential, kinked, soft_maximum),
    *(complementarity, narrow_box, curved_limit, reweighted),
)
