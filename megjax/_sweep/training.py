"""`sweep_training`: the loop of `sweep_loop`, with a step made of a field and an optimizer."""

import functools
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from megjax._core.checks import as_params, check_callable, is_real, is_traced
from megjax._core.fields import Field
from megjax._core.hyperparams import Hyperparams
from megjax._core.tree import Tree, all_finite, scalar_dtype, subtract
from megjax._optim.arguments import check_optimizer
from megjax._optim.iterates import eval_params
from megjax._optim.optimizer import meg
from megjax._optim.stepping import is_stuck, step
from megjax._solver.optimizers import fixed_optax
from megjax._sweep.carry import is_key
from megjax._sweep.data import Data
from megjax._sweep.driver import run_sweep
from megjax._sweep.options import Options, check_scores
from megjax._sweep.points import Point, as_points, check_keywords
from megjax._sweep.repeatable import stage_repeatable
from megjax._sweep.results import TrainingSweep
from megjax._sweep.trainer import Loop, compiling


def _cast(tree: Tree, like: Tree) -> Tree:
    def cast(leaf: Any, model: Any) -> jax.Array:
        return leaf if is_key(leaf) else jnp.asarray(leaf).astype(model.dtype)

    return jax.tree.map(cast, tree, like)


def _optimizer(make_method: Any, point: Point, params: Tree) -> optax.GradientTransformation:
    """Returns the point's optimizer, in a form that takes plain params and needs no loss."""
    # Traced floats take the params' precision, and are not weakly typed as `sweep_loop` gives them.
    typed = {
        name: x.astype(scalar_dtype(params) if jnp.issubdtype(x.dtype, jnp.floating) else "int32")
        for name, x in point.items()
        if isinstance(x, jax.Array) and is_traced(x)
    }
    with compiling("make_method"):
        method, name = make_method(**point | typed), "make_method(**point)"
    if isinstance(method, Hyperparams):
        return meg(*method)
    check_optimizer(method, name)
    as_in_a_solve = fixed_optax(method, params, name)
    state = jax.eval_shape(lambda: as_in_a_solve.initialize(params))
    if not optax.tree.get_all_with_path(state, "steps_since_sync"):
        return method

    # `optax.lookahead` wants a pair of params. A solve keeps the slow ones in the state.
    def update(value: Tree, state: Any, params: Tree) -> tuple[Tree, Any]:
        moved, state = as_in_a_solve.update(value, state, params)
        return subtract(moved, params), state

    return optax.GradientTransformation(as_in_a_solve.initialize, update)


def _init(init: Any, make_method: Any, key: jax.Array, /, **point: Any) -> Tree:
    """The carry is the params and the state, which gets the dtypes that `update` gives it."""
    params = as_params(init(key))
    optimizer = _optimizer(make_method, point, params)
    with compiling("make_method"):
        state = optimizer.init(params)
        updated = jax.eval_shape(lambda: optimizer.update(params, state, params)[1])
    return params, _cast(state, updated)


def _arguments(batch: Any, key: jax.Array, *loaded: Tree) -> tuple[Any, ...]:
    """Returns the arguments of the field after the params. `loaded` is the batch of `data`."""
    if batch is None:
        # PyTorch's loaders give a list where the data set has a tuple.
        return tuple(loaded[0]) if type(loaded[0]) in (tuple, list) else loaded

    def arrays(*inputs: Any) -> list[Any]:
        return [x for x in jax.tree.leaves(batch(*inputs)) if is_real(x) or hasattr(x, "dtype")]

    with compiling("batch"):
        stage_repeatable("batch", arrays, key, *loaded)
        args = batch(key, *loaded)
    if type(args) is not tuple:
        kind = "one array" if isinstance(args, jax.Array) else type(args).__name__
        raise TypeError(
            "`batch` must return a tuple, the arguments of `field` after the params, got "
            f"{kind}. Write `(x,)` for one argument, and `()` for none."
        )
    return args


def _step(
    functions: tuple[Any, ...], carry: Tree, key: jax.Array, _: Any, /, *loaded: Tree, **point: Any
) -> Tree:
    (field, make_method, batch, has_aux), (params, state) = functions, carry
    args = _arguments(batch, key, *loaded)
    optimizer = _optimizer(make_method, point, params)
    return _cast(step(optimizer, field, params, state, *args, has_aux=has_aux)[:2], carry)


def _iterate(carry: Tree) -> Tree:
    return eval_params(carry[1], carry[0])


def _metric(metric: Any, carry: Tree) -> Any:
    """A metric that is one number takes the params' precision."""
    value = metric(_iterate(carry))
    return jnp.asarray(value).astype(scalar_dtype(carry[0])) if is_real(value) else value


def _evaluate(evaluate: Any, carry: Tree) -> Any:
    return evaluate(_iterate(carry))


def _report(report: Any, carry: Tree) -> Tree:
    return report(*carry)


def _healthy(carry: Tree) -> jax.Array:
    return all_finite((carry[0], _iterate(carry))) & ~is_stuck(carry[1])


@jax.jit
def _iterates(carries: Tree) -> Tree:
    return jax.vmap(_iterate)(carries)


def sweep_training(
    field: Field,
    init: Callable[[jax.Array], Tree],
    make_method: Callable[..., Any],
    grid: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    *,
    batch: Callable[..., tuple[Any, ...]] | None = None,
    metric: Callable[[Tree], Any] | None = None,
    num_steps: int,
    data: Data | None = None,
    evaluate: Callable[[Tree], Any] | None = None,
    seeds: int | Sequence[int] = 1,
    key: jax.Array | None = None,
    by: str | None = None,
    maximize: bool = False,
    keep: Literal["last", "best"] = "last",
    subject_to: Mapping[str, float] | None = None,
    static: Collection[str] = (),
    record: int = 0,
    halving: int | None = None,
    first_cut: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    has_aux: bool = False,
    progress: bool = False,
    report: Callable[[Tree, Any], Tree] | None = None,
    batch_size: int | None = None,
    max_bytes: float | None = None,
    devices: Sequence[Any] | None = None,
) -> TrainingSweep:
    """Trains with `make_method(**point)` at every point of a grid or a list, from several seeds.

    For a given seed, every point sees the same start and the same batches. Each run is this loop::

        start_key, batches_key = jax.random.split(jax.random.fold_in(key, seed))
        params = init(start_key)
        state = optimizer.init(params)
        for t in range(num_steps):
            args = batch(jax.random.fold_in(batches_key, t))
            params, state = step(optimizer, field, params, state, *args)
        score = metric(eval_params(state, params))

    This is `sweep_loop` with that step written for you. Use `sweep_loop` for any other: to
    alternate, to carry batch statistics, or to sweep a weight in the loss. A run has blown up, and
    ranks last, if its params or its metric are not finite, or if its optimizer is dropping every
    step.

    Args:
        field: a function `field(params, *args)`, such as a gradient or a `vector_field`.
        init: returns the params from a key.
        make_method: returns a `Hyperparams`, or an optax optimizer that needs no loss. It gets the
            point's numbers as traced scalars, unless they are in `static`.
        grid: a dict from keyword to a list of values, to run every combination, or a list of
            dicts, to run just those points.
        batch: returns the tuple `args` from a key. It is compiled. With `data`, it is called as
            `batch(key, loaded)` on each loaded batch, and may be left out.
        metric: returns a scalar from the `eval_params`, or a dict of scalars.
        num_steps: the steps of a run. One of `meg` or `meg_adam` takes two gradients.
        data: as in `sweep_loop`. Without `batch`, a batch that is a tuple or a list is `args`, and
            any other is the one argument.
        evaluate: like `metric`, but in plain Python, as in `sweep_loop`.
        seeds: as in `sweep_loop`.
        key: as in `sweep_loop`.
        by: as in `sweep_loop`.
        maximize: as in `sweep_loop`.
        keep: as in `sweep_loop`.
        subject_to: as in `sweep_loop`.
        static: as in `sweep_loop`.
        record: as in `sweep_loop`.
        halving: as in `sweep_loop`.
        first_cut: as in `sweep_loop`.
        checkpoint: as in `sweep_loop`.
        callback: as in `sweep_loop`.
        has_aux: whether `field` returns `(value, aux)`. The aux is ignored.
        progress: as in `sweep_loop`.
        report: a function `report(params, state)`, for anything else to keep from each run's end.
        batch_size: as in `sweep_loop`.
        max_bytes: as in `sweep_loop`.
        devices: as in `sweep_loop`.

    Returns:
        A `TrainingSweep`, with every run's metric, and the best point with its params.

    Warns:
        ConvergenceWarning: if every point has a run that blew up, or none meets `subject_to`.

    Example:
        >>> import jax, jax.numpy as jnp, megjax
        >>> result = megjax.sweep_training(
        ...     megjax.minimax_field(lambda p, noise: p[0] * (p[1] + noise)),
        ...     lambda key: (1.0, 1.0),
        ...     megjax.game_adam,
        ...     {"learning_rate": [1e-4, 0.03, 10.0]},
        ...     batch=lambda key: (0.1 * jax.random.normal(key),),
        ...     metric=lambda p: jnp.hypot(*p),
        ...     num_steps=500,
        ...     seeds=2,
        ... )
        >>> result.best, result.final.shape
        ({'learning_rate': 0.03}, (3, 2))
    """
    check_callable("field", field, "field(params, *args)")
    check_callable("init", init, "init(key)")
    check_callable("make_method", make_method, "make_method(**point)")
    if data is None:
        check_callable("batch", batch, "batch(key)", " Or pass a loader as `data`.")
    elif batch is not None:
        check_callable("batch", batch, "batch(key, loaded)")
    check_scores(metric, evaluate, "params")
    if report is not None:
        check_callable("report", report, "report(params, state)")
    points = as_points("grid", grid)
    check_keywords("grid", points, "make_method", make_method)
    options = Options.among(locals())
    # A `Partial` is a pytree, so `stage` sees the user's functions, and can recall their traces.
    loop = Loop(
        Partial(_init, init, make_method),
        Partial(_step, (field, make_method, batch, bool(has_aux))),
        None if metric is None else Partial(_metric, metric),
        by,
        None if report is None else Partial(_report, report),
        _healthy,
    )
    on_params = None if evaluate is None else functools.partial(_evaluate, evaluate)
    return run_sweep(
        "sweep_training", loop, on_params, points, options, lambda x: jax.device_get(_iterates(x))
    )
