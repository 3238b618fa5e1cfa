"""Measures the residual that rounding alone would leave at a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.problem import Problem
from megjax._core.tree import (
    Tree,
    combine,
    epsilon,
    reciprocal,
    scaled_norm,
    scaled_norms,
    subtract,
)
from megjax._solver.run import Run

# A backward-stable direct solve leaves a residual of a few times the effect of one rounding. So the
# floor is a multiple of the effect of a few: that of a single one often rounds away.
_ROUNDINGS, _MULTIPLE = 4, 3
# An entry of the residual is not rounding if a nudge changes it by less than this share.
_STUBBORN = 1 / 32


class Floor(NamedTuple):
    """The rounding floor at a run's best point.

    Attributes:
        height: the residual that rounding would leave, or 0 if the budget did not suffice.
        reached: whether rounding explains the residual, in norm and in the entries that hold it.
        spent: the number of evaluations made.
    """

    height: jax.Array
    reached: jax.Array
    spent: jax.Array


class _Probe(NamedTuple):
    stage: jax.Array
    height: jax.Array
    unexplained: jax.Array
    reference: Tree


def rounding_floor(
    problem: Problem, run: Run, natural: Tree, is_best: jax.Array, budget: jax.Array
) -> Floor:
    """Moves each entry of the best point by a few roundings, and sees how the residual changes.

    That needs no bound on the Jacobian, and respects entries of very different sizes. Stage 0
    evaluates the best point, unless it `is_best` and `natural` is its residual vector already.
    Stage 1 nudges it. A floor above the residual is confirmed by stage 2, a longer nudge the other
    way. That exposes a field that jumps, and a stiff entry whose rounding hides another's error.
    """
    scale, first = reciprocal(run.best_residual), is_best.astype(jnp.int32)

    def unfinished(probe: _Probe) -> jax.Array:
        return (probe.stage < 2) | ((probe.stage == 2) & (probe.height >= run.best_residual))

    def measure(probe: _Probe) -> _Probe:
        stage, reference = probe.stage, probe.reference

        def nudge(w: jax.Array, r: jax.Array) -> jax.Array:
            eps = float(jnp.finfo(w.dtype).eps)
            share = jnp.where(stage == 1, _ROUNDINGS * eps, eps ** (2 / 3))
            # With the share inside `abs`, XLA cannot lift that out of a loop that seldom runs.
            shift = jnp.abs(share.astype(w.dtype) * w).astype(w.dtype)
            return jnp.where(
                stage == 0, w, w + jnp.where((r.real > 0) == (stage == 1), shift, -shift)
            )

        point = problem.project(jax.tree.map(nudge, run.best, reference))
        value = problem.value(point)
        found = problem.natural(point, value)
        change = subtract(found, reference)
        stubborn = jax.tree.map(
            lambda r, c: jnp.where(jnp.abs(c) < _STUBBORN * jnp.abs(r), r, 0), reference, change
        )
        rounding = jnp.zeros_like(scale)
        if problem.step is not None:  # The projection rounds too, on the entries that it moves.
            idle = jax.tree.map(jnp.equal, found, value)
            terms = combine((1 / problem.step, point), (-1, value))
            moved = jax.tree.map(lambda i, t: jnp.where(i, 0, t), idle, terms)
            stubborn = jax.tree.map(lambda i, r: jnp.where(i, r, 0), idle, stubborn)
            rounding = _ROUNDINGS * epsilon(point) * scaled_norm(moved, scale)
        size, unexplained = scaled_norms(scale, change, stubborn)
        height = jnp.where(jnp.isfinite(size + rounding), _MULTIPLE * (size + rounding) / scale, 0)
        height = jnp.where(stage == 2, jnp.minimum(probe.height, height), height)
        unexplained = jnp.where(
            stage == 2, jnp.minimum(probe.unexplained, unexplained), unexplained
        )
        return _Probe(
            stage + 1, height, unexplained, optax.tree.where(stage == 0, found, reference)
        )

    probe = jax.lax.while_loop(
        lambda probe: unfinished(probe) & (probe.stage - first < budget),
        measure,
        _Probe(first, jnp.zeros_like(scale), jnp.zeros_like(scale), natural),
    )
    height = jnp.where(unfinished(probe), 0, probe.height)
    reached = (run.best_residual <= height) & (probe.unexplained <= 0.5)
    return Floor(height, reached, probe.stage - first)
