"""The state of a solve in progress, and what a method must offer to drive it.

A *verdict* is the driver's look at the current point, which may end the run. A *turn* is what the
method does between two verdicts.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from megjax._backend.arrays import xp
from megjax._core.problem import Problem
from megjax._core.solution import Scaling
from megjax._core.tree import FALSE, TRUE, Array, Tree, cast, divide, epsilon, int32, multiply, norm
from megjax._solver.history import Recorder

RUNNING = int32(-1)
DEFAULT_MAX_EVALS = 100_000
# Counts are int32, and the loop needs room above the budget.
MOST_EVALS = 2**30
# A stepped solve compiles an inner loop after this many turns of it, which by then have taken about
# as long as compiling does.
TURNS_BEFORE_COMPILING = 2000


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        rtol: the tolerance as a share of the first residual.
        atol: the absolute tolerance.
        max_evals: the budget.
        may_certify: whether a certified point converges if the tolerance is out of reach.
        must_certify: whether only a certified point converges.
        warm: whether the start is an earlier answer. Its residual is then no yardstick.
        goal: a merit, as in `Run`, that must be reached besides the tolerance.
        typical: the user's typical size of each param, or None.
    """

    rtol: Any
    atol: Any
    max_evals: Any
    may_certify: Any
    must_certify: Any
    warm: Any = FALSE
    goal: Any = np.float32(np.inf)
    typical: Tree = None


class Monitor(NamedTuple):
    """What the verdicts so far have recorded. A *merit* is explained in `Run`.

    Attributes:
        at_start: whether the start is yet to be judged.
        first_residual: the residual at the start.
        last_residual: the residual at the last verdict.
        residual_floor: the residual that rounding would leave, by the last probes, or 0.
        merit_goal: the merit to reach before the next probes.
        next_probe_at: the earliest `num_evals` at which stagnation calls for probes again.
        progress_at: `num_evals` at the last progress.
        least_merit: the least merit so far.
        least_error: the least backward error so far.
        best_residual: the residual of the point to return.
        best_error: the backward error of that point, or infinity if it was not measured.
    """

    at_start: Array
    first_residual: Array
    last_residual: Array
    residual_floor: Array
    merit_goal: Array
    next_probe_at: Array
    progress_at: Array
    least_merit: Array
    least_error: Array
    best_residual: Array
    best_error: Array

    def tolerance(self, limits: Limits) -> Array:
        """Returns the residual that meets `rtol` and `atol`."""
        return limits.atol + limits.rtol * self.first_residual

    def target(self, limits: Limits) -> Array:
        """Returns the residual at which the run may try to end."""
        floor = xp.where(limits.may_certify, self.residual_floor, 0)
        reachable = xp.maximum(self.tolerance(limits), floor)
        # A warm start may already be the answer, so only the certificate can judge it.
        return xp.where(limits.warm & limits.must_certify, np.inf, reachable)


def first_monitor(residual: Array, limits: Limits) -> Monitor:
    """Returns the monitor of a run that starts with this `residual`."""
    unknown = residual.dtype.type(np.inf)
    return Monitor(
        at_start=TRUE,
        first_residual=residual,
        last_residual=residual,
        residual_floor=residual.dtype.type(0),
        merit_goal=cast(limits.goal, residual.dtype),
        next_probe_at=int32(0),
        progress_at=int32(0),
        least_merit=unknown,
        least_error=unknown,
        best_residual=residual,
        best_error=unknown,
    )


class Run(NamedTuple):
    """A solve in progress.

    Attributes:
        params: the current point, in the coordinates of `scaling`.
        value: the field there, likewise.
        scaling: the method's change of units, or None.
        units: what the driver needs to renew those, or None.
        rescaled: whether they have just changed.
        longest_turn: the evaluations after which the method should let the driver look again.
        pause_at: the `num_evals` at which that is due.
        step: the η of the natural residual in those units, or None without a projection.
        best: the point to return, in the problem's own units.
        merit: the logarithm of the share of the first residual that is left, in the norm that the
            method works in. It sees a player whose units are too small to show in the user's norm.
        relative_residual: in self-tuning, that residual over the Jacobian's norm times the params'.
            It is the backward error as the method sees it, and is 0 until it is known.
        condition: likewise, the Jacobian's condition number as far as it is known, or 1.
        status: a `Status`, or `RUNNING`.
        num_steps: steps so far.
        num_evals: evaluations so far.
        monitor: the verdicts' records.
        recorder: the history, or None.
        state: the method's own state.
    """

    params: Tree
    value: Tree
    scaling: Scaling | None
    units: Any
    rescaled: Array
    longest_turn: Array
    pause_at: Array
    step: Array
    best: Tree
    merit: Array
    relative_residual: Array
    condition: Array
    status: Array
    num_steps: Array
    num_evals: Array
    monitor: Monitor
    recorder: Recorder | None
    state: Any

    @property
    def running(self) -> Array:
        """Whether no verdict has ended the run."""
        return self.status == RUNNING

    @property
    def evals_since_progress(self) -> Array:
        """For how long the run has stagnated."""
        return self.num_evals - self.monitor.progress_at

    @property
    def is_within_rounding(self) -> Array:
        """Whether the method sees a backward error of at most one rounding error."""
        is_known = self.relative_residual > 0
        return is_known & (self.relative_residual <= epsilon(self.params))

    def game(self, problem: Problem) -> Problem:
        """Returns the problem in the run's coordinates."""
        columns, rows = self.scaling or (None, None)
        return dataclasses.replace(problem, step=self.step, columns=columns, rows=rows)

    def unscaled(self) -> tuple[Tree, Tree]:
        """Returns the current point and the field there, in the problem's own units."""
        columns, rows = self.scaling or (None, None)
        return multiply(self.params, columns), divide(self.value, rows)

    def residual(self, problem: Problem) -> Array:
        """Returns the residual at the current point, in the problem's own units."""
        return norm(problem.natural(*self.unscaled()))

    def aim(self, limits: Limits) -> Array:
        """Returns the share of the residual that may be left when a verdict is next worthwhile."""
        for_target = self.monitor.target(limits) / self.monitor.last_residual
        for_goal = xp.exp(self.monitor.merit_goal - self.merit)
        return xp.fmin(for_target, for_goal)

    def budget(self, limits: Limits) -> Array:
        """Returns the evaluations that may still be spent, which is none once the run has ended."""
        return xp.where(self.running, limits.max_evals - self.num_evals, int32(0))


class Method(Protocol):
    """A way to improve a run. Implementations are pytrees."""

    @property
    def heeds_losses(self) -> bool:
        """Whether it can step back from where a loss is NaN, so that the field should be too."""

    @property
    def returns_last(self) -> bool:
        """Whether a run that spends its budget returns its last iterate, and not its best."""

    def is_valid(self) -> Any:
        """Returns whether the method's traced settings are in range."""

    def step_cost(self) -> Any:
        """Returns the fewest evaluations with which `advance` can do anything."""

    def init(self, problem: Problem, params: Tree) -> Any:
        """Returns the method's state at the start."""

    def is_stuck(self, problem: Problem, run: Run, residual: Array, normwise_error: Array) -> Array:
        """Returns whether a stagnant run is hopeless, at this residual and normwise error."""

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        """Takes steps towards `run.aim`, within `run.budget`, and keeps the merit and history."""

    def report(self, problem: Problem, run: Run) -> dict[str, Any]:
        """Returns the fields of `Solution` that the method knows best."""
