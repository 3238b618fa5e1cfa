"""The short races that choose the timed peers' settings, and a check of them at full length."""

import functools
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from benchmarks import _baselines, _peers
from benchmarks.harness import Config, Table, averages, format_cell, log, timed
from benchmarks.problems import FAMILIES, Problem

Setting: TypeAlias = Mapping[str, Any]

PEERS: dict[str, Callable[..., _peers.Runner]] = {
    "GMRES (JAX)": functools.partial(_peers.newton, _peers.scipy_gmres),
    "GMRES (lineax)": functools.partial(_peers.newton, _peers.lineax_gmres),
    "Newton-GMRES": functools.partial(_peers.newton, _peers.optimistix_newton),
    "BiCGStab": functools.partial(_peers.newton, _peers.scipy_bicgstab),
    "normal CG": functools.partial(_peers.newton, _peers.lineax_normal_cg),
    "Anderson": functools.partial(_peers.looped, _peers.anderson),
    "optimistic GD": functools.partial(_peers.looped, _peers.optimistic),
}
RESTARTED_GMRES = ("GMRES (JAX)", "GMRES (lineax)", "Newton-GMRES")
# A setting is given up once it has taken this many times as long as the best so far.
_PATIENCE = 1.5
# The check takes the median of this many runs for a setting that seems to be the best.
_RUNS = 3


def time_cap(problem: Problem, dense: bool) -> float:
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
def race(peer: str, family: str, size: int, config: Config) -> list[tuple[float, Setting]]:
    """Returns the settings tried, each after its expected seconds, best first.

    Each value moves along its ladder for as long as that pays.
    """
    if peer == "Newton-GMRES":  # Its time is that of the lineax GMRES inside it.
        return race("GMRES (lineax)", family, size, config)
    ladders = _ladders(peer, family)
    best = {name: ladder[len(ladder) // 2] for name, ladder in ladders.items()}
    if config.quick:
        return [(0.0, best)]
    problem = FAMILIES[family].build(size)
    tried: list[tuple[float, Setting]] = []

    def improves(setting: Setting) -> bool:
        """Runs a short race. The time of an unfinished run is extrapolated from its residual."""
        record = min((score for score, _ in tried), default=math.inf)
        runner = PEERS[peer](problem, config.rtol, **setting)
        allowed = min(time_cap(problem, FAMILIES[family].dense) / 20, _PATIENCE * record)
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
    return sorted(tried, key=lambda entry: entry[0])


def describe(setting: Setting) -> str:
    """Returns a setting as the text of a cell."""
    return ", ".join(f"{k} {format_cell(v)}" for k, v in setting.items() if v != 0) or "–"


class Check(NamedTuple):
    """The seconds to the tolerance with the races' choice, and with the best setting found."""

    chosen: float
    best: float
    setting: Setting


def check(peer: str, family: str, size: int, config: Config) -> Check:
    """Runs to the tolerance every setting that was raced, or is one change from the winner."""
    problem = FAMILIES[family].build(size)
    cap = time_cap(problem, FAMILIES[family].dense)
    raced = [setting for _, setting in race(peer, family, size, config)]
    ladders = {} if config.quick else _ladders(peer, family)
    near = [{**raced[0], name: value} for name, ladder in ladders.items() for value in ladder]
    settings = raced + [setting for setting in near if setting not in raced]
    times: list[float] = []
    for setting in settings:
        record = min(times, default=math.inf)
        runner = PEERS[peer](problem, config.rtol, **setting)
        run = functools.partial(runner, min(cap, _PATIENCE * record))
        seconds, params = timed(run)
        if not problem.relative_residual(params) <= config.rtol:
            seconds = math.inf
        elif seconds < record:
            seconds = statistics.median([seconds, *(timed(run)[0] for _ in range(_RUNS - 1))])
        times.append(seconds)
    result = Check(times[0], min(times), settings[times.index(min(times))])
    log(family, peer, result.chosen, result.best, describe(result.setting))
    return result


def table(checks: Mapping[str, Mapping[str, Check]]) -> Table:
    """Returns what the races' choices lose, for each problem and peer."""

    def loss(group: Sequence[Check]) -> float | None:
        """The time of the group's fastest as chosen, over that of its fastest at its best."""
        best = min((c.best for c in group), default=math.inf)
        return min(c.chosen for c in group) / best if best < math.inf else None

    rows, fastest, gmres = [], [], []
    for name, found in checks.items():
        fastest.append(loss(list(found.values())))
        gmres.append(loss([c for peer, c in found.items() if peer in RESTARTED_GMRES]))
        rows.append([name, *(loss([c]) for c in found.values()), fastest[-1], gmres[-1]])
    summary = " ".join(
        f"The races' choices multiply the time of {label} by {averages(filter(None, losses))} and "
        f"{max(filter(None, losses), default=math.nan):.2f}× at worst."
        for label, losses in (("the fastest peer", fastest), ("the best restarted GMRES", gmres))
    )
    return Table(
        "races",
        "A peer's time with the races' choice, over that with its best setting at full length",
        ["problem, unknowns", *next(iter(checks.values())), "fastest peer", "best GMRES"],
        rows,
        f'{summary} A peer marked "–" finishes with no setting.',
    )


def run(config: Config) -> list[Table]:
    """Checks every race, at the size at which it is run."""
    peers = ["GMRES (JAX)"] if config.quick else [p for p in PEERS if p != "Newton-GMRES"]
    checks = {}
    for family in ["bilinear"] if config.quick else FAMILIES:
        size = max(50, config.scaled(FAMILIES[family].sizes[0], quick=60))
        checks[f"{family}, {size}"] = {peer: check(peer, family, size, config) for peer in peers}
    return [table(checks)]
