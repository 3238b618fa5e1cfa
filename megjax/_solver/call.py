"""`solve`: checks the call, runs the compiled loop, and warns of a failure."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.advice import Clues, failure_message
from megjax._core.checks import as_params, check_count, is_traced
from megjax._core.constraints import lagrangian, worst_violation
from megjax._core.control import in_shard_map, vary_like
from megjax._core.fields import Field
from megjax._core.hyperparams import Hyperparams
from megjax._core.multipliers import Multipliers
from megjax._core.problem import Problem, make_problem
from megjax._core.solution import ConvergenceWarning, Scaling, Solution, Status
from megjax._core.staging import jit
from megjax._core.tree import Tree, all_finite, moduli
from megjax._optim.stepping import find_state
from megjax._solver.adaptive.defaults import self_tuning
from megjax._solver.coordinates import iterate
from megjax._solver.head_start import HeadStart, as_sizes, from_solution
from megjax._solver.history import without_nan
from megjax._solver.implicit import Forward, with_implicit_gradient
from megjax._solver.optimizers import FixedOptax
from megjax._solver.run import DEFAULT_MAX_EVALS, Limits, Method
from megjax._solver.settings import as_reported, make_fixed_method, make_limits


class _Extras(NamedTuple):
    """What is wanted besides the answer, and whether `jax.debug_nans` would trip on padding."""

    has_aux: bool
    record: int
    progress: bool
    debug_nans: bool


@functools.partial(jit, static_argnames="extras")
def _solve(
    problem: Problem,
    method: Method,
    tuner: Method,
    params: Tree,
    limits: Limits,
    head: HeadStart,
    extras: _Extras,
) -> tuple[Solution, jax.Array]:
    frozen, method, params, limits, head = jax.lax.stop_gradient(
        (problem, method, params, limits, head)
    )
    budget = limits.max_evals
    if extras.has_aux:  # One evaluation is saved for the aux at the result.
        limits = limits._replace(max_evals=jnp.maximum(budget - 1, 1))
    solution, reversed_sign = iterate(
        frozen, method, params, limits, head, extras.record, extras.progress
    )
    problem = dataclasses.replace(problem, step=solution.residual_step)
    known = HeadStart(solution.scaling or head.scaling, solution.spectrum, solution.hyperparams)
    forward = Forward(solution.converged, limits, known)
    params = with_implicit_gradient(tuner, problem, solution.params, forward)
    changes = {"params": params}
    if extras.debug_nans:
        changes["history"] = without_nan(solution.history, solution.residual)
    if extras.has_aux:
        aux = solution.aux
        changes["aux"] = jax.lax.cond(budget > 1, lambda: problem.field(params)[1], lambda: aux)
        changes["num_evals"] = solution.num_evals + (budget > 1).astype(jnp.int32)
    return dataclasses.replace(solution, **changes), reversed_sign


def _earlier(params: Any) -> Solution | None:
    """Returns `params` if it is the result of a solve."""
    if not isinstance(params, Solution) or not hasattr(params.status, "shape"):
        return None
    if params.status.shape:
        raise ValueError(
            f"`params` is a batch of solutions, of shape {params.status.shape}. Call `solve` under "
            "`jax.vmap`, or pick one with `jax.tree.map(lambda x: x[i], solutions)`."
        )
    return params


def _kept_multipliers(earlier: Solution | None, constraints: dict[str, Any]) -> Multipliers | None:
    """Returns the earlier multipliers of the kinds of constraint that the game still has."""
    if earlier is None or earlier.multipliers is None:
        return None
    known = earlier.multipliers._asdict()
    return Multipliers(**{k: x for k, x in known.items() if constraints[k] is not None})


def solve(
    field: Field,
    params: Tree,
    method: Hyperparams | optax.GradientTransformation | None = None,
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
) -> Solution:
    """Finds a point where the game's field vanishes, or an equilibrium under constraints.

    The whole solve is one compiled loop that works under `jit` and `vmap`. As with `jax.jit`, a
    function is traced once for each shape of its inputs, so pass values that change through `args`
    rather than through globals.

    The answer and the multipliers can be differentiated with respect to `args` and to whatever the
    functions close over, by the implicit function theorem. If the solve or its tangent system
    fails, the derivatives are NaN.

    Args:
        field: a function `field(params, *args)` whose value is laid out like `params`.
        params: the start, any pytree of floating-point arrays. Or the `Solution` of a similar
            game, to go on from its params, multipliers, scaling, tuning and trend.
        method: None for MEG that tunes itself, a `Hyperparams`, or an optax optimizer that needs
            no loss.
        args: extra arguments of `field` and of the constraints.
        rtol: with `rtol` or `atol` given, the solve converges when `|v(w)| ≤ atol + rtol |v(w0)|`.
            The default `rtol` is 1e-8 in float64 and 1e-5 in float32, and also accepts a residual
            at the rounding floor. With neither given, the backward error must be small too.
        atol: the absolute tolerance.
        max_evals: the most field evaluations and Jacobian-vector products to spend.
        projection: the Euclidean projection onto a convex set: one set or function of the params,
            or a pytree prefix with one or None for each player. The residual is then the natural
            residual `|w - Π(w - η v(w))| / η`, with η in `Solution.residual_step`.
        has_aux: whether `field` returns `(value, aux)`. The aux at the result costs an evaluation.
        record: how many points of (evaluations, residual) to keep in `Solution.history`.
        progress: whether to show a progress bar.
        memory: the most copies of the params that self-tuning and derivatives may hold, from 20.
            More memory takes fewer evaluations, but more time between them. The default follows
            the number of unknowns. A small game with a cheap field is often quicker with 32.
        scale: "auto" finds the units to work in, and None keeps those given. Or typical sizes of
            the params, as a pytree prefix, for "auto" to start from. It affects only self-tuning
            and derivatives: results are always in the units given.
        equalities: a function `equalities(params, *args)` of arrays that must be 0.
        inequalities: a function `inequalities(params, *args)` of arrays that must be at most 0.
            All players face the same prices for both, which are in `Solution.multipliers`.

    Returns:
        A `Solution`. A failure is a status, with finite params.

    Warns:
        ConvergenceWarning: if the solve fails outside `jit` and `vmap`.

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
    sizes = as_sizes(scale, params)
    constraints = {"equalities": equalities, "inequalities": inequalities}
    priced = equalities is not None or inequalities is not None
    if priced:
        options = {"args": args, "projection": projection, "has_aux": has_aux, **constraints}
        multipliers = _kept_multipliers(earlier, constraints)
        field, params, projection = lagrangian(field, params, multipliers=multipliers, **options)
        if sizes is not None:
            sizes = sizes, jax.tree.map(jnp.ones_like, moduli(params[1]))

    head = HeadStart() if earlier is None else from_solution(earlier, params)
    if sizes is not None or (scale is None and head.scaling is not None):
        head = head.in_units(None if sizes is None else Scaling(sizes, sizes))
    tuner = self_tuning(params, memory, rescales=scale is not None)
    limits = make_limits(params, rtol, atol, max_evals)
    problem = make_problem(field, params, args, projection, has_aux)
    chosen = tuner if method is None else make_fixed_method("method", method, params)
    if in_shard_map():  # Shards may share the start, and yet not the iterates.
        reached = jax.eval_shape(lambda w: problem.value(problem.project(w)), params)
        params = vary_like(params, reached, chosen, limits, head)
        problem = make_problem(field, params, args, projection, has_aux)
    debug_nans = bool(record and jax.config.jax_debug_nans)  # type: ignore[attr-defined]
    extras = _Extras(bool(has_aux), int(record), bool(progress), debug_nans)
    found, reversed_sign = _solve(problem, chosen, tuner, params, limits, head, extras)

    solution = as_reported(found, limits)
    if priced:
        solution = dataclasses.replace(
            solution, params=found.params[0], multipliers=found.params[1]
        )
    if is_traced(solution.status, solution.residual) or int(solution.status) == Status.CONVERGED:
        return solution
    if not is_traced(params) and not all_finite(params):
        raise ValueError("`params` holds NaN or infinity. Start from a finite point.")
    state = find_state(chosen.init(params)) if isinstance(chosen, FixedOptax) else None
    checkable = priced and not is_traced(solution.params)
    violation = worst_violation(solution.params, args=args, **constraints) if checkable else None
    projects = state is not None and bool(state.constrained)
    clues = Clues(method is None, projects, bool(reversed_sign), violation)
    warnings.warn(failure_message(solution, clues), ConvergenceWarning, stacklevel=2)
    return solution
