"""What each method costs on the same games, and what the fallback is worth.

The product has no switch for the fallback. It is replaced here while a solve is stepped.
"""

import contextlib
import dataclasses
from typing import Any
from unittest import mock

import megjax
from benchmarks.harness import Config, Table, log, quiet_failures
from benchmarks.problems import FAMILIES, Problem, affine_problems, matrix_game
from megjax._solver import tuned

# The caps on evaluations, for problems below and above `_LARGE` unknowns. They bound the time.
_CAP, _LARGE_CAP, _LARGE = 20_000, 2000, 10_000


def _no_fallback(game: Any, run: Any, state: Any, *_: Any) -> tuple[Any, Any]:
    """Hands straight back to Newton's method. The evaluation that it counts ends a vain run."""
    return run._replace(num_evals=run.num_evals + 1), state


def count(problem: Problem, method: str | None, falls_back: bool = True) -> int | str:
    """Returns the evaluations of a stepped solve, or says that it failed."""
    cap = _CAP if problem.size < _LARGE else _LARGE_CAP
    options = {"args": problem.args, "projection": problem.projection, "max_evals": cap}
    patch = mock.patch.object(tuned, "fall_back", _no_fallback)
    with contextlib.nullcontext() if falls_back else patch, quiet_failures():
        found = megjax.solve(problem.field, problem.start, method, compiled=False, **options)
    return int(found.num_evals) if found.converged else f"fails at {found.num_evals}"


def _problems(config: Config) -> list[Problem]:
    lattice = FAMILIES["lattice"].build(config.scaled(100_000, quick=5000))
    if config.quick:
        return [lattice]
    game = matrix_game(*[max(2, config.scaled(60))] * 2)
    return [
        *(problem for problem in affine_problems(config) if problem.name.endswith("1e4")),
        FAMILIES["entropic"].build(max(4, config.scaled(400))),
        lattice,
        FAMILIES["deblurring"].build(max(8, config.scaled(50_000))),
        dataclasses.replace(game, name=f"matrix game, {game.name}"),
    ]


def run(config: Config) -> list[Table]:
    """Counts the evaluations of each method on each problem."""
    rows = []
    for problem in _problems(config):
        dense = count(problem, "newton") if problem.size <= 1000 else None
        named = [count(problem, name) for name in ("meg", "gmres")]
        alone = count(problem, None, falls_back=False)
        rows.append([problem.name, problem.size, count(problem, None), dense, *named, alone])
        log(*rows[-1])
    columns = ["problem", "unknowns", "default", "newton", "meg", "gmres", "default, no fallback"]
    return [Table("ablation", "Evaluations of each method, with default settings", columns, rows)]
