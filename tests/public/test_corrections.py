"""The evidence in docs/corrections.md, with rates from companion matrices."""

import numpy as np
import pytest
from scipy.optimize import brentq

from megjax import Cross, Hyperparams, ShiftedImaginary, TwoIntervals, games, theory, tune
from tests.spectra import companion_rate, points_of

CROSS = Cross(1, 200, 99.5)


def printed_rate(hyperparams, eigenvalues):
    """The paper's theorem on the asymptotic rate, which looks only at the link's modulus."""
    sigma = max(np.abs(theory.link(hyperparams, eigenvalues)).max(), 1)
    return float(hyperparams.momentum) ** 0.25 * np.sqrt(sigma + np.sqrt(sigma**2 - 1))


def test_the_printed_step_size_of_case_1_diverges():
    shape = TwoIntervals(1, 20, 181, 200)
    printed = 4 * (1 + 200) / (np.sqrt(181 + 20) + np.sqrt(1 + 200)) ** 2
    rate = companion_rate(tune(shape)._replace(learning_rate=printed), points_of(shape))
    assert rate**2 == pytest.approx(16.6, abs=0.05)


def test_unequal_intervals_must_be_widened():
    shape = TwoIntervals(1, 10, 150, 200)
    p, q = np.sqrt(150 * 10), np.sqrt(1 * 200)
    as_given = Hyperparams(4 * 201 / (p + q) ** 2, 1 / 201, ((p - q) / (p + q)) ** 2)
    assert companion_rate(as_given, points_of(shape)) == pytest.approx(3.1, abs=0.05)
    assert companion_rate(tune(shape), points_of(shape)) == pytest.approx(0.849, abs=5e-4)


@pytest.mark.parametrize(
    ("center", "closed", "searched"), [(99.5, 0.971, 0.922), (90, 1.136, 0.964)]
)
def test_the_closed_form_needs_the_arm_at_the_centre(center, closed, searched):
    shape = Cross(1, 200, 99.5, center)
    assert companion_rate(tune(CROSS), points_of(shape)) == pytest.approx(closed, abs=5e-4)
    assert companion_rate(tune(shape), points_of(shape)) == pytest.approx(searched, abs=5e-4)


def test_the_modulus_of_a_complex_link_does_not_give_the_rate():
    tuned = tune(CROSS)
    assert printed_rate(tuned, points_of(Cross(1, 200, 99.5, 90))) == pytest.approx(0.975, abs=5e-4)
    assert abs(theory.link(tuned, 60 + 30j)) == pytest.approx(0.26, abs=5e-3)
    assert companion_rate(tuned, 60 + 30j) == pytest.approx(1.02, abs=5e-3)
    real = np.array([0.5, 50])
    assert printed_rate(tuned, real) == pytest.approx(companion_rate(tuned, real))


def test_tau_is_the_inverse_condition_number():
    tau, gap = 1e-8, 0.6
    shape = TwoIntervals(tau, (1 - gap) / 2, (1 + gap) / 2, 1)
    expected = 2 * np.sqrt(tau / (1 - gap**2))
    assert 1 - tune(shape).momentum ** 0.25 == pytest.approx(expected, rel=1e-3)


def test_the_condition_number_at_which_momentum_loses_acceleration():
    threshold = brentq(lambda L: (L - 1) / 2 - np.sqrt(L), 1, 100)
    assert threshold == pytest.approx(3 + 2 * np.sqrt(2))
    assert np.sqrt(3) > (3 - 1) / 2, "L/μ = 3 is above √5, and still inside the bound"


def test_the_experiment_needs_an_offset():
    game = games.quadratic_game(CROSS, 200)
    matrix, offset = map(np.asarray, game.args)
    np.testing.assert_allclose(np.linalg.solve(matrix, -offset), np.concatenate(game.solution))
    assert not np.any(np.concatenate(game.field(game.params, matrix, 0 * offset)))


def test_the_optimum_is_fragile_at_its_outer_edge():
    points = points_of(ShiftedImaginary(0.01, 1))
    low, exact, high = (
        companion_rate(tune(ShiftedImaginary(0.01, b)), points) for b in (0.99, 1, 1.1)
    )
    np.testing.assert_allclose([low, exact, high], [1.141, 0.990, 0.991], atol=5e-4)
