"""What the three linear solvers share: their interface, and how a shift shortens a step.

Each solves `(A + σ I) y = -r` for a unit vector r. They differ in what they hold of A: `dense` has
the matrix, `gmres` a long Krylov basis, and `meg` a few vectors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import loop, vary_like
from megjax._core.coefficients import on_plane, runaway_rate
from megjax._core.tree import Array, Tree, finfo, reciprocal, select, square
from megjax._linalg.jacobian import Map

# A solver sums up A in a small matrix of this many columns, whose eigenvalues are near A's outer
# ones. So many steps of Arnoldi find those to within 3%.
SKETCH_SIZE = 16
# The search for a shift solves the small system at most so many times.
_MOST_SHIFTS = 8
# With σ at twice the rate of dynamics that run away, the step would be as long as Newton's. A field
# that grows exponentially would then miss its prediction by 72%, and at this factor by 28%.
FOLLOWING = 2.5


class System(NamedTuple):
    """A linear system, and how much effort it is worth.

    Attributes:
        product: the map `u ↦ A u`, scaled so that the squares of its entries are in range.
        residual: r.
        target: the share of r that a solution may leave.
        most_products: the most products to take. At 0 the solver does nothing.
        previous: the solution of the system before, if the solver `keeps_previous`.
        shift: a guess at σ, for a solver that can try only one.
    """

    product: Map
    residual: Tree
    target: Array
    most_products: Array
    previous: Tree = None
    shift: Any = 0


class Sketch(NamedTuple):
    """A matrix with one more row than columns, of which the first `steps` sum up A."""

    matrix: Array
    steps: Array


class Model(NamedTuple):
    """What a solver has learned of a system.

    Attributes:
        held: its own arrays, from which it makes a `Direction`.
        products: the number of products that it took.
        finished: whether it met the target, or more products would add nothing.
        steepness: about the norm of A.
        sketch: see `Sketch`.
    """

    held: Any
    products: Array
    finished: Array
    steepness: Array
    sketch: Sketch


class Direction(NamedTuple):
    """A solution y.

    Attributes:
        move: y.
        change: `A y`.
        length: `|y|`.
        damped: whether the radius called for a shift.
        follows: whether the dynamics run away, and a shift made the move go with them.
        inverse: about the norm of the inverse of A.
    """

    move: Tree
    change: Tree
    length: Array
    damped: Array
    follows: Array
    inverse: Array


class LinearSolver(Protocol):
    """A way to solve a `System`. Implementations are pytrees without leaves."""

    @property
    def name(self) -> str:
        """The name of the method of `solve` that uses it."""

    @property
    def fewest_products(self) -> int:
        """The fewest products with which it can do anything."""

    @property
    def most_products(self) -> int:
        """The most that it can use on one system."""

    @property
    def keeps_previous(self) -> bool:
        """Whether it makes use of `System.previous`."""

    @property
    def needs_scales(self) -> bool:
        """Whether uneven rows and columns slow it down."""

    def model(self, system: System) -> Model:
        """Takes all the products."""

    def direction(self, system: System, model: Model, radius: Array, nearby: Array) -> Direction:
        """Returns a solution, which a shift keeps within `radius` if the solver can try several.

        Such a solver also makes it go with the dynamics, unless it is shorter than `nearby`.
        """


def ridge(size: Array) -> Array:
    """Returns a shift just above the rounding of a matrix of this size, which may be singular."""
    info = finfo(size.dtype)
    return info.eps**0.85 * size + info.tiny**0.5


def runaway_along(move: Array, change: Array, wanted: Array, image: Array, known: Array) -> Array:
    """Returns the rate at which the dynamics run away, from `known` up.

    It looks within the plane of `move` and the unit vector `wanted`, which A maps to `change` and
    `image`.
    """
    eps, shrink = float(finfo(wanted.dtype).eps), reciprocal(xp.sqrt(square(move)))
    plane, images = xp.stack([shrink * move, wanted]), xp.stack([shrink * change, image])
    moves, mixed = (xp.dot(plane, x.T, precision="highest") for x in (plane, images))
    return xp.fmax(known, runaway_rate(*on_plane(moves, mixed, eps), eps))


class _Search(NamedTuple):
    """The search for σ, which is the sum of two parts.

    Attributes:
        tries: the number of solves.
        following: the part that makes the move go with the dynamics.
        shortening: the part that keeps it within the radius.
        found: the latest solution.
        over: whether that will do.
    """

    tries: Array
    following: Array
    shortening: Array
    found: Direction
    over: Array


def shifted_direction(
    solve: Callable[[Array], tuple[Array, Array, Array]],
    wanted: Array,
    image: Array,
    runaway: Array,
    radius: Array,
    nearby: Array,
) -> Direction:
    """Returns the solution for the least σ that `LinearSolver.direction` allows, in coordinates.

    Args:
        solve: maps σ to the vectors y and `A y`, and to the norm of the inverse.
        wanted: the vector `-r`.
        image: A times that.
        runaway: the rate at which the dynamics are known to run away.
        radius: as in `LinearSolver.direction`.
        nearby: likewise.
    """
    like = xp.zeros_like(wanted)

    def try_shift(last: _Search) -> _Search:
        move, change, inverse = solve(last.following + last.shortening)
        length = xp.fmin(xp.sqrt(square(move)), np.inf)
        is_first, damped = last.tries == 0, last.shortening > 0

        # Newton's step goes against any dynamics that run away. A σ above their rate turns it.
        rate = runaway_along(move, change, wanted, image, runaway)
        turns_round = is_first & (rate > 0) & (length > nearby)
        following = xp.where(turns_round, FOLLOWING * rate, last.following)

        # On a monotone system, σ = 1 / radius is enough. From there σ falls towards the least that
        # is enough, without passing it, because `σ |y|` rises with σ.
        share = length / radius
        shortening = xp.where(damped, last.shortening * xp.minimum(share, 4), 1 / radius)
        fits = (share <= 1) & (~damped | (share >= 0.5))
        inverse = xp.where(is_first, inverse, last.found.inverse)
        return _Search(
            tries=last.tries + 1,
            following=following,
            shortening=xp.where(turns_round, 0, shortening),
            found=Direction(move, change, length, damped, following > 0, inverse),
            over=(fits & ~turns_round) | (last.tries + 1 >= _MOST_SHIFTS),
        )

    zero = like.dtype.type(0)
    nothing = Direction(like, like, zero, np.False_, np.False_, zero)
    first = vary_like(_Search(np.int32(0), zero, zero, nothing, np.False_), image, runaway, radius)
    found = loop(lambda search: ~search.over, try_shift, first).found
    return select(xp.isfinite(found.length), found, nothing)
