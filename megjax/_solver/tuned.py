"""The methods that need no hyperparameters: `"newton"`, `"meg"` and `"gmres"`.

Each takes damped Newton steps, and hands over to the fallback when those make no progress. They
differ only in their linear solver.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, when
from megjax._core.problem import Problem
from megjax._core.solution import Status
from megjax._core.tree import (
    TRUE,
    Array,
    Tree,
    cast,
    from_numpy,
    int32,
    scalar_dtype,
    select,
    zeros_like,
)
from megjax._linalg.linear import SKETCH_SIZE, LinearSolver, Sketch
from megjax._solver.damped import newton_step
from megjax._solver.fallback import Fallback, fall_back, first_fallback, in_new_scales
from megjax._solver.history import record
from megjax._solver.newton_state import AFFINE, DEEP, Newton, first_newton
from megjax._solver.run import MOST_EVALS, Limits, Run
from megjax._tuning.rate import step_rates
from megjax._tuning.ritz import ritz_values, tuned_for

# Extragradient can circle for long before it makes progress. So a run is stuck only once it has
# stagnated for this many times the evaluations before that.
_PATIENCE = 32
# To those are added so many, without a projection and under one, so that an early run has time too.
_FREE_START, _PROJECTED_START = 64, 384


class State(NamedTuple):
    """The state of the method.

    Attributes:
        newton: see `Newton`.
        fallback: see `Fallback`.
        sketches: the first and the fullest recent one of the present Jacobian, for the report.
            A late residual has lost its parts along the outermost eigenvalues, and an early one
            can hide an eigenvalue.
        jacobian_changed: whether the last step showed that the Jacobian has changed.
        num_models: the number of linear models so far.
        nonlinearity: the mismatch of the first step. Until then it is an earlier solve's, or 1.
        resume_at: the `num_evals` before which the fallback does not hand back.
    """

    newton: Newton
    fallback: Fallback
    sketches: tuple[Sketch, Sketch]
    jacobian_changed: Array
    num_models: Array
    nonlinearity: Array
    resume_at: Array


def expecting(state: State, nonlinearity: Array) -> State:
    """Returns the first state for a game whose first step is likely to have this mismatch."""
    depth = xp.where(nonlinearity <= AFFINE, int32(DEEP), state.newton.depth)
    newton = state.newton._replace(mismatch=nonlinearity, depth=depth)
    return state._replace(newton=newton, nonlinearity=nonlinearity)


def _patience_left(problem: Problem, run: Run) -> Array:
    """Returns for how many more evaluations the run may stagnate."""
    start = _FREE_START if problem.prox is None else _PROJECTED_START
    earned = xp.minimum(run.monitor.progress_at + start, MOST_EVALS // _PATIENCE)
    return _PATIENCE * earned - run.evals_since_progress


def _after_fallback(newton: Newton, evals: Array, merit_fall: Array) -> Newton:
    """After a long fallback, Newton's method starts afresh, and may spend a third as much."""
    earned_depth = evals // 3
    was_long = earned_depth > SKETCH_SIZE
    return newton._replace(
        radius=xp.where(was_long, 0, newton.radius),
        depth=xp.where(was_long, xp.maximum(newton.depth, earned_depth), newton.depth),
        since_halved=int32(0),
        level=xp.maximum(newton.level * xp.exp(-merit_fall), 1),
    )


def _with_sketch(state: State, sketch: Sketch) -> tuple[Sketch, Sketch]:
    """Returns the sketches to keep, after a step from `state` has made a new one."""
    # New scales void the norm, and change the Jacobian too.
    is_of_new_jacobian = state.jacobian_changed | (state.newton.jacobian_norm == 0)
    first, recent = select(is_of_new_jacobian, (sketch, sketch), state.sketches)
    return first, select(sketch.steps >= recent.steps, sketch, recent)


class _Turn(NamedTuple):
    """One turn of the method: Newton's steps while they help, and then a stretch of the fallback.

    Under `vmap`, a member that does not want a phase gets a budget of 0 for it.

    Attributes:
        solver: the linear solver.
        problem: the game in its own units.
        game: the same in the run's.
        limits: see `Limits`.
        goal: the merit at which the turn ends.
    """

    solver: LinearSolver
    problem: Problem
    game: Problem
    limits: Limits
    goal: Array

    def _can_step(self, run: Run) -> Array:
        affordable = run.budget(self.limits) > self.solver.fewest_products
        return run.state.newton.continues & affordable

    def wants_step(self, run: Run) -> Array:
        return self._can_step(run) & (run.merit > self.goal) & (run.num_evals < run.pause_at)

    def wants_fallback(self, run: Run) -> Array:
        return ~self._can_step(run) & (run.merit > self.goal) & (run.budget(self.limits) > 0)

    def _recorded(self, run: Run) -> Run:
        if run.recorder is None:
            return run
        residual = run.residual(self.problem)
        return run._replace(recorder=record(run.recorder, run.num_evals, residual))

    def step(self, run: Run) -> Run:
        """Takes one Newton step."""
        state = run.state
        aim = xp.exp(self.goal - run.merit)
        budget = xp.where(self.wants_step(run), run.budget(self.limits), int32(0))
        run, newton, mismatch, sketch = newton_step(
            self.game, run.params, self.solver, run._replace(state=None), state.newton, aim, budget
        )

        is_first = state.num_models == 0
        state = state._replace(
            newton=newton,
            sketches=_with_sketch(state, sketch),
            jacobian_changed=mismatch > AFFINE,
            num_models=state.num_models + 1,
            nonlinearity=xp.where(is_first, xp.minimum(mismatch, 1), state.nonlinearity),
        )
        if self.game.smoothed is not None:
            # A path that fails takes long and counts no evaluation. With this pause, a game that
            # has no answer tries only a few.
            state = state._replace(resume_at=2 * xp.minimum(run.num_evals, MOST_EVALS // 2))
        # At the limit of rounding, only the driver can tell whether more is to be had.
        pause_at = xp.where(run.is_within_rounding, run.num_evals, run.pause_at)
        return self._recorded(run._replace(state=state, pause_at=pause_at))

    def _restarted(self, run: Run, budget: Array) -> Run:
        """Has Newton's method start afresh, and ends a run that cannot afford another step."""
        newton = run.state.newton._replace(
            radius=xp.zeros_like(run.merit), since_halved=int32(0), continues=TRUE
        )
        spent = (budget > 0) & (run.budget(self.limits) <= self.solver.fewest_products)
        return run._replace(
            state=run.state._replace(newton=newton),
            status=xp.where(spent, int32(Status.MAX_EVALS), run.status),
        )

    def hand_over(self, run: Run) -> Run:
        """Runs one stretch of the fallback, which ends once the run could be called stalled."""
        budget = xp.where(self.wants_fallback(run), run.budget(self.limits), int32(0))
        # A stall is declared only after probes, so the stretch may last until those are due.
        until_probes = xp.maximum(run.monitor.next_probe_at - run.num_evals, 0)
        budget = xp.minimum(budget, xp.maximum(_patience_left(self.game, run), until_probes))
        if self.game.is_equations:
            # Extragradient would depend on the order and the signs of the equations.
            return self._restarted(run, budget)

        state = run.state
        aim = xp.exp(self.goal - run.merit)
        after, fallback = fall_back(
            self.game, run, state.fallback, state.newton.jacobian_norm, aim, budget
        )
        newton = _after_fallback(
            state.newton,
            evals=after.num_evals - run.num_evals,
            merit_fall=run.merit - after.merit,
        )
        newton = newton._replace(continues=after.num_evals >= state.resume_at)
        state = state._replace(newton=newton, fallback=fallback)
        return self._recorded(after._replace(state=state))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SelfTuning:
    """A method that needs no hyperparameters. See `Method` for what it offers.

    Attributes:
        solver: its linear solver.
        rescales: whether the driver is to find the units to work in.
        trend: the number of differences that a solution keeps for a warm start.
    """

    solver: LinearSolver
    rescales: bool
    trend: int
    heeds_losses = True
    returns_last = False

    def is_valid(self) -> bool:
        return True

    def step_cost(self) -> int:
        return 2

    def init(self, problem: Problem, params: Tree) -> State:
        solver, dtype = self.solver, scalar_dtype(params)
        previous = zeros_like(params) if solver.keeps_previous else None
        columns = min(solver.most_products - solver.keeps_previous, SKETCH_SIZE)
        sketch = Sketch(from_numpy(np.zeros((columns + 1, columns), dtype)), int32(0))
        return State(
            newton=first_newton(dtype, previous),
            fallback=first_fallback(problem, params),
            sketches=(sketch, sketch),
            jacobian_changed=TRUE,
            num_models=int32(0),
            nonlinearity=dtype.type(1),
            resume_at=int32(0),
        )

    def is_stuck(self, problem: Problem, run: Run, residual: Array, normwise_error: Array) -> Array:
        return _patience_left(problem, run) <= 0

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        # New scales void every length and slope that the method has learned.
        state, zero = run.state, xp.zeros_like(run.merit)
        afresh = state.newton._replace(radius=zero, shift=zero, jacobian_norm=zero)
        state = state._replace(
            newton=select(run.rescaled, afresh, state.newton),
            fallback=in_new_scales(state.fallback, run.rescaled),
        )

        # However near the target is, a turn should at least halve the residual.
        goal = run.merit + xp.log(xp.fmin(run.aim(limits), 0.5))
        turn = _Turn(self.solver, problem, run.game(problem), limits, goal)

        # The point to return takes no part, so the loops need not carry it.
        best = run.best
        run = loop(turn.wants_step, turn.step, run._replace(best=None, state=state))
        # Nor need the fallback carry the sketches, which XLA can then drop if nobody reads them.
        sketches = run.state.sketches
        run = run._replace(state=run.state._replace(sketches=None))
        run = when(turn.wants_fallback(run), turn.hand_over, run)
        return run._replace(best=best, state=run.state._replace(sketches=sketches))

    def report(self, problem: Problem, run: Run) -> dict[str, Any]:
        state, solver = run.state, self.solver
        # Directions that a constraint blocks have the eigenvalue 1/η, which is not the game's.
        off_face = None if problem.prox is None else 1 / run.step
        spectrum = xp.concatenate([ritz_values(sketch, off_face) for sketch in state.sketches])
        is_exact = solver.most_products <= SKETCH_SIZE and not solver.keeps_previous
        hyperparams = tuned_for(spectrum, is_exact)
        with jax.numpy_dtype_promotion("standard"):  # Real hyperparameters meet complex values.
            rates = step_rates(hyperparams, spectrum)
        return {
            "hyperparams": hyperparams,
            "spectrum": spectrum,
            # A step takes two evaluations.
            "predicted_rate": xp.sqrt(rates.max()),
            "nonlinearity": state.nonlinearity,
            "num_retunings": cast(xp.maximum(state.num_models - 1, 0), np.int32),
        }
