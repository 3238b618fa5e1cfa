"""The first change of coordinates: small leaves of one dtype become one vector.

The loop does its arithmetic leaf by leaf, so its compile time would grow with their number. Large
leaves stay apart, because joining them costs a copy at each evaluation, and so do sharded ones,
which joining would gather onto every device.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.control import subroutine
from megjax._core.problem import Problem
from megjax._core.tree import Tree, flatten, is_small, is_whole, moduli


@dataclasses.dataclass(frozen=True)
class Packing:
    """The layout of params as a list of arrays.

    Attributes:
        structure: that of the params.
        shapes: those of their leaves.
        groups: for each array, the numbers of the leaves that it holds.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]

    def pack(self, tree: Tree) -> list[jax.Array]:
        """Returns the arrays of a tree that is laid out like the params."""
        leaves = jax.tree.leaves(tree)
        return [
            jnp.concatenate([leaves[i].ravel() for i in group]) if group[1:] else leaves[group[0]]
            for group in self.groups
        ]

    def unpack(self, arrays: list[jax.Array]) -> Tree:
        """The inverse of `pack`."""
        leaves: dict[int, jax.Array] = {}
        for group, array in zip(self.groups, arrays, strict=True):
            sizes = np.array([math.prod(self.shapes[i]) for i in group]).tolist()
            parts = jax.lax.split(array, sizes) if group[1:] else [array]
            leaves |= {
                i: part.reshape(self.shapes[i]) for i, part in zip(group, parts, strict=True)
            }
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))

    def problem(self, problem: Problem, example: Tree) -> Problem:
        """Returns the same game on packed params like `example`, with each function traced once."""

        def field(arrays: list[jax.Array]) -> tuple[list[jax.Array], Any]:
            value, aux = problem.field(self.unpack(arrays))
            return self.pack(value), aux

        def packed(function: Any, like: Tree) -> Any:
            return function and subroutine(lambda x: self.pack(function(self.unpack(x))), like)

        projection, tie = packed(problem.projection, example), packed(problem.tie, moduli(example))
        unpriced = packed(problem.unpriced, example)
        return Problem(subroutine(field, example), projection, problem.step, tie, unpriced)


class Unpacked(Packing):
    """The packing that leaves the user's pytree as it is."""

    def pack(self, tree: Tree) -> Tree:
        return tree

    def unpack(self, arrays: Tree) -> Tree:
        return arrays


def packing_of(params: Tree, joins: bool = True) -> Packing:
    """Returns the packing for params of these types. Unless it `joins`, it changes nothing."""
    if not joins:
        return Unpacked(None, (), ())
    leaves, structure = flatten(params)
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        groups.setdefault(leaf.dtype.name if is_small(leaf) and is_whole(leaf) else i, []).append(i)
    return Packing(structure, tuple(x.shape for x in leaves), tuple(map(tuple, groups.values())))
