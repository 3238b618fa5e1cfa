"""The second change of coordinates: a scale for each unknown, and for each entry of the field.

Self-tuning solves `r ⊙ v(c ⊙ u) = 0` for `u = w / c`. All scales are powers of two, so the change
and its inverse are exact: a point on a bound stays on it, and the field need not be evaluated anew.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import one_kernel, when
from megjax._core.problem import Problem
from megjax._core.solution import Scaling
from megjax._core.tree import (
    Tree,
    combine,
    dimension,
    divide,
    moduli,
    multiply,
    norm,
    reciprocal,
    reduce_trees,
    subtract,
)
from megjax._linalg.equilibrate import Scales, equilibrate
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator
from megjax._solver.run import Run

# Powers of two need only an exponent, and this type has that of float32 in half the memory.
SCALE_DTYPE = jnp.bfloat16
# Scales stay within so many bits of 1, so float32 holds the product of two, and the params too.
_WIDEST = 63
# Players whose losses differ in weight by less than so many bits are treated as one.
_SAME_WEIGHT = 2.5
# An entry whose weight is so many bits from that of both groups of players keeps its own.
_OWN_WEIGHT = 3.0
# A run has moved far once a field that is not affine has fallen by this factor,
_FAR = math.log(100)
# and the two products of a glance are a small share of the evaluations since the last one.
_GLANCE_EVERY = 30
# Without a projection, a run is slow after so many evaluations, and again each time that they have
# grown by the factor.
_SLOW, _SLOWER = 400, 3.0
# New scales carry noise and void what the run has learned. So it is not slow, with or without a
# projection, for as long as it gains this factor in each such interval.
_BRISK = math.log(1e3)
# Steering costs a game that is already well scaled up to five times the evaluations. So while a
# run has its first scales, k intervals need only gain `√k` times this. A steady run, however slow,
# pulls ahead of that, and one on a plateau falls behind.
_STEADY = 1.0
# The share of its evaluations that a run may spend on its scales, beyond a first few.
_SHARE, _FIRST_PRODUCTS = 0.1, 64
# Under a projection the scales are steered this often: every so many evaluations, or after that
# share of the run if it is more.
_STEER_EVERY, _STEER_SHARE = 100, 0.05
# Steering samples the Jacobian's rows once for so many evaluations, within these bounds. The row
# that noise flatters most sets the step size, so a long run gains from more samples.
_SAMPLE_EVERY, _STEER_SAMPLES = 40, (4, 64)
# An entry at rest counts as having moved this share of the mean, since it may yet leave its bound.
_AT_REST = 0.3
# The slope that sets η is measured over this share of the params' length.
_SECANT_SHARE = 0.01


class Schedule(NamedTuple):
    """When the scales are due for a look.

    Attributes:
        looked_at: the evaluations at the last look.
        merit: the merit then.
        slow_at: the evaluations from which the run may count as slow.
        patient: whether it is under a projection, and has never had to change its scales.
    """

    looked_at: jax.Array
    merit: jax.Array
    slow_at: jax.Array
    patient: jax.Array

    def is_slow(self, run: Run) -> jax.Array:
        """Returns whether the run needs new scales."""
        interval, spent = (
            jnp.maximum(count - self.looked_at, 0).astype(run.merit.dtype)
            for count in (self.slow_at, run.num_evals)
        )
        owed = jnp.where(self.patient, _STEADY * jnp.sqrt(spent * interval), _BRISK * spent)
        brisk = (self.merit - run.merit) * interval > owed
        return (run.num_evals >= self.slow_at) & ~brisk


class Units(NamedTuple):
    """What renewing the scales needs. All but `schedule` are None without a projection.

    Attributes:
        schedule: see `Schedule`.
        step: the η of the scaled game's natural residual.
        anchor: the point at which the scales were last looked at.
    """

    schedule: Schedule
    step: jax.Array | None
    anchor: Tree


def powers_of_two(exponents: Tree) -> Tree:
    """Returns the scales with the nearest whole exponents."""

    def leaf(x: jax.Array) -> jax.Array:
        whole = jnp.clip(jnp.round(x), -_WIDEST, _WIDEST).astype(jnp.int32)
        # In float32 the exponent has a bias of 127, and stands above 23 bits of fraction.
        return jax.lax.bitcast_convert_type((whole + 127) << 23, jnp.float32).astype(SCALE_DTYPE)

    return jax.tree.map(leaf, exponents)


def scaled(problem: Problem, scaling: Scaling | None, step: jax.Array | None) -> Problem:
    """Returns the game in the coordinates of `scaling`, with `step` as its η."""
    if scaling is None:
        return problem

    def field(u: Tree) -> tuple[Tree, None]:
        return multiply(problem.value(multiply(u, scaling.params)), scaling.field), None

    def project(u: Tree) -> Tree:
        return divide(problem.project(multiply(u, scaling.params)), scaling.params)

    return Problem(field, problem.projection and project, step, problem.tie)


def preconditioned(problem: Problem, scaling: Scaling) -> Problem:
    """Returns a game in the problem's own units, on which any step is that on the scaled game."""
    factors = multiply(scaling.params, scaling.field)
    return dataclasses.replace(problem, field=lambda w: (multiply(problem.value(w), factors), None))


def first_units(
    problem: Problem, run: Run, given: Scaling | None, budget: jax.Array
) -> tuple[Run, Units]:
    """Puts a run into the `given` scales, or scales of 1."""
    constrained, step = problem.projection is not None, problem.step
    if given is None:
        ones = jax.tree.map(lambda x: jnp.ones_like(x, SCALE_DTYPE), moduli(run.params))
        run = run._replace(scaling=Scaling(ones, ones))
    else:
        logs = jax.tree.map(lambda x: jnp.nan_to_num(jnp.log2(x)), given)
        scaling = Scaling(*(powers_of_two(problem.tie(x) if problem.tie else x) for x in logs))
        params, value = divide(run.params, scaling.params), multiply(run.value, scaling.field)
        run = run._replace(params=params, value=value, scaling=scaling)
        if constrained:
            step = scaled(problem, scaling, None).with_step(params, value, budget > 0).step
            run = run._replace(num_evals=run.num_evals + (budget > 0).astype(jnp.int32))
    slow_at = jnp.int32(_STEER_EVERY if constrained else _SLOW)
    schedule = Schedule(jnp.int32(0), run.merit, slow_at, jnp.bool_(constrained))
    return run, Units(schedule, step, run.params if constrained else None)


def _side_means(values: Tree, chosen: Tree) -> tuple[jax.Array, jax.Array]:
    """Returns the means of `values` where `chosen` is above 0, and where it is below."""
    masks = [jax.tree.map(lambda c, s=s: (s * c > 0).astype(c.dtype), chosen) for s in (1, -1)]
    *counts, upper, lower = reduce_trees(jax.lax.add, *masks, *(multiply(values, m) for m in masks))
    return upper / jnp.maximum(counts[0], 1), lower / jnp.maximum(counts[1], 1)


def _by_player(scales: Scales) -> Scales:
    """Makes `r / c`, the weight of a loss, the same for all entries of a player. `r c` is kept.

    A game that is monotone in some units of the losses is then monotone in these. Players can
    share an array, so they are told apart by their weights, whose noise this removes.
    """
    weights = subtract(scales.rows, scales.columns)
    top, bottom = reduce_trees(jax.lax.max, weights, jax.tree.map(jnp.negative, weights))
    heavy = jax.tree.map(lambda x: x - ((top - bottom) / 2).astype(x.dtype), weights)
    upper, lower = _side_means(weights, heavy)
    apart = upper - lower > _SAME_WEIGHT

    def pooled(weight: jax.Array, heavy: jax.Array) -> jax.Array:
        shared = jnp.where(apart, jnp.where(heavy > 0, upper, lower), 0).astype(weight.dtype)
        return jnp.round(jnp.where(abs(weight - shared) > _OWN_WEIGHT, weight, shared))

    weights = jax.tree.map(pooled, weights, heavy)
    columns = jax.tree.map(lambda r, c, w: jnp.round((r + c - w) / 2), *scales, weights)
    return Scales(jax.tree.map(jnp.add, columns, weights), columns)


def steering_interval(num_evals: jax.Array) -> jax.Array:
    """Returns the evaluations until the scales are steered again."""
    return jnp.maximum(_STEER_EVERY, _STEER_SHARE * num_evals.astype(jnp.float32)).astype(jnp.int32)


def _steered(problem: Problem, scales: Scales, move: Tree, step: jax.Array) -> Scales:
    """Raises the scales of the entries that have moved furthest, and lowers the others'.

    A first-order method needs steps in proportion to the Jacobian's norm times the distance to go.
    Evening out the Jacobian looks at the first factor alone, and in a linear program it cannot even
    fix the ratio of primal to dual scales. The product is least when each row's size is in
    proportion to its entry's distance, for which the last move stands in. PDLP (Applegate et al.,
    2021) sets one primal weight from the moves; this sets one for every entry.

    A factor common to all scales changes nothing. It is chosen to keep the η in `step` near 1.
    """
    assert problem.tie is not None
    squares = jax.tree.map(jnp.square, moduli(combine((reciprocal(norm(move)), move))))

    def shift(square: jax.Array, row: jax.Array, column: jax.Array) -> jax.Array:
        own = jnp.log2((dimension(move) * square) ** 0.5 + _AT_REST)
        # Nothing would stop the scale of an unknown that the game ignores from falling for ever.
        ignored = (square == 0) & (row == 0) & (column == 0)
        return (jnp.where(ignored, 0, own) + jnp.log2(step).astype(own.dtype)) / 2

    shifts = jax.tree.map(shift, problem.tie(squares), *scales)
    return Scales(*(jax.tree.map(jnp.add, x, shifts) for x in scales))


def _face_step(problem: Problem, operator: Operator, params: Tree, value: Tree) -> jax.Array:
    """Returns η: the reciprocal of the field's slope along a random direction within the set."""
    assert problem.step is not None
    length = norm(params)
    length = jnp.where(length > 0, length, problem.step * norm(value))
    share = _SECANT_SHARE * length / dimension(params) ** 0.5
    within = subtract(problem.project(combine((1, params), (share, noise_like(params, 1)))), params)
    step = norm(within) / norm(operator.forward(within))
    return jnp.where((step > 0) & (step < jnp.inf), step, problem.step)


@one_kernel
def _terms(
    schedule: Schedule, run: Run, stale: jax.Array, budget: jax.Array, constrained: bool, free: bool
) -> tuple[jax.Array, jax.Array, jax.Array, Schedule]:
    """Returns the first round's samples, whether to steer, the budget and the schedule."""
    now = run.num_evals
    first, slow, real = schedule.looked_at == 0, schedule.is_slow(run), now.astype(run.merit.dtype)
    if constrained:
        afforded = jnp.clip(steering_interval(now) // _SAMPLE_EVERY, *_STEER_SAMPLES)
        samples = jnp.where(first, 1, jnp.where(slow, afforded, 0))
        later = real + steering_interval(now).astype(real.dtype)
    else:
        far = (
            stale
            & (run.merit < schedule.merit - _FAR)
            & (now >= schedule.looked_at + _GLANCE_EVERY)
        )
        samples, later = jnp.where(slow, 2, jnp.where(far | first | free, 1, 0)), _SLOWER * real
    looks = samples > 0
    schedule = Schedule(
        jnp.where(looks, now, schedule.looked_at),
        jnp.where(looks, run.merit, schedule.merit),
        jnp.where(slow, later.clip(max=2**30).astype(jnp.int32), schedule.slow_at),
        schedule.patient,
    )
    allowed = _FIRST_PRODUCTS + (_SHARE * real).astype(jnp.int32)
    steers = slow & ~first & constrained
    return samples.astype(jnp.int32), steers, jnp.minimum(budget // 2, allowed), schedule


class Renewal(NamedTuple):
    """The result of `renew`. `operator` is the Jacobian in the coordinates of `run`."""

    run: Run
    units: Units
    operator: Operator
    changed: jax.Array
    steered: jax.Array


def renew(
    problem: Problem,
    run: Run,
    units: Units,
    operator: Operator,
    stale: jax.Array,
    budget: jax.Array,
) -> Renewal:
    """Looks at the scales if that is due, and changes them if they need it.

    Args:
        problem: the game in its own units.
        run: a run with a `scaling`.
        units: its state.
        operator: the Jacobian at `run.params`, in the run's coordinates.
        stale: whether the Jacobian has changed since it was last estimated.
        budget: the evaluations that are left.
    """
    assert run.scaling is not None
    constrained = problem.projection is not None
    samples, steers, budget, schedule = _terms(
        units.schedule, run.scalars(), stale, budget, constrained, not operator.cost
    )
    options: dict[str, Any] = {"seed": run.num_evals, "tie": problem.tie, "budget": budget}
    if problem.unpriced is not None:  # A constraint's unit must not distort the players' scales.
        options["leading"] = units.schedule.looked_at == 0, problem.unpriced
    scales, _, spent = equilibrate(operator, run.params, samples=samples, once=steers, **options)
    if units.step is not None:
        steered = _steered(problem, scales, subtract(run.params, units.anchor), units.step)
        scales = optax.tree.where(steers, steered, scales)
    scales = _by_player(scales)

    old = run.scaling
    logs = jax.tree.map(lambda x: jnp.log2(x.astype(jnp.float32)), old)
    new = Scaling(
        params=powers_of_two(
            jax.tree.map(lambda a, b: a + b.astype(a.dtype), logs.params, scales.columns)
        ),
        field=powers_of_two(
            jax.tree.map(lambda a, b: a + b.astype(a.dtype), logs.field, scales.rows)
        ),
    )
    columns, rows = divide(new.params, old.params), divide(new.field, old.field)
    differs = jax.tree.map(lambda c, r: ((c != 1) | (r != 1)).astype(jnp.float32), columns, rows)
    changed = reduce_trees(jax.lax.max, differs)[0] > 0
    run = run._replace(
        params=divide(run.params, columns), value=multiply(run.value, rows), scaling=new
    )
    forward = operator.forward
    operator = Operator(
        lambda u: multiply(forward(multiply(u, columns)), rows), None, operator.axes
    )
    if constrained:
        game = scaled(problem, new, units.step)
        step = when(
            changed,
            lambda c: (_face_step(game, operator, c[1], run.value), c[1]),
            (units.step, run.params),
        )[0]
        anchor = jax.tree.map(
            lambda here, there: jnp.where(steers, here, there),
            run.params,
            divide(units.anchor, columns),
        )
        units, spent = (
            units._replace(step=step, anchor=anchor),
            spent + operator.cost * changed.astype(spent.dtype),
        )
    run = run._replace(num_evals=run.num_evals + spent.astype(jnp.int32))
    schedule = schedule._replace(patient=schedule.patient & ~changed)
    return Renewal(run, units._replace(schedule=schedule), operator, changed, steers)
