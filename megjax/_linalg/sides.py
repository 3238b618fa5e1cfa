"""Splits the unknowns of a saddle problem into its two sides, from products alone.

In the Jacobian of a saddle problem, `J[i, j]` and `J[j, i]` have opposite signs if i and j are on
opposite sides, and the same sign otherwise. With S the sides as ±1, that is `Jᵀ = S J S`. So for a
vector z on entries whose side is known, `J S z` and `Jᵀ z` agree in sign on side +1 and disagree on
side -1. Each such pair of products reaches the neighbours of the entries known so far.
"""

from typing import Any

import jax
import jax.numpy as jnp

from megjax._core.control import loop
from megjax._core.tree import Tree, multiply, reduce_trees
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator

# Entries further than this from the known ones stay unknown. Few sparse problems are so long.
_MOST_ROUNDS = 24


def find_sides(operator: Operator, like: Tree, known: Tree, budget: Any) -> tuple[Tree, jax.Array]:
    """Returns each entry's side as ±1, or 0 if it was not reached, and the products spent.

    Args:
        operator: the Jacobian. Without a transpose, all that is not `known` is the other side.
        like: an example of its argument.
        known: the sides of some entries, and 0 for the others.
        budget: the most products to spend.
    """
    backward = operator.backward
    if backward is None:
        return jax.tree.map(lambda s: jnp.where(s == 0, -1, s), known), jnp.int32(0)

    def spread(carry: tuple[Tree, jax.Array, jax.Array]) -> tuple[Tree, jax.Array, jax.Array]:
        sides, rounds, _ = carry
        z = multiply(noise_like(like, rounds), jax.tree.map(jnp.abs, sides))
        signs = jax.tree.map(
            lambda s, a, b: jnp.where(
                s == 0, jnp.nan_to_num(jnp.sign(a.real) * jnp.sign(b.real)), 0
            ),
            sides,
            operator.forward(multiply(z, sides)),
            backward(z),
        )
        sides = jax.tree.map(jnp.add, sides, signs)
        unknown = jax.tree.map(lambda s: 1 - jnp.abs(s), sides)
        reached, left = reduce_trees(jax.lax.max, jax.tree.map(jnp.abs, signs), unknown)
        return sides, rounds + 1, (reached > 0) & (left > 0)

    most = jnp.minimum(_MOST_ROUNDS, budget // 2)
    first = known, jnp.int32(0), jnp.bool_(True)
    sides, rounds, _ = loop(lambda c: c[2] & (c[1] < most), spread, first)
    return sides, 2 * operator.cost * rounds
