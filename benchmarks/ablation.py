"""What each phase of self-tuning is worth: `solve` with one of them switched off at a time.

The product has no switches. While a solve is traced, the functions that its round calls are
replaced here, so this file must follow `megjax._solver.adaptive.method`.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import megjax
from benchmarks.harness import Config, Table, compare, geometric_mean, log
from benchmarks.problems import FAMILIES, Problem, affine_problems, matrix_game
from megjax._solver.adaptive import method
from megjax._solver.adaptive.plan import ACCELERATE, ESTIMATE, FIRST_DEPTH, Outcome, Plan

# The caps on evaluations, for problems below and above `_LARGE` unknowns. They bound the time.
_CAP, _LARGE_CAP, _LARGE = 50_000, 5000, 10_000
# A variant is not timed again once it has run for this many seconds.
_BUDGET = 1.0
# MEG starts each burst from rest, so with nothing to combine them it needs long ones.
_LONG_BURST = 50

# For the name of a function, a replacement that takes the original as its first argument.
Patches = Mapping[str, Callable[..., Any]]


def _estimate_again(revise: Callable, *args: Any) -> Plan:
    """Where a burst would follow, Arnoldi starts anew. That leaves Newton with restarted GMRES."""
    plan = revise(*args)
    return plan._replace(phase=jnp.where(plan.phase == ACCELERATE, ESTIMATE, plan.phase))


def _without_move(phase: int) -> Patches:
    """Skips the line search of a phase, and tells the plan that nothing went wrong in it."""

    def search_terms(original: Callable, plan: Plan, *args: Any) -> Any:
        terms = original(plan, *args)
        return terms._replace(first=jnp.where(plan.phase == phase, 0, terms.first))

    def revise(original: Callable, plan: Plan, outcome: Outcome, basis: int, *args: Any) -> Plan:
        skipped, search = plan.phase == phase, outcome.search
        search = search._replace(
            good=jnp.where(skipped, 1, search.good), mismatch=jnp.where(skipped, 0, search.mismatch)
        )
        outcome = outcome._replace(search=search, exhausted=outcome.exhausted & ~skipped)
        # Only Newton's step has a use for more Arnoldi steps than the tuning needs.
        basis = min(basis, FIRST_DEPTH) if phase == ESTIMATE else basis
        return original(plan, outcome, basis, *args)

    return {"search_terms": search_terms, "revise": revise}


def _long_bursts(next_round: Callable, plan: Plan, budget: Any, *args: Any) -> Any:
    work = next_round(plan, budget, *args)
    steps = jnp.minimum(jnp.maximum(work.burst_steps, _LONG_BURST), budget // 2)
    return work._replace(burst_steps=jnp.where(work.accelerating, steps, 0))


def _tune_for_all(estimate: Callable, *args: Any, depth: Any, **kwargs: Any) -> Any:
    """Tunes for the slowest eigenvalues too, which are otherwise left to the combination."""
    return estimate(*args, depth=depth._replace(slowest=None), **kwargs)


VARIANTS: dict[str, Patches] = {
    "all phases": {},
    "no bursts": {"revise": _estimate_again},
    "no Newton step": _without_move(ESTIMATE),
    "no combination": {
        **_without_move(ACCELERATE),
        "next_round": _long_bursts,
        "estimate": _tune_for_all,
    },
}


def compiled(problem: Problem, patches: Patches) -> Callable[[], megjax.Solution]:
    """Returns a patched `solve` of the problem, with default settings."""
    cap = _CAP if problem.size < _LARGE else _LARGE_CAP
    options = {"projection": problem.projection, "max_evals": cap}
    solve = jax.jit(lambda w, args: megjax.solve(problem.field, w, args=args, **options))
    with contextlib.ExitStack() as stack:
        # No trace of another variant may serve this one, nor this one's a later solve.
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        for name, patch in patches.items():
            replacement = functools.partial(patch, getattr(method, name))
            stack.enter_context(mock.patch.object(method, name, replacement))
        program = solve.lower(problem.start, problem.args).compile()
    return functools.partial(program, problem.start, problem.args)


def _problems(config: Config) -> list[Problem]:
    lattice = FAMILIES["lattice"].build(config.scaled(100_000, quick=5000))
    if config.quick:
        return [lattice]
    game = matrix_game(*[max(2, config.scaled(60))] * 2)
    return [
        *(problem for problem in affine_problems(config) if problem.name.endswith("1e4")),
        FAMILIES["entropic"].build(max(4, config.scaled(400))),
        lattice,
        FAMILIES["deblurring"].build(max(8, config.scaled(50_000))),
        dataclasses.replace(game, name=f"matrix game, {game.name}"),
    ]


def _table(name: str, title: str, results: list[tuple[Problem, list[float], list[bool]]]) -> Table:
    """Returns each problem's cost with all phases, and each other variant's over that."""
    rows, ratios = [], []
    for problem, (whole, *costs), (_, *converged) in results:
        ratios.append([cost / whole for cost in costs])
        cells = (r if ok else f"> {r:.3g}" for r, ok in zip(ratios[-1], converged, strict=True))
        rows.append([problem.name, problem.size, whole, *cells])
    means = map(geometric_mean, zip(*ratios, strict=True))
    effects = (
        f"{mean:.2f}× with {label}" for mean, label in zip(means, list(VARIANTS)[1:], strict=True)
    )
    summary = f"In geometric mean, the cost is {', '.join(effects)}."
    title = f"{title} with all phases, and the factor on them without one"
    return Table(f"ablation-{name}", title, ["problem", "unknowns", *VARIANTS], rows, summary)


def run(config: Config) -> list[Table]:
    """Runs the variants side by side on each problem."""
    evals, times = [], []
    for problem in _problems(config):
        thunks = {label: compiled(problem, patches) for label, patches in VARIANTS.items()}
        timings = compare(thunks, budget=_BUDGET).values()
        converged = [bool(timing.result.converged) for timing in timings]
        if not converged[0]:
            raise RuntimeError(f"`solve` fails on {problem.name}, with all its phases.")
        evals.append((problem, [int(t.result.num_evals) for t in timings], converged))
        times.append((problem, [1e3 * timing.seconds for timing in timings], converged))
        log(problem.name, *evals[-1][1], *converged)
    return [_table("evaluations", "Evaluations", evals), _table("time", "Milliseconds", times)]
