"""The eigenvalues of a small Hessenberg matrix, on any device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import repeat

# Shifted QR converges quadratically, and seldom needs half this many sweeps for an eigenvalue.
_SWEEPS = 10
# The first shift for each eigenvalue is moved by this share of the entry that it should remove.
# Otherwise a matrix that permutes its coordinates would never change.
_NUDGE = 0.3 + 0.4j


def _wilkinson_shift(corner: jax.Array) -> jax.Array:
    """Returns the eigenvalue of a 2 × 2 matrix that is nearer to its last entry."""
    (a, b), (c, d) = corner
    half_gap = (a - d) / 2
    root = jnp.sqrt(half_gap**2 + b * c)
    # The eigenvalues are `d + half_gap ± root`.
    plus_is_nearer = abs(half_gap + root) < abs(half_gap - root)
    return d + half_gap + jnp.where(plus_is_nearer, root, -root)


def by_shifted_qr(hessenberg: jax.Array) -> jax.Array:
    """Returns the eigenvalues, by QR sweeps with Wilkinson's shift that split off the last row."""
    size = len(hessenberg)
    indices = jnp.arange(size, dtype=jnp.int32)
    matrix = jax.lax.complex(hessenberg, jnp.zeros_like(hessenberg))
    identity = jnp.eye(size, dtype=matrix.dtype)

    def sweep(turn: jax.Array, matrix: jax.Array) -> jax.Array:
        last = size - 1 - turn // _SWEEPS
        corner = jax.lax.dynamic_slice(matrix, (last - 1, last - 1), (2, 2))
        (_, _), (subdiagonal, _) = corner
        nudge = jnp.where(turn % _SWEEPS == 0, _NUDGE * subdiagonal, 0)
        shift = _wilkinson_shift(corner) + nudge

        # Shapes are fixed, so the identity takes the place of the rows that have been split off.
        is_active = jnp.maximum(indices[:, None], indices[None]) <= last
        q, r = jnp.linalg.qr(jnp.where(is_active, matrix - shift * identity, identity))
        swept = jnp.dot(r, q, precision="highest") + shift * identity
        return jnp.where(is_active, swept, matrix)

    if size > 1:
        matrix = repeat((size - 1) * _SWEEPS, sweep, matrix)
    return jnp.diagonal(matrix)


def eigenvalues(hessenberg: Any) -> Any:
    """Returns the eigenvalues of a finite, real Hessenberg matrix.

    JAX has no routine for them on a TPU, and on a GPU it would hand each matrix to the host.
    """
    if xp.stepping:
        # NumPy returns a real array if all the eigenvalues are real, and JAX never does.
        complex_dtype = np.result_type(hessenberg, np.complex64)
        return np.linalg.eigvals(hessenberg).astype(complex_dtype)
    return jax.lax.platform_dependent(hessenberg, cpu=jnp.linalg.eigvals, default=by_shifted_qr)
