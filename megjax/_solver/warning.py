"""The warning after a solve, where its result can be read. `_core/advice.py` has the words."""

from typing import Any

import jax

from megjax._core.advice import NO_PROJECTION, NO_PROX, Clues, failure_message, lost_digits_message
from megjax._core.checks import check_finite_start, is_readable
from megjax._core.constraints import JointField
from megjax._core.fields import Field
from megjax._core.problem import Problem
from megjax._core.solution import Solution, Status
from megjax._core.tree import Tree
from megjax._geometry.certificate import precision
from megjax._optim.stepping import find_auto_state, find_state
from megjax._solver.optimizers import FixedAuto, FixedOptax
from megjax._solver.run import Method
from megjax._solver.signs import Signs
from megjax._solver.tuned import SelfTuning


def _clues(
    field: Field,
    start: Tree,
    args: tuple[Any, ...],
    method: Method,
    problem: Problem,
    found: Solution,
    signs: Signs,
) -> Clues:
    """Gathers what is known of a failure, or raises if the start was to blame."""
    check_finite_start(start)
    first_state = method.initialize(start) if isinstance(method, FixedOptax) else None
    own_state = find_state(first_state) or find_auto_state(first_state)
    optimizer_projects = own_state is not None and bool(own_state.constrained)
    is_constrained = found.residual_step is not None
    probes_stray = isinstance(method, FixedAuto) and not optimizer_projects and is_constrained

    violation = None
    if isinstance(field, JointField) and found.multipliers is not None and is_readable(found):
        violation = field.worst_violation(found.params, args, precision(found.params).limit)
    name = method.solver.name if isinstance(method, SelfTuning) else None
    # Neither a given method nor the smoothed model of "newton" calls a preconditioner.
    may_precondition = name is not None and problem.smoothed is None
    return Clues(
        name=name,
        method_projects=optimizer_projects,
        method_strays=probes_stray,
        field_fell=bool(signs.field_fell),
        unbounded=bool(signs.players_ran_off),
        prices_ran_off=bool(signs.prices_ran_off),
        violation=violation,
        preconditioned=problem.preconditioner is not None and may_precondition,
    )


def warning_for(
    solution: Solution,
    signs: Signs,
    field: Field,
    start: Tree,
    args: tuple[Any, ...],
    method: Method,
    problem: Problem,
) -> str | None:
    """Returns what to warn of, or None."""
    status, signs = jax.device_get((solution.status, signs))
    if signs.improper:
        return NO_PROX if problem.nonsmooth else NO_PROJECTION
    if status == Status.CONVERGED:
        return lost_digits_message(float(signs.likely_error), solution.residual.dtype)
    with jax.transfer_guard("allow"):  # Explaining a failure reads the start and the result.
        clues = _clues(field, start, args, method, problem, solution, signs)
        return failure_message(solution, clues)
