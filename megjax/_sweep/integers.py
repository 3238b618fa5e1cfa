"""Finds where a traced whole number gives another result than Python's would.

A point's whole numbers and the step number are traced as integers of 32 or 64 bits, so that they
can index and count. Those wrap around, and have no negative powers: `10**e` is 0 or worse at
e = -3. So this repeats a trace's arithmetic on such numbers in NumPy, for all points at once. A
result that does not fit becomes NaN, and is reported if anything else reads it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from megjax._backend.staging import Staged
from megjax._backend.versions import inner_jaxprs
from megjax._sweep.notices import warn

# The name of the step number among those of the keywords, none of which is empty in practice.
STEP_NUMBER = ""
# JAX takes a whole power by reading six bits of the exponent, with logical shifts.
_EXPONENTS = 2**6
# The operations that only call a function once.
_CALLS = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"})


class Whole(NamedTuple):
    """A whole number or a flag at each point, and the names of the numbers that it comes from."""

    values: np.ndarray
    names: frozenset[str] = frozenset()


def _bitwise(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: operation(*(np.nan_to_num(x).astype(np.int64) for x in operands))


def _shift_exponent(exponent: np.ndarray, bits: np.ndarray) -> np.ndarray:
    return np.where((exponent >= 0) & (exponent < _EXPONENTS), exponent // 2**bits, np.nan)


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
    return np.where(np.isnan(which) & (first != second), np.nan, chosen)


def _apply(equation: Any, operands: list[np.ndarray]) -> np.ndarray | None:
    """Returns an operation's exact result, with NaN where it is lost, or None without a rule."""
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if name == "select_n" and len(operands) == 3:
        return _select(*operands)
    if name == "integer_pow":
        exact = operands[0] ** equation.params["y"]
    elif name in _RULES:
        exact = np.asarray(_RULES[name](*operands), float)
    else:
        return None
    if dtype.kind == "b":
        exact = (exact != 0).astype(float)
    else:
        fits = (exact >= jnp.iinfo(dtype).min) & (exact <= jnp.iinfo(dtype).max)
        exact = np.where(fits, exact, np.nan)
    return np.where(np.isnan(sum(operands)), np.nan, exact)


def _follow(
    jaxpr: core.Jaxpr, inputs: Sequence[Whole | None], read: list[Whole]
) -> list[Whole | None]:
    """Returns the results that are known. Numbers that other operations use go into `read`."""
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
        if equation.primitive.name in _CALLS:
            results = _follow(inner_jaxprs(equation)[0], operands, read)
            known.update(zip(equation.outvars, results, strict=True))
            continue
        if len(given) == len(operands) and list(map(_is_whole, equation.outvars)) == [True]:
            exact = _apply(equation, [operand.values for operand in given])
            if exact is not None:
                names = frozenset().union(*(operand.names for operand in given))
                known[equation.outvars[0]] = Whole(exact, names)
                continue
        read += given
        for inner in _bodies(equation):
            read += filter(None, _follow(inner, operands, read))
    return list(map(value_of, jaxpr.outvars))


def _bodies(equation: Any) -> Iterator[core.Jaxpr]:
    """A loop is followed through its first turn. The test of a `while` has other operands."""
    inner = inner_jaxprs(equation)
    if equation.primitive.name == "while":
        test = equation.params["cond_jaxpr"]
        inner = [jaxpr for jaxpr in inner if jaxpr.eqns is not test.eqns]
    yield from inner


def whole_numbers(numbers: Mapping[str, np.ndarray]) -> dict[str, Whole | object]:
    """Marks the keywords whose traced values, one for each point, are integers."""
    return {
        name: Whole(values.astype(float), frozenset([name])) if values.dtype.kind == "i" else values
        for name, values in numbers.items()
    }


def check_whole_numbers(staged: Staged, *inputs: Any) -> None:
    """Raises if a keyword's arithmetic goes wrong at some point, and warns if that of `t` does.

    Args:
        staged: the function.
        *inputs: laid out like its inputs, with a `Whole` for each number to follow.
    """
    leaves = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Whole))
    given = [leaf if isinstance(leaf, Whole) else None for leaf in leaves]
    if not any(given):
        return
    read: list[Whole] = []
    with np.errstate(all="ignore"):
        read += filter(None, _follow(staged.program.trace.jaxpr, given, read))
    lost = [number for number in read if number.names and np.isnan(number.values).any()]
    for values, names in lost:
        if STEP_NUMBER not in names:
            place = np.isnan(values).argmax()
            sources = [x for x in given if x is not None and x.names <= names]
            point = {min(x.names): int(x.values[place]) for x in sources}
            raise ValueError(
                f"At {point}, arithmetic on whole numbers overflows or takes a negative power. "
                "They are traced as integers of a fixed size, so the result would be wrong. Give "
                f"the values as floats, such as {float(point[min(names)])}, or pass "
                f"`static={sorted(names)}` to a training sweep to get Python's own integers."
            )
    if lost:
        warn(
            "By the last step, arithmetic on `t` overflows or takes a negative power. It is traced "
            "as an integer of a fixed size, so the result is not Python's. Write `1.0 * t`."
        )
