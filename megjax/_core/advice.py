"""Tells the user why a solve failed and what to try."""

from typing import NamedTuple

import numpy as np

from megjax._core.solution import Solution, Status


class Clues(NamedTuple):
    """What is known of a failed solve besides its `Solution`.

    Attributes:
        self_tuned: whether it had no `method`.
        method_projects: whether its optimizer has a projection of its own.
        reversed_sign: whether the field fell along the way that the run went.
        violation: names the constraint that the result violates most, if it violates any.
    """

    self_tuned: bool
    method_projects: bool
    reversed_sign: bool
    violation: str | None


def unstable_eigenvalue(spectrum: np.ndarray) -> complex | None:
    """Returns the leftmost eigenvalue, if its real part is negative beyond rounding."""
    leftmost = complex(spectrum[np.argmin(spectrum.real)])
    noise = np.sqrt(np.finfo(spectrum.dtype).eps) * np.abs(spectrum).max()
    return leftmost if leftmost.real < -noise else None


def _stalled(solution: Solution) -> str:
    mends = "loosen `rtol` or `atol`, or rid the field of large offsets that cancel"
    if solution.residual.dtype != np.float64:
        mends = (
            'use float64, by `jax.config.update("jax_enable_x64", True)`, or loosen `rtol` or '
            "`atol`. GPUs and TPUs multiply float32 matrices coarsely, unless you set "
            '`jax.default_matmul_precision("highest")`'
        )
    return (
        f"The residual stopped falling. If it is tiny, rounding is the limit: {mends}. If it is "
        "not, the game may have no solution that can be reached from this start."
    )


def _by_status(solution: Solution, self_tuned: bool) -> str:
    steps = "Use smaller steps, or `method=None` to have them tuned."
    return {
        Status.MAX_EVALS: "Raise `max_evals`, or go on from `solution.params`.",
        Status.DIVERGED: (
            "The iterates drifted on without a gain. The game may have no solution."
            if self_tuned
            else f"The iterates ran off without bound. {steps}"
        ),
        Status.NONFINITE: "The field returned NaN or infinity. "
        + (
            "Start inside its domain, and check `args`."
            if int(solution.num_steps) == 0
            else f"{steps} If it has a domain, pass a `projection` onto it."
        ),
        Status.STALLED: _stalled(solution),
    }[Status(int(solution.status))]


def failure_message(solution: Solution, clues: Clues) -> str:
    """Returns the text of the warning for a concrete solution that did not converge."""
    status, advice = Status(int(solution.status)), _by_status(solution, clues.self_tuned)
    if clues.method_projects and solution.residual_step is None:
        advice = "`method` has a projection that the residual ignores. Pass it to `solve` too."
    elif clues.reversed_sign:
        advice = (
            "The field's sign seems to be reversed: it falls as the params rise, so each step "
            "leads away from a solution. A field is the gradient of each player's loss. Negate "
            "it, or check which players `maximize`."
        )
    elif clues.violation is not None and status != Status.NONFINITE:
        advice += f" At that point, {clues.violation}, so check that the constraints are feasible."
    if solution.spectrum is not None:
        leftmost = unstable_eigenvalue(np.asarray(solution.spectrum))
        if leftmost is not None:
            advice += (
                " The Jacobian has estimated eigenvalues with negative real part, such as "
                f"{leftmost:.3g}, so the game is not monotone here, and that can prevent "
                "convergence. Check the signs of the losses (`maximize`), regularize, or try "
                "another start."
            )
    error = np.inf if solution.backward_error is None else float(solution.backward_error)
    local = f" and backward error {error:.2g}" if np.isfinite(error) else ""
    return (
        f"`solve` did not converge: {status.name} after {int(solution.num_evals)} evaluations. "
        f"The point returned has residual {float(solution.residual):.3g}{local}. {advice}"
    )
