"""A game's vector field, from its players' losses."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from megjax._core.checks import (
    as_params,
    call_on_params,
    check_callable,
    split_aux,
    split_by_prefix,
)
from megjax._core.tree import Tree, flatten

Field: TypeAlias = Callable[..., Any]


def _gradient(name: str, loss: Callable[[Tree], Any], at: Tree, has_aux: bool) -> tuple[Tree, Any]:
    """Returns the direction of steepest ascent of `loss`, and its aux."""

    def scalar_loss(params: Tree) -> tuple[jax.Array, Any]:
        value, aux = split_aux(name, loss(params), has_aux)
        if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
            hint = "" if has_aux else " If it returns `(loss, aux)`, pass `has_aux=True`."
            raise TypeError(f"`{name}` must return a scalar, got a {type(value).__name__}.{hint}")
        if np.ndim(value) != 0:
            raise ValueError(
                f"`{name}` must return a scalar, got shape {np.shape(value)}. Sum or average it."
            )
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            raise TypeError(
                f"`{name}` must return a real floating-point scalar, got {jnp.result_type(value)}."
            )
        return jnp.asarray(value), aux

    gradient, aux = jax.grad(scalar_loss, has_aux=True)(at)
    # For complex params `jax.grad` returns the conjugate of the ascent direction.
    return optax.tree.conj(gradient), aux


def vector_field(losses: Any, *, has_aux: bool = False) -> Field:
    """Returns the field of a game in which each player minimizes a loss of their own.

    The field holds each player's gradient of their own loss with respect to their own params. It
    costs one backward pass for each player.

    Args:
        losses: a pytree prefix of the params, with a function `loss(params, *args)` for each
            player. Every loss receives the params of all players.
        has_aux: whether each loss returns `(loss, aux)`. The field then returns `(value, auxes)`,
            with `auxes` laid out like `losses`.

    Returns:
        A function `field(params, *args)`, whose value is laid out like `params`.

    Example:
        >>> import jax, megjax
        >>> losses = {"a": lambda p: p["a"] * p["b"], "b": lambda p: p["b"] ** 2}
        >>> field = megjax.vector_field(losses)
        >>> jax.tree.map(float, field({"a": 1.0, "b": 3.0}))
        {'a': 3.0, 'b': 6.0}
    """
    structure: Any
    entries, structure = jax.tree.flatten_with_path(
        losses, is_leaf=lambda node: node is None or isinstance(node, jax.tree_util.Partial)
    )
    if not entries:
        raise ValueError("`losses` is empty. Give one loss for each player.")
    named = [("losses" + jax.tree_util.keystr(path), loss) for path, loss in entries]
    for name, loss in named:
        check_callable(name, loss, "loss(params, *args)")

    def field(params: Tree, *args: Any) -> Any:
        players = split_by_prefix("losses", structure, as_params(params))

        def own_gradient(i: int) -> tuple[Tree, Any]:
            name, loss = named[i]

            def own_loss(own: Tree) -> Any:
                joint = structure.unflatten([*players[:i], own, *players[i + 1 :]])
                return call_on_params(name, loss, joint, args)

            return _gradient(name, own_loss, players[i], has_aux)

        gradients, auxes = zip(*map(own_gradient, range(len(named))), strict=True)
        value = structure.unflatten(gradients)
        return (value, structure.unflatten(auxes)) if has_aux else value

    return field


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

    def field(params: Tree, *args: Any) -> Any:
        params = as_params(params)
        split_by_prefix("maximize", structure, params)
        gradient, aux = _gradient(
            "loss", lambda p: call_on_params("loss", loss, p, args), params, has_aux
        )
        value = structure.unflatten(
            jax.tree.map(jnp.negative, part) if ascends else part
            for ascends, part in zip(flags, structure.flatten_up_to(gradient), strict=True)
        )
        return (value, aux) if has_aux else value

    return field
