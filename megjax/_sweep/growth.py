"""Finds the runs of a saved sweep in a new one, which may have more points, seeds or steps.

Both sweeps are compared by their headers, which `docs/long-sweeps.md` describes.
"""

import collections
import itertools
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from megjax._sweep.points import as_number, as_points

# The settings that no growth may change. Version 1 of the format lacks those that have a default.
_FIXED = ("static", "key", "by", "maximize", "keep", "data", "metric", "report")
_DEFAULTS = {"keep": "last", "data": False, "subject_to": {}}
# With these the same as well, the saved sweep goes on with the cuts that it has made.
_PLAN = ("seeds", "num_steps", "halving", "cuts", "subject_to")


class MismatchError(Exception):
    """The saved sweep is no part of the new one. The message names the first difference."""


class Description(NamedTuple):
    """A sweep's header, and for each point the number of its group in the header's lists."""

    header: dict[str, Any]
    groups: np.ndarray

    @property
    def settings(self) -> dict[str, Any]:
        return _DEFAULTS | self.header["settings"]

    def points(self) -> list[dict[str, str]]:
        """Returns each point's labels."""
        points = self.settings["points"]
        if isinstance(points, list):
            return points
        combinations = itertools.product(*points.values())
        return [dict(zip(points, values, strict=True)) for values in combinations]

    def of_point(self, name: str, point: int) -> Any:
        """Returns a point's entry in the header's list `name`."""
        return self.header[name][self.groups[point]]


def evenly(count: int, num_steps: int) -> np.ndarray:
    """Returns `count` evenly spaced steps, of which the last is `num_steps`."""
    count = min(count, num_steps)
    return np.arange(1, count + 1) * num_steps // max(count, 1)


def from_version_1(header: dict[str, Any]) -> Description:
    """Works out what version 1 left unsaid: the recorded steps, and the group of each point."""
    settings = header["settings"]

    def value(label: str) -> Any:
        return label if (number := as_number(label)) is None else number

    given = settings["points"]
    if isinstance(given, list):
        points = as_points("points", [{n: value(x) for n, x in row.items()} for row in given])
    else:
        points = as_points("points", {n: list(map(value, axis)) for n, axis in given.items()})
    groups = np.zeros(points.size, np.int64)
    found = points.groups(settings["static"])
    if len(found) == len(header["digests"]):
        for number, group in enumerate(found):
            groups[group.members] = number
    else:  # Some text reads as a number, so the groups cannot be told.
        header = header | {"digests": [None], "carries": [None]}
    recorded = evenly(settings["record"], settings["num_steps"]).tolist()
    return Description(header | {"recorded_steps": recorded}, groups)


def difference(where: str, saved: Any, given: Any) -> str | None:
    """Names the first place at which two descriptions differ."""
    if saved == given:
        return None
    if isinstance(saved, dict) and isinstance(given, dict):
        for name in saved | given:
            place = f"{where}[{name!r}]" if where else name
            if found := difference(place, saved.get(name, "absent"), given.get(name, "absent")):
                return found
    if isinstance(saved, list) and isinstance(given, list):
        if len(saved) != len(given):
            return f"`{where}` has {len(saved)} entries there, and {len(given)} here"
        places = (f"{where}[{number}]" for number in itertools.count())
        return next(filter(None, map(difference, places, saved, given)))
    return f"`{where}` is {saved!s:.200} there, and {given!s:.200} here"


def _check_settings(saved: dict[str, Any], given: dict[str, Any]) -> None:
    names = list(_FIXED)
    if given["num_steps"] <= saved["num_steps"]:
        names += ["num_steps", "record"]
    if given["keep"] == "best":  # The limits have chosen the steps that were kept.
        names.append("subject_to")
    for name in names:
        if found := difference(name, saved[name], given[name]):
            raise MismatchError(found)
    for seed in saved["seeds"]:
        if seed not in given["seeds"]:
            raise MismatchError(f"`seeds` has {seed} there, and not here")


def _reading(label: str) -> Hashable:
    """Returns what a label says of its value. 1 and 1.0 say the same, as do two lambdas."""
    number = as_number(label)
    if number is not None and number == number:
        return number
    return re.sub(r" \(\d+\)$", "", label)


def _pair(old: list[int], new: list[int], fits: Callable[[int, int], bool]) -> dict[int, int]:
    """Pairs each old point with the first new one that fits, and takes both from their lists."""
    pairs = {}
    for source in list(old):
        target = next((target for target in new if fits(source, target)), None)
        if target is not None:
            pairs[source] = target
            old.remove(source)
            new.remove(target)
    return pairs


class Match(NamedTuple):
    """Where a saved sweep lies in a new one.

    Attributes:
        points: the new number of each saved point.
        runs: that of each saved run.
        has_grown: whether the points, the seeds or the cuts differ.
        has_changed: whether the functions are known to compute something else.
        is_guessed: whether values that read alike had to be paired by their order.
    """

    points: np.ndarray
    runs: np.ndarray
    has_grown: bool
    has_changed: bool
    is_guessed: bool


def match(saved: Description, given: Description, is_named: Callable[[int], bool]) -> Match:
    """Finds each saved point among the new ones, or raises `MismatchError`.

    Points are the same if their values read the same. But all lambdas read alike, and so do all
    optax optimizers. Such values are told apart by the digest of what the functions do with them.

    Args:
        saved: the sweep in the file.
        given: the new sweep.
        is_named: whether the labels of a new point, given by number, tell what its values are.
    """
    _check_settings(saved.settings, given.settings)
    old_labels, new_labels = saved.points(), given.points()
    alike: dict[Hashable, tuple[list[int], list[int]]] = collections.defaultdict(lambda: ([], []))
    for side, points in enumerate([old_labels, new_labels]):
        for number, point in enumerate(points):
            alike[frozenset((name, _reading(x)) for name, x in point.items())][side].append(number)

    def traced_alike(name: str) -> bool:
        return saved.header.get(name, given.header[name]) == given.header[name]

    def computes_the_same(old: int, new: int) -> bool | None:
        """Returns None if that cannot be told. A digest of version 1 is the start of today's."""
        before, now = saved.of_point("digests", old), given.of_point("digests", new)
        if not (before and now and all(map(traced_alike, ("traced_by", "megjax", "integers")))):
            return None
        return now.startswith(before)

    pairs: dict[int, int] = {}
    has_changed = is_guessed = False
    for old, new in alike.values():
        is_ambiguous = len({given.groups[point] for point in new}) > 1
        pairs |= _pair(old, new, lambda *pair: bool(computes_the_same(*pair)))
        for source, target in _pair(old, new, lambda *_: True).items():
            differs = computes_the_same(source, target) is False
            # Version 1 does not name its release, whose own code may be what has changed.
            if differs and "megjax" in saved.header and (is_ambiguous or not is_named(target)):
                raise MismatchError(
                    f"the point {old_labels[source]!s:.200} computes something else here, and its "
                    "labels do not tell whether its values have changed or the functions have"
                )
            has_changed |= differs
            is_guessed |= is_ambiguous
            pairs[source] = target
        if old:
            raise MismatchError(f"`points` has {old_labels[old[0]]!s:.200} there, and not here")

    targets = np.array([pairs[point] for point in range(len(old_labels))])
    for source, target in set(zip(saved.groups, given.groups[targets], strict=True)):
        carries = saved.header["carries"][source], given.header["carries"][target]
        if None not in carries and (found := difference("", *carries)):
            raise MismatchError(found)
    seeds = given.settings["seeds"]
    columns = np.array([seeds.index(seed) for seed in saved.settings["seeds"]])
    runs = (targets[:, None] * len(seeds) + columns).ravel()
    has_same_plan = all(saved.settings[name] == given.settings[name] for name in _PLAN)
    has_same_points = np.array_equal(targets, np.arange(len(new_labels)))
    return Match(targets, runs, not (has_same_plan and has_same_points), has_changed, is_guessed)


def steps_to_record(saved: Description, given: Description, furthest: int) -> np.ndarray:
    """Returns the recorded steps of a sweep whose saved runs have got as far as `furthest`.

    They are those of a fresh sweep if it can have them without going back. If not, the steps that
    were recorded stay. They also stay if a run may have had its best at any of them.
    """
    old, fresh = (np.array(x.header["recorded_steps"], np.int64) for x in (saved, given))
    if saved.settings["num_steps"] == given.settings["num_steps"]:
        return old
    if given.settings["keep"] == "last" and np.isin(fresh[fresh <= furthest], old).all():
        return fresh
    return np.concatenate([old[old <= furthest], fresh[fresh > furthest]])
