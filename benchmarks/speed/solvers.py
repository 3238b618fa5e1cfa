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
from benchmarks import _baselines
from benchmarks.harness import Config, Table, averages, log, timed
from benchmarks.problems import FAMILIES
from benchmarks.speed import _races
from benchmarks.speed._races import PEERS, RESTARTED_GMRES

# A peer is cut off at this many times the fastest peer's time, and counts as that. The margin is
# wide, because a compiled loop's time limit is only an estimate.
_CUTOFF = 3.0
# Only a contender within this factor of the fastest, or of the fastest GMRES, can move a headline.
_CLOSE = 1.5
_REPEATS = 15


@dataclasses.dataclass(frozen=True)
class Row:
    """One problem's results.

    Attributes:
        name: the problem and its size.
        dense: whether its Jacobian is dense.
        caps: the seconds that each peer was allowed.
        seconds: each contender's median time, or infinity if it did not reach the residual.
        settings: each peer's settings.
        num_evals: the evaluations of `solve`.
    """

    name: str
    dense: bool
    caps: Mapping[str, float]
    seconds: Mapping[str, float]
    settings: Mapping[str, _races.Setting]
    num_evals: int

    def speedup(self, peers: Collection[str]) -> float:
        """Returns the fastest of these peers' time over ours. One that failed counts as its cap."""
        times = (self.caps[p] if self.seconds[p] == math.inf else self.seconds[p] for p in peers)
        return min(times) / self.seconds["solve"]


@jax.jit
def _dense_lu(matrix: jax.Array, offset: jax.Array) -> jax.Array:
    return jax.scipy.linalg.solve(matrix, -offset)


def measure(
    family: str,
    size: int,
    config: Config,
    only: Collection[str] | None = None,
    cap: float | None = None,
    known: Mapping[str, _races.Setting] | None = None,
    **options: Any,
) -> Row:
    """Times `solve`, bare evaluations and the peers on one problem, under `config.active()`.

    Args:
        family: a key of `FAMILIES`.
        size: the number of unknowns.
        config: the settings.
        only: the keys of `PEERS`, and "dense LU", to include. All by default.
        cap: the seconds that a peer may take at most, in place of the usual cap.
        known: the best setting of each peer, if no race is to find it.
        **options: further keywords for `solve`.
    """
    only = [*PEERS, "dense LU"] if only is None else only
    if unknown := set(only) - {*PEERS, "dense LU"}:
        raise ValueError(f"`only` holds {sorted(unknown)}. Choose from {[*PEERS, 'dense LU']}.")
    kind = FAMILIES[family]
    problem = kind.build(size)
    field, start, args = problem.field, problem.start, problem.args
    cap = cap or (1.0 if config.quick else _races.time_cap(problem, kind.dense))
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
    _baselines.bare_evaluations(field, start, args, 1).block_until_ready()
    enter("bare", lambda: _baselines.bare_evaluations(field, start, args, num_evals))
    if "dense LU" in only and kind.dense and kind.affine:
        enter("dense LU", functools.partial(_dense_lu.lower(*args).compile(), *args))

    def record(group: Collection[str]) -> float:
        return min((samples[peer][0] for peer in group if peer in samples), default=math.inf)

    def close(peer: str) -> float:
        """Returns the seconds within which a peer rivals the fastest that it is compared with."""
        return _CLOSE * record(RESTARTED_GMRES if peer in RESTARTED_GMRES else PEERS)

    search_size = min(size, config.scaled(kind.sizes[0]))
    ranked = {
        peer: [(0.0, known[peer])] if known else _races.race(peer, family, search_size, config)
        for peer in known or PEERS
        if peer in only
    }
    settings, caps = {peer: ranked[peer][0][1] for peer in ranked}, {}
    # The likely winner goes first, so that the others are cut off early.
    for peer in sorted(ranked, key=lambda peer: ranked[peer][0][0]):
        caps[peer] = allowed = min(cap, max(_CUTOFF * record(PEERS), close(peer)))
        # A setting that breaks down early at this size gives way to the next best.
        for _, setting in ranked[peer][:3]:
            settings[peer], runner = setting, PEERS[peer](problem, config.rtol, **setting)
            spent = enter(peer, functools.partial(runner, allowed))
            if spent > allowed / 2 or samples[peer][0] < math.inf:
                break

    repeated = [label for label in thunks if label not in PEERS or samples[label][0] < close(label)]
    for turn in range(1, _REPEATS):
        for label in repeated[:: (-1) ** turn]:
            if sum(samples[label]) < cap / 4:
                samples[label].append(timed(thunks[label])[0])
    seconds = {label: float(np.median(values)) for label, values in samples.items()}
    name = f"{problem.name}, {problem.size}"
    log(name, f"{num_evals} evaluations", *(f"{k} {v:.3g} s" for k, v in seconds.items()))
    return Row(name, kind.dense, caps, seconds, settings, num_evals)


def _time_table(rows: Sequence[Row], peers: Sequence[str], config: Config) -> Table:
    def cell(row: Row, label: str) -> Any:
        seconds = row.seconds.get(label)
        if seconds == math.inf:
            return "fails" if label not in PEERS else f"> {1e3 * row.caps[label]:.0f}"
        return seconds and 1e3 * seconds

    solved = [row for row in rows if row.seconds["solve"] < math.inf]
    gmres = [peer for peer in peers if peer in RESTARTED_GMRES]
    lags = {row.name: 1 / row.speedup(peers) for row in solved if peers}
    leads = {row.name: row.speedup(gmres) for row in solved if gmres}
    summary = f"`solve` solves {len(solved)} of {len(rows)} problems."
    if lags:
        worst = max(lags, key=lags.__getitem__)
        summary += (
            f" On those, its time over that of the fastest matrix-free peer on each is"
            f" {averages(lags.values())} and {lags[worst]:.2f}× at worst ({worst}). It is the"
            f" fastest on {sum(lag < 1 for lag in lags.values())}."
        )
    if leads:
        summary += (
            f" The time of the best restarted GMRES on each over its own is"
            f" {averages(leads.values())} and {min(leads.values()):.2f}× at the least."
        )
    labels = ["solve", *peers, "dense LU"]
    return Table(
        "solvers",
        f"Milliseconds to a true relative residual of {config.rtol:g}",
        ["problem, unknowns", *labels, "solve / fastest peer", "best GMRES / solve"],
        [
            [row.name, *(cell(row, x) for x in labels), lags.get(row.name), leads.get(row.name)]
            for row in rows
        ],
        f'{summary} A peer marked ">" broke down or was cut off, and counts as that cap.',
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
    # One row for each family: that of its last, largest problem.
    largest = {row.name.partition(",")[0]: row for row in rows}
    settings = [
        [name, *map(_races.describe, row.settings.values())] for name, row in largest.items()
    ]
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
