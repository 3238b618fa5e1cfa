"""An optax optimizer as the method of a solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from megjax._core.problem import Problem
from megjax._core.staging import Staged, stage
from megjax._core.tree import Tree, all_finite
from megjax._optim.stepping import find_state
from megjax._solver.fixed import take_steps
from megjax._solver.run import Limits, Run


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedOptax:
    """An optax optimizer. `calls` is its number of `update` calls in a step: 2 for `meg`."""

    initialize: Staged
    update: Staged
    calls: int = dataclasses.field(metadata={"static": True})
    adaptive = False

    def is_valid(self) -> bool:
        return True

    def step_cost(self) -> int:
        return self.calls

    def init(self, params: Tree) -> Any:
        return self.initialize(params)

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        def stepper(run: Run) -> tuple[Tree, Any]:
            params, state = self.update(run.value, run.state, run.params)
            if self.calls == 2:
                ahead = problem.project(params)
                value = problem.value(ahead)
                params, state = self.update(value, state, ahead)
                # `meg` would retry from its anchor, and a solve would meet the same NaN for ever.
                finite = all_finite(value)
                params = jax.tree.map(lambda x: jnp.where(finite, x, jnp.nan), params)
            return problem.project(params), state

        return take_steps(problem, run, limits, stepper, self.calls)

    def report(self, run: Run) -> dict[str, Any]:
        return {}


def _apply(update: Callable[..., Any], value: Tree, state: Any, params: Tree) -> tuple[Tree, Any]:
    updates, state = update(value, state, params)
    return optax.apply_updates(params, updates), state


def _initialize(optimizer: tuple[Callable[..., Any], Callable[..., Any]], params: Tree) -> Any:
    """Returns the initial state in the dtypes that `update` gives it, as a loop needs."""
    init, update = optimizer
    state = init(params)
    _, updated = jax.eval_shape(lambda state: _apply(update, params, state, params), state)
    return jax.tree.map(lambda x, like: jnp.asarray(x).astype(like.dtype), state, updated)


def _update(update: Callable[..., Any], value: Tree, state: Any, params: Tree) -> tuple[Tree, Any]:
    params, updated = _apply(update, value, state, params)
    return params, jax.tree.map(lambda x, like: jnp.asarray(x).astype(like.dtype), updated, state)


def fixed_optax(optimizer: optax.GradientTransformation, params: Tree) -> FixedOptax:
    """Stages an optimizer for params of this layout."""
    initialize = stage(_initialize, (optimizer.init, optimizer.update), params)
    state = jax.eval_shape(lambda params: initialize(params), params)
    update = stage(_update, optimizer.update, params, state, params)
    return FixedOptax(initialize, update, 1 if find_state(state) is None else 2)
