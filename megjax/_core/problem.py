"""A game as the solvers see it: a checked field, a projection, and the residual of the two."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from megjax._core.checks import call_on_params, check_callable, split_field_output
from megjax._core.control import when
from megjax._core.fields import Field
from megjax._core.multipliers import has_prices, unpriced
from megjax._core.projection import apply_projection, as_project, constrains, tie_scales
from megjax._core.staging import stage
from megjax._core.tree import Tree, combine, epsilon, flatten, moduli, norm, reciprocal, subtract

# The slope is measured over this share of the params' length: local, yet far above rounding.
_SECANT_SHARE = 0.01
# A change in the field of fewer rounding errors than this says nothing of its slope.
_ROUNDINGS = 100
# `η v` may exceed the params by this factor, which leaves float32 four of their digits.
_MOST_CROSSINGS = 1e3


def _never_still(w: jax.Array, v: jax.Array, moved: jax.Array) -> jax.Array:
    """Where a step has rounded away, takes the least that shows whether a bound blocks it."""
    return jnp.where(moved == w, w - jnp.sign(v) * (epsilon(w) * jnp.abs(w)).astype(w.dtype), moved)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A pytree whose leaves are the arrays that the game depends on.

    Attributes:
        field: maps params to `(value, aux)`.
        projection: maps params to the feasible set, or is None.
        step: the η of the natural residual, once `with_step` has chosen it.
        tie: averages real values over each group of entries that the projection couples, and that
            must therefore share a scale. None if there is no projection.
        unpriced: sets the multipliers in a vector to 0. None if there are none.
    """

    field: Callable[[Tree], tuple[Tree, Any]]
    projection: Callable[[Tree], Tree] | None = None
    step: jax.Array | None = None
    tie: Callable[[Tree], Tree] | None = None
    unpriced: Callable[[Tree], Tree] | None = None

    def value(self, params: Tree) -> Tree:
        """Evaluates the field."""
        return self.field(params)[0]

    def project(self, params: Tree) -> Tree:
        """Returns the nearest feasible point."""
        return params if self.projection is None else self.projection(params)

    def natural(self, params: Tree, value: Tree) -> Tree:
        """Returns the natural residual vector, which vanishes at solutions: `v`, if Π is idle."""
        if self.projection is None:
            return value
        assert self.step is not None
        moved = combine((1, params), (-self.step, value))
        moved = jax.tree.map(_never_still, params, value, moved)
        projected = self.project(moved)
        quotient = combine((1 / self.step, subtract(params, projected)))
        # Where Π moves nothing, the quotient equals `v` in exact arithmetic. But forming `w - η v`
        # rounds off the last digits of a small `v`, so take `v` itself there.
        idle = jax.tree.map(jnp.equal, projected, moved)
        return jax.tree.map(jnp.where, idle, value, quotient)

    def with_step(self, params: Tree, value: Tree, may_evaluate: jax.Array) -> "Problem":
        """Chooses η as the reciprocal of the field's slope, from one evaluation near `params`.

        A fixed η = 1 would make the verdict depend on the field's units: a tiny field rounds away
        in `w - v`, and a huge one swamps `w`.
        """
        length, strength = norm(params), norm(value)
        crossing = reciprocal(strength) / reciprocal(length)  # The step that moves by `length`.
        nearby = self.project(combine((1, params), (-crossing * _SECANT_SHARE, value)))
        value_nearby = when(may_evaluate, lambda c: (c[0], self.value(c[0])), (nearby, value))[1]
        change = norm(subtract(value_nearby, value))
        distance = norm(subtract(nearby, params))
        measured = (change > _ROUNDINGS * epsilon(params) * strength) & jnp.isfinite(change)
        step = jnp.where(measured & (distance > 0), distance * reciprocal(change), crossing)
        longest = _MOST_CROSSINGS * jnp.maximum(length, 1) * reciprocal(strength)
        return dataclasses.replace(self, step=reciprocal(1 / jnp.minimum(step, longest)))


def _call_field(captured: tuple[Field, tuple[Any, ...], bool], params: Tree) -> tuple[Tree, Any]:
    field, args, has_aux = captured
    return split_field_output(call_on_params("field", field, params, args), params, has_aux)


def _call_tie(captured: tuple[Any, list[str]], values: Tree) -> Tree:
    projection, dtypes = captured
    leaves, structure = flatten(values)
    params = structure.unflatten(x.astype(dtype) for x, dtype in zip(leaves, dtypes, strict=True))
    return tie_scales(projection, params, values)


def make_problem(
    field: Field, params: Tree, args: Any = (), projection: Any = None, has_aux: bool = False
) -> Problem:
    """Checks and stages the user's functions. `params` have been through `as_params`."""
    check_callable("field", field, "field(params, *args)")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple of the field's extra arguments, got {type(args).__name__}. "
            "For a single one, write `args=(value,)`."
        )
    staged = stage(_call_field, (field, tuple(args), bool(has_aux)), params)
    free = Problem(staged, unpriced=Partial(unpriced) if has_prices(params) else None)
    if as_project(projection) is None:
        return free
    # Staging also checks a prefix that leaves every player free.
    projecting = stage(apply_projection, projection, params)
    if not constrains(projection):
        return free
    dtypes = [leaf.dtype.name for leaf in jax.tree.leaves(params)]
    tie = stage(_call_tie, (projection, dtypes), jax.eval_shape(moduli, params))
    return dataclasses.replace(free, projection=projecting, tie=tie)
