"""The best MEG for any finite set of eigenvalues.

Scale the eigenvalues to modulus at most 1, and let `u = 1 - a λ + b λ²`. MEG has a given rate on
the values of u inside an ellipse about 0, so tuning is fitting an ellipse. For an aspect ratio s,

    p² = min over (a, b) of max over λ of (Re u)² + (Im u / s)²

is a convex problem in two variables, which the ellipsoid method solves for several s at once. The
grid of s is then refined around the best.

This runs inside the self-tuning solver, where every kernel adds to the compile time. Hence the
reductions with several results, and the one packed array of state. That holds the constants too,
or XLA would hoist each expression in them out of the loop, into a kernel of its own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.control import repeat
from megjax._core.hyperparams import Hyperparams

_LOG_WIDEST = 3.0  # Of the aspect ratio. Above 0 the momentum is negative.
_DEEPEST_CUT = 0.9  # A cut of depth 1 would leave nothing of the ellipsoid.
_LEAST_CURVATURE = 1e-6  # Of b, on the right half-plane.


class _Ellipsoid(NamedTuple):
    """The state of the ellipsoid method, with one entry in each field for each aspect ratio.

    The search is over b and `tilt = a - 2 spine b`, where `spine` is the real part of the highest
    eigenvalue. A thin ellipse needs a tilt very near 0, which a and b could not resolve.
    """

    unit: jax.Array  # 1 / max|λ|
    spine: jax.Array
    least_b: jax.Array
    weight: jax.Array  # 1 / s²
    tilt: jax.Array  # With b, the centre of the ellipsoid.
    b: jax.Array
    e11: jax.Array  # The matrix that maps the unit disc onto the ellipsoid.
    e12: jax.Array
    e21: jax.Array
    e22: jax.Array
    best: jax.Array  # The least p² - 1 so far, or 0.
    best_tilt: jax.Array
    best_b: jax.Array


def _pack(*rows: jax.Array) -> jax.Array:
    """Returns `jnp.stack(rows)`, as one elementwise kernel and not one for each row."""
    shape = (len(rows), *jnp.broadcast_shapes(*(row.shape for row in rows)))
    index = np.indices(shape)[0]
    packed, *others = (jax.lax.broadcast_in_dim(r, shape, range(1, 1 + r.ndim)) for r in rows)
    for i, row in enumerate(others, 1):
        packed = jax.lax.select(index == i, row, packed)
    return packed


def _at_largest(key: jax.Array, *values: jax.Array) -> Sequence[jax.Array]:
    """Returns the largest key along the first axis, and the values that go with it."""

    def larger(left: Sequence[jax.Array], right: Sequence[jax.Array]) -> Sequence[jax.Array]:
        wins = right[0] > left[0]
        return tuple(jax.lax.select(wins, r, s) for r, s in zip(right, left, strict=True))

    start = tuple(key.dtype.type(v) for v in (-math.inf, *[0] * len(values)))
    return jax.lax.reduce((key, *values), start, larger, (0,))


def _sums(*terms: jax.Array) -> Sequence[jax.Array]:
    """Returns the sum of each term along the first axis."""
    zeros = (terms[0].dtype.type(0),) * len(terms)
    operands = tuple(jnp.broadcast_arrays(*terms))
    return jax.lax.reduce(operands, zeros, lambda p, q: tuple(map(jax.lax.add, p, q)), (0,))


def _extent(real: jax.Array, imag: jax.Array) -> tuple[jax.Array, ...]:
    """Returns `1 / max|λ|`, then the spine, the least b and the least modulus at that scale."""

    def merge(p: Sequence[jax.Array], q: Sequence[jax.Array]) -> Sequence[jax.Array]:
        return *map(jax.lax.max, p[:4], q[:4]), jax.lax.select(q[3] > p[3], q[4], p[4])

    info = jnp.finfo(real.dtype)
    height, modulus = jnp.abs(imag), jnp.abs(jax.lax.complex(real, imag))
    outer, inner, left, top, spine = jax.lax.reduce(
        (modulus, -modulus, -real, height, real), (real.dtype.type(-math.inf),) * 5, merge, (0,)
    )
    unit = 1 / jnp.where((outer > info.tiny) & (outer < 1 / info.tiny), outer, 1)
    spine = jnp.where(top * unit > info.eps, spine * unit, 0.5)
    least_b = jnp.where(left <= 0, _LEAST_CURVATURE, -info.max)
    return unit, spine, least_b, -inner * unit


def _factors(
    real: jax.Array, imag: jax.Array, unit: jax.Array, spine: jax.Array
) -> tuple[jax.Array, ...]:
    """Returns the factors of tilt and of b in the real, then the imaginary, part of `1 - u`."""
    x, y, spine = real[:, None] * unit[None], jnp.abs(imag[:, None] * unit[None]), spine[None]
    return x, x * (2 * spine - x) + y * y, y, 2 * y * (spine - x)


def _start(real: jax.Array, imag: jax.Array, extent: jax.Array, weight: jax.Array) -> jax.Array:
    """Returns the first `_Ellipsoid`, packed.

    Where the worst eigenvalue has `p < 1` the mean has too, and that is an ellipsoid around the
    least-squares fit. A ridge draws the fit to b = 1, which settles the degenerate cases, and keeps
    b below the size at which rounding would swamp u.
    """
    eps, count = jnp.finfo(weight.dtype).eps, real.size
    unit, spine, least_b, nearest = extent[:, None]
    g1, g2, k1, k2 = _factors(real, imag, unit, spine)
    m11, m12, m22, r1, r2 = _sums(
        g1 * g1 + weight[None] * (k1 * k1),
        g1 * g2 + weight[None] * (k1 * k2),
        g2 * g2 + weight[None] * (k2 * k2),
        g1,
        g2,
    )
    ridge = count * (nearest**4 / 64 + (200 * eps) ** 2) + 4 * eps * m22
    across = jax.lax.rsqrt(m11)
    shear = m12 * across * across
    along = jax.lax.rsqrt(jnp.maximum(m22 - shear * m12, 0) + ridge)
    b = (r2 - shear * r1 + ridge) * along * along
    tilt = r1 * across * across - shear * b
    radius, zero = math.sqrt(1.5 * count), jnp.zeros_like(b)
    matrix = radius * across, -radius * shear * along, zero, radius * along
    return _pack(*_Ellipsoid(unit, spine, least_b, weight, tilt, b, *matrix, zero, zero, zero))


def _cut(real: jax.Array, imag: jax.Array, packed: jax.Array) -> jax.Array:
    """Takes one step of the ellipsoid method, with a deep cut."""
    info, state = jnp.finfo(packed.dtype), _Ellipsoid(*packed)
    unit, spine, least_b, weight, tilt, b, e11, e12, e21, e22, best, _, _ = state
    g1, g2, k1, k2 = _factors(real, imag, unit, spine)
    x, y = g1 * tilt[None] + g2 * b[None], k1 * tilt[None] + k2 * b[None]
    # Leave room for the rounding of the hyperparameters. At the ends of a thin ellipse an error
    # of eps costs √eps of the rate, which in float32 can be all there is.
    slack = info.eps * (jnp.abs(tilt[None]) + 3 * jnp.abs(b[None]))
    x += jnp.where(x > 1, slack, -slack) * (jnp.abs(g1) + k1 * k1)
    y += jnp.where(y > 0, slack, -slack) * k1
    pull = weight[None] * y
    # p² - 1 with the ones cancelled by hand, and half its gradient.
    excess, d1, d2 = _at_largest(
        x * (x - 2) + pull * y, (x - 1) * g1 + pull * k1, (x - 1) * g2 + pull * k2
    )
    barred = b < least_b
    better = (excess < best) & ~barred
    d1, d2 = jnp.where(barred, 0, d1), jnp.where(barred, -1, d2)
    height = jnp.where(barred, least_b - b, jnp.maximum(excess - best, 0) * 0.5)

    n1, n2 = e11 * d1 + e21 * d2, e12 * d1 + e22 * d2
    inverse = jax.lax.rsqrt(n1 * n1 + n2 * n2 + info.tiny)
    n1, n2, depth = n1 * inverse, n2 * inverse, jnp.minimum(height * inverse, _DEEPEST_CUT)
    v1, v2 = e11 * n1 + e12 * n2, e21 * n1 + e22 * n2
    move = (1 + 2 * depth) * (1 / 3)
    keep = (1 - 0.5 * depth * depth) * math.sqrt(4 / 3)  # Bounds √(1 - depth²) from above.
    squeeze = (1 - depth) * (2 / 3) - keep
    state = state._replace(
        tilt=tilt - move * v1,
        b=b - move * v2,
        e11=keep * e11 + squeeze * v1 * n1,
        e12=keep * e12 + squeeze * v1 * n2,
        e21=keep * e21 + squeeze * v2 * n1,
        e22=keep * e22 + squeeze * v2 * n2,
        best=jnp.where(better, excess, best),
        best_tilt=jnp.where(better, tilt, state.best_tilt),
        best_b=jnp.where(better, b, state.best_b),
    )
    return _pack(*state)


def _gap_and_momentum(room: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns `1 - rate`, free of cancellation, and m, for the ellipse with `1 - p² = room`."""
    p2 = jnp.maximum(1 - room, 0)
    p, q, root = jnp.sqrt(p2), jnp.sqrt(p2 / weight), jnp.sqrt(room + p2 / weight)
    gap = room * (1 + p + root + q) / ((1 + p) * (root + q) * (1 + root))
    return gap, (p * p - q * q) / (1 + root) ** 2


@jax.jit(static_argnames=("aspects", "iterations", "zooms"))
def fit(
    real: jax.Array, imag: jax.Array, *, aspects: int = 16, iterations: int = 160, zooms: int = 5
) -> tuple[Hyperparams, jax.Array]:
    """Returns the fastest hyperparameters for the eigenvalues `real ± i imag`. Nothing is checked.

    Args:
        real: the real parts, a float32 or float64 vector of any scale.
        imag: the imaginary parts, likewise. Conjugates and duplicates may be there or not.
        aspects: the number of aspect ratios in each pass, at least 3.
        iterations: the number of steps of the ellipsoid method in each pass.
        zooms: the number of passes after the first, each on a finer grid.

    Returns:
        Hyperparameters with `γ = 1 / max|λ|`, and a bound on their rate per step that is tight at
        the optimum. If no real part is negative then h > 0. If nothing converges, the rate is 1
        and the hyperparameters are those of a cautious extragradient. No gradient flows back.
    """
    real, imag = jax.lax.stop_gradient((real, imag))
    eps = float(jnp.finfo(real.dtype).eps)
    log_thinnest = math.log(max(8 * eps, 1e-8))
    spacing = (_LOG_WIDEST - log_thinnest) / (aspects - 1)
    # Every grid holds the best aspect of the one before, so no pass loses ground.
    offsets = np.arange(aspects, dtype=real.dtype) - aspects // 2

    def search(_: jax.Array, carry: jax.Array) -> jax.Array:
        log_aspect = carry[4] + carry[5] * offsets
        first = _start(real, imag, carry[:4], jnp.exp(-2 * log_aspect))
        last = _Ellipsoid(*repeat(iterations, lambda _, s: _cut(real, imag, s), first))
        gap, momentum = _gap_and_momentum(-last.best, last.weight)
        # While nothing converges, look among the widest ellipses, which are the easiest to fit.
        key = jnp.where(last.best < 0, gap, offsets - aspects)
        a = last.best_tilt + 2 * last.spine * last.best_b
        gap, log_best, momentum, a, b = _at_largest(key, log_aspect, momentum, a, last.best_b)
        unit, found = carry[0], gap > 0
        momentum = jnp.where(found, jnp.clip(momentum, eps - 1, 1 - eps), 0)
        a, b = (jnp.where(found, (1 + momentum) * value, 0.5) for value in (a, b))
        result = b * unit, momentum, (a - b) * unit, jnp.clip(1 - gap, 0, 1)
        return _pack(*carry[:4], log_best, carry[5] * (2 / (aspects + 1)), *result)

    grid = np.array([log_thinnest + spacing * (aspects // 2), spacing, 0, 0, 0, 0], real.dtype)
    carry = repeat(zooms + 1, search, _pack(*_extent(real, imag), *grid))
    learning_rate, momentum, direct_rate, rate = carry[6:]
    return Hyperparams(learning_rate, carry[0], momentum, direct_rate), rate
