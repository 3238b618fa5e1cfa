"""Adam's two moments: their update, which a non-finite gradient leaves out, and their ratio."""

import jax
import jax.numpy as jnp
import optax

from megjax._core.tree import Tree, combine, widen
from megjax._optim.shards import zeros_sharded_like


def squares(tree: Tree) -> Tree:
    """Returns the squared modulus of each entry."""
    return jax.tree.map(lambda leaf: (leaf.conj() * leaf).real, tree)


def zero_moments(params: Tree) -> tuple[Tree, Tree]:
    """Returns the mean gradient and the mean square at the start, in at least float32."""
    wide = jax.tree.map(widen, params)
    return zeros_sharded_like(wide), zeros_sharded_like(optax.tree.real(wide))


def decayed(moment: Tree, sample: Tree, decay: jax.Array, finite: jax.Array) -> Tree:
    """Returns the moment after one more sample. Unless `finite`, the sample must be zero."""
    # A decay of 1 keeps the moment. Choosing between the old and the new would make XLA copy it.
    keep = jnp.where(finite, decay, 1)
    return combine((keep, moment), (1 - keep, sample))


def denominator(mean_square: jax.Array, eps: jax.Array) -> jax.Array:
    """Returns `sqrt(mean_square) + eps`, or 1 where that is 0 and so the numerator is too."""
    # The root has no derivative at 0, where a gradient has always been 0.
    positive = mean_square > 0
    root = jnp.where(positive, jnp.sqrt(jnp.where(positive, mean_square, 1)), 0)
    size = root + eps.astype(root.dtype)
    return jnp.where(size > 0, size, 1)
