"""What a solve may know before it begins: typical sizes, or what an earlier solve found out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._core.checks import is_traced, split_by_prefix
from megjax._core.problem import Problem, real_like
from megjax._core.solution import Scaling, Solution
from megjax._core.tree import (
    Tree,
    cast,
    each,
    flatten,
    moduli,
    multiply,
    norm,
    peak,
    scalar_dtype,
    select,
    summed,
)
from megjax._geometry.forces import weigh_forces
from megjax._solver.run import Limits, Run, first_monitor


class HeadStart(NamedTuple):
    """All but `guessed` serves only self-tuning. What is not known is None.

    Attributes:
        scaling: the scales to start from.
        trend: see the module `trend`.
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


def _fits(tree: Tree, params: Tree, leading_axes: int = 0) -> bool:
    """Returns whether `tree` is laid out like `params`, but for some axes in front."""
    leaves, structure = flatten(tree)
    wanted_leaves, wanted_structure = flatten(params)
    if structure != wanted_structure:
        return False
    pairs = zip(leaves, wanted_leaves, strict=True)
    return all(np.shape(leaf)[leading_axes:] == wanted.shape for leaf, wanted in pairs)


def from_solution(earlier: Solution, params: Tree) -> HeadStart:
    """Returns what `earlier` knows of a game over `params`, leaving out what no longer fits."""
    trend_fits = _fits(earlier.trend, params, leading_axes=1)
    scaling_fits = earlier.scaling is not None and _fits(earlier.scaling.params, params)
    return HeadStart(
        scaling=earlier.scaling if scaling_fits else None,
        trend=earlier.trend if trend_fits else None,
        nonlinearity=earlier.nonlinearity,
        continues=np.bool_(trend_fits),
    )


def filled(head: HeadStart, params: Tree, rows: int, priced: bool) -> HeadStart:
    """Returns `head` with neutral values for what is not known, and always in the same types.

    A cold start and a warm one then share a compiled program.
    """

    def in_dtype_of(known: Any, like: Any) -> Any:
        return known if known.dtype == like.dtype else known.astype(like.dtype)

    def fill(known: Tree, neutral: Tree) -> Tree:
        return neutral if known is None else jax.tree.map(in_dtype_of, known, neutral)

    # Broadcast arrays take no memory.
    ones = each(lambda x: np.broadcast_to(np.float32(1), x.shape), params)
    no_trend = each(lambda x: np.broadcast_to(x.dtype.type(0), (rows, *x.shape)), params)
    return head._replace(
        scaling=fill(head.scaling, Scaling(ones, ones)),
        trend=fill(head.trend, no_trend),
        nonlinearity=fill(head.nonlinearity, scalar_dtype(params).type(1)),
        priced=fill(head.priced, np.True_ if priced else None),
    )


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
    without_prices, prices = problem.split(run.params)
    cost = xp.where(head.guessed, np.int32(2), cast(~head.priced, np.int32))
    tests = (peak(prices) > 0) & (run.budget(limits) >= cost)
    forces = weigh_forces(problem, run.params, run.value, xp.where(tests, cost, np.int32(0)))

    slackness = summed(moduli(multiply(prices, forces.value)))
    ran_away = slackness > norm(without_prices) * forces.players_force
    drops = forces.overwhelmed | ((forces.num_evals == 1) & ran_away)

    params = select(drops, without_prices, run.params)
    run = run._replace(
        params=params,
        value=select(drops, forces.value, run.value),
        best=params,
        monitor=select(drops, first_monitor(norm(forces.natural), limits), run.monitor),
        num_evals=run.num_evals + forces.num_evals,
    )
    # Scales that come from the user's typical sizes stay.
    if head.scaling is not None and limits.typical is None:
        head = head._replace(scaling=each(lambda x: xp.where(drops, 1, x), head.scaling))
    return run, head


_KINDS_OF_SCALE = '`scale` must be "auto", None, or typical sizes of the params'


def _broadcast_size(size: Any, leaf: jax.Array) -> Any:
    """Checks one typical size of the user's, and gives it to each entry of `leaf`."""
    is_numeric = isinstance(size, int | float | np.generic | np.ndarray | jax.Array)
    if not is_numeric or np.dtype(jnp.result_type(size)).kind in "bc":
        raise TypeError(f"{_KINDS_OF_SCALE}, as real numbers or arrays, but it holds {size!r}.")
    if not is_traced(size) and not np.all((np.asarray(size) > 0) & np.isfinite(size)):
        raise ValueError(
            f"`scale` must be positive and finite, but it holds {size}. Give the size that an "
            "unknown typically has, and 1 where you do not know."
        )
    padded_shape = (1,) * (leaf.ndim - np.ndim(size)) + np.shape(size)
    axes = zip(padded_shape, leaf.shape, strict=False)
    if len(padded_shape) > leaf.ndim or any(given not in (1, wanted) for given, wanted in axes):
        raise ValueError(
            f"`scale` has shape {np.shape(size)} where `params` has shape {leaf.shape}. Give "
            "one size for the array, or an array of sizes that broadcasts to it."
        )

    dtype = real_like(leaf)
    if is_traced(size, leaf) or len(leaf.devices()) > 1:
        # The product takes on the sharding of the leaf.
        return jnp.ones_like(leaf, dtype) * jnp.asarray(size, dtype).reshape(padded_shape)
    return np.broadcast_to(np.asarray(size, dtype), leaf.shape)


def as_sizes(scale: Any, params: Tree) -> Tree:
    """Checks the user's `scale`. Returns a size for each entry, or None for "auto" and None."""
    if scale is None or (isinstance(scale, str) and scale == "auto"):
        return None
    sizes, structure = flatten(scale, is_leaf=lambda node: node is None)
    parts = split_by_prefix("scale", structure, params)
    return structure.unflatten(
        jax.tree.map(functools.partial(_broadcast_size, size), part)
        for size, part in zip(sizes, parts, strict=True)
    )
