"""Seeded random games: strongly monotone ones, and matrix games on simplices."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Config
from benchmarks.problems._problem import Problem, from_game
from megjax import games

SIZES = (2, 9, 40, 150)
# The most that the norm of a game's matrix exceeds its monotonicity constant by.
WORST_CONDITION = 1e4
# Increasing functions, so that Cᵀ φ(C w) is monotone. Each takes NumPy or jax.numpy as `xp`.
NONLINEARITIES = {
    "affine": lambda xp, z: xp.zeros_like(z),
    "tanh": lambda xp, z: xp.tanh(z),
    "softplus": lambda xp, z: xp.logaddexp(0, z),
    "cubic": lambda xp, z: z**3,
}
_STRUCTURES = ("symmetric", "normal", "non-normal", "triangular")
_MATRIX_SHAPES = (
    *((30, 30), (40, 40), (30, 70), (60, 60), (80, 80)),
    *((100, 100), (140, 70), (120, 120), (150, 150), (200, 200)),
)


def monotone_field(
    w: jax.Array, matrix: jax.Array, offset: jax.Array, inner: Any, outer: Any, kind: jax.Array
) -> jax.Array:
    """The field of `random_game`. `kind` is an index into `NONLINEARITIES`."""
    branches = [lambda z, phi=phi: phi(jnp, z) for phi in NONLINEARITIES.values()]
    return matrix @ w + outer @ jax.lax.switch(kind, branches, inner @ w) + offset


def numpy_residual(game: Problem, params: Any) -> tuple[float, float]:
    """Returns `|v(params)|` of a random game in float64 NumPy, and the size of the terms of v.

    The second number times a dtype's epsilon is the rounding error of v in that dtype.
    """
    w, matrix, offset, inner, outer = (np.asarray(x, np.float64) for x in (params, *game.args[:4]))
    bent = list(NONLINEARITIES.values())[int(game.args[4])](np, inner @ w)
    terms = abs(matrix) @ abs(w) + abs(outer) @ abs(bent) + abs(offset)
    return float(np.linalg.norm(matrix @ w + outer @ bent + offset)), float(np.linalg.norm(terms))


def _monotone_matrix(rng: np.random.Generator, size: int, structure: str) -> np.ndarray:
    """Returns a matrix of norm 1 whose symmetric part is positive semidefinite and singular."""
    curvatures = rng.uniform(size=size) ** rng.choice([1, 4])
    symmetric = np.diag(curvatures - curvatures.min())
    upper = np.triu(rng.normal(size=(size, size)), 1) / np.sqrt(size)
    rotation = 10 ** rng.uniform(-1.5, 1.5)
    if structure == "symmetric":
        matrix = symmetric
    elif structure == "normal":
        matrix, even = symmetric, np.arange(0, size - 1, 2)
        twist = rotation * rng.uniform(size=even.size)
        matrix[even + 1, even + 1] = matrix[even, even]
        matrix[even, even + 1], matrix[even + 1, even] = twist, -twist
    elif structure == "non-normal":
        matrix = symmetric + rotation * (upper - upper.T)
    else:
        matrix = symmetric + rotation * upper
    matrix = matrix - np.linalg.eigvalsh(matrix + matrix.T)[0] / 2 * np.eye(size)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis @ matrix @ basis.T / np.linalg.norm(matrix, 2)


def random_game(seed: int, sizes: Sequence[int] = SIZES) -> Problem:
    """Returns the strongly monotone game `v(w) = A w + s Cᵀ φ(C w) + b` with this seed.

    Half of the games are affine. The norm of A over its monotonicity constant is log-uniform up
    to 1e4, the Jacobian's scale spans 1e-6 to 1e6, and that of the params 1e-3 to 1e3. The start
    lies 0.1 to 30 times the solution's norm away from it. Games of one size share one program.
    """
    rng = np.random.default_rng(seed)
    size, structure = int(rng.choice(sizes)), str(rng.choice(_STRUCTURES))
    kind = int(rng.choice(len(NONLINEARITIES), p=[1 / 2, 1 / 6, 1 / 6, 1 / 6]))
    condition, scale, length, strength, distance = 10 ** rng.uniform(
        [0, -6, -3, -2, -1], [np.log10(WORST_CONDITION), 6, 3, 1, 1.5]
    )
    matrix = (1 - 1 / condition) * _monotone_matrix(rng, size, structure) + np.eye(size) / condition
    mixing = rng.normal(size=((size + 1) // 2, size)) / np.sqrt(size)
    matrix, inner, outer = scale * matrix, mixing / length, scale * length * strength * mixing.T
    solution = length * rng.normal(size=size)
    start = solution + distance * length * rng.normal(size=size)
    label, phi = list(NONLINEARITIES.items())[kind]
    offset = -matrix @ solution - outer @ phi(np, inner @ solution)
    name = f"seed {seed}: {label}, {structure}, size {size}, condition {condition:.0f}"
    return Problem(name, monotone_field, start, (matrix, offset, inner, outer, kind), solution)


def is_affine(game: Problem) -> bool:
    """Returns whether a `random_game` is affine."""
    return list(NONLINEARITIES)[int(game.args[4])] == "affine"


def random_games(count: int = 500, sizes: Sequence[int] = SIZES) -> Iterator[Problem]:
    """Yields `random_game` for the seeds 0 to `count - 1`."""
    return (random_game(seed, sizes) for seed in range(count))


def matrix_game(rows: int, columns: int, seed: int = 0) -> Problem:
    """Returns `min_x max_y x·A y` over two simplices, for a standard normal A in `args`."""
    payoff = np.random.default_rng([rows, columns, seed]).normal(size=(rows, columns))
    return from_game(f"{rows} × {columns}", games.matrix_game(payoff))


def matrix_games(config: Config, seed: int = 0) -> list[Problem]:
    """Returns ten random matrix games from 30 × 30 to 200 × 200."""
    shapes = [(6, 8)] if config.quick else _MATRIX_SHAPES
    return [matrix_game(*(max(2, config.scaled(n)) for n in shape), seed) for shape in shapes]
