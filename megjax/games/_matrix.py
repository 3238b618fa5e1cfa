"""Zero-sum games over mixed strategies."""

import itertools
from typing import Any

import jax
import numpy as np
import optax

from megjax._core.tree import Tree
from megjax.games._game import Game, as_data, matmul, reals, zero_sum


def _field(params: Tree, payoff: jax.Array) -> Tree:
    x, y = params
    return matmul(payoff, y), -matmul(x, payoff)


_LOSSES = zero_sum(lambda params, payoff: matmul(params[0], matmul(payoff, params[1])))


def matrix_game(payoff: Any) -> Game:
    """Returns the game in which x minimizes and y maximizes `x·A y`, over probability vectors.

    Both start uniform, and `args = (A,)`. Pass `projection=game.projection` to `solve`. `solution`
    and `eigenvalues` are None: an equilibrium need not be unique, so judge by the duality gap.

    Args:
        payoff: A, what the row player x pays the column player y for each pair of pure strategies.

    Example:
        >>> from megjax import games
        >>> game = games.matrix_game([[1, -1], [-1, 1]])  # Matching pennies.
        >>> [part.tolist() for part in game.field(game.params, *game.args)]
        [[0.0, 0.0], [-0.0, -0.0]]
    """
    payoff = as_data("payoff", payoff, 2)
    return Game(
        field=_field,
        params=reals(*(np.full(size, 1 / size) for size in payoff.shape)),
        args=reals(payoff),
        losses=_LOSSES,
        projection=(optax.projections.projection_simplex,) * 2,
    )


# What a player does with one card. The second player answers a check, and answers a bet.
_FIRST_PLANS = ("check-fold", "check-call", "bet")
_SECOND_PLANS = tuple(itertools.product(("check", "bet"), ("fold", "call")))


def _winnings(first: str, second: tuple[str, ...], showdown: int) -> int:
    """Returns the first player's gain in one hand. `showdown` is 1 if their card is higher."""
    after_check, after_bet = second
    if first == "bet":
        return 2 * showdown if after_bet == "call" else 1
    if after_check == "check":
        return showdown
    return 2 * showdown if first == "check-call" else -1


def kuhn_poker() -> Game:
    """Returns Kuhn poker in normal form, as a 27 × 64 `matrix_game`.

    Two players ante 1 and draw one each of a jack, a queen and a king; there is one round of
    betting, with bets of 1. The matrix holds the first player's expected loss, so `x·A y` is 1/18
    at every equilibrium: the game's value to the first player is -1/18.

    A pure strategy is a plan for each card, the jack's varying slowest. The first player's plans
    are check and fold, check and call, bet. The second's are check or fold, check or call, bet or
    fold, bet or call, where the first of each two answers a check and the other a bet.

    Example:
        >>> from megjax import games
        >>> games.kuhn_poker().args[0].shape
        (27, 64)
    """
    deals = list(itertools.permutations(range(3), 2))
    totals = [
        [
            sum(_winnings(first[i], second[j], 1 if i > j else -1) for i, j in deals)
            for second in itertools.product(_SECOND_PLANS, repeat=3)
        ]
        for first in itertools.product(_FIRST_PLANS, repeat=3)
    ]
    return matrix_game(-np.array(totals) / len(deals))
