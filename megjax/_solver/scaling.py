"""The second change of coordinates: a scale for each unknown, and for each entry of the field.

Self-tuning solves `r ⊙ v(c ⊙ u) = 0` for `u = w / c`. All scales are powers of two, so the change
and its inverse are exact: a point on a bound stays on it, and the field need not be evaluated anew.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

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
from megjax._linalg.sides import find_sides
from megjax._solver.run import Run

# Powers of two need only an exponent, and this type has that of float32 in half the memory.
SCALE_DTYPE = jnp.bfloat16
# Scales stay within so many bits of 1, which leaves float32 room for the params themselves.
_WIDEST = 64
# Players whose losses differ in weight by less than so many bits are treated as one.
_SAME_WEIGHT = 2.5
# An entry whose weight is so many bits from that of both groups of players keeps its own.
_OWN_WEIGHT = 3.0
# A run has moved far once a field that is not affine has fallen by this factor,
_FAR = math.log(100)
# and the two products of a glance are a small share of the evaluations since the last one.
_GLANCE_EVERY = 30
# A run is slow after so many evaluations, and again each time that they have grown by the factor.
# Under a projection the balance of the two sides needs frequent care.
_SLOW = {False: (400, 3.0), True: (150, 1.4)}
# The share of its evaluations that a slow run may spend on its scales, beyond a first few.
_SHARE, _FIRST_PRODUCTS = 0.1, 64
# The share, on a logarithmic scale, of the two sides' imbalance that one renewal removes. Removing
# all of it can run away. No renewal shifts the balance by more than so many bits.
_BALANCING, _MOST_SHIFT = 0.7, 6
# The slope that sets η is measured over this share of the params' length.
_SECANT_SHARE = 0.01


class Schedule(NamedTuple):
    """When the scales were last looked at, and when the run will count as slow."""

    looked_at: jax.Array
    merit: jax.Array
    slow_at: jax.Array


class Units(NamedTuple):
    """What renewing the scales needs. All but `schedule` are None without a projection.

    Attributes:
        schedule: see `Schedule`.
        step: the η of the scaled game's natural residual.
        sides: ±1 for the two sides of a saddle problem, or 0 where the side is not yet known.
        anchor: the point at which the sides were last balanced.
    """

    schedule: Schedule
    step: jax.Array | None
    sides: Tree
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


def first_units(
    problem: Problem, run: Run, given: Scaling | None, first_player: Tree, budget: jax.Array
) -> tuple[Run, Units]:
    """Puts a run into the `given` scales, or scales of 1. `first_player` is 1 on one side."""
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
    schedule = Schedule(jnp.int32(0), run.merit, jnp.int32(_SLOW[constrained][0]))
    if not constrained:
        return run, Units(schedule, None, None, None)
    return run, Units(schedule, step, first_player, run.params)


def _group_means(values: Tree, chosen: Tree) -> tuple[jax.Array, jax.Array]:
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
    upper, lower = _group_means(weights, heavy)
    apart = upper - lower > _SAME_WEIGHT

    def pooled(weight: jax.Array, heavy: jax.Array) -> jax.Array:
        shared = jnp.where(apart, jnp.where(heavy > 0, upper, lower), 0).astype(weight.dtype)
        return jnp.round(jnp.where(abs(weight - shared) > _OWN_WEIGHT, weight, shared))

    weights = jax.tree.map(pooled, weights, heavy)
    columns = jax.tree.map(lambda r, c, w: jnp.round((r + c - w) / 2), *scales, weights)
    return Scales(jax.tree.map(jnp.add, columns, weights), columns)


def _log_ratio(vector: Tree, sides: Tree) -> jax.Array:
    """Returns log2 of the length of side +1's part over that of side -1's, or NaN if both are 0."""
    squares = jax.tree.map(jnp.square, moduli(combine((reciprocal(norm(vector)), vector))))
    parts = (
        jax.tree.map(lambda x, s, k=k: jnp.where(s == k, x, 0), squares, sides) for k in (1, -1)
    )
    upper, lower = reduce_trees(jax.lax.add, *parts)
    return (jnp.log2(upper) - jnp.log2(lower)) / 2


def _balanced(run: Run, units: Units, scales: Scales, first: jax.Array) -> Scales:
    """Shifts the scales of the two sides of a saddle problem in opposite directions.

    In a linear program that leaves the Jacobian as it is, so evening it out cannot choose the
    shift. Instead both sides should have about as far to go. That is judged by how far each has
    moved, as in PDLP (Applegate et al., 2021), and at the start by the sizes of their fields.
    """
    rows, columns = jax.tree.map(jnp.exp2, scales)
    upper, lower = _group_means(scales.columns, units.sides)
    drift = upper - lower  # The shift that evening out has made along the way.
    moved = _log_ratio(divide(subtract(run.params, units.anchor), columns), units.sides) + drift
    pushed = -_log_ratio(multiply(run.value, rows), units.sides)
    shift = jnp.clip(_BALANCING * moved, -_MOST_SHIFT, _MOST_SHIFT) - drift
    shift = jnp.where(first, jnp.where(jnp.isfinite(pushed), pushed, 0), shift)
    shift = jnp.round(jnp.where(jnp.isnan(shift), -drift, shift))
    half = jnp.floor(shift / 2)
    shifts = jax.tree.map(
        lambda s: jnp.where(s > 0, shift - half, jnp.where(s < 0, -half, 0)).astype(s.dtype),
        units.sides,
    )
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
    """Returns the first round's samples, whether the run is slow, the budget and the schedule."""
    now = run.num_evals
    slow = now >= schedule.slow_at
    far = stale & (run.merit < schedule.merit - _FAR) & (now >= schedule.looked_at + _GLANCE_EVERY)
    samples = jnp.where(slow, 2, jnp.where(far | (schedule.looked_at == 0) | free, 1, 0))
    later = (_SLOW[constrained][1] * now.astype(run.merit.dtype)).clip(max=2**30).astype(jnp.int32)
    looks = samples > 0
    schedule = Schedule(
        jnp.where(looks, now, schedule.looked_at),
        jnp.where(looks, run.merit, schedule.merit),
        jnp.where(slow, later, schedule.slow_at),
    )
    allowed = _FIRST_PRODUCTS + (_SHARE * now.astype(run.merit.dtype)).astype(jnp.int32)
    return samples.astype(jnp.int32), slow, jnp.minimum(budget // 2, allowed), schedule


class Renewal(NamedTuple):
    """The result of `renew`. `operator` is the Jacobian in the coordinates of `run`."""

    run: Run
    units: Units
    operator: Operator
    changed: jax.Array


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
    constrained, first = problem.projection is not None, units.schedule.looked_at == 0
    samples, slow, budget, schedule = _terms(
        units.schedule, run.scalars(), stale, budget, constrained, not operator.cost
    )
    options: dict[str, Any] = {"seed": run.num_evals, "tie": problem.tie, "budget": budget}
    scales, uneven, spent = equilibrate(operator, run.params, samples=samples, **options)
    scales = _by_player(scales)
    balances = jnp.bool_(False)
    if problem.tie is not None:
        balances = slow | (first & uneven)
        search = balances & (
            reduce_trees(jax.lax.max, jax.tree.map(jnp.negative, units.sides))[0] == 0
        )
        sides, cost = find_sides(operator, run.params, units.sides, jnp.where(search, budget, 0))
        sides = jax.tree.map(jnp.sign, problem.tie(sides))
        units, spent = units._replace(sides=sides), spent + cost
        scales = when(balances, lambda scales: _balanced(run, units, scales, first), scales)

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
            lambda here, there: jnp.where(balances, here, there),
            run.params,
            divide(units.anchor, columns),
        )
        units, spent = (
            units._replace(step=step, anchor=anchor),
            spent + operator.cost * changed.astype(spent.dtype),
        )
    run = run._replace(num_evals=run.num_evals + spent.astype(jnp.int32))
    return Renewal(run, units._replace(schedule=schedule), operator, changed)
