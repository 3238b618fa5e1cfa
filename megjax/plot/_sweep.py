"""The grid of a sweep, of solves or of training runs, as a curve or a heat map."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from megjax._core.solution import Status
from megjax._sweep.solves import Sweep
from megjax._sweep.training import TrainingSweep
from megjax.plot._canvas import as_axes, check_grid_name, draw_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# As many labels as fit across, and up, a small panel.
_MOST_TICKS = 5, 8
# A tick has the fewest of these significant digits that tell it from the others.
_TICK_DIGITS = range(3, 9)
# On a curve, failures are marked at this share of the height, and the data leave this much clear.
_FAILURE_HEIGHT, _CURVE_MARGIN = 0.97, 0.12
# Greys, as matplotlib writes them. The worse the failure, the darker.
_STATUS_GREYS = {
    Status.MAX_EVALS: "0.88",
    Status.STALLED: "0.72",
    Status.DIVERGED: "0.52",
    Status.NONFINITE: "0.25",
}
_BLOWN_UP_GREY, _FIRST_CUT_GREY, _LAST_CUT_GREY = "0.25", 0.6, 0.92


class _Points(NamedTuple):
    """Either kind of sweep, in arrays whose leading axes are the grid's.

    Attributes:
        cost: what to draw for a point that did not fail, with a last axis of seeds.
        failure: a key of `greys`, or "" for a point that did not fail.
        rank: each point's place from the best, in which all failures come last.
        greys: the colour of each kind of failure.
        measure: the name of the cost.
        star: the legend's format for the best cost.
    """

    cost: np.ndarray
    failure: np.ndarray
    rank: np.ndarray
    greys: dict[str, str]
    measure: str
    star: str


def _rank(*keys: np.ndarray) -> np.ndarray:
    """Returns each point's place when they are sorted by the first key, then the next."""
    return np.lexsort([key.ravel() for key in keys[::-1]]).argsort().reshape(keys[0].shape)


def _of_solves(result: Sweep) -> _Points:
    status, evals = np.asarray(result.solutions.status), np.asarray(result.solutions.num_evals)
    failure, greys = np.full(status.shape, "", object), {}
    for kind, grey in _STATUS_GREYS.items():
        name = kind.name.lower().replace("_", " ")
        failure[status == kind], greys[name] = name, grey
    failed = failure != ""
    rank = _rank(failed, np.where(failed, np.asarray(result.solutions.residual, float), evals))
    return _Points(
        evals[..., None], failure, rank, greys, "field evaluations", "best: {:.0f} evaluations"
    )


def _of_training(result: TrainingSweep) -> _Points:
    """A point that halving cut counts as a failure: its metric is from another step."""
    steps, blown_up = result.num_steps, ~np.isfinite(result.final).all(axis=-1)
    failure, greys = np.full(steps.shape, "", object), {"blew up": _BLOWN_UP_GREY}
    cuts = np.unique(steps)[:-1]
    for cut, grey in zip(
        cuts, np.linspace(_FIRST_CUT_GREY, _LAST_CUT_GREY, cuts.size), strict=True
    ):
        name = f"cut at step {cut}"
        failure[steps == cut], greys[name] = name, f"{grey:.2f}"
    failure[blown_up] = "blew up"
    rank = _rank(blown_up, -steps, result.final.mean(axis=-1))
    return _Points(result.final, failure, rank, greys, "metric", "best: {:.3g}")


def _shown_axes(names: list[str], sizes: Sequence[int], x: str | None, y: str | None) -> list[str]:
    """Returns the names of the horizontal axis and of the vertical one, if there is one."""
    check_grid_name("x", x, names)
    check_grid_name("y", y, names)
    if x is not None and x == y:
        raise ValueError(f"`x` and `y` must differ, but both are {x!r}.")
    free = [
        name for name, size in zip(names, sizes, strict=True) if size > 1 and name not in (x, y)
    ]
    shown = [name or (free.pop(0) if free else None) for name in (x, y)]
    return [name for name in shown if name is not None] or names[:1]


def _is_logarithmic(values: np.ndarray) -> bool:
    """Returns whether sorted values are more evenly spaced in their logarithms."""
    if values.size < 3 or values[0] <= 0 or np.any(np.diff(values) == 0):
        return False
    plain, logged = np.diff(values), np.diff(np.log(values))
    return bool(logged.std() / logged.mean() < plain.std() / plain.mean())


def _draw_curve(ax: Axes, values: np.ndarray, points: _Points, label: str | None) -> None:
    """Draws the cost along one axis, and the failures along the top edge."""
    draw_band(ax, values, np.where(points.failure[:, None] == "", points.cost, np.nan), label)
    for (name, grey), marker in zip(points.greys.items(), itertools.cycle("^sXDov")):
        if (failed := values[points.failure == name]).size:
            style: dict[str, Any] = {"color": grey, "mec": "k", "mew": 0.4, "label": name}
            top = np.full(failed.size, _FAILURE_HEIGHT)
            ax.plot(failed, top, marker, transform=ax.get_xaxis_transform(), **style)
    ax.set_xscale("log" if _is_logarithmic(values) else "linear")
    ax.set_ylabel(points.measure)
    ax.margins(y=_CURVE_MARGIN)


def _tick_labels(ticks: np.ndarray) -> list[str]:
    options = [[f"{tick:.{digits}g}" for tick in ticks] for digits in _TICK_DIGITS]
    return next((labels for labels in options if len(set(labels)) == ticks.size), options[0])


def _draw_map(ax: Axes, values: list[np.ndarray], points: _Points) -> None:
    """Draws one cell for each point, at its index, so that any spacing of the values suits."""
    from matplotlib.colors import ListedColormap

    style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    for name, grey in points.greys.items():
        if (failed := points.failure == name).any():
            ax.imshow(np.ma.masked_equal(failed.T, False), cmap=ListedColormap([grey]), **style)
            ax.plot([], [], "s", color=grey, mec="k", mew=0.4, label=name)
    cells = np.ma.masked_where(points.failure != "", points.cost.mean(axis=-1))
    if cells.count():
        norm = "log" if cells.min() > 0 else "linear"
        image = ax.imshow(cells.T, norm=norm, cmap="viridis_r", **style)
        if cells.count() > 1:  # The legend gives the value of a lone cell.
            ax.figure.colorbar(image, ax=ax, label=points.measure)
    for axis, ticks, most in zip((ax.xaxis, ax.yaxis), values, _MOST_TICKS, strict=True):
        places = np.arange(0, ticks.size, -(-ticks.size // most))
        axis.set_ticks(places, _tick_labels(ticks[places]))


def _best_over_the_rest(points: _Points, axes: list[int], orders: list[np.ndarray]) -> _Points:
    """Keeps only the grid's `axes`, each in its order. A cell gets its best point."""
    numbers = np.arange(points.rank.size).reshape(points.rank.shape)
    numbers = np.moveaxis(numbers, axes, range(len(axes)))
    numbers = numbers.reshape(*numbers.shape[: len(axes)], -1)[np.ix_(*orders)]
    best = points.rank.ravel()[numbers].argmin(axis=-1, keepdims=True)
    kept = np.unravel_index(np.take_along_axis(numbers, best, -1)[..., 0], points.rank.shape)
    return points._replace(
        cost=points.cost[kept], failure=points.failure[kept], rank=points.rank[kept]
    )


def sweep(
    result: Sweep | TrainingSweep,
    *,
    x: str | None = None,
    y: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws how well each point of a sweep did, and stars the best.

    That is the field evaluations of a solve, or the final metric of training, as a mean over the
    seeds. Two axes give a heat map, with each kind of failure in a grey of its own. One axis gives
    a curve, with a band that spans the seeds and the failures along the top. With more, each cell
    shows the best point over the axes that are not drawn.

    Args:
        result: what `megjax.sweep` or `megjax.sweep_training` returned.
        x: the grid's name to draw horizontally. By default, the first with several values.
        y: the one to draw vertically. By default, the next.
        label: the sweep's name in the legend, to compare several curves on one `ax`.
        ax: the axes to draw on.

    Example:
        >>> import megjax
        >>> grid = {"learning_rate": [0.5, 4.0], "extrapolation": [0.0], "momentum": [0.0, 0.2]}
        >>> result = megjax.sweep(lambda w: w, 1.0, megjax.Hyperparams, grid)
        >>> megjax.plot.sweep(result).get_ylabel()
        'momentum'
    """
    if not isinstance(result, Sweep | TrainingSweep):
        raise TypeError(
            "`result` must come from `megjax.sweep` or `megjax.sweep_training`, got "
            f"{type(result).__name__}."
        )
    points = _of_solves(result) if isinstance(result, Sweep) else _of_training(result)
    names = list(result.grid)
    shown = _shown_axes(names, points.rank.shape, x, y)
    values = [np.asarray(result.grid[name], float) for name in shown]
    orders = [np.argsort(axis) for axis in values]
    values = [axis[order] for axis, order in zip(values, orders, strict=True)]
    points = _best_over_the_rest(points, [names.index(name) for name in shown], orders)
    best = np.unravel_index(points.rank.argmin(), points.rank.shape)
    lowest = points.cost[best].mean()

    ax = as_axes(ax)
    if len(shown) == 1:
        _draw_curve(ax, values[0], points, label)
        star: tuple[Any, ...] = values[0][best], lowest
        legend: dict[str, Any] = {}
    else:
        _draw_map(ax, values, points)
        ax.set_ylabel(shown[1])
        star = best
        # The legend hides cells, so it goes in the corner furthest from the star.
        right, high = (2 * i >= size for i, size in zip(best, points.rank.shape, strict=True))
        corner = f"{'lower' if high else 'upper'} {'left' if right else 'right'}"
        legend = {"loc": corner, "title": label}
    if not points.failure[best]:
        ax.plot(*star, "*", color="tab:red", mec="w", ms=14, label=points.star.format(lowest))
    ax.set_xlabel(shown[0])
    if hidden := [n for n in names if n not in shown and len(result.grid[n]) > 1]:
        ax.set_title(f"best over {', '.join(hidden)}", fontsize="medium")
    ax.legend(fontsize="small", **legend)
    return ax
