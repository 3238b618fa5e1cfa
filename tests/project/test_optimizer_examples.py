"""The training examples and the optimizer's benchmarks run, and reach what they claim."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import megjax
from benchmarks import optimizer, training
from benchmarks.harness import Config
from examples import _gans, dirac_gan, gan, three_players
from tests.optim.tools import calls


@pytest.fixture
def quick(tmp_path):
    """The flags of a quick run in float32, which must leave a picture."""
    with jax.enable_x64(False):
        yield ["--quick", "--out", str(tmp_path)]
    assert list(tmp_path.glob("*.png"))


def test_dirac_gan(quick):
    distances = dirac_gan.main(quick)
    assert distances["MEG"] < 0.1
    assert min(distances["Adam"], distances["gradient descent"]) > 1


def test_three_players(quick):
    assert three_players.main(quick) < 1e-3


def test_gan(quick):
    errors = gan.main([*quick, "--data", "digits"])["digits"]
    assert max(errors["last"], errors["averaged"]) < errors["untrained"] / 1.5


def test_the_measures_of_quality():
    rng = np.random.default_rng(0)
    noise = _gans.SPREAD * rng.standard_normal((8000, 2))
    error = _gans.mixture().error
    assert error(np.tile(_gans.MODES, (1000, 1)) + noise) < 0.01
    assert error(_gans.MODES[:1] + noise) == pytest.approx(7 / 8, abs=0.02)
    assert error(np.nan * noise) == pytest.approx(1, abs=0.02)
    images = _gans.load_digits().data / 8 - 1
    assert _gans.digits().error(images + 0.5) == pytest.approx(64 * 0.25, abs=1e-3)


def test_extra_adam_is_meg_adam_without_momentum():
    peer, _ = calls(training.extra_adam(0.05, 0.5, 0.99), 10)
    assert_allclose(peer, calls(megjax.meg_adam(0.05, 0.05, 0.0), 10)[0], atol=1e-12)


def test_training_benchmark():
    (table,) = training.run(Config(quick=True))
    assert not set(training.TUNING_SEEDS) & set(training.REPORTED_SEEDS)
    assert all(0 < row[1] <= 1 and 0 < row[4] <= 1 for row in table.rows)


def test_optimizer_benchmark():
    update, growth = optimizer.run(Config(quick=True))
    assert [round(row[-1]) for row in update.rows] == [2, 2, 4]
    assert all(row[2] >= 3 * 8 for row in growth.rows)
