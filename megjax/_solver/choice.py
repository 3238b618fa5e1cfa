"""Which linear solver a game gets, from its size, the cost of its field and the memory allowed.

| the game | the method |
|---|---|
| has at most 16 unknowns, or 400 with a cheap field and bounds that can be smoothed | `"newton"` |
| can afford a basis that spans all its unknowns, or has 48 vectors or more | `"gmres"` |
| any other | `"meg"` |
"""

from typing import Any

import jax
import jax.numpy as jnp

from megjax._core.checks import check_count, is_traced
from megjax._core.problem import Problem
from megjax._core.tree import Tree, dimension, is_double, is_whole
from megjax._linalg.dense import Dense
from megjax._linalg.gmres import Gmres
from megjax._linalg.linear import SKETCH_SIZE, LinearSolver
from megjax._linalg.meg import Meg
from megjax._solver.tuned import SelfTuning

NAMES = ("newton", "meg", "gmres")

# A dense Jacobian pays up to so many unknowns in any game.
_MOST_DENSE = 16
# With bounds that can be smoothed it pays up to so many, if the field is cheap.
MOST_SMOOTHED = 400
# The field is cheap if the products of one Jacobian take no longer than reading so many numbers.
_JACOBIAN_WORK = 2**28
# Only the dense method is blind to the order of equations, so it takes them while memory allows.
_MOST_EQUATIONS = 4096
# A dense Jacobian is the default only if the budget allows this many of them.
_FEWEST_JACOBIANS = 4
# A shorter basis than this gains too little over MEG to pay for its passes over memory.
_LONG_BASIS = 48
# Up to so many unknowns the basis spans the whole space, and then solves any affine game.
_SPANNED = 512
# Otherwise it has at most this many vectors, and this many entries in all.
_LONGEST, _MOST_ENTRIES = 256, 2**20
# Starting the kernels of a step takes as long as reading so many numbers.
_OVERHEAD = 2**16
# A solution keeps so many differences for a warm start, and half as many if the game is large.
_LONGEST_TREND = 6
# From so many unknowns on a game is large, and each copy of the params counts.
_LARGE = 2**15
# The least `memory` that a solve can keep to.
_FEWEST_COPIES = 20
# Beyond those, one copy in so many goes to the trend.
_COPIES_PER_DIFFERENCE = 8
# The copies of the params besides the basis and the trend, the compiler's included.
_WORKING_COPIES = 16
# A basis of k vectors comes with about this many matrices of k × k.
_SMALL_MATRICES = 8


def _affordable_basis(size: int, work: float) -> int:
    """Returns the basis that adds about half to the `work` of the field.

    A longer one takes fewer evaluations, but k vectors cost k passes over the params for each.
    """
    if size <= _SPANNED:
        return size
    passes = (work + _OVERHEAD) / size
    return int(min(passes / 2, _LONGEST, _MOST_ENTRIES / size))


def _basis_within(room: int, size: int) -> int:
    """Returns the longest basis that fits into `room` copies of the params."""

    def copies(basis: int) -> float:
        if basis <= SKETCH_SIZE:
            return basis
        # A long basis is read in slices, which are copies.
        return basis + _SMALL_MATRICES * basis**2 / size + SKETCH_SIZE

    return next(basis for basis in range(min(room, size), 0, -1) if copies(basis) <= room)


def _most_dense(problem: Problem) -> float:
    """Returns the most unknowns for which the dense method is the default."""
    if problem.is_equations:
        return _MOST_EQUATIONS
    if problem.smoothed is None:
        return _MOST_DENSE
    return max(_MOST_DENSE, min(MOST_SMOOTHED, _JACOBIAN_WORK / problem.work))


def _basis_and_trend(name: str | None, size: int, work: float, memory: Any) -> tuple[int, int]:
    """Returns the lengths of the Krylov basis and of the trend that a game can afford."""
    trend = _LONGEST_TREND // 2 if size > _LARGE else _LONGEST_TREND
    if memory is not None:
        check_count("memory", memory, _FEWEST_COPIES, " copies of the params")
        trend = min(trend, 1 + (memory - _FEWEST_COPIES) // _COPIES_PER_DIFFERENCE)
        room = max(2, memory - _WORKING_COPIES - trend - 1)
        return _basis_within(room, size), trend
    basis = _affordable_basis(size, work)
    if name == "gmres":
        # Whoever asks for GMRES gets a basis that is worth having.
        basis = max(basis, min(_LONG_BASIS, size))
    return basis, trend


def _default_name(problem: Problem, params: Tree, basis: int, memory: Any, max_evals: Any) -> str:
    """Applies the table at the head of this file."""
    size = dimension(params)
    in_budget = is_traced(max_evals) or max_evals >= _FEWEST_JACOBIANS * size
    in_memory = memory is None or basis == size
    on_one_device = all(map(is_whole, jax.tree.leaves(params)))
    if size <= _most_dense(problem) and in_budget and in_memory and on_one_device:
        return "newton"
    # MEG is sure to converge only on a monotone system, and under `nearest` any signs may come.
    if basis == size or basis >= _LONG_BASIS or problem.nearest:
        return "gmres"
    return "meg"


def self_tuning(
    name: str | None,
    problem: Problem,
    params: Tree,
    memory: int | None,
    max_evals: Any,
    rescales: bool,
) -> SelfTuning:
    """Returns the method of this `name`, or for None the default."""
    if name is not None and name not in NAMES:
        raise ValueError(
            f'`method` must be "newton", "meg" or "gmres" if it is a name, got {name!r}. '
            "Leave it out to have one chosen."
        )
    size = dimension(params)
    basis, trend = _basis_and_trend(name, size, problem.work, memory)
    name = name or _default_name(problem, params, basis, memory, max_evals)

    solver: LinearSolver
    if name == "newton":
        solver = Dense(size)
    elif name == "gmres":
        # One pass of Gram-Schmidt loses orthogonality only as the residual nears rounding, and
        # float64 stops far above that.
        passes = 1 if is_double(params) else 2
        solver = Gmres(basis, passes=passes, keeps_previous=basis < size)
    else:
        solver = Meg()
    # Scales would leave the narrow range of float16.
    has_float16 = any(leaf.dtype == jnp.float16 for leaf in jax.tree.leaves(params))
    return SelfTuning(solver, rescales=rescales and not has_float16, trend=trend)
