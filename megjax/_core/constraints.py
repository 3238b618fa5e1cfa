"""Equalities and inequalities, turned into one more player who sets their multipliers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial, keystr

from megjax._core.checks import (
    as_params,
    call_on_params,
    check_callable,
    is_traced,
    split_field_output,
)
from megjax._core.fields import Field
from megjax._core.multipliers import Multipliers
from megjax._core.projection import apply_projection, as_project
from megjax._core.sets import Box
from megjax._core.staging import stage
from megjax._core.tree import Tree, combine, flatten, scalar_dtype

_SEVERAL = " For several constraints, return a list or a dict of arrays from one function."
_HOW_TO_WRITE = {
    "equalities": "Return what must be 0: `x - 1` for `x == 1`.",
    "inequalities": "Return what must be at most 0: `x - 1` for `x <= 1`.",
}


class Lagrangian(NamedTuple):
    """The result of `lagrangian`: a game over `(params, Multipliers)`.

    Attributes:
        field: a function `field((params, multipliers), *args)`.
        params: the start, as the pair `(params, multipliers)`.
        projection: keeps the params in their set and the inequalities' multipliers at least 0.

    Example:
        >>> import jax
        >>> import megjax
        >>> game = megjax.lagrangian(lambda w: w - 3, 2.0, equalities=lambda w: w - 1)
        >>> jax.tree.map(float, game.field(game.params))
        (-1.0, Multipliers(equalities=-1.0, inequalities=None))
    """

    field: Field
    params: tuple[Tree, Multipliers]
    projection: Any


def _evaluate(name: str, function: Any, params: Tree, args: tuple[Any, ...]) -> Tree:
    """Returns the checked value of one constraint function, in the multipliers' dtype."""
    if function is None:
        return None
    value = call_on_params(name, function, params, args)
    if value is None:
        raise TypeError(f"`{name}` returns None. {_HOW_TO_WRITE[name]}")

    def convert(path: Any, leaf: Any) -> jax.Array:
        where = f"`{name}{keystr(path)}`"
        if not isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array):
            raise TypeError(f"{where} must return arrays, got a {type(leaf).__name__}.")
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"{where} is complex. Return its real and imaginary parts as a pair.")
        if not jnp.issubdtype(dtype, jnp.floating):
            kind = "booleans" if dtype == np.bool_ else "integers"
            raise TypeError(
                f"{where} returns {kind}, which have no derivative. {_HOW_TO_WRITE[name]}"
            )
        return jnp.asarray(leaf).astype(scalar_dtype(params))

    return jax.tree.map_with_path(convert, value)


def constraint_values(captured: tuple[Any, Any, tuple[Any, ...]], params: Tree) -> Multipliers:
    """Returns the values of the constraints, which are laid out like their multipliers."""
    equalities, inequalities, args = captured
    return Multipliers(
        _evaluate("equalities", equalities, params, args),
        _evaluate("inequalities", inequalities, params, args),
    )


def _joint_field(
    field: Field, equalities: Any, inequalities: Any, has_aux: bool, joint: Tree, *args: Any
) -> Any:
    """The players descend on their losses plus `multipliers · constraints`. The prices ascend."""
    if not (isinstance(joint, tuple) and len(joint) == 2 and isinstance(joint[1], Multipliers)):
        raise TypeError(
            "The field of a `lagrangian` takes the pair `(params, Multipliers)`. Start from the "
            "game's `.params`."
        )
    params = as_params(joint[0])
    value, aux = split_field_output(call_on_params("field", field, params, args), params, has_aux)
    values, pull_back = jax.vjp(
        lambda w: constraint_values((equalities, inequalities, args), w), params
    )
    (push,) = pull_back(jax.tree.map(lambda m, g: jnp.asarray(m, g.dtype), joint[1], values))
    # For complex params the pullback is the conjugate of the direction of ascent.
    value = combine((1, value), (1, optax.tree.conj(push))), jax.tree.map(jnp.negative, values)
    return (value, aux) if has_aux else value


def _zeros(kind: Any) -> jax.Array:
    """Returns zeros of a traced array's type, with its sharding if the type has one."""
    if any(kind.sharding.spec):
        return jnp.zeros(kind.shape, kind.dtype, out_sharding=kind.sharding)
    return jnp.asarray(np.zeros(kind.shape, kind.dtype))  # Unlike `jnp.zeros`, compiles nothing.


def _warm_start(name: str, given: Tree, zeros: Tree) -> Tree:
    """Returns the multipliers given for the constraint `name`, checked against its layout."""
    if given is None:
        return zeros
    if zeros is None:
        raise ValueError(f"`multipliers.{name}` is given, but `{name}` is not. Pass the function.")
    expected, structure = flatten(zeros)
    try:
        parts = structure.flatten_up_to(given)
        arrays = [jnp.asarray(x, like.dtype) for x, like in zip(parts, expected, strict=True)]
    except (TypeError, ValueError):
        arrays = None
    if arrays is None or [x.shape for x in arrays] != [x.shape for x in expected]:
        raise ValueError(
            f"`multipliers.{name}` must be laid out like the value of `{name}`, with shapes "
            f"{jax.tree.map(np.shape, zeros)}, got {jax.tree.map(np.shape, given)}. To start "
            "the prices at 0, leave them out, or pass `solution.params` in place of a `Solution`."
        )
    if not is_traced(arrays) and not all(np.isfinite(x).all() for x in arrays):
        raise ValueError(f"`multipliers.{name}` holds NaN or infinity. Leave it out to start at 0.")
    return structure.unflatten(arrays)


def lagrangian(
    field: Field,
    params: Tree,
    *,
    args: tuple[Any, ...] = (),
    equalities: Any = None,
    inequalities: Any = None,
    projection: Any = None,
    multipliers: Multipliers | None = None,
    has_aux: bool = False,
) -> Lagrangian:
    """Returns the game in which one more player sets a price on each constraint.

    The players' field gains `Σ multiplier · ∇constraint`, and that of a multiplier is minus its
    constraint, so a price rises for as long as its constraint is violated. The solutions are the
    variational equilibria of the constrained game. Use it for a training loop of your own.

    Args:
        field: a function `field(params, *args)` whose value is laid out like `params`.
        params: the players' start.
        args: examples of the extra arguments, such as one batch. They give the constraints' shapes.
        equalities: a function `equalities(params, *args)` of arrays that must be 0.
        inequalities: a function `inequalities(params, *args)` of arrays that must be at most 0.
        projection: the players' own sets, as in `solve`.
        multipliers: their start, such as those of an earlier solution. The default is 0.
        has_aux: whether `field` returns `(value, aux)`. The new field then does too.

    Returns:
        A named tuple of `field`, `params` and `projection`, over `(params, Multipliers)`.

    Example:
        >>> import jax
        >>> import megjax
        >>> game = megjax.lagrangian(lambda w: w - 3, 0.0, inequalities=lambda w: w - 1)
        >>> w, prices = megjax.solve(game.field, game.params, projection=game.projection).params
        >>> print(f"{w:.2f} at a price of {prices.inequalities:.2f}")
        1.00 at a price of 2.00
    """
    params = as_params(params)
    check_callable("field", field, "field(params, *args)")
    for name, function in zip(Multipliers._fields, (equalities, inequalities), strict=True):
        if function is not None:
            check_callable(name, function, f"{name}(params, *args)", _SEVERAL)
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, got {type(args).__name__}. Write `args=(value,)`."
        )
    if not isinstance(multipliers, Multipliers | None):
        raise TypeError(
            f"`multipliers` must be a `megjax.Multipliers`, got {type(multipliers).__name__}. "
            "Pass `solution.multipliers`, or `Multipliers(equalities=..., inequalities=...)`."
        )
    if as_project(projection) is not None:  # Errors then speak of the user's params, not the pair.
        stage(apply_projection, projection, params)
    traced = stage(constraint_values, (equalities, inequalities, tuple(args)), params)
    zeros = traced.structure.unflatten(_zeros(result.aval) for result in traced.jaxpr.outvars)
    start = Multipliers(*map(_warm_start, Multipliers._fields, multipliers or Multipliers(), zeros))
    signs = None if inequalities is None else Multipliers(None, Box(lower=0.0))
    # A `Partial` of a module-level function is equal from call to call, so it compiles once.
    return Lagrangian(
        field=Partial(_joint_field, field, equalities, inequalities, bool(has_aux)),
        params=(params, start),
        projection=None if projection is None and signs is None else (projection, signs),
    )


def worst_violation(
    params: Tree, *, args: tuple[Any, ...] = (), equalities: Any = None, inequalities: Any = None
) -> str | None:
    """Names the entry of the constraints that concrete `params` violate most, if any does."""
    values = constraint_values((equalities, inequalities, tuple(args)), as_params(params))
    worst, text = 0.0, None
    for name, tree in values._asdict().items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            excess = np.abs(np.asarray(leaf)) if name == "equalities" else np.asarray(leaf)
            if not excess.size:
                continue
            index = np.unravel_index(np.argmax(excess), excess.shape)  # Finds a NaN first.
            entry = f"[{', '.join(map(str, index))}]" if index else ""
            where = f"`{name}{keystr(path)}{entry}`"
            if np.isnan(excess[index]):
                return f"{where} is NaN"
            if excess[index] > worst:
                worst, text = excess[index], f"{where} is violated by {excess[index]:.3g}"
    return text
