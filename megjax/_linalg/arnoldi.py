"""The Arnoldi process on pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._backend.arrays import put, xp
from megjax._backend.control import everyone, loop, repeat
from megjax._core.tree import (
    FALSE,
    Array,
    Tree,
    combine,
    epsilon,
    int32,
    reciprocal,
    scalar_dtype,
    scaled_norm,
    select,
    square,
    subtract,
)
from megjax._linalg.jacobian import Map
from megjax._linalg.matrices import dot
from megjax._linalg.rows import count_rows, get_row, get_rows, mix_rows, row_dots, set_row

# A CPU reads a long basis this many vectors at a time, so that a step costs in proportion to the
# rows in use. A basis of 16 steps is then one block.
_BLOCK_SIZE = 17
# The process *breaks down* if a product lies within the basis. What is left of it after
# orthogonalization is then only rounding, which is taken to be below this many epsilons of it.
_BREAKDOWN_ROUNDINGS = 100
# In half precision that would be most of the product, so the share is capped at this.
_MOST_BREAKDOWN_SHARE = 0.01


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


class _Remainder(NamedTuple):
    """A vector less its parts along some rows, and the coefficient of each of those parts."""

    vector: Tree
    coefficients: Array


def _add_at(total: Array, start: Array, part: Array) -> Array:
    """Adds `part` to the entries of `total` from `start` on."""
    if xp.stepping:
        total[start : start + len(part)] += part
        return total
    before = jax.lax.dynamic_slice_in_dim(total, start, len(part), allow_negative_indices=False)
    return jax.lax.dynamic_update_slice(
        total, before + part, (start,), allow_negative_indices=False
    )


def _remove_block(
    remainder: _Remainder, rows: Tree, last: Array, *, block: Array | int, block_size: int
) -> _Remainder:
    """One pass of classical Gram-Schmidt, against those rows of a block that are up to `last`."""
    # The last block is moved back to fit in the stack. The rows that it then shares with the block
    # before must not count twice.
    own_start = block * block_size
    start = xp.minimum(own_start, count_rows(rows) - block_size)
    indices = start + xp.arange(block_size, dtype=np.int32)
    is_used = (indices >= own_start) & (indices <= last)

    block_rows = get_rows(rows, start, block_size)
    coefficients = xp.where(is_used, row_dots(block_rows, remainder.vector), 0)
    return _Remainder(
        vector=subtract(remainder.vector, mix_rows(coefficients, block_rows)),
        coefficients=_add_at(remainder.coefficients, start, coefficients),
    )


def _orthogonalize(rows: Tree, last: Array, vector: Tree, passes: int) -> _Remainder:
    """Takes from `vector` its parts along the rows up to `last`."""
    num_rows = count_rows(rows)

    def at_once(remainder: _Remainder) -> _Remainder:
        # NumPy needs no fixed shapes, and so reads only the rows in use.
        block_size = int(last) + 1 if xp.stepping else num_rows
        for _ in range(passes):
            remainder = _remove_block(remainder, rows, last, block=0, block_size=block_size)
        return remainder

    def in_blocks(remainder: _Remainder) -> _Remainder:
        num_blocks = last // _BLOCK_SIZE + 1

        def remove_next(turn: Array, remainder: _Remainder) -> _Remainder:
            block = turn % num_blocks
            return _remove_block(remainder, rows, last, block=block, block_size=_BLOCK_SIZE)

        return repeat(passes * num_blocks, remove_next, remainder)

    whole = _Remainder(vector, coefficients=xp.zeros(num_rows, scalar_dtype(rows)))
    if xp.stepping or num_rows <= _BLOCK_SIZE:
        return at_once(whole)
    # On an accelerator the rows that are not in use cost less than the turns of a loop would.
    return jax.lax.platform_dependent(whole, cpu=in_blocks, default=at_once)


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
    num_rows = count_rows(rows)
    dtype = scalar_dtype(rows)
    indices = xp.arange(num_rows, dtype=np.int32)
    breakdown_share = min(_BREAKDOWN_ROUNDINGS * epsilon(rows), _MOST_BREAKDOWN_SHARE)

    # Under `vmap` all members take every turn, and those that are done record nothing. A loop that
    # skipped them would copy the whole stack at each step.
    def extend(carry: tuple[Array, Krylov]) -> tuple[Array, Krylov]:
        turn, krylov = carry
        is_active = (krylov.steps < max_steps) & ~krylov.exhausted
        is_new_row = indices == turn + 1

        row = get_row(krylov.rows, turn)
        image = product(row if to_multiply is None else to_multiply(turn, row))
        remainder, coefficients = _orthogonalize(krylov.rows, turn, image, passes)
        length = scaled_norm(remainder)
        # The negated form is also true of NaN, where the field has no derivative.
        breaks_down = ~(length**2 > breakdown_share**2 * square(coefficients))
        length = xp.where(breaks_down, 0, length)
        column = xp.where(is_new_row, length, coefficients)

        # The new entry of z makes it orthogonal to the new column too.
        null_entry = xp.where(breaks_down, 0, -dot(krylov.left_null, coefficients) / length)
        left_null = xp.where(is_new_row & is_active, null_entry, krylov.left_null)
        meets_target = target**2 * square(left_null) > 1
        exhausted = (breaks_down | meets_target) & (fresh is None)

        new_row = combine((reciprocal(length), remainder))
        if fresh is not None:
            random, _ = _orthogonalize(krylov.rows, turn, fresh(turn), passes)
            random_row = combine((reciprocal(scaled_norm(random)), random))
            new_row = select(breaks_down, random_row, new_row)

        extended = Krylov(
            rows=set_row(krylov.rows, turn + 1, new_row),
            columns=put(krylov.columns, turn, xp.where(is_active, column, 0)),
            left_null=left_null,
            steps=krylov.steps + is_active.astype(np.int32),
            exhausted=xp.where(is_active, exhausted, krylov.exhausted),
        )
        return turn + 1, extended

    def goes_on(carry: tuple[Array, Krylov]) -> Array:
        _, krylov = carry
        return ~everyone((krylov.steps >= max_steps) | krylov.exhausted)

    first = Krylov(
        rows=rows,
        columns=xp.zeros((num_rows - 1, num_rows), dtype),
        left_null=(indices == 0).astype(dtype),
        steps=int32(0),
        exhausted=FALSE,
    )
    _, last = loop(goes_on, extend, (int32(0), first))
    return last
