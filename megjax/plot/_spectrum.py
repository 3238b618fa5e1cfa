"""Eigenvalues in the complex plane, over the rates that a tuning gives them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from megjax import theory
from megjax._core.hyperparams import Hyperparams
from megjax._tuning.rate import as_hyperparams, evaluation_rates
from megjax._tuning.shapes import Shape, Spectrum, as_spectrum, corners
from megjax.plot._canvas import as_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# About a sample for each pixel of a default figure. Both are odd, so that the middle is sampled.
_MAP_PIXELS, _CURVE_POINTS = 401, 4001
# As many shades as the eye can match with a colour bar.
_MAP_COLORS = 10
# The first level lies this share of the range below the lowest rate, or a flat minimum stays blank.
_LEVEL_SLACK = 1e-3
# Rates are capped, so that a huge one does not drag the contour at 1 toward its neighbour.
_HIGHEST_RATE = 2
# The window is this much larger than the eigenvalues' box, so that none lies on the frame.
_BORDER = 1.2
# Its short side is at least this share of its long one, so that a real spectrum has room.
_LEAST_ASPECT = 0.2


def _window(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns real and imaginary coordinates that span the points and the origin, with a border."""
    left, right = float(points.real.min(initial=0)), float(points.real.max(initial=0))
    top = float(np.abs(points.imag).max())
    size = max(right - left, 2 * top) or 1.0
    across = np.linspace(-1, 1, _MAP_PIXELS)
    half_width, half_height = (
        _BORDER * max(extent, _LEAST_ASPECT * size) / 2 for extent in (right - left, 2 * top)
    )
    return (left + right) / 2 + half_width * across, half_height * across


def _draw_rates(ax: Axes, hyperparams: Hyperparams, x: np.ndarray, y: np.ndarray) -> None:
    rates = np.asarray(jax.jit(evaluation_rates)(hyperparams, x[None] + 1j * y[:, None]))
    rates = np.minimum(rates, _HIGHEST_RATE)
    lowest = float(rates.min())
    if lowest < 1:
        levels = np.linspace(lowest - _LEVEL_SLACK * (1 - lowest), 1, _MAP_COLORS + 1)
        filled = ax.contourf(x, y, rates, levels, cmap="YlGnBu_r", alpha=0.75)
        ax.contour(x, y, rates, [1], colors="0.4", linewidths=0.6)
        # Enough digits to tell the levels apart, however close to 1 they are.
        digits = 2 + max(0, int(-np.log10(1 - lowest)))
        ax.figure.colorbar(filled, ax=ax, label="rate per evaluation", format=f"%.{digits}f")
    if hyperparams.momentum >= 0:
        first, second = np.asarray(theory.robust_region(hyperparams, _CURVE_POINTS))
        curve = np.concatenate([first, [np.nan], second])
        ax.plot(curve.real, curve.imag, color="tab:red", lw=1.5, label="robust region")


def spectrum(
    spectrum: Spectrum, hyperparams: Hyperparams | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draws eigenvalues in the complex plane, over the rate map and the robust region of a tuning.

    The map shows the rate per evaluation that an eigenvalue would have at each point, and is blank
    where it would diverge. Eigenvalues that do not converge are drawn as crosses.

    Args:
        spectrum: a shape, or eigenvalues. Conjugates are drawn too.
        hyperparams: the tuning to draw the map of, or None for the eigenvalues alone.
        ax: the axes to draw on.

    Example:
        >>> import megjax
        >>> cross = megjax.Cross(1, 200, 99.5)
        >>> megjax.plot.spectrum(cross, megjax.tune(cross)).get_xlabel()
        'Re λ'
    """
    checked = as_spectrum(spectrum)
    if hyperparams is not None:
        as_hyperparams(hyperparams)
    ax = as_axes(ax)
    points = np.asarray(corners(checked))
    points = np.concatenate([points, points.conj()]).astype(complex)
    x, y = _window(points)
    if hyperparams is not None:
        _draw_rates(ax, hyperparams, x, y)
    if isinstance(checked, Shape):
        ends = np.column_stack([points.reshape(-1, 2), np.full(points.size // 2, np.nan)]).ravel()
        ax.plot(ends.real, ends.imag, "o-", color="k", lw=3.5, ms=4, zorder=1.9, label="spectrum")
    else:
        points = np.unique(points)
        ax.plot(
            points.real, points.imag, "o", color="k", mec="w", mew=0.3, ms=3.5, label="eigenvalues"
        )
        if hyperparams is not None:
            bad = points[np.asarray(jax.jit(evaluation_rates)(hyperparams, points)) >= 1]
            if bad.size:
                ax.plot(bad.real, bad.imag, "x", color="tab:orange", label="not converging")
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), xlabel="Re λ", ylabel="Im λ")
    if hyperparams is not None:
        ax.legend(loc="upper right", fontsize="small")
    return ax
