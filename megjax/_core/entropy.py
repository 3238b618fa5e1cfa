"""The proximal point of the KL divergence, on many simplices at once.

The point p on the simplex that minimizes `t KL(p, r) + |p - x|² / 2` satisfies

    p + t log(p / r) = x - τ

in each entry, with one threshold τ for each simplex, at which the entries sum to 1. For a given τ,
Wright's omega function solves that equation. An entry far above t is linear in τ, as in the
projection onto the simplex, which is the case t = 0. An entry far below t is exponential in τ, as
in a softmax.

To find τ, each pass pretends that all entries are equal, with the sum and the slope that the real
ones have, and solves that model exactly. Unequal entries lose their mass more slowly than equal
ones, so from below τ never overshoots, and near the answer it converges as Newton's method does.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

# Below this argument, omega is smaller than the rounding of 1 in float64.
_NEGLIGIBLE = -40.0
# The search ends once the sum is within this many machine epsilons of 1. A linear correction then
# removes what is left.
_SUM_ROUNDINGS = 64
# The search takes about ten passes at most. This ends it if a long sum never gets that close to 1.
_MOST_PASSES = 40


def _omega(y: jax.Array) -> jax.Array:
    """Returns Wright's omega function: the ω with `ω + log ω = y`."""
    y = jnp.maximum(y, _NEGLIGIBLE)
    # This guess is within 2% everywhere, and each of Newton's steps doubles its correct digits.
    softplus = jax.nn.softplus(y)
    omega = softplus * (1 - jnp.log1p(softplus) / (2 + softplus))
    for _ in range(3 if jnp.finfo(y.dtype).bits > 32 else 2):
        error = omega + jnp.log(omega) - y
        omega -= error * (omega / (1 + omega))
    return omega


class _Equation(NamedTuple):
    """The equation `linear p + logarithmic log p = height` of one entry.

    It is the one above, divided by the larger of 1 and t, so that no t can make it overflow.
    """

    linear: jax.Array
    logarithmic: jax.Array
    strength: jax.Array

    @classmethod
    def of(cls, strength: jax.Array) -> "_Equation":
        """Returns the equation for t = `strength`."""
        strength = jnp.minimum(strength, jnp.finfo(strength.dtype).max)
        is_strong = strength > 1
        linear = 1 / jnp.where(is_strong, strength, 1)
        return cls(linear, jnp.where(is_strong, 1, strength), strength)

    def solve(self, height: jax.Array) -> jax.Array:
        """Returns p."""
        # A t this small changes no entry by a rounding of 1, and dividing by it could overflow.
        is_smooth = self.strength > jnp.finfo(height.dtype).tiny ** 0.5
        strength = jnp.where(is_smooth, self.strength, 1)
        exponent = height / jnp.where(is_smooth, self.logarithmic, 1)
        omega = _omega(exponent - jnp.log(strength))
        # The two forms are equal. The first is accurate for a large ω, and the second for a small.
        smooth = jnp.where(omega > 1, strength * omega, jnp.exp(exponent - omega))
        return jnp.where(is_smooth, smooth, jnp.maximum(height, 0))

    def slope(self, p: jax.Array) -> jax.Array:
        """Returns the derivative of p by the height."""
        return p / jnp.where(p > 0, self.linear * p + self.logarithmic, 1)


class _Search(NamedTuple):
    """The state of the search for τ.

    Attributes:
        level, rest: the next τ is their sum. It is kept in two parts, so that a large offset common
            to the entries cancels against `level` before it can round `rest` away.
        point: the entries at the last τ.
        total: their sum.
        passes: the number of passes so far.
    """

    level: jax.Array
    rest: jax.Array
    point: jax.Array
    total: jax.Array
    passes: jax.Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _proximal_point(
    axes: tuple[int, ...],
    x: jax.Array,
    strength: jax.Array,
    log_reference: jax.Array,
    allowed: jax.Array,
) -> jax.Array:
    equation = _Equation.of(strength)
    add_up = functools.partial(jnp.sum, axis=axes, keepdims=True)
    largest = functools.partial(jnp.max, axis=axes, keepdims=True)
    scaled = jnp.where(allowed, equation.linear * x, -jnp.inf)
    prior = equation.logarithmic * log_reference
    # The largest of n entries is at least 1 / n, which it is at this height. That bounds τ above.
    count = math.prod(x.shape[axis] for axis in axes)
    least_top = equation.linear / count - equation.logarithmic * math.log(count)

    def improve(state: _Search) -> _Search:
        above_level = (scaled - state.level) + prior
        rest = jnp.minimum(state.rest, largest(above_level) - least_top)
        point = equation.solve(above_level - rest)
        total, slope = add_up(point), add_up(equation.slope(point))
        # Equal entries of the size q have `total / slope = linear q + logarithmic`. The move of τ
        # that divides them by their total follows from their equation.
        linear_part = jnp.maximum(total / slope - equation.logarithmic, 0)
        rest += linear_part * (1 - 1 / total) + equation.logarithmic * jnp.log(total)
        level = state.level + rest
        return _Search(level, (state.level - level) + rest, point, total, state.passes + 1)

    def is_open(state: _Search) -> jax.Array:
        tolerance = _SUM_ROUNDINGS * jnp.finfo(x.dtype).eps
        return jnp.any(jnp.abs(state.total - 1) > tolerance) & (state.passes < _MOST_PASSES)

    # The first pass is at the upper bound of τ. The zeros are made from the data, so that under
    # `shard_map` they vary as they will after a pass.
    heights = scaled + prior
    top = largest(heights)
    first = _Search(
        level=top,
        rest=jnp.full_like(top, jnp.inf),
        point=jnp.zeros_like(heights),
        total=jnp.zeros_like(top),
        passes=jnp.zeros_like(top, jnp.int32, shape=()),
    )
    last = jax.lax.while_loop(is_open, improve, first)
    slopes = equation.slope(last.point)
    return jnp.maximum(last.point - slopes * ((last.total - 1) / add_up(slopes)), 0)


@_proximal_point.defjvp
def _tangent(
    axes: tuple[int, ...], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[jax.Array, jax.Array]:
    """Differentiates each entry's equation. τ moves so that the sum stays 1."""
    _, strength, log_reference, _ = primals
    x_dot, strength_dot, log_reference_dot, _ = tangents
    point = _proximal_point(axes, *primals)
    equation = _Equation.of(strength)
    log_ratio = jnp.log(jnp.where(point > 0, point, 1)) - log_reference
    height_dot = equation.linear * (x_dot - strength_dot * log_ratio)
    height_dot += equation.logarithmic * log_reference_dot
    slopes = equation.slope(point)
    free_move = slopes * jnp.where(point > 0, height_dot, 0)
    threshold_dot = jnp.sum(free_move, axes, keepdims=True) / jnp.sum(slopes, axes, keepdims=True)
    return point, free_move - slopes * threshold_dot


def _logarithm(x: jax.Array) -> jax.Array:
    """Returns the logarithm of the positive entries, and 0 for the others."""
    return jnp.log(jnp.where(x > 0, x, 1))


@functools.partial(jax.jit, static_argnums=0)
def proximal_point(
    axes: tuple[int, ...], x: jax.Array, strength: jax.Array, reference: jax.Array
) -> jax.Array:
    """Returns p, on simplices that lie along `axes`. `strength` holds the t of each."""
    return _proximal_point(axes, x, strength, _logarithm(reference), reference > 0)


def best_response_gain(
    p: jax.Array, costs: jax.Array, weight: jax.Array, reference: jax.Array
) -> jax.Array:
    """Returns by how much `costs · p + weight KL(p, reference)` exceeds its least on the simplex.

    The arrays are vectors. The gain is infinite if p takes an action that the reference bars.
    """
    allowed = reference > 0
    log_reference = _logarithm(reference)
    # Costs are counted from the least of them, so that a tiny weight cannot make all overflow.
    extra = jnp.where(allowed, costs - jnp.min(costs, where=allowed, initial=jnp.inf), 0)
    logits = log_reference - extra / jnp.where(weight > 0, weight, 1)
    least = -weight * jax.nn.logsumexp(logits, where=allowed)
    own = jnp.sum(p * (extra + weight * (_logarithm(p) - log_reference)))
    return jnp.where(jnp.any((p > 0) & ~allowed), jnp.inf, own - least)
