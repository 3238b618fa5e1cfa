"""What sets and penalties share: they are pytrees, with checked data that fit the params."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import is_traced, split_by_prefix
from megjax._core.projection import Structured
from megjax._core.tree import Tree, flatten


class Term(Structured):
    """Makes each subclass a pytree of the attributes that it names in `_data` and `_static`."""

    _data: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        data = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._data]
        return data, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: Any, data: Any) -> Self:
        # JAX rebuilds pytrees with placeholders as leaves, which `__init__` would refuse.
        built = object.__new__(cls)
        vars(built).update(zip(cls._data + cls._static, (*data, *static), strict=True))
        return built

    @abc.abstractmethod
    def smoothed(self, params: Tree, step: Tree, smoothing: Tree) -> Tree:
        """Returns the proximal point with its corners rounded off, as in `ramps`.

        `step` and `smoothing` are laid out like the params, and are constant over coupled entries.
        """

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r}" for name in self._data + self._static)
        return f"{type(self).__name__}({', '.join(shown)})"


def check_numbers(name: str, tree: Tree, kinds: tuple[str, ...] = ()) -> list[np.ndarray]:
    """Raises unless the leaves are numbers other than NaN. Returns those that are concrete."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: node is None):
        numeric = isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array)
        dtype = getattr(leaf, "dtype", type(leaf))
        if not numeric or not jnp.isdtype(np.dtype(dtype), ("integral", "real floating", *kinds)):
            raise TypeError(f"`{name}` must hold real numbers, got {leaf!r}.")
    concrete = [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if not is_traced(leaf)]
    if any(np.isnan(leaf).any() for leaf in concrete):
        raise ValueError(f"`{name}` holds NaN. Check how it was computed.")
    return concrete


def points_of(name: str, params: Tree, real: bool = True) -> tuple[list[jax.Array], Any]:
    """Returns the leaves of what a `name` is applied to, as inexact arrays."""
    leaves, structure = flatten(params)
    arrays = [jnp.asarray(leaf) for leaf in leaves]
    if real and any(map(jnp.iscomplexobj, arrays)):
        raise TypeError(f"A `{name}` holds real numbers, but the params are complex.")
    return [
        x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float) for x in arrays
    ], structure


def amounts_of(smoothing: Tree, leaves: list[jax.Array]) -> list[Any]:
    """Returns the smoothing of each leaf, or None for each if there is none."""
    return [None] * len(leaves) if smoothing is None else jax.tree.leaves(smoothing)


def is_leaf(tree: Tree) -> bool:
    """Returns whether `tree` is no container."""
    return jax.tree_util.all_leaves([tree])


def children(tree: Tree) -> tuple[list[Any], Any]:
    """Flattens the outermost container only."""
    return flatten(tree, is_leaf=lambda node: node is not tree)


def for_each_leaf(name: str, bound: Tree, params: Tree) -> list[Any]:
    """Spreads a pytree prefix over the leaves of `params`. At a leaf, a list is an array."""
    if is_leaf(bound):
        return [bound] * len(jax.tree.leaves(params))
    if is_leaf(params) and isinstance(bound, list | tuple):
        return [(jnp if is_traced(bound) else np).asarray(bound)]
    entries, structure = children(bound)
    pairs = zip(entries, split_by_prefix(name, structure, params), strict=True)
    return [leaf for entry, part in pairs for leaf in for_each_leaf(name, entry, part)]


def fitted(name: str, bound: Any, shape: tuple[int, ...], dtype: Any, of: str) -> jax.Array:
    """Returns `bound` with the rank of `shape`, or raises unless it broadcasts to it."""
    array = jnp.asarray(bound, dtype)
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(
            f"`{name}` has shape {array.shape}, which does not broadcast to {shape}, the shape of "
            f"{of}. Give one number, or one for each."
        )
    return jnp.expand_dims(array, range(len(shape) - array.ndim))


def bounds_of(name: str, bound: Tree, params: Tree, leaves: list[jax.Array]) -> list[jax.Array]:
    """Returns an array for each of the `leaves` of `params`, which broadcasts to it."""
    pairs = zip(for_each_leaf(name, bound, params), leaves, strict=True)
    return [fitted(name, own, x.shape, x.dtype, "the entries") for own, x in pairs]


def spoil_unless(valid: jax.Array, x: jax.Array) -> jax.Array:
    """Spoils the result for an empty set, whose traced bounds could not be refused.

    It divides 0 by 0, because a NaN written in the program would trip `jax.debug_nans`.
    """
    return x + 0 / valid.astype(x.dtype)


def check_axis(axis: Any) -> None:
    """Raises unless `axis` is None, an integer or a tuple of them."""
    axes = axis if isinstance(axis, tuple) else (axis,)
    if axis is not None and not all(isinstance(a, int | np.integer) for a in axes):
        raise TypeError(f"`axis` must be a Python integer or a tuple of them, got {axis!r}.")


def axes_of(name: str, axis: Any, x: jax.Array) -> tuple[int, ...]:
    """Returns the axes of `x` along which a `name` has its slices. For None, that is all."""
    axes = range(x.ndim) if axis is None else np.atleast_1d(axis).tolist()
    if not all(-x.ndim <= a < x.ndim and x.shape[a] for a in axes):
        raise ValueError(
            f"A `{name}` with `axis={axis}` has no entries in params of shape {x.shape}. "
            "Give axes that the array has, and that are not empty."
        )
    return tuple(sorted({a % x.ndim for a in axes}))


def for_each_slice(
    name: str, value: Any, x: jax.Array, axes: tuple[int, ...], of: str
) -> jax.Array:
    """Returns one real number for each slice of `x` along `axes`, which it keeps."""
    shape = tuple(size for axis, size in enumerate(x.shape) if axis not in axes)
    return jnp.expand_dims(fitted(name, value, shape, x.real.dtype, of), axes)
