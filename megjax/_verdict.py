"""Decides whether a run has ended, and how."""

import jax
import jax.numpy as jnp
import optax

from megjax._history import record
from megjax._problem import Problem
from megjax._run import RUNNING, Limits, Method, Run, default_rtol
from megjax._solution import Status
from megjax._tree import Tree, all_finite, combine, epsilon, norm, reciprocal, scaled_norm

# A backward-stable direct solve leaves a residual of a few times the effect of one rounding.
_FLOOR_ROUNDINGS = 8
# Evaluations without a better point before the floor is measured.
_LULL = 64

_Probe = tuple[jax.Array, jax.Array, Tree]


def _rounding_floor(
    problem: Problem, run: Run, natural: Tree, budget: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Measures the residual that rounding alone would leave at the best point.

    It moves each entry by one rounding error and sees how far the residual vector changes, so it
    needs no bound on the Jacobian and respects entries of very different sizes. Stage 0 evaluates
    the best point itself, unless `natural` is already its residual vector. Stage 1 nudges it. A
    floor above the residual is confirmed by stage 2, the opposite nudge, in case the field jumps.

    Returns:
        The floor, 0 if `budget` did not suffice, and the number of evaluations made.
    """
    scale = reciprocal(run.best_residual)
    first = (run.best_at == run.num_evals).astype(jnp.int32)

    def unfinished(probe: _Probe) -> jax.Array:
        stage, floor, _ = probe
        return (stage < 2) | ((stage == 2) & (floor >= run.best_residual))

    def measure(probe: _Probe) -> _Probe:
        stage, floor, reference = probe

        def nudge(w: jax.Array, r: jax.Array) -> jax.Array:
            ulp = (jnp.finfo(w.dtype).eps * jnp.abs(w)).astype(w.dtype)
            return jnp.where(stage == 0, w, w + jnp.where((r.real > 0) == (stage == 1), ulp, -ulp))

        point = problem.project(jax.tree.map(nudge, run.best, reference))
        value = problem.value(point)
        found = problem.natural(point, value)
        change = scaled_norm(combine((1, found), (-1, reference)), scale)
        if problem.step is not None:  # The projection rounds too, on the entries that it moves.
            terms = combine((1 / problem.step, point), (-1, value))
            moved = jax.tree.map(lambda t, r, v: jnp.where(r == v, 0, t), terms, found, value)
            change += epsilon(point) * scaled_norm(moved, scale)
        change = jnp.where(jnp.isfinite(change), _FLOOR_ROUNDINGS * change / scale, 0)
        floor = jnp.where(stage == 2, jnp.minimum(floor, change), change)
        return stage + 1, floor, optax.tree.where(stage == 0, found, reference)

    probe = jax.lax.while_loop(
        lambda probe: unfinished(probe) & (probe[0] - first < budget),
        measure,
        (first, jnp.zeros_like(scale), natural),
    )
    return jnp.where(unfinished(probe), 0, probe[1]), probe[0] - first


def _has_stalled(
    run: Run, residual: jax.Array, floor: jax.Array, method: Method, lull: jax.Array
) -> jax.Array:
    """Returns whether more steps are futile. `floor` is 0 unless it was just measured."""
    # A method has a floor of its own: momentum amplifies rounding, and tiny steps round away.
    noise = jnp.maximum(16 * floor, 100 * epsilon(run.params) * run.initial)
    jitters = (run.best_residual <= noise) & (lull >= jnp.maximum(256, run.num_evals // 2))
    frozen = (run.best_residual <= 1e4 * floor) & (abs(residual - run.judged) <= 1e-4 * residual)
    lost = method.adaptive & (lull // 32 >= 64 + run.best_at)
    return (run.best_residual <= floor) | jitters | frozen | lost


def judge(problem: Problem, method: Method, run: Run, limits: Limits) -> Run:
    """Updates the best point and the status from the current point."""
    natural = problem.natural(run.params, run.value)
    residual = norm(natural)
    starting = run.best_at == 0
    bounded = all_finite(run.params)
    finite = bounded & jnp.isfinite(residual)
    run = run._replace(initial=jnp.where(starting, residual, run.initial))
    within = finite & (residual <= run.tolerance(limits))
    # A fixed method that runs out of budget returns its last iterate, as a plain loop would.
    last = (not method.adaptive) & (run.budget(limits) < method.step_cost())
    exploded = ~starting & (residual > run.ceiling())
    keep = starting | (finite & ~exploded & (within | last | (residual < 0.99 * run.best_residual)))
    run = run._replace(
        best=optax.tree.where(keep, run.params, run.best),
        best_residual=jnp.where(keep, residual, run.best_residual),
        best_at=jnp.where(keep, run.num_evals, run.best_at),
    )
    if run.recorder is not None:
        offered = record(run.recorder, run.num_evals, residual)
        run = run._replace(
            recorder=optax.tree.where(starting | method.adaptive, offered, run.recorder)
        )

    lull = run.num_evals - run.best_at
    due = jnp.where(
        starting, limits.accepts_floor, (lull >= _LULL) & (run.num_evals >= run.probe_at)
    )
    due &= finite & ~within & ~exploded
    floor, spent = _rounding_floor(problem, run, natural, jnp.where(due, run.budget(limits), 0))
    run = run._replace(
        num_evals=run.num_evals + spent,
        probe_at=jnp.where(due, run.num_evals + run.num_evals // 4, run.probe_at),
        initial_floor=jnp.where(starting, floor, run.initial_floor),
    )
    # Params that run off raise the floor to any residual, so only a modest floor counts.
    modest = jnp.maximum(100 * default_rtol(run.params) * run.initial, 2 * run.initial_floor)
    at_floor = limits.accepts_floor & (run.best_residual <= jnp.minimum(floor, modest))
    # Growth that ends in overflow is divergence, whatever the field's scale.
    growing = (run.residual > 1e3 * run.initial) | (
        (run.residual > run.initial) & (run.residual > 1e-4 * jnp.finfo(residual.dtype).max)
    )
    verdicts = {
        Status.CONVERGED: within | (finite & at_floor),
        Status.DIVERGED: (exploded & jnp.isfinite(residual))
        | (~starting & ~finite & (growing | jnp.isfinite(residual))),
        Status.NONFINITE: ~finite,
        Status.STALLED: _has_stalled(run, residual, floor, method, lull),
        Status.MAX_EVALS: run.budget(limits) < method.step_cost(),
    }
    status = jnp.int32(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, int(verdict), status)
    return run._replace(
        status=jnp.where(run.running, status, run.status), residual=residual, judged=residual
    )
