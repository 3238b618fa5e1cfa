"""MEG that tunes itself. Each round is in one of four phases, and ends with a line search.

- Estimate: Arnoldi on the Jacobian gives Ritz values to tune for, and a Newton correction.
- Accelerate: a burst of MEG, then an extrapolation from the recent bursts.
- Coast: when those stop paying, follow the residual for as far as it stays the same.
- Guard: backtracking extragradient, then a move to the mean of its steps.

The first two never raise the residual, and the guard runs twice as long each time that all four
fail to halve it. So extragradient takes over a monotone game if the estimates are worth nothing.

A phase that is not wanted is a loop of no steps. That keeps the program small, updates the stack
of vectors in place, and lets the members of a `vmap` batch be in different phases.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.checks import check_count
from megjax._core.hyperparams import Hyperparams
from megjax._core.problem import Problem
from megjax._core.solution import Status
from megjax._core.tree import (
    Tree,
    combine,
    dimension,
    epsilon,
    reciprocal,
    scalar_dtype,
    scaled_norm,
    subtract,
)
from megjax._linalg.arnoldi import arnoldi
from megjax._linalg.jacobian import jacobian_product
from megjax._linalg.rows import get_row, mix_rows, row_dots, zero_rows
from megjax._solver.adaptive.guard import extragradient
from megjax._solver.adaptive.line_search import Line, Point, line_search
from megjax._solver.adaptive.plan import (
    COAST,
    Outcome,
    Plan,
    first_plan,
    next_round,
    revise,
    search_terms,
)
from megjax._solver.adaptive.window import Window, explain, new_window, remember
from megjax._solver.fixed import meg_step
from megjax._solver.run import Limits, Run
from megjax._tuning.rate import step_rates
from megjax._tuning.ritz import Tuning, no_tuning, retune

MOST_COPIES = 32
_FEWEST_COPIES = 20


class _Tier(NamedTuple):
    """The settings for problems of up to `size` unknowns.

    Short bursts and a long stack take the fewest evaluations. But once the stack leaves the cache,
    a pass over it costs several evaluations of a cheap field, and the opposite takes less time.
    `working` counts the copies of the params besides the stack, the compiler's included.
    """

    size: float
    basis: int
    burst: int
    passes: int
    working: int


_TIERS = (_Tier(2**12, 16, 3, 2, 15), _Tier(2**15, 12, 6, 2, 17), _Tier(math.inf, 10, 12, 1, 17))


class _State(NamedTuple):
    window: Window
    tuning: Tuning
    plan: Plan


def _burst(
    problem: Problem, run: Run, hyperparams: Hyperparams, steps: jax.Array
) -> tuple[Tree, Tree]:
    """Returns the point and the field after `steps` steps of MEG from rest."""

    def step(i: jax.Array, carry: tuple[Tree, Tree, Tree]) -> tuple[Tree, Tree, Tree]:
        params, velocity = meg_step(problem, hyperparams, *carry, i == 0)
        return params, problem.value(params), velocity

    rest = optax.tree.zeros_like(run.params)
    params, value, _ = jax.lax.fori_loop(0, steps, step, (run.params, run.value, rest))
    return params, value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SelfTuning:
    """The self-tuning method.

    Attributes:
        basis: the most Arnoldi steps in an estimate.
        complete: whether that many span the whole space, so that MEG has nothing left to do.
        burst: the fewest MEG steps in a burst.
        passes: of Gram-Schmidt in each Arnoldi step.
    """

    basis: int = dataclasses.field(metadata={"static": True})
    complete: bool = dataclasses.field(metadata={"static": True})
    burst: int = dataclasses.field(metadata={"static": True})
    passes: int = dataclasses.field(metadata={"static": True})
    adaptive = True

    def is_valid(self) -> bool:
        return True

    def step_cost(self) -> int:
        return 2

    def init(self, params: Tree) -> _State:
        dtype = scalar_dtype(params)
        window = new_window(zero_rows(params, self.basis + 1))
        return _State(window, no_tuning(self.basis, dtype), first_plan(dtype))

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        window, tuning, plan = run.state
        # Sizes are shares of the residual at the start of the round.
        budget, scale = run.budget(limits), reciprocal(run.residual)
        tolerance = run.tolerance(limits) * scale
        work = next_round(plan, budget, tolerance, self.basis, self.burst, epsilon(run.params))

        point = _burst(problem, run, tuning.hyperparams, work.burst_steps)
        safe_step = jnp.minimum(tuning.hyperparams.extrapolation, 1e3 * scale)
        step = jnp.where(plan.guard_step > 0, plan.guard_step, safe_step)
        guard = extragradient(problem, *point, step, work.guard_steps, tolerance, scale)
        steps = work.burst_steps + guard.tries
        before = problem.natural(run.params, run.value)
        after = problem.natural(guard.params, guard.value)
        stepped = scaled_norm(after, scale)

        # The stack gains the burst, or else Arnoldi's first vector. After a blow-up that vector
        # takes in the burst's change, which is rich in the eigenvalues that were missed.
        missed = get_row(window.rows, window.latest)
        seed = combine((1, before), (jnp.where(plan.blew_up, run.residual, 0), missed))
        change = optax.tree.where(work.estimating, seed, subtract(after, before))
        window = window._replace(filled=window.filled & plan.window_holds)
        window = remember(window, subtract(guard.params, run.params), change, scale)

        # The first residual takes the field's units out of the Jacobian.
        unit = reciprocal(run.initial)
        product = jacobian_product(problem.natural_at, run.params, before)
        krylov = arnoldi(
            lambda u: combine((unit, product(u))),
            window.rows,
            work.products,
            target=work.target,
            passes=self.passes,
        )
        # Only the stack that Arnoldi returns is read from here on, or XLA would keep a second one.
        window = window._replace(rows=krylov.rows)

        # The move to try: the window's, along the residual, to the guard's mean, or Newton's.
        downstream = combine((-safe_step, before))
        drift = optax.tree.where(work.guarding, subtract(guard.average, run.params), downstream)
        proposal = optax.tree.where(
            plan.phase >= COAST,
            (drift, optax.tree.zeros_like(before)),
            explain(window, combine((-1, before)))[:2],
        )

        def take_estimate(carry: tuple[jax.Array, Tuning, Tree]) -> tuple[jax.Array, Tuning, Tree]:
            wanted, tuning, _ = carry
            # Inputs that depend on the carry keep XLA from lifting the work out of the loop.
            tuning, weights = retune(
                tuning,
                krylov._replace(hessenberg=jnp.where(wanted, krylov.hessenberg, 0)),
                row_dots(krylov.rows, combine((wanted, before))),
                unit=unit,
                forget=plan.stale,
                slowest=None if self.complete else 1 / (35 * self.burst),
                residual_step=problem.step,
            )
            return ~wanted, tuning, tuple(mix_rows(row, krylov.rows) for row in weights)

        _, tuning, proposal = jax.lax.while_loop(
            lambda carry: carry[0], take_estimate, (work.estimating, tuning, proposal)
        )

        moves = work.guarding | (stepped < 1)
        stayed = Point(run.params, run.value, jnp.ones_like(stepped))
        fallback = optax.tree.where(moves, Point(guard.params, guard.value, stepped), stayed)
        budget = jnp.where(fallback.residual <= tolerance, 0, budget - 2 * steps - krylov.steps)
        line = Line(run.params, before, *proposal)
        terms = search_terms(plan, budget, tuning.unstable)
        search = line_search(problem, line, terms, fallback, budget, scale)

        outcome = Outcome(
            residual=run.residual,
            steps=steps,
            stepped=stepped,
            ratio=search.best.residual,
            trusted=search.good,
            mismatch=search.mismatch,
            exhausted=krylov.exhausted | self.complete,
            guard_step=guard.step,
        )
        plan = revise(plan, outcome, constrained=problem.step is not None)
        return run._replace(
            params=search.best.params,
            value=search.best.value,
            status=jnp.where(run.running & plan.runs_off, int(Status.DIVERGED), run.status),
            num_steps=run.num_steps + steps + work.estimating.astype(jnp.int32),
            num_evals=run.num_evals + 2 * steps + krylov.steps + search.tries,
            state=_State(window, tuning, plan),
        )

    def report(self, run: Run) -> dict[str, Any]:
        tuning = run.state.tuning
        spectrum = tuning.spectrum.ravel()
        with jax.numpy_dtype_promotion("standard"):  # Real hyperparameters meet complex values.
            rates = step_rates(tuning.hyperparams, spectrum)
        return {
            "hyperparams": tuning.hyperparams,
            "spectrum": spectrum,
            "predicted_rate": jnp.sqrt(jnp.max(rates)),
            "num_retunings": jnp.maximum(tuning.estimates - 1, 0),
        }


def self_tuning(params: Tree, memory: int) -> SelfTuning:
    """Returns the method for params of this size, within `memory` copies of them."""
    check_count("memory", memory, _FEWEST_COPIES)
    size = dimension(params)
    tier = next(tier for tier in _TIERS if size <= tier.size)
    # An odd number of steps on a pure rotation gives a spurious eigenvalue at 0.
    basis = min(tier.basis, int(memory - tier.working - 1) // 2 * 2, size)
    return SelfTuning(basis, basis == size, tier.burst, tier.passes)
