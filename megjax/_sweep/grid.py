"""The grid of a sweep: its checks, its points, and the method at each point."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import check_callable, is_traced
from megjax._core.staging import Staged, stage
from megjax._core.tree import Tree, scalar_dtype

Grid: TypeAlias = dict[str, np.ndarray]

_TRACED = (
    "A sweep steers its batches from Python, so it cannot run under `jit`, `vmap` or `grad`. "
    "Call it outside them, or use `jax.vmap` of one run there."
)


def check_concrete(*trees: Tree) -> None:
    """Raises if a sweep is being traced."""
    if is_traced(*trees):
        raise TypeError(_TRACED)


def outside_any_mesh() -> AbstractContextManager[None]:
    """Returns a context without the user's mesh, since a sweep has one of its own."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    try:
        # This mesh is empty. Before jax 0.10, `set_mesh` may not take None.
        return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))
    except ValueError:  # JAX refuses to change the mesh under any transformation.
        raise TypeError(_TRACED) from None


def _as_axis(name: str, values: Any) -> np.ndarray:
    where = f"`grid[{name!r}]`"
    check_concrete(values)
    try:
        axis = np.array(values)
    except ValueError as error:
        raise ValueError(f"{where} must be a flat list of numbers, but it is ragged.") from error
    if not any(jnp.issubdtype(axis.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(
            f"{where} must be a list or array of real numbers, got {values!r}. Fix any other "
            "option with `functools.partial(make_method, ...)`, and sweep once for each."
        )
    if axis.ndim != 1:
        raise ValueError(
            f"{where} must be a flat list of values, got shape {axis.shape}. "
            "Write a single value as `[value]`."
        )
    if axis.size == 0:
        raise ValueError(f"{where} is empty. Give it at least one value.")
    return axis


def as_grid(grid: Any) -> Grid:
    """Checks the user's grid, and returns a copy with a NumPy vector for each keyword."""
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError(
            "`grid` must be a dict from keywords of `make_method` to lists of values, such as "
            f"`{{'learning_rate': [0.1, 0.2]}}`, got {grid!r:.80}."
        )
    if not grid:
        raise ValueError("`grid` is empty. Give it a keyword: `{'learning_rate': [0.1, 0.2]}`.")
    return {name: _as_axis(name, values) for name, values in grid.items()}


def shape_of(grid: Grid) -> tuple[int, ...]:
    """Returns the length of each axis."""
    return tuple(axis.size for axis in grid.values())


def points_at(grid: Grid, flat_indices: Any, params: Tree) -> Grid:
    """Returns grid points in the precision of `params`. Integers that fit int32 stay integers."""
    points = {}
    for name, axis in reversed(grid.items()):
        flat_indices, index = divmod(flat_indices, axis.size)
        whole = axis.dtype.kind in "iu" and np.array_equal(axis, axis.astype(np.int32))
        with np.errstate(over="ignore"):  # The point becomes infinite, and fails alone.
            points[name] = np.asarray(axis[index], np.int32 if whole else scalar_dtype(params))
    return points


def _check_keywords(make_method: Callable[..., Any], grid: Grid) -> None:
    try:
        signature = inspect.signature(make_method)
    except (TypeError, ValueError):
        return
    try:
        signature.bind_partial(**grid)  # An unknown keyword explains a missing one: name it first.
        signature.bind(**grid)
    except TypeError as error:
        raise TypeError(
            f"`grid` does not fit `make_method`: {error}. Its parameters are "
            f"{', '.join(signature.parameters)}. Give a fixed one as a list of one value."
        ) from None


def stage_at_point(call: Callable[..., Any], make_method: Any, grid: Grid, params: Tree) -> Staged:
    """Checks `make_method`, and stages `call(make_method, point, params)` for any grid point."""
    check_callable("make_method", make_method, "make_method(**point)")
    _check_keywords(make_method, grid)
    try:
        return stage(call, make_method, points_at(grid, 0, params), params)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "`make_method` gets the values of `grid` as traced scalars, but it needs a concrete "
            "one. Use `jax.numpy` in place of `if`, `float` and NumPy, or fix that keyword with "
            "`functools.partial` and sweep once for each of its values."
        ) from error
