"""An optax optimizer as the method of a solve."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._backend.arrays import xp
from megjax._backend.control import repeat
from megjax._backend.staging import Staged, stage
from megjax._backend.stepping import compiled_once_earned
from megjax._core.problem import Problem
from megjax._core.tree import Tree, all_finite
from megjax._optim.iterates import iterate_of
from megjax._optim.stepping import find_auto_state, find_state
from megjax._solver.fixed import GivenMethod, take_steps
from megjax._solver.run import TURNS_BEFORE_COMPILING, Limits, Run

# Wrappers such as `optax.chain` hide the signature of `update`, so only its error tells that it
# misses one of the arguments by which optax passes a loss.
_ASKS_FOR_A_LOSS = re.compile(r"missing .*'value'|\b(value_fn|obj_fn|grad_fn)\b")


# `auto_meg` runs as in a user's loop, whose params are mostly probes. So its iterate is evaluated
# apart, once after this many calls.
_AUTO_CALLS = 12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedOptax(GivenMethod):
    """An optax optimizer. `calls` is its number of `update` calls in a step: 2 for `meg`."""

    initialize: Staged
    update: Staged
    calls: int = dataclasses.field(metadata={"static": True})

    def is_valid(self) -> bool:
        return True

    def step_cost(self) -> int:
        return self.calls

    def init(self, problem: Problem, params: Tree) -> Any:
        return self.initialize(params)

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        return _optax_steps(problem, run.params, self, run, limits)

    def report(self, problem: Problem, run: Run) -> dict[str, Any]:
        return {}


@compiled_once_earned(turns=TURNS_BEFORE_COMPILING)
def _optax_steps(problem: Problem, _: Tree, method: FixedOptax, run: Run, limits: Limits) -> Run:
    def stepper(run: Run) -> tuple[Tree, Any]:
        params, state = method.update(run.value, run.state, run.params)
        if method.calls == 2:
            # The first call of `meg` has only moved to the look-ahead point.
            ahead = problem.project(params)
            value = problem.value(ahead)
            params, state = method.update(value, state, ahead)
            # `meg` would retry from its anchor, and a solve would meet the same NaN for ever.
            finite = all_finite(value)
            params = jax.tree.map(lambda x: xp.where(finite, x, float("nan")), params)
        return problem.project(params), state

    return take_steps(problem, run, limits, stepper, method.calls)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedAuto(FixedOptax):
    """`auto_meg`. Its state is the loop's params and the optimizer's state.

    Attributes:
        iterate: returns the iterate from those two.
    """

    iterate: Staged

    def step_cost(self) -> int:
        return self.calls + 1

    def init(self, problem: Problem, params: Tree) -> Any:
        return params, self.initialize(params)

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        return _auto_steps(problem, run.params, self, run, limits)

    def report(self, problem: Problem, run: Run) -> dict[str, Any]:
        found = find_auto_state(run.state[1])
        assert found is not None
        return {"num_steps": found.count, "hyperparams": found.hyperparams}


@compiled_once_earned(turns=TURNS_BEFORE_COMPILING)
def _auto_steps(problem: Problem, _: Tree, method: FixedAuto, run: Run, limits: Limits) -> Run:
    def call(_: Any, carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        params, state = carry
        return method.update(problem.value(params), state, params)  # type: ignore[no-any-return]

    def stepper(run: Run) -> tuple[Tree, Any]:
        carry = repeat(method.calls, call, run.state)
        return problem.project(method.iterate(*carry)), carry

    return take_steps(problem, run, limits, stepper, method.step_cost())


def _iterate(_: None, params: Tree, state: Any) -> Tree:
    return iterate_of(state, params)


class _WithSlow(NamedTuple):
    """The state of `optax.lookahead`, with its slow params. The solve moves the fast ones."""

    slow: Tree
    inner_state: Any


def _is_lookahead(node: Any) -> bool:
    return isinstance(node, optax.LookaheadState)


def _first_state(init: Callable[..., Any], params: Tree) -> Any:
    # Given plain params, `optax.lookahead` logs a warning. Other optimizers may reject the pair.
    pair = optax.LookaheadParams.init_synced(params)
    with contextlib.suppress(Exception):  # The user's `init` may reject it with any error.
        if _is_lookahead(jax.eval_shape(init, pair)):
            return _WithSlow(params, init(pair))
    state = init(params)
    is_wrapped = any(map(_is_lookahead, jax.tree.leaves(state, is_leaf=_is_lookahead)))
    return _WithSlow(params, state) if is_wrapped else state


def _apply(update: Callable[..., Any], value: Tree, state: Any, params: Tree) -> tuple[Tree, Any]:
    """Calls `update` with the field's `value`, and returns the new params and state."""
    if isinstance(state, _WithSlow):
        pair = optax.LookaheadParams(fast=params, slow=state.slow)
        pair, inner_state = _apply(update, value, state.inner_state, pair)
        return pair.fast, _WithSlow(pair.slow, inner_state)
    updates, state = update(value, state, params)
    return optax.apply_updates(params, updates), state


def _in_dtypes(state: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, other: jnp.asarray(x).astype(other.dtype), state, like)


def _initialize(optimizer: tuple[Callable[..., Any], Callable[..., Any]], params: Tree) -> Any:
    """Returns the initial state in the dtypes that `update` gives it, as a loop needs."""
    init, update = optimizer
    state = _first_state(init, params)
    _, updated = jax.eval_shape(lambda state: _apply(update, params, state, params), state)
    return _in_dtypes(state, updated)


def _update(update: Callable[..., Any], value: Tree, state: Any, params: Tree) -> tuple[Tree, Any]:
    params, updated = _apply(update, value, state, params)
    return params, _in_dtypes(updated, state)


def fixed_optax(
    optimizer: optax.GradientTransformation, params: Tree, name: str = "method"
) -> FixedOptax:
    """Stages an optimizer, which the user passed as `name`, for params of this layout."""
    try:
        initialize = stage(_initialize, (optimizer.init, optimizer.update), params)
    except (TypeError, ValueError) as error:
        if not _ASKS_FOR_A_LOSS.search(str(error)):
            raise
        raise TypeError(
            f"`{name}` is an optimizer that needs a loss, as `optax.lbfgs` and `optax.polyak_sgd` "
            "do, but a game has only a field. Use one that needs only gradients, such as "
            "`optax.adam`, or let `solve` tune itself."
        ) from error
    state = initialize.output_types
    update = stage(_update, optimizer.update, params, state, params)
    if find_auto_state(state) is not None:
        return FixedAuto(initialize, update, _AUTO_CALLS, stage(_iterate, None, params, state))
    is_meg = find_state(state) is not None
    return FixedOptax(initialize, update, calls=2 if is_meg else 1)
