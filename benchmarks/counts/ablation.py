"""What each method costs on the same games, and what the fallback is worth.

The product has no switch for the fallback. It is replaced here while a solve is stepped.
"""

import contextlib
import dataclasses
import functools
from typing import Any
from unittest import mock

import megjax
from benchmarks.harness import Config, Table, compare, log, quiet_failures
from benchmarks.problems import FAMILIES, Problem, affine_problems, matrix_game
from megjax._solver import tuned

# The caps on evaluations, for problems below and above `_LARGE` unknowns. They bound the time.
_CAP, _LARGE_CAP, _LARGE = 20_000, 2000, 10_000
_NAMES = "newton", "meg", "gmres"
# The dense method is left out above so many unknowns.
_MOST_DENSE = 1000


def _no_fallback(game: Any, run: Any, state: Any, *_: Any) -> tuple[Any, Any]:
    """Hands straight back to Newton's method. The evaluation that it counts ends a vain run."""
    return run._replace(num_evals=run.num_evals + 1), state


def _solve(problem: Problem, method: str | None, compiled: bool) -> megjax.Solution:
    cap = _CAP if problem.size < _LARGE else _LARGE_CAP
    options = {"args": problem.args, "projection": problem.projection, "max_evals": cap}
    with quiet_failures():
        return megjax.solve(problem.field, problem.start, method, compiled=compiled, **options)


def _evaluations(found: megjax.Solution) -> int | str:
    return int(found.num_evals) if found.converged else f"fails at {found.num_evals}"


def count(problem: Problem, method: str | None, falls_back: bool = True) -> int | str:
    """Returns the evaluations of a stepped solve, or says that it failed."""
    patch = mock.patch.object(tuned, "fall_back", _no_fallback)
    with contextlib.nullcontext() if falls_back else patch:
        return _evaluations(_solve(problem, method, compiled=False))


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
    """Counts the evaluations of each method on each problem, and times its compiled solve."""
    count_rows, time_rows = [], []
    for problem in _problems(config):
        names = _NAMES if problem.size <= _MOST_DENSE else _NAMES[1:]
        solves = {name: functools.partial(_solve, problem, name, True) for name in names}
        timings = compare(solves, repeats=1 if config.quick else 5, budget=2.0)
        counts = {name: _evaluations(timing.result) for name, timing in timings.items()}
        times = {name: 1e3 * timing.seconds for name, timing in timings.items()}

        default, alone = count(problem, None), count(problem, None, falls_back=False)
        count_rows.append([problem.name, problem.size, default, *map(counts.get, _NAMES), alone])
        time_rows.append([problem.name, problem.size, *map(times.get, _NAMES)])
        log(*count_rows[-1])
    count_columns = ["problem", "unknowns", "default", *_NAMES, "default, no fallback"]
    time_columns = ["problem", "unknowns", *_NAMES]
    return [
        Table("ablation", "Evaluations of each method", count_columns, count_rows),
        Table("ablation-times", "Milliseconds of each method, compiled", time_columns, time_rows),
    ]
