"""The first call of self-tuning `solve`, compilation included, against those of two peers."""

import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import lineax as lx
import optimistix as optx

import megjax
from benchmarks.harness import Config, Table, log, timed
from benchmarks.problems import FAMILIES, Problem, network_game


def _lineax(problem: Problem, rtol: float) -> jax.Array:
    @jax.jit
    def gmres(start: jax.Array, args: tuple) -> jax.Array:
        operator = lx.JacobianLinearOperator(lambda w, args: problem.field(w, *args), start, args)
        value = problem.field(start, *args)
        solver = lx.GMRES(rtol=rtol, atol=rtol * abs(value).mean())
        return start - lx.linear_solve(operator, value, solver, throw=False).value

    return gmres(problem.start, problem.args)


def _optimistix(problem: Problem, rtol: float) -> Any:
    solver = optx.Newton(rtol, rtol, linear_solver=lx.GMRES(rtol=rtol, atol=rtol / 100))
    return optx.root_find(
        lambda w, args: problem.field(w, *args), solver, problem.start, problem.args, throw=False
    ).value


def _megjax(problem: Problem, rtol: float) -> Any:
    return megjax.solve(problem.field, problem.start, args=problem.args, rtol=rtol).params


_CONTENDERS = {"solve": _megjax, "GMRES (lineax)": _lineax, "Newton-GMRES": _optimistix}
# The peers measure a residual in other norms, so a call may end this far above the tolerance.
_SLACK = 10


def _first_call(contender: str, family: str, size: int, config: Config) -> float:
    problem = network_game(size) if family == "layers" else FAMILIES[family].build(size)
    jax.block_until_ready(problem.field(problem.start, *problem.args))  # Starts JAX's back end.
    seconds, params = timed(lambda: _CONTENDERS[contender](problem, config.rtol))
    if not (residual := problem.relative_residual(params)) <= _SLACK * config.rtol:
        raise RuntimeError(f"{contender} leaves a residual of {residual:.1e} on {problem.name}.")
    return seconds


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
    small, large = max(4, config.scaled(200, quick=20)), max(4, config.scaled(10_000))
    layers = config.scaled(12, quick=1)
    cases = [
        (f"bilinear, {small} unknowns in one leaf", "bilinear", small, "GMRES (lineax)"),
        (f"lattice, {large} unknowns in one leaf", "lattice", large, "GMRES (lineax)"),
        (f"network of {layers} layers, {2 * layers + 1} leaves", "layers", layers, "Newton-GMRES"),
    ]
    rows = []
    for label, family, size, peer in cases[-1:] if config.quick else cases:
        samples = [
            [first_call(contender, family, size, config) for contender in ("solve", peer)]
            for _ in range(1 if config.quick else 3)
        ]
        ours, theirs = map(statistics.median, zip(*samples, strict=True))
        rows.append([label, ours, peer, theirs, ours / theirs])
        log(*rows[-1])
    *flat, network = (f"{row[-1]:.2f}×" for row in rows)
    summary = (
        f"On the network, the first call of `solve` takes {network} the time of optimistix's "
        "Newton with GMRES."
    )
    if flat:
        summary += f" On one leaf it takes {' and '.join(flat)} that of lineax's GMRES."
    columns = ["problem", "solve", "peer", "its time", "ratio"]
    title = "Seconds for the first call in a new process"
    return [Table("compilation", title, columns, rows, summary)]


if __name__ == "__main__":
    _contender, _family, _size, _device, _dtype = sys.argv[1:]
    _config = Config(_device, _dtype)
    with _config.active():
        print(_first_call(_contender, _family, int(_size), _config))
