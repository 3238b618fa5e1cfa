"""What the pictures share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "`megjax.plot` needs matplotlib. Install the `plot` extra: pip install 'megjax[plot]'."
        ) from error
    return plt


def as_axes(ax: Axes | None) -> Axes:
    """Checks `ax`, and returns it or the axes of a new figure."""
    if ax is not None and not isinstance(ax, _pyplot().Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes or None, got {type(ax).__name__}.")
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def draw_band(ax: Axes, x: np.ndarray, runs: np.ndarray, label: str | None) -> None:
    """Draws the mean of `runs` over its last axis, in a band from the least to the greatest.

    There is a gap wherever a run is not finite.
    """
    runs = np.where(np.isfinite(runs), runs, np.nan)
    (line,) = ax.plot(x, runs.mean(axis=-1), ".-", ms=4, label=label)
    ax.fill_between(
        x, runs.min(axis=-1), runs.max(axis=-1), color=line.get_color(), alpha=0.2, lw=0
    )
    # The limits cover what was drawn before too, so a logarithmic scale never hides a curve.
    ax.set_yscale("log" if 0 < ax.dataLim.ymin < np.inf else "linear")


def check_grid_name(argument: str, name: str | None, names: list[str]) -> None:
    """Raises unless `name` is None or one of a grid's `names`."""
    if name is not None and name not in names:
        raise ValueError(f"`{argument}` must be one of the grid's names, {names}, got {name!r}.")
