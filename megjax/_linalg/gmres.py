"""The linear solver of `"gmres"`: the least residual in a long Krylov basis.

One basis serves every σ, since that changes only the diagonal of the small matrix.

A basis that is too short for a system has to start again, and then loses the slow directions that
it had found. The previous solution points along those, so it takes the place of the last vector.
This is LGMRES (Baker, Jessup and Manteuffel, 2005), which ill-conditioned games need.
"""

import dataclasses

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    finite_part,
    norm,
    reciprocal,
    select,
    square,
    subtract,
)
from megjax._linalg.arnoldi import Krylov, arnoldi
from megjax._linalg.direct import least_squares, ridge
from megjax._linalg.linear import SKETCH_SIZE, Direction, Model, Sketch, System
from megjax._linalg.matrices import dot
from megjax._linalg.noise import noise_like
from megjax._linalg.rows import get_row, mix_rows, set_row, zero_rows
from megjax._linalg.shift import shifted_direction


def _last_vector(previous: Tree, row: Tree) -> Tree:
    """Returns the direction of the previous solution, or the basis's own `row` if there is none."""
    length = norm(previous)
    return select(length > 0, combine((reciprocal(length), previous)), row)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gmres:
    """Holds a basis of up to `most_products` vectors, and one more.

    Attributes:
        most_products: the longest basis.
        passes: of Gram-Schmidt in each step.
        keeps_previous: whether the basis is shorter than the number of unknowns.
    """

    most_products: int
    passes: int
    keeps_previous: bool
    name = "gmres"
    fewest_products = 1
    needs_scales = True

    def model(self, system: System) -> Model:
        basis_size = self.most_products

        def to_multiply(turn: Array, row: Tree) -> Tree:
            is_last = turn == basis_size - 1
            return select(is_last, _last_vector(system.previous, row), row)

        rows = zero_rows(system.residual, basis_size + 1)
        krylov = arnoldi(
            system.product,
            rows=set_row(rows, 0, system.residual),
            max_steps=xp.minimum(system.most_products, basis_size),
            target=system.target,
            passes=self.passes,
            to_multiply=to_multiply if self.keeps_previous else None,
        )
        krylov = krylov._replace(columns=finite_part(krylov.columns))

        # The column of the previous solution is no step of Arnoldi's, so the sketch leaves it out.
        num_arnoldi_steps = basis_size - 1 if self.keeps_previous else basis_size
        sketch_size = min(num_arnoldi_steps, SKETCH_SIZE)
        sketch = Sketch(
            matrix=krylov.hessenberg[: sketch_size + 1, :sketch_size],
            steps=xp.minimum(krylov.steps, sketch_size),
        )
        spans_everything = (krylov.steps == basis_size) & (not self.keeps_previous)
        return Model(
            held=krylov,
            products=krylov.steps,
            finished=krylov.exhausted | spans_everything,
            matrix_norm=abs(krylov.columns).max(),
            sketch=sketch,
        )

    def direction(self, system: System, model: Model, radius: Array, nearby: Array) -> Direction:
        krylov: Krylov = model.held
        columns = krylov.columns
        dtype = columns.dtype
        num_columns, num_rows = columns.shape

        # The system is solved in the coordinates of the basis, whose first vector is r.
        rhs = -xp.eye(1, num_rows, dtype=dtype)[0]
        is_used = cast(np.arange(num_columns, dtype=np.int32) < krylov.steps, dtype)
        identity = xp.eye(num_columns, num_rows, dtype=dtype) * is_used[:, None]
        # The solution for a random right-hand side shows the norm of the inverse.
        noise = noise_like(rhs, 0) * identity.sum(axis=0)
        sides = xp.stack([rhs, noise])

        def solve(shift: Array) -> tuple[Array, Array, Array]:
            move, noise_solution = least_squares(
                columns + shift * identity,
                krylov.steps,
                sides,
                ridge=ridge(xp.maximum(model.matrix_norm, shift)),
            )
            change = dot(move[:-1], columns)
            return move, change, xp.sqrt(square(noise_solution))

        in_basis = shifted_direction(
            solve,
            rhs=rhs,
            rhs_image=-columns[0],
            known_rate=dtype.type(0),
            radius=radius,
            nearby=nearby,
        )
        move = mix_rows(in_basis.move, krylov.rows)
        change = mix_rows(in_basis.change, krylov.rows)
        if self.keeps_previous:
            # The last coefficient belongs to the vector that was multiplied in place of its row.
            last_row = get_row(krylov.rows, self.most_products - 1)
            correction = subtract(_last_vector(system.previous, last_row), last_row)
            move = combine((1, move), (in_basis.move[-2], correction))
        return in_basis._replace(move=move, change=change)
