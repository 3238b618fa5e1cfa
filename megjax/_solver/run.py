"""The state of a solve in progress, and what a method must offer to drive it."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from megjax._backend.arrays import xp
from megjax._core.problem import Problem
from megjax._core.solution import Scaling
from megjax._core.tree import Array, Tree, divide, multiply, norm
from megjax._solver.history import Recorder

RUNNING = np.int32(-1)
DEFAULT_MAX_EVALS = 100_000
# Counts are int32, and the loop needs room above the budget.
MOST_EVALS = 2**30


class Limits(NamedTuple):
    """When to stop.

    Attributes:
        rtol: the tolerance as a share of the first residual.
        atol: the absolute tolerance.
        max_evals: the budget.
        may_certify: whether a certified point converges if the tolerance is out of reach.
        must_certify: whether only a certified point converges.
        warm: whether the start is an earlier answer. Its residual is then no yardstick.
        goal: a merit that must be reached besides the tolerance.
        typical: the user's typical size of each param, or None.
    """

    rtol: Any
    atol: Any
    max_evals: Any
    may_certify: Any
    must_certify: Any
    warm: Any = np.False_
    goal: Any = np.float32(np.inf)
    typical: Tree = None


class Ledger(NamedTuple):
    """What the verdicts so far have recorded. A *merit* is explained in `Run`.

    Attributes:
        fresh: whether the start is yet to be judged.
        initial: the residual at the start.
        judged: the residual at the last verdict.
        floor: the residual that rounding would leave, by the last probes, or 0.
        goal: the merit to reach before the next probes.
        probe_at: the earliest `num_evals` at which a lull calls for probes again.
        gained_at: `num_evals` at the last progress.
        least_merit, least_error: the least merit and backward error so far.
        residual, error: those of the point to return. The second is infinite if not measured.
    """

    fresh: Array
    initial: Array
    judged: Array
    floor: Array
    goal: Array
    probe_at: Array
    gained_at: Array
    least_merit: Array
    least_error: Array
    residual: Array
    error: Array

    def tolerance(self, limits: Limits) -> Array:
        """Returns the residual that meets `rtol` and `atol`."""
        return limits.atol + limits.rtol * self.initial

    def target(self, limits: Limits) -> Array:
        """Returns the residual at which the run may try to end."""
        reachable = xp.maximum(self.tolerance(limits), xp.where(limits.may_certify, self.floor, 0))
        return xp.where(limits.warm & limits.must_certify, np.inf, reachable)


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
        relative: in self-tuning, that residual over the Jacobian's norm times the params'. It is
            the backward error as the method sees it, and is 0 until it is known.
        condition: likewise, the Jacobian's condition number as far as it is known, or 1.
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
    units: Any
    rescaled: Array
    longest_turn: Array
    pause_at: Array
    step: Array
    best: Tree
    merit: Array
    relative: Array
    condition: Array
    status: Array
    num_steps: Array
    num_evals: Array
    ledger: Ledger
    recorder: Recorder | None
    state: Any

    @property
    def running(self) -> Array:
        """Whether no verdict has been reached."""
        return self.status == RUNNING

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
        ledger = self.ledger
        return xp.fmin(ledger.target(limits) / ledger.judged, xp.exp(ledger.goal - self.merit))

    def budget(self, limits: Limits) -> Array:
        """Returns the evaluations that may still be spent: none after a verdict."""
        return xp.where(self.running, limits.max_evals - self.num_evals, np.int32(0))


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

    def is_stuck(self, problem: Problem, run: Run, residual: Array, overall: Array) -> Array:
        """Returns whether a lull is hopeless, at this residual and overall backward error."""

    def advance(self, problem: Problem, run: Run, limits: Limits) -> Run:
        """Takes steps towards `run.aim`, within `run.budget`, and keeps the merit and history."""

    def report(self, problem: Problem, run: Run) -> dict[str, Any]:
        """Returns the fields of `Solution` that the method knows best."""
