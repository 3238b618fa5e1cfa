"""The driver that every method runs in.

It judges the point, renews the scales if that is due, and lets the method run until its residual
reaches a target, it stops making progress, or its turn is over. Then it judges again. Each part is
traced once. `sweep` calls `start`, `judge` and `finish` by itself.
"""

import dataclasses

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import everyone, loop
from megjax._core.problem import Problem
from megjax._core.solution import Solution, Status
from megjax._core.tree import FALSE, Tree, cast, int32, norm, scalar_dtype, select
from megjax._solver.history import new_recorder, to_history
from megjax._solver.progress import show_progress
from megjax._solver.rescaling import rescale
from megjax._solver.run import MOST_EVALS, RUNNING, Limits, Method, Run, first_monitor
from megjax._solver.verdict import judge


def start(
    problem: Problem, method: Method, params: Tree, limits: Limits, record: int = 0
) -> tuple[Problem, Run]:
    """Evaluates the start. Returns the problem with its η and its domain settled, and the run."""
    params = problem.project(params)
    value, losses_are_numbers, _ = problem.field(params)
    num_evals = int32(1)
    if method.heeds_losses:
        # A loss that is NaN even at the start says nothing of where the game is defined.
        problem = dataclasses.replace(problem, heeds_losses=losses_are_numbers)
    if problem.prox is not None:
        # The natural residual needs an η, which takes one more evaluation.
        affordable = cast(limits.max_evals > 1, bool)
        problem = problem.with_step(params, value, affordable)
        num_evals += affordable.astype(np.int32)

    dtype = scalar_dtype(params)
    residual = norm(problem.natural(params, value))
    # Traced settings cannot raise an error, so bad ones end the run before it begins.
    valid = method.is_valid() & (limits.rtol >= 0) & (limits.atol >= 0)
    run = Run(
        params=params,
        value=value,
        scaling=None,
        units=None,
        rescaled=FALSE,
        longest_turn=int32(MOST_EVALS),
        pause_at=int32(0),
        step=problem.step,
        best=params,
        merit=dtype.type(0),
        relative_residual=dtype.type(0),
        condition=dtype.type(1),
        status=xp.where(valid, RUNNING, int32(Status.NONFINITE)),
        num_steps=int32(0),
        num_evals=num_evals,
        monitor=first_monitor(residual, limits),
        recorder=new_recorder(record, dtype),
        state=method.init(problem, params),
    )
    return problem, run


def finish(problem: Problem, method: Method, run: Run) -> Solution:
    """Returns the solution of a run that has ended, without aux."""
    residual = xp.where(run.monitor.at_start, np.nan, run.monitor.best_residual)
    solution = Solution(
        params=run.best,
        status=run.status,
        residual=residual,
        num_steps=run.num_steps,
        num_evals=run.num_evals,
        history=to_history(run.recorder, run.num_evals, residual),
        residual_step=problem.step,
        backward_error=run.monitor.best_error,
    )
    return dataclasses.replace(solution, **method.report(problem, run))


def complete(
    problem: Problem, method: Method, run: Run, limits: Limits, progress: bool = False
) -> Run:
    """Takes turns between a verdict, the scales and the method until the run has ended."""
    origin = run.best

    def take_turn(before: Run) -> Run:
        run = judge(problem, method, before, limits, origin)
        # Under `vmap` all members take every turn, so one that has ended must keep its records. A
        # loop that skipped those members would hold a second copy of the whole state.
        run = run._replace(
            monitor=select(before.running, run.monitor, before.monitor),
            recorder=select(before.running, run.recorder, before.recorder),
        )
        run = rescale(problem, run, run.budget(limits))
        run = method.advance(problem, run, limits)

        # A turn without an evaluation would repeat for ever, as it does once the merit overflows.
        idle = run.running & (run.num_evals == before.num_evals)
        run = run._replace(status=xp.where(idle, int32(Status.STALLED), run.status))
        if progress:
            show_progress(run, limits)
        return run

    return loop(lambda run: ~everyone(~run.running), take_turn, run)
