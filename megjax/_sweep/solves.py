"""`sweep`: one solve for each point of a grid of hyperparameters."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from megjax._core.checks import as_params, check_count
from megjax._core.fields import Field
from megjax._core.problem import make_problem
from megjax._core.solution import ConvergenceWarning, Solution, Status
from megjax._core.tree import Tree
from megjax._solver.run import DEFAULT_MAX_EVALS, Method
from megjax._solver.settings import as_reported, make_fixed_method, make_limits
from megjax._sweep.chunks import Options, make_layout, run_grid
from megjax._sweep.grid import as_grid, check_concrete, outside_any_mesh, shape_of, stage_at_point
from megjax._sweep.pool import Task
from megjax._sweep.resources import as_bytes, as_devices


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The result of `sweep`.

    Attributes:
        grid: the values of each keyword, as NumPy vectors.
        solutions: a `Solution` of NumPy arrays, whose leading axes are those of `grid`, in order.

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
        axes = zip(self.grid.items(), self.best_index, strict=True)
        return {name: values[index].item() for (name, values), index in axes}


def _build(make_method: Callable[..., Any], point: dict[str, jax.Array], params: Tree) -> Method:
    return make_fixed_method("make_method(**point)", make_method(**point), params)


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
    grid: Mapping[str, Any],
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
        grid: a dict from keyword to a list of numbers. Every combination is run.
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
            `args` on each device. The default is half of the machine's memory.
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
    if batch_size is not None:
        check_count("batch_size", batch_size, 1)
        batch_size = int(batch_size)
    with outside_any_mesh():
        params, axes = as_params(params), as_grid(grid)
        limits = make_limits(params, rtol, atol, max_evals)
        problem = make_problem(field, params, args, projection, has_aux)
        build = stage_at_point(_build, make_method, axes, params)
        check_concrete(params, problem, build, limits)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
            raise ValueError("`params` holds NaN or infinity. Start from a finite point.")
        aux_evals = np.int32(bool(has_aux) and limits.max_evals > 1)
        limits = limits._replace(max_evals=limits.max_evals - aux_evals)
        devices, max_bytes = as_devices(devices, params), as_bytes(max_bytes)
        options = Options(devices, batch_size, max_bytes, bool(has_aux), int(record))
        layout = make_layout(Task(problem, build, params, limits), axes, options)
        if progress:
            from tqdm.auto import tqdm

            with tqdm(total=math.prod(shape_of(axes)), desc="sweep", unit="point") as bar:
                solutions = run_grid(layout, bar.update)
        else:
            solutions = run_grid(layout, lambda ended: None)
    solutions = as_reported(solutions, limits)
    result = Sweep(axes, dataclasses.replace(solutions, num_evals=solutions.num_evals + aux_evals))
    if not solutions.converged.any():
        warnings.warn(_why_none_converged(result), ConvergenceWarning, stacklevel=2)
    return result
