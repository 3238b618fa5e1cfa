"""The coast phase: follow the residual for as far as it stays the same.

Where the Jacobian is singular along the residual, as on a plateau or along an edge of a linear
program, no step changes it, and steps of a safe length would take for ever. The line search
crosses such a stretch in doubling leaps.
"""

import jax
import jax.numpy as jnp
import optax

from megjax._core.tree import Tree, combine
from megjax._solver.adaptive.line_search import Point, Proposal


def coast(params: Tree, value: Tree, natural: Tree, step: jax.Array) -> Proposal:
    """Proposes a safe `step` against the residual, and predicts that it changes nothing."""
    unchanged, move = jnp.ones_like(step), combine((-step, natural))
    stay = Point(params, value, unchanged)
    return Proposal(stay, move, optax.tree.zeros_like(natural), jnp.int32(0), unchanged)
