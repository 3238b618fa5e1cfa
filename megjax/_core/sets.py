"""Boxes, balls and simplices: callable pytrees that return the Euclidean projection."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.dataflow import frozen
from megjax._core import ramps, simplex
from megjax._core.checks import check_real_scalar, is_traced
from megjax._core.projection import ConvexSet, average_in_groups
from megjax._core.terms import (
    Term,
    amounts_of,
    axes_of,
    bounds_of,
    check_axis,
    check_numbers,
    children,
    for_each_leaf,
    for_each_slice,
    is_leaf,
    points_of,
    spoil_unless,
)
from megjax._core.tree import Tree, peak, reciprocal, scalar_dtype, widen


def _check_order(lower: Tree, upper: Tree) -> None:
    """Raises if concrete bounds cross, as far as they can be paired without the params."""
    (lows, low_layout), (highs, high_layout) = children(lower), children(upper)
    if low_layout == high_layout and not is_leaf(lower):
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


class Box(Term, ConvexSet):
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
            if any((leaf == -default).any() for leaf in check_numbers(name, bound)):
                raise ValueError(f"`{name}` holds {-default}. For no bound, write {default}.")
            return bound

        self.lower = complete("lower", lower, -np.inf)
        self.upper = complete("upper", upper, np.inf)
        _check_order(self.lower, self.upper)

    def __call__(self, params: Tree) -> Tree:
        return self.smoothed(params, None, None)

    def smoothed(self, params: Tree, step: Tree, smoothing: Tree) -> Tree:
        leaves, structure = points_of("Box", params)
        lower = bounds_of("lower", self.lower, params, leaves)
        upper = bounds_of("upper", self.upper, params, leaves)

        def clip(x: jax.Array, low: jax.Array, high: jax.Array, amount: Any) -> jax.Array:
            return spoil_unless(low <= high, ramps.clip(x, low, high, amount))

        return structure.unflatten(map(clip, leaves, lower, upper, amounts_of(smoothing, leaves)))

    def tie(self, values: Tree) -> Tree:
        return values


class Ball(Term, ConvexSet):
    """The points within `radius` of `center`, in the Euclidean norm; or a product of such sets.

    By default all entries, of all leaves, form one ball.

    Args:
        radius: at least 0. One number, or with `axis` one for each ball: an array of the shape that
            a sum along it has, or a pytree prefix of those.
        center: a number, an array that broadcasts to the params, or a pytree prefix of the params.
        axis: makes a ball of each slice along this axis, in every leaf. With -1, of each row.

    Example:
        >>> import jax.numpy as jnp
        >>> import megjax
        >>> [round(x, 3) for x in megjax.sets.Ball(2.5)(jnp.array([3.0, 4.0])).tolist()]
        [1.5, 2.0]
        >>> megjax.sets.Ball(axis=-1)(jnp.array([[0.0, 4.0], [0.5, 0.0]])).tolist()
        [[0.0, 1.0], [0.5, 0.0]]
    """

    _data = ("radius", "center")
    _static = ("axis",)
    axis: Any = None  # A ball that release 0.2 pickled has none of its own.

    def __init__(
        self, radius: Any = 1.0, center: Tree = 0.0, *, axis: int | tuple[int, ...] | None = None
    ) -> None:
        check_axis(axis)
        if axis is None and np.ndim(radius) != 0:
            raise ValueError(
                f"`radius` must be one number, got shape {np.shape(radius)}. For a ball in each "
                "row, give `axis=-1`."
            )
        if axis is None:
            check_real_scalar("radius", radius)
        if any((leaf < 0).any() for leaf in check_numbers("radius", radius)):
            raise ValueError(f"`radius` must be at least 0, got {radius}.")
        if any(np.isinf(x).any() for x in check_numbers("center", center, ("complex floating",))):
            raise ValueError("`center` holds infinity. Check how it was computed.")
        self.radius, self.center, self.axis = radius, center, axis

    def __call__(self, params: Tree) -> Tree:
        return self.smoothed(params, None, None)

    def smoothed(self, params: Tree, step: Tree, smoothing: Tree) -> Tree:
        leaves, structure = points_of("Ball", params, real=False)
        amounts = amounts_of(smoothing, leaves)
        wide = list(map(widen, leaves))
        centers = bounds_of("center", self.center, params, wide)
        if self.axis is None:
            radius = jnp.asarray(self.radius, scalar_dtype(wide))
            return structure.unflatten(_into_ball(leaves, centers, radius, None, amounts[0]))
        found = []
        radii = for_each_leaf("radius", self.radius, params)
        for x, center, radius, amount in zip(leaves, centers, radii, amounts, strict=True):
            axes = axes_of("Ball", self.axis, x)
            radius = for_each_slice("radius", radius, widen(x), axes, "the balls")
            found += _into_ball([x], [center], radius, axes, amount)
        return structure.unflatten(found)

    def tie(self, values: Tree) -> Tree:
        if self.axis is None:
            return average_in_groups(values, [np.array(0) for _ in jax.tree.leaves(values)])
        slices = lambda x: simplex.Axes(axes_of("Ball", self.axis, x))  # noqa: E731
        return jax.tree.map(lambda x: simplex.means(slices(x), jnp.asarray(x)), values)


def _into_ball(
    leaves: list[jax.Array], centers: list[jax.Array], radius: jax.Array, axes: Any, smoothing: Any
) -> list[jax.Array]:
    """Projects the leaves together onto one ball, or one leaf's slices along `axes` onto theirs."""
    offsets = [widen(x) - center for x, center in zip(leaves, centers, strict=True)]
    fixed = frozen(offsets)
    # In units of the largest entry, the squares neither overflow nor vanish.
    unit = reciprocal(peak(fixed) if axes is None else jnp.abs(fixed[0]).max(axes, keepdims=True))
    offsets = [x * unit.astype(x.real.dtype) for x in offsets]
    square = sum(jnp.sum((x * x.conj()).real, axes, keepdims=axes is not None) for x in offsets)
    # The root has no derivative at 0, and an infinite radius would put NaN in the gradient.
    length = jnp.sqrt(jnp.where(square == 0, 1, square))
    distance = jnp.where(square == 0, 0, length / unit)
    inside = distance < radius
    shrink = jnp.where(inside, 0, radius) / length
    if smoothing is not None:
        # The offset is divided by `max(distance, radius) / radius`, whose corner is rounded off.
        excess = ramps.ramp(distance - radius, smoothing.max(axes, keepdims=axes is not None))
        inside = excess == 0
        finite_radius = jnp.where(inside, 1, radius)
        shrink = finite_radius / (finite_radius + excess) / unit
    shrink = spoil_unless(radius >= 0, shrink)
    return [
        jnp.where(inside, x, (center + shrink.astype(offset.dtype) * offset).astype(x.dtype))
        for x, center, offset in zip(leaves, centers, offsets, strict=True)
    ]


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


class Simplex(Term, ConvexSet):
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
        for leaf in check_numbers("total", total):
            if (bad := (leaf < 0) | np.isinf(leaf)).any():
                raise ValueError(f"`total` must be finite and at least 0, got {leaf[bad][0]}.")
        if axis is not None and segments is not None:
            raise ValueError("Give `axis` or `segments`, not both.")
        check_axis(axis)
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
        return simplex.Axes(axes_of("Simplex", self.axis, x))

    def _project(self, x: jax.Array, total: Any, smoothing: Any) -> jax.Array:
        layout, wide = self._layout(x), widen(x)
        if isinstance(layout, simplex.Segments):
            total = jnp.broadcast_to(jnp.asarray(total, wide.dtype), layout.count)
        else:
            total = for_each_slice("total", total, wide, layout.axes, "the simplices")
        total = spoil_unless(total >= 0, total)
        if smoothing is None:
            return simplex.project(layout, wide, total).astype(x.dtype)
        return ramps.onto_simplices(layout, wide, total, smoothing)

    def __call__(self, params: Tree) -> Tree:
        return self.smoothed(params, None, None)

    def smoothed(self, params: Tree, step: Tree, smoothing: Tree) -> Tree:
        leaves, structure = points_of("Simplex", params)
        amounts = amounts_of(smoothing, leaves)
        if self.axis is not None or len(leaves) == 1:
            totals = for_each_leaf("total", self.total, params)
            return structure.unflatten(map(self._project, leaves, totals, amounts))
        if self._segments is not None:
            raise ValueError(
                f"`segments` describes one array, but the params have {len(leaves)}. Pass a pytree "
                "prefix as `projection`, with the `Simplex` in the place of its array."
            )
        shared = None if smoothing is None else amounts[0].max()
        joined = self._project(jnp.concatenate([x.ravel() for x in leaves]), self.total, shared)
        parts = jnp.split(joined, list(itertools.accumulate(x.size for x in leaves[:-1])))
        return structure.unflatten(
            part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, leaves, strict=True)
        )

    def tie(self, values: Tree) -> Tree:
        if self.axis is None and self._segments is None:
            return average_in_groups(values, [np.array(0) for _ in jax.tree.leaves(values)])
        return jax.tree.map(lambda x: simplex.means(self._layout(x), jnp.asarray(x)), values)
