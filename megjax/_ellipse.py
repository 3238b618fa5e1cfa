"""The best MEG for any finite set of eigenvalues.

Scale the eigenvalues to modulus at most 1, and let `u = 1 - a λ + b λ²`. MEG has a given rate on
the values of u inside an ellipse about 0, so tuning is fitting an ellipse. For an aspect ratio s,

    p² = min over (a, b) of max over λ of (Re u)² + (Im u / s)²

is a convex problem in two variables, which the ellipsoid method solves for several s at once. The
grid of s is then refined around the best.

This runs inside the self-tuning solver, where every kernel adds to the compile time. Hence the
packed state, and the reductions with several results.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from megjax._hyperparams import Hyperparams

_LOG_WIDEST = 3.0  # Of the aspect ratio. Above 0 the momentum is negative.
_DEEPEST_CUT = 0.9  # A cut of depth 1 would leave nothing of the ellipsoid.
_LEAST_CURVATURE = 1e-6  # Of b, on the right half-plane.


class _Points(NamedTuple):
    """Scaled eigenvalues `x ± iy`, and what the search needs to know about them.

    The search is over b and `tilt = a - 2 spine b`, where `spine` is the real part of the highest
    eigenvalue. A thin ellipse needs a tilt very near 0, which a and b could not resolve.
    """

    x: jax.Array
    y: jax.Array
    spine: jax.Array
    nearest: jax.Array
    in_right_half: jax.Array

    def columns(self) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """Returns the factors of tilt and of b in the real, then the imaginary, part of `1 - u`."""
        x, y, spine = self.x[:, None], self.y[:, None], self.spine
        return x, x * (2 * spine - x) + y * y, y, 2 * y * (spine - x)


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


def _normalize(real: jax.Array, imag: jax.Array) -> tuple[_Points, jax.Array]:
    """Returns the scaled eigenvalues, and `1 / max|λ|`."""

    def merge(p: Sequence[jax.Array], q: Sequence[jax.Array]) -> Sequence[jax.Array]:
        return *map(jax.lax.max, p[:4], q[:4]), jax.lax.select(q[3] > p[3], q[4], p[4])

    info = jnp.finfo(real.dtype)
    height, modulus = jnp.abs(imag), jnp.hypot(real, imag)
    outer, inner, left, top, spine = jax.lax.reduce(
        (modulus, -modulus, -real, height, real), (real.dtype.type(-math.inf),) * 5, merge, (0,)
    )
    unit = 1 / jnp.where((outer > info.tiny) & (outer < 1 / info.tiny), outer, 1)
    spine = jnp.where(top * unit > info.eps, spine * unit, 0.5)
    return _Points(real * unit, height * unit, spine, -inner * unit, left <= 0), unit


def _start(points: _Points, weight: jax.Array) -> jax.Array:
    """Returns the state of the search for each `weight = 1 / s²`.

    Where the worst eigenvalue has `p < 1` the mean has too, and that is an ellipsoid around the
    least-squares fit. A ridge draws the fit to b = 1, which settles the degenerate cases, and keeps
    b below the size at which rounding would swamp u.
    """
    eps, count, weight = jnp.finfo(weight.dtype).eps, points.x.size, weight[None]
    g1, g2, k1, k2 = points.columns()
    m11, m12, m22, r1, r2 = _sums(
        g1 * g1 + weight * (k1 * k1),
        g1 * g2 + weight * (k1 * k2),
        g2 * g2 + weight * (k2 * k2),
        g1,
        g2,
    )
    ridge = count * (points.nearest**4 / 64 + (200 * eps) ** 2) + 4 * eps * m22
    shear = m12 / m11
    schur = jnp.maximum(m22 - shear * m12, 0) + ridge
    b = (r2 - shear * r1 + ridge) / schur
    tilt = r1 / m11 - shear * b
    across, along = (jax.lax.rsqrt(d / (1.5 * count)) for d in (m11, schur))
    zero = jnp.zeros_like(b)
    return jnp.stack([tilt, b, across, -shear * along, zero, along, zero, zero, zero])


def _cut(points: _Points, weight: jax.Array, state: jax.Array) -> jax.Array:
    """Takes one step of the ellipsoid method, with a deep cut.

    The rows of `state` are the centre, the matrix E that maps the unit disc onto the ellipsoid, and
    the best `p² - 1` so far with its point.
    """
    info = jnp.finfo(state.dtype)
    tilt, b, e11, e12, e21, e22, best, best_tilt, best_b = state
    g1, g2, k1, k2 = points.columns()
    real, imag = g1 * tilt[None] + g2 * b[None], k1 * tilt[None] + k2 * b[None]
    # Leave room for the rounding of the hyperparameters. At the ends of a thin ellipse an error
    # of eps costs √eps of the rate, which in float32 can be all there is.
    slack = (info.eps * (jnp.abs(tilt) + 3 * jnp.abs(b)))[None]
    real += jnp.where(real > 1, slack, -slack) * (jnp.abs(g1) + k1 * k1)
    imag += jnp.where(imag > 0, slack, -slack) * k1
    pull = weight[None] * imag
    # p² - 1 with the ones cancelled by hand, and half its gradient.
    excess, d1, d2 = _at_largest(
        real * (real - 2) + pull * imag, (real - 1) * g1 + pull * k1, (real - 1) * g2 + pull * k2
    )
    barred = points.in_right_half & (b < _LEAST_CURVATURE)
    better = (excess < best) & ~barred
    d1, d2 = jnp.where(barred, 0, d1), jnp.where(barred, -1, d2)
    height = jnp.where(barred, _LEAST_CURVATURE - b, jnp.maximum(excess - best, 0) / 2)

    n1, n2 = e11 * d1 + e21 * d2, e12 * d1 + e22 * d2
    inverse = jax.lax.rsqrt(n1 * n1 + n2 * n2 + info.tiny)
    n1, n2, depth = n1 * inverse, n2 * inverse, jnp.minimum(height * inverse, _DEEPEST_CUT)
    v1, v2 = e11 * n1 + e12 * n2, e21 * n1 + e22 * n2
    move = (1 + 2 * depth) * (1 / 3)
    keep = jnp.sqrt((1 - depth * depth) * (4 / 3))
    squeeze = (1 - depth) * (2 / 3) - keep
    return jnp.stack(
        [
            tilt - move * v1,
            b - move * v2,
            keep * e11 + squeeze * v1 * n1,
            keep * e12 + squeeze * v1 * n2,
            keep * e21 + squeeze * v2 * n1,
            keep * e22 + squeeze * v2 * n2,
            jnp.where(better, excess, best),
            jnp.where(better, tilt, best_tilt),
            jnp.where(better, b, best_b),
        ]
    )


def _gap_and_momentum(room: jax.Array, aspect: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns `1 - rate`, free of cancellation, and m, for the ellipse with `1 - p² = room`."""
    p = jnp.sqrt(jnp.maximum(1 - room, 0))
    q = aspect * p
    root = jnp.sqrt(room + q * q)
    return (room / (1 + p) + room / (root + q)) / (1 + root), (p * p - q * q) / (1 + root) ** 2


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
    points, unit = _normalize(*jax.lax.stop_gradient((real, imag)))
    dtype = unit.dtype
    eps = float(jnp.finfo(dtype).eps)
    log_thinnest = math.log(max(8 * eps, 1e-8))
    spacing = (_LOG_WIDEST - log_thinnest) / (aspects - 1)
    # Every grid holds the best aspect of the one before, so no pass loses ground.
    offsets = jnp.arange(aspects, dtype=dtype) - aspects // 2

    def search(_: jax.Array, carry: jax.Array) -> jax.Array:
        log_aspect = carry[0] + carry[1] * offsets
        weight = jnp.exp(-2 * log_aspect)
        cut = functools.partial(_cut, points, weight)
        state = jax.lax.fori_loop(0, iterations, lambda _, s: cut(s), _start(points, weight))
        best, tilt, b = state[6:]
        gap, momentum = _gap_and_momentum(-best, jnp.exp(log_aspect))
        # While nothing converges, look among the widest ellipses, which are the easiest to fit.
        key = jnp.where(gap > 0, gap, offsets - aspects)
        gap, log_best, momentum, tilt, b = _at_largest(key, log_aspect, momentum, tilt, b)
        return jnp.stack([log_best, carry[1] * (2 / (aspects + 1)), gap, momentum, tilt, b])

    first = jnp.array([log_thinnest + spacing * (aspects // 2), spacing, 0, 0, 0, 0], dtype)
    _, _, gap, momentum, tilt, b = jax.lax.fori_loop(0, zooms + 1, search, first)
    found = gap > 0
    momentum = jnp.where(found, jnp.clip(momentum, eps - 1, 1 - eps), 0)
    learning_rate = jnp.where(found, (1 + momentum) * b, 0.5) * unit
    direct_rate = jnp.where(
        found, (1 + momentum) * (tilt + 2 * points.spine * b) * unit, 0.5 * unit
    )
    rate = jnp.clip(1 - gap, 0, 1)
    return Hyperparams(learning_rate, unit, momentum, direct_rate - learning_rate), rate
