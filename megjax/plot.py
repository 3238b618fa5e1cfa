"""Pictures of spectra, runs and sweeps. Drawing needs matplotlib, which is the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from megjax import theory
from megjax._core.checks import check_real_scalar
from megjax._core.hyperparams import Hyperparams
from megjax._core.solution import Solution, Status
from megjax._tuning.rate import as_hyperparams, evaluation_rates
from megjax._tuning.shapes import Shape, Spectrum, as_spectrum, corners

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from megjax._sweep.solves import Sweep

__all__ = ["convergence", "spectrum", "sweep"]

_MAP_PIXELS = 401
_MOST_TICKS = 5, 8  # Across, and up.
_FAILURE_COLORS = {
    Status.MAX_EVALS: "0.88",
    Status.STALLED: "0.72",
    Status.DIVERGED: "0.52",
    Status.NONFINITE: "0.25",
}


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "`megjax.plot` needs matplotlib. Install the `plot` extra: pip install 'megjax[plot]'."
        ) from error
    return plt


def _axes(ax: Axes | None) -> Axes:
    if ax is not None and not isinstance(ax, _pyplot().Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes or None, got {type(ax).__name__}.")
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _window(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns real and imaginary coordinates that span the points and the origin, with a border."""
    left, right = float(points.real.min(initial=0)), float(points.real.max(initial=0))
    top = float(np.abs(points.imag).max())
    size = max(right - left, 2 * top) or 1.0
    across = np.linspace(-1, 1, _MAP_PIXELS)
    half_width, half_height = 0.6 * max(right - left, size / 5), 1.2 * max(top, size / 10)
    return (left + right) / 2 + half_width * across, half_height * across


def _draw_rates(ax: Axes, hyperparams: Hyperparams, x: np.ndarray, y: np.ndarray) -> None:
    rates = np.asarray(jax.jit(evaluation_rates)(hyperparams, x[None] + 1j * y[:, None]))
    lowest = float(rates.min())
    if lowest < 1:
        levels = np.linspace(lowest - 1e-3 * (1 - lowest), 1, 11)
        filled = ax.contourf(x, y, np.minimum(rates, 2), levels, cmap="YlGnBu_r", alpha=0.75)
        ax.contour(x, y, np.minimum(rates, 2), [1], colors="0.4", linewidths=0.6)
        digits = 2 + max(0, int(-np.log10(1 - lowest)))
        ax.figure.colorbar(filled, ax=ax, label="rate per evaluation", format=f"%.{digits}f")
    if hyperparams.momentum >= 0:
        first, second = np.asarray(theory.robust_region(hyperparams, 4001))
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
        >>> from megjax import Cross, tune
        >>> spectrum(Cross(1, 200, 99.5), tune(Cross(1, 200, 99.5))).get_xlabel()
        'Re λ'
    """
    checked = as_spectrum(spectrum)
    if hyperparams is not None:
        as_hyperparams(hyperparams)
    ax = _axes(ax)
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


def convergence(
    solution: Solution, *, rate: Any = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draws a run's residual against its field evaluations, with the predicted rate dashed.

    A cross ends a run that failed. Call it again with the same `ax` to compare runs.

    Args:
        solution: the result of one `solve` with `record` above 0.
        rate: the predicted rate per evaluation, such as that of `convergence_rate`. The default
            is `solution.predicted_rate`, which the self-tuning solver sets. False draws none.
        label: the run's name in the legend.
        ax: the axes to draw on.

    Example:
        >>> from megjax import Hyperparams, solve
        >>> solution = solve(lambda w: w, 1.0, Hyperparams(0.5, 0.0, 0.0), record=50)
        >>> len(convergence(solution, rate=0.5).lines)
        2
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be the result of `solve`, got {type(solution).__name__}.")
    if solution.history is None:
        raise ValueError("`solution` has no history. Solve again with, say, `record=200`.")
    evals, residual = (np.asarray(column, float) for column in solution.history)
    if residual.ndim != 1:
        raise ValueError(
            "`solution` is a batch of runs. Pick one: `jax.tree.map(lambda x: x[i], solution)`."
        )
    if rate is not None and rate is not False:
        check_real_scalar("rate", rate)
        if not rate >= 0:
            raise ValueError(f"`rate` must be at least 0, got {rate}.")
    rate = solution.predicted_rate if rate is None else rate
    ax = _axes(ax)
    evals, residual = evals[np.isfinite(residual)], residual[np.isfinite(residual)]
    failed = not solution.converged
    if failed and residual.size > 1 and residual[-1] < residual[-2]:
        # The result is an earlier, better point, and a line to it would look like a recovery.
        evals, residual = evals[:-1], residual[:-1]
    marker = "x" if failed else "o" if evals.size == 1 else None
    last = slice(max(evals.size - 1, 0), None)
    (line,) = ax.plot(evals, residual, marker=marker, markevery=last, label=label)
    positive = residual[residual > 0]
    if positive.size:
        ax.set_yscale("log")
    if rate is not None and 0 < float(rate) < np.inf and positive.size > 1:
        # End the prediction where it leaves the run's range, so that it does not stretch the axes.
        slope, span = np.log(float(rate)), evals[-1] - evals[0]
        if slope != 0:
            limit = positive.min() if slope < 0 else 10 * positive.max()
            span = min(span, np.log(limit / positive[0]) / slope)
        digits = 3 + int(np.clip(-np.log10(abs(slope) + 1e-9) - 1, 0, 6))
        ax.plot(
            [evals[0], evals[0] + span],
            [positive[0], positive[0] * np.exp(slope * span)],
            "--",
            color=line.get_color(),
            lw=1,
            label=f"{f'{label}, ' if label else ''}predicted rate {float(rate):.{digits}f}",
        )
    ax.set(xlabel="field evaluations", ylabel="residual")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _shown_axes(names: list[str], sizes: Sequence[int], x: str | None, y: str | None) -> list[str]:
    """Returns the names of the horizontal axis and of the vertical one, if there is one."""
    for argument, name in (("x", x), ("y", y)):
        if name is not None and name not in names:
            raise ValueError(
                f"`{argument}` must be one of the grid's names, {names}, got {name!r}."
            )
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


def _failure_label(status: Status) -> str:
    return status.name.lower().replace("_", " ")


def _draw_curve(ax: Axes, values: np.ndarray, cost: np.ndarray, status: np.ndarray) -> None:
    """Draws the cost along one axis, and the failures along the top edge."""
    ax.plot(values, np.where(status == Status.CONVERGED, cost, np.nan), ".-")
    for (failure, color), marker in zip(_FAILURE_COLORS.items(), "^sXD", strict=True):
        if (failed := values[status == failure]).size:
            style = {"color": color, "mec": "k", "mew": 0.4, "label": _failure_label(failure)}
            top = np.full(failed.size, 0.97)
            ax.plot(failed, top, marker, transform=ax.get_xaxis_transform(), **style)  # type: ignore[arg-type]
    if np.any(status == Status.CONVERGED):
        ax.set_yscale("log")
    ax.set_xscale("log" if _is_logarithmic(values) else "linear")
    ax.set_ylabel("field evaluations")
    ax.margins(y=0.12)


def _draw_map(ax: Axes, values: list[np.ndarray], cost: np.ndarray, status: np.ndarray) -> None:
    """Draws one cell for each point, at its index, so that any spacing of the values suits."""
    from matplotlib.colors import ListedColormap

    style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    for failure, color in _FAILURE_COLORS.items():
        if np.any(status == failure):
            cells = np.ma.masked_where(status != failure, status)
            ax.imshow(cells.T, cmap=ListedColormap([color]), **style)
            ax.plot([], [], "s", color=color, mec="k", mew=0.4, label=_failure_label(failure))
    if np.any(status == Status.CONVERGED):
        cells = np.ma.masked_where(status != Status.CONVERGED, cost)
        image = ax.imshow(cells.T, norm="log", cmap="viridis_r", **style)
        ax.figure.colorbar(image, ax=ax, label="field evaluations")
    for axis, ticks, most in zip((ax.xaxis, ax.yaxis), values, _MOST_TICKS, strict=True):
        places = np.arange(0, ticks.size, -(-ticks.size // most))
        digits = next(
            (n for n in range(3, 9) if len({f"{t:.{n}g}" for t in ticks[places]}) == places.size), 3
        )
        axis.set_ticks(places, [f"{tick:.{digits}g}" for tick in ticks[places]])


def sweep(
    result: Sweep, *, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draws the field evaluations that each point of a sweep needed, and stars the best.

    Two axes give a heat map, with each kind of failure in a grey of its own. One axis gives a
    curve, with the failures along the top. With more, each cell shows the best point over the axes
    that are not drawn.

    Args:
        result: what `megjax.sweep` returned.
        x: the grid's name to draw horizontally. By default, the first with several values.
        y: the one to draw vertically. By default, the next.
        ax: the axes to draw on.

    Example:
        >>> import megjax
        >>> grid = {"learning_rate": [0.5, 4.0], "extrapolation": [0.0], "momentum": [0.0, 0.2]}
        >>> sweep(megjax.sweep(lambda w: w, 1.0, megjax.Hyperparams, grid)).get_ylabel()
        'momentum'
    """
    if not all(hasattr(result, name) for name in ("grid", "solutions", "best")):
        raise TypeError(f"`result` must come from `megjax.sweep`, got {type(result).__name__}.")
    solutions, names = result.solutions, list(result.grid)
    status, cost = np.asarray(solutions.status), np.asarray(solutions.num_evals)
    shown = _shown_axes(names, status.shape, x, y)
    values = [np.asarray(result.grid[name], float) for name in shown]
    order = [np.argsort(v) for v in values]
    values = [v[i] for v, i in zip(values, order, strict=True)]

    def cells(array: np.ndarray) -> np.ndarray:
        """Returns the shown axes first and sorted, and all the others as one."""
        array = np.moveaxis(array, [names.index(name) for name in shown], range(len(shown)))
        return array.reshape(*array.shape[: len(shown)], -1)[np.ix_(*order)]

    # Converged points rank by their cost, and ahead of failures, which rank by their residual.
    converged = status == Status.CONVERGED
    score = np.where(converged, cost, np.asarray(solutions.residual, float))
    pick = np.lexsort((cells(score), cells(~converged)))[..., :1]
    status, cost = (np.take_along_axis(cells(a), pick, -1)[..., 0] for a in (status, cost))

    ax = _axes(ax)
    best = tuple(
        np.argmin(abs(v - float(result.best[n]))) for v, n in zip(values, shown, strict=True)
    )
    if len(shown) == 1:
        _draw_curve(ax, values[0], cost, status)
        star: tuple[Any, ...] = values[0][best], cost[best]
        corner = "best"
    else:
        _draw_map(ax, values, cost, status)
        ax.set_ylabel(shown[1])
        star = best
        right, high = (2 * i >= size for i, size in zip(best, status.shape, strict=True))
        corner = f"{'lower' if high else 'upper'} {'left' if right else 'right'}"
    if converged.any():
        ax.plot(
            *star, "*", color="tab:red", mec="w", ms=14, label=f"best: {cost[best]} evaluations"
        )
    ax.set_xlabel(shown[0])
    if hidden := [n for n in names if n not in shown and len(result.grid[n]) > 1]:
        ax.set_title(f"best over {', '.join(hidden)}", fontsize="medium")
    ax.legend(loc=corner, fontsize="small")  # type: ignore[call-overload]
    return ax
