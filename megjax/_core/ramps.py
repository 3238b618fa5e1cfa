"""Projections with their corners rounded off, for the dense method's path to an answer.

The projection onto `x ≥ 0` is the ramp `max(z, 0)`. Its smooth form is `(z + √(z² + 4 m)) / 2`,
which is always positive, and is the ramp itself at a *smoothing* m of 0. The result x then has
`x (x - z) = m`, which is the central path of interior-point methods. m has the units of `z²`.
"""

from typing import Any

import jax
import jax.numpy as jnp

from megjax._backend.dataflow import frozen
from megjax._core.simplex import Axes, Segments

# Far below its root, Newton's method for a simplex's threshold doubles it in each pass.
_MOST_PASSES = 64


def lift(gap: jax.Array, smoothing: jax.Array) -> jax.Array:
    """Returns by how much the smooth ramp exceeds `max(gap, 0)`. `gap` may be infinite."""
    matters = (smoothing > 0) & jnp.isfinite(gap * gap)
    gap = jnp.where(matters, gap, 1)
    # At 0 this has the slope of the negative side, as the ramp that it is added to has.
    distance = jnp.where(gap > 0, gap, -gap)
    return jnp.where(matters, 2 * smoothing / (jnp.sqrt(gap * gap + 4 * smoothing) + distance), 0)


def ramp(gap: jax.Array, smoothing: jax.Array) -> jax.Array:
    """Returns the smooth form of `max(gap, 0)`."""
    return jnp.where(gap > 0, gap, 0) + lift(gap, smoothing)


def clip(x: jax.Array, low: jax.Array, high: jax.Array, smoothing: jax.Array | None) -> jax.Array:
    """Returns the projection onto an interval, which is smooth unless `smoothing` is None."""
    # `jnp.clip` would have a derivative of ½ on a bound, which is no projector.
    clipped = jnp.where(x <= low, low, jnp.where(x >= high, high, x))
    if smoothing is None:
        return clipped
    inwards = lift(x - low, smoothing) - lift(high - x, smoothing)
    return clipped + jnp.where(low < high, inwards, 0)


def onto_simplices(
    layout: Axes | Segments, x: jax.Array, total: jax.Array, smoothing: jax.Array
) -> jax.Array:
    """Returns `ramp(x - τ)`, with the threshold τ at which each simplex sums to its `total`."""
    x = x - layout.spread(layout.max(frozen(x)))
    smoothing = jnp.where(layout.spread(total) > 0, smoothing, 0)

    def newton_step(threshold: jax.Array, x: jax.Array, smoothing: jax.Array) -> jax.Array:
        gap = x - layout.spread(threshold)
        entries = ramp(gap, smoothing)
        slopes = jnp.where(entries > 0, entries / (2 * entries - gap), 0)
        slope = frozen(layout.sum(slopes))
        return (layout.sum(entries) - total) / jnp.where(slope > 0, slope, 1)

    # The sum is convex in τ, so from below Newton's method rises to the root and never passes it.
    fixed = frozen((x, smoothing))

    def improve(carry: Any) -> Any:
        threshold, _, passes = carry
        rise = newton_step(threshold, *fixed)
        rises = jnp.any(rise > 4 * jnp.finfo(x.dtype).eps * (abs(threshold) + total))
        return threshold + rise, rises & (passes < _MOST_PASSES), passes + 1

    # These are made from the data, so that under `shard_map` they vary as they will after a pass.
    lowest = jnp.zeros_like(layout.sum(fixed[0] + fixed[1])) - total
    first = lowest, jnp.ones_like(lowest, bool, shape=()), jnp.zeros_like(lowest, "int32", shape=())
    threshold = jax.lax.while_loop(lambda carry: carry[1], improve, first)[0]
    # One more step from the root changes no value, and gives τ its derivative.
    threshold = threshold + newton_step(threshold, x, smoothing)
    return ramp(x - layout.spread(threshold), smoothing)
