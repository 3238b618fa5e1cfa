"""Where `"newton"` stops being quicker than `"gmres"`, by the size and the kind of a game."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from benchmarks.harness import Config, Table, compare, log, quiet_failures
from megjax.sets import Box

# The costly field sums over so many scenarios.
_SCENARIOS = 4000


def _cheap(w: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    return data["twist"] @ w + 0.3 * w + 0.1 * w**3 + data["offset"]


def _costly(w: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    return _cheap(w, data) + jnp.tanh(data["scenarios"] @ w) @ data["scenarios"]


def _bilinear(w: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    return data["twist"] @ w + 0.3 * data["offset"]


# Each kind has a field, a set, and the sizes to try.
_KINDS: dict[str, tuple[Callable, Any, tuple[int, ...]]] = {
    "cheap, no bounds": (_cheap, None, (8, 64)),
    "cheap, in a box": (_cheap, Box(-1, 1), (16, 400)),
    "costly, in a box": (_costly, Box(-1, 1), (16, 128)),
    "bilinear, in a box": (_bilinear, Box(-1, 1), (64, 400)),
}


def _row(kind: str, size: int, repeats: int) -> list[Any]:
    field, projection, _ = _KINDS[kind]
    rng = np.random.default_rng(size)
    square = rng.normal(size=(size, size)) / size**0.5
    data = {
        "twist": jnp.asarray(square - square.T),
        "offset": jnp.asarray(rng.normal(size=size)),
        "scenarios": jnp.asarray(rng.normal(size=(_SCENARIOS, size)) / _SCENARIOS**0.5),
    }

    def by(method: str) -> Callable[[], tuple[jax.Array, jax.Array]]:
        @jax.jit
        def solve(data: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
            start = jnp.zeros(size)
            found = megjax.solve(field, start, method, args=(data,), projection=projection)
            return found.params, found.converged

        return lambda: solve(data)

    with quiet_failures():
        dense, gmres = compare({m: by(m) for m in ("newton", "gmres")}, repeats=repeats).values()
    both = bool(dense.result[1] & gmres.result[1])
    row = [kind, size, 1e3 * dense.seconds, 1e3 * gmres.seconds, dense.seconds / gmres.seconds]
    log(*row, both)
    return [*row, both, float(abs(dense.result[0] - gmres.result[0]).max())]


def run(config: Config) -> list[Table]:
    """Times both methods, compiled, on each kind of game."""
    cases = [(kind, size) for kind, (*_, sizes) in _KINDS.items() for size in sizes]
    rows = [_row(*cases[0], 1)] if config.quick else [_row(*case, 3) for case in cases]
    columns = ["game", "unknowns", "newton, ms", "gmres, ms", "ratio"]
    columns += ["both converge", "largest difference"]
    return [Table("dense", "The dense method beside the matrix-free one", columns, rows)]
