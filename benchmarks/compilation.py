"""The first call of self-tuning `solve`, compilation included, against that of lineax's GMRES."""

import os
import statistics
import subprocess
import sys
from pathlib import Path

import jax
import lineax as lx

import megjax
from benchmarks.harness import Config, Table, log, timed
from benchmarks.problems import FAMILIES, Problem

_CONTENDERS = ("solve", "GMRES (lineax)")


def _lineax(problem: Problem, rtol: float) -> jax.Array:
    @jax.jit
    def gmres(start: jax.Array, args: tuple) -> jax.Array:
        operator = lx.JacobianLinearOperator(lambda w, args: problem.field(w, *args), start, args)
        value = problem.field(start, *args)
        solver = lx.GMRES(rtol=rtol, atol=rtol * abs(value).mean())
        return start - lx.linear_solve(operator, value, solver, throw=False).value

    return gmres(problem.start, problem.args)


def _first_call(contender: str, family: str, size: int, config: Config) -> float:
    problem = FAMILIES[family].build(size)
    jax.block_until_ready(problem.field(problem.start, *problem.args))  # Starts JAX's back end.
    if contender != "solve":
        return timed(lambda: _lineax(problem, config.rtol))[0]
    options = {"args": problem.args, "rtol": config.rtol}
    return timed(lambda: megjax.solve(problem.field, problem.start, **options))[0]


def first_call(contender: str, family: str, size: int, config: Config) -> float:
    """Returns the seconds of a contender's first call in a new process, after its imports."""
    words = [contender, family, str(size), config.device, config.dtype]
    # The parent process already holds its share of a GPU's memory.
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    output = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.compilation", *words],
        cwd=Path(__file__).resolve().parents[1],
        env=os.environ | settings,
        text=True,
    )
    return float(output.split()[-1])


def run(config: Config) -> list[Table]:
    """Takes the median of three new processes for each contender, in turns."""
    cases = [("bilinear", config.scaled(200, quick=20)), ("lattice", config.scaled(10_000))]
    rows = []
    for family, size in cases[:1] if config.quick else cases:
        samples = [
            [first_call(contender, family, max(size, 4), config) for contender in _CONTENDERS]
            for _ in range(1 if config.quick else 3)
        ]
        ours, theirs = map(statistics.median, zip(*samples, strict=True))
        rows.append([f"{family}, {size}", ours, theirs, ours / theirs])
        log(*rows[-1])
    ratios = " and ".join(f"{row[-1]:.2f}×" for row in rows)
    return [
        Table(
            "compilation",
            "Seconds for the first call in a new process",
            ["problem, unknowns", *_CONTENDERS, "ratio"],
            rows,
            f"The first call of `solve` takes {ratios} the time of lineax's GMRES.",
        )
    ]


if __name__ == "__main__":
    _contender, _family, _size, _device, _dtype = sys.argv[1:]
    _config = Config(_device, _dtype)
    with _config.active():
        print(_first_call(_contender, _family, int(_size), _config))
