"""Small games from the literature, in which each player chooses one number.

The formulas use plain arithmetic on a vector of all choices, so that JAX runs them as fields and
NumPy runs them in float64 for the solutions.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.tree import Tree
from megjax.games._game import Game, complexes, reals, zero_sum

_Formula: TypeAlias = Callable[[Any], Any]

# `Im f(x + i s) / s` is a derivative without cancellation, so the step can be far below rounding.
_COMPLEX_STEP = 1e-30
# Newton's method doubles its digits with each step, so from a near guess this is ample.
_NEWTON_STEPS = 20
# The price elasticity of demand in the Cournot game, as published.
_ELASTICITY = 1.1


def _constants(like: Any, *rows: Sequence[float]) -> np.ndarray:
    """Returns rows of numbers in the dtype of `like`, so that they do not promote it."""
    return np.array(rows, like.dtype)


@functools.cache
def _as_field(formula: _Formula) -> Callable[[Tree], Tree]:
    """Returns the same function each time, so that solving a game again compiles nothing."""
    return lambda params: tuple(formula(jnp.stack(params)))


@functools.cache
def _as_losses(formula: _Formula, players: int) -> tuple[Callable[[Tree], jax.Array], ...]:
    return tuple(lambda params, i=i: formula(jnp.stack(params))[i] for i in range(players))  # type: ignore[misc]


def _solved_game(
    formula: _Formula, losses: Any, start: Sequence[float], guess: Sequence[float]
) -> Game:
    """Returns the game, solved by Newton's method from `guess` with complex-step derivatives."""
    point = np.array(guess, np.float64)
    steps = 1j * _COMPLEX_STEP * np.eye(point.size)
    for _ in range(_NEWTON_STEPS):
        jacobian = np.array([formula(point + step).imag for step in steps]).T / _COMPLEX_STEP
        point -= np.linalg.solve(jacobian, formula(point))
    return Game(
        field=_as_field(formula),
        params=reals(*start),
        losses=losses,
        solution=reals(*point),
        eigenvalues=complexes(np.linalg.eigvals(jacobian)),
    )


def _market(q: Any) -> tuple[Any, Any, Any]:
    """Returns the firms' unit costs, the elasticities of their supply, and the price."""
    cost, beta = _constants(q, (10, 8, 6, 4, 2), (1.2, 1.1, 1, 0.9, 0.8))
    return cost, beta, (5000 / q.sum()) ** (1 / _ELASTICITY)


def _cournot_field(q: Any) -> Any:
    cost, beta, price = _market(q)
    return cost + (q / 5) ** (1 / beta) - price + q * price / (_ELASTICITY * q.sum())


def _cournot_losses(q: Any) -> Any:
    cost, beta, price = _market(q)
    return (cost - price) * q + 5 * beta / (1 + beta) * (q / 5) ** (1 + 1 / beta)


def cournot() -> Game:
    """Returns the five-firm Cournot oligopoly of Murphy, Sherali and Soyster.

    Firm i chooses its output `q_i`, sells it at the price `p = (5000 / Σq)^(1/1.1)`, and has the
    marginal cost `c_i + (q_i / 5)^(1/β_i)`. Its loss is minus its profit. Every firm starts at 10.
    The field is not affine, and a negative output takes it out of its domain, to NaN.

    Example:
        >>> from megjax import games
        >>> [round(float(q), 2) for q in games.cournot().solution]
        [36.93, 41.82, 43.71, 42.66, 39.18]
    """
    return _solved_game(_cournot_field, _as_losses(_cournot_losses, 5), [10] * 5, [40] * 5)


def _basin(w: Any) -> tuple[np.ndarray, ...]:
    """Returns the affine field's matrix and offset, and each loss's curvature in its own choice."""
    # Firm i has the cost `linear x_i + quadratic x_i²`, and sells at the price `3 - 0.01 Σx`.
    linear, quadratic, emission = np.array(
        [(0.1, 0.12, 0.15), (0.01, 0.05, 0.01), (3.25, 1.25, 4.125)]
    )
    matrix = np.zeros((4, 4))
    matrix[:3, :3] = np.diag(2 * quadratic + 0.01) + 0.01
    matrix[:3, 3], matrix[3, :3] = emission, -emission
    return matrix.astype(w.dtype), *_constants(w, [*(linear - 3), 100], np.diag(matrix).tolist())


def _basin_field(w: Any) -> Any:
    matrix, offset, _ = _basin(w)
    return (w[None] * matrix).sum(axis=1) + offset


def _basin_losses(w: Any) -> Any:
    """Each loss is the quadratic in the player's own choice whose slope is the field."""
    return w * (_basin_field(w) - w * _basin(w)[2] / 2)


def river_basin() -> Game:
    """Returns the river basin pollution game, with its active constraint as a fourth player.

    Three firms choose their outputs, and share the limit `3.25 x1 + 1.25 x2 + 4.125 x3 ≤ 100` on
    their emissions. The fourth player sets its multiplier, a tax. All start at 0. The field is
    affine, with one fast rotation beside two slow real eigenvalues.

    Example:
        >>> from megjax import games
        >>> [round(float(w), 3) for w in games.river_basin().solution]
        [21.145, 16.028, 2.726, 0.574]
    """
    return _solved_game(_basin_field, _as_losses(_basin_losses, 4), [0] * 4, [0] * 4)


def _well_slope(z: Any) -> Any:
    return z / 2 - 2 * z**3 + z**5


def _forsaken_field(w: Any) -> Any:
    turn, offset = _constants(w, (1, -1), (0.45, 0))
    return w[::-1] * turn - offset + _well_slope(w)


def _forsaken_losses(w: Any) -> Any:
    well = w**2 / 4 - w**4 / 2 + w**6 / 6
    return (w[0] * (w[1] - 0.45) + well[0] - well[1]) * _constants(w, (1, -1))[0]


def forsaken() -> Game:
    """Returns the Forsaken game of Hsieh et al., whose solution is ringed by a limit cycle.

    x minimizes and y maximizes `x (y - 0.45) + φ(x) - φ(y)`, with `φ(z) = z²/4 - z⁴/2 + z⁶/6`. From
    the start, (0.5, 0.5), most methods circle for ever: it tests that a solver says so.

    Example:
        >>> from megjax import games
        >>> [round(float(w), 4) for w in games.forsaken().solution]
        [0.078, 0.4119]
    """
    return _solved_game(_forsaken_field, _as_losses(_forsaken_losses, 2), [0.5, 0.5], [0, 0.45])


def _dirac_field(params: Tree) -> Tree:
    theta, psi = params
    slope = jax.nn.sigmoid(-theta * psi)
    return psi * slope, -theta * slope


_DIRAC_LOSSES = zero_sum(lambda params: jax.nn.log_sigmoid(params[0] * params[1]))


def dirac_gan() -> Game:
    """Returns the Dirac-GAN of Mescheder et al., the smallest GAN on which gradient descent fails.

    The generator θ minimizes and the discriminator ψ maximizes `log sigmoid(θψ)`, from (1, 1). The
    solution is 0. The field also fades as θψ grows, so a small residual far out is not a solution.

    Example:
        >>> from megjax import games
        >>> games.dirac_gan().eigenvalues.imag.tolist()
        [0.5, -0.5]
    """
    return Game(
        field=_dirac_field,
        params=reals(1, 1),
        losses=_DIRAC_LOSSES,
        solution=reals(0, 0),
        eigenvalues=complexes([0.5j, -0.5j]),
    )
