"""Direct solves of small dense systems, by QR and by LU.

Each takes several right-hand sides, as the rows of `sides`, and returns the solutions as rows.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._core.tree import Array, finfo, from_numpy

# The ridge is epsilon to this power, which is 11 rounding errors in float32 and 220 in float64.
_RIDGE_POWER = 0.85
# Least squares costs the cube of its size, so XLA solves it at the least of these that suffices.
_TRUNCATED_SIZES = (32, 128)
# Each size is compiled apart. It is worth that if the whole matrix is this many times as large,
# and so costs over three times as much.
_LEAST_TRUNCATION = 1.5


def ridge(size: Array) -> Array:
    """Returns a shift just above the rounding of a matrix whose entries have this size."""
    info = finfo(size.dtype)
    # The second term serves a matrix of zeros. It is the least number whose square is in range.
    return info.eps**_RIDGE_POWER * size + info.tiny**0.5


def solve_rows(matrix: Array, sides: Array) -> Array:
    """Solves `matrix y = b` by LU. For a singular matrix the solutions are not finite."""
    try:
        return xp.linalg.solve(matrix, sides.T).T
    except np.linalg.LinAlgError:  # NumPy raises where JAX returns NaN or infinity.
        return sides * np.nan


def ridge_solve(columns: Array, sides: Array, ridge: Array) -> Array:
    """Minimizes `|H y - b|² + |ridge y|²`, given the `columns` of H as rows."""
    # The triangular factor of `[[H, b], [ridge I, 0]]` begins with the rows `[R, Qᵀ b]`, and the
    # solution has `R y = Qᵀ b`. So Q is never formed.
    size = len(columns)
    top = xp.concatenate([columns, sides])
    bottom = ridge * xp.eye(len(top), size, dtype=top.dtype)
    augmented = xp.concatenate([top, bottom], axis=1).T

    transposed_factor, _ = xp.linalg.qr(augmented, mode="raw")
    factor = transposed_factor.T
    triangle = xp.triu(factor[:size, :size])
    rotated_sides = factor[:size, size:]
    if xp.stepping:
        return from_numpy(np.linalg.solve(triangle, rotated_sides).T)
    return jax.lax.linalg.triangular_solve(triangle, rotated_sides, left_side=True).T


def least_squares(columns: Array, steps: Array, sides: Array, ridge: Array) -> Array:
    """`ridge_solve` for Arnoldi's matrix.

    Only the first `steps` columns are in use. Each y is padded to the length of the basis.
    """
    full_size = len(columns)

    def solve_truncated(size: int) -> Array:
        solutions = ridge_solve(columns[:size, : size + 1], sides[:, : size + 1], ridge)
        padding = xp.zeros((len(sides), full_size + 1 - size), solutions.dtype)
        return xp.concatenate([solutions, padding], axis=1)

    if xp.stepping:
        return solve_truncated(max(int(steps), 1))
    sizes = [size for size in _TRUNCATED_SIZES if _LEAST_TRUNCATION * size <= full_size]
    num_too_small = sum((steps > size).astype(jnp.int32) for size in sizes)
    branches = [functools.partial(solve_truncated, size) for size in [*sizes, full_size]]
    return jax.lax.switch(num_too_small, branches)
