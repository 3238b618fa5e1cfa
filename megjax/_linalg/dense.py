"""The linear solver of `"newton"`: the whole matrix, factored.

It solves by least squares, and not by LU. On a face whose constraints are dependent the matrix is
singular, and LU would send their prices so far out that no digit of the params was left.
"""

import dataclasses

import jax

from megjax._backend.arrays import put, xp
from megjax._backend.control import repeat
from megjax._core.tree import TRUE, Array, int32, norm, reciprocal, square
from megjax._linalg.direct import ridge, ridge_solve
from megjax._linalg.linear import SKETCH_SIZE, Direction, Model, Sketch, System, square_sketch
from megjax._linalg.matrices import as_tree, as_vector, dot, matrix_of
from megjax._linalg.noise import noise_like
from megjax._linalg.shift import runaway_on_diagonal, shifted_direction


def sketch_of(matrix: Array) -> Sketch:
    """Returns the matrix itself if it is small, and else its part within a Krylov space."""
    size = len(matrix)
    if size <= SKETCH_SIZE:
        return square_sketch(matrix, steps=int32(size))

    def extend(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, vector = carry
        # After a second pass of Gram-Schmidt, even a vector of rounding errors is orthogonal.
        for _ in range(2):
            vector = vector - dot(dot(basis, vector), basis)
            vector = vector * reciprocal(norm(vector))
        return put(basis, index, vector), dot(matrix, vector)

    empty_basis = xp.zeros((SKETCH_SIZE, size), matrix.dtype)
    first_vector = noise_like(matrix[0], 0)
    basis, _ = repeat(SKETCH_SIZE, extend, (empty_basis, first_vector))
    restricted = dot(basis, dot(matrix, basis.T))
    return square_sketch(restricted, steps=int32(SKETCH_SIZE))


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
        return Model(
            held=matrix,
            products=xp.where(system.most_products > 0, int32(self.size), int32(0)),
            finished=TRUE,
            matrix_norm=abs(matrix).max(),
            sketch=sketch_of(matrix),
        )

    def direction(self, system: System, model: Model, radius: Array, nearby: Array) -> Direction:
        matrix = model.held
        rhs = -as_vector(system.residual)
        identity = xp.eye(self.size, dtype=matrix.dtype)

        def solve(shift: Array) -> tuple[Array, Array, Array]:
            # Once each row and column has a largest entry of 1, one ridge suits any units.
            shifted = matrix + shift * identity
            row_factors = reciprocal(abs(shifted).max(axis=1))
            scaled = row_factors[:, None] * shifted
            column_factors = reciprocal(abs(scaled).max(axis=0))
            scaled = scaled * column_factors[None]

            sides = xp.stack([row_factors * rhs, noise_like(rhs, 0)])
            scaled_move, noise_solution = ridge_solve(scaled.T, sides, ridge(xp.ones_like(shift)))
            move = column_factors * scaled_move

            # The scaled matrix magnifies a random right-hand side by about its condition number.
            condition = xp.sqrt(square(noise_solution) / self.size)
            inverse_norm = condition * reciprocal(model.matrix_norm)
            return move, dot(matrix, move), inverse_norm

        direction = shifted_direction(
            solve,
            rhs=rhs,
            rhs_image=dot(matrix, rhs),
            known_rate=runaway_on_diagonal(matrix),
            radius=radius,
            nearby=nearby,
        )
        return direction._replace(
            move=as_tree(direction.move, system.residual),
            change=as_tree(direction.change, system.residual),
        )
