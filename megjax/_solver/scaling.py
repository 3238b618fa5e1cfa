"""The second change of coordinates: a scale for each unknown, and for each entry of the field.

Self-tuning solves `r ⊙ v(c ⊙ u) = 0` for `u = w / c`. All scales are powers of two, so the change
and its inverse are exact: a point on a bound stays on it, and the field need not be evaluated anew.
Changes of the scales are given in *bits*, which are logarithms to base 2.
"""

import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._core.problem import Problem
from megjax._core.solution import Scaling
from megjax._core.tree import (
    Array,
    Tree,
    anywhere,
    cast,
    combine,
    dimension,
    divide,
    each,
    is_small,
    largest,
    moduli,
    multiply,
    norm,
    reciprocal,
    subtract,
    summed,
)
from megjax._geometry.certificate import precision
from megjax._linalg.equilibrate import Scales
from megjax._solver.run import Run
from megjax._solver.stopping import rounding_floor

# Scales stay within so many bits of 1, so float32 holds the product of two, and the params too.
_WIDEST = 63
# Players whose losses differ in weight by less than so many bits are treated as one.
_SAME_WEIGHT = 2.5
# An entry whose weight is so many bits from that of both groups of players keeps its own.
_OWN_WEIGHT = 3.0
# An entry at rest counts as having moved this share of the mean, since it may yet leave its bound.
_AT_REST = 0.3


def powers_of_two(exponents: Tree) -> Tree:
    """Returns the scales with the nearest whole exponents."""

    def of_leaf(exponent: Array) -> Array:
        whole = xp.clip(xp.round(exponent), -_WIDEST, _WIDEST).astype(np.int32)
        # In float32 the exponent has a bias of 127, and stands above 23 bits of fraction.
        power = xp.asarray((whole + 127) << 23).view(np.float32)
        if is_small(power) or xp.stepping:
            return power
        # bfloat16 has the same exponents in half the memory.
        return power.astype(jnp.bfloat16)

    return each(of_leaf, exponents)


def shifted(run: Run, bits: Scales) -> tuple[Run, Scaling]:
    """Multiplies the run's scales by 2 to the `bits`. Returns the factors that this came to."""

    def new_exponent(scale: Array, shift: Array) -> Array:
        return xp.log2(cast(scale, np.float32)) + cast(shift, np.float32)

    old = run.scaling
    assert old is not None
    new = Scaling(
        params=powers_of_two(each(new_exponent, old.params, bits.columns)),
        field=powers_of_two(each(new_exponent, old.field, bits.rows)),
    )
    factors = Scaling(divide(new.params, old.params), divide(new.field, old.field))
    run = run._replace(
        params=divide(run.params, factors.params),
        value=multiply(run.value, factors.field),
        scaling=new,
    )
    return run, factors


def is_change(factors: Scaling) -> Array:
    """Returns whether any of the factors is not 1."""
    return anywhere(each(lambda column, row: (column != 1) | (row != 1), *factors))


def refocus(problem: Problem, run: Run, errors: Tree, reach: Tree, worst: Array) -> Run:
    """Makes the run's norm that of the backward error, if its own hides the `worst` entry.

    The rounding of a large unknown can exceed the whole error of a small one. So each entry of the
    field is divided by its `reach`, and its unknown's unit is multiplied by that. The eigenvalues
    and MEG's steps stay as they are, while Newton's step and the merit now see every entry.

    The game need not be monotone in that norm. So the run keeps its own until that shows only
    rounding, even though an entry that is about to leave its bound is all error long before.
    """
    assert run.scaling is not None
    reach = problem.tied(multiply(reach, run.scaling.field))
    reach = combine((reciprocal(largest(reach)), reach))
    visible_error = norm(multiply(errors, reach)) * reciprocal(norm(reach))
    is_wrong = (worst > precision(run.params).aim) & (worst < np.inf)
    hidden = is_wrong & (visible_error <= rounding_floor(run.params))
    bits = each(lambda x: xp.where(hidden & (x > 0), xp.round(xp.log2(x)), 0), reach)
    return shifted(run, Scales(rows=each(xp.negative, bits), columns=bits))[0]


def _mean_on_side(values: Tree, sides: Tree, sign: int) -> Array:
    """Returns the mean of `values` over the entries where `sides` has this `sign`."""
    mask = each(lambda side: (sign * side > 0).astype(side.dtype), sides)
    return summed(multiply(values, mask)) / xp.maximum(summed(mask), 1)


def by_player(scales: Scales) -> Scales:
    """Makes `r / c`, the weight of a loss, the same for all entries of a player. `r c` is kept.

    A game that is monotone in some units of the losses is then monotone in these. Players can
    share an array, so they are told apart by their weights, whose noise this removes.
    """
    # Split the entries into a heavy and a light group, at the middle of the range of weights.
    weights = subtract(scales.rows, scales.columns)
    middle = (largest(weights) - largest(each(xp.negative, weights))) / 2
    sides = each(lambda weight: weight - middle.astype(weight.dtype), weights)
    heavy = _mean_on_side(weights, sides, 1)
    light = _mean_on_side(weights, sides, -1)
    groups_differ = heavy - light > _SAME_WEIGHT

    def pooled(weight: Array, side: Array) -> Array:
        of_group = xp.where(side > 0, heavy, light)
        shared = cast(xp.where(groups_differ, of_group, 0), weight.dtype)
        is_outlier = abs(weight - shared) > _OWN_WEIGHT
        return xp.round(xp.where(is_outlier, weight, shared))

    def column_for(row: Array, column: Array, weight: Array) -> Array:
        return xp.round((row + column - weight) / 2)

    weights = each(pooled, weights, sides)
    columns = each(column_for, scales.rows, scales.columns, weights)
    return Scales(rows=each(xp.add, columns, weights), columns=columns)


def steered(problem: Problem, scales: Scales, move: Tree, step: Array) -> Scales:
    """Raises the scales of the entries that have moved furthest, and lowers the others'.

    A first-order method needs steps in proportion to the Jacobian's norm times the distance to go.
    Evening out the Jacobian looks at the first factor alone, and in a linear program it cannot even
    fix the ratio of primal to dual scales. The product is least when each row's size is in
    proportion to its entry's distance, for which the last move stands in. PDLP (Applegate et al.,
    2021) sets one primal weight from the moves; this sets one for every entry.

    A factor common to all scales changes nothing. It is chosen to keep the η in `step` near 1.
    """
    unit_move = combine((reciprocal(norm(move)), move))
    squares = problem.tied(each(xp.square, moduli(unit_move)))

    def shift(square: Array, row: Array, column: Array) -> Array:
        over_mean = (dimension(move) * square) ** 0.5
        own = xp.log2(over_mean + _AT_REST)
        # Nothing would stop the scale of an unknown that the game ignores from falling for ever.
        is_ignored = (square == 0) & (row == 0) & (column == 0)
        common = xp.log2(step).astype(own.dtype)
        # The row and the column each take half.
        return (xp.where(is_ignored, 0, own) + common) / 2

    shifts = each(shift, squares, scales.rows, scales.columns)
    return Scales(each(xp.add, scales.rows, shifts), each(xp.add, scales.columns, shifts))
