"""Decides whether a run has ended, and how."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.problem import Problem
from megjax._core.solution import Status
from megjax._core.tree import epsilon, peaks, reciprocal, scaled_norm
from megjax._solver.floor import Floor, rounding_floor
from megjax._solver.history import record
from megjax._solver.run import RUNNING, Limits, Method, Run, default_rtol

# Evaluations without a better point before the floor is measured.
_LULL = 64


class _Look(NamedTuple):
    """What the current point shows, before the rounding floor is measured."""

    residual: jax.Array
    finite: jax.Array
    within: jax.Array
    exploded: jax.Array
    is_best: jax.Array
    probe_budget: jax.Array


def _look(
    method: Method, run: Run, limits: Limits, residual: jax.Array, peak: jax.Array
) -> tuple[_Look, dict[str, Any]]:
    """Returns what the point shows, and the fields of `run` that change. `peak` is max|params|."""
    starting = run.best_at == 0
    run = run._replace(initial=jnp.where(starting, residual, run.initial))
    finite = jnp.isfinite(peak) & jnp.isfinite(residual)
    within = finite & (residual <= run.tolerance(limits))
    exploded = ~starting & (residual > run.ceiling())
    # A fixed method that runs out of budget returns its last iterate, as a plain loop would.
    last = (not method.adaptive) & (run.budget(limits) < method.step_cost())
    better = within | last | (residual < 0.99 * run.best_residual)
    is_best = starting | (finite & ~exploded & better)
    best_at = jnp.where(is_best, run.num_evals, run.best_at)
    # In rounding noise a better point turns up now and then, so a long lull may never come.
    in_noise = ~is_best & (run.best_residual <= 10 * epsilon(run.params) * run.initial)
    lulled = (in_noise | (run.num_evals - best_at >= _LULL)) & (run.num_evals >= run.probe_at)
    due = jnp.where(starting, limits.accepts_floor, lulled) & finite & ~within & ~exploded
    changes = {
        "initial": run.initial,
        "best_residual": jnp.where(is_best, residual, run.best_residual),
        "best_at": best_at,
        "probe_at": jnp.where(due, run.num_evals + run.num_evals // 4, run.probe_at),
    }
    budget = jnp.where(due, run.budget(limits), 0)
    return _Look(residual, finite, within, exploded, is_best, budget), changes


def _has_stalled(method: Method, run: Run, residual: jax.Array, floor: Floor) -> jax.Array:
    """Returns whether more steps are futile. The floor is 0 unless it was just measured."""
    lull = run.num_evals - run.best_at
    # A method has a floor of its own: momentum amplifies rounding, and tiny steps round away.
    noise = jnp.maximum(16 * floor.height, 100 * epsilon(run.params) * run.initial)
    jitters = (run.best_residual <= noise) & (lull >= jnp.maximum(256, run.num_evals // 2))
    if method.adaptive:  # It often stays put for a round, and then finds a way on.
        stuck = lull // 2 >= 512 + run.best_at
    else:
        stuck = abs(residual - run.judged) <= 1e-4 * residual
    frozen = (run.best_residual <= 1e4 * floor.height) & stuck
    lost = method.adaptive & (lull // 32 >= 64 + run.best_at)
    return floor.reached | jitters | frozen | lost


def _decide(
    method: Method,
    run: Run,
    limits: Limits,
    look: _Look,
    starting: jax.Array,
    floor: Floor,
) -> dict[str, Any]:
    """Returns the status and the other fields of `run` that change, given the rounding floor."""
    residual, finite = look.residual, look.finite
    initial_floor = jnp.where(starting, floor.height, run.initial_floor)
    run = run._replace(num_evals=run.num_evals + floor.spent)
    # Params that run off raise the floor to any residual, so only a modest floor counts.
    modest = jnp.maximum(100 * default_rtol(run.params) * run.initial, 2 * initial_floor)
    at_floor = limits.accepts_floor & floor.reached & (run.best_residual <= modest)
    # Growth that ends in overflow is divergence, whatever the field's scale.
    growing = (run.residual > 1e3 * run.initial) | (
        (run.residual > run.initial) & (run.residual > 1e-4 * jnp.finfo(residual.dtype).max)
    )
    verdicts = {
        Status.CONVERGED: look.within | (finite & at_floor),
        Status.DIVERGED: ~starting
        & jnp.where(jnp.isfinite(residual), look.exploded | ~finite, growing),
        Status.NONFINITE: ~finite,
        Status.STALLED: _has_stalled(method, run, residual, floor),
        Status.MAX_EVALS: run.budget(limits) < method.step_cost(),
    }
    status = jnp.int32(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, int(verdict), status)
    return {
        "status": jnp.where(run.running, status, run.status),
        "num_evals": run.num_evals,
        "initial_floor": initial_floor,
    }


def judge(problem: Problem, method: Method, run: Run, limits: Limits) -> Run:
    """Updates the best point and the status from the current point."""
    natural, starting = problem.natural(run.params, run.value), run.best_at == 0
    largest, peak = peaks(natural, run.params)
    scale = reciprocal(largest)
    residual = scaled_norm(natural, scale) / scale
    look, changes = _look(method, run, limits, residual, peak)
    run = run._replace(best=optax.tree.where(look.is_best, run.params, run.best), **changes)
    if run.recorder is not None:
        offered = record(run.recorder, run.num_evals, residual)
        # A fixed method records each of its steps by itself.
        recorder = optax.tree.where(starting | method.adaptive, offered, run.recorder)
        run = run._replace(recorder=recorder)
    floor = rounding_floor(problem, run, natural, look.is_best, look.probe_budget)
    changes = _decide(method, run, limits, look, starting, floor)
    return run._replace(residual=residual, judged=residual, **changes)
