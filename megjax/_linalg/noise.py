"""Pseudo-random vectors for probing a linear map."""

import math

import numpy as np

from megjax._backend.arrays import xp
from megjax._core.tree import Array, Tree, finfo, flatten

# Odd multipliers with well-mixed bits: the golden ratio's, and those of MurmurHash3's finalizer.
_SEED_MULTIPLIER = np.uint32(0x9E3779B9)
_HASH_MULTIPLIERS = (np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35))
# A product carries information only towards the high bits. A shift by about half a word brings it
# back to the low ones.
_HASH_SHIFT = 15


def _draw(shape: tuple[int, ...], seed: Array, dtype: np.dtype) -> Array:
    """Returns a real array whose entries are hashes of `seed` and of their flat index."""
    # The index is built one axis at a time, since reshaping a flat range would not suit shards.
    bits = xp.full(shape, seed * _SEED_MULTIPLIER)
    for axis, size in enumerate(shape):
        stride = np.uint32(math.prod(shape[axis + 1 :]) % 2**32)
        axis_shape = [size if other == axis else 1 for other in range(len(shape))]
        bits = bits + stride * xp.arange(size, dtype=np.uint32).reshape(axis_shape)
    for multiplier in _HASH_MULTIPLIERS:
        bits = (bits ^ (bits >> _HASH_SHIFT)) * multiplier

    # Read as a signed integer, the hash is uniform between -2³¹ and 2³¹.
    uniform = bits.astype(np.int32).astype(np.float32) * 2.0**-31
    away_from_zero = uniform + xp.copysign(np.float32(0.5), uniform)
    return away_from_zero.astype(dtype)


def noise_like(tree: Tree, seed: Array | int) -> Tree:
    """Returns a vector with random signs, and sizes between 0.5 and 1.5.

    With signs alone, equal entries of a row would often cancel exactly. Each entry is a hash of its
    position, so NumPy and JAX draw the same numbers, and shards need no communication.
    """
    leaves, structure = flatten(tree)

    def draw_leaf(index: int, like: Array) -> Array:
        # Each pair of a seed and a leaf gets two seeds of its own, one for each complex part.
        first_leaf = xp.asarray(seed).astype(np.uint32) * np.uint32(len(leaves))
        leaf_seed = 2 * (first_leaf + np.uint32(index))
        real = _draw(like.shape, leaf_seed + 1, finfo(like.dtype).dtype)
        if like.dtype.kind != "c":
            return real
        imaginary = _draw(like.shape, leaf_seed + 2, real.dtype)
        return real.astype(like.dtype) + 1j * imaginary.astype(like.dtype)

    # Adding zeros gives each array the sharding of its leaf.
    drawn = [draw_leaf(i, leaf) + xp.zeros_like(leaf) for i, leaf in enumerate(leaves)]
    return structure.unflatten(drawn)
