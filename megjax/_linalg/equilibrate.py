"""Row and column scales that even out a linear map, from its products with random vectors.

For `M = diag(r) J diag(c)` and a random z, the entries of `M z` show the sizes of M's rows, and
those of `Mᵀ z` the sizes of its columns. Dividing r and c by the square roots of these sizes, again
and again, makes them all equal. It is the iteration of Sinkhorn and Ruiz, on noisy measurements.
All scales are held as logarithms to base 2.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, repeat
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    each,
    largest,
    moduli,
    multiply,
    scaled_norm,
    select,
    summed,
    zeros_like,
)
from megjax._linalg.jacobian import Map
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator

# The standard deviation, in bits, of the logarithm of a normal variable's modulus. The mean of k
# such moduli has about `1 / √k` of it, or a little less.
_NOISE = 1.6
# A spread of the rows' sizes below this many bits costs less than the products to even it out.
_WORTH_EVENING = 1.5
# From one product, only a spread of this many bits stands out from the noise.
_SUSPICIOUS = 2.0
# A few huge rows hardly widen the spread, but one such row sets every step size. So the largest
# counts as a spread of this share of its height. Noise alone lifts it by at most 3.5 bits.
_PEAK_SHARE = 0.4
# Products of each kind in the first rounds, and in the last. Those leave 0.2 bits of noise.
_FEWEST_SAMPLES, _MOST_SAMPLES = 2, 8
# A round halves the spread of a dense map, so these undo any spread within floating point's range.
_MOST_ROUNDS = 12
# Scales stay within this many bits of their geometric mean, so that float32 holds their squares.
_WIDEST = 60.0


class Scales(NamedTuple):
    """The logarithms to base 2 of r and c."""

    rows: Tree
    columns: Tree


class _Sizes(NamedTuple):
    """The logarithms of sizes less their mean, or 0 where a size is 0 or not finite."""

    excess: Tree
    spread: Array


def _log_sizes(sizes: Tree, tie: Map | None) -> _Sizes:
    sizes = sizes if tie is None else tie(sizes)
    known = each(lambda x: (x > 0) & (x < xp.inf), sizes)
    logs = each(lambda x, k: xp.log2(xp.where(k, x, 1)), sizes, known)
    total = summed(logs)
    count = xp.maximum(summed(known, total.dtype), 1)
    excess = each(lambda x, k: xp.where(k, x - cast(total / count, x.dtype), 0), logs, known)
    spread = xp.maximum(scaled_norm(excess) / xp.sqrt(count), _PEAK_SHARE * largest(excess))
    return _Sizes(excess, spread)


def _measure(
    operator: Operator, like: Tree, scales: Scales, samples: Any, seed: Any, tie: Any, mute: Map
) -> tuple[_Sizes, _Sizes]:
    """Returns the sizes of M's rows and columns. Without a transpose they are taken to be equal."""
    rows, columns = each(xp.exp2, scales)
    sides = [(operator.forward, columns, rows), (operator.backward, rows, columns)]

    def add(i: Array, sums: list[Tree]) -> list[Tree]:
        # One vector serves both sides, so that a symmetric or skew map gets equal scales on them.
        z = mute(noise_like(like, seed + i))
        found = [
            multiply(moduli(product(multiply(z, inner))), outer)
            for product, inner, outer in sides
            if product is not None
        ]
        return each(xp.add, sums, found)

    zeros = [zeros_like(moduli(like))] * (2 - (operator.backward is None))
    sizes = [_log_sizes(x, tie) for x in repeat(samples, add, zeros)]
    return sizes[0], sizes[-1]


class _Progress(NamedTuple):
    """The scalars of the iteration. No `samples` means that it has ended."""

    samples: Array
    rounds: Array
    spent: Array


# The scales, the progress, whether this is the first of two stages, and what that one spent.
_Carry = tuple[Scales, _Progress, Array, Array]


def _review(
    progress: _Progress, spreads: list[Array], budget: Array, cost: int
) -> tuple[Array, _Progress]:
    """Returns whether to apply a measurement, and what to measure next at `cost` a sample."""
    samples, rounds, spent = progress
    spread, spent = xp.maximum(*spreads), spent + cost * samples
    noise = _NOISE / xp.sqrt(samples.astype(spread.dtype))
    signal = xp.sqrt(xp.maximum(spread**2 - noise**2, 0))
    glance = samples == 1
    uneven = signal > xp.where(glance, _SUSPICIOUS, _WORTH_EVENING)
    applies = (rounds > 0) | (uneven & ~glance)
    rounds = rounds + applies.astype(np.int32)
    # More samples pay only once noise is most of what is left.
    following = xp.where(glance | (signal < noise), 2 * samples, samples)
    ends = following > _MOST_SAMPLES
    ends |= ~(applies | uneven) | (rounds >= _MOST_ROUNDS) | (spent + cost * following > budget)
    return applies, _Progress(xp.where(ends, 0, following), rounds, spent)


def equilibrate(
    operator: Operator,
    like: Tree,
    *,
    samples: Any = _FEWEST_SAMPLES,
    once: Any = False,
    budget: Any = math.inf,
    seed: Any = 0,
    tie: Map | None = None,
    leading: tuple[Any, Tree] | None = None,
) -> tuple[Scales, Array, Array]:
    """Returns scales that even out the map, whether it needed any, and the products spent.

    Args:
        operator: the map.
        like: an example of its argument.
        samples: the products of each kind in the first round. 0 does nothing, and 1 is a glance,
            which goes on only if the map is very uneven.
        once: whether to take exactly one round, even if the map is about even.
        budget: the most products to spend.
        seed: chooses the random vectors.
        tie: averages over groups of entries that must share their scales.
        leading: whether some entries go first, and marks on them. Many
            scales can make a map even. This picks those that leave the leading entries' own block
            even, by a first stage, with its own `budget`, whose probes have only those entries.
    """
    cost = 2 - (operator.backward is None)
    samples = cast(xp.where(cost * samples <= budget, samples, 0), np.int32)

    leads, marks = leading or (False, None)

    def refine(carry: _Carry) -> _Carry:
        scales, progress, muted, earlier = carry
        muting = lambda z: z if marks is None else select(muted, multiply(z, marks), z)  # noqa: E731
        start = seed + earlier + progress.spent
        sizes = _measure(operator, like, scales, progress.samples, start, tie, muting)
        applies, progress = _review(progress, [x.spread for x in sizes], budget, cost)
        scales = each(
            lambda x, excess: xp.clip(x - xp.where(applies, excess / 2, 0), -_WIDEST, _WIDEST),
            scales,
            Scales(*(x.excess for x in sizes)),
        )
        if marks is None:
            return scales, progress, muted, earlier
        over = muted & (progress.samples == 0)
        earlier = xp.where(over, progress.spent, earlier)
        return scales, select(over, fresh, progress), muted & ~over, earlier

    zeros = zeros_like(moduli(like))
    rounds = cast(xp.where(once, _MOST_ROUNDS - 1, 0), np.int32)
    fresh = _Progress(samples, rounds, np.int32(0))
    first = Scales(zeros, zeros), fresh, cast(leads, bool), np.int32(0)
    scales, progress, _, earlier = loop(lambda carry: carry[1].samples > 0, refine, first)
    return scales, progress.rounds > 0, earlier + progress.spent
