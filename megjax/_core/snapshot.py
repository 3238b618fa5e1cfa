"""Hashable records of Python objects, which tell whether a function must be traced again."""

import dataclasses
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

# Reading more objects than this takes about as long as tracing a function again.
_MOST_OBJECTS = 5000

PLAIN_VALUES = (type(None), str, bytes, int, enum.Enum, np.dtype)
_NUMBERS = (float, complex, np.generic)
# These are taken as they are: an array cannot change, and the others hold too much to read.
_UNREAD = (jax.Array, type, types.ModuleType)


class Unreadable(Exception):
    """An object may change without its record changing."""


@dataclasses.dataclass(frozen=True)
class Identity:
    """Stands for one object, and keeps it alive only if it allows no weak reference."""

    address: int
    referent: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, thing: Any) -> "Identity":
        try:
            return cls(id(thing), weakref.ref(thing))
        except TypeError:
            return cls(id(thing), thing)

    @property
    def is_weak(self) -> bool:
        return isinstance(self.referent, weakref.ref)

    @property
    def is_dead(self) -> bool:
        """Whether the object is gone. Its address may then belong to another."""
        return self.is_weak and self.referent() is None


def _attributes(thing: Any) -> Iterator[tuple[str, Any]]:
    """Yields what `thing` holds in its dict and slots, and the numbers that its classes hold."""
    yield from getattr(thing, "__dict__", {}).items()
    if isinstance(thing, types.FunctionType):
        return
    for cls in type(thing).__mro__[:-1]:
        for name, member in vars(cls).items():
            if isinstance(member, types.MemberDescriptorType) and not name.startswith("__"):
                yield name, getattr(thing, name, None)
            elif isinstance(member, (int, str, np.ndarray, jax.Array, *_NUMBERS)):
                yield name, member


class Snapshot:
    """The state of an object and of all that it holds. A function's closure is not looked into.

    Attributes:
        record: equal for two snapshots if nothing has changed between them, as long as none of
            their `identities` is dead.
        identities: the objects that the record names by address.

    Raises:
        Unreadable: if a change could go unseen.
    """

    def __init__(self, thing: Any) -> None:
        self.identities: list[Identity] = []
        self._visited: dict[int, tuple[int, Any]] = {}
        try:
            self.record = self._read(thing)
        except (TypeError, RecursionError) as error:  # From `hash`, or from a long chain.
            raise Unreadable from error
        finally:
            self._visited.clear()

    def _identity(self, thing: Any) -> Identity:
        self.identities.append(Identity.of(thing))
        return self.identities[-1]

    def _read(self, thing: Any) -> Any:
        if isinstance(thing, PLAIN_VALUES):
            return type(thing), thing
        if isinstance(thing, _NUMBERS):
            return type(thing), np.asarray(thing).tobytes()  # NaN is equal to itself here.
        if id(thing) in self._visited:
            return self._visited[id(thing)][0]
        if len(self._visited) > _MOST_OBJECTS:
            raise Unreadable
        # Holding on to it keeps its address from being reused during the walk.
        self._visited[id(thing)] = len(self._visited), thing
        if isinstance(thing, _UNREAD):
            return self._identity(thing)
        return type(thing).__name__, self._contents(thing)

    def _each(self, things: Any) -> Hashable:
        if len(things) > _MOST_OBJECTS:
            raise Unreadable
        return tuple(map(self._read, things))

    def _contents(self, thing: Any) -> Hashable:
        if type(thing) in (tuple, list, set, frozenset):
            return self._each(thing)
        if type(thing) is dict:
            return self._each([*thing, *thing.values()])
        if isinstance(thing, jax.tree_util.PyTreeDef):
            return self._each([*(thing.node_data() or ()), *thing.children()])
        if isinstance(thing, types.MethodType):
            return self._each([thing.__func__, thing.__self__])
        if type(thing) is functools.partial:
            return self._each([thing.func, thing.args, thing.keywords])
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            content = np.ascontiguousarray(thing).reshape(-1).view(np.uint8).data
            return thing.dtype, thing.shape, hashlib.sha256(content).digest()
        held = [part for attribute in _attributes(thing) for part in attribute]
        if isinstance(thing, dict | tuple | list | set):
            held += [*thing, *(thing.values() if isinstance(thing, dict) else ())]
        elif type(thing).__hash__ is None and not hasattr(thing, "__dict__"):
            raise Unreadable  # A mutable container of some other kind.
        if type(thing).__hash__ in (None, object.__hash__):
            return self._identity(thing), self._each(held)
        # It is compared by value, so an equal object will do as well.
        if hasattr(thing, "__dict__") or hasattr(thing, "__slots__"):
            return self._read(type(thing)), hash(thing), self._each(held)
        return hash(thing), thing
