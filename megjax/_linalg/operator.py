"""A function's Jacobian at a point, as a linear map that knows what its products cost."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.control import repeat, subroutine, vary_like
from megjax._core.tree import Tree, combine, dimension, flatten, norm, reciprocal
from megjax._linalg.jacobian import Map, jacobian_product, linear_maps
from megjax._linalg.rows import get_row, mix_rows, row_dots, set_row, zero_rows


class Operator(NamedTuple):
    """A linear map J.

    Attributes:
        forward: `u ↦ J u`.
        backward: `u ↦ Jᵀ u`, or None if it cannot be had.
        axes: if J is held as a matrix, the stack of coordinate vectors, and otherwise None.
    """

    forward: Map
    backward: Map | None
    axes: Tree = None

    @property
    def cost(self) -> int:
        """The evaluations that a product counts as."""
        return int(self.axes is None)


def jacobian(function: Map, params: Tree, value: Tree) -> Operator:
    """Returns the Jacobian at `params`, where `function` is `value`, for vectors of any length."""
    forward, backward = linear_maps(function, params)
    if forward is not None:
        return Operator(subroutine(forward, params), backward)
    difference = jacobian_product(function, params, value)

    def at_any_length(u: Tree) -> Tree:
        factor = reciprocal(norm(u))
        return combine((1 / factor, difference(combine((factor, u)))))

    return Operator(at_any_length, backward)


def _axes(like: Tree) -> Tree:
    """Returns the stack of coordinate vectors, two for each complex entry."""
    leaves, structure = flatten(like)
    ends = np.cumsum([dimension(leaf) for leaf in leaves])
    blocks = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    stacks = []
    for leaf, block in zip(leaves, blocks, strict=True):
        if jnp.iscomplexobj(leaf):
            block = block[:, : leaf.size] + 1j * block[:, leaf.size :]
        stack = jnp.asarray(block.reshape(len(block), *leaf.shape).astype(leaf.dtype))
        stacks.append(stack + jnp.zeros_like(leaf)[None])
    return structure.unflatten(stacks)


def as_matrix(operator: Operator, like: Tree, wanted: Any = True) -> Operator:
    """Takes a product for each unknown, if `wanted`. Later ones are free, transposed too."""
    size, axes = dimension(like), _axes(like)

    def add(i: jax.Array, images: Tree) -> Tree:
        return set_row(images, i, operator.forward(get_row(axes, i)))

    images = repeat(jnp.where(wanted, size, 0), add, vary_like(zero_rows(like, size), like))
    return Operator(
        lambda u: mix_rows(row_dots(axes, u), images),
        lambda u: mix_rows(row_dots(images, u), axes),
        axes,
    )
