"""Who owns each entry of the params."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from megjax._core.checks import split_by_prefix
from megjax._core.tree import Tree

# Players are numbered from 0. These stand for all of them together, and for the multipliers' owner.
EVERYONE = -1
PRICES = -2


def owned_by(owners: Tree, player: Any) -> Tree:
    """Marks the leaves or entries that belong to `player`."""

    def is_owned(owner: Any) -> Any:
        # `player` may be traced, so this cannot branch on it.
        return (owner == player) | ((player == EVERYONE) & (owner >= 0))

    return jax.tree.map(is_owned, owners)


def _top_level_players(params: Tree) -> Any:
    """Returns a prefix that labels each entry of the outermost container with its key."""
    entries, structure = jax.tree.flatten_with_path(params, is_leaf=lambda node: node is not params)
    labels = []
    for position, (path, _) in enumerate(entries):
        # A dict's entry has a key, and a field has a name. A lone array has no path at all.
        step = path[0] if path else None
        labels.append(getattr(step, "key", getattr(step, "name", position)))
    return jax.tree.unflatten(structure, labels)


def assign_owners(players: Any, params: Tree) -> tuple[list[Hashable], Tree]:
    """Returns the players' labels, and a tree like `params` of indices into them."""
    players = _top_level_players(params) if players is None else players
    entries, structure = jax.tree.flatten(players, is_leaf=lambda node: node is None)
    numbers: dict[Hashable, int] = {}

    def owner(entry: Any, leaf: jax.Array) -> np.ndarray:
        labels = np.asarray(entry)
        if labels.dtype.kind not in "biuU":
            raise TypeError(f"`players` must hold strings or integers as labels, got {entry!r}.")
        if labels.shape not in ((), leaf.shape):
            raise ValueError(
                f"`players` has labels of shape {labels.shape} for params of shape {leaf.shape}. "
                "Give one label for the whole array, or one for each of its entries."
            )
        distinct, places = np.unique(labels, return_inverse=True)
        # A label that is new gets the next number.
        indices = [numbers.setdefault(label, len(numbers)) for label in distinct.tolist()]
        return np.array(indices, np.int32)[places].reshape(labels.shape)

    parts = split_by_prefix("players", structure, params)
    owners = [
        owner(entry, leaf)
        for entry, part in zip(entries, parts, strict=True)
        for leaf in jax.tree.leaves(part)
    ]
    return list(numbers), jax.tree.unflatten(jax.tree.structure(params), owners)
