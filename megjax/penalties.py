"""Convex penalties for `prox=`.

A penalty is a function `penalty(params, step)` that returns the proximal point: the w that
minimizes the penalty plus `|w - params|² / (2 step)`. Like a set, it is a pytree whose leaves are
its data, so they can be traced, batched and differentiated, and new values compile nothing.
"""

from megjax._core.penalties import KL, L1, GroupL1

__all__ = ["KL", "L1", "GroupL1"]

# A pickle records each class's module, and this name will last.
KL.__module__ = L1.__module__ = GroupL1.__module__ = __name__
