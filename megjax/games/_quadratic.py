"""Two-player games with affine fields."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import check_count
from megjax._core.tree import Tree
from megjax._tuning.shapes import Cross, Shape, ShiftedImaginary, TwoIntervals, arm_center
from megjax.games._game import Game, as_data, complexes, matmul, reals, zero_sum


def _affine_field(params: Tree, matrix: jax.Array, offset: jax.Array) -> Tree:
    value = matmul(matrix, jnp.concatenate(params)) + offset
    return tuple(jnp.split(value, [len(params[0])]))


def _own_loss(own: jax.Array, block: jax.Array, value: jax.Array) -> jax.Array:
    """Returns the quadratic with gradient `value` in `own`, whose Hessian there is `block`."""
    return matmul(own, value - matmul(block, own) / 2)


def _first_loss(params: Tree, matrix: jax.Array, offset: jax.Array) -> jax.Array:
    n = len(params[0])
    return _own_loss(params[0], matrix[:n, :n], _affine_field(params, matrix, offset)[0])


def _second_loss(params: Tree, matrix: jax.Array, offset: jax.Array) -> jax.Array:
    n = len(params[0])
    return _own_loss(params[1], matrix[n:, n:], _affine_field(params, matrix, offset)[1])


def _even_eigenvalues(shape: Shape, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns evenly spaced real eigenvalues, and the upper halves of the conjugate pairs."""
    if isinstance(shape, TwoIntervals):
        low = np.linspace(shape.mu1, shape.L1, dim // 2)
        return np.append(low, np.linspace(shape.mu2, shape.L2, dim - dim // 2)), np.zeros(0)
    if isinstance(shape, Cross):
        center = arm_center(shape)
        heights = np.linspace(0, shape.c, dim // 4 + 1)[1:]
        return np.linspace(shape.mu, shape.L, dim - 2 * heights.size), center + 1j * heights
    assert isinstance(shape, ShiftedImaginary)
    if dim % 2:
        raise ValueError(f"`dim` must be even, as the eigenvalues come in pairs, got {dim}.")
    return np.zeros(0), shape.c + 1j * np.linspace(shape.a, shape.b, dim // 2)


def _perturbed(values: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    """Moves the real parts of all but the first and the last value, keeping them non-negative."""
    shift = size * np.abs(values) * rng.uniform(-1, 1, values.size)
    shift[:1] = shift[-1:] = 0
    if np.iscomplexobj(values):
        return np.abs(values.real + shift) + 1j * values.imag
    return np.clip(values + shift, values[:1], values[-1:])


def _rotation(size: int, rng: np.random.Generator) -> np.ndarray:
    """Returns a uniformly random orthogonal matrix."""
    q, r = np.linalg.qr(rng.standard_normal((size, size)))
    return q * np.sign(np.diag(r))


def _symmetric(basis: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    matrix = (basis * eigenvalues) @ basis.T
    return (matrix + matrix.T) / 2


def quadratic_game(spectrum: Shape, dim: int, *, seed: int = 0, perturbation: float = 0.0) -> Game:
    """Returns a random two-player quadratic game whose eigenvalues fill a given shape.

    The field is `A w + b` with `w = (x, y)`, and `args = (A, b)`. The solution is standard normal
    and the start is 0. The eigenvalues are evenly spaced and include the shape's extreme points;
    a cross has half of them on its arm. `A` is normal, so they alone decide the convergence.

    For a cross or a shifted imaginary shape `A = [[S1, B], [-Bᵀ, S2]]`, where the symmetric blocks
    share their eigenvectors with the singular vectors of `B`. For two intervals `A` is symmetric.

    Args:
        spectrum: a `TwoIntervals`, `Cross` or `ShiftedImaginary`.
        dim: the number of unknowns of both players together, at least 4.
        seed: fixes the eigenvectors, the solution and the perturbation.
        perturbation: moves the real part of each eigenvalue at random, by up to this fraction of
            its modulus. The outermost and innermost stay, real ones remain between them, and no
            real part turns negative. At 0.01 a cross is already visibly slower.

    Example:
        >>> import megjax
        >>> from megjax import games
        >>> game = games.quadratic_game(megjax.Cross(1, 200, 99.5), 200)
        >>> [part.shape for part in game.params]
        [(150,), (50,)]
        >>> float(game.eigenvalues.imag.max())
        99.5

    Reference:
        Kim, Gidel, Kyrillidis and Pedregosa, "When is Momentum Extragradient Optimal? A
        Polynomial-Based Analysis", TMLR 2024, section 3.2.
    """
    if not isinstance(spectrum, Shape):
        raise TypeError(
            "`spectrum` must be a `TwoIntervals`, `Cross` or `ShiftedImaginary`, "
            f"got {type(spectrum).__name__}."
        )
    check_count("dim", dim, 4)
    check_count("seed", seed, 0)
    if as_data("perturbation", perturbation, 0) < 0:
        raise ValueError(f"`perturbation` must be at least 0, got {perturbation}.")
    shape = jax.tree.map(lambda bound: float(as_data("spectrum", bound, 0)), spectrum)
    rng = np.random.default_rng(seed)
    solution = rng.standard_normal(dim)
    singles, pairs = (
        _perturbed(v, float(perturbation), rng) for v in _even_eigenvalues(shape, dim)
    )
    if pairs.size:
        first = dim - pairs.size
        left, right = _rotation(first, rng), _rotation(pairs.size, rng)
        coupling = (left[:, : pairs.size] * pairs.imag) @ right.T
        own = _symmetric(left, np.append(pairs.real, singles))
        matrix = np.block([[own, coupling], [-coupling.T, _symmetric(right, pairs.real)]])
    else:
        first, matrix = dim // 2, _symmetric(_rotation(dim, rng), singles)
    return Game(
        field=_affine_field,
        params=reals(np.zeros(first), np.zeros(dim - first)),
        args=reals(matrix, -matrix @ solution),
        losses=(_first_loss, _second_loss),
        solution=reals(solution[:first], solution[first:]),
        eigenvalues=complexes(np.concatenate([singles, pairs, pairs.conj()])),
    )


def _ridge_loss(params: Tree, X: jax.Array, t: jax.Array, rho: jax.Array) -> jax.Array:
    x, y = params
    return rho / 2 * matmul(x, x) + matmul(y, matmul(X, x) - t - y / 2)


def _ridge_field(params: Tree, X: jax.Array, t: jax.Array, rho: jax.Array) -> Tree:
    x, y = params
    return rho * x + matmul(y, X), y + t - matmul(X, x)


_RIDGE_LOSSES = zero_sum(_ridge_loss)


def ridge_saddle(X: Any, t: Any, rho: float) -> Game:
    """Returns ridge regression as the saddle problem `min_x max_y ρ|x|²/2 + y·(X x - t) - |y|²/2`.

    At the solution x minimizes `|X x - t|² + ρ|x|²`, and y is its residual. The eigenvalues form
    a cross: each singular value σ of X gives the roots of `(λ - ρ)(λ - 1) + σ²`. The start is 0,
    and `args = (X, t, rho)`.

    Args:
        X: the features, one sample a row.
        t: the targets, one for each sample.
        rho: ρ > 0, the weight of the penalty.

    Example:
        >>> from megjax import games
        >>> game = games.ridge_saddle([[1.0], [2.0]], [1.0, 2.0], 5.0)
        >>> print(f"{game.solution[0][0]:.3f}")
        0.500
    """
    X, t, rho = as_data("X", X, 2), as_data("t", t, 1), float(as_data("rho", rho, 0))
    samples, features = X.shape
    if t.size != samples:
        raise ValueError(
            f"`t` must have one entry for each of {samples} rows of `X`, got {t.size}."
        )
    if rho <= 0:
        raise ValueError(f"`rho` must be positive, got {rho}.")
    left, singular, right = np.linalg.svd(X, full_matrices=False)
    x = (singular / (singular**2 + rho) * (t @ left)) @ right
    spread = np.sqrt(((1 - rho) / 2) ** 2 - singular**2 + 0j)
    uncoupled = np.full(abs(samples - features), 1.0 if samples > features else rho)
    middle = (1 + rho) / 2
    return Game(
        field=_ridge_field,
        params=reals(np.zeros(features), np.zeros(samples)),
        args=reals(X, t, rho),
        losses=_RIDGE_LOSSES,
        solution=reals(x, X @ x - t),
        eigenvalues=complexes(np.concatenate([middle + spread, middle - spread, uncoupled])),
    )
