"""The points of a sweep, of solves or of training runs, as a curve, a heat map or dots."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from megjax._core.solution import Status
from megjax._sweep.points import Points, is_number, labels
from megjax._sweep.results import TrainingSweep, standing_of
from megjax._sweep.solves import Sweep
from megjax._sweep.trainer import SOLE_METRIC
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
_NOT_RUN_GREY, _BLOWN_UP_GREY, _FIRST_CUT_GREY, _LAST_CUT_GREY = "0.0", "0.25", 0.6, 0.92
_OVER_LIMIT_GREY = "0.45"


class _Points(NamedTuple):
    """Either kind of sweep, in arrays whose leading axes are the grid's.

    Attributes:
        cost: what to draw for a point that did not fail, with a last axis of seeds.
        failure: a key of `greys`, or "" for a point that did not fail.
        rank: each point's place from the best, in which all failures come last.
        greys: the colour of each kind of failure.
        measure: the name of the cost.
        star: the legend's format for the best cost.
        colours: the colour map, in which the best cost is the brightest.
    """

    cost: np.ndarray
    failure: np.ndarray
    rank: np.ndarray
    greys: dict[str, str]
    measure: str
    star: str
    colours: str = "viridis_r"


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


def pick_metric(result: TrainingSweep, values: Any, metric: str | None) -> tuple[str, np.ndarray]:
    """Returns the name of the metric to draw, and its array from `final` or `curves`."""
    named = {SOLE_METRIC: values} if result.by is None else values
    name = metric or result.by or SOLE_METRIC
    if name not in named:
        raise ValueError(f"`metric` must be one of the sweep's, {list(named)}, got {metric!r}.")
    return name, named[name]


def _of_training(result: TrainingSweep, metric: str | None) -> _Points:
    """A point that halving cut counts as a failure: its metric is from another step."""
    ranking, steps = pick_metric(result, result.final, None)[1], result.num_steps
    blown_up = ~np.isfinite(ranking).all(axis=-1)
    failure = np.full(steps.shape, "", object)
    greys = {"blew up": _BLOWN_UP_GREY, "did not run": _NOT_RUN_GREY}
    cuts = np.unique(steps[steps > 0])[:-1]
    for cut, grey in zip(
        cuts, np.linspace(_FIRST_CUT_GREY, _LAST_CUT_GREY, cuts.size), strict=True
    ):
        name = f"cut at step {cut}"
        failure[steps == cut], greys[name] = name, f"{grey:.2f}"
    _, excess, total = standing_of(result)
    greys["over a limit"] = _OVER_LIMIT_GREY
    failure[(excess > 0) & (failure == "")] = "over a limit"
    failure[blown_up] = "blew up"
    failure[steps == 0] = "did not run"
    rank = _rank(blown_up, -steps, excess, total)
    name, cost = pick_metric(result, result.final, metric)
    colours = "viridis" if result.maximize and cost is ranking else "viridis_r"
    return _Points(cost, failure, rank, greys, name, "best: {:.3g}", colours)


class Scale(NamedTuple):
    """Where a keyword's values lie along an axis. Those that are not numbers have `names`."""

    places: np.ndarray
    names: list[str] | None

    @classmethod
    def of(cls, values: Sequence[Any]) -> Scale:
        if all(map(is_number, values)):
            return cls(np.array(values, float), None)
        texts = labels(values)
        names = list(dict.fromkeys(texts))
        return cls(np.array(list(map(names.index, texts)), float), names)

    def apply(self, axis: Any, set_scale: Any) -> None:
        if self.names is None:
            set_scale("log" if _is_logarithmic(np.unique(self.places)) else "linear")
        else:
            axis.set_ticks(range(len(self.names)), self.names)


def _shown_axes(
    names: list[str], sizes: Sequence[int], x: str | None, y: str | None, is_list: bool
) -> list[str]:
    """Returns the names of the horizontal axis and of the vertical one, if there is one."""
    check_grid_name("x", x, names)
    check_grid_name("y", y, names)
    if x is not None and x == y:
        raise ValueError(f"`x` and `y` must differ, but both are {x!r}.")
    if is_list and x is not None and y is None:
        return [x]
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


def _failures(points: _Points) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    """Yields the points of each kind of failure, with the style of their markers."""
    kinds = [(name, grey) for name, grey in points.greys.items() if (points.failure == name).any()]
    for (name, grey), marker in zip(kinds, itertools.cycle("^sXDPv")):
        style = {"marker": marker, "ls": "", "color": grey, "mec": "k", "mew": 0.4, "label": name}
        yield points.failure == name, style


def _draw_curve(ax: Axes, scale: Scale, points: _Points, label: str | None, joined: bool) -> None:
    """Draws the cost along one axis, and the failures along the top edge."""
    runs = np.where(points.failure[:, None] == "", points.cost, np.nan)
    if joined and scale.names is None:
        draw_band(ax, scale.places, runs, label)
    else:
        (dots,) = ax.plot(scale.places, runs.mean(axis=-1), "o", ms=4, label=label)
        ax.vlines(scale.places, runs.min(axis=-1), runs.max(axis=-1), dots.get_color(), alpha=0.4)
        ax.set_yscale("log" if 0 < ax.dataLim.ymin < np.inf else "linear")
    for failed, style in _failures(points):
        top = np.full(failed.sum(), _FAILURE_HEIGHT)
        ax.plot(scale.places[failed], top, transform=ax.get_xaxis_transform(), **style)
    scale.apply(ax.xaxis, ax.set_xscale)
    ax.set_ylabel(points.measure)
    ax.margins(y=_CURVE_MARGIN)


def _draw_scatter(ax: Axes, scales: list[Scale], points: _Points) -> None:
    """Draws a dot for each point of a list, in the colour of its cost, and the best on top."""
    x, y = (scale.places for scale in scales)
    for failed, style in _failures(points):
        ax.plot(x[failed], y[failed], ms=5, zorder=1, **style)
    order = np.argsort(-points.rank)
    if (shown := order[points.failure[order] == ""]).size:
        costs = points.cost[shown].mean(axis=-1)
        norm = "log" if costs.min() > 0 else "linear"
        dots = ax.scatter(x[shown], y[shown], c=costs, norm=norm, cmap=points.colours)
        if shown.size > 1:
            ax.figure.colorbar(dots, ax=ax, label=points.measure)
    scales[0].apply(ax.xaxis, ax.set_xscale)
    scales[1].apply(ax.yaxis, ax.set_yscale)


def _tick_labels(ticks: np.ndarray) -> list[str]:
    options = [[f"{tick:.{digits}g}" for tick in ticks] for digits in _TICK_DIGITS]
    return next((labels for labels in options if len(set(labels)) == ticks.size), options[0])


def _draw_map(ax: Axes, scales: list[Scale], points: _Points) -> None:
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
        image = ax.imshow(cells.T, norm=norm, cmap=points.colours, **style)
        if cells.count() > 1:  # The legend gives the value of a lone cell.
            ax.figure.colorbar(image, ax=ax, label=points.measure)
    for axis, (ticks, names), most in zip((ax.xaxis, ax.yaxis), scales, _MOST_TICKS, strict=True):
        if names is None:
            places = np.arange(0, ticks.size, -(-ticks.size // most))
            axis.set_ticks(places, _tick_labels(ticks[places]))
        else:
            axis.set_ticks(range(ticks.size), [names[int(tick)] for tick in ticks])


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
    metric: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws how well each point of a sweep did, and stars the best.

    That is the field evaluations of a solve, or the final metric of training, as a mean over the
    seeds. Two axes give a heat map, with each kind of failure in a grey of its own. One axis gives
    a curve, with a band that spans the seeds and the failures along the top. With more, each cell
    shows the best point over the axes that are not drawn.

    A list of points gives a dot for each: over `x` and `y` in the colour of its result, or with
    only `x` at the height of its result.

    Args:
        result: what `megjax.sweep`, `megjax.sweep_loop` or `megjax.sweep_training` returned.
        x: the keyword to draw horizontally. By default, the first with several values.
        y: the one to draw vertically. By default, the next.
        metric: which of several metrics to draw. The star stays on the best by the one that ranks.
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
            "`result` must come from `sweep`, `sweep_loop` or `sweep_training`, got "
            f"{type(result).__name__}."
        )
    if isinstance(result, Sweep) and metric is not None:
        raise ValueError(f"`metric` is {metric!r}, but a sweep of solves has none. Leave it out.")
    points = _of_solves(result) if isinstance(result, Sweep) else _of_training(result, metric)
    given = Points.of(result)
    if not given.grid:
        raise ValueError("The points of `result` have no keyword to draw. Use `plot.curves`.")
    scales = {name: Scale.of(values) for name, values in given.values.items()}
    sizes = {name: np.unique(scale.places).size for name, scale in scales.items()}
    shown = _shown_axes(list(sizes), list(sizes.values()), x, y, given.is_list)
    drawn = [scales[name] for name in shown]
    if not given.is_list:
        orders = [np.argsort(scale.places) for scale in drawn]
        drawn = [s._replace(places=s.places[order]) for s, order in zip(drawn, orders, strict=True)]
        points = _best_over_the_rest(points, [list(scales).index(name) for name in shown], orders)
    best = np.unravel_index(points.rank.argmin(), points.rank.shape)
    lowest = points.cost[best].mean()

    ax = as_axes(ax)
    legend: dict[str, Any] = {}
    if len(shown) == 1:
        _draw_curve(ax, drawn[0], points, label, joined=not given.is_list)
        star: tuple[Any, ...] = drawn[0].places[best], lowest
    elif given.is_list:
        _draw_scatter(ax, drawn, points)
        star, legend = tuple(scale.places[best] for scale in drawn), {"title": label}
    else:
        _draw_map(ax, drawn, points)
        star = best
        # The legend hides cells, so it goes in the corner furthest from the star.
        right, high = (2 * i >= size for i, size in zip(best, points.rank.shape, strict=True))
        corner = f"{'lower' if high else 'upper'} {'left' if right else 'right'}"
        legend = {"loc": corner, "title": label}
    if not points.failure[best]:
        ax.plot(*star, "*", color="tab:red", mec="w", ms=14, label=points.star.format(lowest))
    ax.set(**dict(zip(("xlabel", "ylabel"), shown, strict=False)))
    if hidden := [name for name, size in sizes.items() if name not in shown and size > 1]:
        lead = "also varying" if given.is_list else "best over"
        ax.set_title(f"{lead} {', '.join(hidden)}", fontsize="medium")
    ax.legend(fontsize="small", **legend)
    return ax
