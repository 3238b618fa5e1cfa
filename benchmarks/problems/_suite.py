"""The named problems on which field evaluations are counted."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse
from sklearn import datasets

import megjax
from benchmarks.harness import Config
from benchmarks.problems._large import logit_field
from benchmarks.problems._problem import Problem, affine_field, from_game
from megjax import games


def _with_matrix(name: str, matrix: np.ndarray, eigenvalues: np.ndarray) -> Problem:
    solution = np.random.default_rng(0).normal(size=len(matrix))
    args = (matrix, -matrix @ solution)
    return Problem(name, affine_field, np.zeros(len(matrix)), args, solution, eigenvalues)


def matrix_market(path: Path | str) -> Problem:
    """Returns `v = ±A (w - w*)` for a file's matrix A, with the sign that makes Re λ positive."""
    path, matrix = Path(path), scipy.io.mmread(path)
    if matrix.shape[0] != matrix.shape[1] or np.iscomplexobj(matrix):
        raise ValueError(f"{path.name} must be real and square, got {matrix.dtype} {matrix.shape}.")
    matrix = np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, np.float64)
    sign = -1 if np.trace(matrix) < 0 else 1
    eigenvalues = sign * np.linalg.eigvals(matrix)
    if eigenvalues.real.min() < -1e-10 * abs(eigenvalues).max():
        raise ValueError(
            f"{path.name} has eigenvalues on both sides of the imaginary axis, so neither it nor "
            "its negative is the Jacobian of a stable game. Leave it out."
        )
    return _with_matrix(path.name.partition(".")[0], sign * matrix, eigenvalues)


def _random_quadratic(size: int) -> Problem:
    """A zero-sum game with Wishart curvatures and a Gaussian coupling. It is not normal."""
    half = size // 2
    first, second, coupling = np.random.default_rng(0).normal(size=(3, half, half)) / np.sqrt(half)
    matrix = np.block([[first @ first.T, coupling], [-coupling.T, 0.1 * second @ second.T]])
    matrix += 0.01 * np.eye(2 * half)
    return _with_matrix("random quadratic", matrix, np.linalg.eigvals(matrix))


def _standardized(features: np.ndarray) -> np.ndarray:
    features = features[:, features.std(0) > 0]
    return (features - features.mean(0)) / features.std(0)


def _ridge(name: str, data: Any) -> Problem:
    game = games.ridge_saddle(_standardized(data.data), data.target - data.target.mean(), 1.0)
    return from_game(f"ridge saddle, {name}", game)


def ridge_pairs(config: Config) -> dict[str, tuple[Problem, Problem]]:
    """Returns each data set's ridge saddle on standardised data, and on the data as measured."""
    sets = {"wine": datasets.load_wine()}
    if not config.quick:
        sets["breast cancer"] = datasets.load_breast_cancer()
        sets["diabetes"] = datasets.load_diabetes(scaled=False)
    return {
        name: (_ridge(name, data), from_game(name, games.ridge_saddle(data.data, data.target, 1.0)))
        for name, data in sets.items()
    }


def affine_problems(config: Config) -> list[Problem]:
    """Returns twelve affine problems, and one more for each of `config.matrices`.

    A number in a name is max|λ| / min|λ|.
    """

    def quadratic(name: str, shape: Any, size: int, **options: Any) -> Problem:
        size = 2 * max(2, config.scaled(size // 2, quick=10))
        return from_game(name, games.quadratic_game(shape, size, **options))

    files = [matrix_market(path) for path in config.matrices]
    if config.quick:
        return [quadratic("cross, 1e2", megjax.Cross(1, 100, 49.5), 200), *files]
    problems = []
    for label, top, size in (("1e2", 1e2, 200), ("1e4", 1e4, 400)):
        shapes = {
            "two intervals": megjax.TwoIntervals(1, top / 10, 0.9 * top + 1, top),
            "cross": megjax.Cross(1, top, (top - 1) / 2),
            "shifted imaginary": megjax.ShiftedImaginary(0.75**0.5, (top**2 - 0.25) ** 0.5, 0.5),
        }
        problems += [quadratic(f"{name}, {label}", shape, size) for name, shape in shapes.items()]
    return [
        *problems,
        quadratic("perturbed cross", megjax.Cross(1, 200, 99.5), 200, perturbation=0.01),
        quadratic("bilinear, 50", megjax.ShiftedImaginary(1, 50), 400),
        _random_quadratic(max(4, config.scaled(300))),
        _ridge("breast cancer", datasets.load_breast_cancer()),
        _ridge("diabetes", datasets.load_diabetes()),
        _ridge("digits", datasets.load_digits()),
        *files,
    ]


def _entropic(size: int, temperature: float) -> Problem:
    payoff = np.random.default_rng(size).normal(size=(size, size))
    name = f"entropic {size} × {size} game, τ = {temperature}"
    return Problem(name, logit_field, np.zeros(2 * size), (payoff, temperature))


def _adversarial_loss(params: Any, features: jax.Array, labels: jax.Array) -> jax.Array:
    """The logistic loss with a ridge, against an adversary who pays to move the features."""
    weights, attack = params
    margins = labels * ((features + attack) @ weights)
    penalties = jnp.sum(weights**2) / 2 - 5 * jnp.sum(jnp.broadcast_to(attack, features.shape) ** 2)
    return jax.nn.softplus(-margins).sum() + penalties


_adversarial_field = megjax.minimax_field(_adversarial_loss)


def _adversarial(name: str, features: np.ndarray, labels: np.ndarray, shared: bool) -> Problem:
    """The adversary moves each sample on its own, or all by one `shared` vector."""
    features = _standardized(features)
    rows, columns = features.shape
    start = (np.zeros(columns), np.zeros((1 if shared else rows, columns)))
    args = (features, 2.0 * labels - 1)
    return Problem(f"adversarial logistic, {name}", _adversarial_field, start, args)


def nonaffine_problems(config: Config) -> list[Problem]:
    """Returns the four classic games, two entropic matrix games and two adversarial classifiers.

    The river basin is among the classic games, although its field is affine.
    """
    cournot = from_game("Cournot", games.cournot())
    if config.quick:
        return [cournot]
    cancer, wine = datasets.load_breast_cancer(), datasets.load_wine()
    return [
        cournot,
        from_game("river basin", games.river_basin()),
        from_game("Dirac-GAN", games.dirac_gan()),
        from_game("Forsaken", games.forsaken()),
        _entropic(max(2, config.scaled(50)), 0.1),
        _entropic(max(2, config.scaled(100)), 0.01),
        _adversarial("breast cancer", cancer.data, cancer.target, shared=False),
        _adversarial("wine", wine.data, wine.target == 1, shared=True),
    ]
