"""The points of a sweep: a grid or a list, whose values are traced numbers or Python values."""

import collections
import contextlib
import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import is_real
from megjax._core.tree import flatten
from megjax._sweep.workers import check_concrete

Point: TypeAlias = dict[str, Any]
Given: TypeAlias = dict[str, list[Any]] | list[Point]


def is_number(value: Any) -> bool:
    """Returns whether a value of a point can be traced. A flag cannot, as code branches on it."""
    return type(value) in (int, float)


def as_number(text: str) -> int | float | None:
    """Returns the number that some text reads as, if it does."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return None


def is_named(value: Any) -> bool:
    """Returns whether a value's label tells it from others, as that of a lambda does not."""
    if isinstance(value, str):
        return True
    if isinstance(value, functools.partial):
        return is_named([value.func, *value.args, *value.keywords.values()])
    if type(value) in (list, tuple):
        return all(map(is_named, value))
    if inspect.ismethod(value):
        return False
    # Python writes what it cannot spell out in angle brackets, and NumPy leaves dots.
    text = getattr(value, "__qualname__", None) or _label(value)
    return "<" not in text and "..." not in text


def _label(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, functools.partial):
        keywords = (f"{name}={_label(x)}" for name, x in value.keywords.items())
        return f"{_label(value.func)}({', '.join([*map(_label, value.args), *keywords])})"
    name = getattr(value, "__name__", None) if callable(value) else None
    return name or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def labels(values: Sequence[Any]) -> list[str]:
    """Returns values as text that is the same in every process.

    Different values that read alike, such as two lambdas, are numbered.
    """
    found, alike = [], collections.defaultdict[str, dict[Hashable, int]](dict)
    for value in values:
        seen = alike[text := _label(value)]
        number = 1 if is_number(value) else seen.setdefault(_key(value), len(seen) + 1)
        found.append(text if number == 1 else f"{text} ({number})")
    return found


def as_array(values: Sequence[Any]) -> np.ndarray:
    """Returns a vector of numbers, of flags or of text, or else one of Python objects."""
    kinds = set(map(type, values))
    if kinds <= {int, float} or kinds in ({bool}, {str}):
        return np.array(values)
    return np.fromiter(values, object, len(values))


class Group(NamedTuple):
    """Points that share a compiled program, by flat index, and their values that are not traced."""

    members: np.ndarray
    fixed: Point


@dataclasses.dataclass(frozen=True)
class Points:
    """Checked points, numbered by their flat index.

    Attributes:
        given: a copy of the user's grid or list, with Python's numbers in place of NumPy's.
        grid: each keyword's values as a vector: an axis of the grid, or one value for each point.
    """

    given: Given
    grid: dict[str, np.ndarray]

    @classmethod
    def of(cls, result: Any) -> "Points":
        """Returns the points of a result. Those of release 0.2 have only a grid."""
        given = result.points or {name: np.asarray(x).tolist() for name, x in result.grid.items()}
        return cls(given, result.grid)

    @property
    def is_list(self) -> bool:
        return isinstance(self.given, list)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.given),) if self.is_list else tuple(map(len, self.grid.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def values(self) -> dict[str, list[Any]]:
        """Like `grid`, with each value as it was given."""
        if isinstance(self.given, dict):
            return self.given
        return {name: [point[name] for point in self.given] for name in self.grid}

    def index(self, flat: Any) -> tuple[int, ...]:
        """Returns a point's place in the arrays of the result."""
        return tuple(map(int, np.unravel_index(flat, self.shape)))

    def places(self, flat: Any) -> dict[str, Any]:
        """Returns where each keyword's value is in `grid`, for one or many flat indices."""
        if self.is_list:
            return dict.fromkeys(self.grid, flat)
        found = {}
        for name, axis in reversed(self.grid.items()):
            flat, found[name] = divmod(flat, len(axis))
        return dict(reversed(found.items()))

    def at(self, flat: int) -> Point:
        """Returns one point as it was given."""
        return {name: self.values[name][place] for name, place in self.places(flat).items()}

    @functools.cached_property
    def _numbers(self) -> dict[str, np.ndarray]:
        """A keyword whose numbers are all integers that fit int32 stays an integer."""
        found = {}
        for name, values in self.values.items():
            numbers = [value if is_number(value) else 0 for value in values]
            whole = all(type(x) is int and -(2**31) <= x < 2**31 for x in numbers)
            found[name] = np.array(numbers, np.int32 if whole else np.float64)
        return found

    def traced(self, flat: Any, dtype: Any, fixed: Collection[str] = ()) -> dict[str, np.ndarray]:
        """Returns the points' numbers, apart from the `fixed` keywords, with floats in `dtype`."""
        found = {n: self._numbers[n][at] for n, at in self.places(flat).items() if n not in fixed}
        with np.errstate(over="ignore"):  # The point becomes infinite, and fails alone.
            return {
                n: np.asarray(x, None if x.dtype == np.int32 else dtype) for n, x in found.items()
            }

    def groups(self, static: Collection[str]) -> list[Group]:
        """Splits the points by their values that are `static` or are not numbers."""
        codes = np.zeros(self.size, np.int64)
        for name, places in self.places(np.arange(self.size)).items():
            seen: dict[Hashable, int] = {}
            keys = [
                None if is_number(x) and name not in static else _key(x) for x in self.values[name]
            ]
            kinds = np.array([seen.setdefault(key, len(seen)) for key in keys])
            codes = np.unique(codes * len(seen) + kinds[places], return_inverse=True)[1]
        order = np.argsort(codes, kind="stable")
        groups = []
        for members in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            point = self.at(int(members[0]))
            fixed = {n: x for n, x in point.items() if n in static or not is_number(x)}
            groups.append(Group(members, fixed))
        return groups

    def columns(self, flat: np.ndarray) -> dict[str, Any]:
        """Returns each keyword's value at each flat index, as columns that data frames accept."""
        found = {}
        for name, places in self.places(flat).items():
            column = self._columns[name][places]
            found[name] = column.tolist() if column.dtype == object else column
        return found

    @functools.cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        """A column holds numbers, flags or text, and None. Other values are written as text."""
        found = {}
        for name, values in self.values.items():
            present = as_array([value for value in values if value is not None])
            if present.dtype == object:
                found[name] = np.array(labels(values))
            else:
                rest = iter(present.tolist())
                found[name] = as_array([None if x is None else next(rest) for x in values])
        return found


def _key(value: Any) -> Hashable:
    """Returns a key that equal values share, but 1, 1.0 and True do not."""
    leaves, structure = flatten(value)
    keys: list[Any] = []
    for leaf in leaves:
        try:
            keys.append((type(leaf), hash(leaf), leaf))
        except TypeError:
            keys.append(id(leaf))
    return structure, *keys


def _as_value(value: Any) -> Any:
    check_concrete(value)
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        if is_real(value):
            return (float if jnp.issubdtype(value.dtype, jnp.floating) else int)(value)
        if value.dtype == bool or isinstance(value, np.str_):
            return value.item()
    return value


def _as_axis(where: str, values: Any) -> tuple[list[Any], np.ndarray]:
    check_concrete(values)
    array = np.array(values) if hasattr(values, "__array__") else None
    is_list = isinstance(values, Sequence) and not isinstance(values, str | bytes)
    if not (is_list if array is None else array.ndim):
        raise ValueError(
            f"{where} must be a flat list of values, got {values!r:.80}. "
            "Write a single value as `[value]`."
        )
    given = list(map(_as_value, values if array is None else array))
    if not given:
        raise ValueError(f"{where} is empty. Give it at least one value.")
    is_vector = array is not None and array.ndim == 1 and is_real(array)
    return given, array if array is not None and is_vector else as_array(given)


def _is_keywords(mapping: Any) -> bool:
    return isinstance(mapping, Mapping) and all(isinstance(name, str) for name in mapping)


def as_points(argument: str, points: Any) -> Points:
    """Checks and copies the user's `argument`, which is a dict of lists or a list of dicts."""
    is_grid = _is_keywords(points)
    rows = list(points) if isinstance(points, Iterable) else [points]
    if not is_grid and not all(map(_is_keywords, rows)):
        raise TypeError(
            f"`{argument}` must be a dict from keywords to lists of values, such as "
            "`{'learning_rate': [0.1, 0.2]}`, or a list of dicts, such as "
            f"`[{{'learning_rate': 0.1}}, {{'learning_rate': 0.2}}]`, got {points!r:.80}."
        )
    if not rows:
        raise ValueError(f"`{argument}` is empty. Write, say, `{{'learning_rate': [0.1, 0.2]}}`.")
    if is_grid:
        axes = {name: _as_axis(f"`{argument}[{name!r}]`", x) for name, x in points.items()}
        return Points({n: x[0] for n, x in axes.items()}, {n: x[1] for n, x in axes.items()})
    names = dict.fromkeys(name for row in rows for name in row)
    for number, row in enumerate(rows):
        if missing := [name for name in names if name not in row]:
            raise ValueError(
                f"`{argument}[{number}]` lacks the key {missing[0]!r}, which another point has. "
                "Give every point the same keys, with None for a value that it does not use."
            )
    given = [{name: _as_value(row[name]) for name in names} for row in rows]
    return Points(given, {name: as_array([row[name] for row in given]) for name in names})


def as_static(static: Any, points: Points) -> frozenset[str]:
    """Checks `static`, which is one keyword of the points or several."""
    names = (
        list(static) if isinstance(static, Iterable) and not isinstance(static, str) else [static]
    )
    for name in names:
        if not isinstance(name, str) or name not in points.grid:
            raise ValueError(
                f"`static` must list keywords of the points, {list(points.grid)}, got {name!r}."
            )
    return frozenset(names)


def check_keywords(
    argument: str, points: Points, name: str, function: Callable[..., Any], *leading: str
) -> None:
    """Raises unless the user's function `name` can be called as `function(*leading, **point)`."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        # An unknown keyword explains a missing one, so it is named first.
        signature.bind_partial(*leading, **points.grid)
        signature.bind(*leading, **points.grid)
    except TypeError as error:
        raise TypeError(
            f"`{argument}` does not fit `{name}`: {error}. Its parameters are "
            f"{', '.join(signature.parameters)}, and it is called as "
            f"`{name}({', '.join([*leading, '**point'])})`. Give a keyword that is fixed one "
            "value, and let `**_` take those that the function does not use."
        ) from None


def join_columns(*tables: Mapping[str, Any]) -> dict[str, Any]:
    """Puts tables side by side. A name that is already taken gains an underscore."""
    joined: dict[str, Any] = {}
    for table in tables:
        for name, column in table.items():
            while name in joined:
                name += "_"
            joined[name] = column
    return joined
