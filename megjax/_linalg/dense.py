"""The linear solver of `"newton"`: the whole matrix, factored.

It solves by least squares, and not by LU. On a face whose constraints are dependent the matrix is
singular, and LU would send their prices so far out that no digit of the params was left.
"""

import dataclasses
import itertools

import jax
import numpy as np

from megjax._backend.arrays import put, xp
from megjax._backend.control import map_rows, repeat, vary_like
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    dimension,
    finite_part,
    flatten,
    norm,
    reciprocal,
    scalar_dtype,
    square,
)
from megjax._linalg.arnoldi import ridge_solve
from megjax._linalg.jacobian import Map
from megjax._linalg.linear import (
    SKETCH_SIZE,
    Direction,
    Model,
    Sketch,
    System,
    ridge,
    shifted_direction,
)
from megjax._linalg.noise import noise_like


def as_vector(tree: Tree) -> Array:
    """Returns the entries as one real vector, with two for each complex one."""
    leaves = jax.tree.leaves(tree)
    parts = [part for x in leaves for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
    return xp.concatenate([cast(part, scalar_dtype(tree)).reshape(-1) for part in parts])


def as_tree(vector: Array, like: Tree) -> Tree:
    """The inverse of `as_vector`."""
    leaves, structure = flatten(like)
    edges = itertools.pairwise([0, *itertools.accumulate(map(dimension, leaves))])

    def leaf(part: Array, like: Array) -> Array:
        part = cast(part, like.dtype)
        if like.dtype.kind == "c":
            part = part[: like.size] + 1j * part[like.size :]
        return part.reshape(like.shape)

    parts = (vector[start:stop] for start, stop in edges)
    return structure.unflatten(map(leaf, parts, leaves))


def matrix_of(product: Map, like: Tree) -> Array:
    """Returns the matrix of a linear map on trees such as `like`, with 0 where it is not finite."""
    axes = vary_like(xp.eye(dimension(like), dtype=scalar_dtype(like)), like)
    columns = map_rows(lambda axis: as_vector(product(as_tree(axis, like))), axes)
    return finite_part(columns.T)


def solve_rows(matrix: Array, sides: Array) -> Array:
    """Solves `matrix y = b` by LU for each row b of `sides`. A singular matrix gives no number."""
    try:
        return xp.linalg.solve(matrix, sides.T).T
    except np.linalg.LinAlgError:
        return sides * np.nan


def runaway_on_diagonal(matrix: Array) -> Array:
    """Returns the greatest rate at which the dynamics run away along one param, or 0."""
    # A negative diagonal entry is a loss that curves downwards along one of its own params.
    # Entries of opposite signs across the diagonal turn the dynamics instead.
    own = xp.diagonal(matrix)
    turning = xp.sqrt(xp.maximum(own**2 - (matrix * matrix.T).sum(1), 0))
    rates = -own - turning
    return xp.where(rates > 100 * ridge(abs(matrix).max(1)), rates, 0).max()


def sketch_of(matrix: Array) -> Sketch:
    """Returns the matrix itself if it is small, and else its part within a Krylov space."""
    size, shown = len(matrix), min(len(matrix), SKETCH_SIZE)

    def dot(a: Array, b: Array) -> Array:
        return xp.dot(a, b, precision="highest")

    def extend(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, vector = carry
        for _ in range(2):  # After the second pass, even a vector of rounding errors is orthogonal.
            vector = vector - dot(dot(basis, vector), basis)
            vector = vector * reciprocal(norm(vector))
        return put(basis, i, vector), dot(matrix, vector)

    if size > shown:
        first = xp.zeros((shown, size), matrix.dtype), noise_like(matrix[0], 0)
        basis = repeat(shown, extend, first)[0]
        matrix = dot(basis, dot(matrix, basis.T))
    return Sketch(xp.concatenate([matrix, xp.zeros((1, shown), matrix.dtype)]), np.int32(shown))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dense:
    """Takes one product for each of `size` unknowns."""

    size: int
    name = "newton"
    keeps_previous = False
    needs_scales = False

    @property
    def fewest_products(self) -> int:
        return self.size

    @property
    def most_products(self) -> int:
        return self.size

    def model(self, system: System) -> Model:
        matrix = matrix_of(system.product, system.residual)
        products = xp.where(system.most_products > 0, np.int32(self.size), np.int32(0))
        return Model(matrix, products, np.True_, abs(matrix).max(), sketch_of(matrix))

    def direction(self, system: System, model: Model, radius: Array, nearby: Array) -> Direction:
        matrix, wanted = model.held, -as_vector(system.residual)
        identity = xp.eye(self.size, dtype=matrix.dtype)
        sides = lambda weights: xp.stack([weights * wanted, noise_like(wanted, 0)])  # noqa: E731

        def solve(shift: Array) -> tuple[Array, Array, Array]:
            # With even rows and columns, one ridge suits the matrix in any units.
            shifted = matrix + shift * identity
            row_factors = reciprocal(abs(shifted).max(1))
            shifted = row_factors[:, None] * shifted
            column_factors = reciprocal(abs(shifted).max(0))
            columns = (shifted * column_factors[None]).T
            move, probe = ridge_solve(columns, sides(row_factors), ridge(xp.ones_like(shift)))
            move = column_factors * move
            change = xp.dot(matrix, move, precision="highest")
            return move, change, xp.sqrt(square(probe) / self.size) * reciprocal(model.steepness)

        runaway = runaway_on_diagonal(matrix)
        image = xp.dot(matrix, wanted, precision="highest")
        found = shifted_direction(solve, wanted, image, runaway, radius, nearby)
        move, change = (as_tree(x, system.residual) for x in (found.move, found.change))
        return found._replace(move=move, change=change)
