"""The loop that every method runs in. `sweep` drives the same three pieces by itself."""

from typing import Any

import jax
import jax.numpy as jnp

from megjax._core.problem import Problem
from megjax._core.solution import Solution, Status
from megjax._core.tree import Tree, scalar_dtype
from megjax._solver.history import new_recorder, to_history
from megjax._solver.progress import show_progress
from megjax._solver.run import RUNNING, Limits, Method, Run
from megjax._solver.verdict import judge


def start(
    problem: Problem, method: Method, params: Tree, limits: Limits, record: int = 0
) -> tuple[Problem, Run, Any]:
    """Evaluates the start. Returns the problem with its η chosen, the run, and the field's aux."""
    params = problem.project(params)
    value, aux = problem.field(params)
    num_evals = jnp.int32(1)
    if problem.projection is not None:
        affordable = jnp.asarray(limits.max_evals > 1)
        problem = problem.with_step(params, value, affordable)
        num_evals += affordable.astype(jnp.int32)
    dtype = scalar_dtype(params)
    zero, never = jnp.zeros((), dtype), jnp.int32(0)
    valid = method.is_valid() & (limits.rtol >= 0) & (limits.atol >= 0)
    run = Run(
        params=params,
        value=value,
        residual=zero,
        initial=zero,
        status=jnp.where(valid, jnp.int32(RUNNING), jnp.int32(Status.NONFINITE)),
        num_steps=never,
        num_evals=num_evals,
        best=params,
        best_residual=jnp.full((), jnp.nan, dtype),
        best_at=never,
        probe_at=never,
        initial_floor=zero,
        judged=zero,
        recorder=new_recorder(record, dtype),
        state=method.init(params),
    )
    return problem, run, aux


def proceed(problem: Problem, method: Method, run: Run, limits: Limits) -> Run:
    """Judges a run that is still `running`, and takes a few more steps if it goes on."""
    return method.advance(problem, judge(problem, method, run, limits), limits)


def finish(problem: Problem, method: Method, run: Run) -> Solution:
    """Returns the solution of a run that has ended, without aux."""
    return Solution(
        params=run.best,
        status=run.status,
        residual=run.best_residual,
        num_steps=run.num_steps,
        num_evals=run.num_evals,
        history=to_history(run.recorder, run.num_evals, run.best_residual),
        residual_step=problem.step,
        **method.report(run),
    )


def complete(
    problem: Problem, method: Method, run: Run, limits: Limits, progress: bool = False
) -> Solution:
    """Runs to the end in one compiled loop."""

    def body(run: Run) -> Run:
        run = proceed(problem, method, run, limits)
        if progress:
            show_progress(run, limits)
        return run

    return finish(problem, method, jax.lax.while_loop(lambda run: run.running, body, run))
