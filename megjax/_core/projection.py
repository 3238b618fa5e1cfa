"""The `projection=` and `prox=` arguments: one function on the params, or one for each player.

A projection is the proximal map that ignores its step, so the solvers see the two as one.
"""

import abc
import collections
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.coupling import NONE, coupled_groups
from megjax._core.checks import cast_like, check_like, split_by_prefix, tracing
from megjax._core.tree import Tree, flatten, total


class Structured(abc.ABC):
    """A set or a penalty that knows which entries it couples. Its data are a pytree's leaves."""

    @abc.abstractmethod
    def tie(self, values: Tree) -> Tree:
        """Averages `values`, laid out like the params, over entries that must share a scale."""


class ConvexSet(Structured):
    """A set. Called on params, it returns its nearest point."""

    @abc.abstractmethod
    def __call__(self, params: Tree) -> Tree:
        """Returns the nearest point of the set."""


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, jax.tree_util.Partial | Structured)


def constrains(projection: Any) -> bool:
    """Returns whether any player has a projection."""
    return any(entry is not None for entry in jax.tree.leaves(projection, is_leaf=_is_entry))


def replace_entry(projection: Any, old: Any, new: Any) -> Any:
    """Returns `projection` with `new` for each player whose entry is `old`."""
    entries, structure = flatten(projection, is_leaf=_is_entry)
    return structure.unflatten([new if entry is old else entry for entry in entries])


class Terms(NamedTuple):
    """The user's `projection` and `prox`, of which each player has at most one."""

    projection: Any
    prox: Any = None

    @property
    def nonsmooth(self) -> bool:
        """Whether any player has a `prox`."""
        return constrains(self.prox)

    @property
    def acts(self) -> bool:
        """Whether any player has either."""
        return constrains(tuple(self))


_FORMS = {
    "projection": ("the nearest feasible point", "To pass bounds, write `megjax.sets.Box(0, 1)`."),
    "prox": ("the proximal point", "For a penalty, write `megjax.penalties.L1(weight)`."),
}


def as_terms(projection: Any, prox: Any = None) -> Terms:
    """Checks what can be checked without the params."""
    for name, prefix in Terms(projection, prox)._asdict().items():
        for entry in jax.tree.leaves(prefix, is_leaf=_is_entry):
            if entry is not None and not callable(entry):
                raise TypeError(
                    f"`{name}` must be a function, or a pytree prefix of params with a function or "
                    f"None for each player, but it holds a {type(entry).__name__}. "
                    + _FORMS[name][1]
                )
            if isinstance(entry, type) and issubclass(entry, Structured):
                raise TypeError(f"`{name}` holds a class. Call it, as in `{entry.__name__}()`.")
            is_penalty = isinstance(entry, Structured) and not isinstance(entry, ConvexSet)
            if name == "projection" and is_penalty:
                raise TypeError(f"`projection` holds {entry}, which is no set. Pass it as `prox`.")
    return Terms(projection, prox)


def _by_player(name: str, prefix: Any, visit: Callable[..., Tree], *trees: Tree) -> Tree:
    """Returns `visit(entry, *parts)` for each player with an entry, and else their first part."""
    entries, structure = flatten(prefix, is_leaf=_is_entry)
    parts = zip(entries, *(split_by_prefix(name, structure, tree) for tree in trees), strict=True)
    return structure.unflatten([x[0] if entry is None else visit(entry, *x) for entry, *x in parts])


def _apply(name: str, prefix: Any, params: Tree, *steps: Tree) -> Tree:
    """Applies one argument, and checks that the structure and the shapes are kept."""

    def visit(entry: Any, part: Tree, *step: Tree) -> Tree:
        if isinstance(entry, ConvexSet):
            return entry(part)
        try:
            inspect.signature(entry, follow_wrapped=False).bind(part, *step)
        except TypeError as error:
            form = f"{name}(params{', step' * len(step)})"
            raise TypeError(f"`{name}` is called as `{form}`, but: {error}.") from None
        except ValueError:  # It has no signature to compare with.
            pass
        return entry(part, *step)

    with tracing(name):
        found = _by_player(name, prefix, visit, params, *steps)
    what = f"the output of `{name}`"
    check_like(what, found, params, f"It returns {_FORMS[name][0]}, laid out like its argument.")
    return cast_like(what, found, params)


def apply_projection(projection: Any, params: Tree) -> Tree:
    """Projects each player's params."""
    return _apply("projection", projection, params)


def apply_terms(terms: Terms, params: Tree, steps: Tree) -> Tree:
    """Returns the proximal point. `steps` is laid out like the params, or is None for sets."""
    projected = apply_projection(terms.projection, params)
    if steps is None:
        return projected
    clear = jax.tree.map(lambda _: False, params)
    mark = lambda _, part: jax.tree.map(lambda _: True, part)  # noqa: E731
    marks = (jax.tree.leaves(_by_player(*x, mark, clear)) for x in terms._asdict().items())
    if any(map(all, zip(*marks, strict=True))):
        raise ValueError(
            "`projection` and `prox` act on the same params, and one after the other is in general "
            "not the proximal point of both. Give that player one `prox` that keeps to the "
            "set, such as `L1(weight, within=Box(...))`. `KL` keeps to the simplex itself."
        )
    return _apply("prox", terms.prox, projected, steps)


def as_project(projection: Any) -> Callable[[Tree], Tree] | None:
    """Returns `projection` as one function on the whole params, or None for None."""
    if as_terms(projection).projection is None:
        return None
    return lambda params: apply_projection(projection, params)


def average_in_groups(values: Tree, groups: list[np.ndarray]) -> Tree:
    """Averages `values` over each group, given as `coupled_groups` returns them."""
    leaves, structure = flatten(values)
    members = collections.defaultdict(list)
    for i, names in enumerate(groups):
        for name in np.unique(names[names != NONE]):
            inside = names == name
            members[name].append((i, None if inside.all() else inside))
    means = list(leaves)
    for group in members.values():
        count = sum(leaves[i].size if mask is None else int(mask.sum()) for i, mask in group)
        if count > 1:
            mean = total(jnp.sum(leaves[i], where=mask) for i, mask in group) / float(count)
            for i, mask in group:
                filled = jnp.zeros_like(leaves[i]) + mean
                means[i] = filled if mask is None else jnp.where(mask, filled, means[i])
    return structure.unflatten(means)


def tie_scales(projection: Any, params: Tree, values: Tree) -> Tree:
    """Averages `values` over each group of entries that must share a scale.

    Rescaling the unknowns keeps a projection Euclidean only if the entries that it couples are
    rescaled alike. Entries that are free, or projected one by one, are returned as they are.

    Args:
        projection: the user's `projection=`, or their `Terms`.
        params: an example of the params. Only shapes and dtypes matter.
        values: real arrays laid out like `params`, such as the logarithms of scales.
    """

    terms = projection if isinstance(projection, Terms) else Terms(projection)
    for name, prefix in terms._asdict().items():

        def tie(entry: Any, own: Tree, part: Tree, name: str = name) -> Tree:
            if isinstance(entry, Structured):
                return entry.tie(own)
            steps = (own,) if name == "prox" else ()
            groups = coupled_groups(lambda x: _apply(name, entry, x, *steps), part)
            return average_in_groups(own, groups)

        values = _by_player(name, prefix, tie, values, params)
    return values
