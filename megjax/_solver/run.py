"""The state of a solve in progress, and what a method must offer to drive it."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from megjax._core.problem import Problem
from megjax._core.tree import Tree, epsilon
from megjax._solver.history import Recorder

RUNNING = -1
DEFAULT_MAX_EVALS = 100_000


def default_rtol(params: Tree) -> float:
    """Returns the relative tolerance that suits the coarsest dtype among `params`."""
    eps = epsilon(params)
    return 1e-8 if eps < 1e-10 else 1e-5 if eps < 1e-6 else 4 * eps


class Limits(NamedTuple):
    """When to stop. With `accepts_floor`, a residual at the rounding floor counts as converged."""

    rtol: Any
    atol: Any
    max_evals: Any
    accepts_floor: Any


class Run(NamedTuple):
    """A solve in progress.

    Attributes:
        params: the current point.
        value: the field there.
        residual: the last finite residual.
        initial: the residual at the start.
        status: a `Status`, or `RUNNING`.
        num_steps: steps so far.
        num_evals: evaluations so far.
        best: the point to return.
        best_residual: the residual there.
        best_at: `num_evals` when `best` was found.
        probe_at: the earliest `num_evals` at which to measure the rounding floor again.
        initial_floor: the rounding floor at the start, or 0 if it was not measured.
        judged: the residual at the last verdict.
        recorder: the history, or None.
        state: the method's own state.
    """

    params: Tree
    value: Tree
    residual: jax.Array
    initial: jax.Array
    status: jax.Array
    num_steps: jax.Array
    num_evals: jax.Array
    best: Tree
    best_residual: jax.Array
    best_at: jax.Array
    probe_at: jax.Array
    initial_floor: jax.Array
    judged: jax.Array
    recorder: Recorder | None
    state: Any

    @property
    def running(self) -> jax.Array:
        """Whether no verdict has been reached."""
        return self.status == RUNNING

    def tolerance(self, limits: Limits) -> jax.Array:
        """Returns the residual to reach."""
        return limits.atol + limits.rtol * self.initial

    def ceiling(self) -> jax.Array:
        """Returns the residual that counts as divergence.

        It is far above any transient. From a warm start it follows the field's size instead of
        the tiny first residual, because methods such as Adam take a full step regardless.
        """
        size = jnp.maximum(self.initial, self.initial_floor * (1e-6 / epsilon(self.params)))
        return 1e8 * size

    def budget(self, limits: Limits) -> jax.Array:
        """Returns the evaluations that may still be spent: none after a verdict."""
        return jnp.where(self.running, limits.max_evals - self.num_evals, 0)


class Method(Protocol):
    """A way to improve a run. Implementations are pytrees."""

    @property
    def adaptive(self) -> bool:
        """Whether it searches by itself: then a long lull is a stall, and the best point counts."""

    def is_valid(self) -> Any:
        """Returns whether the method's traced settings are in range."""

    def step_cost(self) -> Any:
        """Returns the fewest evaluations with which `advance` can do anything."""

    def init(self, params: Tree) -> Any:
        """Returns the method's state at the start."""

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        """Takes a few steps within `run.budget`, and leaves the point alone if that is 0."""

    def report(self, run: Run) -> dict[str, Any]:
        """Returns the fields of `Solution` that describe the method."""
