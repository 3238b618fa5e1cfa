"""Tells the user why a solve failed and what to try."""

from typing import NamedTuple

import numpy as np

from megjax._backend.products import chosen_precision, with_products
from megjax._core.solution import Solution, Status

# A likely relative error above this deserves a warning.
_LOST_DIGITS = 0.01

NO_PROJECTION = (
    "`projection` moves its own result, which a true projection never does, so the point returned "
    "is not an equilibrium. If it is the proximal map of a penalty, such as a soft threshold, it "
    "needs the step: pass it as `prox`, a function `prox(params, step)`, or use `megjax.penalties`."
)
NO_PROX = (
    "`prox` moves its own result even at a step of 0, which a true proximal map never does, so the "
    "point returned is not an equilibrium. It must scale the penalty by its second argument: a "
    "soft threshold shrinks by `step * weight`, and not by `weight`."
)
_CHECK_CONSTRAINTS = (
    "check that the constraints are feasible, and that the owners of any `private` one can meet it."
)


class Clues(NamedTuple):
    """What is known of a failed solve besides its `Solution`.

    Attributes:
        name: that of its method if it tuned itself, and otherwise None.
        method_projects: whether its optimizer has a projection of its own.
        method_strays: whether it is `auto_meg` without the projection that the game has.
        field_fell: whether the field decreased in the direction that the run moved.
        unbounded: whether the players' own params ran off.
        prices_ran_off: whether the constraints' prices did.
        violation: names the constraint that the result violates most, beyond rounding.
        preconditioned: whether its linear solves used the user's preconditioner.
    """

    name: str | None
    method_projects: bool
    method_strays: bool
    field_fell: bool
    unbounded: bool
    prices_ran_off: bool
    violation: str | None
    preconditioned: bool


def unstable_eigenvalue(spectrum: np.ndarray) -> complex | None:
    """Returns the leftmost eigenvalue, if its real part is negative beyond rounding."""
    leftmost = complex(spectrum[np.argmin(spectrum.real)])
    noise = np.sqrt(with_products(float(np.finfo(spectrum.dtype).eps))) * np.abs(spectrum).max()
    return leftmost if leftmost.real < -noise else None


def _stalled(solution: Solution) -> str:
    remedies = "loosen `rtol` or `atol`, or rid the field of large offsets that cancel"
    if solution.residual.dtype != np.float64:
        remedies = 'use float64, by `jax.config.update("jax_enable_x64", True)`, '
        remedies += "or loosen `rtol` or `atol`"
    eps = float(np.finfo(solution.residual.dtype).eps)
    if with_products(eps) > eps:
        remedies = (
            f'`jax_default_matmul_precision` is "{chosen_precision()}", so GPUs and TPUs multiply '
            "float32 matrices coarsely. Leave it unset, or loosen `rtol` or `atol`"
        )
    return (
        f"The residual stopped falling. If it is tiny, rounding is the limit: {remedies}. If it is "
        "not, the game may have no solution that can be reached from this start."
    )


def _by_status(solution: Solution, self_tuned: bool) -> str:
    steps = "Use smaller steps, or `method=None` to have them tuned."
    priced = solution.multipliers is not None
    culprit = "The field, a constraint or its gradient" if priced else "The field"
    return {
        Status.MAX_EVALS: "Raise `max_evals`, or pass this `Solution` as the next start.",
        Status.DIVERGED: (
            "The iterates drifted on, and the residual did not fall. The game may have no solution."
            if self_tuned
            else f"The iterates ran off without bound. {steps}"
        ),
        Status.NONFINITE: f"{culprit} returned NaN or infinity. "
        + (
            "Start inside its domain, and check `args`."
            if int(solution.num_steps) == 0
            else f"{steps} If it has a domain, pass a `projection` onto it."
        ),
        Status.STALLED: _stalled(solution),
    }[Status(int(solution.status))]


def failure_message(solution: Solution, clues: Clues) -> str:
    """Returns the text of the warning for a concrete solution that did not converge."""
    status, self_tuned = Status(int(solution.status)), clues.name is not None
    advice = _by_status(solution, self_tuned)
    error = np.inf if solution.backward_error is None else float(solution.backward_error)
    faded = solution.residual < np.finfo(solution.residual.dtype).tiny and not error < 1
    if clues.method_projects and solution.residual_step is None:
        advice = "`method` has a projection that the residual ignores. Pass it to `solve` too."
    elif clues.method_strays:
        advice = "`auto_meg` must know the set. Pass it too: `auto_meg(projection=...)`."
    elif status == Status.STALLED and faded:
        advice = (
            "The field has underflowed to 0 on a plateau, or its terms have cancelled there, which "
            "is no solution. Start nearer to one, bound the params, or check that the game has one."
        )
    elif clues.field_fell:
        advice = (
            "The field decreased in the direction that the run moved, so the game is not monotone, "
            "and another start may do better. If it should be monotone, check its sign: a field is "
            "the gradient of each player's loss, negated for those who `maximize`."
        )
        if clues.violation is not None:
            advice += f" But {clues.violation} too, so first {_CHECK_CONSTRAINTS}"
    elif clues.unbounded and self_tuned and status == Status.DIVERGED:
        advice = (
            "The params ran off and the residual did not fall, so the game seems unbounded: a "
            "player can lower their loss for ever. Add the bound or the cost that would stop them."
        )
        # Any point on the way out violates the constraints a little, so only the prices can tell.
        if clues.prices_ran_off:
            advice += f" But the prices ran off too, so first {_CHECK_CONSTRAINTS}"
    elif clues.violation is not None and status != Status.NONFINITE:
        advice += f" At that point, {clues.violation}, so {_CHECK_CONSTRAINTS}"
    elif clues.unbounded and self_tuned:
        advice += " The params have grown a thousandfold or more, so the game may be unbounded."
    if clues.preconditioned and status != Status.NONFINITE:
        advice += (
            " First try without the `preconditioner`: one that returns zeros or NaN, or is far "
            "from the inverse Jacobian, keeps a solve from converging."
        )
    elif clues.name == "meg" and status != Status.NONFINITE:
        advice += ' `method="gmres"` holds more memory, and can need far fewer evaluations.'
    local = f" and backward error {error:.2g}" if np.isfinite(error) else ""
    return (
        f"`solve` did not converge: {status.name} after {int(solution.num_evals)} evaluations. "
        f"The point returned has residual {float(solution.residual):.3g}{local}. {advice}"
    )


def lost_digits_message(likely_error: float, dtype: np.dtype) -> str | None:
    """Returns the warning for a converged solve whose conditioning makes a large error likely."""
    if not likely_error > _LOST_DIGITS or dtype == np.float64:
        return None
    return (
        f"`solve` converged, but the game is so ill conditioned that in {dtype} its answer may be "
        f"wrong by {min(likely_error, 1):.0%} or more. Use float64, by "
        '`jax.config.update("jax_enable_x64", True)`.'
    )
