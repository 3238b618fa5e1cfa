"""Trees as plain real vectors, and linear maps on trees as matrices."""

import jax

from megjax._backend.arrays import xp
from megjax._backend.control import map_rows, vary_like
from megjax._core.tree import Array, Tree, cast, dimension, finite_part, flatten, scalar_dtype
from megjax._linalg.jacobian import Map


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which GPUs do not give float32 by default."""
    return xp.dot(a, b, precision="highest")


def as_vector(tree: Tree) -> Array:
    """Returns the entries as one real vector. A complex leaf gives its real parts first."""
    parts = []
    for leaf in jax.tree.leaves(tree):
        parts += [leaf.real, leaf.imag] if leaf.dtype.kind == "c" else [leaf]
    dtype = scalar_dtype(tree)
    return xp.concatenate([cast(part, dtype).reshape(-1) for part in parts])


def as_tree(vector: Array, like: Tree) -> Tree:
    """The inverse of `as_vector`."""
    examples, structure = flatten(like)
    leaves = []
    start = 0
    for example in examples:
        stop = start + dimension(example)
        entries = cast(vector[start:stop], example.dtype)
        if example.dtype.kind == "c":
            entries = entries[: example.size] + 1j * entries[example.size :]
        leaves.append(entries.reshape(example.shape))
        start = stop
    return structure.unflatten(leaves)


def matrix_of(product: Map, like: Tree) -> Array:
    """Returns the matrix of a linear map on trees such as `like`, with 0 where it is not finite."""

    def column(unit_vector: Array) -> Array:
        return as_vector(product(as_tree(unit_vector, like)))

    identity = xp.eye(dimension(like), dtype=scalar_dtype(like))
    columns = map_rows(column, vary_like(identity, like))
    return finite_part(columns.T)
