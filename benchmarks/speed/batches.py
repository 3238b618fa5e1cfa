"""Thousands of small games under `jit(vmap(solve))`, against qpax and optimistix."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import qpax

from benchmarks.harness import Config, Table, log
from benchmarks.speed import _small_games as small


def _by_qpax(program: tuple[jax.Array, ...], tolerance: Any, *, backend: str) -> jax.Array:
    curvature, cost, rows, bounds = program
    no_equalities = jnp.zeros((0, cost.size), cost.dtype), jnp.zeros(0, cost.dtype)
    return qpax.solve_qp(
        curvature, cost, *no_equalities, rows, bounds, backend=backend, solver_tol=tolerance
    )[0]


PROGRAM_PEERS: dict[str, small.Peer] = {
    "qpax, explicit": functools.partial(_by_qpax, backend="e"),
    "qpax, implicit": functools.partial(_by_qpax, backend="i"),
}


def _row(
    config: Config,
    games: str,
    batch: small.Batch,
    solver: Callable,
    peers: Mapping[str, small.Peer],
) -> list[Any]:
    (_, ours), (name, peer) = small.race(config, batch, solver, peers).items()
    row = [f"{len(batch.expected)} {games}", name]
    row += [1e3 * ours.seconds, 1e3 * peer.seconds, ours.seconds / peer.seconds]
    row += [ours.compile_seconds, peer.compile_seconds, ours.compile_seconds / peer.compile_seconds]
    row += [batch.errors(timing.result).max() for timing in (ours, peer)]
    log(*row)
    return row


def run(config: Config) -> list[Table]:
    """Times quadratic programs, and Cournot games without and with a gradient."""
    programs = small.quadratic_programs(config.scaled(1000, quick=3))
    outputs, gradients = small.cournot_games(config.scaled(10_000, quick=3))
    gradient_by_solve = small.gradient_of_total(small.cournot_by_solve)
    gradient_peers = {name: small.gradient_of_total(f) for name, f in small.COURNOT_PEERS.items()}
    rows = [
        _row(config, "quadratic programs", programs, small.program_by_solve, PROGRAM_PEERS),
        _row(config, "Cournot games", outputs, small.cournot_by_solve, small.COURNOT_PEERS),
        _row(config, "Cournot games, with gradients", gradients, gradient_by_solve, gradient_peers),
    ]
    columns = ["batch", "peer", "solve, ms", "peer, ms", "ratio"]
    columns += ["compiling solve, s", "compiling the peer, s", "ratio"]
    columns += ["worst error, solve", "worst error, peer"]
    summary = (
        f"`solve` takes {rows[0][4]:.2f}× the time of qpax, and {rows[1][4]:.2f}× that of "
        f"optimistix, or {rows[2][4]:.2f}× with the gradients. Compiling it takes "
        f"{min(row[7] for row in rows):.2f}× to {max(row[7] for row in rows):.2f}× as long."
    )
    return [Table("batches", "Small games under `jit` and `vmap`", columns, rows, summary)]
