"""Tells the user why a solve failed and what to try."""

import numpy as np

from megjax._core.solution import Solution, Status


def unstable_eigenvalue(spectrum: np.ndarray) -> complex | None:
    """Returns the leftmost eigenvalue, if its real part is negative beyond rounding."""
    leftmost = complex(spectrum[np.argmin(spectrum.real)])
    noise = np.sqrt(np.finfo(spectrum.dtype).eps) * np.abs(spectrum).max()
    return leftmost if leftmost.real < -noise else None


def explain(solution: Solution, self_tuned: bool, method_projects: bool) -> str:
    """Returns the text of the warning for a concrete solution that did not converge."""
    status = Status(int(solution.status))
    steps = "Use smaller steps, or `method=None` to have them tuned."
    advice = {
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
        Status.STALLED: "The residual stopped falling. If it is tiny, rounding is the limit: "
        "loosen `rtol` or `atol`, or use float64. If not, the game may have no solution that "
        "can be reached from this start.",
    }[status]
    if method_projects and solution.residual_step is None:
        advice = "`method` has a projection that the residual ignores. Pass it to `solve` too."
    if solution.spectrum is not None:
        leftmost = unstable_eigenvalue(np.asarray(solution.spectrum))
        if leftmost is not None:
            advice += (
                " The Jacobian has estimated eigenvalues with negative real part, such as "
                f"{leftmost:.3g}, so the game is not monotone here, and that can prevent "
                "convergence. Check the signs of the losses (`maximize`), regularize, or try "
                "another start."
            )
    return (
        f"`solve` did not converge: {status.name} after {int(solution.num_evals)} evaluations. "
        f"The point returned has residual {float(solution.residual):.3g}. {advice}"
    )
