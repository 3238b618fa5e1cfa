"""Thousands of small games under `jit(vmap(solve))`, against qpax and optimistix."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import qpax

from benchmarks.harness import Config, Table, log
from benchmarks.speed import _small_games as small


def _by_qpax(program: tuple[jax.Array, ...], **options: Any) -> jax.Array:
    curvature, cost, rows, bounds = program
    no_equalities = jnp.zeros((0, cost.size), cost.dtype), jnp.zeros(0, cost.dtype)
    return qpax.solve_qp(curvature, cost, *no_equalities, rows, bounds, **options)[0]


PROGRAM_PEERS = {
    "qpax": small.Peer(lambda program, tolerance: _by_qpax(program, solver_tol=tolerance)),
    "qpax's implicit backend": small.Peer(
        lambda program, tolerance: _by_qpax(program, solver_tol=tolerance, backend="i")
    ),
    # A tight tolerance keeps qpax going to its limit of 30 iterations, and fewer may be enough.
    "qpax with no tolerance": small.Peer(
        lambda program, count: _by_qpax(program, solver_tol=0.0, max_iter=count),
        "iterations",
        range(6, 31, 2),
    ),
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
    gradient_peers = {
        name: small.Peer(small.gradient_of_total(peer.solve))
        for name, peer in small.COURNOT_PEERS.items()
    }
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
