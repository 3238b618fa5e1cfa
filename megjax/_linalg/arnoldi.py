"""The Arnoldi process on pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.tree import Tree, combine, epsilon, reciprocal, scalar_dtype, scaled_norm
from megjax._linalg.jacobian import Map
from megjax._linalg.rows import count_rows, get_row, mix_rows, row_dots, set_row


class Krylov(NamedTuple):
    """An orthonormal basis V and a matrix H with `J V[:steps] = Hᵀ V`.

    Attributes:
        rows: the basis, in its first `steps + 1` rows.
        hessenberg: H, zero past column `steps`.
        left_null: a vector z with `z H = 0` and `z[0] = 1`. The best correction in the basis
            leaves the share `1 / |z|` of a residual along the first row.
        steps: the number of products taken.
        exhausted: whether it stopped because more steps would add nothing.
    """

    rows: Tree
    hessenberg: jax.Array
    left_null: jax.Array
    steps: jax.Array
    exhausted: jax.Array


def _orthogonalize(rows: Tree, last: jax.Array, vector: Tree, passes: int) -> tuple[Tree, Any]:
    """Takes from `vector` its parts along the rows up to `last`, and returns their sizes too."""
    active = jnp.arange(count_rows(rows), dtype=jnp.int32) <= last

    def once(_: Any, carry: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        vector, sizes = carry
        found = jnp.where(active, row_dots(rows, vector), 0)
        return combine((1, vector), (-1, mix_rows(found, rows))), sizes + found

    return jax.lax.fori_loop(0, passes, once, (vector, jnp.zeros(active.size, scalar_dtype(rows))))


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

    def add_column(krylov: Krylov, column: jax.Array, length: jax.Array) -> tuple[Any, ...]:
        step, is_next = krylov.steps, index == krylov.steps + 1
        # Also true of NaN, where the field has no derivative.
        broke = ~(length**2 > min(100 * eps, 0.01) ** 2 * jnp.sum(column**2))
        left_null = jnp.where(
            is_next, -jnp.sum(krylov.left_null * column) / length, krylov.left_null
        )
        column = jnp.where(is_next, jnp.where(broke, 0, length), column)
        hessenberg = jnp.where(index[None, :-1] == step, column[:, None], krylov.hessenberg)
        exhausted = (broke | (target**2 * jnp.sum(left_null**2) > 1)) & (fresh is None)
        return broke, reciprocal(length), hessenberg, left_null, step + 1, exhausted

    def extend(krylov: Krylov) -> Krylov:
        rows, step = krylov.rows, krylov.steps
        vector, column = _orthogonalize(rows, step, product(get_row(rows, step)), passes)
        broke, factor, *small = add_column(krylov, column, scaled_norm(vector))
        if fresh is not None:
            other, _ = _orthogonalize(rows, step, fresh(step), passes)
            vector = optax.tree.where(broke, other, vector)
            factor = reciprocal(scaled_norm(vector))
        return Krylov(set_row(rows, step + 1, combine((factor, vector))), *small)

    first = Krylov(
        rows,
        jnp.zeros((size, size - 1), dtype),
        (index == 0).astype(dtype),
        jnp.int32(0),
        jnp.bool_(False),
    )
    return jax.lax.while_loop(lambda k: (k.steps < max_steps) & ~k.exhausted, extend, first)
