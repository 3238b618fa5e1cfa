"""From Arnoldi's small matrix to a spectrum estimate and hyperparameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.hyperparams import Hyperparams
from megjax._linalg.arnoldi import Krylov
from megjax._linalg.eigenvalues import eigenvalues
from megjax._tuning.ellipse import fit

# Estimates kept while the field looks affine: the first, and the latest two.
_BLOCKS = 3
# Entries of at most 1 keep the eigenvalues within the matrix's size. The unused part of the
# diagonal is set to this many times that, and a value beyond half of it belongs there.
_UNUSED = 4
# A Ritz value this many times smaller than H's least singular value is not one of J's.
_SPURIOUS = 4
# One within this share of 1/η is taken to be 1/η.
_OFF_FACE = 0.02
# Exact values are widened like those of so many steps, and resolved down to so many epsilons.
_EXACT_STEPS, _ROUNDINGS = 16, 100


class Tuning(NamedTuple):
    """What the solver believes about the Jacobian.

    Attributes:
        spectrum: Ritz values, a row for each estimate. Repeats fill the unused places.
        hyperparams: MEG's, tuned for them.
        unstable: whether the latest estimate has an eigenvalue well inside the left half-plane.
        estimates: the number taken in so far.
    """

    spectrum: jax.Array
    hyperparams: Hyperparams
    unstable: jax.Array
    estimates: jax.Array


def no_tuning(steps: int, dtype: np.dtype) -> Tuning:
    """Returns the belief before any estimate of at most `steps` values."""
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    spectrum = jnp.zeros((_BLOCKS, steps), np.result_type(dtype, np.complex64))
    return Tuning(spectrum, Hyperparams(zero, zero, zero, zero, none), jnp.bool_(False), none)


def inherit(tuning: Tuning, spectrum: jax.Array, hyperparams: Hyperparams) -> Tuning:
    """Returns the belief that an earlier solve reported, in the shapes and dtypes of `tuning`."""
    earlier = Tuning(jnp.resize(spectrum, tuning.spectrum.shape), hyperparams, *tuning[2:])
    return jax.tree.map(lambda x, like: jnp.asarray(x).astype(like.dtype), earlier, tuning)


def margin(steps: int) -> float:
    """Returns the share by which to widen an estimate made with so many Arnoldi steps.

    Ritz values near the ends of a dense spectrum fall short by about `2 / steps²`. An outer bound
    that is 1% short diverges, while one that is a little long costs little.
    """
    return min(0.01 + 5 / steps**2, 0.25)


def safe_cover(spectrum: jax.Array, widening: float, slowest: float) -> tuple[jax.Array, jax.Array]:
    """Returns the real and imaginary parts of the points to tune for, given estimates.

    Real parts are clipped at 0. A value whose real part is below the share `slowest` of the largest
    modulus, and whose imaginary part is below its square root, is moved out along its ray. The
    widening stretches the set away from its left edge, which keeps a vertical segment in place.
    """
    radius = jnp.max(jnp.abs(spectrum))
    radius = jnp.where(radius > 0, radius, 1)
    real, imag = jnp.maximum(spectrum.real / radius, 0), jnp.abs(spectrum.imag / radius)
    pace = jnp.maximum(real / slowest, imag / slowest**0.5)
    lift = 1 / jnp.clip(pace, jnp.finfo(pace.dtype).eps, 1)
    real, imag = jnp.where(pace * lift < 0.5, 1, real * lift), imag * lift
    return (real + widening * (real - jnp.min(real))) * radius, (1 + widening) * imag * radius


def _normalize(krylov: Krylov, size: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns H's first `size` columns with entries of at most 1, their square, and the factor.

    The unused part of the square's diagonal is set beyond the reach of any Ritz value.
    """
    hessenberg = krylov.hessenberg[: size + 1, :size]
    hessenberg = jnp.where(jnp.isfinite(hessenberg), hessenberg, 0)
    peak = jnp.max(jnp.abs(hessenberg))
    peak = jnp.where(peak > 0, peak, 1)
    unused = jnp.eye(size, dtype=bool) & (jnp.arange(size, dtype=jnp.int32)[None] >= krylov.steps)
    return hessenberg / peak, jnp.where(unused, _UNUSED * size, hessenberg[:-1] / peak), peak


def retune(
    tuning: Tuning,
    krylov: Krylov,
    *,
    unit: jax.Array,
    forget: jax.Array,
    slowest: float | None,
    residual_step: jax.Array | None,
) -> Tuning:
    """Takes in the first steps of a new Arnoldi run, as many as `tuning` has room for.

    Args:
        tuning: the belief so far.
        krylov: the run, on the Jacobian times `unit`.
        unit: see `krylov`.
        forget: whether earlier estimates are out of date.
        slowest: see `safe_cover`. Extrapolation between bursts deals with slower modes better
            than MEG would. None if the basis can span the whole space, and the values are exact.
        residual_step: the η of the natural residual, under a projection.
    """
    basis = tuning.spectrum.shape[1]
    hessenberg, square, peak = _normalize(krylov, basis)
    ritz = eigenvalues(square)
    steps, eps = jnp.minimum(krylov.steps, basis), float(jnp.finfo(peak.dtype).eps)

    genuine, modulus = ritz.real < _UNUSED / 2 * basis, jnp.abs(ritz)
    unstable = jnp.any(genuine & (ritz.real < -jnp.maximum(modulus / 2, eps**0.5)))
    if slowest is not None:
        # On rotations Arnoldi makes values near 0 that J lacks, below all of H's singular values.
        singular = jnp.linalg.svd(hessenberg, compute_uv=False)
        genuine &= modulus >= singular[steps - 1] / _SPURIOUS
    values = ritz * (peak / unit).astype(ritz.dtype)
    if residual_step is not None:
        # 1/η belongs to directions off the active face, which the projection deals with.
        genuine &= jnp.abs(1 - residual_step.astype(ritz.dtype) * values) > _OFF_FACE
    outermost = values[jnp.argmax(jnp.where(genuine, modulus, -modulus - 1))]
    latest = jnp.where(genuine, values, outermost)

    oldest = jnp.arange(_BLOCKS, dtype=jnp.int32) == 1 + tuning.estimates % (_BLOCKS - 1)
    spectrum = jnp.where((forget | oldest)[:, None], latest[None], tuning.spectrum)
    widening = margin(basis if slowest else _EXACT_STEPS)
    cover = safe_cover(spectrum.ravel(), widening, slowest or _ROUNDINGS * eps)
    hyperparams, _ = fit(*cover, aspects=8, iterations=48, zooms=2)
    hyperparams = hyperparams._replace(restart_every=jnp.int32(0))
    return Tuning(spectrum, hyperparams, unstable, tuning.estimates + 1)
