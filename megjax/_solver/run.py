"""The state of a solve in progress, and what a method must offer to drive it."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from megjax._core.problem import Problem
from megjax._core.solution import Scaling
from megjax._core.tree import Tree, divide, epsilon, is_double, multiply
from megjax._solver.history import Recorder

RUNNING = -1
DEFAULT_MAX_EVALS = 100_000
# A residual that has grown by this factor is far above any transient.
EXPLOSION = 1e8
# From a warm start the first residual is tiny, yet methods such as Adam take a full step. There,
# growth is measured from the change in the field over this share of the params.
_WARM_SHARE = 1e-6


def default_rtol(params: Tree) -> float:
    """Returns the relative tolerance that suits the coarsest dtype among `params`."""
    return 1e-8 if is_double(params) else max(1e-5, 4 * epsilon(params))


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        rtol: the tolerance as a share of the first residual.
        atol: the absolute tolerance.
        max_evals: the budget.
        accepts_floor: whether a residual at the rounding floor counts as converged.
        local: whether convergence also needs a small backward error.
        affine: not None if the field is known to be affine, and the start is 0. Each entry's
            backward error is then a share of the typical size, where that exceeds its own.
    """

    rtol: Any
    atol: Any
    max_evals: Any
    accepts_floor: Any
    local: Any = False
    affine: tuple[()] | None = None


class Ledger(NamedTuple):
    """What the verdicts so far have recorded. A *merit* is explained in `Run`.

    Attributes:
        initial: the residual at the start.
        initial_floor: the rounding floor at the start, or 0 if it was not measured.
        judged: the residual at the last verdict.
        best_residual: the residual at the point to return.
        best_merit: the least merit so far.
        best_at: `num_evals` at the last progress, or 0 before the first verdict.
        probe_at: the earliest `num_evals` at which a lull calls for probes again.
        goal: the merit to reach before the backward error is measured again.
        backward_error: at the point to return, or infinity if it was not measured there.
        least_error: the least backward error so far.
    """

    initial: jax.Array
    initial_floor: jax.Array
    judged: jax.Array
    best_residual: jax.Array
    best_merit: jax.Array
    best_at: jax.Array
    probe_at: jax.Array
    goal: jax.Array
    backward_error: jax.Array
    least_error: jax.Array

    def tolerance(self, limits: Limits) -> jax.Array:
        """Returns the residual that meets `rtol` and `atol`."""
        return limits.atol + limits.rtol * self.initial

    def ceiling(self, eps: float) -> jax.Array:
        """Returns the residual that counts as divergence, for params of precision `eps`."""
        return EXPLOSION * jnp.maximum(self.initial, self.initial_floor * (_WARM_SHARE / eps))


class Run(NamedTuple):
    """A solve in progress.

    Attributes:
        params: the current point, in the coordinates of `scaling`.
        value: the field there, likewise.
        scaling: the method's change of units, or None.
        best: the point to return, in the problem's own units like all that follows.
        residual: the last finite residual.
        merit: the logarithm of the share of the first residual that is left, in the norm that the
            method works in. It sees a player whose units are too small to show in `residual`.
        status: a `Status`, or `RUNNING`.
        num_steps: steps so far.
        num_evals: evaluations so far.
        ledger: the verdicts' records.
        recorder: the history, or None.
        state: the method's own state.
    """

    params: Tree
    value: Tree
    scaling: Scaling | None
    best: Tree
    residual: jax.Array
    merit: jax.Array
    status: jax.Array
    num_steps: jax.Array
    num_evals: jax.Array
    ledger: Ledger
    recorder: Recorder | None
    state: Any

    @property
    def running(self) -> jax.Array:
        """Whether no verdict has been reached."""
        return self.status == RUNNING

    def unscaled(self) -> tuple[Tree, Tree]:
        """Returns the current point and the field there, in the problem's own units."""
        if self.scaling is None:
            return self.params, self.value
        return multiply(self.params, self.scaling.params), divide(self.value, self.scaling.field)

    def scalars(self) -> "Run":
        """Returns the run without its arrays, for `one_kernel`."""
        return self._replace(
            params=None, value=None, scaling=None, best=None, recorder=None, state=None
        )

    def aim(self, limits: Limits) -> jax.Array:
        """Returns the share of the residual that may be left when a verdict is next worthwhile."""
        return jnp.fmin(
            self.ledger.tolerance(limits) / self.residual, jnp.exp(self.ledger.goal - self.merit)
        )

    def budget(self, limits: Limits) -> jax.Array:
        """Returns the evaluations that may still be spent: none after a verdict."""
        return jnp.where(self.running, limits.max_evals - self.num_evals, 0)


class Method(Protocol):
    """A way to improve a run. Implementations are pytrees."""

    @property
    def adaptive(self) -> bool:
        """Whether it searches by itself. Then it keeps `Run.merit`, and a long lull is a stall."""

    def is_valid(self) -> Any:
        """Returns whether the method's traced settings are in range."""

    def step_cost(self) -> Any:
        """Returns the fewest evaluations with which `advance` can do anything."""

    def init(self, params: Tree) -> Any:
        """Returns the method's state at the start."""

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        """Takes a few steps within `run.budget`, and leaves the point alone if that is 0."""

    def report(self, run: Run) -> dict[str, Any]:
        """Returns the fields of `Solution` that the method knows best."""
