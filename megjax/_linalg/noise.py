"""Pseudo-random vectors for probing a linear map."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.tree import Tree, flatten

# Odd multipliers with well-mixed bits: the golden ratio's, and those of MurmurHash3's finalizer.
_GOLDEN, _FIRST, _SECOND = map(np.uint32, (0x9E3779B9, 0x85EBCA6B, 0xC2B2AE35))


def _draw(shape: tuple[int, ...], seed: jax.Array, dtype: np.dtype) -> jax.Array:
    bits = jnp.broadcast_to(seed * _GOLDEN, shape)
    for axis in range(len(shape)):
        stride = np.uint32(math.prod(shape[axis + 1 :]) % 2**32)
        bits += stride * jax.lax.broadcasted_iota(np.uint32, shape, axis)
    for multiplier in (_FIRST, _SECOND):
        bits = (bits ^ (bits >> 15)) * multiplier
    uniform = bits.astype(np.int32).astype(np.float32) * 2.0**-31
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(np.float32)).astype(dtype)


def noise_like(tree: Tree, seed: jax.Array | int) -> Tree:
    """Returns a vector with random signs, and sizes between 0.5 and 1.5.

    With signs alone, equal entries of a row would often cancel exactly. Each entry is a hash of its
    position, which compiles far faster than `jax.random` and needs no communication.
    """
    leaves, structure = flatten(tree)

    def leaf(number: int, like: jax.Array) -> jax.Array:
        own = 2 * (jnp.asarray(seed).astype(np.uint32) * np.uint32(len(leaves)) + np.uint32(number))
        real = _draw(like.shape, own + 1, jnp.finfo(like.dtype).dtype)
        if jnp.iscomplexobj(like):
            return jax.lax.complex(real, _draw(like.shape, own + 2, real.dtype))
        return real

    return structure.unflatten(leaf(i, x) + jnp.zeros_like(x) for i, x in enumerate(leaves))
