"""The first change of coordinates: small leaves of one dtype become one vector.

The loop does its arithmetic leaf by leaf, so its cost would grow with their number. Large leaves
stay apart, because joining them costs a copy at each evaluation, and so do sharded ones, which
joining would gather onto every device.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.stepping import UserFunction
from megjax._core.problem import Problem
from megjax._core.tree import Array, Tree, flatten, is_small, is_whole

_NO_STRUCTURE = jax.tree.structure(None)


def _one_or_list(arrays: list[Array]) -> Tree:
    """Returns a lone array bare, since a stepped solve handles that fastest."""
    return arrays if len(arrays) > 1 else arrays[0]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """The layout of params as one array, or a list of them.

    Attributes:
        structure: that of the params.
        shapes: those of their leaves.
        groups: for each array, the numbers of the leaves that it holds. With none, the params
            stay as they are.
    """

    structure: Any = _NO_STRUCTURE
    shapes: tuple[tuple[int, ...], ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()

    def _size(self, leaf_number: int) -> int:
        return math.prod(self.shapes[leaf_number])

    def pack(self, tree: Tree, stacked: bool = False) -> Tree:
        """Packs a tree that is laid out like the params, or has one more axis if `stacked`."""
        if not self.groups or tree is None:
            return tree
        leaves = jax.tree.leaves(tree)

        def joined(group: tuple[int, ...]) -> Array:
            first = group[0]
            # A leaf that stands alone keeps its shape, unless it is a scalar.
            if len(group) == 1 and self.shapes[first]:
                return leaves[first]
            leading_shape = leaves[first].shape[:stacked]
            parts = [leaves[i].reshape(*leading_shape, self._size(i)) for i in group]
            return xp.concatenate(parts, -1)

        return _one_or_list([joined(group) for group in self.groups])

    def unpack(self, packed: Tree, stacked: bool = False) -> Tree:
        """The inverse of `pack`."""
        if not self.groups:
            return packed
        leaves: dict[int, Array] = {}
        for group, array in zip(self.groups, jax.tree.leaves(packed), strict=True):
            ends = list(itertools.accumulate(map(self._size, group)))
            parts = xp.split(array, ends[:-1], -1) if len(group) > 1 else [array]
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape((*array.shape[:stacked], *self.shapes[i]))
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))

    def _marks(self, marks: Tree) -> Tree:
        """Packs a tree with one boolean for each leaf."""
        if not self.groups or marks is None:
            return marks
        leaves = jax.tree.leaves(marks)

        def joined(group: tuple[int, ...]) -> Array:
            if len(group) == 1:
                return leaves[group[0]]
            return xp.concatenate([xp.full(self._size(i), leaves[i]) for i in group])

        return _one_or_list([joined(group) for group in self.groups])

    def problem(self, problem: Problem) -> Problem:
        """Returns the same game on packed params, without its aux."""
        packed: dict[str, Any] = {}
        for name in ("field", "prox", "tie", "preconditioner", "smoothed"):
            if (function := getattr(problem, name)) is not None:
                packed[name] = _Packed(function, self, is_field=name == "field")
        return dataclasses.replace(problem, players=self._marks(problem.players), **packed)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed(UserFunction):
    """A function of a `Problem`, on packed arguments."""

    function: Any
    packing: Packing
    is_field: bool = dataclasses.field(metadata={"static": True})

    def _call(self, *inputs: Tree) -> Any:
        found = self.function(*(x if x is None else self.packing.unpack(x) for x in inputs))
        if self.is_field:
            return self.packing.pack(found[0]), found[1], None
        return self.packing.pack(found)

    @functools.cached_property
    def evaluate(self) -> Any:  # type: ignore[override]
        # Jitted, it is traced once, however many places call it.
        function = dataclasses.replace(self)  # A copy, so that the two hold no cycle.
        return jax.jit(lambda *inputs: function._call(*inputs))


def packing_of(params: Tree) -> Packing:
    """Returns the packing for params of these types."""
    leaves, structure = flatten(params)
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        # Leaves that may be joined share a key, and each of the others has its own.
        key = leaf.dtype.name if is_small(leaf) and is_whole(leaf) else i
        groups.setdefault(key, []).append(i)
    return Packing(
        structure=structure,
        shapes=tuple(np.shape(leaf) for leaf in leaves),
        groups=tuple(tuple(group) for group in groups.values()),
    )
