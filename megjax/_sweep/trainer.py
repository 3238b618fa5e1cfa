"""The compiled part of `sweep_training`: starts, advances and scores a block of training runs.

A block has a row for each seed that it covers, and a column for each of that row's grid points. So
a row draws its start and its batches once for all its runs. Devices split the rows, and never
communicate.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec

from megjax._core.checks import as_params
from megjax._core.hyperparams import Hyperparams
from megjax._core.staging import Staged, jit, stage
from megjax._core.tree import Tree, all_finite, scalar_dtype, subtract
from megjax._optim.arguments import check_optimizer
from megjax._optim.optimizer import meg
from megjax._optim.stepping import eval_params, is_stuck, step
from megjax._solver.optimizers import fixed_optax
from megjax._sweep.grid import Grid, points_at, stage_at_point

ROWS = "rows"


class Functions(NamedTuple):
    """The user's functions, as `sweep_training` takes them."""

    field: Callable[..., Any]
    init: Callable[..., Any]
    make_method: Callable[..., Any]
    batch: Callable[..., Any]
    metric: Callable[..., Any]
    report: Callable[..., Any] | None
    has_aux: bool


class Trainer(NamedTuple):
    """The staged functions of one run, whose `carry` is its params and its optimizer's state.

    Attributes:
        key: the key from which each seed's is derived.
        draw_params: from a key to the params.
        make_carry: from a grid point and the params to the first carry.
        take_step: from a grid point, a carry and a batch's key to the next carry.
        assess: from a carry to an `Assessment`.
    """

    key: jax.Array
    draw_params: Staged
    make_carry: Staged
    take_step: Staged
    assess: Staged


class Assessment(NamedTuple):
    """A run's metric, or infinity if it blew up, with its `eval_params` and the user's report."""

    score: Any
    params: Tree
    report: Tree


class Block(NamedTuple):
    """The seed of each row, and the grid point of each run."""

    seeds: Any
    points: Grid


def _is_key(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key))


def _without_keys(state: optax.OptState) -> optax.OptState:
    """Replaces the random keys of a state by their bits, which NumPy can hold between rungs."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, state)


def _with_keys(state: optax.OptState, like: optax.OptState) -> optax.OptState:
    def wrap(leaf: jax.Array, model: Any) -> jax.Array:
        if not _is_key(model):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(model))

    return jax.tree.map(wrap, state, like)


def _cast(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda x, model: jnp.asarray(x).astype(model.dtype), tree, like)


def _optimizer(make_method: Any, point: Grid, params: Tree) -> optax.GradientTransformation:
    """Returns the point's optimizer, in a form that takes plain params and needs no loss."""
    method, name = make_method(**point), "make_method(**point)"
    if isinstance(method, Hyperparams):
        return meg(*method)
    check_optimizer(method, name)
    as_in_a_solve = fixed_optax(method, params, name)
    state = jax.eval_shape(lambda: as_in_a_solve.init(params))
    if not optax.tree.get_all_with_path(state, "steps_since_sync"):
        return method

    # `optax.lookahead` wants a pair of params. A solve keeps the slow ones in the state.
    def update(value: Tree, state: Any, params: Tree) -> tuple[Tree, Any]:
        moved, state = as_in_a_solve.update(value, state, params)
        return subtract(moved, params), state

    return optax.GradientTransformation(as_in_a_solve.init, update)


def _draw_params(init: Callable[..., Any], key: jax.Array) -> Tree:
    return as_params(init(key))


def _make_carry(make_method: Callable[..., Any], point: Grid, params: Tree) -> Tree:
    """The state gets the dtypes that `update` gives it, as a loop needs."""
    optimizer = _optimizer(make_method, point, params)
    state = optimizer.init(params)
    updated = jax.eval_shape(lambda: _without_keys(optimizer.update(params, state, params)[1]))
    return params, _cast(_without_keys(state), updated)


def _take_step(functions: tuple[Any, ...], point: Grid, carry: Tree, key: jax.Array) -> Tree:
    field, make_method, batch, has_aux = functions
    args = batch(key)
    if type(args) is not tuple:
        raise TypeError(
            "`batch` must return a tuple, the arguments of `field` after the params, got "
            f"{type(args).__name__}. Write `(x,)` for one argument, and `()` for none."
        )
    params, state = carry
    optimizer = _optimizer(make_method, point, params)
    state = _with_keys(state, optimizer.init(params))
    params, state, *_ = step(optimizer, field, params, state, *args, has_aux=has_aux)
    return _cast((params, _without_keys(state)), carry)


def _assess(functions: tuple[Any, Any], carry: Tree) -> Assessment:
    (metric, report), (params, state) = functions, carry
    iterate = eval_params(state, params)
    value = metric(iterate)
    is_number = isinstance(value, jax.Array) or np.isscalar(value) or type(value) is np.ndarray
    if not is_number or jnp.ndim(value) or jnp.iscomplexobj(value):
        found = jax.typeof(value).str_short() if is_number else type(value).__name__
        raise ValueError(
            f"`metric` must return one real scalar, lower being better, got {found}. Reduce it, "
            "as with `jnp.mean`, and return anything else from `report`."
        )
    value = jnp.asarray(value).astype(scalar_dtype(params))
    healthy = jnp.isfinite(value) & all_finite((params, iterate)) & ~is_stuck(state)
    extra = None if report is None else report(params, state)
    return Assessment(jnp.where(healthy, value, jnp.inf), iterate, extra)


def _stage_function(name: str, call: Callable[..., Any], captured: Tree, *inputs: Tree) -> Staged:
    try:
        return stage(call, captured, *inputs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is compiled, so it must use `jax.numpy` and `jax.random` in place of NumPy, "
            "`float` and `if`. To index a NumPy data set, convert it with `jnp.asarray` first."
        ) from error


def stage_trainer(functions: Functions, grid: Grid, key: jax.Array) -> tuple[Trainer, Tree]:
    """Checks and traces the user's functions. Also returns the shapes of a run's carry."""
    field, init, make_method, batch, metric, report, has_aux = functions
    draw_params = _stage_function("`init`", _draw_params, init, key)
    params = jax.eval_shape(lambda key: draw_params(key), key)
    point = points_at(grid, 0, params)
    make_carry = stage_at_point(_make_carry, make_method, grid, params)
    carry = jax.eval_shape(lambda *inputs: make_carry(*inputs), point, params)
    stepping = field, make_method, batch, has_aux
    take_step = _stage_function("`batch`, like `field`,", _take_step, stepping, point, carry, key)
    assess = _stage_function("`metric`, like `report`,", _assess, (metric, report), carry)
    return Trainer(key, draw_params, make_carry, take_step, assess), carry


def _seed_keys(trainer: Trainer, seed: jax.Array) -> jax.Array:
    """Returns the key of a seed's start, and the key from which those of its batches come."""
    return jax.random.split(jax.random.fold_in(trainer.key, seed))


def _on_each_row(mesh: Mesh, function: Callable[..., Any], shared: Tree, rows: Tree) -> Any:
    """Returns `function(shared, row)` for each row, computed on the device that holds the row."""
    split = PartitionSpec(ROWS)
    local = jax.vmap(function, (None, 0))
    specs = PartitionSpec(), split
    mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(shared, rows)


@functools.partial(jit, static_argnames="mesh")
def start_block(trainer: Trainer, block: Block, *, mesh: Mesh) -> Tree:
    """Returns the first carry of each run."""

    def start_row(trainer: Trainer, row: Block) -> Tree:
        params = trainer.draw_params(_seed_keys(trainer, row.seeds)[0])
        return jax.vmap(lambda point: trainer.make_carry(point, params))(row.points)

    return _on_each_row(mesh, start_row, trainer, block)


@functools.partial(jit, static_argnames="mesh", donate_argnames="carries")
def advance_block(
    trainer: Trainer, block: Block, carries: Tree, first: Any, last: Any, *, mesh: Mesh
) -> Tree:
    """Takes the steps numbered from `first` up to `last`."""

    def advance_row(shared: Tree, row: tuple[Block, Tree]) -> Tree:
        (trainer, first, last), ((seed, points), carries) = shared, row
        batches_key = _seed_keys(trainer, seed)[1]

        def step_row(count: jax.Array, carries: Tree) -> Tree:
            key = jax.random.fold_in(batches_key, count)
            return jax.vmap(lambda *run: trainer.take_step(*run, key))(points, carries)

        return jax.lax.fori_loop(first, last, step_row, carries)

    return _on_each_row(mesh, advance_row, (trainer, first, last), (block, carries))


@functools.partial(jit, static_argnames="mesh")
def assess_block(trainer: Trainer, carries: Tree, *, mesh: Mesh) -> Assessment:
    """Returns each run's outcome. A row's runs take turns, as a metric may read all the data."""

    def assess_row(trainer: Trainer, carries: Tree) -> Assessment:
        return jax.lax.map(trainer.assess, carries)

    return _on_each_row(mesh, assess_row, trainer, carries)
