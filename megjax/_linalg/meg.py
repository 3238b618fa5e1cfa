"""The linear solver of `"meg"`: momentum extragradient that picks its own coefficients.

A step takes two products and one pass of inner products, and holds six vectors however many steps
there are. It converges on every monotone system that has a solution, pure rotations included.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from megjax._backend.arrays import put, xp
from megjax._backend.control import everyone, loop
from megjax._core.coefficients import inner_products, least_residual, on_plane
from megjax._core.tree import (
    Array,
    Tree,
    combine,
    epsilon,
    norm,
    reciprocal,
    scalar_dtype,
    zeros_like,
)
from megjax._linalg.linear import SKETCH_SIZE, Direction, Model, Sketch, System


class _Iterate(NamedTuple):
    """The state of the iteration on the shifted matrix B.

    Attributes:
        solution: y.
        residual: `r + B y`.
        velocity: the last step.
        image: B times that step. The new residual is orthogonal to it.
        fall: the square of the image, which is by how much the residual's square fell.
        steps: the number of steps.
        finished: whether the target is met, or a step has gained nothing.
        first_products: a row of inner products for each of the first steps.
    """

    solution: Tree
    residual: Tree
    velocity: Tree
    image: Tree
    fall: Array
    steps: Array
    finished: Array
    first_products: Array


def _sketch(first_products: Array, steps: Array, shift: Array, eps: float) -> Sketch:
    """Returns the matrix within the plane of r and B r at each first step, along one diagonal."""
    r_r, r_once, r_twice, once_once, once_twice = first_products.T
    moves, mixed = (
        [[r_r, r_once], [r_once, once_once]],
        [[r_once, r_twice], [once_once, once_twice]],
    )
    first, second, coupling = on_plane(moves, mixed, eps)
    lower = xp.sqrt(abs(coupling))
    upper = xp.sign(coupling) * lower
    blocks = xp.stack([xp.stack([first - shift, upper]), xp.stack([lower, second - shift])])
    count = len(first)
    spread = (
        blocks.transpose(2, 0, 1)[:, :, None] * xp.eye(count, dtype=first.dtype)[:, None, :, None]
    )
    matrix = spread.reshape(2 * count, 2 * count)
    padded = xp.concatenate([matrix, xp.zeros((1, 2 * count), matrix.dtype)])
    return Sketch(padded, 2 * xp.minimum(steps, count))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Meg:
    """Solves for the one σ that the system suggests."""

    name = "meg"
    fewest_products = 2
    most_products = 2**29
    keeps_previous = False
    needs_scales = True

    def model(self, system: System) -> Model:
        dtype, eps = scalar_dtype(system.residual), epsilon(system.residual)
        most_steps, rows = system.most_products // 2, SKETCH_SIZE // 2

        def shifted(vector: Tree) -> Tree:
            return combine((1, system.product(vector)), (system.shift, vector))

        def is_active(last: _Iterate) -> Array:
            return ~last.finished & (last.steps < most_steps)

        # Under `vmap` all members take every turn, and those that are done take steps of 0. A loop
        # that skipped them would copy every vector at each step.
        def step(last: _Iterate) -> _Iterate:
            r, image = last.residual, last.image
            once = shifted(r)
            twice = shifted(once)
            pairs = (r, r), (r, once), (r, twice), (once, once), (once, twice), (twice, twice)
            products = inner_products([*pairs, (image, once), (image, twice)])
            r_r, r_once, r_twice, once_once, once_twice, twice_twice, *with_image = products
            gram = [once_once], [once_twice, twice_twice], [*with_image, last.fall]
            weights, fall = least_residual(gram, [r_once, r_twice, dtype.type(0)], eps)

            active = is_active(last)
            moves = active & xp.isfinite(fall)
            a, b, m = (xp.where(moves, weight, 0) for weight in weights)
            velocity = combine((m, last.velocity), (a, r), (b, once))
            image = combine((m, image), (a, once), (b, twice))
            # The subtraction has the rounding error of its terms, and must not promise more.
            left = xp.maximum(r_r - fall, 4 * eps * r_r)
            finished = (left <= system.target**2) | ~(fall > eps * r_r)
            row = xp.minimum(last.steps, rows)  # The last row takes whatever comes later.
            return _Iterate(
                solution=combine((1, last.solution), (1, velocity)),
                residual=combine((1, r), (1, image)),
                velocity=velocity,
                image=image,
                fall=fall,
                steps=last.steps + active.astype(np.int32),
                finished=xp.where(active, finished, last.finished),
                first_products=put(last.first_products, row, xp.stack(products[:5])),
            )

        zeros, table = zeros_like(system.residual), xp.zeros((rows + 1, 5), dtype)
        counts = dtype.type(0), np.int32(0), np.False_
        first = _Iterate(zeros, system.residual, zeros, zeros, *counts, table)
        last = loop(lambda last: ~everyone(~is_active(last)), step, first)
        table = last.first_products[:rows]
        slopes = xp.sqrt(table[:, 3] * reciprocal(table[:, 0]))
        steepness = xp.where(xp.isfinite(slopes), slopes, 0).max()
        sketch = _sketch(table, last.steps, system.shift, eps)
        return Model(last[:2], 2 * last.steps, last.finished, steepness, sketch)

    def direction(self, system: System, model: Model, radius: Array, nearby: Array) -> Direction:
        move, left = model.held
        change = combine((1, left), (-1, system.residual), (-system.shift, move))
        length = norm(move)
        return Direction(move, change, length, np.False_, np.False_, length)
