"""Equalities and inequalities, turned into one more player who sets their multipliers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import keystr

from megjax._backend.arrays import on_numpy
from megjax._backend.staging import stage
from megjax._backend.stepping import to_device, to_host
from megjax._core.checks import (
    as_params,
    call_on_params,
    check_callable,
    check_sign,
    is_traced,
    split_by_prefix,
)
from megjax._core.fields import BuiltField, Field, as_function, call_field, is_function
from megjax._core.multipliers import Multipliers
from megjax._core.projection import Structured, apply_projection, as_project
from megjax._core.sets import Box
from megjax._core.tree import Tree, combine, flatten, scalar_dtype, total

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Private(BuiltField):
    """The result of `private`."""

    function: Any
    players: Any

    def with_losses(self, params: Tree, *args: Any) -> tuple[Any, list[jax.Array]]:
        return call_on_params("function", self.function, params, args), []

    def confine(self, push: Tree) -> Tree:
        """Sets to 0 the entries of a vector that belong to players whom it does not bind."""
        marks, structure = flatten(self.players)

        def keep(mark: Any, leaf: jax.Array) -> jax.Array:
            if np.shape(mark) not in ((), leaf.shape):
                raise ValueError(
                    f"`players` has an array of shape {np.shape(mark)} for params of shape "
                    f"{leaf.shape}. Give one boolean for the whole array, or one for each entry."
                )
            return jnp.where(mark, leaf, 0)

        return structure.unflatten(
            jax.tree.map(lambda leaf, mark=mark: keep(mark, leaf), part)
            for mark, part in zip(marks, split_by_prefix("players", structure, push), strict=True)
        )


def private(function: Callable[..., Any], players: Any) -> Callable[..., Any]:
    """Returns a constraint function that binds only some players.

    The constraint may involve anybody's params, but only these players pay its price, and the
    others choose as if it were not there. The solutions are generalized Nash equilibria.

    Args:
        function: a function `function(params, *args)`, as for `equalities` or `inequalities`.
        players: a pytree prefix of the params, True for those whom it binds. An array of booleans
            divides one array of params.

    Example:
        >>> import megjax
        >>> field = lambda p: (p[0] - 1, p[1] - 0.75)
        >>> yields = megjax.private(lambda p: p[0] + p[1] - 1, (True, False))
        >>> [f"{x:.2f}" for x in megjax.solve(field, (0.0, 0.0), inequalities=yields).params]
        ['0.25', '0.75']
    """
    check_callable("function", function, "function(params, *args)")
    marks = jax.tree.leaves(players, is_leaf=lambda node: node is None)
    if not marks or any(getattr(x, "dtype", type(x)) != np.dtype(bool) for x in marks):
        raise TypeError(f"`players` must hold True or False for each player, got {players!r}.")
    if not is_traced(marks) and not any(map(np.any, marks)):
        raise ValueError("`players` holds no True, so nobody could keep the constraint. Name one.")
    return Private(as_function(function), players)


def _as_functions(kind: str, functions: Any) -> Any:
    """Checks the argument `kind`: a constraint function, a pytree of them, or None."""

    def check(path: Any, function: Any) -> Any:
        name = kind + keystr(path)
        if isinstance(function, Structured):
            raise TypeError(
                f"`{name}` holds {function}, but must be a function. Pass a set as `projection`, "
                "and a penalty as `prox`."
            )
        check_callable(name, function, f"{name}(params, *args)")
        return as_function(function)

    return jax.tree.map_with_path(check, functions, is_leaf=is_function)


def _evaluate(kind: str, name: str, function: Any, args: tuple[Any, ...], params: Tree) -> Tree:
    """Returns the checked value of one constraint function, in the multipliers' dtype."""
    value = call_on_params(
        name, function.function if isinstance(function, Private) else function, params, args
    )
    if value is None:
        raise TypeError(f"`{name}` returns None. {_HOW_TO_WRITE[kind]}")

    def convert(path: Any, leaf: Any) -> jax.Array:
        where = f"`{name}{keystr(path)}`"
        if not isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array):
            raise TypeError(f"{where} must return arrays, got a {type(leaf).__name__}.")
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(f"{where} is complex. Return its real and imaginary parts as a pair.")
        if not jnp.issubdtype(dtype, jnp.floating):
            what = "booleans" if dtype == np.bool_ else "integers"
            raise TypeError(
                f"{where} returns {what}, which have no derivative. {_HOW_TO_WRITE[kind]}"
            )
        array = jnp.asarray(leaf).astype(scalar_dtype(params))
        # An infinite limit is no limit. Any constant slack gives it a price of 0, and no NaN.
        return jnp.where(array == -jnp.inf, -1, array) if kind == "inequalities" else array

    return jax.tree.map_with_path(convert, value)


def linearize_constraints(
    functions: Multipliers, args: tuple[Any, ...], params: Tree
) -> tuple[Multipliers, Callable[[Multipliers], Tree]]:
    """Returns the constraints' values, and the map from prices to their push on the players."""
    structure: Any
    entries, structure = jax.tree.flatten_with_path(functions, is_leaf=is_function)
    values, pull_backs = [], []
    for (kind, *path), function in entries:
        named = kind.name, kind.name + keystr(tuple(path))
        value, pull_back = jax.vjp(functools.partial(_evaluate, *named, function, args), params)
        values.append(value)
        pull_backs.append(pull_back)

    def push(prices: Multipliers) -> Tree:
        pushes = [optax.tree.zeros_like(params)] * (not entries)
        for (_, function), pull_back, own in zip(
            entries, pull_backs, structure.flatten_up_to(prices), strict=True
        ):
            (found,) = pull_back(own)
            pushes.append(function.confine(found) if isinstance(function, Private) else found)
        # For complex params the pullback is the conjugate of the direction of ascent.
        return optax.tree.conj(jax.tree.map(lambda *terms: total(terms), *pushes))

    return structure.unflatten(values), push


def _values(captured: tuple[Multipliers, tuple[Any, ...]], params: Tree) -> Multipliers:
    return linearize_constraints(*captured, params)[0]


def _felt_prices(prices: Multipliers, values: Multipliers, penalty: Any) -> Multipliers:
    """Returns the prices that the players respond to: a `penalty` adds to them in violation."""
    prices = jax.tree.map(lambda m, g: jnp.asarray(m, g.dtype), prices, values)
    if penalty is None:
        return prices
    raised = combine((1, prices), (penalty, values))
    return raised._replace(inequalities=jax.tree.map(jax.nn.relu, raised.inequalities))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class JointField(BuiltField):
    """The players descend on their losses plus `multipliers · constraints`. The prices ascend."""

    field: Field
    functions: Multipliers
    penalty: Any
    has_aux: bool

    def with_losses(self, params: Tree, *args: Any) -> tuple[Any, list[jax.Array]]:
        if not (type(params) is tuple and len(params) == 2 and type(params[1]) is Multipliers):
            raise TypeError(
                "The field of a `lagrangian` takes the pair `(params, Multipliers)`. Start from "
                "the game's `.params`."
            )
        params, prices = as_params(params[0]), params[1]
        value, aux, losses = call_field(self.field, params, args, self.has_aux)
        values, push = linearize_constraints(self.functions, args, params)
        value = combine((1, value), (1, push(_felt_prices(prices, values, self.penalty))))
        value = value, jax.tree.map(jnp.negative, values)
        return (value, aux) if self.has_aux else value, losses

    def binding(self, owned: Tree, prices: Multipliers, wholly: bool) -> Multipliers:
        """Marks the `prices` that are paid by some of the `owned` entries, or `wholly` by all."""

        def marks(function: Any, own: Tree) -> Tree:
            binds = True
            if isinstance(function, Private):
                spread = jax.tree.broadcast(function.players, owned)
                pairs = zip(jax.tree.leaves(spread), jax.tree.leaves(owned), strict=True)
                paid = [np.all(x) if wholly else np.any(np.logical_and(x, y)) for x, y in pairs]
                binds = all(paid) if wholly else any(paid)
            return jax.tree.map(lambda x: np.full(x.shape, binds), own)

        return jax.tree.map(marks, self.functions, prices, is_leaf=is_function)

    def worst_violation(self, params: Tree, args: tuple[Any, ...], share: float) -> str | None:
        """Names the entry of the constraints that concrete `params` violate most.

        A violation does not count if moving the params by about `share` changes it as much.
        """
        rng, staged = np.random.default_rng(0), stage(_values, (self.functions, args), params)

        def nudge(x: np.ndarray) -> np.ndarray:
            # A param at or near 0 is known only to the rounding of the others.
            size = abs(x) + share * abs(x).max(initial=1)
            return (x + share * size * rng.normal(size=x.shape)).astype(x.dtype)

        with on_numpy():
            values, nearby = staged(params), staged(jax.tree.map(nudge, to_host(params)))
        worst, text = 0.0, None
        pairs = zip(jax.tree.leaves_with_path(values), jax.tree.leaves(nearby), strict=True)
        for ((kind, *path), leaf), other in pairs:
            excess = np.asarray(abs(leaf) if kind.name == "equalities" else leaf)
            excess = np.where(
                np.isfinite(leaf) & (excess <= abs(other - np.nan_to_num(leaf))), 0, excess
            )
            if not excess.size:
                continue
            index = np.unravel_index(np.argmax(excess), excess.shape)  # Finds a NaN first.
            entry = f"[{', '.join(map(str, index))}]" if index else ""
            where = f"`{kind.name}{keystr(tuple(path))}{entry}`"
            if np.isnan(excess[index]):
                return f"{where} is NaN"
            if excess[index] > worst:
                worst, text = excess[index], f"{where} is violated by {excess[index]:.3g}"
        return text


def _zeros(kind: Any) -> jax.Array:
    """Returns zeros of a traced array's type, with its sharding if the type has one."""
    if any(kind.sharding.spec):
        return jnp.zeros(kind.shape, kind.dtype, out_sharding=kind.sharding)
    return to_device(np.zeros(kind.shape, kind.dtype))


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
    if not is_traced(arrays) and not all(np.isfinite(x).all() for x in jax.device_get(arrays)):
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
    penalty: Any = 0.0,
) -> Lagrangian:
    """Returns the game in which one more player sets a price on each constraint.

    The players' field gains `Σ multiplier · ∇constraint`, and that of a multiplier is minus its
    constraint, so a price rises for as long as its constraint is violated. The solutions are the
    variational equilibria of the constrained game. Use it for a training loop of your own.

    Args:
        field: a function `field(params, *args)` whose value is laid out like `params`.
        params: the players' start.
        args: examples of the extra arguments, such as one batch. They give the constraints' shapes.
        equalities: a function `equalities(params, *args)` of arrays that must be 0, or a
            pytree of such functions. `private` makes one bind only some players.
        inequalities: the same, for arrays that must be at most 0.
        projection: the players' own sets, as in `solve`.
        multipliers: their start, such as those of an earlier solution. The default is 0.
        has_aux: whether `field` returns `(value, aux)`. The new field then does too.
        penalty: the weight ρ of the augmented Lagrangian. The players then respond to the price
            `multiplier + ρ · constraint`, cut off at 0 for an inequality. That damps the swings
            of the prices in training. It moves no solution of exact constraints. If they come
            from batches, it also penalizes their variance, unless their value and their gradient
            come from separate batches.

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
    functions = Multipliers(*map(_as_functions, Multipliers._fields, (equalities, inequalities)))
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, got {type(args).__name__}. Write `args=(value,)`."
        )
    if not isinstance(multipliers, Multipliers | None):
        raise TypeError(
            f"`multipliers` must be a `megjax.Multipliers`, got {type(multipliers).__name__}. "
            "Pass `solution.multipliers`, or `Multipliers(equalities=..., inequalities=...)`."
        )
    check_sign("penalty", penalty, zero=True)
    penalty = penalty if is_traced(penalty) or penalty > 0 else None
    if as_project(projection) is not None:  # Errors then speak of the user's params, not the pair.
        stage(apply_projection, projection, params)
    zeros = jax.tree.map(_zeros, stage(_values, (functions, tuple(args)), params).output_types)
    start = Multipliers(*map(_warm_start, Multipliers._fields, multipliers or Multipliers(), zeros))
    signs = None if inequalities is None else Multipliers(None, Box(lower=0.0))
    return Lagrangian(
        field=JointField(as_function(field), functions, penalty, bool(has_aux)),
        params=(params, start),
        projection=None if projection is None and signs is None else (projection, signs),
    )
