"""Matrix games with a KL penalty for each player, and their equilibria by NumPy alone."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special


class LogitGame(NamedTuple):
    """x minimizes and y maximizes `x·A y + weight (KL(x, r) - KL(y, s))`."""

    payoff: np.ndarray
    weight: float
    references: tuple[np.ndarray, np.ndarray]


def field(strategies: Any, payoff: Any) -> tuple[Any, Any]:
    """Returns each player's cost of each action, without the penalty."""
    x, y = strategies
    return payoff @ y, -(x @ payoff)


def random_game(size: int, weight: float, seed: int = 0) -> LogitGame:
    """Returns a game with payoffs uniform in [-1, 1], and random references."""
    rng = np.random.default_rng(seed)
    first, second = special.softmax(rng.normal(size=(2, size)), axis=1)
    return LogitGame(rng.uniform(-1, 1, (size, size)), weight, (first, second))


def logit_equilibrium(game: LogitGame) -> tuple[np.ndarray, np.ndarray]:
    """Finds the fixed point of the logit responses, by Newton's method on the costs.

    The weight is halved from a large one, and each answer starts the search for the next.
    """
    payoff, target, references = game
    rows = len(payoff)
    with np.errstate(divide="ignore"):
        priors = [np.log(reference) for reference in references]

    def respond(costs: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray]:
        x = special.softmax(priors[0] - costs[:rows] / weight)
        return x, special.softmax(priors[1] - costs[rows:] / weight)

    def mismatch(costs: np.ndarray, weight: float) -> np.ndarray:
        return costs - np.concatenate(field(respond(costs, weight), payoff))

    def newton_step(costs: np.ndarray, weight: float) -> np.ndarray:
        x, y = respond(costs, weight)
        jacobian = np.eye(len(costs))
        jacobian[:rows, rows:] = (payoff - (payoff @ y)[:, None]) * y / weight
        jacobian[rows:, :rows] = -(payoff.T - (x @ payoff)[:, None]) * x / weight
        return -np.linalg.solve(jacobian, mismatch(costs, weight))

    costs, scale = np.zeros(sum(payoff.shape)), np.abs(payoff).max()
    halvings = max(0, int(np.ceil(np.log2(scale / target))))
    for weight in target * 2.0 ** np.arange(halvings, -1, -1):
        tolerance = 1e-13 * scale if weight == target else 1e-2 * weight
        while (error := np.linalg.norm(mismatch(costs, weight))) > tolerance:
            step = newton_step(costs, weight)
            for length in 0.5 ** np.arange(20):
                if np.linalg.norm(mismatch(costs + length * step, weight)) < error:
                    break
            else:  # Rounding hides any further gain.
                break
            costs = costs + length * step
    return respond(costs, target)
