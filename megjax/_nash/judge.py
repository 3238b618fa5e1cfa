"""What the backward error and the eigenvalues on a face prove, and the reason in words."""

from collections.abc import Callable, Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from megjax._backend.arrays import on_numpy
from megjax._core.tree import norm
from megjax._geometry.certificate import precision
from megjax._nash.face import Face
from megjax._nash.players import PRICES
from megjax._nash.stationarity import Survey

Verdict = Literal["certified", "refuted", "undecided"]

# A Hessian is symmetric. One that misses by this many times its noise is no Hessian.
_ASYMMETRY = 10


class Finding(NamedTuple):
    """An eigenvalue in the user's units, what it proves at a stationary point, and why."""

    value: complex
    verdict: Verdict
    reason: str


class Stationarity(NamedTuple):
    """Whether a point is stationary, the tolerance on its residual, and why."""

    holds: bool
    tolerance: float
    reason: str


def judge_stationarity(
    survey: Survey, residual: float, atol: float | None, labels: Sequence[Hashable]
) -> Stationarity:
    """Judges the residual if there is an `atol`, and otherwise the backward error."""
    if atol is not None:
        holds = residual <= atol
        limit = tolerance = float(atol)
        figure = f"the residual is {residual:.3g}"
        remedy = "raise `atol`"
    else:
        error = float(survey.error)
        limit = precision(survey.point).limit
        holds = error <= limit
        # The limit holds for each entry, so what it allows of the norm depends on the direction.
        # The tolerance that is reported must lie on the same side of the residual as the verdict.
        if holds:
            with on_numpy():
                tolerance = max(limit * float(norm(survey.slope)), residual)
        else:
            tolerance = residual * limit / error
        figure = f"the backward error is {error:.2g}"
        remedy = "set `atol`"

    if holds:
        reason = f"Stationary: {figure}, within the tolerance of {limit:.3g}."
    elif atol is None and np.isinf(error):
        reason = (
            "Not stationary: the field has underflowed to 0 on a plateau, or its terms have "
            "cancelled there. Look for a solution off the plateau."
        )
    else:
        culprit = int(survey.culprit)
        who = "a constraint" if culprit == PRICES else f"player {labels[culprit]!r}"
        reason = (
            f"Not stationary: {figure}, above the tolerance of {limit:.3g}, and worst for {who}. "
            f"Solve further, or {remedy}. Pass the same constraints and `prox` as to `solve`."
        )
    return Stationarity(bool(holds), tolerance, reason)


def _is_finite(face: Face) -> bool:
    return all(np.isfinite(x).all() for x in (face.matrix, face.metric, face.margin))


def _how_to_settle(face: Face) -> str:
    """A direction that a penalty nearly holds is resolved by more digits, and not by more steps."""
    remedy = "`num_steps` or the precision" if face.faint else "`num_steps`"
    return f"an estimate; raise {remedy} to settle it"


def _obstacle(face: Face) -> str | None:
    """Returns why the eigenvalues on this face prove nothing, whatever they are."""
    if not _is_finite(face):
        return "the Jacobian is not finite at or next to the point"
    if face.shared:
        return "an active constraint is shared with another player"
    if face.degenerate:
        return (
            "a constraint is degenerate (tight, with a multiplier near 0), or the projection's "
            "derivative is wrong"
        )
    return None


def _least_curvatures(face: Face) -> tuple[float, float]:
    """Returns the least eigenvalue in the face's own units, and in the user's.

    Both have one sign. The metric may be too ill conditioned to invert, so the second is found in
    a way that keeps the sign.
    """
    if not _is_finite(face):
        return np.nan, np.nan
    if not face.matrix.size:
        return np.inf, np.inf
    # In the basis of its eigenvectors the matrix is a diagonal Λ. The curvatures in the user's
    # units are then the eigenvalues of the pencil (Λ, M), where M is the metric in that basis.
    eigenvalues, eigenvectors = np.linalg.eigh((face.matrix + face.matrix.T) / 2)
    least = eigenvalues[0]
    metric = eigenvectors.T @ face.metric @ eigenvectors
    if least > 0:
        # The inverse pencil divides by Λ, and its largest eigenvalue is accurate.
        roots = np.sqrt(eigenvalues)
        inverse_pencil = metric / roots[:, None] / roots
        return least, 1 / np.linalg.eigvalsh(inverse_pencil)[-1]

    # Here M must be inverted, so its eigenvalues are raised to what can be told from 0.
    squared_lengths, axes = np.linalg.eigh(metric)
    resolution = np.finfo(float).eps * squared_lengths[-1]
    basis = axes / np.sqrt(np.maximum(squared_lengths, resolution))
    least_of_pencil = np.linalg.eigvalsh(basis.T * eigenvalues @ basis)[0]
    # Any Rayleigh quotient bounds the least eigenvalue, and this one is sure to have its sign.
    rayleigh_quotient = least / max(metric[0, 0], resolution)
    return least, min(least_of_pencil, rayleigh_quotient)


def judge_player(label: Hashable, face: Face, measure_free: Callable[[], Face]) -> Finding:
    """Judges their least curvature. `measure_free` explores as if they had no constraints."""
    asymmetry = np.abs(face.matrix - face.matrix.T).max(initial=0)
    if asymmetry > _ASYMMETRY * face.noise:
        raise ValueError(
            f"The field of player {label!r} is not the gradient of one loss: its Jacobian in their "
            "own params is not symmetric. Say who owns what with `players`; inside one array, give "
            "an array of labels."
        )
    least, curvature = _least_curvatures(face)
    # A direction that was not explored may have a lower curvature, but cannot raise the least.
    qualifier = "" if face.complete else "at most "
    figure = f"least curvature {qualifier}{curvature:.3g}"
    if obstacle := _obstacle(face):
        # The face is in doubt, but a loss that curves upwards in all directions does so on any.
        free = measure_free()
        least, free_curvature = _least_curvatures(free)
        if free.complete and least > free.margin:
            reason = f"least curvature {free_curvature:.3g}, positive whichever constraints bind"
            return Finding(free_curvature, "certified", reason)
        return Finding(curvature, "undecided", f"{figure}, which decides nothing, as {obstacle}")
    if least < -face.margin and face.ambiguous:
        reason = "but their constraints are curved and dependent, so other multipliers may differ"
        return Finding(curvature, "undecided", f"{figure}, {reason}")
    if least < -face.margin:
        return Finding(curvature, "refuted", f"{figure}, so a small deviation lowers their loss")
    if not face.complete:
        return Finding(curvature, "undecided", f"{figure}, {_how_to_settle(face)}")
    if least <= face.margin:
        return Finding(curvature, "undecided", f"{figure}, too near 0 to decide")
    if np.isinf(least):
        return Finding(curvature, "certified", "held in every direction by their constraints")
    return Finding(curvature, "certified", f"{figure}, positive in every direction")


def judge_stability(face: Face) -> Finding:
    """Judges the leftmost eigenvalue on everyone's face, whose units are the user's, rescaled."""
    unit = 1.0
    if not _is_finite(face):
        leftmost = complex(np.nan)
    elif not face.matrix.size:
        leftmost = complex(np.inf)
    else:
        leftmost = complex(min(np.linalg.eigvals(face.matrix), key=np.real))
        # All unknowns share one unit here, so the metric is a multiple of the identity.
        unit = np.diag(face.metric).mean()
    # Of a conjugate pair, the one above the real axis is reported.
    value = complex(leftmost.real / unit, abs(leftmost.imag) / unit)
    figure = f"leftmost eigenvalue {value if value.imag else value.real:.3g}"
    if obstacle := _obstacle(face):
        return Finding(value, "undecided", f"{figure}, which decides nothing, as {obstacle}")
    if not face.complete:  # Without symmetry, a Ritz value bounds no eigenvalue on either side.
        return Finding(value, "undecided", f"{figure}, {_how_to_settle(face)}")
    if abs(leftmost.real) <= face.margin:
        reason = f"within {face.margin / unit:.1g} of the imaginary axis"
        return Finding(value, "undecided", f"{figure}, {reason}")
    if leftmost.real < 0:
        return Finding(value, "refuted", f"{figure}, so gradient play drifts away")
    return Finding(value, "certified", f"{figure}, so gradient play returns")
