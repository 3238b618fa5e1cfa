"""Boxes, balls and simplices: callable pytrees that return the Euclidean projection."""

import itertools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core import simplex
from megjax._core.checks import check_real_scalar, is_traced, split_by_prefix
from megjax._core.projection import ConvexSet, average_in_groups
from megjax._core.tree import Tree, flatten, peaks, reciprocal, scalar_dtype, widen


class _Set(ConvexSet):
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

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r}" for name in self._data + self._static)
        return f"{type(self).__name__}({', '.join(shown)})"


def _check_numbers(name: str, tree: Tree, kinds: tuple[str, ...] = ()) -> list[np.ndarray]:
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


def _points(name: str, params: Tree, real: bool = True) -> tuple[list[jax.Array], Any]:
    """Returns the leaves of what the set `name` is to project, as inexact arrays."""
    leaves, structure = flatten(params)
    arrays = [jnp.asarray(leaf) for leaf in leaves]
    if real and any(map(jnp.iscomplexobj, arrays)):
        raise TypeError(f"A `{name}` holds real numbers, but the params are complex.")
    return [
        x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float) for x in arrays
    ], structure


def _is_leaf(tree: Tree) -> bool:
    return jax.tree_util.all_leaves([tree])


def _children(tree: Tree) -> tuple[list[Any], Any]:
    """Flattens the outermost container only."""
    return flatten(tree, is_leaf=lambda node: node is not tree)


def _for_each_leaf(name: str, bound: Tree, params: Tree) -> list[Any]:
    """Spreads a pytree prefix over the leaves of `params`. At a leaf, a list is an array."""
    if _is_leaf(bound):
        return [bound] * len(jax.tree.leaves(params))
    if _is_leaf(params) and isinstance(bound, list | tuple):
        return [(jnp if is_traced(bound) else np).asarray(bound)]
    entries, structure = _children(bound)
    pairs = zip(entries, split_by_prefix(name, structure, params), strict=True)
    return [leaf for entry, part in pairs for leaf in _for_each_leaf(name, entry, part)]


def _fit(name: str, bound: Any, shape: tuple[int, ...], dtype: Any, of: str) -> jax.Array:
    """Returns `bound` with the rank of `shape`, or raises unless it broadcasts to it."""
    array = jnp.asarray(bound, dtype)
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(
            f"`{name}` has shape {array.shape}, which does not broadcast to {shape}, the shape of "
            f"{of}. Give one number, or one for each."
        )
    return jnp.expand_dims(array, range(len(shape) - array.ndim))


def _bounds(name: str, bound: Tree, params: Tree, leaves: list[jax.Array]) -> list[jax.Array]:
    pairs = zip(_for_each_leaf(name, bound, params), leaves, strict=True)
    return [_fit(name, own, x.shape, x.dtype, "the entries") for own, x in pairs]


def _spoil_unless(valid: jax.Array, x: jax.Array) -> jax.Array:
    """Spoils the result for an empty set, whose traced bounds could not be refused.

    It divides 0 by 0, because a NaN written in the program would trip `jax.debug_nans`.
    """
    return x + 0 / valid.astype(x.dtype)


def _check_order(lower: Tree, upper: Tree) -> None:
    """Raises if concrete bounds cross, as far as they can be paired without the params."""
    (lows, low_layout), (highs, high_layout) = _children(lower), _children(upper)
    if low_layout == high_layout and not _is_leaf(lower):
        for pair in zip(lows, highs, strict=True):
            _check_order(*pair)
        return
    pairs = [(lower, upper)]  # Beside an array, a list is an array too.
    if np.isscalar(lower) or np.isscalar(upper):
        pairs = list(itertools.product(jax.tree.leaves(lower), jax.tree.leaves(upper)))
    for pair in pairs:
        try:
            low, high = np.broadcast_arrays(*pair)
            crossed = low > high
        except (TypeError, ValueError):  # They are traced, or only the params can pair them.
            continue
        if crossed.any():
            raise ValueError(
                f"`lower` exceeds `upper`, as in {low[crossed][0]} > {high[crossed][0]}, so the "
                "box is empty. The order is `Box(lower, upper)`."
            )


class Box(_Set):
    """The points with `lower <= w <= upper` in every entry.

    Each bound is a number, an array that broadcasts to the params, or a pytree prefix of the params
    that holds those. An entry exactly on a bound has the derivative of one beyond it.

    Args:
        lower: the least values. `-inf` or None leaves entries unbounded.
        upper: the greatest values. `inf` or None leaves entries unbounded.

    Example:
        >>> import jax.numpy as jnp
        >>> import megjax
        >>> megjax.sets.Box(0, 1)(jnp.array([-1.0, 0.5, 2.0])).tolist()
        [0.0, 0.5, 1.0]
    """

    _data = ("lower", "upper")

    def __init__(self, lower: Tree = -np.inf, upper: Tree = np.inf) -> None:
        def complete(name: str, bound: Tree, default: float) -> Tree:
            bound = jax.tree.map(
                lambda x: default if x is None else x, bound, is_leaf=lambda x: x is None
            )
            if any((leaf == -default).any() for leaf in _check_numbers(name, bound)):
                raise ValueError(f"`{name}` holds {-default}. For no bound, write {default}.")
            return bound

        self.lower = complete("lower", lower, -np.inf)
        self.upper = complete("upper", upper, np.inf)
        _check_order(self.lower, self.upper)

    def __call__(self, params: Tree) -> Tree:
        leaves, structure = _points("Box", params)
        lower = _bounds("lower", self.lower, params, leaves)
        upper = _bounds("upper", self.upper, params, leaves)

        def clip(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            # `jnp.clip` would have a derivative of ½ on a bound, which is no projector.
            clipped = jnp.where(x <= low, low, jnp.where(x >= high, high, x))
            return _spoil_unless(low <= high, clipped)

        return structure.unflatten(map(clip, leaves, lower, upper))

    def tie(self, values: Tree) -> Tree:
        return values


class Ball(_Set):
    """The points within `radius` of `center`, in the Euclidean norm over all leaves together.

    Args:
        radius: one number, at least 0.
        center: a number, an array that broadcasts to the params, or a pytree prefix of the params.

    Example:
        >>> import jax.numpy as jnp
        >>> import megjax
        >>> [round(x, 3) for x in megjax.sets.Ball(2.5)(jnp.array([3.0, 4.0])).tolist()]
        [1.5, 2.0]
    """

    _data = ("radius", "center")

    def __init__(self, radius: Any = 1.0, center: Tree = 0.0) -> None:
        if np.ndim(radius) != 0:
            raise ValueError(
                f"`radius` must be one number, got shape {np.shape(radius)}. For a ball in each "
                "row, write `jax.vmap(lambda w, r: Ball(r)(w))`."
            )
        check_real_scalar("radius", radius)
        if any(leaf < 0 for leaf in _check_numbers("radius", radius)):
            raise ValueError(f"`radius` must be at least 0, got {radius}.")
        if any(np.isinf(x).any() for x in _check_numbers("center", center, ("complex floating",))):
            raise ValueError("`center` holds infinity. Check how it was computed.")
        self.radius, self.center = radius, center

    def __call__(self, params: Tree) -> Tree:
        leaves, structure = _points("Ball", params, real=False)
        wide = list(map(widen, leaves))
        centers = _bounds("center", self.center, params, wide)
        offsets = [x - center for x, center in zip(wide, centers, strict=True)]
        radius = jnp.asarray(self.radius, scalar_dtype(wide))
        # In units of the largest entry, the squares neither overflow nor vanish.
        unit = reciprocal(peaks(jax.lax.stop_gradient(offsets))[0])
        offsets = [x * unit.astype(x.real.dtype) for x in offsets]
        square = sum(jnp.sum((x * x.conj()).real) for x in offsets)
        # The root has no derivative at 0, and an infinite radius would put NaN in the gradient.
        length = jnp.sqrt(jnp.where(square == 0, 1, square))
        inside = jnp.where(square == 0, 0, length / unit) < radius
        shrink = _spoil_unless(radius >= 0, jnp.where(inside, 0, radius) / length)
        return structure.unflatten(
            jnp.where(inside, x, (center + shrink.astype(offset.dtype) * offset).astype(x.dtype))
            for x, center, offset in zip(leaves, centers, offsets, strict=True)
        )

    def tie(self, values: Tree) -> Tree:
        return average_in_groups(values, [np.array(0) for _ in jax.tree.leaves(values)])


def _as_segments(segments: Any, total: Any) -> simplex.Segments:
    """Checks the ids of the simplices against their totals."""
    ids = (jnp if is_traced(segments) else np).asarray(segments)
    if not ids.size or not jnp.issubdtype(ids.dtype, jnp.integer):
        raise TypeError(
            f"`segments` must be an array of integers, the simplex of each entry, got {segments!r}."
        )
    if np.ndim(total) > 1:
        raise ValueError(
            f"`total` has shape {np.shape(total)}. Give one number, or one for each segment."
        )
    if is_traced(ids):
        return simplex.make_segments(ids.astype(np.int32), len(total) if total.ndim else ids.size)
    if ids.min() < 0:
        raise ValueError(f"`segments` must be at least 0, got {ids.min()}.")
    if total.ndim == 0:  # Any labels will do, and large ones must cost no memory.
        labels, places = np.unique(ids, return_inverse=True)
        return simplex.make_segments(places.reshape(ids.shape).astype(np.int32), labels.size)
    if ids.max() >= len(total):
        raise ValueError(
            f"`segments` go up to {ids.max()}, but `total` has {len(total)} entries. Number the "
            "segments from 0, and give a total for each."
        )
    ids = ids.astype(np.int32)
    if not is_traced(total):
        empty = (np.bincount(ids.ravel(), minlength=len(total)) == 0) & (np.asarray(total) > 0)
        if empty.any():
            raise ValueError(
                f"`total[{empty.argmax()}]` is positive, but `segments` gives that simplex no "
                "entry. Number the segments from 0, and give a total for each."
            )
    return simplex.make_segments(ids, len(total))


class Simplex(_Set):
    """The points with no negative entry whose entries sum to `total`; or a product of such sets.

    By default all entries, of all leaves, form one simplex. An entry that lands exactly on 0 has
    the derivative of one that is held there.

    Args:
        total: the sum, at least 0. One number, or one for each simplex: with `axis`, an array of
            the shape that a sum along it has, or a pytree prefix of those; with `segments`, a
            vector indexed by them.
        axis: makes a simplex of each slice along this axis, in every leaf. With -1, of each row.
        segments: integers shaped like the params, which must be one array. Entries with the same
            integer form a simplex. They need not be adjacent, nor the simplices equally long.

    Example:
        >>> import jax.numpy as jnp
        >>> import megjax
        >>> megjax.sets.Simplex()(jnp.array([1.0, 0.5, -1.0])).tolist()
        [0.75, 0.25, 0.0]
        >>> megjax.sets.Simplex([1.0, 6.0], segments=[0, 0, 1, 1, 1])(jnp.zeros(5)).tolist()
        [0.5, 0.5, 2.0, 2.0, 2.0]
    """

    _data = ("total", "_segments")
    _static = ("axis",)

    def __init__(
        self, total: Tree = 1.0, *, axis: int | tuple[int, ...] | None = None, segments: Any = None
    ) -> None:
        for leaf in _check_numbers("total", total):
            if (bad := (leaf < 0) | np.isinf(leaf)).any():
                raise ValueError(f"`total` must be finite and at least 0, got {leaf[bad][0]}.")
        if axis is not None and segments is not None:
            raise ValueError("Give `axis` or `segments`, not both.")
        axes = axis if isinstance(axis, tuple) else (axis,)
        if axis is not None and not all(isinstance(a, int | np.integer) for a in axes):
            raise TypeError(f"`axis` must be a Python integer or a tuple of them, got {axis!r}.")
        if axis is None:
            if not isinstance(total, jax.Array):
                total = (jnp if is_traced(total) else np).asarray(total)
            if total.dtype == object or (segments is None and total.ndim):
                raise ValueError(
                    "`total` must be one number for one simplex. For several, give `axis` or "
                    "`segments`, or a `Simplex` for each player."
                )
        self.total, self.axis = total, axis
        self._segments = None if segments is None else _as_segments(segments, total)

    def _layout(self, x: jax.Array) -> simplex.Axes | simplex.Segments:
        """Returns where the simplices lie in `x`."""
        if self._segments is not None:
            if self._segments.ids.shape != x.shape:
                raise ValueError(
                    f"`segments` has shape {self._segments.ids.shape}, but the params have shape "
                    f"{x.shape}. Give the number of its simplex for each entry."
                )
            return self._segments
        axes = range(x.ndim) if self.axis is None else np.atleast_1d(self.axis).tolist()
        if not all(-x.ndim <= axis < x.ndim and x.shape[axis] for axis in axes):
            raise ValueError(
                f"A `Simplex` with `axis={self.axis}` has no entries in params of shape {x.shape}."
            )
        return simplex.Axes(tuple(sorted({axis % x.ndim for axis in axes})))

    def _project(self, x: jax.Array, total: Any) -> jax.Array:
        layout, wide = self._layout(x), widen(x)
        if isinstance(layout, simplex.Segments):
            total = jnp.broadcast_to(jnp.asarray(total, wide.dtype), layout.count)
        else:
            shape = tuple(size for axis, size in enumerate(x.shape) if axis not in layout.axes)
            total = _fit("total", total, shape, wide.dtype, "the simplices")
            total = jnp.expand_dims(total, layout.axes)
        return simplex.project(layout, wide, _spoil_unless(total >= 0, total)).astype(x.dtype)

    def __call__(self, params: Tree) -> Tree:
        leaves, structure = _points("Simplex", params)
        if self.axis is not None or len(leaves) == 1:
            totals = _for_each_leaf("total", self.total, params)
            return structure.unflatten(map(self._project, leaves, totals))
        if self._segments is not None:
            raise ValueError(
                f"`segments` describes one array, but the params have {len(leaves)}. Pass a pytree "
                "prefix as `projection`, with the `Simplex` in the place of its array."
            )
        joined = self._project(jnp.concatenate([x.ravel() for x in leaves]), self.total)
        parts = jnp.split(joined, list(itertools.accumulate(x.size for x in leaves[:-1])))
        return structure.unflatten(
            part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, leaves, strict=True)
        )

    def tie(self, values: Tree) -> Tree:
        if self.axis is None and self._segments is None:
            return average_in_groups(values, [np.array(0) for _ in jax.tree.leaves(values)])
        return jax.tree.map(lambda x: simplex.means(self._layout(x), jnp.asarray(x)), values)
