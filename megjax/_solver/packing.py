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

    def pack(self, tree: Tree, stacked: bool = False) -> Tree:
        """Packs a tree that is laid out like the params, or has one more axis if `stacked`."""
        if not self.groups or tree is None:
            return tree
        leaves = jax.tree.leaves(tree)

        def joined(group: tuple[int, ...]) -> Array:
            if len(group) == 1 and self.shapes[group[0]]:
                return leaves[group[0]]
            lead = leaves[group[0]].shape[:stacked]
            parts = [leaves[i].reshape(*lead, math.prod(self.shapes[i])) for i in group]
            return xp.concatenate(parts, -1)

        arrays = list(map(joined, self.groups))
        return arrays if arrays[1:] else arrays[0]

    def unpack(self, packed: Tree, stacked: bool = False) -> Tree:
        """The inverse of `pack`."""
        if not self.groups:
            return packed
        leaves: dict[int, Array] = {}
        for group, array in zip(self.groups, jax.tree.leaves(packed), strict=True):
            ends = list(itertools.accumulate(math.prod(self.shapes[i]) for i in group))
            parts = xp.split(array, ends[:-1], -1) if group[1:] else [array]
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape((*array.shape[:stacked], *self.shapes[i]))
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))

    def _marks(self, marks: Tree) -> Tree:
        """Packs a tree with one boolean for each leaf."""
        if not self.groups or marks is None:
            return marks
        leaves = jax.tree.leaves(marks)
        sizes = [math.prod(shape) for shape in self.shapes]
        arrays = [
            xp.concatenate([xp.full(sizes[i], leaves[i]) for i in group])
            if group[1:]
            else leaves[group[0]]
            for group in self.groups
        ]
        return arrays if arrays[1:] else arrays[0]

    def problem(self, problem: Problem) -> Problem:
        """Returns the same game on packed params, without its aux."""
        names = "field", "prox", "tie", "preconditioner", "smoothed"
        functions = {name: getattr(problem, name) for name in names}
        packed: Any = {
            name: f and _Packed(f, self, name == "field") for name, f in functions.items()
        }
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
        groups.setdefault(leaf.dtype.name if is_small(leaf) and is_whole(leaf) else i, []).append(i)
    return Packing(structure, tuple(map(np.shape, leaves)), tuple(map(tuple, groups.values())))
