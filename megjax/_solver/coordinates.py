"""One way in and one way out: change coordinates, iterate, and change back.

The loop knows nothing of the user's pytree or units. It sees one array, or a short list.
"""

import dataclasses

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._core.problem import Problem
from megjax._core.solution import Scaling, Solution
from megjax._core.tree import Tree, cast, combine, each, subtract
from megjax._solver.driver import complete, finish, start
from megjax._solver.head_start import HeadStart, drop_runaway_prices
from megjax._solver.optimizers import FixedOptax
from megjax._solver.packing import Packing, packing_of
from megjax._solver.rescaling import first_units
from megjax._solver.run import Limits, Method, Run
from megjax._solver.signs import Signs, rough_copy, signs_of
from megjax._solver.trend import foresee, next_trend
from megjax._solver.tuned import SelfTuning, expecting


def _watching_only_the_field(problem: Problem) -> Problem:
    """Keeps `jax.debug_nans` on for the field, while the loop's masked NaNs go unwatched."""
    if xp.stepping:
        return problem
    watching = bool(jax.config.jax_debug_nans)  # type: ignore[attr-defined]
    return dataclasses.replace(problem, field=jax.debug_nans(watching)(problem.field))


def _packed_head(head: HeadStart, packing: Packing, params: Tree) -> HeadStart:
    """Lays out the scales and the trend like the packed `params`."""
    scaling = head.scaling and Scaling(*map(packing.pack, head.scaling))
    trend = packing.pack(head.trend, stacked=True)
    if trend is not None:
        trend = each(lambda rows, leaf: cast(rows, leaf.dtype), trend, params)
    return head._replace(scaling=scaling, trend=trend)


def _with_head_start(
    problem: Problem, method: SelfTuning, run: Run, limits: Limits, head: HeadStart
) -> Run:
    """Gives a self-tuning run its first scales, and what an earlier solve found out."""
    if method.rescales:
        at_once = method.solver.needs_scales
        run = first_units(problem, run, head.scaling, at_once, run.budget(limits))
    # Under a projection the mismatch comes from changes of face, which give no warning.
    if head.nonlinearity is not None and problem.prox is None:
        nonlinearity = cast(head.nonlinearity, run.merit.dtype)
        run = run._replace(state=expecting(run.state, nonlinearity))
    if head.trend is not None:
        run = foresee(problem, run, head.trend, run.budget(limits))
    return run


def iterate(
    problem: Problem,
    method: Method,
    params: Tree,
    limits: Limits,
    head: HeadStart | None = None,
    record: int = 0,
    progress: bool = False,
) -> tuple[Solution, Signs]:
    """Solves a game from `params`. The solution has no aux."""
    # An optax optimizer may treat each leaf in its own way, so it gets the leaves as they are.
    packing = Packing() if isinstance(method, FixedOptax) else packing_of(params)
    problem = _watching_only_the_field(packing.problem(problem))
    limits = limits._replace(typical=packing.pack(limits.typical))
    head = head or HeadStart()

    with jax.debug_nans(xp.stepping and jax.config.jax_debug_nans):  # type: ignore[attr-defined]
        problem, run = start(problem, method, packing.pack(params), limits, record)
        if head.priced is not None:
            run, head = drop_runaway_prices(problem, run, limits, head)
        origin, first_value = run.params, rough_copy(run.value)
        if isinstance(method, SelfTuning):
            head = _packed_head(head, packing, origin)
            run = _with_head_start(problem, method, run, limits, head)

        run = complete(problem, method, run, limits, progress)
        solution = finish(problem, method, run)

        unpacked = {"params": packing.unpack(solution.params)}
        if run.scaling is not None:
            scaling = each(lambda scale: scale.astype(np.float32), run.scaling)
            unpacked["scaling"] = Scaling(*map(packing.unpack, scaling))
        if isinstance(method, SelfTuning):
            # Only a move from one answer of a sequence to the next says where it is heading.
            is_trend = solution.converged & head.continues
            move = combine((is_trend, subtract(solution.params, origin)))
            trend = next_trend(head.trend, move, method.trend)
            unpacked["trend"] = packing.unpack(trend, stacked=True)
        signs = signs_of(problem, run, origin, first_value)
    return dataclasses.replace(solution, **unpacked), signs
