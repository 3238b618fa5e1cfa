"""Row and column scales that even out a linear map, from its products with random vectors.

For `M = diag(r) J diag(c)` and a random z, the entries of `M z` show the sizes of M's rows, and
those of `Mᵀ z` the sizes of its columns. Dividing r and c by the square roots of these sizes, again
and again, makes them all equal. It is the iteration of Sinkhorn and Ruiz, on noisy measurements.
All scales are held as logarithms to base 2, so their differences are in bits.

A *sample* is one random vector, and a *round* is some samples and then one correction of the
scales. The *spread* of the sizes is the standard deviation of their logarithms.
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
    int32,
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
_NOISE_BITS = 1.6
# A spread of the rows' sizes below this many bits costs less than the products to even it out.
_LEAST_SPREAD = 1.5
# From one sample, only a spread of this many bits stands out from the noise.
_LEAST_SPREAD_OF_ONE_SAMPLE = 2.0
# A few huge rows hardly widen the spread, but one such row sets every step size. So the largest
# counts as a spread of this share of its height. Noise alone lifts it by at most 3.5 bits.
_PEAK_SHARE = 0.4
# The first rounds take this many samples.
_FEWEST_SAMPLES = 2
# The last rounds take this many, which leaves 0.2 bits of noise in the scales.
_MOST_SAMPLES = 8
# A round halves the spread of a dense map, so these undo any spread within floating point's range.
_MOST_ROUNDS = 12
# Scales stay within this many bits of their geometric mean, so that float32 holds their squares.
_MOST_BITS = 60.0


class Scales(NamedTuple):
    """The logarithms to base 2 of r and c."""

    rows: Tree
    columns: Tree


class _Sizes(NamedTuple):
    """The sizes of the rows, or of the columns.

    Attributes:
        excess: the logarithm of each size less their mean, or 0 where a size is 0 or not finite.
        spread: their spread, or more if a few are huge.
    """

    excess: Tree
    spread: Array


def _log_sizes(sizes: Tree, tie: Map | None) -> _Sizes:
    if tie is not None:
        sizes = tie(sizes)
    is_known = each(lambda size: (size > 0) & (size < xp.inf), sizes)
    logs = each(lambda size, known: xp.log2(xp.where(known, size, 1)), sizes, is_known)
    total = summed(logs)
    count = xp.maximum(summed(is_known, total.dtype), 1)
    mean = total / count

    excess = each(
        lambda log, known: xp.where(known, log - cast(mean, log.dtype), 0), logs, is_known
    )
    deviation = scaled_norm(excess) / xp.sqrt(count)
    return _Sizes(excess, spread=xp.maximum(deviation, _PEAK_SHARE * largest(excess)))


def _products_per_sample(operator: Operator) -> int:
    return 1 if operator.backward is None else 2


def _measure(
    operator: Operator,
    like: Tree,
    scales: Scales,
    *,
    samples: Array,
    seed: Array,
    tie: Map | None,
    restrict: Map,
) -> tuple[_Sizes, _Sizes]:
    """Returns the sizes of M's rows and columns. Without a transpose they are taken to be equal.

    `restrict` is applied to each random vector.
    """
    rows, columns = each(xp.exp2, scales)

    def add_sample(index: Array, sums: list[Tree]) -> list[Tree]:
        # One vector serves both sides, so that a symmetric or skew map gets equal scales on them.
        noise = restrict(noise_like(like, seed + index))
        image = operator.forward(multiply(noise, columns))
        sizes = [multiply(moduli(image), rows)]
        if operator.backward is not None:
            image = operator.backward(multiply(noise, rows))
            sizes.append(multiply(moduli(image), columns))
        return each(xp.add, sums, sizes)

    zeros = [zeros_like(moduli(like))] * _products_per_sample(operator)
    sums = repeat(samples, add_sample, zeros)
    sizes = [_log_sizes(total, tie) for total in sums]
    return sizes[0], sizes[-1]


class _Progress(NamedTuple):
    """The counts of one stage of the iteration.

    Attributes:
        samples: the number of samples for the next round, or 0 if the stage has ended.
        rounds: the number of corrections so far.
        products: the number of products so far.
    """

    samples: Array
    rounds: Array
    products: Array


class _State(NamedTuple):
    """The state of the iteration.

    Attributes:
        scales: the scales so far.
        progress: the counts of the present stage.
        in_leading_stage: whether this is a first stage, on the leading entries alone.
        leading_products: the products that such a stage took, once it has ended.
    """

    scales: Scales
    progress: _Progress
    in_leading_stage: Array
    leading_products: Array


def _review(
    progress: _Progress, spread: Array, budget: Array, products_per_sample: int
) -> tuple[Array, _Progress]:
    """Returns whether to correct the scales after measuring this `spread`, and how to go on."""
    samples = progress.samples
    products = progress.products + products_per_sample * samples
    # The variances of the true sizes and of the noise add up.
    noise = _NOISE_BITS / xp.sqrt(samples.astype(spread.dtype))
    signal = xp.sqrt(xp.maximum(spread**2 - noise**2, 0))

    # A single sample is too noisy to correct by, and only tells whether to take more. Once the
    # scales have been corrected, every further round is used.
    is_single = samples == 1
    is_uneven = signal > xp.where(is_single, _LEAST_SPREAD_OF_ONE_SAMPLE, _LEAST_SPREAD)
    corrects = (progress.rounds > 0) | (is_uneven & ~is_single)
    rounds = progress.rounds + corrects.astype(np.int32)

    # More samples pay only once noise is most of what is left.
    next_samples = xp.where(is_single | (signal < noise), 2 * samples, samples)
    has_converged = next_samples > _MOST_SAMPLES
    was_even = ~(corrects | is_uneven)
    is_over_budget = products + products_per_sample * next_samples > budget
    ends_early = was_even | (rounds >= _MOST_ROUNDS) | is_over_budget
    next_samples = xp.where(has_converged | ends_early, 0, next_samples)
    return corrects, _Progress(samples=next_samples, rounds=rounds, products=products)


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
        samples: the number of samples in the first round. At 0 nothing is done. At 1 the iteration
            goes on only if the map is very uneven.
        once: whether to take exactly one round, even if the map is about even.
        budget: the most products to spend.
        seed: chooses the random vectors.
        tie: averages over groups of entries that must share their scales.
        leading: whether some entries go first, and marks on them. Many scales can make a map even.
            This picks those that leave the leading entries' own block even, by a first stage whose
            random vectors have only those entries. Each stage has the whole `budget`.
    """
    products_per_sample = _products_per_sample(operator)
    is_affordable = products_per_sample * samples <= budget
    has_leading_stage, is_leading = leading or (False, None)
    new_stage = _Progress(
        samples=cast(xp.where(is_affordable, samples, 0), np.int32),
        # A stage that starts one round short of the limit makes exactly one correction.
        rounds=cast(xp.where(once, _MOST_ROUNDS - 1, 0), np.int32),
        products=int32(0),
    )

    def take_round(state: _State) -> _State:
        def restrict(noise: Tree) -> Tree:
            if is_leading is None:
                return noise
            return select(state.in_leading_stage, multiply(noise, is_leading), noise)

        row_sizes, column_sizes = _measure(
            operator,
            like,
            state.scales,
            samples=state.progress.samples,
            # Counting the products so far gives each round new random vectors.
            seed=seed + state.leading_products + state.progress.products,
            tie=tie,
            restrict=restrict,
        )
        spread = xp.maximum(row_sizes.spread, column_sizes.spread)
        corrects, progress = _review(state.progress, spread, budget, products_per_sample)

        def corrected(log_scale: Array, excess: Array) -> Array:
            # Rows and columns are corrected at once, so each takes away half of its excess.
            correction = xp.where(corrects, excess / 2, 0)
            return xp.clip(log_scale - correction, -_MOST_BITS, _MOST_BITS)

        excess = Scales(rows=row_sizes.excess, columns=column_sizes.excess)
        scales = each(corrected, state.scales, excess)
        if is_leading is None:
            return state._replace(scales=scales, progress=progress)

        leading_stage_ends = state.in_leading_stage & (progress.samples == 0)
        return _State(
            scales=scales,
            progress=select(leading_stage_ends, new_stage, progress),
            in_leading_stage=state.in_leading_stage & ~leading_stage_ends,
            leading_products=xp.where(
                leading_stage_ends, progress.products, state.leading_products
            ),
        )

    zeros = zeros_like(moduli(like))
    first = _State(
        scales=Scales(rows=zeros, columns=zeros),
        progress=new_stage,
        in_leading_stage=cast(has_leading_stage, bool),
        leading_products=int32(0),
    )
    last = loop(lambda state: state.progress.samples > 0, take_round, first)
    was_uneven = last.progress.rounds > 0
    return last.scales, was_uneven, last.leading_products + last.progress.products
