"""Convex penalties: callable pytrees that return their proximal point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core import entropy, ramps
from megjax._core.checks import is_traced
from megjax._core.sets import Ball, Box, Simplex
from megjax._core.terms import (
    Term,
    amounts_of,
    axes_of,
    bounds_of,
    check_axis,
    check_numbers,
    for_each_leaf,
    for_each_slice,
    points_of,
    spoil_unless,
)
from megjax._core.tree import Tree, widen


def _check_weight(name: str, weight: Tree, advice: str = "") -> None:
    for leaf in check_numbers(name, weight):
        if (bad := (leaf < 0) | np.isinf(leaf)).any():
            raise ValueError(f"`{name}` must be finite and at least 0, got {leaf[bad][0]}.{advice}")


class L1(Term):
    """The penalty `Σ weight |w - center| + ridge (w - center)² / 2`, on an optional box.

    With a center of 0 this is the lasso, or with a `ridge` the elastic net. With the present
    holdings as its center it is a proportional cost of trading. Each argument is a number, an array
    that broadcasts to the params, or a pytree prefix of the params that holds those. On complex
    params it shrinks the modulus.

    Args:
        weight: the weight of the absolute value, at least 0.
        center: where the penalty has its kink.
        ridge: the weight of the square, at least 0.
        within: a `megjax.sets.Box` that the params must stay in.

    Example:
        >>> import jax.numpy as jnp
        >>> import megjax
        >>> field = lambda w: w - jnp.array([3.0, 0.5, -2.0])
        >>> found = megjax.solve(field, jnp.ones(3), prox=megjax.penalties.L1(1.0)).params
        >>> [round(x, 3) for x in found.tolist()]
        [2.0, 0.0, -1.0]
    """

    _data = ("weight", "center", "ridge", "within")

    def __init__(
        self,
        weight: Tree = 1.0,
        center: Tree = 0.0,
        *,
        ridge: Tree = 0.0,
        within: Box | None = None,
    ) -> None:
        _check_weight("weight", weight)
        _check_weight("ridge", ridge)
        check_numbers("center", center, ("complex floating",))
        if not isinstance(within, Box | None):
            raise TypeError(f"`within` must be a `megjax.sets.Box`, got {within!r}.")
        self.weight, self.center, self.ridge, self.within = weight, center, ridge, within

    def __call__(self, params: Tree, step: Tree) -> Tree:
        return self.smoothed(params, step, None)

    def smoothed(self, params: Tree, step: Tree, smoothing: Tree) -> Tree:
        leaves, structure = points_of("L1", params, real=False)
        real_parts = [x.real for x in leaves]
        named = {"step": step, "weight": self.weight, "ridge": self.ridge}
        terms = [bounds_of(name, value, params, real_parts) for name, value in named.items()]
        centers = bounds_of("center", self.center, params, leaves)

        def shrink(x: Any, center: Any, amount: Any, step: Any, weight: Any, ridge: Any) -> Any:
            offset, cut = x - center, step * weight
            if amount is not None:
                left = offset - ramps.clip(offset, -cut, cut, amount)
                return center + left / (1 + step * ridge)
            held = jnp.abs(offset) <= cut
            direction = jnp.sign(offset)
            if jnp.iscomplexobj(x):  # JAX gives the sign of a complex number no derivative.
                direction = offset / jnp.abs(jnp.where(held, 1, offset)).astype(x.dtype)
            left = offset - direction * jnp.where(held, 0, cut).astype(x.dtype)
            return jnp.where(held, center, center + left / (1 + step * ridge).astype(x.dtype))

        amounts = amounts_of(smoothing, leaves)
        found = structure.unflatten(map(shrink, leaves, centers, amounts, *terms))
        return found if self.within is None else self.within.smoothed(found, step, smoothing)

    def tie(self, values: Tree) -> Tree:
        return values


class GroupL1(Term):
    """The penalty `weight` times the sum of the groups' Euclidean norms, which zeroes whole groups.

    Args:
        weight: at least 0. One number, or with `axis` one for each group, as for `Ball`'s radius.
        axis: makes a group of each slice along this axis, in every leaf. By default all entries
            form one group.

    Example:
        >>> import jax.numpy as jnp
        >>> import megjax
        >>> rows = jnp.array([[3.0, 4.0], [0.3, 0.4]])
        >>> megjax.penalties.GroupL1(2.5, axis=1)(rows, 1.0).tolist()
        [[1.5, 2.0], [0.0, 0.0]]
    """

    _data = ("weight",)
    _static = ("axis",)

    def __init__(self, weight: Any = 1.0, *, axis: int | tuple[int, ...] | None = None) -> None:
        _check_weight("weight", weight)
        check_axis(axis)
        if axis is None and np.ndim(weight):
            raise ValueError("`weight` must be one number for one group. For several, give `axis`.")
        self.weight, self.axis = weight, axis

    def __call__(self, params: Tree, step: Tree) -> Tree:
        return self.smoothed(params, step, None)

    def smoothed(self, params: Tree, step: Tree, smoothing: Tree) -> Tree:
        leaves, structure = points_of("GroupL1", params, real=False)
        steps = bounds_of("step", step, params, [jnp.abs(x) for x in leaves])
        # By Moreau's identity, the proximal point is what a projection onto a ball takes away.
        if self.axis is None:
            kept = Ball(self.weight * steps[0].ravel()[0]).smoothed(leaves, None, smoothing)
        else:
            kept = []
            for x, own, amount in zip(leaves, steps, amounts_of(smoothing, leaves), strict=True):
                own = jnp.max(jnp.broadcast_to(own, x.shape), axes_of("GroupL1", self.axis, x))
                weight = bounds_of("weight", self.weight, own, [own])[0]
                kept.append(Ball(weight * own, axis=self.axis).smoothed(x, None, amount))
        return structure.unflatten(map(jnp.subtract, leaves, kept))

    def tie(self, values: Tree) -> Tree:
        return Ball(axis=self.axis).tie(values)


def _check_reference(reference: Tree, axis: int | tuple[int, ...]) -> None:
    """Raises unless a concrete reference leaves every simplex an action."""
    _check_weight("reference", reference, " Give it probabilities, and not their logarithms.")

    def is_array(node: Any) -> bool:
        """A list of numbers may be one array, so a 0 in it may bar only one action."""
        return isinstance(node, list | tuple) and all(map(np.isscalar, node))

    for leaf in jax.tree.leaves(reference, is_leaf=is_array):
        if is_traced(leaf):
            continue
        allowed = np.asarray(leaf) > 0
        # Only axes that count from the end can be found without the params, to which it broadcasts.
        axes = np.atleast_1d(axis)
        own_axes = tuple({a for a in axes.tolist() if a >= -allowed.ndim})
        if not allowed.any(own_axes if (axes < 0).all() else None).all():
            raise ValueError(
                f"`reference` is 0 for every action of a simplex along `axis={axis}`, which bars "
                "them all. Leave at least one entry positive."
            )


class KL(Term):
    """The penalty `weight Σ p log(p / reference)`, which also keeps p on the simplex.

    It pulls a policy towards a reference, as in fine-tuning from preferences. Without a reference
    it is the negative entropy, which turns the Nash equilibria of a matrix game into its logit
    equilibrium. Leave the logarithm out of the field, and give that player no `projection`.

    Probabilities are accurate to a rounding of 1, and one far below that may be returned as 0. At
    an equilibrium, `log(reference) - field / weight` gives their logarithms up to a constant.

    Args:
        weight: at least 0. One number, or one for each simplex: an array of the shape that a sum
            along `axis` has, or a pytree prefix of those. With 0, only the simplex remains.
        reference: an array that broadcasts to the params, or a pytree prefix of the params that
            holds those. Only its ratios matter, so it need not sum to 1. An entry of 0 bars that
            action, at any weight, and the derivative by that entry is 0.
        axis: makes a simplex of each slice along this axis, or these axes, in every leaf.

    Example:
        >>> import jax.numpy as jnp
        >>> import megjax
        >>> costs = jnp.log(jnp.array([1.0, 3.0, 0.1]))
        >>> penalty = megjax.penalties.KL(1.0, reference=jnp.array([0.5, 0.5, 0.0]))
        >>> found = megjax.solve(lambda p: costs, jnp.ones(3) / 3, prox=penalty).params
        >>> [round(x, 3) for x in found.tolist()]
        [0.75, 0.25, 0.0]
    """

    _data = ("weight", "reference")
    _static = ("axis",)

    def __init__(
        self, weight: Tree, reference: Tree = None, *, axis: int | tuple[int, ...] = -1
    ) -> None:
        _check_weight("weight", weight)
        if axis is None:
            raise TypeError("`axis` must be the axis of the actions, or a tuple of axes, got None.")
        check_axis(axis)
        if reference is not None:
            _check_reference(reference, axis)
        self.weight, self.reference, self.axis = weight, reference, axis

    def __call__(self, params: Tree, step: Tree) -> Tree:
        leaves, structure = points_of("KL", params)
        wide = [widen(x) for x in leaves]
        steps = bounds_of("step", step, params, wide)
        simplices = simplices_of(self, params)
        found = []
        for x, own, (axes, weight, reference) in zip(leaves, steps, simplices, strict=True):
            # The entries of a simplex share their step, as `tie` asks.
            strength = weight * jnp.max(own, axes, keepdims=True)
            point = entropy.proximal_point(axes, widen(x), strength, reference)
            found.append(point.astype(x.dtype))
        return structure.unflatten(found)

    def smoothed(self, params: Tree, step: Tree, smoothing: Tree) -> Tree:
        return self(params, step)  # The logarithm has rounded the corners off already.

    def tie(self, values: Tree) -> Tree:
        return Simplex(axis=self.axis).tie(values)


class Simplices(NamedTuple):
    """What a `KL` means for one leaf. The arrays broadcast to it, and are at least float32."""

    axes: tuple[int, ...]
    weight: jax.Array
    reference: jax.Array


def simplices_of(penalty: KL, params: Tree) -> list[Simplices]:
    """Fits the data to each leaf. Traced data cannot be refused, so bad ones give NaN weights."""
    leaves = [widen(x) for x in points_of("KL", params)[0]]
    given = 1.0 if penalty.reference is None else penalty.reference
    references = bounds_of("reference", given, params, leaves)
    weights = for_each_leaf("weight", penalty.weight, params)
    found = []
    for x, weight, reference in zip(leaves, weights, references, strict=True):
        axes = axes_of("KL", penalty.axis, x)
        weight = for_each_slice("weight", weight, x, axes, "the simplices")
        in_range = jnp.all((reference >= 0) & jnp.isfinite(reference), axes, keepdims=True)
        has_action = jnp.any(reference > 0, axes, keepdims=True)
        valid = in_range & has_action & (weight >= 0) & jnp.isfinite(weight)
        found.append(Simplices(axes, spoil_unless(valid, weight), reference))
    return found
