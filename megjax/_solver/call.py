"""`solve`: checks the call, runs the compiled loop, and warns of a failure."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import optax

from megjax._core.advice import explain
from megjax._core.checks import as_params, check_count, is_traced
from megjax._core.fields import Field
from megjax._core.hyperparams import Hyperparams
from megjax._core.problem import Problem, make_problem
from megjax._core.solution import ConvergenceWarning, Solution, Status
from megjax._core.staging import jit
from megjax._core.tree import Tree, all_finite
from megjax._optim.stepping import find_state
from megjax._solver.adaptive.method import MOST_COPIES, self_tuning
from megjax._solver.implicit import with_implicit_gradient
from megjax._solver.loop import complete, start
from megjax._solver.optimizers import FixedOptax
from megjax._solver.run import DEFAULT_MAX_EVALS, Limits, Method
from megjax._solver.settings import make_fixed_method, make_limits


@functools.partial(jit, static_argnames=("has_aux", "record", "progress"))
def _solve(
    problem: Problem,
    method: Method,
    tuner: Method,
    params: Tree,
    limits: Limits,
    has_aux: bool,
    record: int,
    progress: bool,
) -> Solution:
    frozen, method, params, limits = jax.lax.stop_gradient((problem, method, params, limits))
    budget = limits.max_evals
    if has_aux:  # One evaluation is saved for the aux at the result.
        limits = limits._replace(max_evals=jnp.maximum(budget - 1, 1))
    frozen, run, first_aux = start(frozen, method, params, limits, record)
    solution = complete(frozen, method, run, limits, progress)
    problem = dataclasses.replace(problem, step=frozen.step)
    params = with_implicit_gradient(tuner, problem, solution.params, solution.converged, limits)
    solution = dataclasses.replace(solution, params=params)
    if not has_aux:
        return solution
    aux = jax.lax.cond(budget > 1, lambda: problem.field(params)[1], lambda: first_aux)
    num_evals = solution.num_evals + (budget > 1).astype(jnp.int32)
    return dataclasses.replace(solution, aux=aux, num_evals=num_evals)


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
    memory: int = MOST_COPIES,
) -> Solution:
    """Finds a point where the game's field vanishes, or an equilibrium under constraints.

    It converges when `|v(w)| ≤ atol + rtol |v(w0)|`. The whole solve is one compiled loop that
    works under `jit` and `vmap`. As with `jax.jit`, a function is traced once for each shape of
    its inputs, so pass values that change through `args` rather than through globals.

    The answer can be differentiated with respect to `args` and to whatever `field` and
    `projection` close over, by the implicit function theorem. If the solve or its tangent system
    fails, the derivatives are NaN.

    Args:
        field: a function `field(params, *args)` whose value is laid out like `params`.
        params: the start, any pytree of floating-point arrays.
        method: None for MEG that tunes itself, a `Hyperparams`, or any optax optimizer.
        args: extra arguments of `field`.
        rtol: the tolerance relative to the first residual. The default is 1e-8 in float64 and
            1e-5 in float32, and also accepts a residual at the rounding floor.
        atol: the absolute tolerance.
        max_evals: the most field evaluations and Jacobian-vector products to spend.
        projection: the Euclidean projection onto a convex set: one function of the params, or a
            pytree prefix with a function or None for each player. The residual is then the
            natural residual `|w - Π(w - η v(w))| / η`, with η in `Solution.residual_step`.
        has_aux: whether `field` returns `(value, aux)`. The aux at the result costs an evaluation.
        record: how many points of (evaluations, residual) to keep in `Solution.history`.
        progress: whether to show a progress bar.
        memory: the most copies of the params that self-tuning and derivatives may hold, from 20.
            Less memory takes more evaluations.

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
    params = as_params(params)
    check_count("record", record, 0)
    tuner = self_tuning(params, memory)
    limits = make_limits(params, rtol, atol, max_evals)
    problem = make_problem(field, params, args, projection, has_aux)
    chosen = tuner if method is None else make_fixed_method("method", method, params)
    solution: Solution = _solve(
        problem, chosen, tuner, params, limits, bool(has_aux), int(record), bool(progress)
    )
    if is_traced(solution.status, solution.residual) or int(solution.status) == Status.CONVERGED:
        return solution
    if not is_traced(params) and not all_finite(params):
        raise ValueError("`params` holds NaN or infinity. Start from a finite point.")
    state = find_state(chosen.init(params)) if isinstance(chosen, FixedOptax) else None
    projects = state is not None and bool(state.constrained)
    warnings.warn(explain(solution, method is None, projects), ConvergenceWarning, stacklevel=2)
    return solution
