"""Whether a point is a local Nash equilibrium, and whether the game's dynamics are stable there."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

from megjax._backend.staging import stage
from megjax._backend.stepping import on_device_of
from megjax._core.checks import as_params, check_count, check_real_scalar, is_traced
from megjax._core.constraints import JointField, lagrangian, linearize_constraints
from megjax._core.fields import Field
from megjax._core.multipliers import Multipliers
from megjax._core.problem import make_problem
from megjax._core.solution import Solution
from megjax._core.tree import Tree, dimension
from megjax._nash.face import measure_face
from megjax._nash.judge import (
    Finding,
    Stationarity,
    Verdict,
    judge_player,
    judge_stability,
    judge_stationarity,
)
from megjax._nash.players import EVERYONE, PRICES, assign_owners, owned_by
from megjax._nash.prices import fit_multipliers
from megjax._nash.stationarity import (
    Survey,
    choose_rounding,
    has_overwhelming_prices,
    natural_residual,
    roundings,
    run,
    survey_point,
)

_HEADLINES = {
    "certified": "Certified: a strict local Nash equilibrium. Distant deviations are not examined.",
    "refuted": "Refuted: not a Nash equilibrium.",
    "undecided": "Undecided: neither certified nor refuted. If each loss is convex in its player's "
    "own params, stationarity is enough.",
}


@dataclasses.dataclass(frozen=True)
class NashCheck:
    """The result of `check_nash`. Print it to read the findings with their reasons.

    Attributes:
        verdict: on the claim that the point is a local Nash equilibrium: "certified", "refuted" or
            "undecided".
        stationary: whether `residual` is at most `tolerance`.
        residual: `|v(params)|`, or the natural residual under a projection.
        tolerance: `atol`, or by default the residual at which `backward_error` reaches its limit.
        curvature: for each player, the least eigenvalue of their own Hessian on the active face.
            It is infinite if the constraints leave them no direction. Unless `complete`, it may be
            only an upper bound.
        stability: the verdict on the claim that the flow `dw/dt = -v(w)` returns to the point.
        leftmost_eigenvalue: the Jacobian's eigenvalue of least real part, on the active face.
            Unless `complete`, it is an estimate.
        complete: whether every direction was explored, so that no figure is an estimate.
        findings: the reasons, in words: on stationarity, then on each player and on stability.
        backward_error: the share of their own sizes by which the unknowns would have to be wrong
            to explain the residual, in its worst entry. It does not depend on units.
        multipliers: those of `equalities` and `inequalities`, given or found; else None.

    Example:
        >>> import megjax
        >>> check = megjax.check_nash(lambda w: 2 * (w - 3), 1.0, inequalities=lambda w: w - 1)
        >>> check.verdict, f"{check.multipliers.inequalities:.2f}"
        ('certified', '4.00')
    """

    verdict: Verdict
    stationary: bool
    residual: float
    tolerance: float
    curvature: dict[Hashable, float]
    stability: Verdict
    leftmost_eigenvalue: complex
    complete: bool
    findings: tuple[str, ...] = dataclasses.field(repr=False)
    backward_error: float | None = None
    multipliers: Multipliers | None = None

    def __str__(self) -> str:
        return "\n  ".join((_HEADLINES[self.verdict], *self.findings))

    def __bool__(self) -> bool:
        raise TypeError('A `NashCheck` has three outcomes. Write `check.verdict == "certified"`.')


def _linearized(captured: tuple[Any, ...], params: Tree, prices: Multipliers) -> tuple[Any, Tree]:
    """Returns the constraints' values, and the push of `prices` on the players."""
    functions, args = captured
    values, push = linearize_constraints(functions, args, params)
    return values, push(prices)


def _check_atol(atol: float | None) -> None:
    if atol is None:
        return
    check_real_scalar("atol", atol)
    if not 0 <= atol < np.inf:
        raise ValueError(f"`atol` must be finite and at least 0, got {atol}.")


def _overall_verdict(stationarity: Stationarity, players: Iterable[Finding]) -> Verdict:
    """One player who can gain refutes the claim, and to certify it takes all of them."""
    verdicts = {player.verdict for player in players}
    if not stationarity.holds or "refuted" in verdicts:
        return "refuted"
    return "certified" if verdicts == {"certified"} else "undecided"


def check_nash(
    field: Field,
    params: Tree,
    *,
    players: Any = None,
    args: tuple[Any, ...] = (),
    projection: Any = None,
    equalities: Any = None,
    inequalities: Any = None,
    multipliers: Multipliers | None = None,
    atol: float | None = None,
    num_steps: int = 64,
    has_aux: bool = False,
    prox: Any = None,
) -> NashCheck:
    """Checks whether `params` is a local Nash equilibrium, without forming the Jacobian.

    The field also vanishes where a player sits on a maximum or a saddle of their own loss. So this
    looks at each player's own Hessian, along the directions that the active constraints leave
    free. One direction of negative curvature refutes. To certify, every player's curvature must be
    positive in all directions, so `num_steps` must cover them. Zero curvature leaves the verdict
    undecided. The verdict is the same in any units of each unknown and of each player's loss.
    Stability is judged apart, in the units given: neither implies the other.

    The evidence is numerical, from fixed pseudo-random probes, and assumes smooth losses. It
    says nothing of distant deviations. The verdict is formed in Python, outside `jit` and `vmap`.

    Args:
        field: a function `field(params, *args)` that holds each player's own gradient.
        params: the point to check, or a `Solution`, whose multipliers are then used too.
        players: a pytree prefix of the params that holds each owner's label, a string or an
            integer. An array of labels divides one array among players. By default each entry of
            the outermost tuple, list or dict is a player, and a lone array is a single player.
        args: extra arguments of `field`.
        projection: as in `solve`.
        equalities: as in `solve`.
        inequalities: as in `solve`.
        multipliers: their prices at the point. By default they are found by least squares, which
            holds a copy of the params for each constraint. So they are too if those given push
            far harder than the players' own field.
        atol: the largest residual that counts as stationary. By default the backward error decides
            instead, as in `solve`, with a limit of 1e-7 in float64 and 1e-4 in float32.
        num_steps: the most directions to explore for each player, and for stability. Each costs a
            copy of the params and a few Jacobian-vector products.
        has_aux: whether `field` returns `(value, aux)`.
        prox: as in `solve`. An entry at a kink of its term is held there, as on a bound.

    Returns:
        A `NashCheck`.

    Example:
        >>> import megjax
        >>> field = megjax.minimax_field(lambda p: p[0] ** 2 + 4 * p[0] * p[1] + p[1] ** 2 / 2)
        >>> print(megjax.check_nash(field, (0.0, 0.0), atol=1e-6))
        Refuted: not a Nash equilibrium.
          Stationary: the residual is 0, within the tolerance of 1e-06.
          Player 0: least curvature 2, positive in every direction.
          Player 1: least curvature -1, so a small deviation lowers their loss.
          Stability is certified: leftmost eigenvalue 0.5+3.71j, so gradient play returns.
    """
    constrained = equalities is not None or inequalities is not None
    solved = False
    if isinstance(params, Solution):
        if multipliers is None and constrained:
            multipliers = params.multipliers
            solved = bool(params.converged)
        params = params.params
    params = as_params(params)
    check_count("num_steps", num_steps, 1)

    # From here on a point is a pair of the params and the multipliers, which may be empty.
    game = lagrangian(
        field,
        params,
        args=args,
        equalities=equalities,
        inequalities=inequalities,
        projection=projection,
        multipliers=multipliers,
        has_aux=has_aux,
    )
    assert isinstance(game.field, JointField)
    joint_prox = None if prox is None else (prox, None)
    problem = make_problem(game.field, game.params, args, game.projection, has_aux, joint_prox)
    if is_traced(problem, game.params, players, atol):
        raise TypeError(
            "`check_nash` needs concrete values. Call it outside `jit`, `vmap`, `grad` and "
            "`shard_map`."
        )
    _check_atol(atol)

    _, prices = game.params
    labels, param_owners = assign_owners(players, params)
    owners = param_owners, jax.tree.map(lambda _: np.int32(PRICES), prices)
    # Each player's own face decides the verdict, and everyone's decides stability.
    face_owners = (*range(len(labels)), EVERYONE)
    binds = {
        player: game.field.binding(owned_by(param_owners, player), prices, player == EVERYONE)
        for player in face_owners
    }

    def must_fit_multipliers() -> bool:
        if not jax.tree.leaves(prices):
            return False
        if multipliers is None:
            return True
        # Huge multipliers that cancel each other would make any residual look small.
        return not solved and bool(run(has_overwhelming_prices, problem, game.params))

    def survey_at(point: Tree) -> Survey:
        return run(survey_point, problem, point, owners, np.bool_(solved))

    with on_device_of(params):
        # The first order: is the point stationary, as it is or with its noise rounded to 0?
        points = roundings(game.params)
        if must_fit_multipliers():
            unconstrained = make_problem(field, params, args, projection, has_aux, prox)
            constraints = stage(_linearized, (game.field.functions, tuple(args)), params, prices)
            points = (
                (rounded, fit_multipliers(unconstrained, constraints, rounded, prices))
                for rounded in roundings(params)
            )
        surveys = list(map(survey_at, points))
        given = surveys[0]
        if not given.finite:
            raise ValueError(
                "`params`, or `field` or a constraint there, holds NaN or infinity. Pass a point "
                "inside their domain, and check `args`."
            )
        survey = choose_rounding(surveys, survey_at)
        residual = float(run(natural_residual, problem, given.point))
        stationarity = judge_stationarity(survey, residual, atol, labels)

        # The second order: does each loss curve upwards along its player's face?
        steps = min(int(num_steps), dimension(params))
        measure = functools.partial(measure_face, problem, survey, owners, binds, steps=steps)
        faces = {player: measure(player) for player in face_owners}
        curvatures = {}
        for player, label in enumerate(labels):
            measure_free = functools.partial(measure, player, free=True)
            curvatures[label] = judge_player(label, faces[player], measure_free)
    stability = judge_stability(faces[EVERYONE])

    findings = [stationarity.reason]
    if stationarity.holds:  # Otherwise second derivatives prove nothing.
        for label, finding in curvatures.items():
            findings.append(f"Player {label!r}: {finding.reason}.")
        findings.append(f"Stability is {stability.verdict}: {stability.reason}.")
    return NashCheck(
        verdict=_overall_verdict(stationarity, curvatures.values()),
        stationary=stationarity.holds,
        residual=residual,
        tolerance=stationarity.tolerance,
        curvature={label: float(finding.value.real) for label, finding in curvatures.items()},
        stability=stability.verdict if stationarity.holds else "undecided",
        leftmost_eigenvalue=stability.value,
        complete=all(face.complete for face in faces.values()),
        findings=tuple(findings),
        backward_error=float(survey.error),
        multipliers=survey.point[1] if constrained else None,
    )
