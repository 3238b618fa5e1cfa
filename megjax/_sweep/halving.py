"""Successive halving: when the cuts come, and which points survive them."""

import itertools
from typing import NamedTuple

import numpy as np

# The share of a full sweep's steps that halving may spend.
_BUDGET = 1 / 3
# The first cut comes no sooner than this share of a run, even if a small grid then overspends.
# Early in a run the largest rate always leads.
_EARLIEST_CUT = 0.1


class Rung(NamedTuple):
    """A stretch of steps from `first` up to `last`, after which `survivors` points go on."""

    first: int
    last: int
    survivors: int


def plan_rungs(num_points: int, num_steps: int, halving: int | None) -> list[Rung]:
    """Returns rungs of one length, the longest that the budget allows. The last keeps the best.

    Rungs that grow by the factor `halving`, as is usual, would make the first cut twice as early
    for the same cost.
    """
    sizes = [num_points]
    while halving is not None and sizes[-1] > 1:
        sizes.append(-(-sizes[-1] // halving))

    def with_length(length: int) -> list[Rung]:
        cuts = list(range(length, num_steps, length))[: len(sizes) - 1]
        stretches = itertools.pairwise([0, *cuts, num_steps])
        survivors = [*sizes[1 : len(cuts) + 1], 1]
        return [Rung(*steps, count) for steps, count in zip(stretches, survivors, strict=True)]

    def cost(length: int) -> int:
        return sum(n * (r.last - r.first) for n, r in zip(sizes, with_length(length), strict=False))

    low, high = max(1, int(_EARLIEST_CUT * num_steps)), num_steps
    while low < high:  # The cost grows with the length.
        middle = (low + high + 1) // 2
        affordable = cost(middle) <= _BUDGET * num_points * num_steps
        low, high = (middle, high) if affordable else (low, middle - 1)
    return with_length(low)


def rank(scores: np.ndarray) -> np.ndarray:
    """Orders points, best first, from a score for each point and seed.

    Fewer runs that blew up come first, then a lower mean of the others, then an earlier place.
    """
    finite = np.isfinite(scores)
    totals = np.where(finite, scores, 0).sum(axis=1, dtype=float)
    return np.lexsort((totals, (~finite).sum(axis=1)))
