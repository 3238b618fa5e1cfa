"""The fastest hyperparameters for a given spectrum.

h is the learning rate, γ the extrapolation, m the momentum and α the direct rate. The iteration
depends on an eigenvalue λ only through `z = (h + α) λ - h γ λ²`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import check_sign, is_traced
from megjax._core.hyperparams import Hyperparams
from megjax._tuning import ellipse
from megjax._tuning.rate import vertex
from megjax._tuning.shapes import (
    Cross,
    Shape,
    ShiftedImaginary,
    Spectrum,
    TwoIntervals,
    as_spectrum,
    corners,
    is_valid_shape,
    working_dtype,
)

# An eigenvalue a distance d beyond the outer bound slows the rate by about √d, so even rounding
# would show. The bound is moved out by this many roundings, which covers those of the formulas.
_OUTER_ROUNDINGS = 4
# An arm within this many roundings of the middle is centred: `(mu + L) / 2` is no more exact.
_CENTER_ROUNDINGS = 2
# Distances from the vertex at which an off-centre cross is sampled, as shares of its real segment.
# They shrink geometrically to 2e-5, so that a sample is near the vertex however little it moves.
_VERTEX_OFFSETS = np.append(0.7 ** np.arange(31), 0)
# Each fit moves the vertex by a fraction of the last move, so a few fits settle it.
_CROSS_FITS = 4


def _rounded_up(bound: jax.Array) -> jax.Array:
    """Moves an outer bound out by a few roundings."""
    return bound * (1 + _OUTER_ROUNDINGS * jnp.finfo(bound.dtype).eps)


def _closed_form(p: jax.Array, q: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns `hγ` and m for a shape on which `z / hγ` is real and fills `[q², p²]`."""
    p = _rounded_up(p)
    return (2 / (p + q)) ** 2, ((p - q) / (p + q)) ** 2


def _stretched(x: jax.Array, origin: jax.Array, margin: jax.Array) -> jax.Array:
    """Moves `x` away from `origin`, by the share `margin` of its distance."""
    return x + margin * (x - origin)


def _two_intervals(shape: TwoIntervals, margin: jax.Array) -> Hyperparams:
    outer = _rounded_up(_stretched(shape.L2, shape.mu1, margin))
    # The robust region is two intervals of one length: widen the shorter inward, until they meet.
    length = jnp.maximum((shape.L1 - shape.mu1) * (1 + margin), outer - shape.mu2)
    length = jnp.minimum(length, (outer - shape.mu1) / 2)
    unit = 1 / (shape.mu1 + outer)
    product, momentum = _closed_form(
        jnp.sqrt((shape.mu1 + length) * unit) * jnp.sqrt((outer - length) * unit),
        jnp.sqrt(shape.mu1 * unit) * jnp.sqrt(outer * unit),
    )
    return Hyperparams(product * unit, unit, momentum, jnp.zeros_like(unit))


def _shifted_imaginary(shape: ShiftedImaginary, margin: jax.Array) -> Hyperparams:
    outer = jnp.hypot(shape.c, shape.b * (1 + margin))
    product, momentum = _closed_form(jnp.ones_like(outer), jnp.hypot(shape.c, shape.a) / outer)
    # The paper's γ = 1 / 2c is infinite on a bilinear game, so that takes γ = 1 / max|λ|
    # and α = -h. Below eps² of the modulus, c is too small to affect the rate.
    bilinear = shape.c <= jnp.finfo(outer.dtype).eps ** 2 * outer
    reach = jnp.where(bilinear, outer, 2 * shape.c)
    learning_rate = product * jnp.where(bilinear, 1, 2 * shape.c / outer) / outer
    return Hyperparams(learning_rate, 1 / reach, momentum, jnp.where(bilinear, -learning_rate, 0))


def _centered_cross(shape: Cross, _: jax.Array) -> Hyperparams:
    unit = 1 / (shape.mu + shape.L)
    product, momentum = _closed_form(
        jnp.hypot(shape.c * unit, 0.5), jnp.sqrt(shape.mu * unit) * jnp.sqrt(shape.L * unit)
    )
    return Hyperparams(product * unit, unit, momentum, jnp.zeros_like(unit))


@jax.jit
def _tune_eigenvalues(eigenvalues: jax.Array, margin: jax.Array) -> tuple[Hyperparams, jax.Array]:
    """Returns the best hyperparameters for the eigenvalues and a stretched copy, and their rate."""
    stretched = _stretched(eigenvalues, jnp.min(eigenvalues.real), margin)
    points = jnp.concatenate([eigenvalues, stretched])
    return ellipse.fit(points.real, points.imag)


def _any_cross(shape: Cross, margin: jax.Array) -> Hyperparams:
    """Fits the ends of the arm, and points of the real segment that crowd around z's vertex.

    The vertex is the real λ at which `z = (h + α) λ - h γ λ²` turns. On the real segment only it
    and the ends can be the worst, but it moves with the hyperparameters, so the fit is repeated.
    """
    arm = shape._line_segments().vertical[0]
    origin = jnp.minimum(shape.mu, arm[0].real)
    outer = _stretched(shape.L, origin, margin)
    steps = _VERTEX_OFFSETS.astype(outer.dtype)
    offsets = (outer - shape.mu) * np.concatenate([steps, -steps])
    ends = jnp.concatenate([arm, _stretched(arm, origin, margin), jnp.stack([shape.mu, outer])])

    def refit(_: jax.Array, last: Hyperparams) -> Hyperparams:
        turn = jnp.clip(vertex(last), shape.mu, outer)
        points = jnp.concatenate([ends, jnp.clip(turn + offsets, shape.mu, outer)])
        tuned, rate = ellipse.fit(points.real, points.imag)
        return tuned._replace(momentum=jnp.where(rate < 1, tuned.momentum, jnp.nan))

    return jax.lax.fori_loop(0, _CROSS_FITS, refit, _centered_cross(shape, margin))


def _is_centered(shape: Cross, margin: Any) -> Any:
    """Returns whether the closed form covers the cross. A margin takes it off centre."""
    if shape.center is None:
        return margin == 0
    error = abs(shape.center - (shape.mu + shape.L) / 2)
    return (margin == 0) & (
        error <= _CENTER_ROUNDINGS * jnp.finfo(working_dtype(shape)).eps * shape.center
    )


def _cross(shape: Cross, margin: jax.Array) -> Hyperparams:
    return jax.lax.cond(_is_centered(shape, margin), _centered_cross, _any_cross, shape, margin)


@jax.jit(static_argnames="closed")
def _tune_shape(shape: Shape, margin: jax.Array, closed: bool) -> Hyperparams:
    """`closed` says that a closed form is known to apply, which spares compiling the search."""
    if isinstance(shape, Cross):
        tuned = _centered_cross(shape, margin) if closed else _cross(shape, margin)
    elif isinstance(shape, TwoIntervals):
        tuned = _two_intervals(shape, margin)
    else:
        assert isinstance(shape, ShiftedImaginary)
        tuned = _shifted_imaginary(shape, margin)
    return Hyperparams(*(jnp.where(is_valid_shape(shape), x, jnp.nan) for x in tuned[:4]))


def _why_not(eigenvalues: np.ndarray) -> str:
    """Returns the reason that nothing converges on the eigenvalues, and what to try."""
    modulus = np.abs(eigenvalues)
    if modulus.min() == 0:
        return (
            "it holds the eigenvalue 0, along which no method contracts. If the solution is just "
            "not unique, leave out the zeros; otherwise regularize the game."
        )
    if np.any(eigenvalues.real < 0):
        return (
            "no quadratic (h + α) λ - h γ λ² has a large enough positive real part on all its "
            f"eigenvalues, whose real parts go down to {eigenvalues.real.min():.3g}. Check the "
            "sign of each player's loss, or regularize the game."
        )
    return (
        f"its moduli run from {modulus.min():.3g} to {modulus.max():.3g}, so the best rate rounds "
        f"to 1 in {modulus.dtype}. Leave out eigenvalues that are 0 but for rounding, rescale or "
        "regularize the game, or use float64."
    )


def tune(spectrum: Spectrum, *, margin: Any = 0.0) -> Hyperparams:
    """Returns the hyperparameters with the best worst-case rate on a spectrum.

    `TwoIntervals`, a centred `Cross` and `ShiftedImaginary` with c > 0 get the paper's closed
    forms, with α = 0. Everything else gets the form with the short look-ahead `γ = 1 / max|λ|`:
    a bilinear game in closed form, and an off-centre cross or an array by a convex search, through
    which no gradient flows. All of it works under `jit` and `vmap`.

    Args:
        spectrum: a shape, or the eigenvalues of the field's Jacobian. Conjugates are implied.
        margin: room for a spectrum that reaches further than stated. The tuning also covers a copy
            stretched by `1 + margin`, away from the real axis and from the least real part. The
            optimum is fragile at its outer edge, so give an estimate 0.02 to 0.1.

    Returns:
        `Hyperparams` without restarts. `convergence_rate` gives their rate.

    Raises:
        ValueError: if no MEG converges on the spectrum. Under `jit` or `vmap` the result has a rate
            of at least 1 instead.

    Example:
        >>> import megjax
        >>> h, γ, m, _, _ = megjax.tune(megjax.Cross(1, 200, 99.5))
        >>> print(f"{h:.4f} {1 / γ:.0f} {m:.4f}")
        0.0332 201 0.6694
        >>> print(f"{megjax.tune([1j, 4j, 10j]).momentum:.3f}")
        0.669

    Reference:
        Kim, Gidel, Kyrillidis and Pedregosa, "When is Momentum Extragradient Optimal? A
        Polynomial-Based Analysis", TMLR 2024.
    """
    check_sign("margin", margin, zero=True, why="Try 0.05.")
    checked = as_spectrum(spectrum)
    stretch = jnp.asarray(margin, working_dtype(checked))
    if is_traced(margin):
        stretch = jnp.where(stretch >= 0, stretch, jnp.nan)
    if isinstance(checked, Shape):
        with jax.ensure_compile_time_eval():
            closed = not isinstance(spectrum, Cross) or _is_centered(spectrum, margin)
        tuned = _tune_shape(checked, stretch, not is_traced(closed) and bool(closed))
        rate = tuned.momentum  # On a shape only rounding fails, by a momentum of 1 or NaN.
    else:
        tuned, rate = _tune_eigenvalues(checked, stretch)
    if not is_traced(rate) and not rate < 1:
        raise ValueError(
            f"No MEG converges on `spectrum`: {_why_not(np.asarray(corners(checked)))}"
        )
    return tuned._replace(restart_every=0)
