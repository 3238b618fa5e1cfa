"""Entries whose two bounds are equal. Their field does not matter, and need not be a number."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.staging import stage
from megjax._core.checks import is_traced
from megjax._core.projection import Structured, Terms, apply_projection
from megjax._core.sets import Box
from megjax._core.tree import Tree


def _extreme(bound: Tree, sign: int) -> float:
    """Returns the largest entry of `sign * bound`, or infinity if it is traced."""
    if is_traced(bound):
        return np.inf
    entries = (sign * np.asarray(leaf, float) for leaf in jax.tree.leaves(bound))
    return max((float(x.max(initial=-np.inf)) for x in entries), default=-np.inf)


def _box_that_may_fix(entry: Any) -> Box | None:
    """Returns the box of one player's set or penalty, unless its bounds cannot meet."""
    box = getattr(entry, "within", entry)
    if not isinstance(box, Box):
        return None
    highest_lower, lowest_upper = _extreme(box.lower, 1), -_extreme(box.upper, -1)
    is_one_sided = highest_lower == -np.inf or lowest_upper == np.inf
    return box if highest_lower >= lowest_upper and not is_one_sided else None


def _call_without_fixed(captured: tuple[Any, list[Any]], params: Tree) -> tuple[Any, ...]:
    field, prefixes = captured
    value, *rest = field(params)
    for boxes in prefixes:
        lower, upper = (
            apply_projection(boxes, jax.tree.map(lambda w, far=far: jnp.full_like(w, far), params))
            for far in (-np.inf, np.inf)
        )
        # A finite value stays, since its sign tells a derivative which of the bounds holds.
        value = jax.tree.map(
            lambda v, low, high: jnp.where((low == high) & ~jnp.isfinite(v), 0, v),
            value,
            lower,
            upper,
        )
    return value, *rest


def without_fixed_entries(field: Any, terms: Terms, params: Tree) -> Any:
    """Returns the staged `field`, with 0 in place of NaN and infinity where a `Box` fixes an entry.

    A plant with a capacity of 0 may well have the cost `output / capacity`.
    """
    is_entry = lambda node: isinstance(node, jax.tree_util.Partial | Structured)  # noqa: E731
    prefixes = [jax.tree.map(_box_that_may_fix, prefix, is_leaf=is_entry) for prefix in terms]
    prefixes = [boxes for boxes in prefixes if jax.tree.leaves(boxes)]
    return stage(_call_without_fixed, (field, prefixes), params) if prefixes else field
