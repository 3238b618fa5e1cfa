"""Arguments with a value for each player, when optax shows an optimizer only some of the players.

`optax.partition` and `optax.masked` put a `MaskedNode` in place of each part of the params that
another optimizer trains. An argument that was written for all the params must skip those parts.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from megjax._core.checks import split_by_prefix
from megjax._core.multipliers import Multipliers
from megjax._core.penalties import KL, L1
from megjax._core.projection import Structured, Terms, apply_terms, as_terms
from megjax._core.sets import Ball, Box, Simplex
from megjax._core.tree import Tree, flatten

# These data of a set or a penalty are pytree prefixes of the params too.
_PREFIXES: dict[type, tuple[str, ...]] = {
    Box: ("lower", "upper"),
    Ball: ("radius", "center"),
    Simplex: ("total",),
    L1: ("weight", "center", "ridge", "within"),
    KL: ("weight", "reference"),
}


def _is_entry(node: Any) -> bool:
    whole = jax.tree_util.Partial | Structured | optax.contrib.MuonDimensionNumbers
    return node is None or isinstance(node, whole)


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _restrict(prefix: Any, params: Tree, absent: Any) -> Any:
    """Returns `prefix`, with `absent` wherever the params are masked out."""
    if _is_masked(params):
        return absent
    if names := [name for kind in type(prefix).__mro__ for name in _PREFIXES.get(kind, ())]:
        prefix = copy.copy(prefix)
        for name in names:
            setattr(prefix, name, _restrict(getattr(prefix, name), params, 0.0))
    if _is_entry(prefix) or jax.tree_util.all_leaves([prefix]):
        return prefix if jax.tree.leaves(params) else absent
    entries, structure = flatten(prefix, is_leaf=lambda node: node is not prefix)
    try:
        parts = structure.flatten_up_to(params)
    except (ValueError, TypeError):  # Whatever uses the prefix describes the mismatch.
        return prefix
    pairs = zip(entries, parts, strict=True)
    return structure.unflatten([_restrict(entry, part, absent) for entry, part in pairs])


def own_terms(terms: Terms, params: Tree) -> Terms:
    """Returns the sets and the penalties that apply to the players in `params`."""
    return Terms._make(_restrict(prefix, params, None) for prefix in terms)


def own_projection(projection: Any, params: Tree) -> Any:
    """Returns the part of `projection` that applies to the players in `params`."""
    return own_terms(Terms(projection), params).projection


def proximal_point(terms: Terms, params: Tree, steps: Tree = None) -> Tree:
    """Applies `terms` to the players in `params`. Without `steps` it only makes them feasible."""
    if not terms.nonsmooth:
        return apply_terms(own_terms(terms, params), params, None)
    if steps is None:
        steps = optax.tree.zeros_like(optax.tree.real(params))
    # A proximal map may divide by its step, so it never gets 0.
    positive = jax.tree.map(lambda s: jnp.maximum(s, jnp.finfo(s.dtype).tiny), steps)
    return apply_terms(own_terms(terms, params), params, positive)


def projector(projection: Any) -> Callable[..., Tree] | None:
    """Checks `projection`, and returns it as one function for whichever players it is given."""
    terms = as_terms(projection)
    return None if projection is None else functools.partial(proximal_point, terms)


def for_each_array(
    name: str, prefix: Any, params: Tree, convert: Callable[[Any], Any] = lambda entry: entry
) -> Tree:
    """Returns the converted entries of the argument `name`, a prefix, laid out like the params."""

    def spread(entry: Any, part: Tree) -> Tree:
        value = convert(entry) if jax.tree.leaves(part) else None
        return jax.tree.map(lambda _: value, part)

    entries, structure = flatten(_restrict(prefix, params, None), is_leaf=_is_entry)
    return structure.unflatten(map(spread, entries, split_by_prefix(name, structure, params)))


def called_on(params: Tree, argument: Any) -> Any:
    """Returns an argument that is either a pytree prefix, or a function from the params to one."""
    # An Equinox model that holds the entries can be called, but is no function of the params.
    is_function = callable(argument) and all(map(callable, jax.tree.leaves(argument)))
    return argument(params) if is_function else argument


def decay_mask(mask: Any, params: Tree) -> Tree:
    """Returns whether each array of params decays, from a `mask` as `optax.adamw` takes it."""

    def check(entry: Any) -> bool:
        if not isinstance(entry, bool | np.bool_):
            raise TypeError(
                f"`mask` must hold True or False for each part of the params, got {entry!r}."
            )
        return bool(entry)

    mask = called_on(params, mask)
    if mask is None:  # A price that decays would leave its limit exceeded.
        is_price = lambda node: isinstance(node, Multipliers)  # noqa: E731
        mask = jax.tree.map(lambda node: not is_price(node), params, is_leaf=is_price)
    return for_each_array("mask", mask, params, check)
