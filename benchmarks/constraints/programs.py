"""The time of a compiled `solve` on linear and quadratic programs, against HiGHS."""

from typing import Any

import jax

import megjax
from benchmarks.harness import Config, Table, averages, compare, geometric_mean, log
from benchmarks.problems import Program, load_programs, prices, saddle_form


def _row(config: Config, program: Program) -> list[Any]:
    game = saddle_form(program)

    @jax.jit
    def solve(start: Any, args: tuple, projection: Any) -> tuple[jax.Array, ...]:
        solution = megjax.solve(game.field, start, args=args, projection=projection)
        return solution.params[0], solution.converged

    thunks = {
        "solve": lambda: solve(game.start, game.args, game.projection),
        "HiGHS": lambda: prices.highs_answer(program),
    }
    ours, peer = compare(thunks, repeats=1 if config.quick else 9, budget=1.0).values()
    answer, converged = ours.result
    row = [program.name, game.size, converged, program.error(answer), ours.compile_seconds]
    row += [1e3 * ours.seconds, 1e3 * peer.seconds, ours.seconds / peer.seconds]
    log(*row)
    return row


def run(config: Config) -> list[Table]:
    """Measures each program in `config.problems`, as published."""
    programs = load_programs(None if config.quick else config.problems)
    rows = [_row(config, program) for program in programs]
    columns = ["program", "unknowns", "converged", "error", "compilation, s"]
    columns += ["solve, ms", "HiGHS, ms", "ratio"]
    summary = (
        f"`solve` takes {geometric_mean(row[5] for row in rows):.3g} ms in geometric mean. Its "
        f"time over that of HiGHS is {averages(row[-1] for row in rows)}."
    )
    return [Table("programs", "Programs, by a compiled `solve`", columns, rows, summary)]
