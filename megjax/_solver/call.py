"""`solve`: checks the call, runs the loop, and warns of a failure."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from megjax._backend import stepping
from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._backend.control import constant, in_shard_map, vary_like
from megjax._core.checks import as_params, check_count, is_traced
from megjax._core.constraints import lagrangian
from megjax._core.fields import Field
from megjax._core.hyperparams import Hyperparams
from megjax._core.multipliers import Multipliers
from megjax._core.problem import Problem, make_problem, real_like, with_prices, with_smoothing
from megjax._core.solution import ConvergenceWarning, Scaling, Solution, Status
from megjax._core.tree import Tree, dimension
from megjax._linalg.dense import Dense
from megjax._solver.choice import MOST_SMOOTHED, self_tuning
from megjax._solver.coordinates import iterate
from megjax._solver.head_start import HeadStart, as_sizes, filled, from_solution
from megjax._solver.history import without_nan
from megjax._solver.implicit import Forward, with_implicit_gradient
from megjax._solver.optimizers import FixedOptax
from megjax._solver.progress import close_bar
from megjax._solver.run import DEFAULT_MAX_EVALS, Limits, Method
from megjax._solver.settings import as_reported, make_fixed_method, make_limits
from megjax._solver.signs import Signs
from megjax._solver.tuned import SelfTuning
from megjax._solver.warning import warning_for

# The turns of stepping that take about as long as compiling: self-tuning, and a given method.
_SELF_TUNING_TURNS, _GIVEN_TURNS = 25_000, 4000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Extras:
    """What is wanted besides the answer, and whether `jax.debug_nans` would trip on padding."""

    has_aux: bool
    record: int
    progress: bool
    debug_nans: bool


@jit
def _solve(
    problem: Problem,
    params: Tree,
    method: Method,
    tuner: SelfTuning,
    limits: Limits,
    head: HeadStart,
    extras: _Extras,
) -> tuple[Solution, Signs]:
    """The whole solve, which is either stepped or compiled. `tuner` solves for derivatives."""
    # No derivative flows through the loop. That of the answer is attached afterwards.
    frozen, method, params, limits, head = constant((problem, method, params, limits, head))
    evals_for_aux = xp.where(limits.max_evals > 1, np.int32(extras.has_aux), np.int32(0))
    limits = limits._replace(max_evals=limits.max_evals - evals_for_aux)
    solution, signs = iterate(frozen, method, params, limits, head, extras.record, extras.progress)

    params = solution.params
    if not xp.stepping:
        forward = Forward(solution.converged, limits, solution.scaling or head.scaling)
        params = with_implicit_gradient(tuner, problem, params, forward)
    changes = {"params": params, "num_evals": solution.num_evals + evals_for_aux}
    if extras.debug_nans:
        changes["history"] = without_nan(solution.history, solution.residual)
    if extras.has_aux:
        _, _, changes["aux"] = problem.field(params)
    return dataclasses.replace(solution, **changes), signs


def _status(solution: Solution) -> Any:
    """Returns the status, on the host unless it is traced."""
    return solution.status if is_traced(solution.status) else jax.device_get(solution.status)


def _earlier(params: Any) -> Solution | None:
    """Returns `params` if it is the result of a solve, less what a divergence has spoiled."""
    if not isinstance(params, Solution) or not hasattr(params.status, "shape"):
        return None
    if params.status.shape:
        raise ValueError(
            f"`params` is a batch of solutions, of shape {params.status.shape}. Call `solve` under "
            "`jax.vmap`, or pick one with `jax.tree.map(lambda x: x[i], solutions)`."
        )
    # The prices of an infeasible game grow without bound, and the scales follow them.
    if not is_traced(params.status) and _status(params) != Status.DIVERGED:
        return params

    def reset(tree: Tree, to: int) -> Tree:
        return jax.tree.map(lambda x: jnp.where(params.status == Status.DIVERGED, to, x), tree)

    prices, scaling = reset(params.multipliers, 0), reset(params.scaling, 1)
    return dataclasses.replace(params, multipliers=prices, scaling=scaling)


def _kept_multipliers(earlier: Solution | None, constraints: dict[str, Any]) -> Multipliers | None:
    """Returns the earlier multipliers of the kinds of constraint that the game still has."""
    if earlier is None or earlier.multipliers is None:
        return None
    known = earlier.multipliers._asdict()
    return Multipliers(**{k: x for k, x in known.items() if constraints[k] is not None})


@contextlib.contextmanager
def _naming_the_start(earlier: Solution | None) -> Iterator[None]:
    """Adds the shapes of a warm start to an error in the user's functions, which they may cause."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if earlier is not None:
            error.add_note(
                "`params` is the `Solution` of an earlier solve, whose params have the shapes "
                f"{jax.tree.map(np.shape, earlier.params)}. If this game's differ, pass a start of "
                "its own shapes instead."
            )
        raise


def _check_flags(method: Any, compiled: Any, nearest: Any) -> None:
    if not isinstance(compiled, bool | np.bool_ | None):
        raise TypeError(f"`compiled` must be True, False or None, got {compiled!r}.")
    if not isinstance(nearest, bool | np.bool_):
        raise TypeError(f"`nearest` must be True or False, got {nearest!r}.")
    ignores_signs = method is None or (isinstance(method, str) and method != "meg")
    if nearest and not ignores_signs:
        raise ValueError(
            "`nearest=True` needs a method that converges whatever the order and the signs of the "
            'equations. Leave `method` out, or pass "newton" or "gmres".'
        )


def solve(
    field: Field,
    params: Tree,
    method: str | Hyperparams | optax.GradientTransformation | None = None,
    *,
    args: tuple[Any, ...] = (),
    rtol: Any = None,
    atol: Any = 0.0,
    max_evals: Any = DEFAULT_MAX_EVALS,
    projection: Any = None,
    has_aux: bool = False,
    record: int = 0,
    progress: bool = False,
    memory: int | None = None,
    scale: Any = "auto",
    equalities: Any = None,
    inequalities: Any = None,
    multipliers: Multipliers | None = None,
    prox: Any = None,
    compiled: bool | None = None,
    preconditioner: Any = None,
    nearest: bool = False,
) -> Solution:
    """Finds a point where the game's field vanishes, or an equilibrium under constraints.

    It works under `jit` and `vmap`. As with `jax.jit`, a plain function is traced once for each
    shape of its inputs, so pass values that change through `args` rather than through globals.

    The answer and the multipliers can be differentiated with respect to `args` and to whatever the
    functions close over, by the implicit function theorem. If the solve or its tangent system
    fails, the derivatives are NaN.

    Args:
        field: a function `field(params, *args)` whose value is laid out like `params`.
        params: the start, any pytree of floating-point arrays. Or the `Solution` of a similar
            game, to go on from its params, multipliers, scaling and trend.
        method: "newton", "gmres" or "meg", which tune themselves, or None to choose among those.
            Or a `Hyperparams`, or an optax optimizer that needs no loss.
        args: extra arguments of `field` and of the constraints.
        rtol: with `rtol` or `atol` given, the solve converges when `|v(w)| ≤ atol + rtol |v(w0)|`.
            The default `rtol` is 1e-8 in float64 and 1e-5 in float32, and also accepts a residual
            at the rounding floor. With neither given, the backward error decides.
        atol: the absolute tolerance.
        max_evals: the most field evaluations and Jacobian-vector products to spend.
        projection: the Euclidean projection onto a convex set: one set or function of the params,
            or a pytree prefix with one or None for each player. The residual is then the natural
            residual `|w - Π(w - η v(w))| / η`, with η in `Solution.residual_step`.
        has_aux: whether `field` returns `(value, aux)`. The aux at the result costs an evaluation.
        record: how many points of (evaluations, residual) to keep in `Solution.history`.
        progress: whether to show a progress bar.
        memory: about how many copies of the params self-tuning and derivatives may hold, from 20.
            More memory takes fewer evaluations, but more time between them. The default weighs
            the cost of the field, as its operations tell it, against that of the solver's own work.
        scale: "auto" finds the units to work in, and None keeps those given. Or typical sizes of
            the params, as a pytree prefix, for "auto" to start from. They also tell how small a
            param must be to count as 0. Results are always in the units given.
        equalities: a function `equalities(params, *args)` of arrays that must be 0, or a
            pytree of such functions. `private` makes one bind only some players.
        inequalities: the same, for arrays that must be at most 0. The prices of both are in
            `Solution.multipliers`.
        multipliers: the start of those prices. The default is those of a `Solution`, or else 0.
        prox: a function `prox(params, step)` that returns the proximal point of a convex term of
            the losses, such as one of `megjax.penalties`; or a pytree prefix with one or None for
            each player. `step` is laid out like its params, and is constant over coupled entries.
        compiled: True runs the solver as one XLA program, and False steps it from Python, which
            compiles only your functions. By default a small game on a CPU is stepped until it has
            been solved often enough to be worth compiling. Under a transformation it is compiled.
        preconditioner: a function `preconditioner(residual, params, *args)`, linear in `residual`,
            that is near the product of the inverse Jacobian with it. It changes only the linear
            solves, those of derivatives included, so it is valid under constraints.
        nearest: whether to go to the zero that Newton's method finds from the start, even one that
            gradient play would leave. The order and the signs of the equations then do not matter.

    Returns:
        A `Solution`. A failure is a status, with finite params.

    Warns:
        ConvergenceWarning: outside `jit` and `vmap`, if the solve fails, or if the game is so
            ill conditioned that its answer has few correct digits.

    Example:
        >>> import megjax
        >>> field = megjax.minimax_field(lambda p: (p[0] - 1) * (p[1] - 2))
        >>> solution = megjax.solve(field, (0.0, 0.0))
        >>> bool(solution.converged), [round(float(x), 3) for x in solution.params]
        (True, [1.0, 2.0])
    """
    earlier = _earlier(params)
    params = as_params(params if earlier is None else earlier.params)
    check_count("record", record, 0)
    _check_flags(method, compiled, nearest)
    sizes = as_sizes(scale, params)
    tunes_itself = method is None or isinstance(method, str)
    warm = tunes_itself and (earlier is not None or multipliers is not None)

    # Constraint functions become one more player, who sets their prices. From here on, the params
    # of such a game are the pair of the players' own and the prices.
    constraints = {"equalities": equalities, "inequalities": inequalities}
    priced = equalities is not None or inequalities is not None
    guessed = priced and multipliers is not None
    if multipliers is None:
        multipliers = _kept_multipliers(earlier, constraints) if priced else None
    if priced or multipliers is not None:  # Multipliers without constraints are refused there.
        with _naming_the_start(earlier):
            game = lagrangian(
                field,
                params,
                multipliers=multipliers,
                args=args,
                projection=projection,
                has_aux=has_aux,
                **constraints,
            )
    if priced:
        field, params, projection = game
        prox = None if prox is None else (prox, None)
        preconditioner = None if preconditioner is None else with_prices(preconditioner)
        if sizes is not None:
            price_sizes = jax.tree.map(lambda x: np.ones(x.shape, real_like(x)), params[1])
            sizes = sizes, price_sizes

    # Gather what is known beforehand. The user's own `scale` overrules an earlier solve's.
    head = HeadStart() if earlier is None else from_solution(earlier, params)
    if sizes is not None:
        head = head._replace(scaling=Scaling(sizes, sizes))
    elif scale is None:
        head = head._replace(scaling=None)
    if guessed:
        head = head._replace(priced=np.True_, guessed=np.True_)
    elif tunes_itself and priced and earlier is not None and multipliers is not None:
        head = head._replace(priced=_status(earlier) == Status.CONVERGED)
    limits = make_limits(params, rtol, atol, max_evals)
    limits = limits._replace(warm=np.bool_(warm), typical=sizes)

    def problem_of(params: Tree, smoothed: bool) -> Problem:
        problem = make_problem(field, params, args, projection, has_aux, prox, preconditioner)
        problem = dataclasses.replace(problem, nearest=bool(nearest))
        return with_smoothing(problem, params, projection, prox) if smoothed else problem

    # Choose the method. Derivatives need a linear solver even if the user gave the method.
    name = method if isinstance(method, str) else None
    may_be_dense = name == "newton" or (method is None and dimension(params) <= MOST_SMOOTHED)
    with _naming_the_start(earlier):
        problem = problem_of(params, smoothed=may_be_dense)
    tuner = self_tuning(name, problem, params, memory, limits.max_evals, scale is not None)
    if not isinstance(tuner.solver, Dense):
        problem = dataclasses.replace(problem, smoothed=None)
    chosen = tuner if tunes_itself else make_fixed_method("method", method, params)
    if problem.nonsmooth and isinstance(chosen, FixedOptax):
        raise TypeError(
            "`prox` needs the length of each step, which an optax optimizer as `method` does not "
            "tell. Leave `method` out, or pass a `megjax.Hyperparams`."
        )

    is_concrete = not stepping.is_transformed(problem, params, head, limits)
    if tunes_itself and is_concrete and all(len(x.devices()) == 1 for x in jax.tree.leaves(params)):
        head = filled(head, params, tuner.trend, priced)
    if in_shard_map():
        # Shards may share the start, and yet not the iterates.
        reached = jax.eval_shape(lambda w: problem.value(problem.project(w)), params)
        params = vary_like(params, reached, chosen, limits, head)
        problem = problem_of(params, smoothed=problem.smoothed is not None)

    extras = _Extras(
        has_aux=bool(has_aux),
        record=int(record),
        progress=bool(progress),
        debug_nans=bool(record and jax.config.jax_debug_nans),  # type: ignore[attr-defined]
    )
    inputs = problem, params, chosen, tuner, limits, head, extras
    try:
        found, signs = stepping.run(
            _solve,
            *inputs,
            compiled=None if compiled is None else bool(compiled),
            turns=_SELF_TUNING_TURNS if tunes_itself else _GIVEN_TURNS,
        )
    except BaseException:
        close_bar()
        raise

    solution = as_reported(found, limits)
    if priced:
        own_params, prices = found.params
        solution = dataclasses.replace(solution, params=own_params, multipliers=prices)
    if is_traced(solution.status, solution.residual):
        return solution
    message = warning_for(solution, signs, field, params, tuple(args), chosen, problem)
    if message is not None:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution
