"""What the eigenvalues on a face prove, and the reason in words."""

from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple

import numpy as np

from megjax._nash.face import Face

Verdict = Literal["certified", "refuted", "undecided"]

# A Hessian is symmetric. One that misses by this many times its noise is no Hessian.
_ASYMMETRY = 10


class Finding(NamedTuple):
    """An eigenvalue in the user's units, what it proves at a stationary point, and why."""

    value: complex
    verdict: Verdict
    reason: str


def _is_finite(face: Face) -> bool:
    return all(np.isfinite(x).all() for x in (face.matrix, face.metric, face.margin))


def _how_to_settle(face: Face) -> str:
    """A direction that a penalty nearly holds is resolved by more digits, and not by more steps."""
    return f"an estimate; raise `num_steps`{' or the precision' * face.faint} to settle it"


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
    values, vectors = np.linalg.eigh((face.matrix + face.matrix.T) / 2)
    metric = vectors.T @ face.metric @ vectors
    if values[0] > 0:
        weighted = metric / np.sqrt(values)[:, None] / np.sqrt(values)
        return values[0], 1 / np.linalg.eigvalsh(weighted)[-1]
    lengths, axes = np.linalg.eigh(metric)
    resolution = np.finfo(float).eps * lengths[-1]
    basis = axes / np.sqrt(np.maximum(lengths, resolution))
    along_least = values[0] / max(metric[0, 0], resolution)
    return values[0], min(np.linalg.eigvalsh(basis.T * values @ basis)[0], along_least)


def judge_player(label: Hashable, face: Face, measure_free: Callable[[], Face]) -> Finding:
    """Judges their least curvature. `measure_free` explores as if they had no constraints."""
    if np.abs(face.matrix - face.matrix.T).max(initial=0) > _ASYMMETRY * face.noise:
        raise ValueError(
            f"The field of player {label!r} is not the gradient of one loss: its Jacobian in their "
            "own params is not symmetric. Say who owns what with `players`; inside one array, give "
            "an array of labels."
        )
    least, curvature = _least_curvatures(face)
    figure = f"least curvature {'' if face.complete else 'at most '}{curvature:.3g}"
    if obstacle := _obstacle(face):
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
    if not _is_finite(face):
        leftmost, unit = complex(np.nan), 1.0
    elif not face.matrix.size:
        leftmost, unit = complex(np.inf), 1.0
    else:
        leftmost = complex(min(np.linalg.eigvals(face.matrix), key=np.real))
        unit = np.diag(face.metric).mean()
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
