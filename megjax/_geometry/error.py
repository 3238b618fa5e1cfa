"""The backward error: by what share of their size the params must move to explain the residual.

A probe moves every param by a small share of its size, in a random direction, and the next moves
it the opposite way. An entry of the field then rises in some probes and falls in others. The lesser
of its greatest rise and its greatest fall, over that share, is its *slope* s, and its error is
`|v| / s`. So an error below the share means that the entry has been seen on both sides of 0, which
a steep field without a root cannot fake. The error of a point is that of its worst entry.

Under a projection, `v / s` becomes `(w - Π(w - η v)) / size` with `η = size / s`. Params on a bound
can move only inwards, so a third probe moves those alone, and its change counts both ways.

All this takes only evaluations, so it serves any field, and it is the same in any units.
"""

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

# Probing ends at once if the residual as a whole is this many probes' changes, or more.
_HOPELESS = 10
# A move by this share tells a field that is constant from one that is only coarsely rounded.
_LONG_SHARE = 0.5
# The last probes move by only so many rounding errors, for a root that lies next to a pole.
_SHORTEST = 8


def _step(size: Array, force: Array) -> Array:
    return xp.minimum(size / force, finfo(size.dtype).max)


def _inverse(force: Array) -> Array:
    return xp.where(force > finfo(force.dtype).tiny, 1 / force, 0)


def _deciding(
    problem: Problem, point: Tree, value: Tree, size: Tree, force: Tree, share: float
) -> Tree:
    """Returns `force` where an entry has a say in the η of its group, and elsewhere 0.

    An entry that the set holds has none, since a cost that bars an action can be of any size. At
    the η of the group's flattest entries, whose force is near the harmonic mean, it is pushed by
    more than its size and yet moves by less than a probe. If all are held, all keep their say.
    """
    # A slope that the probes missed must not send the point so far that a user's search fails.
    felt = each(lambda f, v: xp.maximum(f, share**0.5 * v), force, moduli(value))
    longest = each(lambda x, mean: _step(x, 1 / mean), size, problem.tied(each(_inverse, felt)))
    push = multiply(value, longest)
    moves = subtract(point, problem.project(subtract(point, push), longest))

    def unless_held(force: Array, push: Array, move: Array, size: Array) -> Array:
        return xp.where((abs(push) > size) & (abs(move) <= share * size), 0, force)

    free = each(unless_held, force, push, moves, size)
    return each(lambda f, own, mean: xp.where(mean > 0, own, f), force, free, problem.tied(free))


def local_steps(
    problem: Problem, size: Tree, slope: Tree, value: Tree, share: float, point: Tree = None
) -> Tree:
    """Returns each entry's η: the step at which its `slope` would move it by its `size`.

    Entries that the projection couples must share their η. It is their geometric mean, which one
    very stiff or very flat entry cannot decide. Given the `point`, the mean leaves out the entries
    that the set holds there. `share` is the length of the probes.
    """
    # Rounding hides a slope below this share of the value. With such a slope `η v` is so long that
    # its own rounding shows in the error, unless the set holds the point.
    unseen, size = epsilon(value) / share / 2, problem.tied(size)
    force = each(lambda s, v: xp.where(s > 0, xp.maximum(s, unseen * v), v), slope, moduli(value))
    if problem.tie is not None and point is not None:
        force = _deciding(problem, point, value, size, force, share)
    known = each(lambda x: x > finfo(x.dtype).tiny, force)
    force = each(lambda x, k: xp.where(k, x, 1), force, known)
    if problem.tie is not None:
        logs = problem.tie(each(xp.log, force))
        counts = problem.tie(each(lambda k, x: cast(k, x.dtype), known, force))
        force = each(lambda x, n: xp.exp(x * reciprocal(n)), logs, counts)
    return each(_step, size, force)


def entry_errors(
    problem: Problem, point: Tree, value: Tree, size: Tree, slope: Tree, share: float
) -> tuple[Tree, Tree]:
    """Returns each entry's backward error, at most 1, and the residual that would make it 1."""
    reach = each(xp.maximum, slope, moduli(value))
    free = each(lambda v, r: v / xp.where(r > 0, r, 1), moduli(value), reach)
    if problem.prox is None:
        return free, reach
    steps = local_steps(problem, size, slope, value, share, point)
    # The field is known only to its rounding, and that must not cancel by luck.
    blurred = each(
        lambda v, z: v * cast(1 + 2 * epsilon(v) * z.real, v.dtype), value, noise_like(value, 0)
    )
    landed = problem.project(subtract(point, multiply(blurred, steps)), steps)
    span = each(xp.maximum, problem.tied(size), multiply(slope, steps))
    errors = each(lambda x, s: xp.fmin(x / s, 1), moduli(subtract(point, landed)), span)
    # An η that has overflowed is too short to show the error, so there the field must do so alone.
    errors = each(
        lambda e, x, step: xp.where(step < finfo(step.dtype).max, e, x), errors, free, steps
    )
    return errors, divide(span, steps)


class Probes(NamedTuple):
    """What the probes so far have shown.

    Attributes:
        rise, fall: the greatest change of each entry of the field in each direction, over `share`.
        inward: under a projection, the sum of the latest two moves. It is 0 off the bounds.
        count: the number of evaluations.
        error: the backward error, or infinity if probing ended before a pair was complete.
        overall: the like ratio of norms, which is quick to measure but can hide an entry.
        reach: the norm of the residual at which that would be 1.
        done: whether further probes are needless.
    """

    rise: Tree
    fall: Tree
    inward: Tree
    count: Array
    error: Array
    overall: Array
    reach: Array
    done: Array

    @property
    def slope(self) -> Tree:
        """The slope of each entry."""
        return each(xp.minimum, self.rise, self.fall)


def _pairs(point: Tree) -> int:
    """Returns the most pairs of probes. The more entries, the more often chance flattens one."""
    size = dimension(point)
    return 2 if size == 1 else 3 + math.ceil(math.log10(size))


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
    pairs = _pairs(point)
    period, lead = 2 if problem.prox is None else 3, int(problem.tie is not None)
    most, dtype = xp.minimum(budget, lead + period * pairs), scalar_dtype(point)

    def take_one(found: Probes) -> Probes:
        found, (at, size_at) = pinned((found, (point, size)))
        number = found.count - lead  # Where entries are coupled, a long probe comes first.
        long, turn = number < 0, number % period
        length = xp.where(number // period == pairs - 1, min(_SHORTEST * epsilon(at), share), share)
        length = xp.where(long, _LONG_SHARE, xp.where(turn == 0, length, -length))
        move = combine((length, multiply(noise_like(at, 1 + number // period), size_at)))
        one_way = ~long & (turn == 2)
        if problem.prox is not None:
            move = select(one_way, found.inward, move)
        there = problem.project(combine((1, at), (1, move)))
        change = subtract(problem.value(there), value)
        inside, change = xp.isfinite(peak(change)), combine((1 / share, finite_part(change)))

        def widest(sign: int, known: Array, change: Array) -> Array:
            # A complex entry has no order, so each of its changes counts both ways.
            signed = abs(change) if change.dtype.kind == "c" else sign * change
            signed = cast(xp.where(one_way, abs(change), signed), known.dtype)
            stirred = cast(change != 0, known.dtype) * finfo(known.dtype).tiny
            return xp.maximum(known, xp.where(long, stirred, signed))

        rise = each(lambda k, c: widest(1, k, c), found.rise, change)
        fall = each(lambda k, c: widest(-1, k, c), found.fall, change)
        paired = number >= 1
        slope = select(paired, each(xp.minimum, rise, fall), each(xp.maximum, rise, fall))
        # Only a slope keeps η short, and a user's projection may not cope with a distant point.
        slope = select(long, zeros_like(slope), slope)
        errors, reach = entry_errors(problem, at, value, size_at, slope, share)
        scale = reciprocal(peak(reach))
        whole = scaled_norm(reach, scale)
        overall = scaled_norm(multiply(errors, reach), scale) * reciprocal(whole)
        error = xp.where(paired, peak(errors), np.inf)
        hopeless = (number == 0) & inside & (overall > _HOPELESS * share) & (enough > 0)
        # A point that passes, and is not even good `enough` as a whole, has nothing more to show.
        settled = (error <= enough) | ((error <= share) & (overall > enough))
        done = hopeless | (settled & (enough > 0)) | (found.count + 1 >= most)
        inward = found.inward
        if problem.prox is not None:
            inward = combine((1, subtract(there, at)), (~long & (turn == 1), inward))
        return Probes(rise, fall, inward, found.count + 1, error, overall, whole / scale, done)

    flat, inward = zeros_like(moduli(point)), None if problem.prox is None else zeros_like(point)
    unknown = dtype.type(np.inf), dtype.type(1), dtype.type(0)
    first = Probes(flat, flat, inward, np.int32(0), *unknown, most <= 0)
    return loop(lambda found: ~found.done, take_one, first)
