"""Step sizes and rates of gradient descent (GD), extragradient (EG) and momentum (GDM).

Rates are per field evaluation, like those of `convergence_rate`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import check_sign, is_traced
from megjax._core.hyperparams import Hyperparams
from megjax._tuning.shapes import Spectrum, as_spectrum, corners

# Computed eigenvalues of a bilinear game stray to either side of the imaginary axis, by up to about
# this many roundings of the largest one.
_STRAY_ROUNDINGS = 64


def _checked_corners(spectrum: Spectrum, *, needs_damping: bool) -> jax.Array:
    """Returns points that attain the extremes of `Re λ`, `|λ|` and `Re 1/λ`, or else NaN."""
    points = corners(as_spectrum(spectrum))
    rounding = _STRAY_ROUNDINGS * jnp.finfo(points.dtype).eps * jnp.abs(points).max()
    allowed = points.real > 0 if needs_damping else (points.real >= -rounding) & (points != 0)
    if not is_traced(allowed) and not allowed.all():
        need = "positive real parts" if needs_damping else "no 0 and no negative real part"
        raise ValueError(
            f"For this result `spectrum` must have {need}, but it holds "
            f"{np.asarray(points)[np.argmin(allowed)]:.3g}. `megjax.tune` covers more spectra."
        )
    return jnp.where(allowed, points, jnp.nan)


def _least_inverse(points: jax.Array) -> jax.Array:
    return jnp.min((1 / points).real)


def gd_step_size(spectrum: Spectrum) -> jax.Array:
    """Returns `min Re(1/λ)`, a step size at which gradient descent converges.

    Args:
        spectrum: a shape or eigenvalues, with positive real parts.

    Example:
        >>> from megjax import theory
        >>> print(f"{theory.gd_step_size([1.0, 1 + 2j]):.2f}")
        0.20

    Reference:
        Gidel et al., "Negative Momentum for Improved Game Dynamics", 2019, as the paper states it.
    """
    return _least_inverse(_checked_corners(spectrum, needs_damping=True))


def gd_rate_bound(spectrum: Spectrum) -> jax.Array:
    """Returns `√(1 - min Re(1/λ) min Re λ)`, a bound on the rate at `gd_step_size`.

    Example:
        >>> from megjax import theory
        >>> print(f"{theory.gd_rate_bound([1.0, 1 + 2j]):.3f}")
        0.894
    """
    points = _checked_corners(spectrum, needs_damping=True)
    return jnp.sqrt(jnp.maximum(1 - _least_inverse(points) * points.real.min(), 0))


def eg_step_size(spectrum: Spectrum) -> jax.Array:
    """Returns `1 / 4 max|λ|`, a step size for both halves of extragradient, which then converges.

    Args:
        spectrum: a shape or non-zero eigenvalues, with no negative real part.

    Example:
        >>> from megjax import theory
        >>> print(f"{theory.eg_step_size([1j, 5j]):.2f}")
        0.05

    Reference:
        Azizian et al., "A Tight and Unified Analysis of Gradient-Based Methods for a Whole Spectrum
        of Games", 2020, as the paper states it.
    """
    return 0.25 / jnp.abs(_checked_corners(spectrum, needs_damping=False)).max()


def eg_rate_bound(spectrum: Spectrum) -> jax.Array:
    """Returns a bound on extragradient's rate per evaluation at `eg_step_size`.

    With `R = max|λ|` it is the fourth root of `1 - (min Re λ / R + min|λ|² / 16 R²) / 4`.

    Example:
        >>> from megjax import theory
        >>> print(f"{theory.eg_rate_bound([1.0, 1 + 2j]):.3f}")
        0.970
    """
    points = _checked_corners(spectrum, needs_damping=False)
    points = points / jnp.abs(points).max()
    return (1 - (points.real.min() + jnp.abs(points).min() ** 2 / 16) / 4) ** 0.25


def _ellipse_terms(mu: Any, L: Any, epsilon: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the ellipse's semi-axes p and q relative to its centre, and `1 + √(1 - p² + q²)`."""
    check_sign("mu", mu, zero=False)
    check_sign("L", L, zero=False)
    check_sign("epsilon", epsilon, zero=True)
    if not is_traced(mu, L) and float(L) < float(mu):
        raise ValueError(f"`L` must be at least `mu`, got mu={mu} and L={L}.")
    center = jnp.where((mu > 0) & (mu <= L) & (epsilon >= 0), (mu + L) / 2, jnp.nan)
    p, q = (L - mu) / 2 / center, epsilon / center
    return p, q, 1 + jnp.sqrt((mu / center) * (L / center) + q * q)


def gdm_hyperparams(mu: Any, L: Any, epsilon: Any = 0.0) -> Hyperparams:
    """Returns the best gradient descent with momentum for eigenvalues inside an ellipse.

    With `p = (L - μ)/(L + μ)`, `q = 2ε/(L + μ)` and `D = 1 + √(1 - p² + q²)`, they are
    `m = (p² - q²)/D²` and `h = 2(1 + m)/(L + μ)`. A flat ellipse gives Polyak's heavy ball, a disc
    gives no momentum, and a tall ellipse a negative one.

    Args:
        mu: μ > 0, the ellipse's left end.
        L: its right end.
        epsilon: ε, its half-height.

    Returns:
        `Hyperparams` with γ = 0.

    Example:
        >>> from megjax import theory
        >>> h, _, m, _, _ = theory.gdm_hyperparams(1.0, 9.0)
        >>> print(f"{h:.2f} {m:.2f}")
        0.25 0.25
    """
    p, q, divisor = _ellipse_terms(mu, L, epsilon)
    momentum = (p - q) * (p + q) / divisor**2
    return Hyperparams(2 * (1 + momentum) / (mu + L), 0.0, momentum)


def gdm_rate(mu: Any, L: Any, epsilon: Any = 0.0) -> jax.Array:
    """Returns `(p + q)/D`, the rate of `gdm_hyperparams` on their ellipse.

    It is accelerated, `1 - O(√(μ/L))`, only while ε is at most about `√(μ L)`.

    Example:
        >>> from megjax import theory
        >>> print(f"{theory.gdm_rate(1.0, 9.0):.2f} {theory.gdm_rate(1.0, 9.0, 4.0):.2f}")
        0.50 0.80
    """
    p, q, divisor = _ellipse_terms(mu, L, epsilon)
    return (p + q) / divisor
