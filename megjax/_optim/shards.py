"""What keeps an optimizer's state right on several devices.

Inside `jax.shard_map`, each array's type lists the mesh axes over which it varies, and a loop must
return the types that it was given. A state made there counts for each shard by itself. A state
whose counters are replicated needs all shards to agree on whether a gradient is finite.
"""

from typing import Any

import jax
import jax.numpy as jnp

from megjax._backend.versions import varying_axes
from megjax._core.tree import Tree, all_finite


def zeros_sharded_like(tree: Tree) -> Tree:
    """Returns zeros that depend on `tree`: under `jit`, `zeros_like` would come out replicated."""
    finite = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)
    return jax.tree.map(lambda leaf: leaf - leaf, finite)


def _varying_like(array: jax.Array, params: Tree) -> jax.Array:
    """Returns `array`, varying over the mesh axes that all the params do."""
    each = [varying_axes(leaf) for leaf in jax.tree.leaves(params)]
    missing = frozenset.intersection(*each) - varying_axes(array) if each else ()
    return jax.lax.pcast(array, tuple(sorted(missing, key=str)), to="varying") if missing else array


def new_scalar(value: Any, dtype: Any, params: Tree) -> jax.Array:
    """Returns a scalar of the state, which varies over the mesh axes that all the params do."""
    return _varying_like(jnp.full((), value, dtype), params)


def placed_like(state: Tree, params: Tree) -> Tree:
    """Returns another optimizer's new state, split over devices as ours are, in its own buffers.

    An array belongs to a param if it has that param's shape, and its path ends in that param's.
    """
    zeros = dict(jax.tree.leaves_with_path(zeros_sharded_like(params)))

    def place(path: tuple[Any, ...], leaf: Any) -> jax.Array:
        array = jnp.array(leaf)
        for zero in (zeros[path[i:]] for i in range(len(path) + 1) if path[i:] in zeros):
            if zero.shape == array.shape and jnp.issubdtype(array.dtype, jnp.inexact):
                return array + zero.real.astype(array.dtype)
        return _varying_like(array, params)

    return jax.tree.map_with_path(place, state)


def _shared_axes(array: jax.Array, counter: jax.Array) -> tuple[Any, ...]:
    """Returns the mesh axes along which shards of `array` share the state's `counter`."""
    return tuple(sorted(varying_axes(array) - varying_axes(counter), key=str))


def sum_over_shards(terms: list[jax.Array], counter: jax.Array) -> list[jax.Array]:
    """Adds up each of one leaf's `terms` over all the shards that share the state's `counter`."""
    shared = (_shared_axes(term, counter) for term in terms)
    return [jax.lax.psum(x, axes) if axes else x for x, axes in zip(terms, shared, strict=True)]


def finite_on_all_shards(tree: Tree, counter: jax.Array) -> jax.Array:
    """Returns whether `tree` is finite on all the shards that share the state's `counter`."""
    finite = all_finite(tree)
    shared = _shared_axes(finite, counter)
    return jax.lax.pmin(finite.astype(jnp.int32), shared) == 1 if shared else finite
