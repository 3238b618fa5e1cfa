"""The interface of the three linear solvers.

Each solves `(A + σ I) y = -r` for a unit vector r. They differ in what they hold of A: `dense` has
the matrix, `gmres` a long Krylov basis, and `meg` a few vectors.
"""

from typing import Any, NamedTuple, Protocol

from megjax._backend.arrays import xp
from megjax._core.tree import Array, Tree
from megjax._linalg.jacobian import Map

# A solver sums up A in a small matrix of this many columns, whose eigenvalues are near A's outer
# ones. So many steps of Arnoldi find those to within 3%.
SKETCH_SIZE = 16
# A residual is a sum of a few terms, so it is known only to this many rounding errors of them.
RESIDUAL_ROUNDINGS = 4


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
    """A small matrix whose eigenvalues estimate those of A.

    Attributes:
        matrix: it has one more row than columns, as Arnoldi's matrix does.
        steps: the number of its columns that are in use.
    """

    matrix: Array
    steps: Array


def square_sketch(matrix: Array, steps: Array) -> Sketch:
    """Returns a square matrix as a `Sketch`, whose last row is 0."""
    last_row = xp.zeros((1, len(matrix)), matrix.dtype)
    return Sketch(xp.concatenate([matrix, last_row]), steps)


class Model(NamedTuple):
    """What a solver has learned of a system.

    Attributes:
        held: its own arrays, from which it makes a `Direction`.
        products: the number of products that it took.
        finished: whether it met the target, or more products would add nothing.
        matrix_norm: about the norm of A.
        sketch: a small matrix with about the outer eigenvalues of A.
    """

    held: Any
    products: Array
    finished: Array
    matrix_norm: Array
    sketch: Sketch


class Direction(NamedTuple):
    """A solution y.

    Attributes:
        move: y.
        change: `A y`.
        length: `|y|`.
        damped: whether the radius called for a shift.
        follows: whether the dynamics run away, and a shift made the move go with them. See `shift`.
        inverse_norm: about the norm of the inverse of A.
    """

    move: Tree
    change: Tree
    length: Array
    damped: Array
    follows: Array
    inverse_norm: Array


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
