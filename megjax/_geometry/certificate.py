"""The rule for `CONVERGED`: a function of the game and a point, and of nothing that the run did.

A point is certified if its backward error is within the limit of its dtype, and no entry of the
field is 0 merely because it has underflowed or been rounded away. The start serves twice: it tells
how small a param must be to count as 0, and it is one place to look for the edge of a plateau.
`solve` and `check_nash` both judge by this rule.
"""

from typing import Any, NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop
from megjax._backend.products import with_products
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    anywhere,
    cast,
    combine,
    each,
    epsilon,
    finfo,
    is_double,
    largest,
    moduli,
    multiply,
    peak,
    reciprocal,
    scalar_dtype,
    select,
    subtract,
)
from megjax._geometry.error import Probes, probe

# This many halvings find the edge of a flat region closely enough to see how the field ends there.
_HALVINGS = 16
# Each entry can have an edge of its own. At most this many are looked for, which bounds the cost.
_EDGES = 8
# A field that ends in a jump is level this many brackets outside its edge: it has grown by less
# than the root of that number, which even the root of a hinge exceeds.
_OUTSIDE = 32


class Precision(NamedTuple):
    """What a dtype allows.

    Attributes:
        rtol: the default tolerance on the residual, as a share of that at the start.
        limit: the largest backward error that is certified, and the length of the probes.
        aim: the backward error that a run asks for while it still gains.
        floor: the least size of a param, as a share of the typical size. At that size the limit
            is ten rounding errors of a typical param, which is all that a 0 can be had to.
    """

    rtol: float
    limit: float
    aim: float
    floor: float


def precision(params: Tree) -> Precision:
    """Returns the figures for the coarsest dtype among `params`.

    Coarse matrix products raise only what a run may settle for, since not every field has them.
    """
    eps = epsilon(params)
    rtol = 1e-8 if is_double(params) else max(1e-5, 4 * eps)
    aim = rtol if rtol == 1e-5 else min(10 * rtol, 0.1)
    rounding = with_products(eps)
    limit = min(10 * max(rtol, 4 * rounding), 0.1)
    return Precision(rtol, limit, aim, min(10 * rounding / limit, 1))


def sizes(problem: Problem, point: Tree, origin: Tree, typical: Tree, floor: Any) -> Tree:
    """Returns each param's size: its modulus, but at least the share `floor` of the typical one.

    Unless the user gave one, that is the largest entry of the point or the start, and at most 1.
    Multipliers have units of their own, and so a typical size of their own.
    """
    own = moduli(point)
    both = each(xp.maximum, own, moduli(origin))
    marks = each(lambda _: np.True_, own) if problem.players is None else problem.players

    def usual(chosen: Tree) -> Tree:
        top = xp.minimum(largest(multiply(both, chosen)), 1)
        return each(lambda x: cast(top, x.dtype), own)

    typical = usual(marks) if typical is None else typical
    if problem.players is not None:
        typical = each(xp.where, marks, typical, usual(each(xp.logical_not, marks)))
    return each(
        lambda w, t: xp.maximum(w, cast(floor, t.dtype) * t + finfo(w.dtype).tiny ** 0.5),
        own,
        typical,
    )


def _is_faint(x: Array) -> Array:
    """Returns whether a modulus is so small that only a field that is fading would have it."""
    return x < finfo(x.dtype).tiny ** 0.75


class _Trail(NamedTuple):
    """The search for the edges of flat regions, on a line from elsewhere at 0 to the point at 1.

    Attributes:
        spent: the number of evaluations.
        turn: the number of them for this edge.
        from_start: whether the line begins at the start, and not yet where all params are 0.
        outside, inside: the ends of the bracket around the edge that is sought.
        pending: marks the flat entries whose edge has not been found.
        ending: marks those of them that are not 0 at `outside`.
        jump: the largest of those there, or infinity once they are known to rise from the edge.
        faded: whether one has been seen to fade.
    """

    spent: Array
    turn: Array
    from_start: Array
    outside: Array
    inside: Array
    pending: Tree
    ending: Tree
    jump: Array
    faded: Array

    @property
    def is_open(self) -> Array:
        """Whether there is more to look for."""
        return (self.spent < _EDGES * (_HALVINGS + 3)) & (self.outside < self.inside) & ~self.faded


def _has_faded(
    problem: Problem, point: Tree, origin: Tree, flat: Tree, budget: Array
) -> tuple[Array, Array]:
    """Returns whether a `flat` entry of the field faded into 0, and the evaluations spent.

    A field can be truly flat, as that of a hinge loss is. So bisection finds where the entries stop
    being 0 on the way back to `origin`, the nearest first. The start may be on the plateau too, so
    entries that are 0 there are then followed towards 0.

    A field that underflows is faint just outside its edge. One whose terms cancel, as in
    `tanh(w) - 1`, ends in a jump of a rounding error, which is negligible beside its value at the
    far end of the line. A hinge either rises from 0, or jumps by an amount that matters.
    """
    dtype, none, limit = scalar_dtype(point), np.int32(0), precision(point).limit
    # Over less than this share of the line, the rounding of the params could make a field level.
    probe_length = limit * peak(point) * reciprocal(peak(subtract(point, origin)))

    def evaluate(trail: _Trail) -> _Trail:
        count, turn, from_start, outside, inside, pending, ending, jump, _ = trail
        # The turns for one edge: the far end, the halvings, just outside, and the far end again.
        beside, last = turn == _HALVINGS + 1, turn == _HALVINGS + 2
        # The point may lie many orders beyond the edge, so the bracket is halved in its logarithm.
        t = xp.where(outside > 0, xp.sqrt(outside) * xp.sqrt(inside), inside**2 / 2)
        margin = xp.maximum(_OUTSIDE * (inside - outside), xp.where(from_start, probe_length, 0))
        t = xp.where(beside, xp.maximum(outside - margin, 0), t)
        t = xp.where((turn == 0) | last, 0, t)
        there = combine((xp.where(from_start, 1 - t, 0), origin), (t, point))
        value = moduli(problem.value(problem.project(there)))

        halves = turn <= _HALVINGS
        alive = each(lambda v, marked: marked & (v != 0), value, select(halves, pending, ending))
        height = peak(each(lambda v, marked: xp.where(marked, v, 0), value, alive))
        faint = anywhere(each(lambda v, marked: marked & _is_faint(v), value, alive))
        faded = faint | (last & (jump < limit * height) & (height < np.inf))

        live = anywhere(alive)
        outside, ending, jump = select(halves & live, (t, alive, height), (outside, ending, jump))
        inside = xp.where(halves & ~live, t, inside)
        jump = xp.where(beside & (height > _OUTSIDE**0.5 * jump), np.inf, jump)

        pending = each(lambda marked, ends: marked & ~(ends & last), pending, ending)
        rest = xp.zeros_like(outside), outside * cast(anywhere(pending), dtype)
        outside, inside = select(last, rest, (outside, inside))
        turns = from_start & (turn == 0) & ~live & (peak(origin) > 0)
        inside, turn = xp.where(turns, 1, inside), xp.where(last | turns, none, turn + 1)
        from_start = from_start & ~turns
        return _Trail(count + 1, turn, from_start, outside, inside, pending, ending, jump, faded)

    zero, end = dtype.type(0), cast(anywhere(flat), dtype)
    first = _Trail(none, none, np.True_, zero, end, flat, flat, zero, np.False_)
    last = loop(lambda trail: trail.is_open & (trail.spent < budget), evaluate, first)
    return last.is_open | last.faded, last.spent


def certify(
    problem: Problem,
    point: Tree,
    value: Tree,
    origin: Tree,
    size: Tree,
    budget: Array,
    thorough: bool = False,
) -> Probes:
    """Measures the error that decides `CONVERGED`, which is infinite on a plateau of rounding.

    Unless it is `thorough`, probing ends as soon as the verdict is plain.
    """
    allowed = precision(point)
    enough = 0 if thorough else allowed.aim
    found = probe(problem, point, value, size, allowed.limit, enough, budget)
    passes = found.error <= allowed.limit

    def is_flat(v: Array, rise: Array, fall: Array) -> Array:
        # At the very edge of a plateau, the probes find a faint change on one side.
        level = xp.maximum(v, xp.minimum(rise, fall)) <= finfo(v.dtype).tiny
        return passes & level & _is_faint(allowed.limit * xp.maximum(rise, fall))

    flat = each(is_flat, moduli(value), found.rise, found.fall)
    faded, spent = _has_faded(problem, point, origin, flat, budget - found.count)
    return found._replace(error=xp.where(faded, np.inf, found.error), count=found.count + spent)
