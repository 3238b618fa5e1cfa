"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax

from megjax._core.hyperparams import Hyperparams
from megjax._core.tree import Tree


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds one of these as an integer array.

    Attributes:
        CONVERGED: the residual met the tolerance.
        MAX_EVALS: the budget of field evaluations ran out.
        DIVERGED: the residual or the params grew without bound.
        NONFINITE: the field gave NaN or infinity, or traced inputs were invalid.
        STALLED: the residual stopped falling, at the rounding floor or above it.
    """

    CONVERGED = 0
    MAX_EVALS = 1
    DIVERGED = 2
    NONFINITE = 3
    STALLED = 4


class ConvergenceWarning(UserWarning):
    """A solve did not converge, or a tuning cannot be relied on."""


class History(NamedTuple):
    """Points of a run in order, from its start to its result, thinned evenly to fit `record`.

    Unused places at the end hold the final count and a NaN residual, which plots leave out.
    """

    num_evals: jax.Array
    residual: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of `solve`. It is a pytree, so under `vmap` every field gains the batch axis.

    Attributes:
        params: the answer; after a failure, a finite point of the run.
        status: a `Status`, as an integer array.
        residual: `|v(params)|`, or the natural residual under a projection.
        num_steps: the number of steps of the method.
        num_evals: the number of field evaluations and Jacobian-vector products, tuning included.
        hyperparams: the last hyperparameters in use, or None for an optax optimizer.
        aux: the field's aux at `params`, or None without `has_aux`.
        history: a `History`, or None without `record`.
        spectrum: the estimated eigenvalues behind `hyperparams`. Self-tuning only.
        predicted_rate: the rate per evaluation of `hyperparams` on `spectrum`. Self-tuning only.
        num_retunings: the number of tunings after the first. Self-tuning only.
        residual_step: the η of the natural residual `|w - Π(w - η v(w))| / η`, under a projection.
    """

    params: Tree
    status: jax.Array
    residual: jax.Array
    num_steps: jax.Array
    num_evals: jax.Array
    hyperparams: Hyperparams | None = None
    aux: Any = None
    history: History | None = None
    spectrum: jax.Array | None = None
    predicted_rate: jax.Array | None = None
    num_retunings: jax.Array | None = None
    residual_step: jax.Array | None = None

    @property
    def converged(self) -> jax.Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)
