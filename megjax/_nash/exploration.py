"""Explores a face with a Krylov basis, and with random probes that show how far to trust it.

A basis V gives the Ritz values of `J + S` on the span of `D V`, which lies in the face even if
rounding carries V off. The letters are those of `face_maps`.

A point is a pair of the params and the multipliers. The field's entries for the multipliers are the
constraint functions, up to sign.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax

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
from megjax._linalg.arnoldi import arnoldi
from megjax._linalg.noise import noise_like
from megjax._linalg.rows import get_row, row_dots, set_row, zero_rows
from megjax._nash.face_maps import FaceMaps, masked
from megjax._nash.players import PRICES, owned_by
from megjax._nash.stationarity import Survey

# Random directions for each measurement. An entry on a bound can move in only half of them.
NUM_PROBES = 12
# An error that is estimated from a few random samples is taken to be up to this many times larger.
SAFETY = 10
# Constraints are tested for curvature across this share of each unknown, or of 1 if that is more.
_FAR_SHARE = 0.01
# The seeds of the probes' directions start at 1. These keep the other random vectors apart.
_SHIFT_SEEDS = 2 * NUM_PROBES
_BASIS_SEEDS = 4 * NUM_PROBES


class BasisProducts(NamedTuple):
    """Products with the rows of `D V`.

    Attributes:
        gram: their inner products.
        metric: the same in the user's units, over the square of the largest unit.
        reduced: the transpose of `V D (J + S) D Vᵀ`.
        constraint_slopes: the slope of each constraint function along each row.
    """

    gram: Any
    metric: Any
    reduced: Any
    constraint_slopes: Any


class Probe(NamedTuple):
    """What one random vector u shows. A tree holds a figure for each constraint function.

    Attributes:
        length: `|D u|`.
        overlaps: the inner products of `D u` with the rows of `D V`.
        field_curvature: the size of `D J D u`.
        boundary_curvature: the size of `D S D u`.
        rounding: how far the product is from linear, which only rounding makes it.
        jacobian_change: how much `D J D u` changes when the point moves by its uncertainty.
        kink: how far the projection is from linear across that uncertainty.
        multiplier_kinks: the same for each multiplier's bound at 0.
        leak: how much of `D u` falls on the other players.
        gradients: the constraints' slopes along u, in the entries that can move.
        gradient_changes: how much those change when the point moves.
    """

    length: Any
    overlaps: Any
    field_curvature: Any
    boundary_curvature: Any
    rounding: Any
    jacobian_change: Any
    kink: Any
    multiplier_kinks: Tree
    leak: Any
    gradients: Tree
    gradient_changes: Tree


class Exploration(NamedTuple):
    """All that was seen of a face.

    Attributes:
        basis: the products with the basis.
        probes: `NUM_PROBES` probes that move the point a little and one that moves it far, stacked.
        unit: the largest unit of an unknown that can move.
        active: is positive for each multiplier that is not held at 0.
    """

    basis: BasisProducts
    probes: Probe
    unit: Any
    active: Tree


def _kinks(problem: Problem, maps: FaceMaps, shift: Tree, share: Array) -> Tree:
    """Returns how far the projection is from linear, as a share of a move along `shift`."""
    lengths = combine((share, maps.sizes))
    move = multiply(shift, lengths)
    # The other players stay where they are, but every multiplier moves.
    move = masked(maps.own, move)[0], move[1]
    projected = problem.project(combine((1, maps.moved), (1, move)), maps.steps)
    secant = subtract(projected, maps.projected)
    departure = subtract(secant, maps.tangent(move))
    return moduli(divide(departure, lengths))


def _leak(maps: FaceMaps, shift: Tree) -> Array:
    """Returns how far the projection moves the others when the player moves along `shift`."""
    own_move = multiply(masked(maps.own, shift), maps.sizes)
    response = divide(maps.tangent(own_move), maps.sizes)
    return peak(subtract(response, masked(maps.own, response)))


def _probe(problem: Problem, survey: Survey, maps: FaceMaps, rows: Tree, index: Array) -> Probe:
    """Probes once. The last `index` moves the point far, to see whether the constraints curve."""
    point = survey.point
    u = masked(maps.movable, noise_like(point, 1 + index))
    # Shifts come in opposite pairs, so that one of each pair crosses any nearby kink.
    sign = 1 - 2 * (index % 2)
    shift = combine((sign, noise_like(point, _SHIFT_SEEDS + index // 2)))
    uncertainty = SAFETY * xp.minimum(survey.error, 1)
    # Even at an exact solution, the move must be long enough to show above rounding.
    kinks = _kinks(problem, maps, shift, uncertainty + epsilon(point) ** 0.5)

    # The exact solution may be as far off as the backward error says, or as the residual does.
    near_move = combine(
        (uncertainty, multiply(shift, survey.sizes)),
        (SAFETY * maps.distance, maps.onto_face(multiply(shift, maps.units))),
    )
    far_move = jax.tree.map(lambda z, x: _FAR_SHARE * z * xp.maximum(abs(x), 1), shift, point)
    move = select(index < NUM_PROBES, near_move, far_move)
    moved_point = problem.project(combine((1, point), (1, move)))
    moved_jacobian = maps.jacobian_at(moved_point)

    boundary_term, field_term = maps.terms(u)
    boundary_product = maps.restrict(boundary_term)
    field_product = maps.restrict(field_term)
    # A third is not a binary fraction, so this product is rounded differently.
    repeated = combine((3, maps.product(combine((1 / 3, u)))))
    rounding = combine((1, repeated), (-1, boundary_product), (-1, field_product))

    direction = multiply(u, maps.units)
    moved_field_term = moved_jacobian(maps.onto_face(direction))
    _, gradients = maps.jacobian(direction)
    _, moved_gradients = moved_jacobian(direction)
    on_face = maps.onto_face(u)
    return Probe(
        length=norm(on_face),
        overlaps=row_dots(rows, maps.onto_face(on_face)),
        field_curvature=peak(field_product),
        boundary_curvature=peak(boundary_product),
        rounding=peak(rounding),
        jacobian_change=peak(maps.restrict(subtract(moved_field_term, field_term))),
        kink=peak(masked(maps.own, kinks)),
        multiplier_kinks=kinks[1],
        leak=_leak(maps, shift),
        gradients=moduli(gradients),
        gradient_changes=moduli(subtract(moved_gradients, gradients)),
    )


def _krylov_basis(maps: FaceMaps, point: Tree, steps: int) -> Tree:
    """Returns `steps + 1` rows. Where the Krylov space ends, a random direction continues it."""

    def random_direction(index: Array | int) -> Tree:
        return maps.onto_face(noise_like(point, _BASIS_SEEDS + index))

    first = random_direction(-1)
    first = combine((reciprocal(norm(first)), first))
    rows = set_row(zero_rows(point, steps + 1), 0, first)
    return arnoldi(maps.product, rows, steps, fresh=random_direction).rows


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class BasisSize:
    """The size of the basis, which sets the shapes of a program and so must not be traced."""

    steps: int


@jit
def explore(
    problem: Problem,
    point: Tree,
    survey: Survey,
    owners: Tree,
    player: Array,
    free: Array,
    step_factor: Array,
    size: BasisSize,
) -> Exploration:
    """Builds a basis on a player's face, and probes it. `FaceMaps` explains the arguments."""
    maps = FaceMaps(problem, survey, owners, player, free, step_factor)
    rows = _krylov_basis(maps, point, size.steps)
    # The squares of the units could overflow, so the metric leaves out the largest.
    unit = peak(masked(maps.movable, maps.units))
    relative_units = masked(maps.movable, combine((reciprocal(unit), maps.units)))

    def overlaps(vector: Tree) -> Array:
        # Arnoldi's last row only completes its recurrence, and is no part of the basis.
        return row_dots(rows, vector)[:-1]

    def products(index: Array) -> BasisProducts:
        row = get_row(rows, index)
        on_face = maps.onto_face(row)
        weighted = multiply(multiply(on_face, relative_units), relative_units)
        _, field_term = maps.terms(row)
        return BasisProducts(
            gram=overlaps(maps.onto_face(on_face)),
            metric=overlaps(maps.onto_face(weighted)),
            reduced=overlaps(maps.product(row)),
            constraint_slopes=field_term[1],
        )

    basis = tabulate(products, size.steps)
    probes = tabulate(functools.partial(_probe, problem, survey, maps, rows), NUM_PROBES + 1)
    # D takes a multiplier that is held at 0 to 0, and leaves any other as it is.
    every_multiplier = masked(owned_by(owners, PRICES), each(xp.ones_like, point))
    _, active = maps.tangent(every_multiplier)
    return Exploration(basis, probes, unit, active)
