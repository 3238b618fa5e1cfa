"""All that a call of `auto_meg` learns from its vectors, in one pass over them."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.coefficients import inner_products
from megjax._core.tree import Tree, combine, scalar_dtype, subtract, total
from megjax._optim.auto.control import Control, Reading
from megjax._optim.auto.model import Model
from megjax._optim.entries import without_infinities
from megjax._optim.shards import sum_over_shards
from megjax._optim.state import AutoMegState

# The places of the vectors in the table of their inner products.
_RESIDUAL, _PROBED, _CHANGE, _PREDICTED, _OFFSET, _VELOCITY = range(6)


class Sample(NamedTuple):
    """What the loop has brought, beside what the state holds of the iterate.

    Attributes:
        params: the loop's point.
        gradient: the field there, or 0 if it is not finite.
        finite: whether it is.
        offset: the params less the iterate.
        found: the residual at the params, which is the natural one under a projection.
        residual: that at the iterate.
    """

    params: Tree
    gradient: Tree
    finite: jax.Array
    offset: Tree
    found: Tree
    residual: Tree

    @property
    def change(self) -> Tree:
        """The change in the residual from the iterate to the params."""
        return subtract(self.found, self.residual)


def sum_of_moduli(tree: Tree, counter: jax.Array) -> jax.Array:
    """Returns the 1-norm, over all the shards that share the state's `counter`."""
    sums = (abs(leaf).sum().astype(scalar_dtype(tree)) for leaf in jax.tree.leaves(tree))
    return total(sum_over_shards([each], counter)[0] for each in sums)


def _products(pairs: list[tuple[Tree, Tree]], counter: jax.Array) -> jax.Array:
    """Returns the inner products of the pairs, over all the shards that share the `counter`."""
    dtype = scalar_dtype(pairs)
    leaf_pairs = (zip(*map(jax.tree.leaves, pair), strict=True) for pair in pairs)
    by_leaf = [
        sum_over_shards([x.astype(dtype) for x in inner_products(leaves)], counter)
        for leaves in zip(*leaf_pairs, strict=True)
    ]
    return jnp.stack([total(terms) for terms in zip(*by_leaf, strict=True)])


def _model(gram: jax.Array, control: Control, unit: jax.Array) -> Model:
    """Picks the model's inner products from the table. They hold the field times `unit`."""
    # The first probe moved by a multiple of the residual. A restart leaves out the last step.
    has_momentum = (control.since_restart > 0).astype(gram.dtype)
    one = jnp.ones_like(has_momentum)
    moves = [_RESIDUAL, _OFFSET, _VELOCITY], [-control.probe_rate / unit, one, has_momentum]
    changes = [_PROBED, _CHANGE, _PREDICTED], [one, one, has_momentum]
    residual = [_RESIDUAL], [one]

    def block(rows: tuple[list, list], columns: tuple[list, list]) -> jax.Array:
        entries = gram[np.ix_(rows[0], columns[0])]
        return entries * jnp.stack(rows[1])[:, None] * jnp.stack(columns[1])[None]

    return Model(
        moves=block(moves, moves),
        changes=block(changes, changes),
        mixed=block(moves, changes),
        move_overlaps=block(residual, moves)[0],
        change_overlaps=block(residual, changes)[0],
        residual=jnp.sqrt(gram[_RESIDUAL, _RESIDUAL]),
        unit=unit,
    )


def measure(
    sample: Sample, state: AutoMegState, control: Control, unit: jax.Array, free: bool
) -> tuple[Reading, Model]:
    """Returns the norms and the model. `unit` is a factor that keeps the field's squares in range.

    The model has a meaning only at the second probe.
    """

    def in_range(values: Tree) -> Tree:
        return combine((unit, values))

    change = sample.change
    values = sample.residual, state.probed, change, state.predicted
    vectors = [*map(in_range, values), sample.offset, state.velocity]
    places = list(itertools.combinations_with_replacement(range(len(vectors)), 2))
    alone = {
        "size": jax.tree.map(without_infinities, sample.params),
        "found": in_range(sample.found),
        "mismatch": in_range(subtract(change, state.predicted)),
    }
    if not free:
        alone["field_change"] = in_range(subtract(sample.gradient, state.gradient))
    pairs = [(vectors[i], vectors[j]) for i, j in places] + [(x, x) for x in alone.values()]
    products = _products(pairs, state.count)

    numbers = np.zeros((len(vectors),) * 2, np.int32)
    for number, (i, j) in enumerate(places):
        numbers[i, j] = numbers[j, i] = number
    gram = products[numbers]
    norms = jnp.sqrt(jnp.diagonal(gram))
    others = dict(zip(alone, jnp.sqrt(products[len(places) :]), strict=True))
    reading = Reading(
        finite=sample.finite,
        size=others["size"],
        distance=norms[_OFFSET],
        residual=norms[_RESIDUAL] / unit,
        found=others["found"] / unit,
        change=norms[_CHANGE] / unit,
        field_change=others.get("field_change", norms[_CHANGE]) / unit,
        probed=norms[_PROBED] / unit,
        velocity=norms[_VELOCITY],
        predicted=norms[_PREDICTED] / unit,
        mismatch=others["mismatch"] / unit,
    )
    return reading, _model(gram, control, unit)
