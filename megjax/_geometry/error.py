"""The backward error: by what share of their size the params must move to explain the residual.

A probe moves every param by a small share of its size, in a random direction, and the next moves
it the opposite way. An entry of the field then rises in some probes and falls in others. The lesser
of its greatest rise and its greatest fall, over that share, is its *slope* s, and its error is
`|v| / s`. So an error below the share means that the entry has been seen on both sides of 0, which
a steep field without a root cannot fake. The error of a point is that of its worst entry.

Under a projection, `v / s` becomes `(w - Π(w - η v)) / size` with `η = size / s`. Params on a bound
can move only inwards, so a third probe moves those alone, and its change counts both ways. The two
or three probes that share a random direction make a *round*.

All this takes only evaluations, so it serves any field, and it is the same in any units.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, pinned
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    dimension,
    divide,
    each,
    epsilon,
    finfo,
    finite_part,
    int32,
    moduli,
    multiply,
    peak,
    reciprocal,
    scalar_dtype,
    scaled_norm,
    select,
    subtract,
    zeros_like,
)
from megjax._linalg.noise import noise_like

# Probing ends at once if the residual as a whole is this many times the first probe's change.
_HOPELESS_RATIO = 10
# A move by this share tells a field that is constant from one that is only coarsely rounded.
_LONG_SHARE = 0.5
# The last round moves by only this many rounding errors, for a root that lies next to a pole.
_SHORTEST_ROUNDINGS = 8

# The probes of a round, in their order. Only a game with a projection has the third.
_FORWARD, _BACKWARD, _INWARD = range(3)


def _step(size: Array, slope: Array) -> Array:
    """Returns `η = size / slope`, kept finite."""
    return xp.minimum(size / slope, finfo(size.dtype).max)


def _inverse_or_zero(slope: Array) -> Array:
    return xp.where(slope > finfo(slope.dtype).tiny, 1 / slope, 0)


def _without_held_entries(
    problem: Problem, point: Tree, value: Tree, size: Tree, slope: Tree, share: float
) -> Tree:
    """Returns `slope`, with 0 for the entries that the set holds in place.

    Those must not affect the η of their group, since a cost that bars an action can be of any size.
    An entry is held if the field pushes it by more than its size, and yet it moves by less than a
    probe. This is tested at the η of the group's flattest entries.
    """
    # A slope that the probes missed must not send the point so far that a user's search fails.
    safe_slope = each(lambda s, v: xp.maximum(s, share**0.5 * v), slope, moduli(value))
    # The harmonic mean of a group's slopes is near the least of them.
    mean_inverse = problem.tied(each(_inverse_or_zero, safe_slope))
    long_steps = each(lambda x, inverse: _step(x, 1 / inverse), size, mean_inverse)

    push = multiply(value, long_steps)
    projected = problem.project(subtract(point, push), long_steps)
    move = subtract(point, projected)

    def unless_held(slope: Array, push: Array, move: Array, size: Array) -> Array:
        is_held = (abs(push) > size) & (abs(move) <= share * size)
        return xp.where(is_held, 0, slope)

    free_slope = each(unless_held, slope, push, move, size)

    # A group whose entries are all held still needs an η, so it keeps all its slopes.
    group_mean = problem.tied(free_slope)
    return each(lambda s, free, mean: xp.where(mean > 0, free, s), slope, free_slope, group_mean)


def local_steps(
    problem: Problem, size: Tree, slope: Tree, value: Tree, share: float, point: Tree = None
) -> Tree:
    """Returns each entry's η: the step at which its `slope` would move it by its `size`.

    Entries that the projection couples must share their η. It is their geometric mean, which one
    very stiff or very flat entry cannot decide. Given the `point`, the mean leaves out the entries
    that the set holds there. `share` is the length of the probes.
    """
    # A probe changes an entry by `share * slope`, and rounding hides less than `eps / 2` of its
    # value. With so small a slope `η v` is so long that its own rounding shows in the error, unless
    # the set holds the point.
    least_visible = epsilon(value) / share / 2

    def usable(slope: Array, modulus: Array) -> Array:
        # An entry that never changed gets the η at which its value moves it by its size.
        return xp.where(slope > 0, xp.maximum(slope, least_visible * modulus), modulus)

    size = problem.tied(size)
    slope = each(usable, slope, moduli(value))
    if problem.tie is not None and point is not None:
        slope = _without_held_entries(problem, point, value, size, slope, share)

    # An unknown slope becomes 1, whose logarithm adds nothing to the mean of its group.
    is_known = each(lambda s: s > finfo(s.dtype).tiny, slope)
    slope = each(lambda s, known: xp.where(known, s, 1), slope, is_known)
    if problem.tie is not None:
        mean_log = problem.tie(each(xp.log, slope))
        known_share = problem.tie(each(lambda known, s: cast(known, s.dtype), is_known, slope))
        slope = each(lambda log, known: xp.exp(log * reciprocal(known)), mean_log, known_share)
    return each(_step, size, slope)


def entry_errors(
    problem: Problem, point: Tree, value: Tree, size: Tree, slope: Tree, share: float
) -> tuple[Tree, Tree]:
    """Returns each entry's backward error, at most 1, and the residual that would make it 1."""
    modulus = moduli(value)
    unit_residual = each(xp.maximum, slope, modulus)
    field_errors = each(lambda v, unit: v / xp.where(unit > 0, unit, 1), modulus, unit_residual)
    if problem.prox is None:
        return field_errors, unit_residual

    def perturb(entry: Array, noise: Array) -> Array:
        # The field is known only to its rounding, and that must not cancel by luck.
        return entry * cast(1 + 2 * epsilon(entry) * noise.real, entry.dtype)

    steps = local_steps(problem, size, slope, value, share, point)
    push = multiply(each(perturb, value, noise_like(value, 0)), steps)
    projected = problem.project(subtract(point, push), steps)
    distance = moduli(subtract(point, projected))
    # An entry that is stiffer than its group has too long an η, which magnifies its distance.
    unit_distance = each(xp.maximum, problem.tied(size), multiply(slope, steps))

    def error_of(distance: Array, unit: Array, step: Array, field_error: Array) -> Array:
        error = xp.fmin(distance / unit, 1)
        # An η that has overflowed is too short to show the error, so the field must do so alone.
        return xp.where(step < finfo(step.dtype).max, error, field_error)

    errors = each(error_of, distance, unit_distance, steps, field_errors)
    return errors, divide(unit_distance, steps)


class Probes(NamedTuple):
    """What the probes so far have shown.

    Attributes:
        rise: the greatest increase of each entry of the field, over the probes' `share`.
        fall: its greatest decrease, likewise.
        inward: under a projection, the sum of the latest two moves. It is 0 off the bounds.
        num_evals: the number of evaluations.
        error: the backward error, or infinity if probing ended before a pair was complete.
        normwise_error: the error by norms, which is quick to measure but can hide an entry.
        reach: the norm of the residual at which `normwise_error` would be 1.
        done: whether further probes are needless.
    """

    rise: Tree
    fall: Tree
    inward: Tree
    num_evals: Array
    error: Array
    normwise_error: Array
    reach: Array
    done: Array

    @property
    def slope(self) -> Tree:
        """The slope of each entry."""
        return each(xp.minimum, self.rise, self.fall)


def _num_rounds(point: Tree) -> int:
    """Returns the most rounds of probes.

    In a random direction the terms of an entry can cancel by chance. The more entries there are,
    the more rounds it takes until each has shown its slope, so ten times as many get one more.
    """
    size = dimension(point)
    if size == 1:
        # A lone param has only one direction, which is probed at the usual length and the shortest.
        return 2
    return 3 + math.ceil(math.log10(size))


def _greatest_change(
    so_far: Array, change: Array, *, sign: int, is_inward: Array, is_long: Array
) -> Array:
    """Returns the greatest rise after one more probe, or with a `sign` of -1 the greatest fall."""
    # A complex entry has no order, so each of its changes counts both ways.
    signed = abs(change) if change.dtype.kind == "c" else sign * change
    signed = cast(xp.where(is_inward, abs(change), signed), so_far.dtype)
    # The long probe goes too far to measure a slope. It only records that the entry is not
    # constant, as the least positive number.
    not_constant = cast(change != 0, so_far.dtype) * finfo(so_far.dtype).tiny
    return xp.maximum(so_far, xp.where(is_long, not_constant, signed))


def _normwise_error(errors: Tree, unit_residual: Tree) -> tuple[Array, Array]:
    """Returns `Probes.normwise_error` and `Probes.reach`, from the results of `entry_errors`."""
    scale = reciprocal(peak(unit_residual))  # It keeps the squares in range.
    unit_norm = scaled_norm(unit_residual, scale)
    residual_norm = scaled_norm(multiply(errors, unit_residual), scale)
    return residual_norm * reciprocal(unit_norm), unit_norm / scale


def probe(
    problem: Problem, point: Tree, value: Tree, size: Tree, share: float, enough: Any, budget: Any
) -> Probes:
    """Measures the backward error at `point`, where the field is `value`.

    Args:
        problem: the game.
        point: a feasible point.
        value: the field there.
        size: the size of each param.
        share: the length of the probes, as a share of `size`.
        enough: an error that needs no further probe. At 0, not even a hopeless point ends early.
        budget: the most evaluations to make.
    """
    has_projection = problem.prox is not None
    num_rounds = _num_rounds(point)
    round_length = 3 if has_projection else 2
    # Where entries are coupled, one long probe comes before the rounds.
    num_long = int(problem.tie is not None)
    max_evals = xp.minimum(budget, num_long + round_length * num_rounds)
    shortest = min(_SHORTEST_ROUNDINGS * epsilon(point), share)
    may_end_early = enough > 0

    def probe_once(probes: Probes) -> Probes:
        probes, center, center_size = pinned((probes, point, size))
        index = probes.num_evals - num_long
        is_long = index < 0
        round_index = index // round_length
        kind = index % round_length
        is_inward = ~is_long & (kind == _INWARD)

        length = xp.where(round_index == num_rounds - 1, shortest, share)
        length = xp.where(kind == _FORWARD, length, -length)
        length = xp.where(is_long, _LONG_SHARE, length)
        direction = multiply(noise_like(center, 1 + round_index), center_size)
        move = combine((length, direction))
        if has_projection:
            move = select(is_inward, probes.inward, move)
        moved = problem.project(combine((1, center), (1, move)))

        change = subtract(problem.value(moved), value)
        is_in_domain = xp.isfinite(peak(change))
        change = combine((1 / share, finite_part(change)))
        greatest = functools.partial(_greatest_change, is_inward=is_inward, is_long=is_long)
        rise = each(functools.partial(greatest, sign=1), probes.rise, change)
        fall = each(functools.partial(greatest, sign=-1), probes.fall, change)

        # One probe shows only one side. That is enough to reject a point, but not to certify it.
        has_pair = index >= 1
        slope = select(has_pair, each(xp.minimum, rise, fall), each(xp.maximum, rise, fall))
        # Only a slope keeps η short, and a user's projection may not cope with a distant point.
        slope = select(is_long, zeros_like(slope), slope)
        errors, unit_residual = entry_errors(problem, center, value, center_size, slope, share)
        error = xp.where(has_pair, peak(errors), np.inf)
        normwise_error, unit_norm = _normwise_error(errors, unit_residual)

        is_far_off = normwise_error > _HOPELESS_RATIO * share
        is_hopeless = (index == 0) & is_in_domain & is_far_off & may_end_early
        # A point that passes, and is not even good `enough` as a whole, has nothing more to show.
        merely_passes = (error <= share) & (normwise_error > enough)
        is_settled = ((error <= enough) | merely_passes) & may_end_early

        inward = probes.inward
        if has_projection:
            # Two opposite moves cancel, except where a bound has blocked one of them.
            completes_pair = ~is_long & (kind == _BACKWARD)
            inward = combine((1, subtract(moved, center)), (completes_pair, inward))

        count = probes.num_evals + 1
        return Probes(
            rise=rise,
            fall=fall,
            inward=inward,
            num_evals=count,
            error=error,
            normwise_error=normwise_error,
            reach=unit_norm,
            done=is_hopeless | is_settled | (count >= max_evals),
        )

    dtype = scalar_dtype(point)
    no_change = zeros_like(moduli(point))
    first = Probes(
        rise=no_change,
        fall=no_change,
        inward=zeros_like(point) if has_projection else None,
        num_evals=int32(0),
        error=dtype.type(np.inf),
        normwise_error=dtype.type(1),
        reach=dtype.type(0),
        done=max_evals <= 0,
    )
    return loop(lambda probes: ~probes.done, probe_once, first)
