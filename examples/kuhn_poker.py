"""Kuhn poker as a 27 × 64 matrix game, whose value to the first player is -1/18.

The equilibria form a segment: the first player may bluff a jack with any probability α up to 1/3.
The result is checked against that known family, and by its duality gap.
"""

from collections.abc import Sequence

import jax
import numpy as np

import megjax
from examples import _common


def habits(x: np.ndarray, y: np.ndarray) -> dict[str, tuple[float, float]]:
    """Returns the probability of each choice under the mixed strategies, and in theory."""
    # One axis for each card. `games.kuhn_poker` documents the order of the plans.
    first, second = x.reshape(3, 3, 3), y.reshape(4, 4, 4)
    jack, queen, king = (np.moveaxis(first, card, 0).sum(axis=(1, 2)) for card in range(3))
    bluff = float(np.clip(jack[2], 0, 1 / 3))
    return {
        "first player bets a jack": (jack[2], bluff),
        "first player bets a queen": (queen[2], 0),
        "first player calls with a queen": (queen[1], bluff + 1 / 3),
        "first player bets a king": (king[2], 3 * bluff),
        "second player bets a jack": (second[2:].sum(), 1 / 3),
        "second player calls with a queen": (second[:, 1::2].sum(), 1 / 3),
    }


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> float:
    """Solves the game, and returns its value to the first player."""
    options = _common.parser(__doc__).parse_args(argv)
    game = megjax.games.kuhn_poker()
    (payoff,) = game.args
    step = 0.99 / np.linalg.norm(payoff, 2)
    methods = {"self-tuned MEG": None, "extragradient": megjax.Hyperparams(step, step, 0.0)}
    picture = _common.figure(6, 3.6)
    axes, solutions = picture.subplots(), []
    for name, method in list(methods.items())[: 1 if options.quick else None]:
        solution = megjax.solve(
            game.field, game.params, method, args=game.args, projection=game.projection, record=200
        )
        print(f"{name}: {solution.num_evals} evaluations")
        megjax.plot.convergence(solution, rate=False, label=name, ax=axes)
        solutions.append(solution)
    axes.set(title="Kuhn poker", xscale="log")
    _common.save(picture, options.out, "kuhn_poker")

    x, y = map(np.asarray, solutions[0].params)
    value, gap = float(-x @ np.asarray(payoff) @ y), float(megjax.duality_gap(payoff, (x, y)))
    print(f"Value {value:.9f}, against -1/18 = {-1 / 18:.9f}. Duality gap {gap:.0e}.")
    for choice, (found, exact) in habits(x, y).items():
        print(f"The {choice} with probability {found:.4f}; theory says {exact:.4f}.")
        np.testing.assert_allclose(found, exact, atol=1e-5)
    np.testing.assert_allclose([value, gap], [-1 / 18, 0], atol=1e-7)
    return value


if __name__ == "__main__":
    main()
