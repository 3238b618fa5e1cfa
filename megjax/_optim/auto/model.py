"""The linear model of one step, and the best step that it allows within a radius.

Three moves are known with the change that each makes in the residual v: the two probes, and the
last step. Their best combination d makes `|v + (J + σ I) d|` least. At σ = 0 that is the least
residual. A larger σ shortens d and turns it along the players' own dynamics, towards
extragradient's step with h = γ = 1/σ. All values of σ share the same inner products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.coefficients import least_residual, on_plane, runaway_rate
from megjax._core.tree import reciprocal

# The values of σ that are tried, in units of `|v| / radius`. On a monotone field, the exact step
# for 1 is within the radius.
_SHIFTS = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2])


class Model(NamedTuple):
    """The inner products of the three moves, their changes, and the residual v.

    Attributes:
        moves: those of move i with move j.
        changes: those of change i with change j.
        mixed: those of move i with change j.
        move_overlaps: those of each move with v.
        change_overlaps: those of each change with v.
        residual: `|v|`.
        unit: the factor that v and the changes hold, to keep their squares in range.
    """

    moves: jax.Array
    changes: jax.Array
    mixed: jax.Array
    move_overlaps: jax.Array
    change_overlaps: jax.Array
    residual: jax.Array
    unit: jax.Array


class Step(NamedTuple):
    """A combination of the moves.

    Attributes:
        weights: that of each move.
        length: the length of the combination.
        residual: the residual that it is predicted to leave.
        damped: whether σ was above 0.
    """

    weights: jax.Array
    length: jax.Array
    residual: jax.Array
    damped: jax.Array


def _quadratic_form(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    """Returns `x · matrix x` for each column x. A GPU would round a matrix product coarsely."""
    return jnp.sum(matrix[:, :, None] * vectors[:, None] * vectors[None], axis=(0, 1))


def best_step(model: Model, radius: jax.Array, eps: float) -> Step:
    """Returns the step of the least σ that keeps it within `radius` and going with the dynamics."""
    ladder = _SHIFTS.astype(radius.dtype) * (model.residual * reciprocal(radius))
    # The least residual may lie at a saddle or a maximum of a player's loss. With σ above the rate
    # at which the players would leave such a point, the step leaves it too.
    shifts = 2 * runaway_rate(*on_plane(model.moves, model.mixed, eps), eps) + ladder
    moves, changes, mixed = (matrix[:, :, None] for matrix in model[:3])
    shift = shifts[None, None]
    gram = changes + shift * (mixed + mixed.swapaxes(0, 1)) + shift**2 * moves
    overlaps = model.change_overlaps[:, None] + shifts[None] * model.move_overlaps[:, None]
    candidates = jnp.stack(least_residual(gram, overlaps, eps)[0])
    lengths = jnp.sqrt(jnp.maximum(_quadratic_form(model.moves, candidates), 0))

    # A step of 0 fits any radius, but is what σ = 0 gives where the field is constant.
    fits = (lengths <= radius) & (lengths > 0)
    chosen = jnp.argmax(fits.at[-1].set(True))
    shortening = jnp.minimum(radius * reciprocal(lengths[chosen]), 1)
    weights = shortening * candidates[:, chosen]
    square = model.residual**2 + 2 * jnp.sum(weights * model.change_overlaps)
    square += _quadratic_form(model.changes, weights[:, None])[0]
    residual = jnp.sqrt(jnp.maximum(square, eps * model.residual**2)) / model.unit
    return Step(weights, shortening * lengths[chosen], residual, shifts[chosen] > 0)
