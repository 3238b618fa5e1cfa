"""Self-tuning as a method of the loop: its state, and one round.

A phase that is not wanted is a loop of no steps. That updates the stack of vectors in place, and
lets the members of a `vmap` batch be in different phases.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import one_kernel, when
from megjax._core.problem import Problem
from megjax._core.solution import Status
from megjax._core.tree import (
    Tree,
    combine,
    dimension,
    divide,
    epsilon,
    norm,
    peaks,
    reciprocal,
    scalar_dtype,
    subtract,
)
from megjax._linalg.operator import as_matrix, jacobian
from megjax._linalg.rows import get_row, set_row, zero_rows
from megjax._solver.adaptive.accelerate import Window, accelerate, new_window
from megjax._solver.adaptive.coast import coast
from megjax._solver.adaptive.estimate import Depth, estimate
from megjax._solver.adaptive.guard import guard
from megjax._solver.adaptive.line_search import Proposal, Search, Terms, line_search
from megjax._solver.adaptive.plan import (
    ACCELERATE,
    FIRST_DEPTH,
    FORESEE,
    Outcome,
    Plan,
    Round,
    expect,
    first_plan,
    next_round,
    revise,
    search_terms,
)
from megjax._solver.head_start import HeadStart, extrapolate
from megjax._solver.run import Limits, Run
from megjax._solver.scaling import Units, first_units, renew, scaled, steering_interval
from megjax._tuning.rate import step_rates
from megjax._tuning.ritz import Tuning, inherit, no_tuning

# A burst of k steps is tuned for eigenvalues down to `1 / (this × k)` of the largest. Slower ones
# are left to the combination of bursts.
_SLOWEST = 35
# Where the Jacobian vanishes, a first step moves the params by at most this, or their own size.
_LONGEST_STEP = 1e3
# Params have run off if they end this share of their size from the best point, which may itself
# lie a few leaps out. Steps that round away leave them where they were.
_FLED = 0.1


class _State(NamedTuple):
    """`size` is the residual in the run's coordinates, and `unit` the reciprocal of the first."""

    window: Window
    tuning: Tuning
    plan: Plan
    units: Units | None
    size: jax.Array
    unit: jax.Array


@one_kernel
def _begin(plan: Plan, run: Run, limits: Limits, steers: bool, burst: int, eps: float) -> Round:
    budget = run.budget(limits)
    stretch = jnp.minimum(budget, steering_interval(run.num_evals)) if steers else budget
    return next_round(plan, budget, stretch, jnp.fmin(run.aim(limits), 0.5), burst, eps)


@one_kernel
def _steps(plan: Plan, size: Any, peak: Any, extrapolation: Any) -> tuple[jax.Array, ...]:
    """Returns the reciprocal of the residual, a safe step size, and the guard's."""
    scale = reciprocal(size)
    safe = jnp.minimum(extrapolation, jnp.maximum(_LONGEST_STEP, peak) * scale)
    return scale, safe, jnp.where(plan.guard_step > 0, plan.guard_step, safe)


@one_kernel
def _terms(plan: Plan, run: Run, limits: Limits, work: Round, done: Any, unstable: Any) -> Terms:
    steps, residual = done
    budget = jnp.where(residual <= work.aim, 0, run.budget(limits) - 2 * steps)
    return search_terms(plan, budget, unstable)


@one_kernel
def _end(
    plan: Plan, run: Run, work: Round, outcome: Outcome, size: Any, schedule: Any, *static: Any
) -> tuple[Plan, Run, jax.Array]:
    """Returns the plan, the run's scalars and the residual after a round."""
    search: Search = outcome.search
    run = run._replace(
        merit=run.merit + jnp.log(jnp.maximum(search.residual, jnp.finfo(size.dtype).tiny)),
        num_steps=run.num_steps + outcome.steps + work.estimating.astype(jnp.int32),
        num_evals=run.num_evals + 2 * outcome.steps + search.tries,
    )
    rescales = jnp.asarray(schedule is not None and schedule.is_slow(run))
    plan = revise(plan, outcome._replace(rescales=rescales, age=run.num_evals), *static)
    status = jnp.where(run.running & plan.runs_off, jnp.int32(Status.STALLED), run.status)
    return plan, run._replace(status=status), size * search.residual


def _final_status(run: Run) -> jax.Array:
    """Tells a run that has drifted off from one whose steps, however long, rounded away."""
    best = run.best if run.scaling is None else divide(run.best, run.scaling.params)
    moved, size = peaks(subtract(run.params, best), best)
    fled = run.state.plan.runs_off & (run.status == Status.STALLED) & (moved > _FLED * size)
    return jnp.where(fled, jnp.int32(Status.DIVERGED), run.status)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SelfTuning:
    """The self-tuning method.

    Attributes:
        basis: the most Arnoldi steps in an estimate.
        burst: the fewest MEG steps in a burst.
        passes: of Gram-Schmidt in each Arnoldi step.
        tiny: whether the first estimate spans the whole space, so that MEG has nothing left to do.
        rescales: whether to find the units to work in.
        trend: the number of differences that a solution keeps for a warm start.
    """

    basis: int = dataclasses.field(metadata={"static": True})
    burst: int = dataclasses.field(metadata={"static": True})
    passes: int = dataclasses.field(metadata={"static": True})
    tiny: bool = dataclasses.field(metadata={"static": True})
    rescales: bool = dataclasses.field(metadata={"static": True})
    trend: int = dataclasses.field(metadata={"static": True})
    adaptive = True

    def is_valid(self) -> bool:
        return True

    def step_cost(self) -> int:
        return 2

    def init(self, params: Tree) -> _State:
        dtype = scalar_dtype(params)
        window = new_window(zero_rows(params, self.basis + 1))
        tuning, zero = no_tuning(min(self.basis, FIRST_DEPTH), dtype), jnp.zeros((), dtype)
        return _State(window, tuning, first_plan(dtype), None, zero, zero)

    def begin(self, problem: Problem, run: Run, limits: Limits, head: HeadStart) -> Run:
        """Puts a run that has just started into its first units, and gives it a head start."""
        window, tuning, plan, units, size, unit = run.state
        if self.rescales:
            run, units = first_units(problem, run, head.scaling, run.budget(limits))
        # Under a projection the mismatch comes from changes of face, which give no warning.
        if head.nonlinearity is not None and problem.projection is None:
            plan = expect(plan, head.nonlinearity, self.basis)
        # Where the basis is long, Arnoldi is the quicker solver, and the tuning comes with it.
        short = not self.tiny and self.basis <= FIRST_DEPTH
        if short and head.spectrum is not None and head.hyperparams is not None:
            tuning = inherit(tuning, head.spectrum, head.hyperparams)
            tuned = tuning.hyperparams.extrapolation > 0
            phase = jnp.where(tuned, ACCELERATE, plan.phase)
            plan = plan._replace(phase=phase, tuned=tuned, stale=~tuned)
        if head.trend is not None:
            trend = head.trend
            if run.scaling is not None:
                trend = jax.vmap(divide, (0, None))(trend, run.scaling.params)
            move = extrapolate(trend)
            window = window._replace(rows=set_row(window.rows, 0, move))
            plan = plan._replace(phase=jnp.where(norm(move) > 0, FORESEE, plan.phase))
        if head.spectrum is not None or head.trend is not None:
            game = scaled(problem, run.scaling, units and units.step)
            size = norm(game.natural(run.params, run.value))
        return run._replace(state=_State(window, tuning, plan, units, size, unit))

    def _estimate(self, problem: Problem, limits: Limits, work: Round, carry: Any) -> Any:
        """Renews the scales if that is due, and then runs the estimate phase in them."""
        run = carry[0]
        window, tuning, plan, units, before, unit = run.state
        old_step = units and units.step
        game = scaled(problem, run.scaling, old_step)
        operator, left = jacobian(game.value, run.params, run.value), run.budget(limits) - 1
        changed = steered = jnp.bool_(False)
        if units is not None:
            if self.tiny:
                count = dimension(run.params)
                affordable = work.estimating & (left >= count)
                operator = as_matrix(operator, run.params, affordable)
                run = run._replace(num_evals=run.num_evals + jnp.where(affordable, count, 0))
            left = jnp.where(work.estimating, run.budget(limits) - 1, 0)
            run, units, operator, changed, steered = renew(
                problem, run, units, operator, plan.stale, left
            )
            game = scaled(problem, run.scaling, units.step)
        size = norm(game.natural(run.params, run.value))
        if units is not None and units.step is not None:
            # Steering hands back some of what was gained in the old scales, and the merit must
            # show it. The residual times √η is the same under a factor common to all scales.
            loss = jnp.log(size / before) + jnp.log(units.step / old_step) / 2
            run = run._replace(merit=run.merit + jnp.where(steered & jnp.isfinite(loss), loss, 0))
        scale = reciprocal(size)
        unit = jnp.where(changed | (unit == 0), scale, unit)
        most = jnp.minimum(plan.depth, self.basis)
        most = jnp.minimum(most, run.budget(limits) - 1) if operator.cost else most
        found, window, tuning = estimate(
            game,
            run.params,
            run.value,
            operator,
            window,
            tuning,
            depth=Depth(self.passes, None if self.tiny else 1 / (_SLOWEST * self.burst)),
            max_products=jnp.where(work.estimating, most, 0),
            target=work.target,
            blew_up=plan.blew_up & ~changed,
            forget=plan.stale | changed,
            scale=scale,
            unit=unit,
        )
        plan = plan._replace(guard_step=jnp.where(changed, 0, plan.guard_step))
        run = run._replace(
            num_evals=run.num_evals + operator.cost * found.products,
            state=_State(window, tuning, plan, units, size, unit),
        )
        return run, found.move, found.change, found.exhausted

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        constrained, merit = problem.step is not None, run.merit
        steers = constrained and self.rescales
        work = _begin(
            run.state.plan, run.scalars(), limits, steers, self.burst, epsilon(run.params)
        )
        blank = jax.tree.map(jnp.zeros_like, run.params)
        run, *newton, exhausted = when(
            work.estimating,
            lambda carry: self._estimate(problem, limits, work, carry),
            (run, blank, blank, jnp.bool_(False)),
        )
        window, tuning, plan, units, size, unit = run.state
        game = scaled(problem, run.scaling, units and units.step)
        params, value = run.params, run.value
        natural = game.natural(params, value)
        (peak,) = peaks(params)
        scale, safe_step, guard_step = _steps(plan, size, peak, tuning.hyperparams.extrapolation)

        proposal = coast(params, value, natural, safe_step)
        move, change = jax.tree.map(
            lambda a, b: jnp.where(work.estimating, a, b), newton, [proposal.move, proposal.change]
        )
        move, change = optax.tree.where(
            plan.phase == FORESEE, (get_row(window.rows, 0), combine((-1, natural))), (move, change)
        )
        proposal = proposal._replace(move=move, change=change)

        def burst(carry: tuple[Proposal, Window]) -> tuple[Proposal, Window]:
            (params, value, _), window = carry[0].fallback, carry[1]
            window = window._replace(filled=window.filled & plan.window_holds)
            point = (
                dataclasses.replace(problem, step=game.step),
                run.scaling,
                params,
                value,
                natural,
            )
            return accelerate(*point, window, tuning.hyperparams, work.burst_steps, scale)

        def guarded(carry: tuple[Proposal, jax.Array]) -> tuple[Proposal, jax.Array]:
            params, value, _ = carry[0].fallback
            return guard(game, params, value, carry[1], work.guard_steps, work.aim, scale)

        if not self.tiny:
            proposal, window = when(work.accelerating, burst, (proposal, window))
        proposal, guard_step = when(work.guarding, guarded, (proposal, guard_step))

        done = proposal.steps, proposal.fallback.residual
        terms = _terms(plan, run.scalars(), limits, work, done, tuning.unstable)
        params, value, search = line_search(game, params, natural, proposal, terms, scale)
        outcome = Outcome(
            merit,
            run.merit + jnp.log(search.residual),
            proposal.steps,
            proposal.stepped,
            search,
            exhausted | self.tiny,
            guard_step,
            False,
        )
        schedule = units and units.schedule
        plan, scalars, size = _end(
            plan, run.scalars(), work, outcome, size, schedule, self.basis, constrained
        )
        return scalars._replace(
            params=params,
            value=value,
            scaling=run.scaling,
            best=run.best,
            recorder=run.recorder,
            state=_State(window, tuning, plan, units, size, unit),
        )

    def report(self, run: Run) -> dict[str, Any]:
        tuning = run.state.tuning
        spectrum = tuning.spectrum.ravel()
        with jax.numpy_dtype_promotion("standard"):  # Real hyperparameters meet complex values.
            rates = step_rates(tuning.hyperparams, spectrum)
        return {
            "status": _final_status(run),
            "hyperparams": tuning.hyperparams,
            "spectrum": spectrum,
            "predicted_rate": jnp.sqrt(jnp.max(rates)),
            "nonlinearity": run.state.plan.nonlinearity,
            "num_retunings": jnp.maximum(tuning.estimates - 1, 0),
        }
