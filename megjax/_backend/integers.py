"""Finds where a traced whole number gives another result than Python's would.

Integers of 32 or 64 bits wrap around, and have no negative powers: `10**e` is 0 or worse at e = -3.
So this repeats a trace's arithmetic on such numbers in NumPy's floats, for all points of a sweep at
once. A result that does not fit becomes NaN, and is reported if anything else reads it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from megjax._backend.versions import CALL_NAMES, Trace, inner_jaxprs

# JAX takes a whole power by reading six bits of the exponent, with logical shifts.
_EXPONENTS = 2**6


class Whole(NamedTuple):
    """A whole number or a flag at each point, and the names of the numbers that it comes from."""

    values: np.ndarray
    names: frozenset[str] = frozenset()


def _bitwise(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a bitwise operation that works on whole numbers held as floats."""

    def on_floats(*operands: np.ndarray) -> np.ndarray:
        integers = [np.nan_to_num(operand).astype(np.int64) for operand in operands]
        return operation(*integers)

    return on_floats


def _shift_exponent(exponent: np.ndarray, bits: np.ndarray) -> np.ndarray:
    is_read_in_full = (exponent >= 0) & (exponent < _EXPONENTS)
    return np.where(is_read_in_full, exponent // 2**bits, np.nan)


_RULES: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda top, bottom: np.trunc(top / np.where(bottom == 0, 1, bottom)),
    "rem": lambda top, bottom: np.fmod(top, np.where(bottom == 0, 1, bottom)),
    "neg": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "square": np.square,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": _bitwise(np.bitwise_and),
    "or": _bitwise(np.bitwise_or),
    "shift_left": lambda number, bits: number * 2**bits,
    "shift_right_arithmetic": lambda number, bits: number // 2**bits,
    "shift_right_logical": _shift_exponent,
    "convert_element_type": np.positive,
    "broadcast_in_dim": np.positive,
    "copy": np.positive,
}


def _is_whole(variable: Any) -> bool:
    kind = variable.aval
    if getattr(kind, "shape", None) != ():
        return False
    return kind.dtype == bool or jnp.issubdtype(kind.dtype, jnp.signedinteger)


def _select(which: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A lost value does no harm if it is not chosen, nor a lost choice between equal values."""
    chosen = np.where(which == 0, first, second)
    is_unknown = np.isnan(which) & (first != second)
    return np.where(is_unknown, np.nan, chosen)


def _exact_result(equation: Any, operands: list[np.ndarray]) -> np.ndarray | None:
    """Returns an operation's exact result, with NaN where it is lost, or None without a rule."""
    name = equation.primitive.name
    if name == "select_n" and len(operands) == 3:
        return _select(*operands)
    if name == "integer_pow":
        exact = operands[0] ** equation.params["y"]
    elif name in _RULES:
        exact = np.asarray(_RULES[name](*operands), float)
    else:
        return None

    dtype = equation.outvars[0].aval.dtype
    if dtype.kind == "b":
        exact = (exact != 0).astype(float)
    else:
        limits = jnp.iinfo(dtype)
        fits = (exact >= limits.min) & (exact <= limits.max)
        exact = np.where(fits, exact, np.nan)
    # A comparison or a bitwise operation would turn NaN into a number, and so hide the loss.
    has_lost_operand = np.isnan(sum(operands))
    return np.where(has_lost_operand, np.nan, exact)


def _bodies(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """A loop is followed through its first turn. The test of a `while` has other operands."""
    inner = inner_jaxprs(equation)
    if equation.primitive.name != "while":
        return inner
    test = equation.params["cond_jaxpr"]
    return [jaxpr for jaxpr in inner if jaxpr.eqns is not test.eqns]


def _follow(
    jaxpr: core.Jaxpr, inputs: Sequence[Whole | None], used: list[Whole]
) -> list[Whole | None]:
    """Returns the results that are known. Numbers that other operations read go into `used`."""
    # A loop's body and a branch take the last operands of their operation.
    known = dict(zip(reversed(jaxpr.invars), reversed(inputs), strict=False))

    def value_of(variable: Any) -> Whole | None:
        if not _is_whole(variable):
            return None
        if isinstance(variable, core.Literal):
            return Whole(np.asarray(variable.val, float))
        return known.get(variable)

    for equation in jaxpr.eqns:
        operands = list(map(value_of, equation.invars))
        given = [operand for operand in operands if operand is not None]
        if not given:
            continue
        if equation.primitive.name in CALL_NAMES:
            results = _follow(inner_jaxprs(equation)[0], operands, used)
            known.update(zip(equation.outvars, results, strict=True))
            continue
        gives_one_whole = len(equation.outvars) == 1 and _is_whole(equation.outvars[0])
        if gives_one_whole and len(given) == len(operands):
            exact = _exact_result(equation, [operand.values for operand in given])
            if exact is not None:
                names = frozenset().union(*(operand.names for operand in given))
                known[equation.outvars[0]] = Whole(exact, names)
                continue
        # Here the numbers leave the arithmetic that is followed, so a wrong one would do harm.
        used.extend(given)
        for body in _bodies(equation):
            results = _follow(body, operands, used)
            used.extend(filter(None, results))
    return list(map(value_of, jaxpr.outvars))


def wrong_results(trace: Trace, inputs: Sequence[Whole | None]) -> list[Whole]:
    """Returns the numbers in use that differ from Python's. They hold NaN at those points.

    Args:
        trace: the function.
        inputs: for each of its last inputs, the number to follow, or None.
    """
    used: list[Whole] = []
    with np.errstate(all="ignore"):
        results = _follow(trace.jaxpr, inputs, used)
    used.extend(filter(None, results))
    # A number without names comes from the function's constants alone, and not from an input.
    return [number for number in used if number.names and np.isnan(number.values).any()]
