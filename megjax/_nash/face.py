"""Turns what was seen of a face into a small matrix, and the error of its eigenvalues.

This runs on the host, in double precision. The letters are those of `face_maps`. The basis spans
the face of the projection, and `equalities` and `inequalities` cut that span down here.
"""

from typing import NamedTuple

import jax
import numpy as np

from megjax._core.problem import Problem
from megjax._core.tree import (
    Tree,
    epsilon,
)
from megjax._nash.exploration import NUM_PROBES, SAFETY, BasisSize, Exploration, Probe, explore
from megjax._nash.face_maps import PRODUCT_ROUNDINGS
from megjax._nash.players import EVERYONE
from megjax._nash.stationarity import Survey, run

# A projection that departs from its linear part by this share of a move has crossed a kink. At a
# bound the share is at least 1/2, and on a smooth boundary about the relative length of the move.
_KINK = 0.1
# A direction that the basis lacks would hold about `1 / rank` of the probes' squared length. The
# basis is complete if they miss less than this share of that.
_MOST_MISSED = 0.02
# Where D leaves less of a direction's squared length than this many √eps, up to the cap,
# normalizing it would mostly amplify rounding.
_FAINT = 30
_MOST_FAINT = 0.1
# A stiff penalty makes its directions faint. They are looked at again with η times each of these.
_SHORTENINGS = (2.0**-4, 2.0**-8, 2.0**-12)


class Face(NamedTuple):
    """What was measured for one player, or for all together.

    Attributes:
        matrix: `J + S` on the directions that were explored, in a basis that is orthonormal in
            units of its own.
        metric: the inner products of that basis in the user's units.
        complete: whether those directions span the face.
        faint: whether a direction was left out because D nearly removes it.
        degenerate: whether a constraint is on the verge of joining or leaving the active ones.
        shared: whether an active constraint of the projection also binds another player.
        ambiguous: whether other multipliers would serve too, and give another `matrix`.
        noise: the error that rounding may leave in the eigenvalues of `matrix`.
        margin: the same, plus the effect of the point's not being exactly stationary.
    """

    matrix: np.ndarray
    metric: np.ndarray
    complete: bool
    faint: bool
    degenerate: bool
    shared: bool
    ambiguous: bool
    noise: float
    margin: float


def _columns(tree: Tree, num_rows: int) -> np.ndarray:
    """Returns a matrix with a column for each constraint function's entry."""
    leaves = (x.reshape(num_rows, -1) for x in jax.tree.leaves(tree))
    # The empty block serves a game that has no constraint functions.
    return np.hstack([np.zeros((num_rows, 0)), *leaves])


def _flat(tree: Tree) -> np.ndarray:
    """Returns a vector with each constraint function's entry."""
    return _columns(tree, 1)[0]


def _largest(tree: Tree) -> np.ndarray:
    """Returns each constraint's largest figure among the probes that stay near the point."""
    return _columns(tree, NUM_PROBES).max(axis=0)


def _null_space(slopes: np.ndarray, eps: float) -> tuple[np.ndarray, bool]:
    """Returns the directions that rows of about unit length miss, and whether that is in doubt."""
    _, singular_values, directions = np.linalg.svd(np.nan_to_num(slopes, posinf=0, neginf=0))
    rank = np.sum(singular_values > eps**0.5)
    # A value that is too small to count, yet too large for rounding, could be either.
    is_in_doubt = np.any(singular_values[rank:] > PRODUCT_ROUNDINGS * eps)
    return directions[rank:].T, bool(is_in_doubt)


def _orthonormal_basis(gram: np.ndarray, eps: float) -> tuple[np.ndarray, bool]:
    """Returns orthonormal combinations of the rows of `D V`, and whether one was too faint."""
    squared_lengths, directions = np.linalg.eigh(np.nan_to_num(gram))
    on_face = squared_lengths > min(_FAINT * eps**0.5, _MOST_FAINT)
    basis = directions[:, on_face] / np.sqrt(squared_lengths[on_face])
    # A direction of which D leaves only rounding is held, as on a bound, and is not faint.
    faint = ~on_face & (squared_lengths > eps)
    return basis, bool(faint.any())


def _spans_face(basis: np.ndarray, probes: Probe, eps: float) -> bool:
    """Returns whether the basis holds all of each random direction on the face."""
    rank = max(basis.shape[1], 1)
    squared_length = np.sum(probes.length**2)
    # The last overlap is with Arnoldi's spare row.
    coordinates = probes.overlaps[:, :-1] @ basis
    missed = squared_length - np.sum(coordinates**2)
    return bool(missed <= _MOST_MISSED * squared_length / rank + NUM_PROBES * eps)


def _errors(
    probes: Probe, normal_changes: np.ndarray, backward_error: float, eps: float
) -> tuple[float, float]:
    """Returns the `noise` and the `margin` of a face.

    Args:
        probes: those that stay near the point.
        normal_changes: the share by which each binding constraint's gradient changes nearby.
        backward_error: that of the point.
        eps: its machine epsilon.
    """
    # The Jacobian may come from finite differences, which keep only half of the digits.
    size = np.max([1, *probes.field_curvature])
    noise = eps**0.5 * size + SAFETY * probes.rounding.max()
    # Kantorovich's condition: the eigenvalues must outlast the move to the exact stationary point.
    # If the matrix changes at the rate L, and the residual is r, they must exceed `2 √(L r)`.
    # Without that, `(w - 1)³` would pass for a minimum at every w just above 1.
    change = np.max([*probes.jacobian_change, *normal_changes])
    kantorovich_bound = 2 * np.sqrt(change / SAFETY)
    # S is proportional to the push against the boundary, which is as uncertain as the point is.
    boundary_error = SAFETY * min(backward_error, 1) * probes.boundary_curvature.max()
    return float(noise), float(noise + change + kantorovich_bound + boundary_error)


@np.errstate(invalid="ignore", over="ignore")  # A Jacobian that is not finite shows in the result.
def _interpret(seen: Exploration, survey: Survey, binds: Tree, player: int, free: bool) -> Face:
    """Returns the face that was `seen`. `binds` marks the constraints that bind the player."""
    eps = epsilon(survey.point)
    near: Probe = jax.tree.map(lambda x: x[:-1], seen.probes)
    far: Probe = jax.tree.map(lambda x: x[-1:], seen.probes)
    basis, faint = _orthonormal_basis(seen.basis.gram, eps)
    complete = _spans_face(basis, near, eps)

    # Each of these vectors has an entry for each constraint function.
    gradient_sizes = _largest(near.gradients)
    is_active = _flat(seen.active) > 0
    is_own = _flat(binds) > 0
    is_binding = is_active & is_own & (not free)
    is_flat = _flat(far.gradient_changes) <= eps**0.5 * gradient_sizes
    is_curved = is_binding & ~is_flat
    # A constraint on entries that cannot move anyway takes no direction away.
    has_gradient = gradient_sizes != 0
    cuts_face = is_binding & has_gradient

    # Keep the directions along which no binding constraint changes.
    slopes = _columns(seen.basis.constraint_slopes, len(seen.basis.gram))
    normals = (slopes[:, cuts_face] / gradient_sizes[cuts_face]).T @ basis
    tangents, rank_in_doubt = _null_space(normals, eps)
    rank = basis.shape[1] - tangents.shape[1]
    basis = basis @ tangents
    # Dependent constraints can trade their multipliers, and those of curved ones are part of J.
    are_dependent = rank < np.sum(cuts_face | is_curved)
    ambiguous = are_dependent and is_curved.any()

    multiplier_kinks = _largest(near.multiplier_kinks)[is_own & has_gradient]
    # Written this way round, a kink that is NaN counts as one.
    is_smooth = np.max([*near.kink, *multiplier_kinks]) < _KINK
    degenerate = rank_in_doubt or not is_smooth

    moves_others = near.leak.max() > SAFETY * eps**0.5
    # Everyone's face holds the constraints that bind them all alike, and lacks any other.
    lacks_constraint = player == EVERYONE and any(is_active & ~is_own)

    normal_changes = _largest(near.gradient_changes)[cuts_face] / gradient_sizes[cuts_face]
    noise, margin = _errors(near, normal_changes, float(survey.error), eps)
    return Face(
        matrix=basis.T @ seen.basis.reduced.T @ basis,
        metric=seen.unit**2 * (basis.T @ seen.basis.metric @ basis),
        complete=complete,
        faint=faint,
        degenerate=not free and degenerate,
        shared=not free and bool(moves_others or lacks_constraint),
        ambiguous=bool(ambiguous),
        noise=noise,
        margin=margin,
    )


def measure_face(
    problem: Problem,
    survey: Survey,
    owners: Tree,
    binds: dict[int, Tree],
    player: int,
    steps: int,
    free: bool = False,
) -> Face:
    """Explores one player's face, or that of `EVERYONE`. All players share one compiled program.

    Args:
        problem: the game over `(params, Multipliers)`.
        survey: the point.
        owners: laid out like the point, the number of the player who owns each leaf or each entry.
        binds: for each player, marks on the multipliers whose constraints bind them.
        player: whose face to explore.
        steps: the size of the basis.
        free: whether to explore all of the player's directions, as if no constraint were active.
    """

    def measure(step_factor: float) -> Face:
        settings = player, free, np.float32(step_factor), BasisSize(steps)
        seen = run(explore, problem, survey.point, survey, owners, *settings)
        seen = jax.tree.map(lambda x: np.asarray(x, np.float64), seen)
        return _interpret(seen, survey, binds[player], player, free)

    usual = measure(1.0)
    # A projection ignores η, so only a penalty can look different with a shorter one.
    if problem.nonsmooth and usual.faint and not usual.complete:
        for step_factor in _SHORTENINGS:
            face = measure(step_factor)
            if face.complete and not face.degenerate:
                return face
    return usual
