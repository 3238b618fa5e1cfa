"""From Arnoldi's small matrix to a spectrum estimate and hyperparameters."""

from typing import Any

import numpy as np

from megjax._backend.arrays import xp
from megjax._core.hyperparams import Hyperparams
from megjax._core.tree import Array, cast, finfo, finite_part
from megjax._linalg.eigenvalues import eigenvalues
from megjax._linalg.linear import SKETCH_SIZE, Sketch
from megjax._tuning.ellipse import fit

# Entries of at most 1 keep the eigenvalues within the matrix's size. The unused part of the
# diagonal is set to this many times that, and a value beyond half of it belongs there.
_UNUSED = 4
# No eigenvalue of J is below its least singular value, which that of H bounds from above. So a
# Ritz value below this share of the latter is an artefact, as Arnoldi makes them on rotations.
_ARTEFACT = 0.25
# A value within this share of 1/η is taken to be 1/η.
_OFF_FACE = 0.02
# An exact spectrum is resolved down to so many epsilons of its radius.
RESOLVED = 100


def margin(steps: int) -> float:
    """Returns the share by which to widen an estimate made with so many Arnoldi steps.

    Ritz values near the ends of a dense spectrum fall short by about `2 / steps²`. An outer bound
    that is 1% short diverges, while one that is a little long costs little.
    """
    return min(0.01 + 5 / steps**2, 0.25)


def safe_cover(spectrum: Array, widening: float, slowest: float) -> tuple[Array, Array]:
    """Returns the real and imaginary parts of the points to tune for, given estimates.

    Real parts are clipped at 0. A value whose real part is below the share `slowest` of the largest
    modulus, and whose imaginary part is below its square root, is moved out along its ray. The
    widening stretches the set away from its left edge, which keeps a vertical segment in place.
    """
    radius = xp.max(xp.abs(spectrum))
    radius = xp.where(radius > 0, radius, 1)
    real, imag = xp.maximum(spectrum.real / radius, 0), xp.abs(spectrum.imag / radius)
    pace = xp.maximum(real / slowest, imag / slowest**0.5)
    lift = 1 / xp.clip(pace, xp.finfo(pace.dtype).eps, 1)
    real, imag = xp.where(pace * lift < 0.5, 1, real * lift), imag * lift
    return (real + widening * (real - xp.min(real))) * radius, (1 + widening) * imag * radius


def is_artefact(modulus: Array, hessenberg: Array, steps: Any) -> Array:
    """Marks the Ritz values of so many steps that cannot be near an eigenvalue."""
    return modulus < _ARTEFACT * xp.linalg.svd(hessenberg, compute_uv=False)[steps - 1]


def ritz_values(sketch: Sketch, off_face: Array | None = None) -> Array:
    """Returns the eigenvalues that a sketch shows.

    The outermost one fills the unused places, and stands in for artefacts.

    Args:
        sketch: what a linear solver has seen of the Jacobian.
        off_face: under a projection, the eigenvalue 1/η of the directions off the active face. The
            projection deals with those, so it is left out too.
    """
    hessenberg, steps = finite_part(sketch.matrix), sketch.steps
    count = hessenberg.shape[1]
    peak = abs(hessenberg).max()
    peak, index = xp.where(peak > 0, peak, 1), np.arange(count, dtype=np.int32)
    unused = np.eye(count, dtype=bool) & (index >= steps)[None]
    ritz = eigenvalues(xp.where(unused, _UNUSED * count, hessenberg[:-1] / peak))
    modulus = abs(ritz)
    genuine = (ritz.real < _UNUSED / 2 * count) & ~is_artefact(modulus, hessenberg / peak, steps)
    values = xp.where(steps > 0, ritz * cast(peak, ritz.dtype), 0)
    if off_face is not None:
        genuine &= abs(1 - values / cast(off_face, ritz.dtype)) > _OFF_FACE
    return xp.where(genuine, values, values[xp.where(genuine, modulus, -modulus - 1).argmax()])


def _with_left_edge(spectrum: Array, widening: float) -> Array:
    """Adds the value to which the leftmost one should be widened, but at most half way to 0.

    Ritz values fall short at that end too, and on a real spectrum it sets the rate.
    """
    leftmost = spectrum[spectrum.real.argmin()]
    shortfall = widening * (spectrum.real.max() - leftmost.real)
    edge = leftmost - cast(xp.minimum(shortfall, leftmost.real / 2), spectrum.dtype)
    return xp.concatenate([spectrum, edge[None]])


def tuned_for(spectrum: Array, is_exact: bool) -> Hyperparams:
    """Returns safe hyperparameters for estimated eigenvalues, or zeros if those are all 0."""
    widening = margin(SKETCH_SIZE)
    values = spectrum if is_exact else _with_left_edge(spectrum, widening)
    # An estimate resolves eigenvalues near 0 about as well as those at the outer end.
    slowest = RESOLVED * float(finfo(spectrum.dtype).eps) if is_exact else 1 / SKETCH_SIZE**2
    # Without the values themselves, a fit to clusters would leave their inner edges uncovered.
    covers = (safe_cover(values, share, slowest) for share in (0, widening))
    cover = map(xp.concatenate, zip(*covers, strict=True))
    found, known = fit(*cover, aspects=8, iterations=48, zooms=2)[0], (spectrum != 0).any()
    return Hyperparams._make([*(xp.where(known, x, 0) for x in found[:4]), np.int32(0)])
