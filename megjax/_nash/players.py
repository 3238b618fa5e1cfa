"""Who owns each entry of the params."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from megjax._core.checks import split_by_prefix
from megjax._core.tree import Tree

# Players are numbered from 0. These stand for all of them together, and for the multipliers' owner.
EVERYONE, PRICES = -1, -2


def owned_by(owners: Tree, player: Any) -> Tree:
    """Marks the leaves or entries that belong to `player`."""
    return jax.tree.map(lambda i: (i == player) | ((player == EVERYONE) & (i >= 0)), owners)


def _top_level_players(params: Tree) -> Any:
    """Returns a prefix that labels each entry of the outermost container with its key."""
    entries, structure = jax.tree.flatten_with_path(params, is_leaf=lambda node: node is not params)
    labels = (
        getattr(path[0], "key", getattr(path[0], "name", i)) if path else 0
        for i, (path, _) in enumerate(entries)
    )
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
        names, places = np.unique(labels, return_inverse=True)
        found = [numbers.setdefault(name, len(numbers)) for name in names.tolist()]
        return np.array(found, np.int32)[places].reshape(labels.shape)

    parts = split_by_prefix("players", structure, params)
    owners = [
        owner(entry, leaf)
        for entry, part in zip(entries, parts, strict=True)
        for leaf in jax.tree.leaves(part)
    ]
    return list(numbers), jax.tree.unflatten(jax.tree.structure(params), owners)
