"""The best MEG for any finite set of eigenvalues.

Scale the eigenvalues to modulus at most 1, and let `u = 1 - a λ + b λ²`. MEG has a given rate on
the values of u inside an ellipse about 0, so tuning is fitting an ellipse. For an aspect ratio s,

    p² = min over (a, b) of max over λ of (Re u)² + (Im u / s)²

is a convex problem in two variables, which the ellipsoid method solves for several s at once. The
grid of s is then refined around the best.
"""

import math
from typing import NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.control import constant, repeat, vary_like
from megjax._core.hyperparams import Hyperparams
from megjax._core.tree import Array, finfo, from_numpy

_LOG_WIDEST = 3.0  # Of the aspect ratio. Above 0 the momentum is negative.
_DEEPEST_CUT = 0.9  # A cut of depth 1 would leave nothing of the ellipsoid.
_LEAST_CURVATURE = 1e-6  # Of b, on the right half-plane.


class _Points(NamedTuple):
    """The eigenvalues, as the linear maps from the unknowns `(tilt, b)` to `1 - u`.

    The search is over b and `tilt = a - 2 spine b`, where `spine` is the real part of the highest
    eigenvalue. A thin ellipse needs a tilt very near 0, which a and b could not resolve.

    Attributes:
        g1, g2: columns with the factors of tilt and of b in the real part, for each eigenvalue.
        k1, k2: the same for the imaginary part.
        unit: `1 / max|λ|`.
        spine: see above.
        least_b: the bound on b.
        nearest: the least modulus.
    """

    g1: Array
    g2: Array
    k1: Array
    k2: Array
    unit: Array
    spine: Array
    least_b: Array
    nearest: Array


class _Ellipsoid(NamedTuple):
    """The state of the ellipsoid method. The last axis of each field is for the aspect ratios.

    Attributes:
        center: `(tilt, b)`.
        axes: the 2 × 2 matrix that maps the unit disc onto the ellipsoid.
        best: the least `p² - 1` so far, or 0.
        best_center: where that was found.
    """

    center: Array
    axes: Array
    best: Array
    best_center: Array


def _points(real: Array, imag: Array) -> _Points:
    info, height, modulus = finfo(real.dtype), abs(imag), xp.hypot(real, imag)
    outer = modulus.max()
    unit = 1 / xp.where((outer > info.tiny) & (outer < 1 / info.tiny), outer, 1)
    spine = xp.where(height.max() * unit > info.eps, real[height.argmax()] * unit, 0.5)
    least_b = xp.where(real.min() >= 0, _LEAST_CURVATURE, -info.max)
    x, y = real[:, None] * unit, height[:, None] * unit
    factors = x, x * (2 * spine - x) + y * y, y, 2 * y * (spine - x)
    return _Points(*factors, unit, spine, least_b, modulus.min() * unit)


def _start(points: _Points, weight: Array) -> _Ellipsoid:
    """Returns the first ellipsoid. `weight` is `1 / s²`.

    Where the worst eigenvalue has `p < 1` the mean has too, and that is an ellipsoid around the
    least-squares fit. A ridge draws the fit to b = 1, which settles the degenerate cases, and keeps
    b below the size at which rounding would swamp u.
    """
    (g1, g2, k1, k2), eps, count = points[:4], finfo(weight.dtype).eps, len(points.g1)
    products = [g1 * g1, g1 * g2, g2 * g2, k1 * k1, k1 * k2, k2 * k2, g1, g2]
    sums = xp.concatenate(products, 1).sum(0)
    (m11, m12, m22), (r1, r2) = sums[:3, None] + sums[3:6, None] * weight[None], sums[6:]
    ridge = count * (points.nearest**4 / 64 + (200 * eps) ** 2) + 4 * eps * m22
    across = 1 / xp.sqrt(m11)
    shear = m12 * across * across
    along = 1 / xp.sqrt(xp.maximum(m22 - shear * m12, 0) + ridge)
    b = (r2 - shear * r1 + ridge) * along * along
    center, zero = xp.stack([r1 * across * across - shear * b, b]), xp.zeros_like(b)
    axes = xp.stack([across, -shear * along, zero, along]).reshape(2, 2, -1)
    return _Ellipsoid(center, math.sqrt(1.5 * count) * axes, zero, xp.zeros_like(center))


def _cut(points: _Points, weight: Array, state: _Ellipsoid) -> _Ellipsoid:
    """Takes one step of the ellipsoid method, with a deep cut."""
    (g1, g2, k1, k2), (center, axes, best, best_center) = points[:4], state
    info, tilt, b = finfo(weight.dtype), center[:1], center[1:]
    x, y = g1 * tilt + g2 * b, k1 * tilt + k2 * b
    # Leave room for the rounding of the hyperparameters. At the ends of a thin ellipse an error
    # of eps costs √eps of the rate, which in float32 can be all there is.
    slack = info.eps * (abs(tilt) + 3 * abs(b))
    x = x + xp.copysign(slack, x - 1) * (abs(g1) + k1 * k1)
    y = y + xp.copysign(slack, y) * k1
    pull = weight[None] * y
    # p² - 1 with the ones cancelled by hand, and half its gradient.
    found = xp.stack([x * (x - 2) + pull * y, (x - 1) * g1 + pull * k1, (x - 1) * g2 + pull * k2])
    worst = found[:, found[0].argmax(0), np.arange(weight.size)]
    excess, barred = worst[0], b[0] < points.least_b
    better = (excess < best) & ~barred
    slope = xp.where(barred[None], np.array([[0], [-1]], weight.dtype), worst[1:])
    height = xp.where(barred, points.least_b - b[0], xp.maximum(excess - best, 0) * 0.5)

    normal = axes[0] * slope[:1] + axes[1] * slope[1:]
    inverse = 1 / xp.sqrt(normal[0] ** 2 + normal[1] ** 2 + info.tiny)
    normal, depth = normal * inverse[None], xp.minimum(height * inverse, _DEEPEST_CUT)[None]
    along = axes[:, 0] * normal[:1] + axes[:, 1] * normal[1:]
    keep = (1 - 0.5 * depth * depth) * math.sqrt(4 / 3)  # Bounds √(1 - depth²) from above.
    squeeze = (1 - depth) * (2 / 3) - keep
    return _Ellipsoid(
        center - (1 + 2 * depth) * (1 / 3) * along,
        keep[None] * axes + (squeeze * along)[:, None] * normal[None],
        xp.where(better, excess, best),
        xp.where(better[None], center, best_center),
    )


def _gap_and_momentum(room: Array, weight: Array) -> tuple[Array, Array]:
    """Returns `1 - rate`, free of cancellation, and m, for the ellipse with `1 - p² = room`."""
    p2 = xp.maximum(1 - room, 0)
    p, q, root = xp.sqrt(p2), xp.sqrt(p2 / weight), xp.sqrt(room + p2 / weight)
    gap = room * (1 + p + root + q) / ((1 + p) * (root + q) * (1 + root))
    return gap, (p * p - q * q) / (1 + root) ** 2


def fit(
    real: Array, imag: Array, *, aspects: int = 16, iterations: int = 160, zooms: int = 5
) -> tuple[Hyperparams, Array]:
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
    points, eps = _points(*constant((real, imag))), float(finfo(real.dtype).eps)
    log_thinnest = math.log(max(8 * eps, 1e-8))
    spacing = (_LOG_WIDEST - log_thinnest) / (aspects - 1)
    # Every grid holds the best aspect of the one before, so no pass loses ground.
    offsets = np.arange(aspects, dtype=real.dtype) - aspects // 2

    def search(zoom: Array, chosen: Array) -> Array:
        log_aspect = chosen[0] + spacing * (2 / (aspects + 1)) ** zoom.astype(real.dtype) * offsets
        weight = xp.exp(-2 * log_aspect)
        last = repeat(iterations, lambda _, s: _cut(points, weight, s), _start(points, weight))
        gap, momentum = _gap_and_momentum(-last.best, weight)
        # While nothing converges, look among the widest ellipses, which are the easiest to fit.
        key = xp.where(last.best < 0, gap, offsets - aspects)
        return xp.stack([log_aspect, key, momentum, *last.best_center])[:, key.argmax()]

    first = np.array([log_thinnest + spacing * (aspects // 2), 0, 0, 0, 0], real.dtype)
    _, gap, momentum, tilt, b = repeat(zooms + 1, search, vary_like(from_numpy(first), real))
    found, unit = gap > 0, points.unit
    momentum = xp.where(found, xp.clip(momentum, eps - 1, 1 - eps), 0)
    a, b = (xp.where(found, (1 + momentum) * x, 0.5) for x in (tilt + 2 * points.spine * b, b))
    return Hyperparams(b * unit, unit, momentum, (a - b) * unit), xp.clip(1 - gap, 0, 1)
