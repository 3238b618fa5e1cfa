"""Field evaluations to a small residual: self-tuning `solve`, tuning included, against peers."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import megjax
from benchmarks import _baselines
from benchmarks.counts import _auto
from benchmarks.harness import Config, Table, averages, log, quiet_failures
from benchmarks.problems import Problem, affine_problems, flatten, nonaffine_problems, ridge_pairs

CAP = 300_000
# Tuned on the true eigenvalues, MEG is the yardstick and has to finish.
_YARDSTICK_CAP = 2_000_000
# `hybr` factors a dense Jacobian, and is not run on more unknowns than this.
_LARGEST_DENSE = 2000


class Count(NamedTuple):
    """The evaluations of a run, and whether it reached the true residual."""

    evals: int
    solved: bool

    def __str__(self) -> str:
        return str(self.evals) if self.solved else f"> {self.evals}"


class Row(NamedTuple):
    """One problem's results. `error` is the largest error of an entry, if the answer is known."""

    name: str
    size: int
    ours: Count
    peers: tuple[Count, ...]
    error: float | None


def _count(problem: Problem, params: Any, evals: Any, rtol: float, cap: int | None) -> Count:
    """Checks a run's residual afresh, allowing for rounding. A failed peer counts as its cap."""
    solved = problem.relative_residual(params) <= 1.01 * rtol
    return Count(int(evals) if solved or cap is None else cap, solved)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve(
    field: Callable,
    make: Callable | None,
    rtol: float,
    cap: int,
    start: Any,
    args: Any,
    *settings: Any,
) -> megjax.Solution:
    method = make and make(*settings)
    return megjax.solve(field, start, method, args=args, rtol=rtol, max_evals=cap)


def _peer(problem: Problem, rtol: float, cap: int, make: Callable, *settings: Any) -> Count:
    solution = _solve(problem.field, make, rtol, cap, problem.start, problem.args, *settings)
    return _count(problem, solution.params, solution.num_evals, rtol, cap)


def self_tuned(problem: Problem, rtol: float) -> tuple[Count, float | None]:
    """Returns the count of `solve` with no method, and its error if the answer is known."""
    with quiet_failures():
        solution = megjax.solve(
            problem.field, problem.start, args=problem.args, rtol=rtol, max_evals=CAP
        )
    count = _count(problem, solution.params, solution.num_evals, rtol, None)
    if problem.solution is None:
        return count, None
    return count, float(abs(flatten(solution.params) - flatten(problem.solution)).max())


def affine_peers(problem: Problem, rtol: float) -> tuple[Count, Count, Count]:
    """Returns the counts of MEG on the true eigenvalues, optimistic GD and full GMRES."""
    meg = _peer(
        problem, rtol, _YARDSTICK_CAP, megjax.Hyperparams, *megjax.tune(problem.eigenvalues)
    )
    # The best rate lies at the edge of stability, so a shorter step can finish sooner.
    alpha, beta = _baselines.optimistic_settings(problem.eigenvalues)
    optimistic = Count(CAP, False)
    for factor in (0.99, 1.0, 0.97, 0.9):
        trial = _peer(problem, rtol, CAP, optax.optimistic_gradient_descent, factor, alpha, beta)
        optimistic = min(optimistic, trial)
        if optimistic.evals == CAP:
            break
    return meg, optimistic, Count(_baselines.full_gmres(*_baselines.linearize(problem), rtol), True)


def nonaffine_peers(problem: Problem, rtol: float) -> tuple[Count, Count]:
    """Returns the counts of backtracking extragradient at its best, and of SciPy's `hybr`."""
    best = Count(CAP, False)
    for growth in (1.05, 1.01, 1.2, 2.0):
        run = _baselines.backtracking_extragradient
        params, evals = run(problem.field, problem.start, problem.args, rtol, best.evals, growth)
        best = min(best, _count(problem, params, evals, rtol, CAP))
    if problem.size > _LARGEST_DENSE:  # Its first Jacobian alone would take so many evaluations.
        return best, Count(problem.size, False)
    params, evals = _baselines.powell_hybrid(problem, rtol)
    return best, _count(problem, params, evals, rtol, None)


def measure(problem: Problem, peers: Callable[..., tuple[Count, ...]], rtol: float) -> Row:
    """Runs `solve`, and `affine_peers` or `nonaffine_peers`, on one problem."""
    ours, error = self_tuned(problem, rtol)
    row = Row(problem.name, problem.size, ours, peers(problem, rtol), error)
    log(row.name, row.ours, *row.peers, row.error)
    return row


def _ours(count: Count) -> int | str:
    return count.evals if count.solved else f"fails at {count.evals}"


def _cells(row: Row, ratio: float) -> list[Any]:
    peers = (peer.evals if peer.solved else str(peer) for peer in row.peers)
    return [
        row.name,
        row.size,
        _ours(row.ours),
        *peers,
        ratio if row.ours.solved else None,
        row.error,
    ]


def _ratios(rows: Sequence[Row], peer: int) -> np.ndarray:
    """Returns a peer's evaluations over ours, on the problems that `solve` finished."""
    return np.array([row.peers[peer].evals / row.ours.evals for row in rows if row.ours.solved])


def affine_table(rows: Sequence[Row], rtol: float) -> Table:
    """Returns the table for rows measured with `affine_peers`."""
    meg, optimistic, gmres = (_ratios(rows, peer) for peer in range(3))
    summary = (
        f"`solve` finishes {meg.size} of {len(rows)} problems. On those, its evaluations over "
        f"those of full GMRES are {averages(1 / gmres)} and "
        f"{max(1 / gmres, default=np.nan):.2f}× at most. Over those of MEG on the true eigenvalues "
        f"they are {averages(1 / meg)} and {max(1 / meg, default=np.nan):.2f}× at most. Those of "
        f"optimistic GD over its own are {averages(optimistic)}. "
        'A peer marked ">" did not finish, and counts as that cap.'
    )
    peers = ["MEG, true eigenvalues", "optimistic GD", "full GMRES"]
    return Table(
        "evaluations-affine",
        f"Evaluations to a relative residual of {rtol:g}, affine problems",
        ["problem", "unknowns", "solve", *peers, "solve / GMRES", "error"],
        [_cells(row, row.ours.evals / row.peers[2].evals) for row in rows],
        summary,
    )


def nonaffine_table(rows: Sequence[Row], rtol: float) -> Table:
    """Returns the table for rows measured with `nonaffine_peers`."""
    ratios = _ratios(rows, 0)
    both = _ratios([row for row in rows if row.peers[0].solved], 0)
    summary = (
        f"`solve` finishes {ratios.size} of {len(rows)} problems, and backtracking extragradient "
        f"{sum(row.peers[0].solved for row in rows)}. Where both do, extragradient's evaluations "
        f"over those of `solve` are {averages(both)} and "
        f"{min(both, default=np.nan):.2f}× at the least."
    )
    if both.size < ratios.size:
        summary += f' With runs marked ">" counted as that cap, they are {averages(ratios)}.'
    hybrid = 1 / _ratios([row for row in rows if row.peers[1].solved], 1)
    summary += (
        f" SciPy's `hybr` finishes {hybrid.size}. On those, the evaluations of `solve` over its "
        f"are {averages(hybrid)} and {max(hybrid, default=np.nan):.2f}× at most."
    )
    return Table(
        "evaluations-nonaffine",
        f"Evaluations to a relative residual of {rtol:g}, classic and non-affine games",
        ["problem", "unknowns", "solve", "backtracking EG", "hybr", "EG / solve", "error"],
        [_cells(row, row.peers[0].evals / row.ours.evals) for row in rows],
        summary,
    )


def with_defaults(problem: Problem) -> tuple[Count, float]:
    """Returns the count of `solve` with no settings, and the worst relative error of a player."""
    with quiet_failures():
        solution = megjax.solve(problem.field, problem.start, args=problem.args)
    errors = [
        np.linalg.norm(flatten(found) - flatten(known)) / np.linalg.norm(flatten(known))
        for found, known in zip(solution.params, problem.solution, strict=True)
    ]
    return Count(int(solution.num_evals), bool(solution.converged)), float(max(errors))


def raw_data_table(pairs: Mapping[str, tuple[Problem, Problem]]) -> Table:
    """Solves the problems of `ridge_pairs`, and returns their table."""
    rows, ratios = [], []
    for name, pair in pairs.items():
        (tidy, tidy_error), (raw, raw_error) = map(with_defaults, pair)
        ratio = raw.evals / tidy.evals if tidy.solved and raw.solved else None
        rows.append([name, _ours(tidy), tidy_error, _ours(raw), raw_error, ratio])
        ratios += [ratio] if ratio else []
        log(*rows[-1])
    return Table(
        "evaluations-raw",
        "Evaluations with default settings, ridge saddles on standardised and on raw data",
        ["data", "standardised", "relative error", "raw", "relative error", "raw / standardised"],
        rows,
        f"`solve` converges on both forms of {len(ratios)} of {len(rows)} data sets. On those, raw "
        f"data multiplies its evaluations by {max(ratios, default=np.nan):.2f}× at most.",
    )


def run(config: Config) -> list[Table]:
    """Measures `auto_meg` and `solve` on the affine problems and on the others."""
    affine_games, other_games = affine_problems(config), nonaffine_problems(config)
    affine = [measure(p, affine_peers, config.rtol) for p in affine_games]
    others = [measure(p, nonaffine_peers, config.rtol) for p in other_games]
    return [
        _auto.affine_table(affine_games, [row.peers[0].evals for row in affine], config),
        _auto.nonaffine_table(other_games, [row.peers[0].evals for row in others], config),
        _auto.single_precision_table(config),
        _auto.monotone_table(config),
        _auto.projected_table(config),
        _auto.batches_table(config),
        affine_table(affine, config.rtol),
        nonaffine_table(others, config.rtol),
        raw_data_table(ridge_pairs(config)),
    ]
