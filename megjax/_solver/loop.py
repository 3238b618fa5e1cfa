"""The loop that every method runs in. `sweep` drives `start`, `judge` and `finish` by itself."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from megjax._core.control import loop
from megjax._core.problem import Problem
from megjax._core.solution import Solution, Status
from megjax._core.tree import Tree, scalar_dtype
from megjax._solver.history import new_recorder, to_history
from megjax._solver.progress import show_progress
from megjax._solver.run import RUNNING, Limits, Method, Run
from megjax._solver.verdict import first_ledger, judge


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
    valid = method.is_valid() & (limits.rtol >= 0) & (limits.atol >= 0)
    run = Run(
        params=params,
        value=value,
        scaling=None,
        best=params,
        residual=jnp.zeros((), dtype),
        merit=jnp.zeros((), dtype),
        status=jnp.where(valid, jnp.int32(RUNNING), jnp.int32(Status.NONFINITE)),
        num_steps=jnp.int32(0),
        num_evals=num_evals,
        ledger=first_ledger(dtype),
        recorder=new_recorder(record, dtype),
        state=method.init(params),
    )
    return problem, run, aux


def finish(problem: Problem, method: Method, run: Run) -> Solution:
    """Returns the solution of a run that has ended, without aux."""
    residual = jnp.where(run.ledger.best_at > 0, run.ledger.best_residual, jnp.nan)
    solution = Solution(
        params=run.best,
        status=run.status,
        residual=residual,
        num_steps=run.num_steps,
        num_evals=run.num_evals,
        history=to_history(run.recorder, run.num_evals, residual),
        residual_step=problem.step,
        backward_error=run.ledger.backward_error,
    )
    return dataclasses.replace(solution, **method.report(run))


def complete(
    problem: Problem, method: Method, run: Run, limits: Limits, progress: bool = False
) -> Run:
    """Takes turns between a verdict and a few steps until the run has ended, in one loop."""
    origin = run.best

    def body(run: Run) -> Run:
        run = method.advance(problem, judge(problem, method, run, limits, origin), limits)
        if progress:
            show_progress(run, limits)
        return run

    return loop(lambda run: run.running, body, run)
