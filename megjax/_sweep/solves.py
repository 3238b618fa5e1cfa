"""`sweep`: one solve for each point of a grid of hyperparameters."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from megjax._backend.staging import Staged, stage
from megjax._core.checks import as_params, check_callable, check_count, check_finite_start
from megjax._core.fields import Field
from megjax._core.problem import make_problem
from megjax._core.solution import ConvergenceWarning, Solution, Status
from megjax._core.tree import Tree, scalar_dtype
from megjax._solver.run import DEFAULT_MAX_EVALS, Method
from megjax._solver.settings import as_reported, make_fixed_method, make_limits
from megjax._sweep.chunks import Options, make_layout, run_grid
from megjax._sweep.overflow import check_whole_numbers, whole_numbers
from megjax._sweep.points import Given, Points, as_points, check_keywords, is_number, join_columns
from megjax._sweep.pool import Task
from megjax._sweep.workers import as_resources, check_concrete, outside_any_mesh, progress_bar


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The result of `sweep`.

    Attributes:
        grid: the values of each keyword, as NumPy vectors. A list has a value for each point.
        solutions: a `Solution` of NumPy arrays. Their leading axes are those of a grid, in order,
            or the one axis of a list.
        points: the grid or the list, as it was given.

    Example:
        >>> import megjax
        >>> field = megjax.minimax_field(lambda p: (p[0] - 1) * (p[1] - 2))
        >>> grid = {"learning_rate": [0.1, 0.5], "extrapolation": [0.0, 1.0], "momentum": [0.0]}
        >>> result = megjax.sweep(field, (0.0, 0.0), megjax.Hyperparams, grid)
        >>> result.solutions.num_evals.shape, result.best_index
        ((2, 2, 1), (1, 1, 0))
    """

    grid: dict[str, np.ndarray]
    solutions: Solution
    points: Given | None = dataclasses.field(default=None, repr=False)

    @property
    def best_index(self) -> tuple[int, ...]:
        """The place of `best` in the arrays of `solutions`."""
        converged, num_evals = map(np.asarray, (self.solutions.converged, self.solutions.num_evals))
        contenders = converged & (num_evals == num_evals[converged].min(initial=num_evals.max()))
        places = np.flatnonzero(contenders) if converged.any() else np.arange(converged.size)
        residuals = np.asarray(self.solutions.residual).ravel()[places]
        place = places[np.where(np.isnan(residuals), np.inf, residuals).argmin()]
        return tuple(map(int, np.unravel_index(place, converged.shape)))

    @property
    def best(self) -> dict[str, Any]:
        """The converged point with the fewest evaluations, else the one of lowest residual."""
        points = Points.of(self)
        return points.at(int(np.ravel_multi_index(self.best_index, points.shape)))

    def table(self) -> dict[str, Any]:
        """Returns a dict of columns with a row for each point, for pandas or polars.

        The columns are the point's keywords, `status` as text, `num_evals` and `residual`.
        """
        points, found = Points.of(self), self.solutions
        outcomes = {
            "status": np.array([Status(status).name for status in np.ravel(found.status)]),
            "num_evals": np.array(found.num_evals).ravel(),
            "residual": np.array(found.residual).ravel(),
        }
        return join_columns(points.columns(np.arange(points.size)), outcomes)


def _build(make_method: Callable[..., Any], point: dict[str, jax.Array], params: Tree) -> Method:
    return make_fixed_method("make_method(**point)", make_method(**point), params)


def _as_numbers(grid: Any) -> Points:
    points = as_points("grid", grid)
    for name, values in points.values.items():
        if any(isinstance(value, list | tuple | np.ndarray) for value in values):
            raise ValueError(
                f"The values of {name!r} in `grid` must be a flat list of numbers, but they are "
                "nested or ragged."
            )
        if not all(map(is_number, values)):
            raise TypeError(
                f"The values of {name!r} in `grid` must be real numbers, got {values!r:.80}. Fix "
                "another option with `functools.partial(make_method, ...)`, and sweep again."
            )
    return points


def _stage_build(make_method: Any, points: Points, params: Tree) -> Staged:
    check_callable("make_method", make_method, "make_method(**point)")
    check_keywords("grid", points, "make_method", make_method)
    try:
        return stage(_build, make_method, points.traced(0, scalar_dtype(params)), params)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "`make_method` gets the values of `grid` as traced scalars, but it needs a concrete "
            "one. Use `jax.numpy` in place of `if`, `float` and NumPy, or fix that keyword with "
            "`functools.partial` and sweep once for each of its values."
        ) from error


def _why_none_converged(result: Sweep) -> str:
    statuses, counts = np.unique(result.solutions.status, return_counts=True)
    tally = ", ".join(f"{n} {Status(s).name}" for s, n in zip(statuses, counts, strict=True))
    advice = {
        Status.MAX_EVALS: "Raise `max_evals`, or refine the grid around `best`.",
        Status.DIVERGED: "Extend the grid to smaller steps.",
        Status.NONFINITE: "Check that the hyperparameters are in range and the field is finite.",
        Status.STALLED: "Loosen `rtol` or `atol`, or use float64.",
    }[Status(int(result.solutions.status[result.best_index]))]
    return (
        f"No point of the sweep converged: {tally}. `best` is {result.best}, with the lowest "
        f"residual, {result.solutions.residual[result.best_index]:.3g}. {advice}"
    )


def sweep(
    field: Field,
    params: Tree,
    make_method: Callable[..., Any],
    grid: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    *,
    args: tuple[Any, ...] = (),
    rtol: Any = None,
    atol: Any = 0.0,
    max_evals: Any = DEFAULT_MAX_EVALS,
    projection: Any = None,
    has_aux: bool = False,
    record: int = 0,
    progress: bool = False,
    batch_size: int | None = None,
    max_bytes: float | None = None,
    devices: Sequence[Any] | None = None,
) -> Sweep:
    """Runs `solve(field, params, make_method(**point))` at every point of a grid.

    Runs advance in compiled batches, and one that ends gives its place to another, so the cost
    follows the total number of steps and not the longest run. Each point's result is that of its
    own `solve`, to rounding. A point whose hyperparameters are invalid fails alone, as `NONFINITE`.
    The batches are steered from Python, so `sweep` cannot run under `jit`, `vmap` or `grad`.

    Args:
        field: a function `field(params, *args)` whose value is laid out like `params`.
        params: the start of every run.
        make_method: returns a `Hyperparams` or an optax optimizer, as `megjax.Hyperparams` and
            `optax.sgd` do. It is called with one traced scalar for each keyword of `grid`.
        grid: a dict from keyword to a list of numbers, to run every combination, or a list of
            dicts, to run just those points.
        args: extra arguments of `field`.
        rtol: as in `solve`.
        atol: as in `solve`.
        max_evals: as in `solve`, for each point.
        projection: as in `solve`.
        has_aux: as in `solve`.
        record: as in `solve`.
        progress: whether to show a bar that counts the finished points.
        batch_size: the most runs in a batch. The default suits the device.
        max_bytes: the bound on the result and the working memory together, beyond a copy of
            `args` on each device. The default is half of the machine's or container's memory.
        devices: the devices that share the points. The default is all local ones of the kind
            that holds `params`.

    Returns:
        A `Sweep`, with every point's solution and the best point.

    Warns:
        ConvergenceWarning: if no point converges.

    Example:
        >>> import megjax
        >>> field = megjax.minimax_field(lambda p: (p[0] - 1) * (p[1] - 2))
        >>> grid = {"learning_rate": [0.1, 0.5], "extrapolation": [0.0, 1.0], "momentum": [0.0]}
        >>> result = megjax.sweep(field, (0.0, 0.0), megjax.Hyperparams, grid)
        >>> result.best
        {'learning_rate': 0.5, 'extrapolation': 1.0, 'momentum': 0.0}
        >>> result.solutions.converged[:, :, 0].tolist()
        [[False, True], [False, True]]
    """
    check_count("record", record, 0)
    with outside_any_mesh():
        params, points = as_params(params), _as_numbers(grid)
        limits = make_limits(params, rtol, atol, max_evals)
        problem = make_problem(field, params, args, projection, has_aux)
        build = _stage_build(make_method, points, params)
        check_concrete(params, problem, build, limits)
        check_finite_start(params)
        aux_evals = np.int32(bool(has_aux) and limits.max_evals > 1)
        limits = limits._replace(max_evals=limits.max_evals - aux_evals)
        resources = as_resources(devices, batch_size, max_bytes, params)
        options = Options(resources, bool(has_aux), int(record))
        layout = make_layout(Task(problem, build, params, limits), points, options)
        # The layout has refused any grid that is too large to list.
        every_point = points.traced(np.arange(points.size), float)
        check_whole_numbers(build, whole_numbers(every_point), params)
        with progress_bar(progress, total=points.size, desc="sweep", unit="point") as tell:
            solutions = run_grid(layout, tell)
    solutions = as_reported(solutions, limits)
    solutions = dataclasses.replace(solutions, num_evals=solutions.num_evals + aux_evals)
    result = Sweep(points.grid, solutions, points.given)
    if not solutions.converged.any():
        warnings.warn(_why_none_converged(result), ConvergenceWarning, stacklevel=2)
    return result
