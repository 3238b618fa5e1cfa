"""Keeps pickles loading, wherever the public classes are defined.

A pickle records each class's module. Public classes give `megjax` as theirs, so moving one breaks
nothing. Release 0.1 gave private modules, whose names must go on resolving.
"""

import sys
from types import ModuleType

# `_nash` and `_sweep` were named too. They are packages that offer their class.
_RELEASED_MODULES = ("_hyperparams", "_shapes", "_solution", "_state")


def keep_loading(package: ModuleType) -> None:
    """Makes `package` the home of its public classes, under its own name and the released ones."""
    for name in package.__all__:
        if isinstance(public := getattr(package, name), type):
            public.__module__ = package.__name__
    for name in _RELEASED_MODULES:
        sys.modules[f"{package.__name__}.{name}"] = package
