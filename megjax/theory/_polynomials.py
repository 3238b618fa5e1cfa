"""Residual polynomials, and the bounds that follow from them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import check_sign, is_traced
from megjax._core.hyperparams import Hyperparams
from megjax._tuning.rate import as_hyperparams, gain
from megjax._tuning.shapes import as_eigenvalues
from megjax.theory._arguments import as_steps, check_root_of

# The recurrence is compiled for a power of two of steps, and for no fewer than this, so that a
# Python loop over t compiles only a few times.
_FEWEST_COMPILED_STEPS = 32
# A restart period has at most this many bits, which leaves room in an int32 to add to it.
_PERIOD_BITS = 30


@jax.jit(static_argnames="length")
def _recur(
    hyperparams: Hyperparams, eigenvalues: jax.Array, steps: jax.Array, length: int | None
) -> jax.Array:
    """Runs the three-term recurrence, for `length` steps if given, which allows reverse mode."""
    z, m = gain(hyperparams, eigenvalues), hyperparams.momentum
    period = jnp.asarray(hyperparams.restart_every).astype(int)
    wanted = steps.reshape(steps.shape + (1,) * z.ndim)
    last = jnp.max(steps, initial=0)

    def advance(t: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        before, now, kept = state
        restarts = (t == 0) | ((period > 0) & (t % jnp.maximum(period, 1) == 0))
        after = jnp.where(restarts, now - z / (1 + m) * now, now - z * now + m * (now - before))
        after = jnp.where(t < last, after, now).astype(now.dtype)
        return (
            now,
            after,
            jnp.where(wanted == t + 1, after.reshape((1,) * steps.ndim + z.shape), kept),
        )

    one = jnp.ones(z.shape, jnp.result_type(z, m))
    start = one, one, jnp.ones(steps.shape + z.shape, one.dtype)
    return jax.lax.fori_loop(0, last if length is None else length, advance, start)[2]


def residual_polynomial(hyperparams: Hyperparams, eigenvalues: Any, steps: Any) -> jax.Array:
    """Returns `P_t(λ)`, the factor by which t steps of MEG multiply the error along λ.

    For m > 0, with the `link` σ and the Chebyshev polynomials T and U::

        P_t = m^(t/2) (2m T_t(σ) + (1 - m) U_t(σ)) / (1 + m)

    It is computed by its recurrence, which holds for m ≤ 0 too. With a restart every k steps it is
    `P_k^(t // k) P_(t % k)`.

    Args:
        hyperparams: any `Hyperparams`.
        eigenvalues: real or complex, of any shape.
        steps: t, an integer or an array of them.

    Returns:
        An array with the axes of `steps`, then those of `eigenvalues`.

    Example:
        >>> import megjax
        >>> from megjax import theory
        >>> theory.residual_polynomial(megjax.Hyperparams(1.5, 0.5, 0.5), 1.0, [0, 1, 2]).tolist()
        [1.0, 0.5, -0.125]
    """
    counts = as_steps(steps)
    length = None
    if not is_traced(steps):
        length = max(_FEWEST_COMPILED_STEPS, 1 << int(np.max(steps, initial=0)).bit_length())
    eigenvalues = as_eigenvalues("eigenvalues", eigenvalues)
    return _recur(as_hyperparams(hyperparams), eigenvalues, counts, length)


def gdm_polynomial(learning_rate: Any, momentum: Any, eigenvalues: Any, steps: Any) -> jax.Array:
    """Returns the `residual_polynomial` of gradient descent with momentum, which is MEG at γ = 0.

    Its first step is damped to `h / (1 + m)`, unlike that of `optax.sgd`.

    Example:
        >>> from megjax import theory
        >>> theory.gdm_polynomial(0.75, 0.5, 1.0, [0, 1, 2]).tolist()
        [1.0, 0.5, -0.125]
    """
    return residual_polynomial(Hyperparams(learning_rate, 0.0, momentum), eigenvalues, steps)


def gd_polynomial(learning_rate: Any, eigenvalues: Any, steps: Any) -> jax.Array:
    """Returns `(1 - h λ)^t`, the `residual_polynomial` of gradient descent.

    Example:
        >>> from megjax import theory
        >>> theory.gd_polynomial(0.5, [1.0, 3.0], 3).tolist()
        [0.125, -0.125]
    """
    return gdm_polynomial(learning_rate, 0.0, eigenvalues, steps)


def worst_case_bound(momentum: Any, steps: Any, *, tight: bool = False) -> jax.Array:
    """Returns `m^(t/2) (t + 1)`, a bound on `|P_t|` in the robust region, without restarts.

    If the Jacobian is normal and its eigenvalues lie in that region, t steps multiply the distance
    to the solution by at most this.

    Args:
        momentum: m ≥ 0.
        steps: t, an integer or an array of them.
        tight: return `m^(t/2) (1 + t (1 - m) / (1 + m))`, which the region's ends attain.

    Example:
        >>> from megjax import theory
        >>> [f"{theory.worst_case_bound(0.25, 3, tight=tight):.3f}" for tight in (False, True)]
        ['0.500', '0.350']
    """
    check_root_of(momentum, zero=True)
    t = as_steps(steps).astype(jnp.result_type(float, momentum))
    return momentum ** (t / 2) * (1 + t * ((1 - momentum) / (1 + momentum) if tight else 1))


@jax.jit
def _shortest_period(momentum: jax.Array, rate_loss: jax.Array) -> jax.Array:
    allowed = jnp.log1p(rate_loss / jnp.sqrt(momentum))

    # log(k + 1) / k falls with k. Build the longest period that is too short, bit by bit.
    def extend(i: jax.Array, short: jax.Array) -> jax.Array:
        k = short + (2 ** (_PERIOD_BITS - 1) >> i).astype(short.dtype)
        length = k.astype(allowed.dtype)
        return jnp.where(jnp.log1p(length) <= allowed * length, short, k)

    period = jax.lax.fori_loop(0, _PERIOD_BITS, extend, jnp.int32(0)) + 1
    return jnp.where(period < 2**_PERIOD_BITS, period, 0)


def restart_period(momentum: Any, rate_loss: Any) -> jax.Array:
    """Returns the least `restart_every` that is sure to cost no more than `rate_loss` a step.

    That is the smallest k with `(k + 1)^(1/k) √m ≤ √m + ε`. Restarted this often, MEG converges at
    the rate `√m + ε` per step from near the solution of a smooth field, if the eigenvalues there
    lie in the robust region. Choose `ε < 1 - √m`, or that promises nothing.

    Args:
        momentum: m ≥ 0.
        rate_loss: ε > 0.

    Returns:
        An integer scalar. It is 0, for never, if k would pass 10⁹.

    Example:
        >>> from megjax import theory
        >>> int(theory.restart_period(0.6694, 0.1))
        30
    """
    check_root_of(momentum, zero=True)
    check_sign("rate_loss", rate_loss, zero=False, why="To lose nothing, never restart.")
    return _shortest_period(momentum, rate_loss)
