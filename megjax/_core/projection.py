"""The `projection=` argument: one function on the params, or one for each player."""

from typing import Any

import jax

from megjax._core.checks import cast_like, check_like, split_by_prefix
from megjax._core.rule import Project
from megjax._core.tree import Tree, flatten


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, jax.tree_util.Partial)


def apply_projection(projection: Any, params: Tree) -> Tree:
    """Projects each player's params, and checks that their structure and shapes are kept."""
    entries, structure = flatten(projection, is_leaf=_is_entry)
    parts = split_by_prefix("projection", structure, params)
    projected = structure.unflatten(
        part if entry is None else entry(part) for entry, part in zip(entries, parts, strict=True)
    )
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
                "write `functools.partial(optax.projections.projection_box, lower=0, upper=1)`."
            )
    if projection is None:
        return None
    return lambda params: apply_projection(projection, params)
