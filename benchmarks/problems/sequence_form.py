"""Two-player poker in sequence form, with two classical solvers: CFR+ and a linear program.

A sequence is a list of one player's own actions. Their plan gives each sequence the probability
that they play all of it. An information set is a decision: it follows one sequence, its parent, and
its actions extend that to a run of further sequences, whose probabilities sum to the parent's.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import megjax
from benchmarks.problems._programs import read_matrix


class Decisions:
    """One player's information sets, as rows `(parent, first, count)` with parents first."""

    def __init__(self, sets: np.ndarray) -> None:
        self.size = 1 + int(sets[:, 2].sum())
        # The set that each sequence ends in, counted from 1. The empty sequence has 0.
        self.owner, depth = np.zeros(self.size, int), np.zeros(self.size, int)
        for number, (parent, first, count) in enumerate(sets, 1):
            self.owner[first : first + count] = number
            depth[first : first + count] = depth[parent] + 1
        self.parent = np.append(0, sets[:, 0])
        self.levels = [np.flatnonzero(depth == level) for level in range(1, depth.max() + 1)]

    def violation(self, plan: jax.Array) -> jax.Array:
        """Returns what must be 0: the sum over each information set, less its parent's weight."""
        sums = jax.ops.segment_sum(plan, self.owner, self.parent.size)
        return sums - jnp.append(1.0, plan[self.parent[1:]])

    def matrix(self) -> scipy.sparse.csr_array:
        """Returns the E for which a plan has `E x = (1, 0, ..., 0)`."""
        sets = np.arange(1, self.parent.size)
        places = np.r_[self.owner, sets], np.r_[np.arange(self.size), self.parent[1:]]
        return scipy.sparse.csr_array((np.r_[np.ones(self.size), -np.ones(sets.size)], places))

    def shares(self, weights: Any) -> np.ndarray:
        """Returns each action's probability, in proportion to its weight or else uniform."""
        weights = np.maximum(np.asarray(weights, np.float64), 0)
        weights = np.where(np.bincount(self.owner, weights)[self.owner] == 0, 1, weights)
        return weights / np.bincount(self.owner, weights)[self.owner]

    def plan(self, shares: np.ndarray) -> np.ndarray:
        """Returns the plan of a player who takes each action with these probabilities."""
        plan = shares.copy()
        for level in self.levels:
            plan[level] *= plan[self.parent[self.owner[level]]]
        return plan

    def values(self, gains: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """Adds to each sequence's gain what follows it: under `shares`, or under the best play."""
        values = gains.copy()
        for level in reversed(self.levels):
            if shares is None:
                of_sets = np.full(self.parent.size, -np.inf)
                np.maximum.at(of_sets, self.owner[level], values[level])
                of_sets[np.isneginf(of_sets)] = 0
            else:
                of_sets = np.bincount(self.owner[level], (shares * values)[level], self.parent.size)
            values += np.bincount(self.parent, of_sets, self.size)
        return values


@dataclasses.dataclass(frozen=True)
class Poker:
    """The game `max_x min_y xᵀAy` over the plans of two players, and its value."""

    name: str
    A: scipy.sparse.coo_array
    players: tuple[Decisions, Decisions]
    value: float

    @functools.cached_property
    def gains(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """For each player, the map from the other's plan to the gain of each own sequence."""
        return self.A.tocsr(), -self.A.T.tocsr()

    def exploitability(self, plans: Any) -> float:
        """Returns what both together could gain by best responses to the plans, made valid."""
        x, y = (own.plan(own.shares(plan)) for own, plan in zip(self.players, plans, strict=True))
        sides = zip(self.players, self.gains, (y, x), strict=True)
        return float(sum(own.values(gains @ other)[0] for own, gains, other in sides))


def poker_game(poker: Poker) -> dict[str, Any]:
    """Returns the arguments of `solve`, with a start at 0."""
    first, second, payoff = *poker.players, poker.A

    def winnings(plans: Any) -> jax.Array:
        return jnp.sum(plans[0][payoff.row] * payoff.data * plans[1][payoff.col])

    return {
        "field": megjax.minimax_field(winnings, maximize=(True, False)),
        "params": (np.zeros(first.size), np.zeros(second.size)),
        "projection": megjax.sets.Box(lower=0),
        "equalities": lambda plans: (first.violation(plans[0]), second.violation(plans[1])),
    }


def cfr_plus(poker: Poker, power: float = 1, predictive: bool = False) -> Iterator[list[Any]]:
    """Yields both players' average plans after each iteration, which takes `A y` and `Aᵀx` once.

    The players take turns, and iteration t has the weight `t^power`. The predictive variant counts
    the last regret twice, as its guess of the next.
    """
    regrets = [np.zeros(own.size) for own in poker.players]
    shares = [own.shares(zeros) for own, zeros in zip(poker.players, regrets, strict=True)]
    plans = [own.plan(share) for own, share in zip(poker.players, shares, strict=True)]
    sums, weight = [0.0, 0.0], 0.0
    for iteration in itertools.count(1):
        for i, own in enumerate(poker.players):
            values = own.values(poker.gains[i] @ plans[1 - i], shares[i])
            regret = values - np.bincount(own.owner, shares[i] * values)[own.owner]
            regrets[i] = np.maximum(regrets[i] + regret, 0)
            shares[i] = own.shares(regrets[i] + predictive * regret)
            plans[i] = own.plan(shares[i])
            sums[i] = sums[i] + iteration**power * plans[i]
        weight += iteration**power
        yield [total / weight for total in sums]


def linear_program(poker: Poker, method: str = "highs") -> tuple[np.ndarray, np.ndarray]:
    """Returns both plans from one linear program: the second player's are its multipliers."""
    own, other = (player.matrix() for player in poker.players)
    size, num_sets = own.shape[1], other.shape[0]
    # The unknowns are x, and the value of each of the second player's information sets.
    answer = scipy.optimize.linprog(
        -np.eye(1, size + num_sets, size)[0],
        scipy.sparse.hstack([poker.gains[1], other.T]),
        np.zeros(other.shape[1]),
        scipy.sparse.hstack([own, scipy.sparse.csr_array((own.shape[0], num_sets))]),
        np.eye(1, own.shape[0])[0],
        [(0, None)] * size + [(None, None)] * num_sets,
        method=method,
    )
    return answer.x[:size], -answer.ineqlin.marginals


def load_poker(path: Path | str) -> Poker:
    """Reads a file `poker_NAME.npz`."""
    with np.load(path) as data:
        payoff = scipy.sparse.coo_array(read_matrix(data, "A"))
        players = Decisions(data["sets0"]), Decisions(data["sets1"])
        return Poker(Path(path).stem.removeprefix("poker_"), payoff, players, float(data["value"]))


def generated_poker() -> Poker:
    """Returns Kuhn poker, which has three cards and one round of bets."""
    # With each card, the first player may check, bet, check and fold, or check and call. The second
    # may check or bet after a check, and fold or call after a bet. These are the stakes they win.
    showdown = np.array([[1, 0, 0, 0], [0, 0, 0, 2], [0, 0, 0, 0], [0, 2, 0, 0]])
    folds = np.array([[0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 0]])
    higher = np.sign(np.subtract.outer(range(3), range(3)))
    payoff = np.pad(np.kron(higher, showdown) + np.kron(abs(higher), folds), (1, 0)) / 6
    first = [row for i in (1, 5, 9) for row in ((0, i, 2), (i, i + 2, 2))]
    second = [(0, i, 2) for i in range(1, 13, 2)]
    players = Decisions(np.array(first)), Decisions(np.array(second))
    return Poker("kuhn", scipy.sparse.coo_array(payoff), players, -1 / 18)
