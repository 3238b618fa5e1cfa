"""A problem, as every benchmark sees it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax.games import Game


@dataclasses.dataclass(frozen=True)
class Problem:
    """Find a zero of `field(params, *args)` from `start`.

    Arrays are put on JAX's default device in its default precision when the problem is made.

    Attributes:
        name: a label for tables.
        field: the vector field. Problems of one family share it, and so share compiled programs.
        start: the first params.
        args: the problem's data.
        solution: the answer, where it is known apart from any iterative solver.
        eigenvalues: those of the Jacobian, at the solution, where they are known.
        projection: the constraints, in the form that `megjax.solve` takes.
    """

    name: str
    field: Callable[..., Any]
    start: Any
    args: tuple[Any, ...] = ()
    solution: Any = None
    eigenvalues: np.ndarray | None = None
    projection: Any = None

    def __post_init__(self) -> None:
        for name in ("start", "args"):
            object.__setattr__(self, name, jax.tree.map(jnp.asarray, getattr(self, name)))

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.start))

    def relative_residual(self, params: Any) -> float:
        """Returns `|v(params)| / |v(start)|` from fresh evaluations, ignoring any constraints."""
        # At a GPU's default precision, the measurement would have more error than the params.
        with jax.default_matmul_precision("highest"):
            end, start = (flatten(self.field(w, *self.args)) for w in (params, self.start))
        with np.errstate(over="ignore"):
            return float(np.linalg.norm(end) / np.linalg.norm(start))


def from_game(name: str, game: Game) -> Problem:
    """Returns one of `megjax.games` as a problem."""
    eigenvalues = None if game.eigenvalues is None else np.asarray(game.eigenvalues, complex)
    known = game.solution, eigenvalues
    return Problem(name, game.field, game.params, game.args, *known, game.projection)


def flatten(tree: Any) -> np.ndarray:
    """Returns a pytree's entries as one float64 vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=np.float64)


def affine_field(w: jax.Array, matrix: jax.Array, offset: jax.Array) -> jax.Array:
    """The field `A w + b`."""
    return matrix @ w + offset
