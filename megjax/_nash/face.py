"""The Jacobian on the active face, for one player or for all, seen through a Krylov basis.

The second-order conditions concern `J + S`, in the terms of `_geometry.face_operator`. A basis V
gives its Ritz values on the span of `D V`, which lies in the face even if rounding carries V off.
Equalities and inequalities cut that span down afterwards, and their bend is part of J.

The signs of a player's curvatures do not depend on the units of their unknowns, but what rounding
leaves of them does. So they are measured in units that even out the rows of `D (J + S) D`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._backend.control import tabulate
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    combine,
    divide,
    each,
    epsilon,
    moduli,
    multiply,
    norm,
    peak,
    reciprocal,
    select,
    subtract,
)
from megjax._geometry.certificate import precision
from megjax._geometry.error import local_steps
from megjax._geometry.face import pushed, tangent
from megjax._geometry.face_operator import face_terms
from megjax._linalg.arnoldi import arnoldi
from megjax._linalg.equilibrate import equilibrate
from megjax._linalg.jacobian import Map
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator, jacobian
from megjax._linalg.rows import get_row, row_dots, set_row, zero_rows
from megjax._nash.players import EVERYONE, PRICES, owned_by
from megjax._nash.stationarity import Survey, run

# Random directions for each measurement. An entry on a bound can move in only half of them.
NUM_PROBES = 12
# A product of several maps, each rounded, may be wrong by this many machine epsilons.
_PRODUCT_ROUNDINGS = 100
# An error that is estimated from a few random samples is taken to be up to this many times larger.
_SAFETY = 10
# A projection that departs from its linear part by this share of a move has crossed a kink. At a
# bound the share is at least 1/2, and on a smooth boundary about the relative length of the move.
_KINK = 0.1
# A direction that the basis lacks would hold about `1 / rank` of the probes' squared length. The
# basis is complete if they miss less than this share of that.
_MOST_MISSED = 0.02
# Where D leaves less of a direction's squared length than this many √eps, up to the cap,
# normalizing it would mostly amplify rounding.
_FAINT, _MOST_FAINT = 30, 0.1
# A stiff penalty makes its directions faint. They are looked at again with η times each of these.
_SHORTENINGS = (2.0**-4, 2.0**-8, 2.0**-12)
# Constraints are tested for bends across this share of each unknown, or of 1 if that is more.
_BEND_SHARE = 0.01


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


def _keep(marks: Tree, vector: Tree) -> Tree:
    return jax.tree.map(lambda x, marked: xp.where(marked, x, 0), vector, marks)


class _Geometry:
    """The linear maps of one player's face, for use inside one trace.

    Attributes:
        own: marks the player's entries.
        sizes, steps: for each entry, its size and its η, which is `share` times the usual one.
        tangent, jacobian: the products with D and with J.
        moved, landed: `w - η v`, and its projection.
        distance: about that to the exact solution, in `units`.
        movable: marks the player's entries that the face does not hold still.
        units: of each unknown. `product` acts on vectors in these units, and is of size about 1.
    """

    def __init__(
        self, problem: Problem, survey: Survey, owners: Tree, player: Any, free: Any, share: Any
    ) -> None:
        point, self._problem, self._free = survey.point, problem, free
        self.own = owned_by(owners, player)
        # With the whole field counted as a slope, `η v` is no longer than the params. A longer push
        # would make the directions along a curved boundary faint.
        force = problem.tied(each(xp.maximum, survey.slope, moduli(survey.value)))
        self.sizes = problem.tied(survey.sizes)
        usual_steps = local_steps(problem, self.sizes, force, force, precision(point).limit)
        self.steps = combine((share, usual_steps))
        self.moved = pushed(problem, point, survey.value, self.steps)
        self.landed = problem.project(self.moved, self.steps)
        self.tangent = (
            tangent(problem, self.moved, self.steps, self.sizes) if problem.prox else lambda u: u
        )
        self.jacobian = self.jacobian_at(point)
        self.movable = jax.tree.map(lambda x: x != 0, self.face(noise_like(point, 0)))
        self.units = self._choose_units(point, player != EVERYONE)
        # With a product of size 1, the residual is also about that distance.
        self.distance = norm(self.restrict(divide(subtract(point, self.landed), self.steps)))

    def jacobian_at(self, point: Tree) -> Map:
        """Returns the field's Jacobian. A difference needs a step even in an entry that is 0."""
        sizes = jax.tree.map(lambda x: xp.where(x > 0, x, 1), moduli(point))
        return jacobian(self._problem.field, point, sizes=sizes).forward

    def face(self, u: Tree) -> Tree:
        """Applies the player's own block of D, or the identity if they are taken to be free."""
        u = _keep(self.own, u)
        return select(self._free, u, _keep(self.own, self.tangent(u)))

    def _parts(self, units: Tree, u: Tree) -> tuple[Tree, Tree]:
        """Returns `(I - D) u / η` and `J D u`, for a vector u in `units`."""
        normal, pull = face_terms(self.face, self.jacobian, self.steps, multiply(u, units))
        return _keep(self.movable, normal), pull

    def _choose_units(self, like: Tree, may_rescale: Array) -> Tree:
        """Returns units in which the rows of `product` are even, or else the user's, rescaled."""
        # Where the face is flat, the product is only the rounding of `(I - D) / η`. Counting this
        # share of that term keeps the rounding at √eps, and so below the noise that is allowed for.
        floor = _PRODUCT_ROUNDINGS * epsilon(like) ** 0.5

        def with_floor(units: Tree, u: Tree) -> Tree:
            normal, pull = self._parts(units, u)
            curved = self.face(combine((1, normal), (1, pull)))
            return multiply(combine((1, curved), (floor, normal)), units)

        # √η changes with the user's units as the result must, so rows of zeros get fair units too.
        first = jax.tree.map(lambda x: xp.where(may_rescale, xp.sqrt(x), 1), self.steps)
        operator = Operator(functools.partial(with_floor, first), None)
        budget = xp.where(may_rescale, np.iinfo(np.int32).max, 0)
        scales, *_ = equilibrate(operator, like, budget=budget, tie=self._problem.tie)
        units = multiply(first, jax.tree.map(xp.exp2, scales.columns))
        slope = peak(with_floor(units, noise_like(like, 0)))
        return combine((xp.sqrt(reciprocal(slope)), units))

    def restrict(self, force: Tree) -> Tree:
        """Returns the part of a vector like the field that acts along the face, in `units`."""
        return multiply(self.face(force), self.units)

    def parts(self, u: Tree) -> tuple[Tree, Tree]:
        """Returns two vectors whose restrictions are `D S D u` and `D J D u`."""
        return self._parts(self.units, u)

    def product(self, u: Tree) -> Tree:
        """Applies `D (J + S) D`."""
        return self.restrict(combine(*((1, part) for part in self.parts(u))))


class _Basis(NamedTuple):
    """Products with the rows of `D V`.

    Attributes:
        gram: their inner products.
        metric: the same in the user's units, over `unit²`.
        reduced: the transpose of `V D (J + S) D Vᵀ`.
        slopes: the slope of each constraint function along each row.
    """

    gram: Any
    metric: Any
    reduced: Any
    slopes: Any


class _Sample(NamedTuple):
    """What one random vector u shows. A tree holds a figure for each constraint function.

    Attributes:
        length: `|D u|`.
        parts: the inner products of `D u` with the rows of `D V`.
        slope, bend: the sizes of `D J D u` and of `D S D u`.
        defect: how far the product is from linear, which only rounding makes it.
        wobble: how much `D J D u` changes when the point moves by its uncertainty.
        kink, price_kinks: how far the projection is from linear across that uncertainty.
        leak: how much of `D u` falls on the other players.
        gradients: the constraints' slopes along u, in the entries that can move.
        turns: how much those change when the point moves.
    """

    length: Any
    parts: Any
    slope: Any
    bend: Any
    defect: Any
    wobble: Any
    kink: Any
    price_kinks: Any
    leak: Any
    gradients: Any
    turns: Any


def _sample(problem: Problem, survey: Survey, on: _Geometry, rows: Tree, index: Any) -> _Sample:
    """Probes once. The last `index` moves the point far, to see whether the constraints bend."""
    point, eps = survey.point, epsilon(survey.point)
    u = _keep(on.movable, noise_like(point, 1 + index))
    # Shifts come in opposite pairs, so that one of each pair crosses any nearby kink.
    shift = combine((1 - 2 * (index % 2), noise_like(point, 2 * NUM_PROBES + index // 2)))
    uncertainty = _SAFETY * xp.minimum(survey.error, 1)

    doubt = combine((uncertainty + eps**0.5, on.sizes))
    jump = _keep(on.own, multiply(shift, doubt))[0], multiply(shift, doubt)[1]
    secant = subtract(problem.project(combine((1, on.moved), (1, jump)), on.steps), on.landed)
    kinks = moduli(divide(subtract(secant, on.tangent(jump)), doubt))
    spread = divide(on.tangent(multiply(_keep(on.own, shift), on.sizes)), on.sizes)

    near = combine(
        (uncertainty, multiply(shift, survey.sizes)),
        (_SAFETY * on.distance, on.face(multiply(shift, on.units))),
    )
    far = jax.tree.map(lambda z, x: _BEND_SHARE * z * xp.maximum(abs(x), 1), shift, point)
    move = select(index < NUM_PROBES, near, far)
    jacobian_nearby = on.jacobian_at(problem.project(combine((1, point), (1, move))))

    normal, pull = on.parts(u)
    kept, along = on.face(u), multiply(u, on.units)
    gradients = on.jacobian(along)[1]
    # A third is not a binary fraction, so this product is rounded differently.
    again = combine((3, on.product(combine((1 / 3, u)))))
    first = on.restrict(normal), on.restrict(pull)
    return _Sample(
        length=norm(kept),
        parts=row_dots(rows, on.face(kept)),
        slope=peak(first[1]),
        bend=peak(first[0]),
        defect=peak(combine((1, again), (-1, first[0]), (-1, first[1]))),
        wobble=peak(on.restrict(subtract(jacobian_nearby(on.face(along)), pull))),
        kink=peak(_keep(on.own, kinks)),
        price_kinks=kinks[1],
        leak=peak(subtract(spread, _keep(on.own, spread))),
        gradients=moduli(gradients),
        turns=moduli(subtract(jacobian_nearby(along)[1], gradients)),
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Depth:
    """The size of the basis, which sets the shapes of a program."""

    steps: int


@jit
def _explore(
    problem: Problem,
    point: Tree,
    survey: Survey,
    owners: Tree,
    player: Any,
    free: Any,
    share: Any,
    depth: _Depth,
) -> tuple[_Basis, _Sample, Array, Tree]:
    """Returns the basis's products, the samples, the largest unit, and the active multipliers."""
    steps, on = depth.steps, _Geometry(problem, survey, owners, player, free, share)

    def fresh(index: Array | int) -> Tree:
        return on.face(noise_like(point, 4 * NUM_PROBES + index))

    first = fresh(-1)
    rows = set_row(zero_rows(point, steps + 1), 0, combine((reciprocal(norm(first)), first)))
    rows = arnoldi(on.product, rows, steps, fresh=fresh).rows
    unit = peak(_keep(on.movable, on.units))
    relative = _keep(on.movable, combine((reciprocal(unit), on.units)))

    def products(index: Array) -> _Basis:
        row = get_row(rows, index)
        kept = on.face(row)
        weighted = multiply(multiply(kept, relative), relative)
        dots = (row_dots(rows, x)[:-1] for x in (on.face(kept), on.face(weighted), on.product(row)))
        return _Basis._make([*dots, on.parts(row)[1][1]])

    basis = tabulate(products, steps)
    sample = functools.partial(_sample, problem, survey, on, rows)
    samples = tabulate(sample, NUM_PROBES + 1)
    active = on.tangent(_keep(owned_by(owners, PRICES), each(xp.ones_like, point)))[1]
    return basis, samples, unit, active


def _columns(tree: Tree, num_rows: int) -> np.ndarray:
    """Returns a matrix with a column for each constraint function's entry."""
    leaves = (x.reshape(num_rows, -1) for x in jax.tree.leaves(tree))
    return np.hstack([np.zeros((num_rows, 0)), *leaves])


def _null_space(slopes: np.ndarray, eps: float) -> tuple[np.ndarray, bool]:
    """Returns the directions that rows of about unit length miss, and whether that is in doubt."""
    _, values, directions = np.linalg.svd(np.nan_to_num(slopes, posinf=0, neginf=0))
    rank = np.sum(values > eps**0.5)
    return directions[rank:].T, bool(np.any(values[rank:] > _PRODUCT_ROUNDINGS * eps))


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

    def measure(share: float) -> Face:
        arguments = problem, survey.point, survey, owners, player, free, np.float32(share)
        explored = run(_explore, *arguments, _Depth(steps))
        wide = jax.tree.map(lambda x: np.asarray(x, np.float64), explored)
        return _interpret(wide, epsilon(survey.point), float(survey.error), binds, player, free)

    usual = measure(1.0)
    if problem.nonsmooth and usual.faint and not usual.complete:
        shorter = map(measure, _SHORTENINGS)
        return next((face for face in shorter if face.complete and not face.degenerate), usual)
    return usual


@np.errstate(invalid="ignore", over="ignore")  # A Jacobian that is not finite shows in the result.
def _interpret(
    explored: Any, eps: float, error: float, binds: dict[int, Tree], player: int, free: bool
) -> Face:
    """Returns the face that `_explore` has seen, at a point with the backward `error`."""
    found, samples, unit, active = explored
    steps = len(found.gram)
    near, far = (jax.tree.map(lambda x, i=i: x[i], samples) for i in (slice(-1), slice(-1, None)))
    weights, vectors = np.linalg.eigh(np.nan_to_num(found.gram))
    on_face = weights > min(_FAINT * eps**0.5, _MOST_FAINT)
    basis = vectors[:, on_face] / np.sqrt(weights[on_face])
    whole = np.sum(near.length**2)
    missed = whole - np.sum((near.parts[:, :-1] @ basis) ** 2)
    # A direction of which D leaves only rounding is held, as on a bound.
    complete = missed <= _MOST_MISSED * whole / max(basis.shape[1], 1) + NUM_PROBES * eps

    gradients, turns, kinks = (
        _columns(tree, NUM_PROBES).max(0) for tree in (near.gradients, near.turns, near.price_kinks)
    )
    tight, own = (_columns(marks, 1)[0] > 0 for marks in (active, binds[player]))
    binding = tight & own & (not free)
    bent = binding & ~(_columns(far.turns, 1)[0] <= eps**0.5 * gradients)
    felt = binding & (gradients != 0)
    slopes = (_columns(found.slopes, steps)[:, felt] / gradients[felt]).T @ basis
    tangents, rank_in_doubt = _null_space(slopes, eps)
    dependent = basis.shape[1] - tangents.shape[1] < np.sum(felt | bent)
    basis = basis @ tangents

    noise = eps**0.5 * np.max([1, *near.slope]) + _SAFETY * near.defect.max()
    # Kantorovich's condition: the eigenvalues must outlast the move to the exact stationary point.
    # If the matrix changes at the rate L, and the residual is r, they must exceed `2 √(L r)`.
    # Without that, `(w - 1)³` would pass for a minimum at every w just above 1.
    wobble = np.max([*near.wobble, *(turns[felt] / gradients[felt])])
    bend_error = _SAFETY * min(error, 1) * near.bend.max()
    return Face(
        matrix=basis.T @ found.reduced.T @ basis,
        metric=unit**2 * (basis.T @ found.metric @ basis),
        complete=bool(complete),
        faint=bool(np.any(~on_face & (weights > eps))),
        degenerate=not free
        and (rank_in_doubt or not np.max([*near.kink, *kinks[own & (gradients != 0)]]) < _KINK),
        shared=not free
        and bool(
            near.leak.max() > _SAFETY * eps**0.5 or (player == EVERYONE and any(tight & ~own))
        ),
        ambiguous=bool(dependent and bent.any()),
        noise=float(noise),
        margin=float(noise + wobble + 2 * np.sqrt(wobble / _SAFETY) + bend_error),
    )
