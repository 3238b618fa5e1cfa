"""One way in and one way out: change coordinates, iterate, and change back.

The loop knows nothing of the user's pytree or units. It sees one array, or a short list.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import pinned
from megjax._core.problem import Problem
from megjax._core.solution import Scaling, Solution
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    each,
    epsilon,
    finfo,
    norm,
    peak,
    reciprocal,
    scaled_norm,
    subtract,
)
from megjax._geometry.face import moves_its_own_result
from megjax._solver.driver import complete, finish, start
from megjax._solver.head_start import HeadStart, drop_runaway_prices, foresee, next_trend
from megjax._solver.optimizers import FixedOptax
from megjax._solver.packing import Packing, packing_of
from megjax._solver.run import Limits, Method, Run
from megjax._solver.scaling import first_units
from megjax._solver.stopping import has_fled
from megjax._solver.tuned import SelfTuning, expecting

# A field has clearly fallen if its change over a run points against the run's move, with a cosine
# below this. That of a monotone field is never below 0.
_OPPOSED = -0.5
# The change must be at least this share of the first value, well above a sketch's rounding.
_CLEAR_CHANGE = 0.02


class Signs(NamedTuple):
    """What a run has seen that its `Solution` does not hold, for the advice after it.

    Attributes:
        field_fell: whether the field fell along the way that the run went.
        players_fled: whether it is the players' params that ran off, and not only the prices.
        improper: whether the projection, or `prox` at a step of 0, moves its own result.
        likely_error: the relative error that the conditioning makes likely, or 0 if unknown.
    """

    field_fell: Array
    players_fled: Array
    improper: Array
    likely_error: Array


def _in_range(x: Array) -> Array:
    """Makes entries that have overflowed large, so that they keep their direction."""
    large = float(finfo(x.dtype).max) ** 0.75
    return xp.nan_to_num(x, nan=np.nan, posinf=large, neginf=-large)


def _has_fallen(origin: Tree, sketch: Tree, scale: Array, run: Run) -> Array:
    """Returns whether the field fell along the run's way. At `origin` it was `sketch / scale`."""
    params, value = run.unscaled()
    change = each(_in_range, combine((scale, value), (-1, sketch)))
    move = each(_in_range, subtract(params, origin))
    length = norm(change)
    # Unit vectors with a cosine of c have a sum whose square is 2 + 2 c.
    both = combine((reciprocal(norm(move)), move), (reciprocal(length), change))
    return (scaled_norm(both) ** 2 < 1.99 + 2 * _OPPOSED) & (length > _CLEAR_CHANGE)


def _players_fled(problem: Problem, params: Tree, origin: Tree) -> Array:
    """Returns whether the players ran off, and further than the prices, which drag them along."""
    if problem.players is None:
        return has_fled(params, origin)
    own, prices = problem.split(params)
    return has_fled(own, problem.split(origin)[0]) & (peak(own) > peak(prices))


def _sketch(value: Tree) -> tuple[Tree, Array]:
    """Returns a copy with two digits, which takes little memory, and the factor that it holds."""
    scale = reciprocal(norm(value))
    short = lambda x: x if x.dtype.kind == "c" else x.astype(jnp.bfloat16)  # noqa: E731
    return pinned((each(short, combine((scale, value))), scale))


def _watching_only_the_field(problem: Problem) -> Problem:
    """Keeps `jax.debug_nans` on for the field, while the loop's masked NaNs go unwatched."""
    if xp.stepping:
        return problem
    watching = bool(jax.config.jax_debug_nans)  # type: ignore[attr-defined]
    return dataclasses.replace(problem, field=jax.debug_nans(watching)(problem.field))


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
    # An optax optimizer may treat each leaf in its own way.
    packing = Packing() if isinstance(method, FixedOptax) else packing_of(params)
    problem = _watching_only_the_field(packing.problem(problem))
    limits, head = limits._replace(typical=packing.pack(limits.typical)), head or HeadStart()
    with jax.debug_nans(xp.stepping and jax.config.jax_debug_nans):  # type: ignore[attr-defined]
        problem, first = start(problem, method, packing.pack(params), limits, record)
        if head.priced is not None:
            first, head = drop_runaway_prices(problem, first, limits, head)
        run, trend, sketch = first, packing.pack(head.trend, stacked=True), _sketch(first.value)
        if isinstance(method, SelfTuning):
            scaling = head.scaling and Scaling(*map(packing.pack, head.scaling))
            if trend is not None:
                trend = each(lambda x, w: cast(x, w.dtype), trend, first.params)
            if method.rescales:
                at_once = method.solver.needs_scales
                run = first_units(problem, run, scaling, at_once, run.budget(limits))
            # Under a projection the mismatch comes from changes of face, which give no warning.
            if head.nonlinearity is not None and problem.prox is None:
                known = cast(head.nonlinearity, run.merit.dtype)
                run = run._replace(state=expecting(run.state, known))
            if trend is not None:
                run = foresee(problem, run, trend, run.budget(limits))
        run = complete(problem, method, run, limits, progress)
        solution = finish(problem, method, run)
        changes = {"params": packing.unpack(solution.params)}
        if run.scaling is not None:
            wide = (each(lambda x: x.astype(np.float32), scales) for scales in run.scaling)
            changes["scaling"] = Scaling(*map(packing.unpack, wide))
        if isinstance(method, SelfTuning):
            move = combine(
                (solution.converged & head.continues, subtract(solution.params, first.params))
            )
            trend = next_trend(trend, None if trend is None else move, move, method.trend)
            changes["trend"] = packing.unpack(trend, stacked=True)
        fled = _players_fled(problem, run.unscaled()[0], first.params)
        # Beside an answer of 0 any residual is large, but the backward error allows for that.
        backward = xp.fmin(run.relative, run.ledger.error)
        likely = run.condition * xp.maximum(backward, 2 * epsilon(run.params))
        likely = xp.where(run.condition > 2, likely, 0)  # Even the identity is estimated above 1.
        improper = np.False_
        if problem.prox is not None:
            improper = moves_its_own_result(problem, *run.unscaled())
        signs = Signs(_has_fallen(first.params, *sketch, run), fled, improper, likely)
    return dataclasses.replace(solution, **changes), signs
