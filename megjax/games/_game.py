"""The record that describes a game, and what its builders share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import is_traced
from megjax._core.fields import Field
from megjax._core.tree import Tree


@dataclasses.dataclass(frozen=True, eq=False)
class Game:
    """A game, a starting point, and what is known about the answer.

    Attributes:
        field: the function `field(params, *args)`.
        params: the starting point, a tuple with one entry for each player.
        args: the game's data. Passed as arguments, it is not compiled into the program.
        losses: each player's `loss(params, *args)`, so that `vector_field(losses)` equals `field`;
            or None if the field comes from no losses.
        solution: the equilibrium, laid out like `params`, or None if it is not known or not unique.
        eigenvalues: those of the field's Jacobian at `solution`, or None without one.
        projection: the `projection=` for `solve` and `meg`, or None if the players are free.

    Example:
        >>> import jax
        >>> from megjax import games
        >>> game = games.dirac_gan()
        >>> jax.tree.map(float, game.solution)
        (0.0, 0.0)
    """

    field: Field
    params: Tree
    args: tuple[Any, ...] = ()
    losses: Any = None
    solution: Tree = None
    eigenvalues: jax.Array | None = None
    projection: Any = None


def reals(*values: Any) -> tuple[jax.Array, ...]:
    """Returns each value as an array of the default floating dtype."""
    return tuple(jnp.asarray(np.asarray(value, jnp.result_type(float))) for value in values)


def complexes(values: Any) -> jax.Array:
    """Returns an array of the default complex dtype."""
    return jnp.asarray(np.asarray(values, jnp.result_type(complex)))


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """Returns `a @ b` at full precision, which is not the default on accelerators."""
    return jnp.matmul(a, b, precision="highest")


def zero_sum(loss: Callable[..., jax.Array]) -> tuple[Callable[..., jax.Array], ...]:
    """Returns the losses of one player who minimizes `loss` and one who maximizes it."""
    return loss, lambda params, *args: -loss(params, *args)


def as_data(name: str, value: Any, ndim: int) -> np.ndarray:
    """Returns the argument `name` in float64, or raises unless it is finite with `ndim` axes."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` must be concrete. Build the game outside `jit`, `vmap` and `grad`, and "
            "pass traced data to its field in place of `game.args`."
        )
    array = np.asarray(value)
    if not jnp.isdtype(array.dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"`{name}` must hold real numbers, got dtype {array.dtype}.")
    if array.ndim != ndim or array.size == 0:
        kind = ("a scalar", "a non-empty vector", "a non-empty matrix")[ndim]
        raise ValueError(f"`{name}` must be {kind}, got shape {array.shape}.")
    if not np.all(np.isfinite(array)):
        raise ValueError(f"`{name}` holds NaN or infinity. Check how it was computed.")
    return array.astype(np.float64)
