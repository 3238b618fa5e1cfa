"""The link function, and the robust region on which it is real and in [-1, 1]."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import check_count, check_sign
from megjax._core.hyperparams import Hyperparams
from megjax._tuning.rate import as_hyperparams, gain, vertex
from megjax._tuning.shapes import as_eigenvalues, working_dtype
from megjax.theory._arguments import check_root_of


def link(hyperparams: Hyperparams, eigenvalues: Any) -> jax.Array:
    """Returns `σ(λ) = (1 + m - (h + α) λ + h γ λ²) / 2√m`, the Chebyshev polynomials' argument.

    With γ = 0 it is the link of gradient descent with momentum.

    Args:
        hyperparams: any `Hyperparams` with m > 0.
        eigenvalues: real or complex, of any shape, which the result has too.

    Example:
        >>> import megjax
        >>> from megjax import theory
        >>> print(f"{theory.link(megjax.Hyperparams(1.0, 0.0, 0.25), 0.25):.1f}")
        1.0
    """
    m = as_hyperparams(hyperparams).momentum
    check_root_of(m, zero=False)
    return (1 + m - gain(hyperparams, as_eigenvalues("eigenvalues", eigenvalues))) / (2 * m**0.5)


def in_robust_region(hyperparams: Hyperparams, eigenvalues: Any, *, atol: Any = 1e-4) -> jax.Array:
    """Returns whether each eigenvalue has a real link in [-1, 1], and so the rate √m per step.

    A complex link of modulus below 1 is not enough: it can even diverge.

    Args:
        hyperparams: any `Hyperparams` with m > 0.
        eigenvalues: real or complex, of any shape, which the result has too.
        atol: the distance from [-1, 1] at which a link still counts. The region has no area, so
            rounding alone moves a point off it.

    Example:
        >>> import megjax
        >>> from megjax import theory
        >>> heavy_ball = megjax.Hyperparams(1.0, 0.0, 0.25)
        >>> theory.in_robust_region(heavy_ball, [0.1, 1.0, 1 + 0.1j]).tolist()
        [False, True, False]
    """
    check_sign("atol", atol, zero=True)
    sigma = link(hyperparams, eigenvalues)
    return jnp.abs(sigma - jnp.clip(sigma.real, -1, 1)) <= atol


@jax.jit
def _preimages(hyperparams: Hyperparams, sigma: jax.Array) -> jax.Array:
    """Returns both λ with each link in `sigma`, the one of smaller modulus in the first row."""
    h, extrapolation, m, direct_rate, _ = hyperparams
    z = (1 - jnp.sqrt(m)) ** 2 + 2 * jnp.sqrt(m) * (1 - sigma)
    # Solve b x² - a x + z = 0 for x = step λ, at a scale that keeps the squares in range.
    step = jnp.abs(h + direct_rate) + jnp.sqrt(jnp.abs(h)) * jnp.sqrt(jnp.abs(extrapolation))
    a, b = (h + direct_rate) / step, (h / step) * (extrapolation / step)
    half = (a + jnp.where(a < 0, -1, 1) * jnp.sqrt(a * a - 4 * b * z + 0j)) / 2
    return jnp.stack([z / half, jnp.where(b == 0, jnp.nan, half / b)]) * (1 / step)


def robust_region(hyperparams: Hyperparams, num_points: int = 201) -> jax.Array:
    """Returns points along the robust region, the eigenvalues that contract by exactly √m a step.

    Args:
        hyperparams: any `Hyperparams` with m ≥ 0.
        num_points: the number of values of the link, evenly spaced from 1 down to -1.

    Returns:
        A complex array of shape `(2, num_points)`, with a row for each branch of the link's
        inverse. With `h γ = 0` the link is linear, and the second row is NaN.

    Example:
        >>> import megjax
        >>> from megjax import theory
        >>> theory.robust_region(megjax.Hyperparams(1.0, 0.0, 0.25), 3)[0].real.tolist()
        [0.25, 1.25, 2.25]
    """
    check_root_of(as_hyperparams(hyperparams).momentum, zero=True)
    check_count("num_points", num_points, 2)
    return _preimages(hyperparams, np.linspace(1, -1, num_points, dtype=working_dtype(hyperparams)))


def extreme_points(hyperparams: Hyperparams) -> jax.Array:
    """Returns the four ends of the robust region: two with link 1, then two with link -1.

    For α = 0 they are `1/2γ ∓ √(1/4γ² - z/hγ)`, with `z = (1 - √m)²` and then `z = (1 + √m)²`.
    The result is complex. With `h γ = 0` the second and the fourth are NaN.

    Example:
        >>> import megjax
        >>> from megjax import theory
        >>> ends = theory.extreme_points(megjax.tune(megjax.Cross(1, 9, 3)))
        >>> [f"{end:.1f}" for end in ends[2:].tolist()]
        ['5.0-3.0j', '5.0+3.0j']
    """
    return robust_region(hyperparams, 2).T.ravel()


def mode(hyperparams: Hyperparams) -> jax.Array:
    """Returns the form of the robust region, as the number of the paper's case.

    For α = 0 it depends on `h / 4γ`:

    1. From `(1 + √m)²` up, two real intervals. A linear link, with one interval, counts here too.
    2. Between the two bounds, a cross.
    3. Below `(1 - √m)²`, two vertical segments.

    Example:
        >>> import megjax
        >>> from megjax import theory
        >>> [int(theory.mode(megjax.Hyperparams(h, 1.0, 0.25))) for h in (10.0, 4.0, 0.5)]
        [1, 2, 3]
    """
    h, extrapolation, m, direct_rate, _ = as_hyperparams(hyperparams)
    check_root_of(m, zero=True)
    # The greatest z on the real axis decides how much of the region is real.
    peak = (h + direct_rate) * vertex(hyperparams) / 2
    case = 1 + 1 * (peak < (1 + m**0.5) ** 2) + 1 * (peak < (1 - m**0.5) ** 2)
    return jnp.where(jnp.sign(h) * jnp.sign(extrapolation) > 0, case, 1)
