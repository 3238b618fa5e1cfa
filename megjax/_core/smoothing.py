"""The smooth form of a game's `projection` and `prox`, if every player's has one."""

from typing import Any

import jax
import jax.numpy as jnp

from megjax._backend.coupling import NONE, coupled_groups
from megjax._core import ramps
from megjax._core.projection import Terms, _by_player, apply_projection
from megjax._core.terms import Term
from megjax._core.tree import Tree


def _is_clip(entry: Any, part: Tree) -> bool:
    """A projection that works entry by entry can only be that onto a box."""
    groups = coupled_groups(lambda x: apply_projection(entry, x), part)
    return all((labels == NONE).all() for labels in groups)


def _smoothed_clip(entry: Any, part: Tree, smoothing: Tree) -> Tree:
    """Reads the bounds off the projections of two distant points."""

    def distant(x: jax.Array) -> float:
        return float(jnp.finfo(x.dtype).max) ** 0.75

    def bounds(sign: int) -> Tree:
        far_out = jax.tree.map(lambda x: jnp.full_like(x, sign * distant(x)), part)
        found = apply_projection(entry, far_out)
        return jax.tree.map(lambda x: jnp.where(abs(x) < distant(x), x, sign * jnp.inf), found)

    return jax.tree.map(ramps.clip, part, bounds(-1), bounds(1), smoothing)


def apply_smoothed(terms: Terms, params: Tree, steps: Tree, smoothing: Tree) -> Tree | None:
    """Returns the smoothed proximal point, or None if some player's function has no such form.

    `steps` and `smoothing` are laid out like the params. See `ramps` for what the second means.
    """
    unknown = []
    for name, prefix in terms._asdict().items():

        def visit(entry: Any, part: Tree, step: Tree, amount: Tree, name: str = name) -> Tree:
            if isinstance(entry, Term):
                return entry.smoothed(part, step, amount)
            if name == "projection" and _is_clip(entry, part):
                return _smoothed_clip(entry, part, amount)
            unknown.append(entry)
            return part

        params = _by_player(name, prefix, visit, params, steps, smoothing)
    return None if unknown else params
