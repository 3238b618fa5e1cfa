"""The training examples and the optimizer's benchmarks run, and reach what they claim."""

import chex
import jax
import numpy as np
import pytest

from benchmarks.harness import Config
from benchmarks.optimizers import optimizer
from benchmarks.searches import halving, loops, sweeps
from examples import _gans, dirac_gan, gan, three_players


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


def test_the_nnx_gan_learns_and_resumes_bit_for_bit(nnx, quick, tmp_path, capsys):
    from examples import flax_gan

    with jax.numpy_rank_promotion("allow"):
        resumed = flax_gan.main(quick)
        assert "Resumed at step 100." in capsys.readouterr().out
        chex.assert_trees_all_equal(resumed, flax_gan.train(3e-3, 200, tmp_path / "unbroken"))
        untrained = flax_gan.train(3e-3, 0, tmp_path / "untrained")
        assert flax_gan.error(resumed) < flax_gan.error(untrained) / 1.5


def test_the_measures_of_quality():
    rng = np.random.default_rng(0)
    noise = _gans.SPREAD * rng.standard_normal((8000, 2))
    error = _gans.mixture().error
    assert error(np.tile(_gans.MODES, (1000, 1)) + noise) < 0.01
    assert error(_gans.MODES[:1] + noise) == pytest.approx(7 / 8, abs=0.02)
    assert error(np.nan * noise) == pytest.approx(1, abs=0.02)
    images = _gans.load_digits().data / 8 - 1
    assert _gans.digits().error(images + 0.5) == pytest.approx(64 * 0.25, abs=1e-3)


def test_optimizer_benchmark():
    update, growth, auto = optimizer.run(Config(quick=True))
    assert round(auto.rows[0][-1]) == 5
    assert [round(row[-1]) for row in update.rows] == [2, 3, 2, 4]
    assert all(row[2] >= 3 * 8 for row in growth.rows)


def test_the_timed_training_sweep_agrees_with_its_loop():
    """The benchmark raises if they differ."""
    (row,) = sweeps.training_table(Config(quick=True)).rows
    assert row[-2] == row[3] / row[1]


def test_the_timed_loops_agree_with_their_peers():
    """The benchmark raises if the peers' errors differ, or if a checkpoint changes any."""
    with jax.numpy_rank_promotion("allow"):
        times, checkpoints, growth = loops.run(Config(quick=True))
    assert [len(row) for row in times.rows] == [len(times.columns)]
    assert checkpoints.rows[0][4] == checkpoints.rows[0][3] / checkpoints.rows[0][2]
    assert 0 < growth.rows[0][2] < growth.rows[1][2]


def test_halving_finds_the_plain_winner_of_a_short_search():
    (table,) = halving.run(Config(quick=True))
    assert table.rows[0][2:] == [1, True, 1, True]
