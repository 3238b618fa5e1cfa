"""MEG with given hyperparameters, and the stepping loop of all methods that the user chose."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import everyone, loop
from megjax._core.hyperparams import Hyperparams, is_valid
from megjax._core.problem import Problem
from megjax._core.rule import commit, is_restart, look_ahead
from megjax._core.tree import Tree, epsilon, is_whole, reciprocal, scaled_norm, total, widen
from megjax._solver.history import record
from megjax._solver.run import Limits, Run

# Steps between verdicts, which cost about as much as a step on a cheap field.
_FEWEST_STEPS, _MOST_STEPS = 16, 64

_Stepper = Callable[[Run], tuple[Tree, Any]]


def _square(x: jax.Array) -> jax.Array:
    """Returns `|x|²`, by a dot product, which is far quicker than a sum, unless `x` is sharded."""
    return jnp.vdot(x, x, precision="highest").real if is_whole(x) else jnp.sum((x.conj() * x).real)


def _norm_near(size: jax.Array) -> Callable[[Tree], jax.Array]:
    """Returns a one-pass norm for trees whose norm is within a few powers of ten of `size`."""
    scale = reciprocal(size)
    edge = float(jnp.finfo(size.dtype).tiny) ** 0.25
    moderate = everyone((scale > edge) & (scale < 1 / edge))

    def unscaled(tree: Tree) -> jax.Array:
        squares = (_square(widen(leaf)).astype(size.dtype) for leaf in jax.tree.leaves(tree))
        return jnp.sqrt(total(squares))

    return lambda tree: jax.lax.cond(
        moderate, unscaled, lambda tree: scaled_norm(tree, scale) / scale, tree
    )


def take_steps(
    problem: Problem, run: Run, limits: Limits, stepper: _Stepper, cost: int, enabled: Any = True
) -> Run:
    """Repeats `stepper`, with its `cost` in evaluations, until the next verdict is due."""
    count = jnp.minimum(
        jnp.clip(3 * run.num_steps, _FEWEST_STEPS, _MOST_STEPS), run.budget(limits) // cost
    )
    until = run.num_steps + jnp.where(enabled, count, 0)
    norm = _norm_near(run.residual)
    owed = run.residual * jnp.exp(run.ledger.goal - run.merit)
    tolerance = jnp.fmin(run.ledger.tolerance(limits), owed)
    ceiling = run.ledger.ceiling(epsilon(run.params))

    def body(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        run, previous = carry
        params, state = stepper(run)
        value = problem.value(params)
        residual = norm(problem.natural(params, value))
        num_evals = run.num_evals + cost
        run = run._replace(
            params=params,
            value=value,
            residual=previous,
            num_steps=run.num_steps + 1,
            num_evals=num_evals,
            recorder=record(run.recorder, num_evals, residual),
            state=state,
        )
        return run, residual

    def goes_on(carry: tuple[Run, jax.Array]) -> jax.Array:
        run, residual = carry
        in_range = (residual > tolerance) & (residual <= ceiling) & jnp.isfinite(residual)
        return (run.num_steps < until) & in_range

    def stretch(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        idle = ~goes_on(carry)
        return loop(lambda carry: everyone(idle | goes_on(carry)), body, carry)

    # Alone, a run takes one stretch. Under `vmap` a stretch ends when any member stops, and only
    # then does the outer loop restore the idle ones: masking every step costs as much as the step.
    return loop(goes_on, stretch, (run, run.residual))[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedMeg:
    """MEG with given hyperparameters. Its state is the velocity."""

    hyperparams: Hyperparams
    adaptive = False

    def is_valid(self) -> jax.Array:
        return is_valid(self.hyperparams)

    def step_cost(self) -> jax.Array:
        return jnp.where(self.hyperparams.extrapolation == 0, jnp.int32(1), 2)

    def init(self, params: Tree) -> Tree:
        return optax.tree.zeros_like(params)

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        # Two loops, of which one is empty, rather than a branch that `vmap` would run both ways.
        for cost in (1, 2):

            def stepper(run: Run, looks_ahead: bool = cost == 2) -> tuple[Tree, Tree]:
                restart = is_restart(run.num_steps, self.hyperparams.restart_every)
                terms = self.hyperparams, restart, problem.projection and problem.project
                ahead, velocity = look_ahead(run.params, run.state, run.value, *terms)
                value = problem.value(ahead) if looks_ahead else run.value
                return commit(run.params, velocity, value, *terms)

            run = take_steps(problem, run, limits, stepper, cost, self.step_cost() == cost)
        return run

    def report(self, run: Run) -> dict[str, Any]:
        return {"hyperparams": self.hyperparams}
