"""Vector arithmetic on pytrees that keeps each leaf's dtype and sharding.

`optax.tree` computes in each leaf's own precision and lets scalars promote it. Here half-precision
leaves are widened to float32 for the arithmetic, and results are cast back. A complex leaf counts
as a real vector of twice the length. All of it runs on NumPy too, while a solve is stepped.
"""

import functools
import operator
import typing
from collections.abc import Callable, Iterable
from typing import Any, SupportsInt, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from megjax._backend.arrays import xp

Tree: TypeAlias = Any
# An array of JAX, or an array or scalar of NumPy that stands in for one, as all do while a solve is
# stepped. The type checker holds both kinds to JAX's interface, just as it takes `xp` for
# `jax.numpy`. A union would reject most arithmetic, since each NumPy scalar lacks some operator.
Array: TypeAlias = jax.Array


def from_numpy(value: np.ndarray | np.generic) -> Array:
    """The identity, which tells the type checker that a constant of NumPy serves as an `Array`."""
    return typing.cast(Array, value)


# The flags and counts that a loop starts from. They are NumPy's, which suits both ways to run.
TRUE = from_numpy(np.True_)
FALSE = from_numpy(np.False_)
int32 = typing.cast(Callable[[SupportsInt], Array], np.int32)

finfo = functools.cache(jnp.finfo)


def flatten(tree: Tree, is_leaf: Callable[[Any], bool] | None = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose declared type for the structure mypy cannot resolve."""
    return jax.tree.flatten(tree, is_leaf)


def each(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """`jax.tree.map`, with no overhead on the lone array that a stepped solve mostly has."""
    if type(tree) is np.ndarray:
        return function(tree, *others)
    return jax.tree.map(function, tree, *others)


def leaves_of(tree: Tree) -> list[Array]:
    """`jax.tree.leaves`, likewise."""
    leaves: list[Any] = [tree] if type(tree) is np.ndarray else jax.tree.leaves(tree)
    return leaves


def select(flag: Array, a: Tree, b: Tree) -> Tree:
    """Returns the tree `a` if the scalar `flag` holds, and else `b`."""
    if xp.stepping:
        return a if flag else b
    return jax.tree.map(functools.partial(jnp.where, flag), a, b)


def zeros_like(tree: Tree) -> Tree:
    """Returns a vector of zeros."""
    return each(xp.zeros_like, tree)


def widen(leaf: ArrayLike) -> Array:
    """Returns the leaf in at least single precision."""
    array = xp.asarray(leaf)
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


def scalar_dtype(tree: Tree) -> np.dtype:
    """Returns the real dtype, float32 or float64, for step sizes and norms of `tree`."""
    bits = max(finfo(leaf.dtype).bits for leaf in leaves_of(tree))
    return np.dtype(np.float64 if bits > 32 else np.float32)


def epsilon(tree: Tree) -> float:
    """Returns the machine epsilon of the coarsest leaf."""
    return max(float(finfo(leaf.dtype).eps) for leaf in leaves_of(tree))


def is_double(tree: Tree) -> bool:
    """Returns whether every leaf is float64 or complex128."""
    return epsilon(tree) <= float(np.finfo(np.float64).eps)


def dimension(tree: Tree) -> int:
    """Returns the number of real unknowns."""
    return sum(x.size * (2 if x.dtype.kind == "c" else 1) for x in leaves_of(tree))


def total(terms: Iterable[Array]) -> Array:
    """Adds arrays, without the zero that `sum` starts from."""
    return functools.reduce(operator.add, terms)


def cast(value: Any, dtype: Any) -> Array:
    """Returns a number or an array in `dtype`."""
    if type(value) is np.ndarray and xp.stepping:
        return from_numpy(value.astype(dtype, copy=False))
    return np.dtype(dtype).type(value) if xp.stepping else jnp.asarray(value).astype(dtype)


def combine(*terms: tuple[ArrayLike, Tree]) -> Tree:
    """Returns the sum of `coefficient * tree` over the terms, in the first tree's dtypes."""

    def leaf_sum(*leaves: Array) -> Array:
        first = xp.asarray(leaves[0])
        dtype = widen(first).dtype
        summed = None
        for (c, _), leaf in zip(terms, leaves, strict=True):
            term = cast(leaf, dtype)
            term = term if type(c) is int and c == 1 else cast(c, dtype) * term
            summed = term if summed is None else summed + term
        return cast(summed, first.dtype)

    return each(leaf_sum, *[tree for _, tree in terms])


def subtract(a: Tree, b: Tree) -> Tree:
    """Returns `a - b`, in the dtypes of `a`."""
    return combine((1, a), (-1, b))


def multiply(tree: Tree, factors: Tree) -> Tree:
    """Returns the entrywise product with real `factors`, in the dtypes of `tree`."""
    return tree if factors is None else each(lambda x, f: x * cast(f, x.dtype), tree, factors)


def divide(tree: Tree, factors: Tree) -> Tree:
    """Returns the entrywise quotient by real `factors`, in the dtypes of `tree`."""
    return tree if factors is None else each(lambda x, f: x / cast(f, x.dtype), tree, factors)


def moduli(tree: Tree) -> Tree:
    """Returns the modulus of each entry, in at least single precision."""
    return each(lambda x: abs(widen(x)), tree)


def finite_part(tree: Tree) -> Tree:
    """Returns `tree` with 0 in place of NaN and infinity."""
    return each(lambda x: xp.where(xp.isfinite(x), x, 0), tree)


def is_small(leaf: Array) -> bool:
    """Returns whether compiling work on `leaf` matters more than running it."""
    return bool(leaf.size <= 4096)


def is_whole(leaf: Array) -> bool:
    """Returns whether `leaf` lies on one device, as far as its type tells."""
    if xp.stepping:
        return True
    mesh = jax.typeof(leaf).sharding.mesh
    return bool(mesh.manual_axes == mesh.axis_names)


def summed(tree: Tree, dtype: Any = None) -> Array:
    """Returns the sum of all entries of a real tree."""
    dtype = dtype or scalar_dtype(tree)
    return total(cast(x, dtype).sum() for x in leaves_of(tree))


def largest(tree: Tree) -> Array:
    """Returns the largest entry of a real tree, or 0 if that is more."""
    dtype = scalar_dtype(tree)
    return functools.reduce(xp.maximum, (cast(x.max(initial=0), dtype) for x in leaves_of(tree)))


def anywhere(flags: Tree) -> Array:
    """Returns whether any entry of a tree of booleans is true."""
    return functools.reduce(operator.or_, (x.any() for x in leaves_of(flags)))


def square(leaf: Array) -> Array:
    """Returns `|leaf|²` as a dot product, unless that would gather a sharded leaf."""
    if not is_whole(leaf):
        return (leaf.conj() * leaf).real.sum()
    flat = leaf.ravel()
    return xp.dot(flat.conj(), flat, precision="highest").real


def scaled_norm(tree: Tree, scale: ArrayLike = 1) -> Array:
    """Returns `|scale * tree|` in one pass. The squares of the scaled entries must be in range."""
    dtype = scalar_dtype(tree)

    def of_leaf(x: Array) -> Array:
        x = widen(x) * cast(scale, widen(x).dtype)
        # A dot product would need a large leaf's scaled copy in memory, and a sum does not.
        return cast(square(x) if is_small(x) else (x.conj() * x).real.sum(), dtype)

    return xp.sqrt(total(map(of_leaf, leaves_of(tree))))


def reciprocal(size: Array) -> Array:
    """Returns a positive, finite number near `1 / size`, whatever `size` is."""
    tiny = finfo(size.dtype).tiny
    return 1 / xp.where(size > 0, xp.clip(size, tiny, 1 / tiny), size.dtype.type(1))


def peak(tree: Tree) -> Array:
    """Returns the largest modulus of an entry. NaN counts as infinity."""
    return largest(each(lambda x: xp.fmin(abs(widen(x)), np.inf), tree))


def norm(tree: Tree) -> Array:
    """Returns the Euclidean norm in two passes, without overflow or underflow."""
    # The sum of the moduli sets the scale as well as the largest would, and XLA sums far faster.
    scale = reciprocal(summed(moduli(tree), scalar_dtype(tree)))
    return scaled_norm(tree, scale) / scale


def all_finite(tree: Tree) -> Array:
    """Returns whether each leaf has a finite sum, which is quicker than testing each entry.

    A NaN or an infinity always shows. So do entries that are about to overflow single precision.
    """
    flags = xp.stack([xp.isfinite(widen(leaf).sum()) for leaf in jax.tree.leaves(tree)])
    # XLA would copy a chain of `&`, or an `all` that it rewrites to one, into the loop of each
    # leaf, and take quadratic time to compile. It leaves a dot product alone.
    faults = (~flags).astype(np.float32)
    return xp.dot(faults, faults, precision="highest") == 0
