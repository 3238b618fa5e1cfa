"""The Arnoldi process on pytrees, and least squares in its basis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import put, xp
from megjax._backend.control import everyone, loop, repeat
from megjax._core.tree import (
    Array,
    Tree,
    combine,
    epsilon,
    reciprocal,
    scalar_dtype,
    scaled_norm,
    select,
    square,
    subtract,
)
from megjax._linalg.jacobian import Map
from megjax._linalg.rows import count_rows, get_row, get_rows, mix_rows, row_dots, set_row

# A CPU reads a long basis this many vectors at a time, so that a step costs in proportion to the
# rows in use. A basis of 16 steps is then one block.
_BLOCK = 17
# What is left of a product after orthogonalization is rounding if it is below this many epsilons
# of the product. In half precision the share is capped instead.
_LOST, _MOST_LOST = 100, 0.01
# Least squares costs the cube of its size, so XLA solves it at the least of these that suffices.
_SIZES = (32, 128)


class Krylov(NamedTuple):
    """An orthonormal basis V and a matrix H with `J V[:steps] = Hᵀ V`.

    Attributes:
        rows: the basis, in its first `steps + 1` rows.
        columns: the columns of H, zero from `steps` on.
        left_null: a vector z with `z H = 0` and `z[0] = 1`. The best correction in the basis
            leaves the share `1 / |z|` of a residual along the first row.
        steps: the number of products taken.
        exhausted: whether it stopped because more steps would add nothing.
    """

    rows: Tree
    columns: Array
    left_null: Array
    steps: Array
    exhausted: Array

    @property
    def hessenberg(self) -> Array:
        """H."""
        return self.columns.T


def _remove_block(
    rows: Tree, last: Array, width: int, block: Any, carry: tuple[Tree, Array]
) -> tuple[Tree, Array]:
    """One pass of classical Gram-Schmidt, against the rows up to `last` in a block of `width`."""
    (vector, sizes), size = carry, count_rows(rows)
    first = xp.minimum(block * width, size - width)  # The last block overlaps the one before.
    index, part = first + xp.arange(width, dtype=np.int32), get_rows(rows, first, width)
    found = xp.where((index >= block * width) & (index <= last), row_dots(part, vector), 0)
    if xp.stepping:
        sizes[first : first + width] += found
    else:
        known = jax.lax.dynamic_slice_in_dim(sizes, first, width, allow_negative_indices=False)
        sizes = jax.lax.dynamic_update_slice(
            sizes, known + found, (first,), allow_negative_indices=False
        )
    return subtract(vector, mix_rows(found, part)), sizes


def orthogonalize(rows: Tree, last: Array, vector: Tree, passes: int) -> tuple[Tree, Array]:
    """Takes from `vector` its parts along the rows up to `last`, and returns their sizes too."""
    size = count_rows(rows)

    def at_once(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        for _ in range(passes):
            carry = _remove_block(rows, last, int(last) + 1 if xp.stepping else size, 0, carry)
        return carry

    def in_blocks(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        blocks = last // _BLOCK + 1
        remove = lambda turn, c: _remove_block(rows, last, _BLOCK, turn % blocks, c)  # noqa: E731
        return repeat(passes * blocks, remove, carry)

    first = vector, xp.zeros(size, scalar_dtype(rows))
    if xp.stepping or size <= _BLOCK:
        return at_once(first)
    # On an accelerator the rows that are not in use cost less than the turns of a loop would.
    found: tuple[Tree, Array] = jax.lax.platform_dependent(first, cpu=in_blocks, default=at_once)
    return found


def arnoldi(
    product: Map,
    rows: Tree,
    max_steps: Any,
    *,
    target: Any = 0.0,
    passes: int = 2,
    fresh: Callable[[Array], Tree] | None = None,
    to_multiply: Callable[[Array, Tree], Tree] | None = None,
) -> Krylov:
    """Extends the unit vector in the first of `rows` to a Krylov basis.

    Args:
        product: the map `u ↦ J u`, scaled so that squares of its entries are in range.
        rows: a stack with room for `max_steps + 1` vectors.
        max_steps: the most products to take.
        target: stop when a correction in the basis would leave only this share of the residual.
        passes: of Gram-Schmidt. Two keep the basis orthogonal to rounding.
        fresh: maps the step number to a random vector, with which to go on after a breakdown.
            Without it a breakdown ends the process.
        to_multiply: maps the step number and the newest row to the vector to multiply in its place.
    """
    size, dtype, eps = count_rows(rows), scalar_dtype(rows), epsilon(rows)
    index = xp.arange(size, dtype=np.int32)

    # Under `vmap` all members take every turn, and those that are done record nothing. A loop that
    # skipped them would copy the whole stack at each step.
    def extend(carry: tuple[Array, Krylov]) -> tuple[Array, Krylov]:
        turn, (rows, columns, null, steps, exhausted) = carry
        row = get_row(rows, turn)
        image = product(row if to_multiply is None else to_multiply(turn, row))
        vector, column = orthogonalize(rows, turn, image, passes)
        active, length = (steps < max_steps) & ~exhausted, scaled_norm(vector)
        # Also true of NaN, where the field has no derivative.
        broke = ~(length**2 > min(_LOST * eps, _MOST_LOST) ** 2 * square(column))
        length, is_next = xp.where(broke, 0, length), index == turn + 1
        entry = xp.where(broke, 0, -xp.dot(null, column, precision="highest") / length)
        null = xp.where(is_next & active, entry, null)
        solved = (broke | (target**2 * square(null) > 1)) & (fresh is None)
        vector = combine((reciprocal(length), vector))
        if fresh is not None:
            other, _ = orthogonalize(rows, turn, fresh(turn), passes)
            vector = select(broke, combine((reciprocal(scaled_norm(other)), other)), vector)
        columns = put(columns, turn, xp.where(active, xp.where(is_next, length, column), 0))
        steps, exhausted = steps + active.astype(np.int32), xp.where(active, solved, exhausted)
        return turn + 1, Krylov(set_row(rows, turn + 1, vector), columns, null, steps, exhausted)

    def goes_on(carry: tuple[Array, Krylov]) -> Array:
        return ~everyone((carry[1].steps >= max_steps) | carry[1].exhausted)

    zero, null = np.int32(0), (index == 0).astype(dtype)
    first = Krylov(rows, xp.zeros((size - 1, size), dtype), null, zero, np.False_)
    return loop(goes_on, extend, (zero, first))[1]


def ridge_solve(columns: Array, wanted: Array, ridge: Array) -> Array:
    """Minimizes `|H y - b|² + |ridge y|²` for each row b of `wanted`, given H's `columns`."""
    # The triangular factor of `[[H, b], [ridge I, 0]]` holds the problem in solvable form.
    size, part = len(columns), xp.concatenate([columns, wanted])
    stacked = xp.concatenate([part, ridge * xp.eye(len(part), size, dtype=part.dtype)], 1)
    factor = xp.linalg.qr(stacked.T, mode="raw")[0].T
    upper, right = xp.triu(factor[:size, :size]), factor[:size, size:]
    if xp.stepping:
        return np.linalg.solve(upper, right).T
    return jax.lax.linalg.triangular_solve(upper, right, left_side=True).T


def least_squares(columns: Array, steps: Array, wanted: Array, ridge: Array) -> Array:
    """`ridge_solve` for Arnoldi's matrix.

    Only the first `steps` columns are in use. Each y is padded to the length of the basis.
    """
    most = len(columns)

    def at_size(size: int) -> Array:
        found = ridge_solve(columns[:size, : size + 1], wanted[:, : size + 1], ridge)
        return xp.concatenate([found, xp.zeros((len(wanted), most + 1 - size), found.dtype)], 1)

    if xp.stepping:
        return at_size(max(int(steps), 1))
    sizes = [size for size in _SIZES if 1.5 * size <= most] + [most]
    exceeded = sum((steps > size).astype(jnp.int32) for size in sizes[:-1])
    return jax.lax.switch(exceeded, [lambda size=size: at_size(size) for size in sizes])
