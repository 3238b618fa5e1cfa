"""The Lagrange multipliers of a game's constraints."""

from typing import NamedTuple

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
