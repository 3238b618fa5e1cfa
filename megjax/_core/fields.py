"""A game's vector field, from its players' losses."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from megjax._backend.staging import Opaque
from megjax._core.checks import (
    as_params,
    call_on_params,
    check_callable,
    is_traced,
    split_aux,
    split_by_prefix,
    split_field_output,
)
from megjax._core.tree import Tree, flatten

Field: TypeAlias = Callable[..., Any]


class BuiltField(abc.ABC):
    """A field that megjax has built. It is a pytree whose leaves include the user's functions."""

    @abc.abstractmethod
    def with_losses(self, params: Tree, *args: Any) -> tuple[Any, list[jax.Array]]:
        """Returns what a call would, and the values of the losses, as far as they are known."""

    def __call__(self, params: Tree, *args: Any) -> Any:
        return self.with_losses(params, *args)[0]


def is_function(node: Any) -> bool:
    """Tells a function, even one that is a pytree, from a callable container of functions."""
    if isinstance(node, BuiltField | jax.tree_util.Partial):
        return True
    parts = jax.tree.leaves(node, is_leaf=lambda x: x is not node and callable(x))
    return callable(node) and (not parts or parts[0] is node or not all(map(callable, parts)))


def as_function(function: Any) -> Any:
    """Prepares a callable for staging. An object with code of its own is never taken for data."""
    ours = isinstance(function, BuiltField | jax.tree_util.Partial)
    return function if ours or jax.tree_util.all_leaves([function]) else Opaque(function)


def call_field(
    field: Field, params: Tree, args: tuple[Any, ...], has_aux: bool
) -> tuple[Tree, Any, list[jax.Array]]:
    """Returns any field's checked value, its aux, and the losses behind it."""
    if isinstance(field, BuiltField):
        output, losses = field.with_losses(params, *args)
    else:
        output, losses = call_on_params("field", field, params, args), []
    return *split_field_output(output, params, has_aux), losses


def _gradient(
    name: str, loss: Callable[[Tree], Any], at: Tree, has_aux: bool
) -> tuple[Tree, Any, jax.Array]:
    """Returns the direction of steepest ascent of `loss`, its aux, and its value."""

    def scalar_loss(params: Tree) -> tuple[jax.Array, Any]:
        value, aux = split_aux(name, loss(params), has_aux)
        if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
            hint = "" if has_aux else " If it returns `(loss, aux)`, pass `has_aux=True`."
            raise TypeError(f"`{name}` must return a scalar, got a {type(value).__name__}.{hint}")
        if np.ndim(value) != 0:
            hint = " If it holds each player's loss, pass `players`." if name == "losses" else ""
            raise ValueError(
                f"`{name}` must return a scalar, got shape {np.shape(value)}. "
                f"Sum or average it.{hint}"
            )
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            raise TypeError(
                f"`{name}` must return a real floating-point scalar, got {jnp.result_type(value)}."
            )
        return jnp.asarray(value), aux

    (value, aux), gradient = jax.value_and_grad(scalar_loss, has_aux=True)(at)
    # For complex params `jax.grad` returns the conjugate of the ascent direction.
    return optax.tree.conj(gradient), aux, value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _OwnGradients(BuiltField):
    losses: list[Any]
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def with_losses(self, params: Tree, *args: Any) -> tuple[Any, list[jax.Array]]:
        players = split_by_prefix("losses", self.structure, as_params(params))

        def own_gradient(i: int) -> tuple[Tree, Any, jax.Array]:
            def own_loss(own: Tree) -> Any:
                joint = self.structure.unflatten([*players[:i], own, *players[i + 1 :]])
                return call_on_params(self.names[i], self.losses[i], joint, args)

            return _gradient(self.names[i], own_loss, players[i], self.has_aux)

        gradients, auxes, losses = zip(*map(own_gradient, range(len(players))), strict=True)
        value = self.structure.unflatten(gradients)
        return (value, self.structure.unflatten(auxes)) if self.has_aux else value, list(losses)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _SignedGradient(BuiltField):
    loss: Any
    ascends: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def with_losses(self, params: Tree, *args: Any) -> tuple[Any, list[jax.Array]]:
        params = as_params(params)
        split_by_prefix("maximize", self.structure, params)
        gradient, aux, loss = _gradient(
            "loss", lambda p: call_on_params("loss", self.loss, p, args), params, self.has_aux
        )
        parts = zip(self.ascends, self.structure.flatten_up_to(gradient), strict=True)
        value = self.structure.unflatten(
            jax.tree.map(jnp.negative, part) if ascends else part for ascends, part in parts
        )
        return (value, aux) if self.has_aux else value, [loss]


def _owners_like(owners: Tree, params: Tree) -> Tree:
    """Spreads a prefix of the players' numbers, so that each entry of the params has one."""
    entries, structure = flatten(owners)

    def spread(numbers: Any, leaf: jax.Array) -> jax.Array:
        if np.shape(numbers) not in ((), leaf.shape):
            raise ValueError(
                f"`players` has labels of shape {np.shape(numbers)} for params of shape "
                f"{leaf.shape}. Give one label for the whole array, or one for each of its entries."
            )
        return jnp.broadcast_to(numbers, leaf.shape)

    if isinstance(owners, list | tuple) and isinstance(params, jax.Array):
        raise ValueError(
            f"`players` is a {type(owners).__name__}, but the params are one array. Label its "
            "entries with an array, such as `np.array([0, 0, 1])`."
        )
    parts = zip(entries, split_by_prefix("players", structure, params), strict=True)
    return structure.unflatten(
        jax.tree.map(functools.partial(spread, numbers), part) for numbers, part in parts
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _LabelledGradients(BuiltField):
    """Each entry takes its derivative from the function whose number it has in `owners`."""

    losses: list[Any]
    owners: Tree
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def with_losses(self, params: Tree, *args: Any) -> tuple[Any, list[jax.Array]]:
        params = as_params(params)
        owners = _owners_like(self.owners, params)

        def whole_gradient(name: str, loss: Any) -> tuple[Tree, Any, jax.Array]:
            at_params = functools.partial(call_on_params, name, loss, args=args)
            return _gradient(name, at_params, params, self.has_aux)

        gradients, auxes, losses = zip(*map(whole_gradient, self.names, self.losses), strict=True)
        value = jax.tree.map(jax.lax.select_n, owners, *gradients)
        return (value, self.structure.unflatten(auxes)) if self.has_aux else value, list(losses)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _LabelledRows(BuiltField):
    """The same for one function that returns all the losses, which is traced only once."""

    losses: Any
    owners: Tree
    count: int = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})

    def _values(self, params: Tree, args: tuple[Any, ...]) -> tuple[jax.Array, Any]:
        output = call_on_params("losses", self.losses, params, args)
        values, aux = split_aux("losses", output, self.has_aux)
        wanted = f"`losses` must return an array of shape ({self.count},), one loss for each player"
        if not isinstance(values, np.generic | np.ndarray | jax.Array):
            hint = "" if self.has_aux else " If it returns `(losses, aux)`, pass `has_aux=True`."
            raise TypeError(f"{wanted}, got a {type(values).__name__}. Use `jnp.stack`.{hint}")
        if values.shape != (self.count,):
            raise ValueError(f"{wanted} that `players` names, got shape {values.shape}.")
        if not jnp.issubdtype(values.dtype, jnp.floating):
            raise TypeError(f"`losses` must return real floating-point values, got {values.dtype}.")
        return jnp.asarray(values), aux

    def with_losses(self, params: Tree, *args: Any) -> tuple[Any, list[jax.Array]]:
        params = as_params(params)
        owners = _owners_like(self.owners, params)
        values, backward, aux = jax.vjp(lambda p: self._values(p, args), params, has_aux=True)
        (jacobian,) = jax.vmap(backward)(jnp.diag(jnp.ones_like(values)))

        def own_row(numbers: jax.Array, rows: jax.Array) -> jax.Array:
            return jnp.take_along_axis(rows, numbers[None], axis=0)[0]

        value = optax.tree.conj(jax.tree.map(own_row, owners, jacobian))
        # The largest loss is NaN if any is, and the solver asks nothing else of them.
        return (value, aux) if self.has_aux else value, [values.max()]


def _as_labels(players: Any) -> Tree:
    """Returns `players` with a NumPy array of strings or integers at each leaf."""
    if is_traced(players):
        raise TypeError("`players` must be known while tracing. Make it with `np`, not `jnp`.")

    def convert(entry: Any) -> np.ndarray:
        labels = np.asarray(entry)
        if labels.dtype.kind not in "biuU":
            raise TypeError(f"`players` must hold strings or integers as labels, got {entry!r}.")
        return labels

    return jax.tree.map(convert, players, is_leaf=lambda node: node is None)


def _distinct(labels: Tree) -> set[Hashable]:
    return {label for leaf in jax.tree.leaves(labels) for label in np.unique(leaf).tolist()}


def _numbered(labels: Tree, keys: Sequence[Hashable], advice: str) -> Tree:
    """Replaces each label by its place among `keys`, which must be exactly the labels in use."""
    places, used = {key: place for place, key in enumerate(keys)}, _distinct(labels)
    if unknown := used - places.keys():
        label = min(unknown, key=str)
        raise ValueError(f"`players` has the label {label!r}, which has no loss. {advice}")
    if idle := [key for key in keys if key not in used]:
        raise ValueError(
            f"`losses` has a loss for {idle[0]!r}, but `players` gives that label to no entry. "
            "Label that player's entries, or drop the loss."
        )

    def number(leaf: np.ndarray) -> np.ndarray:
        names, inverse = np.unique(leaf, return_inverse=True)
        numbers = np.array([places[name] for name in names.tolist()], np.int32)
        return numbers[inverse].reshape(leaf.shape)

    return jax.tree.map(number, labels)


def _key_of(path: Any) -> Hashable:
    """Returns the label of a loss: its key in a dict, its name in a record, or else its index."""
    if len(path) != 1:
        raise ValueError(
            "With `players`, `losses` must be one dict, list or tuple of functions, but it has one "
            f"at `losses{jax.tree_util.keystr(path)}`. Give one function for each label."
        )
    (step,) = path
    return next(getattr(step, kind) for kind in ("key", "name", "idx") if hasattr(step, kind))


def vector_field(losses: Any, *, has_aux: bool = False, players: Any = None) -> Field:
    """Returns the field of a game in which each player minimizes a loss of their own.

    The field holds each player's gradient of their own loss with respect to their own params. It
    costs one backward pass for each player.

    Args:
        losses: a pytree prefix of the params, with a function `loss(params, *args)` for each
            player. Every loss receives the params of all players. With `players`, it is instead a
            dict from each label to its loss, or a list or tuple for the labels 0, 1, and so on.
            For those labels it may also be one function that returns an array of all the losses,
            which compiles much sooner if the players are many.
        has_aux: whether each loss returns `(loss, aux)`. The field then returns `(value, auxes)`,
            with `auxes` laid out like `losses`.
        players: who owns what, if the params do not have one part for each player. As in
            `check_nash`, it is a pytree prefix of the params that holds each owner's label, a
            string or an integer. An array of labels divides one array among players.

    Returns:
        A function `field(params, *args)`, whose value is laid out like `params`.

    Example:
        >>> import jax, megjax
        >>> losses = {"a": lambda p: p["a"] * p["b"], "b": lambda p: p["b"] ** 2}
        >>> field = megjax.vector_field(losses)
        >>> jax.tree.map(float, field({"a": 1.0, "b": 3.0}))
        {'a': 3.0, 'b': 6.0}

        Three firms whose outputs are the entries of one vector:

        >>> import numpy as np
        >>> field = megjax.vector_field(lambda q: -q * (10 - q.sum()), players=np.arange(3))
        >>> field(np.array([1.0, 2.0, 3.0])).tolist()
        [-3.0, -2.0, -1.0]
    """
    labels = None if players is None else _as_labels(players)
    if labels is not None and is_function(losses):
        count = len(_distinct(labels))
        advice = "One function for all the losses needs the labels 0, 1, and so on, with no gap."
        owners = _numbered(labels, range(count), advice)
        return _LabelledRows(as_function(losses), owners, count, bool(has_aux))

    structure: Any
    entries, structure = jax.tree.flatten_with_path(
        losses, is_leaf=lambda x: x is None or is_function(x)
    )
    if not entries:
        raise ValueError("`losses` is empty. Give one loss for each player.")
    names = tuple("losses" + jax.tree_util.keystr(path) for path, _ in entries)
    for name, (_, loss) in zip(names, entries, strict=True):
        check_callable(name, loss, "loss(params, *args)")
    functions = [as_function(loss) for _, loss in entries]
    if labels is None:
        return _OwnGradients(functions, names, structure, bool(has_aux))

    keys = [_key_of(path) for path, _ in entries]
    owners = _numbered(labels, keys, f"The labels in `losses` are {keys}. Use those, or add one.")
    return _LabelledGradients(functions, owners, names, structure, bool(has_aux))


def minimax_field(
    loss: Callable[..., Any], *, maximize: Any = (False, True), has_aux: bool = False
) -> Field:
    """Returns the field of a zero-sum game, at the cost of one backward pass.

    Args:
        loss: a function `loss(params, *args)` that returns a scalar.
        maximize: a pytree prefix of the params, True for the players who ascend. The default
            suits params `(x, y)`, where x descends and y ascends.
        has_aux: whether `loss` returns `(loss, aux)`. The field then returns `(value, aux)`.

    Returns:
        A function `field(params, *args)`: the gradient, negated for those who ascend.

    Example:
        >>> import jax, megjax
        >>> field = megjax.minimax_field(lambda p: p[0] * p[1])
        >>> jax.tree.map(float, field((2.0, 3.0)))
        (3.0, -2.0)
    """
    check_callable("loss", loss, "loss(params, *args)")
    flags, structure = flatten(maximize)
    if not flags or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise TypeError(f"`maximize` must hold True or False for each player, got {maximize!r}.")
    return _SignedGradient(as_function(loss), tuple(map(bool, flags)), structure, bool(has_aux))
