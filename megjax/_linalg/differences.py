"""A dense Jacobian from finite differences, for a function whose derivative JAX gets wrong.

The function may have kinks, and may be far less accurate than its dtype, as a search that stops at
a tolerance is. A long step crosses kinks and a short one magnifies the noise, so each column
starts with a long step and shortens it for as long as that helps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from megjax._backend.control import loop

# The first step, as a share of the input's typical size, and the ratio of one step to the next.
# Powers of two add without rounding to most inputs.
_FIRST_STEP = 1 / 16
_SHORTENING = 4
# A relative error above this is taken for a kink within the step, which a shorter one will clear.
_KINK_ERROR = 0.01


class _Slope(NamedTuple):
    """A central difference, its step, and an estimate of the norm of its error."""

    value: jax.Array
    step: jax.Array
    error: jax.Array


class _Search(NamedTuple):
    """The search for a column's step: its best difference so far, and its latest."""

    best: _Slope
    latest: _Slope
    goes_on: jax.Array


def measure_jacobian(
    function: Callable[[jax.Array], jax.Array],
    point: jax.Array,
    sizes: jax.Array,
    slopes: jax.Array,
    eps: float,
) -> tuple[jax.Array, jax.Array]:
    """Returns the Jacobian of a function of a real vector, and the error of each column.

    Args:
        function: maps a vector to a vector.
        point: where to take the Jacobian.
        sizes: the typical size of each input.
        slopes: the typical norm of each column, against which a column of zeros is judged.
        eps: the machine epsilon of the function's arithmetic.
    """
    center = function(point)

    def column(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        def one_sided(step: jax.Array) -> jax.Array:
            moved = point.at[i].add(step)
            # Rounding may have changed the step, so the divisor is the move that was made.
            return (function(moved) - center) / (moved[i] - point[i])

        def shorten(search: _Search) -> _Search:
            step = search.latest.step / _SHORTENING
            ahead, behind = jax.lax.map(one_sided, jnp.stack([step, -step]))
            central = (ahead + behind) / 2

            # Kinks and noise both make a difference depend on its side, or on its step.
            asymmetry = jnp.linalg.norm(ahead - behind)
            change = jnp.linalg.norm(central - search.latest.value)
            error = jnp.maximum(asymmetry, change)
            error = jnp.where(jnp.isnan(error), jnp.inf, error)
            latest = _Slope(value=central, step=step, error=error)

            improves = error < search.best.error
            column_size = slopes[i] + jnp.linalg.norm(search.best.value)
            is_clear_of_kinks = search.best.error <= _KINK_ERROR * column_size
            # Below √eps, rounding alone costs half of the digits.
            can_shorten = step > eps**0.5 * sizes[i]
            return _Search(
                best=jax.tree.map(functools.partial(jnp.where, improves), latest, search.best),
                latest=latest,
                goes_on=(improves | ~is_clear_of_kinks) & can_shorten,
            )

        # Each turn begins by shortening the step, so the search starts one size above the first.
        step = _SHORTENING * _FIRST_STEP * sizes[i]
        # The first difference has none to be compared with, so its error is infinite too.
        unknown = _Slope(
            value=jnp.full_like(center, jnp.nan),
            step=step,
            error=jnp.full_like(step, jnp.inf),
        )
        first = _Search(best=unknown, latest=unknown, goes_on=jnp.full_like(step, True, bool))
        best = loop(lambda search: search.goes_on, shorten, first).best
        return best.value, best.error

    columns, errors = jax.lax.map(column, jnp.arange(point.size))
    return columns.T, errors
