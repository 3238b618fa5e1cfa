"""The benchmarks' own baselines and problems, on which the published ratios rest."""

import jax
import numpy as np
import optax
import pytest
import scipy.io
import scipy.sparse.linalg

from benchmarks import _baselines, _peers, constrained, problems

RNG = np.random.default_rng(0)
MATRIX, OFFSET = 2 * np.eye(60) + RNG.normal(size=(60, 60)) / 60**0.5, RNG.normal(size=60)


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
def test_full_gmres_counts_as_scipy_does(rtol):
    steps = []
    options = {"restart": 60, "callback": steps.append, "callback_type": "pr_norm"}
    scipy.sparse.linalg.gmres(MATRIX, OFFSET, rtol=rtol, **options)
    assert _baselines.full_gmres(MATRIX, OFFSET, rtol) == 1 + len(steps)


def test_anderson_with_a_full_history_keeps_up_with_gmres():
    problem = problems.Problem("", problems.affine_field, np.zeros(60), (MATRIX, OFFSET))
    limit = _baselines.full_gmres(MATRIX, OFFSET, 1e-8) + 1
    w = _peers.anderson(
        problem.field, problem.start, problem.args, 1e-8, limit, depth=40, mixing=0.5
    )
    assert problem.relative_residual(w) <= 1e-8


def test_optimistic_settings_beat_gradient_descent_and_the_usual_step():
    def rate(alpha, beta, eigenvalues):
        return max(abs(np.roots([1, (alpha + beta) * x - 1, -beta * x])).max() for x in eigenvalues)

    real, skew = np.linspace(1, 100, 20) + 0j, 1j * np.linspace(1, 10, 20)
    assert 1 - rate(*_baselines.optimistic_settings(real), real) >= 0.99 * 2 / 101
    assert rate(*_baselines.optimistic_settings(skew), skew) <= rate(0.05, 0.05, skew) < 1


def test_the_peers_projection_is_that_of_optax():
    ours, theirs = jax.jit(constrained._onto_simplex), jax.jit(optax.projections.projection_simplex)
    for scale in (0.0, 0.01, 1.0, 100.0):
        np.testing.assert_allclose(ours(scale * OFFSET), theirs(scale * OFFSET), atol=1e-13)


def test_random_games_are_strongly_monotone_and_vanish_at_their_solution():
    for game in problems.random_games(40, sizes=[9]):
        matrix = np.asarray(game.args[0])
        assert np.linalg.eigvalsh(matrix + matrix.T)[0] / 2 >= 0.99e-4 * np.linalg.norm(matrix, 2)
        residual, terms = problems.numpy_residual(game, game.solution)
        assert residual <= 1e-14 * terms


def test_matrix_market_files_get_the_stable_sign(tmp_path):
    path = tmp_path / "m.mtx"
    scipy.io.mmwrite(path, -MATRIX)
    np.testing.assert_allclose(problems.matrix_market(path).args[0], MATRIX)
    scipy.io.mmwrite(path, np.diag([2.0, -1.0]))
    with pytest.raises(ValueError, match="both sides"):
        problems.matrix_market(path)
