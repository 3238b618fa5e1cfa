"""Convex sets for `projection=`.

A set is a function that returns the nearest of its points. It is also a pytree whose leaves are its
bounds, so they can be traced, batched and differentiated, and new values compile nothing. Bounds
that make a set empty are refused. If they are traced, the projection is NaN instead.
"""

from megjax._core.sets import Ball, Box, Simplex

__all__ = ["Ball", "Box", "Simplex"]

# A pickle records each class's module, and this name will last.
Ball.__module__ = Box.__module__ = Simplex.__module__ = __name__
