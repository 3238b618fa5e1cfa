"""The Lagrange multipliers of a game's constraints."""

from typing import NamedTuple

import jax
import optax

from megjax._core.tree import Tree


class Multipliers(NamedTuple):
    """The price of each constraint, in units of loss per unit of the constraint.

    At a solution, `field + Σ multiplier · ∇constraint` vanishes, or pushes against the set of the
    `projection`. All players face the same multipliers.

    Attributes:
        equalities: laid out like the value of `equalities`, or None without that function.
        inequalities: the same for `inequalities`. They are at least 0, and 0 where there is slack.

    Example:
        >>> import megjax
        >>> megjax.Multipliers(inequalities=2.0)
        Multipliers(equalities=None, inequalities=2.0)
    """

    equalities: Tree = None
    inequalities: Tree = None


def _is_prices(node: Tree) -> bool:
    return isinstance(node, Multipliers)


def has_prices(tree: Tree) -> bool:
    """Returns whether any arrays of `tree` are multipliers."""
    return any(_is_prices(x) and jax.tree.leaves(x) for x in jax.tree.leaves(tree, _is_prices))


def unpriced(tree: Tree) -> Tree:
    """Returns `tree` with its multipliers set to 0."""
    return jax.tree.map(
        lambda x: optax.tree.zeros_like(x) if _is_prices(x) else x, tree, is_leaf=_is_prices
    )
