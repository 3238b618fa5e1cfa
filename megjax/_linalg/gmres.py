"""The linear solver of `"gmres"`: the least residual in a long Krylov basis.

One basis serves every σ, since that changes only the diagonal of the small matrix.

A basis that is too short for a system has to start again, and then loses the slow directions that
it had found. The solution before points along those, so it takes the place of the last vector. This
is LGMRES (Baker, Jessup and Manteuffel, 2005), which ill-conditioned games need.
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
from megjax._linalg.arnoldi import arnoldi, least_squares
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
from megjax._linalg.rows import get_row, mix_rows, set_row, zero_rows


def _last_vector(previous: Tree, row: Tree) -> Tree:
    """Returns the direction of the solution before, or the basis's own `row` if there is none."""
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
        basis = self.most_products

        def to_multiply(turn: Array, row: Tree) -> Tree:
            return select(turn == basis - 1, _last_vector(system.previous, row), row)

        krylov = arnoldi(
            system.product,
            set_row(zero_rows(system.residual, basis + 1), 0, system.residual),
            xp.minimum(system.most_products, basis),
            target=system.target,
            passes=self.passes,
            to_multiply=to_multiply if self.keeps_previous else None,
        )
        krylov = krylov._replace(columns=finite_part(krylov.columns))
        shown = min(basis - self.keeps_previous, SKETCH_SIZE)
        sketch = Sketch(krylov.hessenberg[: shown + 1, :shown], xp.minimum(krylov.steps, shown))
        finished = krylov.exhausted | ((krylov.steps == basis) & (not self.keeps_previous))
        return Model(krylov, krylov.steps, finished, abs(krylov.columns).max(), sketch)

    def direction(self, system: System, model: Model, radius: Array, nearby: Array) -> Direction:
        rows, columns, _, steps, _ = model.held
        in_use = cast(np.arange(len(columns), dtype=np.int32) < steps, columns.dtype)
        diagonal = xp.eye(*columns.shape, dtype=columns.dtype) * in_use[:, None]
        wanted = -xp.eye(1, columns.shape[1], dtype=columns.dtype)[0]
        sides = xp.stack([wanted, noise_like(wanted, 0) * diagonal.sum(0)])

        def solve(shift: Array) -> tuple[Array, Array, Array]:
            least = ridge(xp.maximum(model.steepness, shift))
            move, probe = least_squares(columns + shift * diagonal, steps, sides, least)
            change = xp.dot(move[:-1], columns, precision="highest")
            return move, change, xp.sqrt(square(probe))

        found = shifted_direction(solve, wanted, -columns[0], wanted.dtype.type(0), radius, nearby)
        move, change = mix_rows(found.move, rows), mix_rows(found.change, rows)
        if self.keeps_previous:
            row = get_row(rows, self.most_products - 1)
            exchange = subtract(_last_vector(system.previous, row), row)
            move = combine((1, move), (found.move[-2], exchange))
        return found._replace(move=move, change=change)
