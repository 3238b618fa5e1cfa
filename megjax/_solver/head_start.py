"""What a solve may know before it begins: typical sizes, or what an earlier solve found out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._core.checks import is_traced, split_by_prefix
from megjax._core.problem import Problem, real_like
from megjax._core.solution import Scaling, Solution
from megjax._core.tree import (
    Array,
    Tree,
    anywhere,
    cast,
    combine,
    divide,
    each,
    flatten,
    moduli,
    multiply,
    norm,
    peak,
    scalar_dtype,
    select,
    subtract,
    summed,
    zeros_like,
)
from megjax._geometry.forces import weigh_forces
from megjax._linalg.rows import count_rows, get_row
from megjax._solver.run import Limits, Run
from megjax._solver.stopping import first_ledger
from megjax._solver.trial import attempt, moved, origin_of


class HeadStart(NamedTuple):
    """All but `guessed` serves only self-tuning. What is not known is None.

    Attributes:
        scaling: the scales to start from.
        trend: see `next_trend`.
        nonlinearity: see `Solution`.
        priced: whether the first prices are trusted. Those of a failed solve are tested.
        continues: whether the start is the answer before this one, in a sequence of games.
        guessed: whether the first prices are the user's own, and so must be tested.
    """

    scaling: Scaling | None = None
    trend: Tree = None
    nonlinearity: Any = None
    priced: Any = None
    continues: Any = np.False_
    guessed: Any = np.False_


def _fits(tree: Tree, params: Tree, leading: int = 0) -> bool:
    (leaves, structure), (wanted, expected) = flatten(tree), flatten(params)
    return structure == expected and all(
        np.shape(x)[leading:] == like.shape for x, like in zip(leaves, wanted, strict=True)
    )


def from_solution(earlier: Solution, params: Tree) -> HeadStart:
    """Returns what `earlier` knows of a game over `params`, leaving out what no longer fits."""
    trend = earlier.trend if _fits(earlier.trend, params, 1) else None
    fits = earlier.scaling is not None and _fits(earlier.scaling.params, params)
    return HeadStart(
        earlier.scaling if fits else None,
        trend,
        earlier.nonlinearity,
        None,
        np.bool_(trend is not None),
    )


def filled(head: HeadStart, params: Tree, rows: int, priced: bool) -> HeadStart:
    """Returns `head` with neutral values for what is not known, and always in the same types.

    A cold start and a warm one then share a compiled program.
    """
    ones = each(lambda x: np.broadcast_to(np.float32(1), x.shape), params)
    no_trend = each(lambda x: np.broadcast_to(x.dtype.type(0), (rows, *x.shape)), params)
    neutral = (
        Scaling(ones, ones),
        no_trend,
        scalar_dtype(params).type(1),
        np.True_ if priced else None,
    )

    def fill(known: Tree, default: Tree) -> Tree:
        if known is None:
            return default
        return jax.tree.map(
            lambda x, like: x if x.dtype == like.dtype else x.astype(like.dtype), known, default
        )

    return HeadStart._make([*map(fill, head[:4], neutral), *head[4:]])


def foresee(problem: Problem, run: Run, trend: Tree, budget: Array) -> Run:
    """Moves a run to where its trend points, for one evaluation, if the residual is less there."""
    game = run.game(problem)
    move = extrapolate(trend, game.columns)

    def attempted(run: Run) -> Run:
        origin = origin_of(game, run)
        found, _ = attempt(game, origin, move, zeros_like(move))
        found = select(found.residual < 1, found, origin.point)
        return moved(run, origin, found, xp.zeros_like(run.merit), 0, np.int32(1))

    wanted = (peak(move) > 0) & (budget > 0)
    return when(wanted, attempted, run._replace(state=None))._replace(state=run.state)


def drop_runaway_prices(
    problem: Problem, run: Run, limits: Limits, head: HeadStart
) -> tuple[Run, HeadStart]:
    """Tests the first prices of a run that has just started, unless a solve has certified them.

    Those of an infeasible game grow in a direction that no residual shows, and the scales follow
    them. But true prices times the constraints' values are 0. So both are dropped if those products
    exceed what the players could gain, to first order, by moving as far as their own size. That
    takes one evaluation. The user's own prices are dropped if they overwhelm the players' field,
    which takes two.
    """
    free, prices = problem.split(run.params)
    wanted = xp.where(head.guessed, np.int32(2), cast(~head.priced, np.int32))
    tests = (peak(prices) > 0) & (run.budget(limits) >= wanted)
    forces = weigh_forces(problem, run.params, run.value, xp.where(tests, wanted, np.int32(0)))
    ran_away = summed(moduli(multiply(prices, forces.value))) > norm(free) * forces.own
    drops = forces.overwhelmed | ((forces.count == 1) & ran_away)
    anew = free, forces.value, first_ledger(norm(forces.natural), limits)
    params, value, ledger = select(drops, anew, (run.params, run.value, run.ledger))
    if head.scaling is not None and limits.typical is None:
        head = head._replace(scaling=each(lambda x: xp.where(drops, 1, x), head.scaling))
    evals = run.num_evals + forces.count
    run = run._replace(params=params, value=value, best=params, ledger=ledger, num_evals=evals)
    return run, head


def as_sizes(scale: Any, params: Tree) -> Tree:
    """Checks the user's `scale`. Returns a size for each entry, or None for "auto" and None."""
    kinds = '`scale` must be "auto", None, or typical sizes of the params'
    if scale is None or (isinstance(scale, str) and scale == "auto"):
        return None
    entries, structure = flatten(scale, is_leaf=lambda node: node is None)

    def spread(size: Any, leaf: jax.Array) -> Any:
        numeric = isinstance(size, int | float | np.generic | np.ndarray | jax.Array)
        if not numeric or np.dtype(jnp.result_type(size)).kind in "bc":
            raise TypeError(f"{kinds}, as real numbers or arrays, but it holds {size!r}.")
        if not is_traced(size) and not np.all((np.asarray(size) > 0) & np.isfinite(size)):
            raise ValueError(
                f"`scale` must be positive and finite, but it holds {size}. Give the size that an "
                "unknown typically has, and 1 where you do not know."
            )
        padded = (1,) * (leaf.ndim - np.ndim(size)) + np.shape(size)
        if len(padded) > leaf.ndim or any(a not in (1, b) for a, b in zip(padded, leaf.shape)):  # noqa: B905
            raise ValueError(
                f"`scale` has shape {np.shape(size)} where `params` has shape {leaf.shape}. Give "
                "one size for the array, or an array of sizes that broadcasts to it."
            )
        if is_traced(size, leaf) or len(leaf.devices()) > 1:
            return jnp.ones_like(leaf, real_like(leaf)) * jnp.asarray(
                size, real_like(leaf)
            ).reshape(padded)
        return np.broadcast_to(np.asarray(size, real_like(leaf)), leaf.shape)

    parts = split_by_prefix("scale", structure, params)
    return structure.unflatten(
        jax.tree.map(lambda leaf, size=size: spread(size, leaf), part)
        for size, part in zip(entries, parts, strict=True)
    )


def next_trend(trend: Tree, move: Tree | None, params: Tree, count: int) -> Tree:
    """Returns the first `count` backward differences of a sequence of answers, as a stack.

    `trend` holds those before the latest `move`, which is None after a cold start. Differences that
    the sequence is too short for are 0.
    """
    rows = [zeros_like(params) if move is None else move]
    for j in range(count - 1):
        if move is None or j >= count_rows(trend):
            rows.append(zeros_like(params))
            continue
        earlier = get_row(trend, j)
        known = anywhere(each(lambda x: x != 0, earlier))
        rows.append(select(known, subtract(rows[-1], earlier), zeros_like(params)))
    return each(lambda *xs: xp.stack(xs), *rows)


def extrapolate(trend: Tree, units: Tree) -> Tree:
    """Returns the next move, in `units`: Newton's series, cut where its terms stop falling."""
    rows = [divide(get_row(trend, j), units) for j in range(count_rows(trend))]
    sizes = xp.stack(list(map(norm, rows)))
    falling = xp.concatenate([sizes[:1] > 0, sizes[1:] < sizes[:-1]])
    return combine(*zip(xp.cumprod(falling.astype(sizes.dtype)), rows, strict=True))
