"""Time on games whose params keep their own shape: grids, and vectors on the nodes of a graph."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from benchmarks.harness import Config, Table, averages, compare, log

# For a number of unknowns: the shape of the params, and a linear map on them.
_Game = tuple[tuple[int, ...], Callable[[jax.Array], jax.Array]]


def _grid(rank: int, size: int) -> _Game:
    """Diffusion with a drift, on a grid with fixed edges."""
    shape = (round(size ** (1 / rank)),) * rank
    own = jnp.asarray(1 + np.random.default_rng(0).uniform(0.005, 0.02, shape))

    def shifted(w: jax.Array, step: int, axis: int) -> jax.Array:
        padding = [(step, -step, 0) if i == axis else (0, 0, 0) for i in range(rank)]
        return jax.lax.pad(w, jnp.zeros((), w.dtype), padding)

    def product(w: jax.Array) -> jax.Array:
        pulls = (1.08 * shifted(w, 1, axis) + 0.92 * shifted(w, -1, axis) for axis in range(rank))
        return own * w - sum(pulls) / (2 * rank)

    return shape, product


def _graph(size: int) -> _Game:
    """Each node holds four numbers, and is drawn to its neighbours on a random graph."""
    rng, nodes = np.random.default_rng(0), size // 4
    forward = np.stack([rng.permutation(nodes) for _ in range(2)])
    neighbours = jnp.asarray(np.concatenate([forward, np.argsort(forward)]), jnp.int32)
    own = jnp.asarray(1 + rng.uniform(0.002, 0.02, (nodes, 4)))
    return (nodes, 4), lambda w: own * w - sum(w[each] for each in neighbours) / 4


GAMES: dict[str, Callable[[int], _Game]] = {
    "grid of two dimensions": functools.partial(_grid, 2),
    "grid of three dimensions": functools.partial(_grid, 3),
    "nodes of a graph": _graph,
}


def measure(name: str, size: int, count: int, config: Config) -> list[Any]:
    """Times one game, or a `vmap` over `count` of them, against BiCGStab and restarted GMRES."""
    shape, product = GAMES[name](size)
    offsets = jnp.asarray(np.random.default_rng(1).normal(size=(count, *shape)))
    rtol, linalg = config.rtol, jax.scipy.sparse.linalg

    def by_solve(offset: jax.Array) -> jax.Array:
        field = lambda w, offset: product(w) - offset  # noqa: E731
        return megjax.solve(field, jnp.zeros_like(offset), args=(offset,), rtol=rtol).params

    solvers = {"solve": by_solve, "BiCGStab": lambda b: linalg.bicgstab(product, b, tol=rtol)[0]}
    if count == 1:
        solvers["GMRES"] = lambda b: linalg.gmres(product, b, tol=rtol, restart=10)[0]
    batched = jax.vmap if count > 1 else lambda solver: lambda b: solver(b[0])[None]
    thunks = {n: functools.partial(jax.jit(batched(f)), offsets) for n, f in solvers.items()}
    timings = compare(thunks, repeats=1 if config.quick else 7, budget=4.0)

    def seconds(name: str) -> float:
        left = (jax.vmap(product)(timings[name].result) - offsets).reshape(count, -1)
        shares = jnp.linalg.norm(left, axis=1) / jnp.linalg.norm(offsets.reshape(count, -1), axis=1)
        return timings[name].seconds if shares.max() <= 1.5 * rtol else np.inf

    ours, *peers = map(seconds, solvers)
    best = list(solvers)[1 + int(np.argmin(peers))]
    return [name, count, offsets[0].size, 1e3 * ours, best, 1e3 * min(peers), ours / min(peers)]


def run(config: Config) -> list[Table]:
    """Times each game alone at a large size, and in a batch at a small one."""
    cases = [(config.scaled(250_000, quick=1000), 1), (2000, config.scaled(250, quick=2))]
    rows = []
    for size, count in cases[:1] if config.quick else cases:
        for name in list(GAMES)[:1] if config.quick else GAMES:
            rows.append(measure(name, size, count, config))
            log(*rows[-1])
    alone, batches = ([row[-1] for row in rows if (row[1] > 1) == many] for many in (False, True))
    summary = f"Alone the ratio is {averages(alone)}, and in a batch {averages(batches)}."
    columns = ["params", "games", "unknowns", "solve", "faster peer", "its time", "ratio"]
    title = f"Milliseconds to a true relative residual of {config.rtol:g}"
    return [Table("shapes", title, columns, rows, summary)]
