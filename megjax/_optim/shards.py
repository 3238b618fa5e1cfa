"""What keeps an optimizer's state right on several devices.

Inside `jax.shard_map`, each array's type lists the mesh axes over which it varies, and a loop must
return the types that it was given. A state made there counts for each shard by itself. A state
whose counters are replicated needs all shards to agree on whether a gradient is finite.
"""

from typing import Any

import jax
import jax.numpy as jnp

from megjax._core.tree import Tree, all_finite


def _varying_axes(array: jax.Array) -> frozenset[Any]:
    kind: Any = jax.typeof(array)
    # JAX 0.10 moved `vma` into `manual_axis_type`.
    return frozenset(kind.vma if hasattr(kind, "vma") else kind.manual_axis_type.varying)


def zeros_sharded_like(tree: Tree) -> Tree:
    """Returns zeros that depend on `tree`: under `jit`, `zeros_like` would come out replicated."""
    return jax.tree.map(lambda leaf: leaf - leaf, tree)


def new_scalar(value: int, dtype: Any, params: Tree) -> jax.Array:
    """Returns a scalar of the state, which varies over the mesh axes that all the params do."""
    scalar = jnp.full((), value, dtype)
    each = [_varying_axes(leaf) for leaf in jax.tree.leaves(params)]
    common = frozenset.intersection(*each) if each else ()
    return jax.lax.pcast(scalar, tuple(sorted(common, key=str)), to="varying") if common else scalar


def finite_on_all_shards(tree: Tree, counter: jax.Array) -> jax.Array:
    """Returns whether `tree` is finite on all the shards that share the state's `counter`."""
    finite = all_finite(tree)
    shared = tuple(sorted(_varying_axes(finite) - _varying_axes(counter), key=str))
    return jax.lax.pmin(finite.astype(jnp.int32), shared) == 1 if shared else finite
