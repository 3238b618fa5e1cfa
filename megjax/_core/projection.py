"""The `projection=` argument: one function on the params, or one for each player."""

import abc
import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import cast_like, check_like, split_by_prefix, tracing
from megjax._core.coupling import NONE, coupled_groups
from megjax._core.rule import Project
from megjax._core.tree import Tree, flatten, total


class ConvexSet(abc.ABC):
    """A set that knows its own structure. Subclasses are pytrees, whose leaves are the bounds."""

    @abc.abstractmethod
    def __call__(self, params: Tree) -> Tree:
        """Returns the nearest point of the set."""

    @abc.abstractmethod
    def tie(self, values: Tree) -> Tree:
        """Averages `values`, laid out like the params, over entries that must share a scale."""


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, jax.tree_util.Partial | ConvexSet)


def apply_projection(projection: Any, params: Tree) -> Tree:
    """Projects each player's params, and checks that their structure and shapes are kept."""
    entries, structure = flatten(projection, is_leaf=_is_entry)
    parts = split_by_prefix("projection", structure, params)
    with tracing("projection"):
        pairs = zip(entries, parts, strict=True)
        projected = structure.unflatten([x if entry is None else entry(x) for entry, x in pairs])
    what = "the output of `projection`"
    mend = "A projection returns the nearest feasible point, laid out like its argument."
    check_like(what, projected, params, mend)
    return cast_like(what, projected, params)


def constrains(projection: Any) -> bool:
    """Returns whether any player has a projection."""
    return any(entry is not None for entry in jax.tree.leaves(projection, is_leaf=_is_entry))


def as_project(projection: Any) -> Project:
    """Returns `projection` as one function on the whole params, or None for None."""
    entries = jax.tree.leaves(projection, is_leaf=_is_entry)
    for entry in entries:
        if entry is not None and not callable(entry):
            raise TypeError(
                "`projection` must be a function, or a pytree prefix of params with a function or "
                f"None for each player, but it holds a {type(entry).__name__}. To pass bounds, "
                "write `megjax.sets.Box(lower=0, upper=1)`."
            )
        if isinstance(entry, type) and issubclass(entry, ConvexSet):
            raise TypeError(f"`projection` holds a class. Write `{entry.__name__}()` for the set.")
    if projection is None:
        return None
    return lambda params: apply_projection(projection, params)


def average_in_groups(values: Tree, groups: list[np.ndarray]) -> Tree:
    """Averages `values` over each group, given as `coupled_groups` returns them."""
    leaves, structure = flatten(values)
    members = collections.defaultdict(list)
    for i, names in enumerate(groups):
        for name in np.unique(names[names != NONE]):
            inside = names == name
            members[name].append((i, None if inside.all() else inside))
    means = list(leaves)
    for group in members.values():
        count = sum(leaves[i].size if mask is None else int(mask.sum()) for i, mask in group)
        if count > 1:
            mean = total(jnp.sum(leaves[i], where=mask) for i, mask in group) / float(count)
            for i, mask in group:
                filled = jnp.zeros_like(leaves[i]) + mean
                means[i] = filled if mask is None else jnp.where(mask, filled, means[i])
    return structure.unflatten(means)


def tie_scales(projection: Any, params: Tree, values: Tree) -> Tree:
    """Averages `values` over each group of entries that must share a scale.

    Rescaling the unknowns keeps a projection Euclidean only if the entries that it couples are
    rescaled alike. Entries that are free, or projected one by one, are returned as they are.

    Args:
        projection: the user's `projection=`.
        params: an example of the params. Only shapes and dtypes matter.
        values: real arrays laid out like `params`, such as the logarithms of scales.
    """

    def tie(entry: Any, part: Tree, own: Tree) -> Tree:
        if entry is None:
            return own
        if isinstance(entry, ConvexSet):
            return entry.tie(own)
        return average_in_groups(
            own, coupled_groups(functools.partial(apply_projection, entry), part)
        )

    entries, structure = flatten(projection, is_leaf=_is_entry)
    parts = split_by_prefix("projection", structure, params)
    return structure.unflatten(map(tie, entries, parts, structure.flatten_up_to(values)))
