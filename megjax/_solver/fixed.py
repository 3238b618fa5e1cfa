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
from megjax._solver.run import Limits, Run
from megjax._solver.stopping import ceiling, is_long_lull, rounding_floor

# Steps between verdicts, which cost about as much as a step on a cheap field.
_FEWEST_STEPS, _MOST_STEPS = 16, 64

# Steps can be so short that they round away this many floors up.
_SHORT_STEPS = 1e4
# The residual is frozen if a step changes it by less than this share.
_FROZEN = 1e-4

_Stepper = Callable[[Run], tuple[Tree, Any]]


def _norm_near(size: Array) -> Callable[[Tree], Array]:
    """Returns a one-pass norm for trees whose norm is within a few powers of ten of `size`."""
    scale = reciprocal(size)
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
    count = xp.minimum(
        xp.clip(3 * run.num_steps, _FEWEST_STEPS, _MOST_STEPS), run.budget(limits) // cost
    )
    ledger, until = run.ledger, run.num_steps + xp.where(enabled, count, np.int32(0))
    norm, most = _norm_near(ledger.judged), ceiling(ledger)
    least = xp.fmin(ledger.target(limits), ledger.initial * xp.exp(ledger.goal))

    def body(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, previous = carry
        params, state = stepper(run)
        value = problem.value(params)
        residual = norm(problem.natural(params, value))
        num_evals = run.num_evals + cost
        run = run._replace(
            params=params,
            value=value,
            ledger=run.ledger._replace(judged=previous),
            num_steps=run.num_steps + 1,
            num_evals=num_evals,
            recorder=record(run.recorder, num_evals, residual),
            state=state,
        )
        return run, residual

    def goes_on(carry: tuple[Run, Array]) -> Array:
        run, residual = carry
        in_range = (residual > least) & (residual <= most) & xp.isfinite(residual)
        return (run.num_steps < until) & in_range

    def stretch(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        idle = ~goes_on(carry)
        return loop(lambda carry: everyone(idle | goes_on(carry)), body, carry)

    # Alone, a run takes one stretch. Under `vmap` a stretch ends when any member stops, and only
    # then does the outer loop restore the idle ones: masking every step costs as much as the step.
    after, residual = loop(goes_on, stretch, (run, ledger.judged))
    merit = xp.log(residual) - xp.log(ledger.initial)
    return after._replace(merit=xp.where(after.num_steps > run.num_steps, merit, run.merit))


class GivenMethod:
    """What the methods that a user sets up have in common. They behave as a plain loop would."""

    heeds_losses = False
    returns_last = True

    def is_stuck(self, problem: Problem, run: Run, residual: Array, overall: Array) -> Array:
        """However slowly it gains, it is stuck only once its steps have stopped doing anything."""
        ledger, reach = run.ledger, _SHORT_STEPS * rounding_floor(run.params)
        frozen = abs(residual - ledger.judged) <= _FROZEN * residual
        # On a field that is rounded more coarsely than the probes, it circles in one place.
        circles = peak(subtract(run.params, run.best)) <= reach * peak(run.params)
        circles &= is_long_lull(run) & (100 * residual <= ledger.initial)
        return frozen & (circles | (overall <= reach))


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


@compiled_once_earned(turns=2000)
def _meg_steps(problem: Problem, _: Tree, method: FixedMeg, run: Run, limits: Limits) -> Run:
    hyperparams = method.hyperparams

    def prox(step: Array) -> Any:
        return problem.prox and functools.partial(problem.project, step=step)

    # Two loops, of which one is empty, rather than a branch that `vmap` would run both ways.
    for cost in (1, 2):

        def stepper(run: Run, looks_ahead: bool = cost == 2) -> tuple[Tree, Tree]:
            terms = hyperparams, is_restart(run.num_steps, hyperparams.restart_every)
            ahead, velocity = look_ahead(
                run.params, run.state, run.value, *terms, prox(hyperparams.extrapolation)
            )
            value = problem.value(ahead) if looks_ahead else run.value
            return commit(run.params, velocity, value, *terms, prox(rate_of(*terms)))

        run = take_steps(problem, run, limits, stepper, cost, method.step_cost() == cost)
    return run
