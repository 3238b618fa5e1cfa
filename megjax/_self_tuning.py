"""MEG that tunes itself. Each round is in one of three phases, and ends with a line search.

- Estimate: Arnoldi on the Jacobian gives Ritz values to tune for, and a Newton correction.
- Accelerate: a burst of MEG, then an extrapolation from the recent bursts.
- Guard: backtracking extragradient, for as long as the other two are not paying.

The first two never raise the residual, and the third runs twice as long each time that all three
fail to halve it. So a monotone game converges whatever the estimates are worth.

A phase that is not wanted is a loop of no steps. That keeps the program small, updates the stack
of vectors in place, and lets the members of a `vmap` batch be in different phases.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._arnoldi import Krylov, arnoldi
from megjax._checks import check_count
from megjax._fixed import meg_step
from megjax._hyperparams import Hyperparams
from megjax._jacobian import jacobian_product
from megjax._line_search import Line, Point, line_search
from megjax._plan import Outcome, Plan, revise
from megjax._problem import Problem
from megjax._rate import step_rates
from megjax._retuning import Tuning, no_tuning, retune
from megjax._rows import get_row, mix_rows, row_dots, zero_rows
from megjax._run import Limits, Run
from megjax._safeguard import extragradient
from megjax._solution import Status
from megjax._tree import Tree, combine, dimension, epsilon, reciprocal, scalar_dtype, scaled_norm
from megjax._window import Window, new_window, pair_weights, remember

MOST_COPIES = 32
# Copies of the params besides the stack: the points, their fields, and the compiler's temporaries.
_WORKING_COPIES = 15
# Past this many unknowns the stack leaves the cache, and a pass over it costs several evaluations
# of a cheap field. A shorter stack and longer bursts then save more time than their evaluations cost.
_LARGE = 2**15


class _State(NamedTuple):
    window: Window
    tuning: Tuning
    plan: jax.Array  # One vector, which compiles to one kernel.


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
        return _State(window, no_tuning(self.basis, dtype), jnp.array(Plan(), dtype))

    def _estimate(
        self, problem: Problem, run: Run, natural: Tree, rows: Tree, steps: Any, target: Any
    ) -> Krylov:
        product, unit = jacobian_product(problem.natural_at, run.params, natural), _unit(run)
        return arnoldi(
            lambda u: combine((unit, product(u))), rows, steps, target=target, passes=self.passes
        )

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        window, tuning, packed = run.state
        plan, eps = Plan(*packed), epsilon(run.params)
        estimating, accelerating, guarding = ((plan.phase == i) & run.running for i in range(3))
        budget, scale = run.budget(limits), reciprocal(run.residual)
        tolerance = run.tolerance(limits) * scale

        # The steps of MEG or of extragradient. Bursts lengthen too when nothing seems to pay.
        guard_steps = plan.guard_steps.astype(jnp.int32)
        steps = jnp.where(guarding, guard_steps, jnp.maximum(self.burst, guard_steps // 8))
        steps = jnp.minimum(steps, budget // 2)
        burst_steps = jnp.where(accelerating, steps, 0)
        point = _burst(problem, run, tuning.hyperparams, burst_steps)
        first_step = jnp.minimum(tuning.hyperparams.extrapolation, 1e3 * scale)
        step = jnp.where(plan.guard_step > 0, plan.guard_step, first_step)
        guard = extragradient(
            problem, *point, step, jnp.where(guarding, steps, 0), tolerance, scale
        )
        steps = burst_steps + guard.count
        budget -= 2 * steps
        before = problem.natural(run.params, run.value)
        after = problem.natural(guard.params, guard.value)
        stepped = Point(guard.params, guard.value, scaled_norm(after, scale))
        stayed = Point(run.params, run.value, jnp.ones_like(scale))
        fallback = optax.tree.where(guarding | (stepped.residual < 1), stepped, stayed)

        # The stack gains the burst, or else Arnoldi's first vector. After a blow-up that vector
        # takes in the burst's change, which is rich in the eigenvalues that were missed.
        missed = get_row(window.rows, window.latest)
        seed = combine((1, before), (plan.blew_up * run.residual, missed))
        change = optax.tree.where(estimating, seed, combine((1, after), (-1, before)))
        window = window._replace(filled=window.filled & (plan.window_holds > 0))
        window = remember(window, combine((1, guard.params), (-1, run.params)), change, scale)
        # Solving the linear problem beyond the accuracy of the linear model would be waste.
        target = jnp.maximum(tolerance / 2, jnp.clip(plan.mismatch / 10, min(10 * eps, 0.03), 0.03))
        products = jnp.where(estimating, jnp.minimum(self.basis, budget - 1), 0)
        krylov = self._estimate(problem, run, before, window.rows, products, target)
        window = window._replace(rows=krylov.rows)
        budget -= krylov.steps

        # The move to try: Newton's, the window's, or towards the mean of the guard's steps.
        dots = row_dots(window.rows, before)
        tuning, weights = jax.lax.cond(
            estimating,
            lambda: retune(
                tuning,
                krylov.hessenberg,
                krylov.steps,
                dots,
                unit=_unit(run),
                forget=plan.stale > 0,
                slowest=None if self.complete else 1 / (35 * self.burst),
                residual_step=problem.step,
            ),
            lambda: (tuning, pair_weights(window, jnp.where(guarding, 0, -dots))),
        )
        proposed = mix_rows(weights, window.rows)
        to_mean = combine((1, guard.average), (-1, run.params))
        farthest = 2.0 ** round(-0.6 * math.log2(eps))
        line = Line(
            run.params,
            before,
            move=optax.tree.where(guarding, to_mean, get_row(proposed, 0)),
            change=get_row(proposed, 1),
            # A field that fades can mimic the prediction at the full step, but not at half of it.
            first=jnp.where(estimating & (abs(plan.mismatch) > 0.01) & (budget > 1), 0.5, 1),
            shortest=jnp.where(estimating, 0.02, jnp.where(guarding, 1, 0.25)),
            longest=jnp.where(guarding, farthest, 1),
            relative=jnp.where(tuning.unstable, 0.1, 0.5),
            coasting=guarding,
        )
        budget = jnp.where(fallback.residual <= tolerance, 0, budget)
        search = line_search(problem, line, fallback, budget, scale)

        outcome = Outcome(
            residual=run.residual,
            stepped=stepped.residual,
            ratio=search.best.residual,
            trusted=search.good,
            mismatch=search.mismatch,
            exhausted=krylov.exhausted | self.complete,
            escaped=search.good >= farthest,
            guard_step=guard.step,
        )
        plan = revise(plan, outcome, constrained=problem.step is not None)
        packed = jnp.stack([entry.astype(packed.dtype) for entry in plan])
        return run._replace(
            params=search.best.params,
            value=search.best.value,
            status=jnp.where(run.running & (plan.escapes >= 3), int(Status.DIVERGED), run.status),
            num_steps=run.num_steps + steps + estimating.astype(jnp.int32),
            num_evals=run.num_evals + 2 * steps + krylov.steps + search.count,
            state=_State(window, tuning, packed),
        )

    def report(self, run: Run) -> dict[str, Any]:
        tuning = run.state.tuning
        spectrum = tuning.spectrum.ravel()
        return {
            "hyperparams": tuning.hyperparams,
            "spectrum": spectrum,
            "predicted_rate": jnp.sqrt(jnp.max(step_rates(tuning.hyperparams, spectrum))),
            "num_retunings": jnp.maximum(tuning.count - 1, 0),
        }


def _unit(run: Run) -> jax.Array:
    """Returns a factor that takes the field's units out of the Jacobian."""
    return reciprocal(run.initial)


def self_tuning(params: Tree, memory: int) -> SelfTuning:
    """Returns the method for params of this size, within `memory` copies of them."""
    check_count("memory", memory, _WORKING_COPIES + 3)
    size = dimension(params)
    basis, burst, passes = (10, 8, 1) if size > _LARGE else (16, 3, 2)
    # An odd number of steps on a pure rotation gives a spurious eigenvalue at 0.
    basis = min(basis, (memory - _WORKING_COPIES - 1) // 2 * 2, size)
    return SelfTuning(basis, basis == size, burst, passes)
