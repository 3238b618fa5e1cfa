"""How `solve` ends on random strongly monotone games, with every verdict checked in NumPy."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

import megjax
from benchmarks.harness import Config, Table, log
from benchmarks.problems import Problem, numpy_residual, random_games

RTOL = {"float64": 1e-8, "float32": 1e-5}


class Outcome(NamedTuple):
    """One run. `excess` is the true residual over the tolerance."""

    name: str
    status: megjax.Status
    num_evals: int
    excess: float
    falsely_converged: bool


_solve = jax.jit(
    lambda field, start, args, rtol: megjax.solve(field, start, args=args, rtol=rtol),
    static_argnums=(0, 3),
)


def measure(games: Iterable[Problem]) -> list[Outcome]:
    """Solves random games, each in the precision that it was made in."""
    outcomes = []
    for game in games:
        dtype = game.start.dtype
        solution = _solve(game.field, game.start, game.args, RTOL[dtype.name])
        status = megjax.Status(int(solution.status))
        tolerance = RTOL[dtype.name] * numpy_residual(game, game.start)[0]
        residual, terms = numpy_residual(game, solution.params)
        # No solver can see the part of the residual that evaluating the field rounds away.
        true = residual <= tolerance + np.finfo(dtype).eps * terms
        false = status == megjax.Status.CONVERGED and not true
        outcome = Outcome(game.name, status, int(solution.num_evals), residual / tolerance, false)
        excused = status == megjax.Status.STALLED and dtype == np.float32
        if false or not (status == megjax.Status.CONVERGED or excused):
            log(dtype.name, game.name, status.name, outcome.num_evals, outcome.excess)
        outcomes.append(outcome)
    return outcomes


def run(config: Config) -> list[Table]:
    """Runs the same games in both precisions, whatever `config.dtype` is."""
    count, options = config.scaled(500, quick=10), {"sizes": [9]} if config.quick else {}
    rows, verdicts = [], []
    for dtype, rtol in RTOL.items():
        with dataclasses.replace(config, dtype=dtype).active():
            outcomes = measure(random_games(count, **options))
        ends = [sum(outcome.status == status for outcome in outcomes) for status in megjax.Status]
        false = sum(outcome.falsely_converged for outcome in outcomes)
        excess = [o.excess for o in outcomes if o.status == megjax.Status.CONVERGED]
        evals = [outcome.num_evals for outcome in outcomes]
        spread = f"{np.median(evals):.0f} / {max(evals)}"
        rows.append([dtype, rtol, *ends, false, max(excess, default=None), spread])
        verdicts.append(
            f"In {dtype}, {len(excess)} of {count} converge and {ends[megjax.Status.STALLED]} "
            f"stall, with {false} false `CONVERGED`."
        )
    columns = [
        *("dtype", "rtol", *(status.name for status in megjax.Status), "false CONVERGED"),
        *("worst converged residual / tolerance", "evaluations, median / most"),
    ]
    title = f"How {count} random strongly monotone games end"
    return [Table("robustness", title, columns, rows, " ".join(verdicts))]
