"""The Arnoldi process on pytrees, and least squares in its basis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import everyone, loop, one_kernel, repeat
from megjax._core.tree import (
    Tree,
    combine,
    epsilon,
    reciprocal,
    reduce_together,
    scalar_dtype,
    scaled_norm,
)
from megjax._linalg.jacobian import Map
from megjax._linalg.rows import count_rows, get_row, get_rows, mix_rows, row_dots, set_row

# A long basis is read this many vectors at a time, so that a step costs in proportion to the rows
# in use. A basis of 16 steps is then one block.
_BLOCK = 17
# What is left of a product after orthogonalization is rounding if it is below this many epsilons
# of the product. In half precision the share is capped instead.
_ROUNDINGS, _MOST_ROUNDING = 100, 0.01
# Least squares costs the cube of its size, so it is solved at the least of these that suffices.
_SIZES = (32, 128, 256)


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
    columns: jax.Array
    left_null: jax.Array
    steps: jax.Array
    exhausted: jax.Array

    @property
    def hessenberg(self) -> jax.Array:
        """H."""
        return self.columns.T


def orthogonalize(rows: Tree, last: jax.Array, vector: Tree, passes: int) -> tuple[Tree, jax.Array]:
    """Takes from `vector` its parts along the rows up to `last`, and returns their sizes too."""
    size = count_rows(rows)
    width = min(size, _BLOCK)
    blocks: Any = 1 if width == size else last // width + 1

    def remove(turn: jax.Array, carry: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        vector, sizes = carry
        wanted = jax.lax.rem(turn, jnp.int32(blocks)) * width
        first = jnp.minimum(wanted, size - width)  # The last block overlaps the one before.
        index, block = first + jnp.arange(width, dtype=jnp.int32), get_rows(rows, first, width)
        found = jnp.where((index >= wanted) & (index <= last), row_dots(block, vector), 0)
        known = jax.lax.dynamic_slice_in_dim(sizes, first, width, allow_negative_indices=False)
        sizes = jax.lax.dynamic_update_slice(
            sizes, known + found, (first,), allow_negative_indices=False
        )
        return combine((1, vector), (-1, mix_rows(found, block))), sizes

    return repeat(passes * blocks, remove, (vector, jnp.zeros(size, scalar_dtype(rows))))


def arnoldi(
    product: Map,
    rows: Tree,
    max_steps: Any,
    *,
    target: Any = 0.0,
    passes: int = 2,
    fresh: Callable[[jax.Array], Tree] | None = None,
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
    """
    size, dtype, eps = count_rows(rows), scalar_dtype(rows), epsilon(rows)
    index = jnp.arange(size, dtype=jnp.int32)

    @one_kernel
    def review(ends: Any, length: Any, sums: Any, step: Any, exhausted: Any) -> tuple[Any, ...]:
        (max_steps, target), (along, across, known) = ends, sums
        active = (step < max_steps) & ~exhausted
        # Also true of NaN, where the field has no derivative.
        broke = ~(length**2 > min(_ROUNDINGS * eps, _MOST_ROUNDING) ** 2 * along)
        entry = jnp.where(broke, 0, -across / length)
        solved = (broke | (target**2 * (known + entry**2) > 1)) & (fresh is None)
        exhausted = jnp.where(active, solved, exhausted)
        step = step + active.astype(step.dtype)
        return active, broke, jnp.where(broke, 0, length), entry, step, exhausted

    # Under `vmap` all members take every turn, and those that are done record nothing. A loop that
    # skipped them would copy the whole stack at each step.
    def extend(carry: tuple[jax.Array, Krylov]) -> tuple[jax.Array, Krylov]:
        turn, (rows, columns, null, steps, exhausted) = carry
        vector, column = orthogonalize(rows, turn, product(get_row(rows, turn)), passes)
        sums = reduce_together(jax.lax.add, column**2, null * column, null**2)
        active, broke, length, entry, steps, exhausted = review(
            (max_steps, target), scaled_norm(vector), sums, steps, exhausted
        )
        vector = combine((reciprocal(length), vector))
        if fresh is not None:
            other, _ = orthogonalize(rows, turn, fresh(turn), passes)
            other = combine((reciprocal(scaled_norm(other)), other))
            vector = optax.tree.where(broke, other, vector)
        is_next = index == turn + 1
        column = jnp.where(active, jnp.where(is_next, length, column), 0)
        null = jnp.where(is_next & active, entry, null)
        rows, columns = set_row(rows, turn + 1, vector), set_row(columns, turn, column, raw=True)
        return turn + 1, Krylov(rows, columns, null, steps, exhausted)

    def goes_on(carry: tuple[jax.Array, Krylov]) -> jax.Array:
        return ~everyone((carry[1].steps >= max_steps) | carry[1].exhausted)

    zero, null = jnp.int32(0), (index == 0).astype(dtype)
    first = Krylov(rows, jnp.zeros((size - 1, size), dtype), null, zero, jnp.bool_(False))
    return loop(goes_on, extend, (zero, first))[1]


def least_squares(krylov: Krylov, wanted: jax.Array, ridge: jax.Array) -> jax.Array:
    """Returns the y that minimizes `|H y - wanted|² + |ridge y|²`, padded to the basis's length."""
    most = krylov.columns.shape[0]
    sizes = [size for size in _SIZES if 1.5 * size <= most] + [most]
    # The triangular factor of `[[H, wanted], [ridge I, 0]]` holds the problem in solvable form.
    top = jnp.concatenate([krylov.columns, wanted[None]])
    top = jnp.where(jnp.isfinite(top), top, 0)

    def at_size(size: int) -> Callable[[jax.Array], jax.Array]:
        def solve(top: jax.Array) -> jax.Array:
            part = jnp.concatenate([top[:size, : size + 1], top[-1:, : size + 1]])
            stacked = jnp.concatenate([part, ridge * jnp.eye(size + 1, size, dtype=top.dtype)], 1)
            factor = jnp.linalg.qr(stacked.T, mode="raw")[0].T
            found = jax.lax.linalg.triangular_solve(
                factor[:size, :size], factor[:size, size:], left_side=True
            )
            return jnp.pad(found[:, 0], (0, most + 1 - size))

        return solve

    exceeded = sum((krylov.steps > size).astype(jnp.int32) for size in sizes[:-1])
    return jax.lax.switch(exceeded, [at_size(size) for size in sizes], top)
