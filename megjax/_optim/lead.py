"""How the iterate and its lead respond when the params are not where an optimizer sent them.

A step u moves the iterate by u and adds k u to the lead, so it moves the params by (1 + k) u. If a
bound, a clip or rounding then changes the params by e, the step that really happened was
u + e / (1 + k). So the iterate takes the share 1 / (1 + k) of e, and the lead takes the rest.

The lead then sums only steps that the iterate really took, so its mean is 0 in a run that has
settled, and the iterate has the same mean as the params. If the lead took all of e, a bound would
cut off its swings to one side only, and the iterate would settle too close to that bound.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from megjax._core.tree import Tree
from megjax._optim.entries import by_parts, displacement

# With exactly its share of a projection's change, an iterate that is pushed against a bound would
# approach it for ever. With a little less it crosses the bound, and is projected exactly onto it.
_NEARLY_ALL = 255 / 256


def _shortened(lead: jax.Array, change: jax.Array) -> jax.Array:
    """Returns the point between 0 and `lead` that is nearest to `lead + change`."""
    shorter = jnp.where(jnp.abs(change) < jnp.abs(lead), lead + change, 0)
    return jnp.where(lead * change < 0, shorter, lead)


def follow_edit(
    iterate: jax.Array, lead: jax.Array, param: jax.Array, share: ArrayLike, precision: float
) -> tuple[jax.Array, jax.Array]:
    """Returns the iterate and the lead of one array, after whatever the loop did to `param`.

    Holding the params in a box never lengthens the lead or reverses it. An edit that would, such
    as loading other weights, is no correction of a step, and the iterate follows it all the way.

    Args:
        iterate: the stored iterate.
        lead: the stored lead.
        param: the loop's array, in the dtype of the iterate.
        share: the lead's share of the edit, which is k / (1 + k).
        precision: the relative difference that counts as rounding. The iterate keeps the digits
            that the params lose, so steps that are too small for their dtype still add up.
    """
    edit = displacement(iterate + lead, param)
    # With a strict comparison, an edit of 0 passes on its derivative.
    size = jnp.abs(edit)
    edit = jnp.where((size > 0) & (size <= precision * (jnp.abs(iterate) + jnp.abs(lead))), 0, edit)
    kept = by_parts(_shortened, lead, jnp.asarray(share).astype(lead.dtype) * edit)
    return jnp.where(jnp.isinf(iterate), param, iterate + (edit + (lead - kept))), kept


def project_both(
    prox: Callable[[Tree, Tree], Tree], iterate: Tree, ahead: Tree, gains: Tree, steps: Tree = None
) -> tuple[Tree, Tree]:
    """Returns the iterate and the look-ahead point, after the sets and the penalties have acted.

    The gradient has moved the look-ahead point 1 + k times as far as the iterate, so a penalty acts
    on it for a step that is as much longer. The iterate gets nearly all of its own step as its
    share of that change, and the remainder from its own proximal map. So both rest exactly where
    the penalty balances the field.

    Args:
        prox: maps params and their steps to the proximal point.
        iterate: the iterate after its step along the gradient.
        ahead: the same for the look-ahead point.
        gains: k for each array.
        steps: the iterate's step for each entry, or None if there are only sets, which need none.
    """

    def correct(own: jax.Array, before: jax.Array, after: jax.Array, k: jax.Array) -> jax.Array:
        return own + (_NEARLY_ALL / (1 + k)).astype(own.dtype) * displacement(before, after)

    long_steps = short_steps = None
    if steps is not None:
        long_steps = jax.tree.map(lambda s, k: (1 + k).astype(s.dtype) * s, steps, gains)
        short_steps = jax.tree.map(lambda s: (1 - _NEARLY_ALL) * s, steps)
    inside = prox(ahead, long_steps)
    return prox(jax.tree.map(correct, iterate, ahead, inside, gains), short_steps), inside
