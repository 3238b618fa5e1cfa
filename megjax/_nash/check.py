"""Whether a point is a local Nash equilibrium, and whether the game's dynamics are stable there."""

import dataclasses
from collections.abc import Hashable
from typing import Any, Literal

import jax
import numpy as np

from megjax._core.checks import (
    as_params,
    check_count,
    check_real_scalar,
    is_traced,
    split_by_prefix,
)
from megjax._core.fields import Field
from megjax._core.problem import make_problem
from megjax._core.tree import Tree, all_finite, dimension, epsilon
from megjax._nash.face import EVERYONE, Face, measure_face

_Verdict = Literal["certified", "refuted", "undecided"]

_HEADLINES = {
    "certified": "Certified: a strict local Nash equilibrium. Distant deviations are not examined.",
    "refuted": "Refuted: not a Nash equilibrium.",
    "undecided": "Undecided: neither certified nor refuted. If each loss is convex in its player's "
    "own params, the residual alone decides: check that its tolerance suits the game.",
}


@dataclasses.dataclass(frozen=True)
class NashCheck:
    """The result of `check_nash`. Print it to read the findings with their reasons.

    Attributes:
        verdict: on the claim that the point is a local Nash equilibrium: "certified", "refuted" or
            "undecided".
        stationary: whether `residual` is at most `tolerance`.
        residual: `|v(params)|`, or the natural residual under a projection.
        tolerance: the largest residual that counts as stationary.
        curvature: for each player, the least eigenvalue of their own Hessian on the active face.
            It is infinite if the constraints leave them no direction. Unless `complete`, it may be
            only an upper bound.
        stability: the verdict on the claim that the flow `dw/dt = -v(w)` returns to the point.
        leftmost_eigenvalue: the Jacobian's eigenvalue of least real part, on the active face.
            Unless `complete`, it is an estimate.
        complete: whether every direction was explored, so that no figure is an estimate.
        findings: the reasons, in words: on stationarity, then on each player and on stability.
    """

    verdict: _Verdict
    stationary: bool
    residual: float
    tolerance: float
    curvature: dict[Hashable, float]
    stability: _Verdict
    leftmost_eigenvalue: complex
    complete: bool
    findings: tuple[str, ...] = dataclasses.field(repr=False)

    def __str__(self) -> str:
        return "\n  ".join((_HEADLINES[self.verdict], *self.findings))

    def __bool__(self) -> bool:
        raise TypeError('A `NashCheck` has three outcomes. Write `check.verdict == "certified"`.')


def _top_level_players(params: Tree) -> Any:
    """Returns a prefix that labels each entry of the outermost container with its key."""
    entries, structure = jax.tree.flatten_with_path(params, is_leaf=lambda node: node is not params)
    labels = (
        getattr(path[0], "key", getattr(path[0], "name", i)) if path else 0
        for i, (path, _) in enumerate(entries)
    )
    return jax.tree.unflatten(structure, labels)


def _assign_owners(players: Any, params: Tree) -> tuple[list[Hashable], Tree]:
    """Returns the players' labels, and a tree like `params` of indices into them."""
    entries, structure = jax.tree.flatten(players, is_leaf=lambda node: node is None)
    numbers: dict[Hashable, int] = {}

    def owner(entry: Any, leaf: jax.Array) -> np.ndarray:
        labels = np.asarray(entry)
        if labels.dtype.kind not in "biuU":
            raise TypeError(f"`players` must hold strings or integers as labels, got {entry!r}.")
        if labels.shape not in ((), leaf.shape):
            raise ValueError(
                f"`players` has labels of shape {labels.shape} for params of shape {leaf.shape}. "
                "Give one label for the whole array, or one for each of its entries."
            )
        names, places = np.unique(labels, return_inverse=True)
        found = [numbers.setdefault(name, len(numbers)) for name in names.tolist()]
        return np.array(found, np.int32)[places].reshape(labels.shape)

    parts = split_by_prefix("players", structure, params)
    owners = [
        owner(entry, leaf)
        for entry, part in zip(entries, parts, strict=True)
        for leaf in jax.tree.leaves(part)
    ]
    return list(numbers), jax.tree.unflatten(jax.tree.structure(params), owners)


def _obstacle(face: Face) -> str | None:
    """Returns why the eigenvalues on this face prove nothing, whatever they are."""
    if not (np.isfinite(face.matrix).all() and np.isfinite(face.margin)):
        return "the Jacobian is not finite at or next to the point"
    if face.shared:
        return "an active constraint is shared with another player"
    if face.degenerate:
        return "a constraint is degenerate (tight, with a multiplier near 0)"
    return None


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Returns them with one at infinity, which stands for an empty face."""
    if not np.isfinite(matrix).all():
        return np.array([np.nan])
    return np.append(np.linalg.eigvals(matrix), np.inf)


def _judge_player(label: Hashable, face: Face, leeway: float) -> tuple[float, _Verdict, str]:
    """Returns their least curvature, what it proves, and why. `leeway` bounds `face.offset`."""
    if np.abs(face.matrix - face.matrix.T).max(initial=0) > 10 * face.noise:
        raise ValueError(
            f"The field of player {label!r} is not the gradient of one loss: its Jacobian in their "
            "own params is not symmetric. Say who owns what with `players`; inside one array, give "
            "an array of labels."
        )
    least = float(_eigenvalues((face.matrix + face.matrix.T) / 2).real.min())
    figure = f"least curvature {'' if face.complete else 'at most '}{least:.3g}"
    if obstacle := _obstacle(face):
        return least, "undecided", f"{figure}, which decides nothing, as {obstacle}"
    if least < -face.margin:
        return least, "refuted", f"{figure}, so a small deviation lowers their loss"
    if not face.offset <= leeway:
        reason = "part of their residual is large for its own scale; solve further, or set `atol`"
        return least, "undecided", f"{figure}, but {reason}"
    if not face.complete:
        return least, "undecided", f"{figure}, an estimate; raise `num_steps` to settle it"
    if least <= face.margin:
        return least, "undecided", f"{figure}, within {face.margin:.1g} of 0, which decides nothing"
    if np.isinf(least):
        return least, "certified", "held in every direction by their constraints"
    return least, "certified", f"{figure}, positive in every direction"


def _judge_stability(face: Face) -> tuple[complex, _Verdict, str]:
    """Returns the leftmost eigenvalue, what it proves at a stationary point, and why."""
    values = _eigenvalues(face.matrix)
    leftmost = complex(values[np.argmin(values.real)])
    leftmost = complex(leftmost.real, abs(leftmost.imag))
    figure = f"leftmost eigenvalue {leftmost if leftmost.imag else leftmost.real:.3g}"
    if obstacle := _obstacle(face):
        return leftmost, "undecided", f"{figure}, which decides nothing, as {obstacle}"
    if not face.complete:  # Without symmetry, a Ritz value bounds no eigenvalue on either side.
        return leftmost, "undecided", f"{figure}, an estimate; raise `num_steps` to settle it"
    if abs(leftmost.real) <= face.margin:
        return leftmost, "undecided", f"{figure}, within {face.margin:.1g} of the imaginary axis"
    if leftmost.real < 0:
        return leftmost, "refuted", f"{figure}, so gradient play drifts away"
    return leftmost, "certified", f"{figure}, so gradient play returns"


def check_nash(
    field: Field,
    params: Tree,
    *,
    players: Any = None,
    args: tuple[Any, ...] = (),
    projection: Any = None,
    atol: float | None = None,
    num_steps: int = 64,
    has_aux: bool = False,
) -> NashCheck:
    """Checks whether `params` is a local Nash equilibrium, without forming the Jacobian.

    The field also vanishes where a player sits on a maximum or a saddle of their own loss. So this
    looks at each player's own Hessian, along the directions that the active constraints leave
    free. One direction of negative curvature refutes. To certify, every player's curvature must be
    positive in all directions, so `num_steps` must cover them. Zero curvature and degenerate
    constraints leave the verdict undecided. Stability is judged apart: neither implies the other.

    The evidence is numerical, from random probes with a fixed key, and assumes smooth losses. It
    says nothing of distant deviations. The verdict is formed in Python, outside `jit` and `vmap`.

    Args:
        field: a function `field(params, *args)` that holds each player's own gradient.
        params: the point to check, such as `Solution.params`.
        players: a pytree prefix of the params that holds each owner's label, a string or an
            integer. An array of labels divides one array among players. By default each entry of
            the outermost tuple, list or dict is a player, and a lone array is a single player.
        args: extra arguments of `field`.
        projection: as in `solve`.
        atol: the largest residual that counts as stationary. The default is about the residual
            that moving by `1e-6 max(|params|, 1)` would cause; in float32, by 3e-4 times that size.
        num_steps: the most directions to explore for each player, and for stability. Each costs a
            copy of the params and two Jacobian-vector products.
        has_aux: whether `field` returns `(value, aux)`.

    Returns:
        A `NashCheck`.

    Example:
        >>> import megjax
        >>> field = megjax.minimax_field(lambda p: p[0] ** 2 + 4 * p[0] * p[1] + p[1] ** 2 / 2)
        >>> print(check_nash(field, (0.0, 0.0), atol=1e-6))
        Refuted: not a Nash equilibrium.
          Stationary: the residual is 0, within the tolerance of 1e-06.
          Player 0: least curvature 2, positive in every direction.
          Player 1: least curvature -1, so a small deviation lowers their loss.
          Stability is certified: leftmost eigenvalue 0.5+3.71j, so gradient play returns.
    """
    params = as_params(params)
    check_count("num_steps", num_steps, 1)
    problem = make_problem(field, params, args, projection, has_aux)
    if is_traced(problem, params, players, atol):
        raise TypeError(
            "`check_nash` needs concrete values. Call it outside `jit`, `vmap`, `grad`."
        )
    if atol is not None:
        check_real_scalar("atol", atol)
        if not 0 <= atol < np.inf:
            raise ValueError(f"`atol` must be finite and at least 0, got {atol}.")
    labels, owners = _assign_owners(
        _top_level_players(params) if players is None else players, params
    )
    steps = min(int(num_steps), dimension(params))
    whole = measure_face(problem, params, owners, EVERYONE, steps)
    if not (np.isfinite(whole.residual) and all_finite(params)):
        raise ValueError(
            "`params`, or `field` there, holds NaN or infinity. Pass a point inside the field's "
            "domain, and check `args`."
        )
    share = max(1e-6, epsilon(params) ** 0.5)
    tolerance, leeway = (share * whole.unit, 10 * share) if atol is None else (float(atol), np.inf)
    stationary = whole.residual <= tolerance
    residual = f"the residual is {whole.residual:.3g}"
    findings = [
        f"Stationary: {residual}, within the tolerance of {tolerance:.3g}."
        if stationary
        else f"Not stationary: {residual}, above the tolerance of {tolerance:.3g}. "
        "Solve further, or raise `atol`."
    ]
    curvature, verdicts, complete = {}, set(), whole.complete
    for number, label in enumerate(labels):
        face = measure_face(problem, params, owners, number, steps)
        curvature[label], verdict, reason = _judge_player(label, face, leeway)
        verdicts.add(verdict)
        complete &= face.complete
        findings.append(f"Player {label!r}: {reason}.")
    leftmost, stability, reason = _judge_stability(whole)
    findings.append(f"Stability is {stability}: {reason}.")
    if not stationary:  # Second derivatives then prove nothing.
        verdicts, stability, findings = {"refuted"}, "undecided", findings[:1]
    verdict = "certified" if verdicts == {"certified"} else "undecided"
    return NashCheck(
        verdict="refuted" if "refuted" in verdicts else verdict,
        stationary=stationary,
        residual=whole.residual,
        tolerance=tolerance,
        curvature=curvature,
        stability=stability,
        leftmost_eigenvalue=leftmost,
        complete=complete,
        findings=tuple(findings),
    )
