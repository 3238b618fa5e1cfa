"""`megjax.theory`, against NumPy's polynomials, companion matrices and SciPy."""

import itertools

import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy.optimize import differential_evolution

from megjax import Cross, Hyperparams, ShiftedImaginary, TwoIntervals, theory, tune
from tests.spectra import companion_rate, companion_rates, points_of

CROSS = Cross(1, 200, 99.5)
SHAPES = [TwoIntervals(1, 20, 181, 200), CROSS, ShiftedImaginary(1, 10, 0.5)]
EIGENVALUES = np.array([0, 0.3, 1, 0.5 + 0.4j, -0.1j])
STEPS = np.arange(31)


def chebyshev_form(m, sigma, t):
    first, second = Chebyshev.basis(t), Chebyshev.basis(t + 1).deriv() / (t + 1)
    return np.sqrt(m + 0j) ** t * (2 * m * first(sigma) + (1 - m) * second(sigma)) / (1 + m)


@pytest.mark.parametrize("m", [0.6, -0.3])
@pytest.mark.parametrize("period", [0, 1, 7])
def test_residual_polynomial_is_the_chebyshev_form(m, period):
    z = 1.1 * EIGENVALUES * (1 - 0.4 * EIGENVALUES) - 0.2 * EIGENVALUES
    sigma, k = (1 + m - z) / (2 * np.sqrt(m + 0j)), period or 100
    hyperparams = Hyperparams(1.1, 0.4, m, -0.2, period)
    cycle = chebyshev_form(m, sigma, k)
    expected = [cycle ** (t // k) * chebyshev_form(m, sigma, t % k) for t in STEPS]
    found = theory.residual_polynomial(hyperparams, EIGENVALUES, STEPS)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)
    if m > 0:
        np.testing.assert_allclose(theory.link(hyperparams, EIGENVALUES), sigma)


def test_polynomials_of_descent_and_momentum():
    found = theory.gd_polynomial(0.7, EIGENVALUES, STEPS)
    np.testing.assert_allclose(found, (1 - 0.7 * EIGENVALUES) ** STEPS[:, None])
    expected = [chebyshev_form(0.25, 1.25 - 0.7 * EIGENVALUES, t) for t in STEPS]
    np.testing.assert_allclose(theory.gdm_polynomial(0.7, 0.25, EIGENVALUES, STEPS), expected)


def test_polynomials_under_jit_and_grad_in_float32():
    with jax.enable_x64(False):
        assert jax.jit(theory.gd_polynomial)(0.5, 1, 70) == pytest.approx(0.5**70, abs=0)
        # (1 - 100)^32 overflows, and must not spoil the gradient of (1 - 100)^3.
        assert jax.jit(jax.grad(lambda h: theory.gd_polynomial(h, 1, 3)))(100.0) == -3 * 99**2


@pytest.mark.parametrize(
    ("shape", "case", "ends"),
    [
        (SHAPES[0], 1, [1, 200, 20, 181]),
        (SHAPES[1], 2, [1, 200, 100.5 - 99.5j, 100.5 + 99.5j]),
        (SHAPES[2], 3, [0.5 - 1j, 0.5 + 1j, 0.5 - 10j, 0.5 + 10j]),
        (ShiftedImaginary(1, 10), 3, [-1j, 1j, -10j, 10j]),
    ],
)
def test_the_robust_region_of_a_tuned_shape_is_that_shape(shape, case, ends):
    for hyperparams in (tune(shape), tune(shape).with_extrapolation(0.003)):
        assert theory.mode(hyperparams) == case
        np.testing.assert_allclose(theory.extreme_points(hyperparams), ends, rtol=1e-9)
        rates = companion_rates(hyperparams, np.ravel(theory.robust_region(hyperparams)))
        np.testing.assert_allclose(rates, float(hyperparams.momentum) ** 0.25, rtol=1e-6)
        assert np.all(theory.in_robust_region(hyperparams, points_of(shape)))
        assert not np.any(theory.in_robust_region(hyperparams, np.array([0, 201, 60 + 30j])))


def test_modes_change_at_the_papers_thresholds():
    ratios = np.array([0.24, 0.26, 2.24, 2.26])  # Of h / 4γ, around (1 ∓ √m)² for m = 1/4.
    modes = jax.jit(jax.vmap(lambda h: theory.mode(Hyperparams(h, 0.1, 0.25))))(0.4 * ratios)
    np.testing.assert_array_equal(modes, [3, 2, 2, 1])


def test_a_linear_link_has_one_interval():
    heavy_ball = theory.gdm_hyperparams(1.0, 9.0)
    np.testing.assert_allclose(theory.extreme_points(heavy_ball), [1, np.nan, 9, np.nan])
    assert theory.mode(heavy_ball) == 1


def test_the_worst_case_bound_holds_and_its_tight_form_is_attained():
    tuned = tune(CROSS)
    worst = np.abs(theory.residual_polynomial(tuned, points_of(CROSS), STEPS)).max(axis=1)
    m = float(tuned.momentum)
    np.testing.assert_allclose(theory.worst_case_bound(m, STEPS), m ** (STEPS / 2) * (STEPS + 1))
    np.testing.assert_allclose(theory.worst_case_bound(m, STEPS, tight=True), worst)
    assert np.all(worst <= theory.worst_case_bound(m, STEPS))


def test_restart_period():
    tuned = tune(CROSS)
    m = float(tuned.momentum)
    assert [theory.restart_period(m, loss) for loss in (0.1, 0.02)] == [30, 225]
    assert companion_rate(tuned._replace(restart_every=30), points_of(CROSS)) ** 2 < m**0.5 + 0.1
    for m, loss in itertools.product((0.0, 0.01, 0.5, 0.999), (1e-3, 0.03, 2.0)):
        least = next(k for k in itertools.count(1) if (k + 1) ** (1 / k) * m**0.5 <= m**0.5 + loss)
        assert theory.restart_period(m, loss) == least
    assert theory.restart_period(0.5, 1e-12) == 0


@pytest.mark.parametrize("shape", [*SHAPES, Cross(1, 200, 300, center=0.5)])
def test_step_sizes_and_bounds_of_descent_and_extragradient(shape):
    points = points_of(shape)
    step, reach = (1 / points).real.min(), abs(points).max()
    descent = np.sqrt(1 - step * points.real.min())
    extra = (1 - (points.real.min() / reach + (abs(points).min() / reach) ** 2 / 16) / 4) ** 0.25
    functions = theory.gd_step_size, theory.gd_rate_bound, theory.eg_step_size, theory.eg_rate_bound
    for spectrum in (shape, points):
        found = [function(spectrum) for function in functions]
        np.testing.assert_allclose(found, [step, descent, 0.25 / reach, extra])
    assert companion_rate(Hyperparams(step, 0, 0), points) <= descent + 1e-12
    assert companion_rate(Hyperparams(0.25 / reach, 0.25 / reach, 0), points) <= extra


def test_only_extragradient_has_a_bound_on_a_bilinear_game():
    points = points_of(ShiftedImaginary(1, 10)) - 1e-16
    assert companion_rate(Hyperparams(0.025, 0.025, 0), points) <= theory.eg_rate_bound(points) < 1
    with pytest.raises(ValueError, match="positive real parts"):
        theory.gd_step_size(points)
    assert np.isnan(jax.jit(theory.gd_rate_bound)(points))


@pytest.mark.parametrize("height", [0.0, 3.0, 24.5, 60.0])
def test_momentum_on_an_ellipse_is_optimal(height):
    angles = np.linspace(0, np.pi, 9)
    ellipse = 25.5 + 24.5 * np.cos(angles) + 1j * height * np.sin(angles)
    best, rate = theory.gdm_hyperparams(1.0, 50.0, height), theory.gdm_rate(1.0, 50.0, height)
    np.testing.assert_allclose(companion_rates(best, ellipse), float(rate), rtol=1e-6)
    objective = lambda x: companion_rate(Hyperparams(x[0], 0, x[1]), ellipse)
    found = differential_evolution(
        objective, [(0, 0.08), (-0.9, 0.9)], rng=0, tol=1e-3, popsize=8
    ).fun
    assert rate - 1e-7 <= found < rate + 5e-3


@pytest.mark.parametrize(("theta", "gap"), [(1, 2e-5), (0.5, 2e-5 * (2**0.5 - 1)), (0.3, 1e-7)])
def test_momentum_has_the_papers_three_regimes(theta, gap):
    assert 1 - theory.gdm_rate(1e-10, 1.0, 1e-10**theta) == pytest.approx(gap, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: theory.link(Hyperparams(1, 1, 0.0), 1), ValueError, "`momentum`"),
        (lambda: theory.link((1, 1, 0.5), 1), TypeError, "`hyperparams`"),
        (lambda: theory.link(Hyperparams(1, 1, 0.5), CROSS), TypeError, "`eigenvalues`"),
        (lambda: theory.mode(Hyperparams(1, 1, -0.5)), ValueError, "`momentum`"),
        (lambda: theory.robust_region(Hyperparams(1, 1, 0.5), 1), ValueError, "`num_points`"),
        (lambda: theory.gd_polynomial(1, 1, -1), ValueError, "`steps`"),
        (lambda: theory.gd_polynomial(1, 1, 1.5), TypeError, "`steps`"),
        (lambda: theory.worst_case_bound(1.0, 1), ValueError, "`momentum`"),
        (lambda: theory.restart_period(0.5, 0), ValueError, "`rate_loss`"),
        (lambda: theory.eg_step_size([0, 1]), ValueError, "no 0"),
        (lambda: theory.gdm_rate(2, 1), ValueError, "`L`"),
        (lambda: theory.gdm_rate(1, 2, -1), ValueError, "`epsilon`"),
    ],
)
def test_bad_input(call, error, match):
    with pytest.raises(error, match=match):
        call()
