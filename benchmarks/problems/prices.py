"""A program written with `equalities` and `inequalities`, and the multipliers that HiGHS finds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

# SciPy ships all of HiGHS, but has no public function for its quadratic solver.
from scipy.optimize._highspy import _core as highs

import megjax
from benchmarks.problems._programs import Program

# A constraint is tight, or a multiplier unique, to within this share: HiGHS's own tolerance.
_TOLERANCE = 1e-7


def _gradient(x: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    return data["P"] @ x + data["c"]


def _equalities(x: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    return data["E"] @ x - data["e"]


def _inequalities(x: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    return data["G"] @ x - data["h"]


def program_game(program: Program) -> dict[str, Any]:
    """Returns the arguments of `solve`, with the rows and the start of the saddle form."""
    matrix, limits, equal = program.one_sided()
    data = {"P": program.P, "c": program.c}
    data |= {"E": matrix[equal], "e": limits[equal], "G": matrix[~equal], "h": limits[~equal]}
    return {
        "field": _gradient,
        "params": np.zeros(program.c.size),
        "args": (jax.tree.map(jnp.asarray, data),),
        "projection": megjax.sets.Box(program.lb, program.ub),
        "equalities": _equalities if equal.any() else None,
        "inequalities": None if equal.all() else _inequalities,
    }


def highs_answer(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Returns the solution, and a multiplier for each row of `program.one_sided()`."""
    matrix, limits, equal = program.one_sided()
    model, solver = highs.HighsModel(), highs._Highs()
    lp, hessian = model.lp_, model.hessian_
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.c, program.lb, program.ub
    lp.row_lower_, lp.row_upper_ = np.where(equal, limits, -np.inf), limits
    hessian.dim_ = program.c.size if program.P.any() else 0
    for target, dense in ((lp.a_matrix_, matrix), (hessian, np.tril(program.P))):
        sparse = scipy.sparse.csc_array(dense)
        target.start_, target.index_, target.value_ = sparse.indptr, sparse.indices, sparse.data
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("qp_regularization_value", 0.0)  # The default shifts the multipliers.
    solver.passModel(model)
    solver.run()
    if solver.getModelStatus() != highs.HighsModelStatus.kOptimal:
        raise RuntimeError(f"HiGHS ends {program.name} with {solver.getModelStatus()}.")
    answer = solver.getSolution()
    return np.array(answer.col_value), -np.array(answer.row_dual)


def unique_multipliers(program: Program) -> np.ndarray:
    """Returns HiGHS's multipliers, with NaN for each that other optimal multipliers differ from."""
    matrix, limits, equal = program.one_sided()
    x, y = highs_answer(program)

    def tight(value: np.ndarray, limit: np.ndarray) -> np.ndarray:
        return abs(value - limit) <= _TOLERANCE * (1 + abs(value))

    # The optimal multipliers are y + d, for each change d that keeps the signs right: those of the
    # multipliers, and those of the force `Px + c + Gᵀy` with which x presses on its own bounds.
    active = equal | tight(matrix @ x, limits)
    force = program.P @ x + program.c + y @ matrix
    pressing = scipy.optimize.LinearConstraint(
        matrix.T,
        np.where(tight(x, program.ub), -np.inf, np.minimum(-force, 0)),
        np.where(tight(x, program.lb), np.inf, np.maximum(-force, 0)),
    )
    signs = scipy.optimize.Bounds(
        np.where(equal, -np.inf, np.minimum(-y, 0)), np.where(active, np.inf, 0)
    )

    def can_move(i: int, sign: int) -> bool:
        direction = sign * np.eye(1, y.size, i)[0]
        furthest = scipy.optimize.milp(direction, constraints=pressing, bounds=signs)
        return not furthest.success or -furthest.fun > _TOLERANCE * abs(y).max()

    moves = [active[i] and (can_move(i, 1) or can_move(i, -1)) for i in range(y.size)]
    return np.where(moves, np.nan, y)


def by_row(program: Program, multipliers: megjax.Multipliers) -> np.ndarray:
    """Returns the multipliers of `program_game` in the order of `program.one_sided()`."""
    equal = program.one_sided()[2]
    y = np.zeros(equal.size)
    for rows, values in zip((equal, ~equal), multipliers, strict=True):
        y[rows] = 0 if values is None else values
    return y
