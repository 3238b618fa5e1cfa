"""Time to the same true residual: self-tuning `solve` against other matrix-free solvers.

To measure a part from Python::

    config = Config()
    with config.active():
        rows = [measure("lattice", 100_000, config, only=["BiCGStab"])]
    for table in tables(rows, config):
        print(table.markdown())
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

import megjax
from benchmarks import _baselines, _peers
from benchmarks.harness import Config, Table, format_cell, geometric_mean, log, timed
from benchmarks.problems import FAMILIES, Problem

PEERS: dict[str, Callable[..., _peers.Runner]] = {
    "GMRES (JAX)": functools.partial(_peers.newton, _peers.scipy_gmres),
    "GMRES (lineax)": functools.partial(_peers.newton, _peers.lineax_gmres),
    "Newton-GMRES": functools.partial(_peers.newton, _peers.optimistix_newton),
    "BiCGStab": functools.partial(_peers.newton, _peers.scipy_bicgstab),
    "normal CG": functools.partial(_peers.newton, _peers.lineax_normal_cg),
    "Anderson": functools.partial(_peers.looped, _peers.anderson),
    "optimistic GD": functools.partial(_peers.looped, _peers.optimistic),
}
_REPEATS = 15


@dataclasses.dataclass(frozen=True)
class Row:
    """One problem's results.

    Attributes:
        name: the problem and its size.
        dense: whether its Jacobian is dense.
        cap: the seconds that a peer may take.
        seconds: each contender's median time, or infinity if it did not reach the residual.
        settings: each peer's settings.
        num_evals: the evaluations of `solve`.
    """

    name: str
    dense: bool
    cap: float
    seconds: Mapping[str, float]
    settings: Mapping[str, Mapping[str, Any]]
    num_evals: int


def _cap(problem: Problem, dense: bool) -> float:
    """Returns the time cap in seconds: 4 at a family's smaller size, and 20 at its larger."""
    return max(4.0, 20 * ((problem.size / 4000) ** 2 if dense else problem.size / 1e6))


@functools.cache
def _small_spectrum(family: str) -> np.ndarray:
    """Returns the eigenvalues of a small member of the family, at its start and at its solution."""
    problem = FAMILIES[family].build(400)
    at, w = _baselines.flat_field(problem)
    jacobian = jax.jit(jax.jacfwd(at))
    eigenvalues = np.linalg.eigvals(jacobian(w))
    if FAMILIES[family].affine:
        return eigenvalues
    w, _ = _baselines.backtracking_extragradient(problem.field, w, problem.args, 1e-3, 10_000, 1.1)
    return np.concatenate([eigenvalues, np.linalg.eigvals(jacobian(w))])


def _ladders(peer: str, family: str) -> dict[str, Sequence[Any]]:
    """Returns the values to try for each of a peer's settings. A search starts in the middle."""
    kind = FAMILIES[family]
    if peer == "optimistic GD":
        alpha, beta = _baselines.optimistic_settings(_small_spectrum(family))
        rates = [0.5, 0.7, 0.85, 0.95, 1.0, 1.1, 1.25]
        return {"alpha": [alpha], "beta": [beta], "learning_rate": rates}
    if peer == "Anderson":
        radius = float(abs(_small_spectrum(family)).max())
        depths = [2, 5, 10, 20, 50] if kind.dense else [1, 2, 5, 10]
        return {"mixing": [f / radius for f in (0.03, 0.1, 0.5, 1, 1.5)], "depth": depths}
    restarts = [5, 10, 20, 50, 100] if kind.dense else [2, 3, 5, 10, 20]
    own = {
        "GMRES (JAX)": {"restart": restarts, "method": ["incremental", "batched"]},
        "GMRES (lineax)": {"restart": restarts},
        "BiCGStab": {},
        "normal CG": {"tighten": [0.03, 0.3, 1.0]},
    }
    return own[peer] | {"forcing": [0.0] if kind.affine else [1e-4, 1e-2, 0.1, 0.3]}


@functools.cache
def _ranked_settings(peer: str, family: str, size: int, config: Config) -> list[Mapping[str, Any]]:
    """Returns the settings tried, best first. Each moves along its ladder while that pays."""
    if peer == "Newton-GMRES":  # Its time is that of the lineax GMRES inside it.
        return _ranked_settings("GMRES (lineax)", family, size, config)
    ladders = _ladders(peer, family)
    best = {name: ladder[len(ladder) // 2] for name, ladder in ladders.items()}
    if config.quick or all(len(ladder) == 1 for ladder in ladders.values()):
        return [best]
    problem = FAMILIES[family].build(size)
    tried: list[tuple[float, Mapping[str, Any]]] = []

    def improves(setting: Mapping[str, Any]) -> bool:
        """Runs a short race. The time of an unfinished run is extrapolated from its residual."""
        record = min((score for score, _ in tried), default=math.inf)
        runner = PEERS[peer](problem, config.rtol, **setting)
        allowed = min(_cap(problem, FAMILIES[family].dense) / 20, 1.5 * record)
        seconds, params = timed(lambda: runner(allowed))
        residual = max(problem.relative_residual(params), config.rtol)
        score = seconds * math.log(config.rtol, residual) if residual < 1 else math.inf
        tried.append((score, setting))
        return score < record

    improves(best)
    for name, ladder in ladders.items():
        middle = len(ladder) // 2
        for side in (ladder[:middle][::-1], ladder[middle + 1 :]):
            for value in side:
                if improves(best | {name: value}):
                    best = best | {name: value}
                elif min(score for score, _ in tried) < math.inf:
                    break
            if best[name] != ladder[middle]:
                break
    return [setting for _, setting in sorted(tried, key=lambda entry: entry[0])]


@functools.partial(jax.jit, static_argnums=0)
def _bare_evaluations(field: Callable, start: jax.Array, args: tuple, count: int) -> jax.Array:
    return jax.lax.fori_loop(0, count, lambda _, w: 1e-3 * field(w, *args), start)


@jax.jit
def _dense_lu(matrix: jax.Array, offset: jax.Array) -> jax.Array:
    return jax.scipy.linalg.solve(matrix, -offset)


def measure(
    family: str,
    size: int,
    config: Config,
    only: Collection[str] | None = None,
    cap: float | None = None,
    **options: Any,
) -> Row:
    """Times `solve`, bare evaluations and the peers on one problem, under `config.active()`.

    Args:
        family: a key of `FAMILIES`.
        size: the number of unknowns.
        config: the settings.
        only: the keys of `PEERS`, and "dense LU", to include. All by default.
        cap: the seconds that each peer may take, in place of the usual cap.
        **options: further keywords for `solve`.
    """
    only = [*PEERS, "dense LU"] if only is None else only
    if unknown := set(only) - {*PEERS, "dense LU"}:
        raise ValueError(f"`only` holds {sorted(unknown)}. Choose from {[*PEERS, 'dense LU']}.")
    kind = FAMILIES[family]
    problem = kind.build(size)
    field, start, args = problem.field, problem.start, problem.args
    cap = cap or (1.0 if config.quick else _cap(problem, kind.dense))
    thunks: dict[str, Callable[[], Any]] = {}
    samples: dict[str, list[float]] = {}

    def enter(label: str, thunk: Callable[[], Any]) -> float:
        """Times a first, compiled run, which counts only if it reaches the true residual."""
        seconds, params = timed(thunk)
        solved = label == "bare" or problem.relative_residual(params) <= config.rtol
        thunks[label], samples[label] = thunk, [seconds if solved else math.inf]
        return seconds

    options = {"rtol": config.rtol, "max_evals": 10_000} | options
    program = jax.jit(lambda w, args: megjax.solve(field, w, args=args, **options))
    solve = program.lower(start, args).compile()
    num_evals = int(solve(start, args).num_evals)
    enter("solve", lambda: solve(start, args).params)
    _bare_evaluations(field, start, args, 1).block_until_ready()
    enter("bare", lambda: _bare_evaluations(field, start, args, num_evals))
    if "dense LU" in only and kind.dense and kind.affine:
        enter("dense LU", functools.partial(_dense_lu.lower(*args).compile(), *args))

    settings = {}
    for peer in [name for name in PEERS if name in only]:
        search_size = min(size, config.scaled(kind.sizes[0]))
        # A setting that breaks down early at this size gives way to the next best.
        for setting in _ranked_settings(peer, family, search_size, config)[:3]:
            settings[peer], runner = setting, PEERS[peer](problem, config.rtol, **setting)
            if enter(peer, functools.partial(runner, cap)) > cap / 2 or samples[peer][0] < math.inf:
                break

    for turn in range(1, _REPEATS):
        for label in list(thunks)[:: (-1) ** turn]:
            if sum(samples[label]) < cap / 4:
                samples[label].append(timed(thunks[label])[0])
    seconds = {label: float(np.median(values)) for label, values in samples.items()}
    name = f"{problem.name}, {problem.size}"
    log(name, f"{num_evals} evaluations", *(f"{k} {v:.3g} s" for k, v in seconds.items()))
    return Row(name, kind.dense, cap, seconds, settings, num_evals)


def _time_table(rows: Sequence[Row], peers: Sequence[str], config: Config) -> Table:
    def cell(row: Row, label: str) -> Any:
        seconds = row.seconds.get(label)
        if seconds == math.inf:
            return "fails" if label not in PEERS else f"> {1e3 * row.cap:.0f}"
        return seconds and 1e3 * seconds

    def against(row: Row, peer: str) -> float:
        seconds = row.seconds[peer]
        return (row.cap if seconds == math.inf else seconds) / row.seconds["solve"]

    solved = [row for row in rows if row.seconds["solve"] < math.inf]
    summary = f"`solve` solves {len(solved)} of {len(rows)} problems."
    lags = {row.name: 1 / min(against(row, peer) for peer in peers) for row in solved if peers}
    if lags:
        means = (f"{p} {geometric_mean(against(r, p) for r in solved):.2f}×" for p in peers)
        worst = max(lags, key=lags.__getitem__)
        summary += (
            f" On those, a peer's time over that of `solve`, in geometric mean: {', '.join(means)}."
            f" `solve` is within 2× of the fastest matrix-free peer on"
            f" {sum(lag <= 2 for lag in lags.values())}; its worst ratio is {lags[worst]:.2f}×"
            f' ({worst}). A peer marked ">" broke down or ran out of time, and counts as that cap.'
        )
    labels = ["solve", *peers, "dense LU"]
    return Table(
        "solvers",
        f"Milliseconds to a true relative residual of {config.rtol:g}",
        ["problem, unknowns", *labels, "solve / fastest peer"],
        [[row.name, *(cell(row, label) for label in labels), lags.get(row.name)] for row in rows],
        summary,
    )


def _bare_table(rows: Sequence[Row]) -> Table:
    solved = [row for row in rows if row.seconds["solve"] < math.inf]
    ratios = [row.seconds["solve"] / row.seconds["bare"] for row in solved]
    spans = []
    for dense, label in ((True, "dense"), (False, "matrix-free")):
        if chosen := [x for x, row in zip(ratios, solved, strict=True) if row.dense == dense]:
            spans.append(f"{min(chosen):.2f}× to {max(chosen):.2f}× on the {label} problems")
    return Table(
        "solvers-bare",
        "`solve` against as many bare field evaluations in a compiled loop",
        ["problem, unknowns", "evaluations", "bare evaluation (µs)", "solve / bare"],
        [
            [row.name, row.num_evals, 1e6 * row.seconds["bare"] / row.num_evals, ratio]
            for row, ratio in zip(solved, ratios, strict=True)
        ],
        f"`solve` takes {' and '.join(spans)}." if spans else "",
    )


def tables(rows: Sequence[Row], config: Config) -> list[Table]:
    """Returns the times, the ratio to bare evaluations, and the settings that the peers got."""
    peers = list(rows[0].settings)

    def describe(setting: Mapping[str, Any]) -> str:
        return ", ".join(f"{k} {format_cell(v)}" for k, v in setting.items() if v != 0) or "–"

    # One row for each family: that of its last, largest problem.
    largest = {row.name.partition(",")[0]: row for row in rows}
    settings = [[name, *map(describe, row.settings.values())] for name, row in largest.items()]
    return [
        _time_table(rows, peers, config),
        _bare_table(rows),
        Table("solvers-settings", "The peers' best settings", ["problem", *peers], settings),
    ]


def run(config: Config) -> list[Table]:
    """Measures every family at both of its sizes."""
    if config.quick:
        cases = [("bilinear", 60), ("network", 200)]
    else:
        cases = [(name, size) for name, family in FAMILIES.items() for size in family.sizes]
    rows = [measure(name, max(50, config.scaled(size)), config) for name, size in cases]
    return tables(rows, config)
