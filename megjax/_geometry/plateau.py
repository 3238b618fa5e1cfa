"""Tells a field that is truly 0 from one that only underflow or rounding has made 0.

An entry of the field is on a *plateau* if it is 0 at a point and all around it. That can be true,
as it is for a hinge loss. Or the zero can be *spurious*, as that of `exp(-w)` is for a large w. The
two differ in how the entry leaves 0 at the *edge* of the plateau:

- One that underflows is barely above the smallest float there.
- One whose terms cancel, as in `tanh(w) - 1`, jumps by a rounding error. That is negligible beside
  its value far from the plateau.
- A hinge either rises steadily from 0, or jumps by an amount that matters.

Bisection finds the edges, the nearest first, on the line from the point back to the start of the
run. The start may be on the plateau too. Entries that are 0 there are then followed along a second
line, to where all params are 0. On either line the far end has the position 0, and the point has 1.
"""

from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop
from megjax._core.problem import Problem
from megjax._core.tree import (
    FALSE,
    TRUE,
    Array,
    Tree,
    anywhere,
    cast,
    combine,
    each,
    finfo,
    int32,
    moduli,
    peak,
    reciprocal,
    scalar_dtype,
    select,
    subtract,
)
from megjax._geometry.error import Probes

# This many bisections find an edge closely enough to see how the field leaves 0 there.
_BISECTIONS = 16

# The search for one edge has a stage for each evaluation. The bisections follow the first.
_AT_FAR_END = 0
_BESIDE_EDGE = _BISECTIONS + 1
_AT_FAR_END_AGAIN = _BISECTIONS + 2
_NUM_STAGES = _BISECTIONS + 3

# Each entry can have an edge of its own. At most this many are looked for, which bounds the cost.
_MOST_EDGES = 8

# To tell a jump from a steady rise, the field is evaluated this many brackets from the edge. A
# hinge has grown by at least this factor there, and even the square root of a hinge has grown by
# the square root of it. An entry that has grown by less has jumped.
_BRACKETS_FROM_EDGE = 32
_LEAST_STEADY_GROWTH = _BRACKETS_FROM_EDGE**0.5


def _nearly_underflows(modulus: Array) -> Array:
    """Returns whether a modulus is below 4e-29 in float32, or 2e-231 in float64."""
    return modulus < finfo(modulus.dtype).tiny ** 0.75


def plateau_entries(value: Tree, probes: Probes, share: float, wanted: Array) -> Tree:
    """Marks the entries of the field that are on a plateau, or none unless they are `wanted`.

    `value` is the field at the point, and `share` is the length of the `probes` around it.
    """

    def is_on_plateau(modulus: Array, rise: Array, fall: Array) -> Array:
        slope = xp.minimum(rise, fall)
        is_zero = xp.maximum(modulus, slope) <= finfo(modulus.dtype).tiny
        # At the very edge of a plateau, the probes find a minute change on one side.
        largest_change = share * xp.maximum(rise, fall)
        return wanted & is_zero & _nearly_underflows(largest_change)

    return each(is_on_plateau, moduli(value), probes.rise, probes.fall)


class _Search(NamedTuple):
    """The state of the search for edges.

    Attributes:
        num_evals: the number of evaluations.
        stage: the number of them for the present edge.
        on_first_line: whether the far end is still the start of the run.
        outside: the end of the bracket that is off the plateau, as a position on the line.
        inside: the end that is on the plateau.
        pending: marks the entries whose edge has not been found.
        at_edge: marks those of them that are not 0 at `outside`.
        jump: their largest modulus there, or infinity once they are known to rise steadily.
        is_spurious: whether a spurious zero has been found.
    """

    num_evals: Array
    stage: Array
    on_first_line: Array
    outside: Array
    inside: Array
    pending: Tree
    at_edge: Tree
    jump: Array
    is_spurious: Array

    @property
    def is_unfinished(self) -> Array:
        """Whether there is more to look for."""
        within_bound = self.num_evals < _MOST_EDGES * _NUM_STAGES
        has_bracket = self.outside < self.inside
        return within_bound & has_bracket & ~self.is_spurious


def _next_position(search: _Search, probe_length: Array) -> Array:
    """Returns where on the line to evaluate. `probe_length` is a share of the first line."""
    # The point may lie many orders of magnitude beyond the edge, so the bracket is halved in its
    # logarithm. While its lower end is 0, that logarithm is doubled instead.
    geometric_mean = xp.sqrt(search.outside) * xp.sqrt(search.inside)
    middle = xp.where(search.outside > 0, geometric_mean, search.inside**2 / 2)

    # Over less than the length of a probe, the rounding of the params could hide a steady rise.
    least_margin = xp.where(search.on_first_line, probe_length, 0)
    bracket = search.inside - search.outside
    margin = xp.maximum(_BRACKETS_FROM_EDGE * bracket, least_margin)
    beside_edge = xp.maximum(search.outside - margin, 0)

    position = xp.where(search.stage == _BESIDE_EDGE, beside_edge, middle)
    at_far_end = (search.stage == _AT_FAR_END) | (search.stage == _AT_FAR_END_AGAIN)
    return xp.where(at_far_end, 0, position)


def _record(search: _Search, position: Array, modulus: Tree, limit: float) -> tuple[_Search, Array]:
    """Takes in the field's `modulus` at `position`, and tells whether that is off the plateau."""
    # The bisections watch all pending entries. The later stages watch those whose edge was found.
    is_bisecting = search.stage <= _BISECTIONS
    watched = select(is_bisecting, search.pending, search.at_edge)
    nonzero = each(lambda x, marked: marked & (x != 0), modulus, watched)
    height = peak(each(lambda x, marked: xp.where(marked, x, 0), modulus, nonzero))
    is_outside = anywhere(nonzero)

    # These are the two kinds of spurious zero.
    underflows = anywhere(each(lambda x, marked: marked & _nearly_underflows(x), modulus, nonzero))
    jump_is_negligible = search.jump < limit * height
    cancels = (search.stage == _AT_FAR_END_AGAIN) & jump_is_negligible & (height < np.inf)

    moves_outside = is_bisecting & is_outside
    moves_inside = is_bisecting & ~is_outside
    jump = select(moves_outside, height, search.jump)
    rises_steadily = (search.stage == _BESIDE_EDGE) & (height > _LEAST_STEADY_GROWTH * jump)
    search = search._replace(
        num_evals=search.num_evals + 1,
        outside=select(moves_outside, position, search.outside),
        inside=xp.where(moves_inside, position, search.inside),
        at_edge=select(moves_outside, nonzero, search.at_edge),
        jump=xp.where(rises_steadily, np.inf, jump),
        is_spurious=underflows | cancels,
    )
    return search, is_outside


def _advance(search: _Search, is_outside: Array, origin: Tree) -> _Search:
    """Goes on to the next stage, the next edge or the second line."""
    # Any further edge lies between the far end and the edge that has just been examined.
    edge_is_done = search.stage == _AT_FAR_END_AGAIN
    pending = each(
        lambda marked, at_edge: marked & ~(at_edge & edge_is_done),
        search.pending,
        search.at_edge,
    )
    next_inside = search.outside * cast(anywhere(pending), search.outside.dtype)
    inside = select(edge_is_done, next_inside, search.inside)
    outside = select(edge_is_done, xp.zeros_like(search.outside), search.outside)

    # If the start is on the plateau too, the first line has nothing more to show. A start of 0
    # leaves no second line to try.
    start_is_on_plateau = search.on_first_line & (search.stage == _AT_FAR_END) & ~is_outside
    changes_line = start_is_on_plateau & (peak(origin) > 0)
    return search._replace(
        stage=xp.where(edge_is_done | changes_line, int32(_AT_FAR_END), search.stage + 1),
        on_first_line=search.on_first_line & ~changes_line,
        outside=outside,
        inside=xp.where(changes_line, 1, inside),
        pending=pending,
    )


def has_spurious_zero(
    problem: Problem, point: Tree, origin: Tree, on_plateau: Tree, limit: float, budget: Array
) -> tuple[Array, Array]:
    """Returns whether an entry of the field may have a spurious zero, and the evaluations spent.

    Args:
        problem: the game.
        point: a feasible point.
        origin: the start of the run.
        on_plateau: marks the entries to examine.
        limit: the limit on the backward error. A jump below this share of the field is negligible.
        budget: the most evaluations to make.
    """
    probe_length = limit * peak(point) * reciprocal(peak(subtract(point, origin)))

    def evaluate_once(search: _Search) -> _Search:
        position = _next_position(search, probe_length)
        origin_weight = xp.where(search.on_first_line, 1 - position, 0)
        on_line = combine((origin_weight, origin), (position, point))
        modulus = moduli(problem.value(problem.project(on_line)))
        search, is_outside = _record(search, position, modulus, limit)
        return _advance(search, is_outside, origin)

    def goes_on(search: _Search) -> Array:
        return search.is_unfinished & (search.num_evals < budget)

    dtype = scalar_dtype(point)
    first = _Search(
        num_evals=int32(0),
        stage=int32(_AT_FAR_END),
        on_first_line=TRUE,
        outside=dtype.type(0),
        # If no entry is on a plateau, the bracket is empty and the loop takes no turn.
        inside=cast(anywhere(on_plateau), dtype),
        pending=on_plateau,
        at_edge=on_plateau,
        jump=dtype.type(0),
        is_spurious=FALSE,
    )
    last = loop(goes_on, evaluate_once, first)
    # A search that the budget cut short has not cleared the point.
    return last.is_unfinished | last.is_spurious, last.num_evals
