"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax

from megjax._core.hyperparams import Hyperparams
from megjax._core.multipliers import Multipliers
from megjax._core.tree import Tree


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds one of these as an integer array.

    Attributes:
        CONVERGED: the backward error is small, or the residual met a tolerance that was given.
        MAX_EVALS: the budget of field evaluations ran out.
        DIVERGED: the residual or the params grew without bound.
        NONFINITE: the field gave NaN or infinity, or traced inputs were invalid.
        STALLED: the residual stopped falling, at the rounding floor or above it.

    Example:
        >>> import megjax
        >>> solution = megjax.solve(lambda w, target: w**3 + w - target, 0.0, args=(2.0,))
        >>> megjax.Status(int(solution.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_EVALS = 1
    DIVERGED = 2
    NONFINITE = 3
    STALLED = 4


class ConvergenceWarning(UserWarning):
    """A solve did not converge, or a tuning cannot be relied on.

    Example:
        >>> import warnings
        >>> import megjax
        >>> field = lambda w, target: w**3 + w - target
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     solution = megjax.solve(field, 0.0, args=(2.0,), max_evals=2)
        >>> caught[0].category is megjax.ConvergenceWarning
        True
    """


class History(NamedTuple):
    """Points of a run in order, from its start to its result, thinned evenly to fit `record`.

    Unused places at the end hold the final count and a NaN residual, which plots leave out.
    Under `jax.debug_nans` they hold the final residual.

    Attributes:
        num_evals: the evaluations spent up to each point.
        residual: the residual there.

    Example:
        >>> import megjax
        >>> halving = megjax.Hyperparams(0.5, 0.0, 0.0)
        >>> history = megjax.solve(lambda w: w - 8, 0.0, halving, rtol=0.2, record=8).history
        >>> history.residual[:4].tolist()
        [8.0, 4.0, 2.0, 1.0]
    """

    num_evals: jax.Array
    residual: jax.Array


class Scaling(NamedTuple):
    """The units that self-tuning worked in: it solved `field ⊙ v(params ⊙ u) = 0` for u.

    Both are laid out like the params, and hold powers of two. Only their ratios matter.

    Attributes:
        params: the unit of each unknown.
        field: the factor on each entry of the field.

    Example:
        >>> import megjax
        >>> field = lambda p: (1e8 * (p[0] - 1e-4), p[1] - 1)
        >>> units = megjax.solve(field, (0.0, 0.0), "gmres").scaling.params
        >>> bool(units[1] / units[0] > 1e3)
        True
    """

    params: Tree
    field: Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of `solve`. It is a pytree, so under `vmap` every field gains the batch axis.

    Attributes:
        params: the answer; after a failure, a finite point that is no worse than the start, or
            at `MAX_EVALS` the last iterate of a given method.
        status: a `Status`, as an integer array.
        residual: `|v(params)|`, or the natural residual under a projection.
        num_steps: the number of steps of the method.
        num_evals: the number of field evaluations and Jacobian-vector products, tuning included.
        hyperparams: those given, or the last of `auto_meg`, or in self-tuning those that suit
            `spectrum`. None for another optax optimizer.
        aux: the field's aux at `params`, or None without `has_aux`.
        history: a `History`, or None without `record`.
        spectrum: estimated eigenvalues of the Jacobian. Self-tuning only.
        predicted_rate: the rate per evaluation of `hyperparams` on `spectrum`. Self-tuning only.
        num_retunings: the number of linear solves after the first. Self-tuning only.
        residual_step: the η of the natural residual `|w - Π(w - η v(w))| / η`, under a projection.
        backward_error: the share of their size by which the params would have to move to explain
            the worst entry of the residual. None if `rtol` or `atol` was given, and
            infinity after a failure that ended before it was measured.
        scaling: the `Scaling` that `spectrum` and `hyperparams` refer to. Self-tuning only.
        multipliers: the `Multipliers` of `equalities` and `inequalities`, or None without those.
        trend: the latest differences along a sequence of warm starts, from which the next solve
            guesses its answer. Self-tuning only. With constraints, this and `scaling` are laid out
            like `(params, multipliers)`.
        nonlinearity: the share by which the field missed the linear prediction of the first Newton
            step, from 0 to 1. It tells a warm start how far to trust its own. Self-tuning only.

    Example:
        >>> import megjax
        >>> field = lambda w, target: w**3 + w - target
        >>> first = megjax.solve(field, 0.0, args=(2.0,))
        >>> second = megjax.solve(field, first, args=(10.0,))  # A warm start.
        >>> print(f"{first.params:.3f} {second.params:.3f}", bool(second.converged))
        1.000 2.000 True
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
    backward_error: jax.Array | None = None
    scaling: Scaling | None = dataclasses.field(default=None, repr=False)
    multipliers: Multipliers | None = None
    trend: Tree = dataclasses.field(default=None, repr=False)
    nonlinearity: jax.Array | None = dataclasses.field(default=None, repr=False)

    @property
    def converged(self) -> jax.Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)
