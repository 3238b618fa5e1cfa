"""MEG with given hyperparameters, and the stepping loop of all methods that the user chose."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import everyone, loop
from megjax._backend.stepping import compiled_once_earned
from megjax._core.hyperparams import Hyperparams, is_valid
from megjax._core.problem import Problem
from megjax._core.rule import commit, is_restart, look_ahead, rate_of
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    finfo,
    leaves_of,
    peak,
    reciprocal,
    scaled_norm,
    square,
    subtract,
    total,
    widen,
    zeros_like,
)
from megjax._solver.history import record
from megjax._solver.run import TURNS_BEFORE_COMPILING, Limits, Run
from megjax._solver.stopping import LEAST_PROGRESS, ceiling, has_long_stagnated, rounding_floor

# The steps between two verdicts, each of which costs about as much as a step on a cheap field.
_FEWEST_STEPS, _MOST_STEPS = 16, 64
# Steps can be so short that rounding erases them while the error is still this many floors.
_SHORT_STEPS = 1e4
# The residual is frozen if a step changes it by less than this share.
_FROZEN = 1e-4

_Stepper = Callable[[Run], tuple[Tree, Any]]


def _norm_near(size: Array) -> Callable[[Tree], Array]:
    """Returns a one-pass norm for trees whose norm is within a few powers of ten of `size`."""
    scale = reciprocal(size)
    # Squares of a moderate size can neither overflow nor underflow, and so need no scaling.
    edge = float(finfo(size.dtype).tiny) ** 0.25
    moderate = everyone((scale > edge) & (scale < 1 / edge))

    def unscaled(tree: Tree) -> Array:
        squares = (cast(square(widen(leaf)), size.dtype) for leaf in leaves_of(tree))
        return xp.sqrt(total(squares))

    def scaled(tree: Tree) -> Array:
        return scaled_norm(tree, scale) / scale

    if xp.stepping:
        return unscaled if moderate else scaled
    return lambda tree: jax.lax.cond(moderate, unscaled, scaled, tree)


def take_steps(
    problem: Problem, run: Run, limits: Limits, stepper: _Stepper, cost: int, enabled: Any = True
) -> Run:
    """Repeats `stepper`, with its `cost` in evaluations, until the next verdict is due."""
    monitor = run.monitor
    # Early verdicts come sooner, so that a short run does not overshoot its goal by much.
    wanted_steps = xp.clip(3 * run.num_steps, _FEWEST_STEPS, _MOST_STEPS)
    count = xp.minimum(wanted_steps, run.budget(limits) // cost)
    last_step = run.num_steps + xp.where(enabled, count, np.int32(0))

    # A residual outside these bounds calls for a verdict at once.
    at_goal = monitor.first_residual * xp.exp(monitor.merit_goal)
    lowest = xp.fmin(monitor.target(limits), at_goal)
    highest = ceiling(monitor)
    norm = _norm_near(monitor.last_residual)

    def step(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, previous_residual = carry
        params, state = stepper(run)
        value = problem.value(params)
        residual = norm(problem.natural(params, value))
        num_evals = run.num_evals + cost
        run = run._replace(
            params=params,
            value=value,
            monitor=run.monitor._replace(last_residual=previous_residual),
            num_steps=run.num_steps + 1,
            num_evals=num_evals,
            recorder=run.recorder and record(run.recorder, num_evals, residual),
            state=state,
        )
        return run, residual

    def goes_on(carry: tuple[Run, Array]) -> Array:
        run, residual = carry
        in_range = (residual > lowest) & (residual <= highest) & xp.isfinite(residual)
        return (run.num_steps < last_step) & in_range

    def stretch(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        idle = ~goes_on(carry)
        return loop(lambda carry: everyone(idle | goes_on(carry)), step, carry)

    # Alone, a run takes one stretch. Under `vmap` a stretch ends when any member stops, and only
    # then does the outer loop restore the idle ones: masking every step costs as much as the step.
    after, residual = loop(goes_on, stretch, (run, monitor.last_residual))
    merit = xp.log(residual) - xp.log(monitor.first_residual)
    return after._replace(merit=xp.where(after.num_steps > run.num_steps, merit, run.merit))


class GivenMethod:
    """What the methods that a user sets up have in common. They behave as a plain loop would."""

    heeds_losses = False
    returns_last = True

    def is_stuck(self, problem: Problem, run: Run, residual: Array, normwise_error: Array) -> Array:
        """However slow it is, it is stuck only once its steps have stopped doing anything."""
        monitor = run.monitor
        frozen = abs(residual - monitor.last_residual) <= _FROZEN * residual
        erased_below = _SHORT_STEPS * rounding_floor(run.params)
        # On a field that is rounded more coarsely than the probes, it circles in one place.
        stays_put = peak(subtract(run.params, run.best)) <= erased_below * peak(run.params)
        has_fallen = residual <= LEAST_PROGRESS * monitor.first_residual
        circles = stays_put & (has_long_stagnated(run) & has_fallen)
        return frozen & (circles | (normwise_error <= erased_below))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedMeg(GivenMethod):
    """MEG with given hyperparameters. Its state is the velocity."""

    hyperparams: Hyperparams

    def is_valid(self) -> Array:
        return is_valid(self.hyperparams)

    def step_cost(self) -> Array:
        return xp.where(self.hyperparams.extrapolation == 0, np.int32(1), np.int32(2))

    def init(self, problem: Problem, params: Tree) -> Tree:
        return zeros_like(params)

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        return _meg_steps(problem, run.params, self, run, limits)

    def report(self, problem: Problem, run: Run) -> dict[str, Any]:
        return {"hyperparams": self.hyperparams}


@compiled_once_earned(turns=TURNS_BEFORE_COMPILING)
def _meg_steps(problem: Problem, _: Tree, method: FixedMeg, run: Run, limits: Limits) -> Run:
    hyperparams = method.hyperparams

    def prox(step: Array) -> Any:
        return problem.prox and functools.partial(problem.project, step=step)

    def stepper(run: Run, looks_ahead: bool) -> tuple[Tree, Tree]:
        restarts = is_restart(run.num_steps, hyperparams.restart_every)
        ahead, velocity = look_ahead(
            run.params, run.state, run.value, hyperparams, restarts, prox(hyperparams.extrapolation)
        )
        value = problem.value(ahead) if looks_ahead else run.value
        rate = rate_of(hyperparams, restarts)
        return commit(run.params, velocity, value, hyperparams, restarts, prox(rate))

    # Without extrapolation a step takes one evaluation. So there are two loops, of which one is
    # empty, rather than a branch that `vmap` would run both ways.
    for cost in (1, 2):
        step = functools.partial(stepper, looks_ahead=cost == 2)
        run = take_steps(problem, run, limits, step, cost, enabled=method.step_cost() == cost)
    return run
