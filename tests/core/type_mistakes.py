# mypy: warn-unused-ignores
"""Mistakes that mypy must catch. This file is checked and never run.

If `xp` or `Array` decays to `Any`, the comments below become unused, and mypy reports that.
"""

from megjax._backend.arrays import xp
from megjax._core.tree import FALSE, Array, int32, norm, reciprocal


def misuses_the_library(x: Array) -> None:
    xp.wher(x > 0, x, 0)  # type: ignore[attr-defined]
    xp.where(x > 0, x)  # type: ignore[call-overload]
    xp.maximum(x, (0, 1))  # type: ignore[arg-type]
    xp.steping = True  # type: ignore[attr-defined]
    xp.turns = "many"  # type: ignore[assignment]


def misuses_an_array(x: Array, optional: Array | None) -> None:
    reciprocal((x, x))  # type: ignore[arg-type]
    reciprocal(None)  # type: ignore[arg-type]
    reciprocal(optional)  # type: ignore[arg-type]
    reciprocal(1.0)  # type: ignore[arg-type]
    print(norm(x).dtyp)  # type: ignore[attr-defined]
    print(x + None)  # type: ignore[operator]


def negates_a_python_flag(x: Array) -> Array:
    return ~(x.size > 0)  # type: ignore[return-value]


def makes_no_mistake(x: Array) -> Array:
    return xp.where(~FALSE & (x > 0), reciprocal(x), int32(0) + 1)
