"""The linear solver of `"meg"`: momentum extragradient that picks its own coefficients.

A step takes two products and one pass of inner products, and holds six vectors however many steps
there are. It converges on every monotone system that has a solution, pure rotations included.

With `B = A + σ I` and the residual r, the step is `d' = a r + b B r + m d`, where d is the step
before. The coefficients a, b and m make the next residual, `r + B d'`, least. The code calls `B r`
and `B B r` *once* and *twice*.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from megjax._backend.arrays import put, xp
from megjax._backend.control import everyone, loop
from megjax._core.coefficients import inner_products, least_residual, on_plane
from megjax._core.tree import (
    FALSE,
    Array,
    Tree,
    combine,
    epsilon,
    int32,
    norm,
    reciprocal,
    scalar_dtype,
    zeros_like,
)
from megjax._linalg.linear import (
    RESIDUAL_ROUNDINGS,
    SKETCH_SIZE,
    Direction,
    Model,
    Sketch,
    System,
    square_sketch,
)

# Each step shows the matrix within a plane, so this many steps fill a sketch.
_SKETCHED_STEPS = SKETCH_SIZE // 2


class _Moments(NamedTuple):
    """The inner products that show B within the plane of r and `B r`."""

    r_r: Array
    r_once: Array
    r_twice: Array
    once_once: Array
    once_twice: Array


class _Iterate(NamedTuple):
    """The state of the iteration.

    Attributes:
        solution: y.
        residual: `r + B y`.
        velocity: the last step.
        image: B times that step. The new residual is orthogonal to it.
        decrease: the square of the image, which is by how much the residual's square fell.
        steps: the number of steps.
        finished: whether the target is met, or a step has gained nothing.
        early_moments: a row of `_Moments` for each of the first steps, and a spare row.
    """

    solution: Tree
    residual: Tree
    velocity: Tree
    image: Tree
    decrease: Array
    steps: Array
    finished: Array
    early_moments: Array


def _sketch(early_moments: Array, steps: Array, shift: Array, eps: float) -> Sketch:
    """Returns a block diagonal matrix, with A within the plane of each early step as a block."""
    moments = _Moments(*early_moments.T)
    first, second, coupling = on_plane(
        moves=[[moments.r_r, moments.r_once], [moments.r_once, moments.once_once]],
        mixed=[[moments.r_once, moments.r_twice], [moments.once_once, moments.once_twice]],
        eps=eps,
    )
    # The eigenvalues of a block depend only on the product of the two entries off its diagonal.
    lower = xp.sqrt(abs(coupling))
    upper = xp.sign(coupling) * lower
    top_rows = xp.stack([first - shift, upper])
    bottom_rows = xp.stack([lower, second - shift])
    blocks = xp.stack([top_rows, bottom_rows]).transpose(2, 0, 1)

    # The four axes are the row's block, the row within it, and the same two for the column.
    num_blocks = len(blocks)
    same_block = xp.eye(num_blocks, dtype=blocks.dtype)[:, None, :, None]
    matrix = (blocks[:, :, None] * same_block).reshape(2 * num_blocks, 2 * num_blocks)
    return square_sketch(matrix, steps=2 * xp.minimum(steps, num_blocks))


def _matrix_norm(early_moments: Array) -> Array:
    """Returns the most by which B stretched the residual of an early step."""
    r_r = early_moments[:, _Moments._fields.index("r_r")]
    once_once = early_moments[:, _Moments._fields.index("once_once")]
    stretches = xp.sqrt(once_once * reciprocal(r_r))
    return xp.where(xp.isfinite(stretches), stretches, 0).max()


def _step(system: System, last: _Iterate, is_active: Array) -> _Iterate:
    """Takes one step, which is 0 unless it `is_active`."""
    dtype = scalar_dtype(system.residual)
    eps = epsilon(system.residual)

    def shifted_product(vector: Tree) -> Tree:
        return combine((1, system.product(vector)), (system.shift, vector))

    r = last.residual
    once = shifted_product(r)
    twice = shifted_product(once)
    # One call takes all the inner products, so that each vector is read only once.
    *first_five, twice_twice, image_once, image_twice = inner_products(
        [
            (r, r),
            (r, once),
            (r, twice),
            (once, once),
            (once, twice),
            (twice, twice),
            (last.image, once),
            (last.image, twice),
        ]
    )
    moments = _Moments(*first_five)

    gram = [
        [moments.once_once],
        [moments.once_twice, twice_twice],
        [image_once, image_twice, last.decrease],
    ]
    # The last step has already made the residual orthogonal to its own image.
    overlaps = [moments.r_once, moments.r_twice, dtype.type(0)]
    coefficients, decrease = least_residual(gram, overlaps, eps)

    moves = is_active & xp.isfinite(decrease)
    a, b, momentum = (xp.where(moves, coefficient, 0) for coefficient in coefficients)
    velocity = combine((momentum, last.velocity), (a, r), (b, once))
    image = combine((momentum, last.image), (a, once), (b, twice))

    # The subtraction has the rounding error of its terms, and must not promise more.
    rounding = RESIDUAL_ROUNDINGS * eps * moments.r_r
    new_square = xp.maximum(moments.r_r - decrease, rounding)
    meets_target = new_square <= system.target**2
    has_gained = decrease > eps * moments.r_r

    row = xp.minimum(last.steps, _SKETCHED_STEPS)  # The spare row takes all the later steps.
    return _Iterate(
        solution=combine((1, last.solution), (1, velocity)),
        residual=combine((1, r), (1, image)),
        velocity=velocity,
        image=image,
        decrease=decrease,
        steps=last.steps + is_active.astype(np.int32),
        finished=xp.where(is_active, meets_target | ~has_gained, last.finished),
        early_moments=put(last.early_moments, row, xp.stack(moments)),
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Meg:
    """Solves for the one σ that the system suggests."""

    name = "meg"
    fewest_products = 2
    most_products = 2**29  # It has no limit of its own, and int32 holds a small multiple of this.
    keeps_previous = False
    needs_scales = True

    def model(self, system: System) -> Model:
        dtype = scalar_dtype(system.residual)
        most_steps = system.most_products // 2

        def is_active(last: _Iterate) -> Array:
            return ~last.finished & (last.steps < most_steps)

        zeros = zeros_like(system.residual)
        first = _Iterate(
            solution=zeros,
            residual=system.residual,
            velocity=zeros,
            image=zeros,
            decrease=dtype.type(0),
            steps=int32(0),
            finished=FALSE,
            early_moments=xp.zeros((_SKETCHED_STEPS + 1, len(_Moments._fields)), dtype),
        )
        # Under `vmap` all members take every turn, and those that are done take steps of 0. A loop
        # that skipped them would copy every vector at each step.
        last = loop(
            lambda last: ~everyone(~is_active(last)),
            lambda last: _step(system, last, is_active(last)),
            first,
        )

        early_moments = last.early_moments[:_SKETCHED_STEPS]
        return Model(
            held=(last.solution, last.residual),
            products=2 * last.steps,
            finished=last.finished,
            matrix_norm=_matrix_norm(early_moments),
            sketch=_sketch(early_moments, last.steps, system.shift, epsilon(system.residual)),
        )

    def direction(self, system: System, model: Model, radius: Array, nearby: Array) -> Direction:
        move, final_residual = model.held
        # The final residual is `r + A y + σ y`, so `A y` takes no further product.
        change = combine((1, final_residual), (-1, system.residual), (-system.shift, move))
        length = norm(move)
        return Direction(
            move=move,
            change=change,
            length=length,
            damped=FALSE,
            follows=FALSE,
            inverse_norm=length,  # The inverse has stretched the unit vector r to this length.
        )
