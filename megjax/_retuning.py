"""From Arnoldi's small matrix to a spectrum estimate, hyperparameters and a Newton correction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._arnoldi import ritz_values
from megjax._ellipse import fit
from megjax._hyperparams import Hyperparams

# An outer bound that is 1% short diverges, and one that is a little long costs little.
MARGIN = 0.03
# Estimates kept while the field looks affine: the first, and the latest two.
_BLOCKS = 3


class Tuning(NamedTuple):
    """What the solver believes about the Jacobian.

    Attributes:
        spectrum: Ritz values, a row for each estimate. Repeats fill the unused places.
        hyperparams: MEG's, tuned for them.
        unstable: whether the latest estimate has an eigenvalue well inside the left half-plane.
        count: the number of tunings so far.
    """

    spectrum: jax.Array
    hyperparams: Hyperparams
    unstable: jax.Array
    count: jax.Array


def no_tuning(steps: int, dtype: np.dtype) -> Tuning:
    """Returns the belief before any estimate of at most `steps` values."""
    zero = np.zeros((), dtype)
    spectrum = np.zeros((_BLOCKS, steps), np.result_type(dtype, np.complex64))
    hyperparams = Hyperparams(zero, zero, zero, zero, np.int32(0))
    return jax.tree.map(jnp.asarray, Tuning(spectrum, hyperparams, np.False_, np.int32(0)))


def safe_cover(spectrum: jax.Array, margin: Any, slowest: float) -> tuple[jax.Array, jax.Array]:
    """Returns the real and imaginary parts of the points to tune for, given estimates.

    Real parts are clipped at 0. A value whose real part is below the share `slowest` of the largest
    modulus, and whose imaginary part is below its square root, is moved out along its ray. The
    margin stretches the set away from its left edge, which keeps a vertical segment in place.
    """
    radius = jnp.max(jnp.abs(spectrum))
    radius = jnp.where(radius > 0, radius, 1)
    real, imag = jnp.maximum(spectrum.real / radius, 0), jnp.abs(spectrum.imag / radius)
    pace = jnp.maximum(real / slowest, imag / slowest**0.5)
    lift = 1 / jnp.clip(pace, jnp.finfo(pace.dtype).eps, 1)
    real, imag = jnp.where(pace * lift < 0.5, 1, real * lift), imag * lift
    return (real + margin * (real - jnp.min(real))) * radius, (1 + margin) * imag * radius


def retune(
    tuning: Tuning,
    hessenberg: jax.Array,
    steps: jax.Array,
    residual: jax.Array,
    *,
    unit: jax.Array,
    forget: jax.Array,
    slowest: float | None,
    residual_step: jax.Array | None,
) -> tuple[Tuning, jax.Array]:
    """Takes in a new Arnoldi matrix.

    Args:
        tuning: the belief so far.
        hessenberg: the matrix, for the Jacobian times `unit`.
        steps: the number of its columns in use.
        residual: the residual vector's coordinates in the basis.
        unit: see `hessenberg`.
        forget: whether earlier estimates are out of date.
        slowest: see `safe_cover`. Extrapolation between bursts deals with slower modes better
            than MEG would. None if the basis can span the whole space, and the values are exact.
        residual_step: the η of the natural residual, under a projection.

    Returns:
        The new belief, and two rows of coordinates: those of the least-squares Newton step, and
        those of the change in the residual that it predicts.
    """
    eps = float(jnp.finfo(hessenberg.dtype).eps)
    hessenberg = jnp.where(jnp.isfinite(hessenberg), hessenberg, 0)
    peak = jnp.max(jnp.abs(hessenberg))
    peak = jnp.where(peak > 0, peak, 1)
    hessenberg, size = hessenberg / peak, peak / unit

    left, singular, right = jnp.linalg.svd(hessenberg, full_matrices=False)
    # The ridge keeps the step finite where the Jacobian is singular.
    weights = -jnp.dot(residual, left, precision="highest") * singular / (singular**2 + eps / 100)
    correction = jnp.dot(weights, right, precision="highest") / size
    change = jnp.dot(left, weights * singular, precision="highest")

    values, genuine = ritz_values(hessenberg, steps)
    modulus = jnp.abs(values)
    unstable = jnp.any(genuine & (values.real < -jnp.maximum(modulus / 2, eps**0.5)))
    if slowest is not None:
        # On rotations Arnoldi makes values near 0 that J does not have. H's singular values do not.
        genuine &= modulus >= singular[steps - 1] / 4
    values *= size
    if residual_step is not None:
        # 1/η belongs to directions off the active face, which the projection deals with.
        genuine &= jnp.abs(1 - residual_step * values) > 0.02
    values = jnp.where(
        genuine, values, values[jnp.argmax(jnp.where(genuine, modulus, -modulus - 1))]
    )

    replaced = forget | (jnp.arange(_BLOCKS) == 1 + tuning.count % (_BLOCKS - 1))
    spectrum = jnp.where(replaced[:, None], values[None], tuning.spectrum)
    cover = safe_cover(spectrum.ravel(), MARGIN, slowest or 100 * eps)
    hyperparams, _ = fit(*cover, aspects=8, iterations=48, zooms=2)
    hyperparams = hyperparams._replace(restart_every=tuning.hyperparams.restart_every)
    tuning = Tuning(spectrum, hyperparams, unstable, tuning.count + 1)
    return tuning, jnp.stack([jnp.pad(correction, (0, 1)), change])
