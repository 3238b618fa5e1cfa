"""`solve` with no method: its answers, its counts, and how it ends on degenerate games."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import megjax
from megjax import ConvergenceWarning, Status, games
from tests.solver.tools import SIZE, affine, bent, flat, quiet_solve, with_eigenvalues

START = np.zeros(SIZE)
ANSWER = np.random.default_rng(0).normal(size=SIZE)
SPECTRA = {
    "interval": (np.geomspace(1, 1e4, SIZE), ()),
    "two intervals": (np.r_[np.linspace(1, 100, 20), np.linspace(901, 1000, 20)], ()),
    "cross": (np.linspace(1, 200, 20), 100.5 + 1j * np.linspace(5, 99.5, 10)),
    "shifted imaginary": ((), 0.5 + 1j * np.linspace(1, 50, 20)),
    "bilinear": ((), 1j * np.linspace(1, 1000, 20)),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_it_keeps_up_with_meg_tuned_on_the_true_eigenvalues(name):
    matrix = with_eigenvalues(*SPECTRA[name])
    args, eigenvalues = (matrix, -matrix @ ANSWER), np.linalg.eigvals(matrix)
    solution = megjax.solve(affine, START, args=args)
    informed = megjax.solve(affine, START, megjax.tune(eigenvalues), args=args)
    assert solution.num_evals <= 1.5 * informed.num_evals
    np.testing.assert_allclose(solution.params, ANSWER, atol=1e-3)
    # Ritz values fall short of the outermost eigenvalue when the linear solves are short.
    assert 0.9 <= abs(solution.spectrum).max() / abs(eigenvalues).max() <= 1.02
    rate = megjax.convergence_rate(solution.hyperparams, solution.spectrum)
    assert solution.predicted_rate == pytest.approx(rate) and rate < 1
    assert megjax.convergence_rate(solution.hyperparams, eigenvalues) < 1


def test_it_retunes_for_an_eigenvalue_that_the_first_residual_hides():
    matrix, offset = np.diag(np.r_[np.linspace(1, 100, SIZE - 1), 400.0]), ANSWER.copy()
    offset[-1] = 1e-25
    solution = megjax.solve(affine, START, args=(matrix, offset), rtol=1e-13)
    assert solution.num_evals < 300 and abs(solution.spectrum).max() == pytest.approx(400, rel=0.02)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@settings(max_examples=60)
@given(seed=st.integers(0, 2**20))
def test_strongly_monotone_games_converge_and_no_verdict_is_false(dtype, seed):
    rng = np.random.default_rng(seed)
    scale, ridge, twist, far = 10 ** rng.uniform([-6, -3, -2, -1], [6, 0, 1, 2])
    factor, skew = rng.normal(size=(2, SIZE, SIZE)) / SIZE**0.5
    matrix = rng.integers(2) * factor @ factor.T + twist * (skew - skew.T) + ridge * np.eye(SIZE)
    terms = (matrix, rng.normal(size=SIZE), *(rng.integers(2, size=2) * rng.uniform(0, 3, 2)))
    args = tuple(np.asarray(scale * term, dtype) for term in terms)
    start = (far * rng.normal(size=SIZE)).astype(dtype)
    rtol = 1e-8 if dtype == "f8" else 1e-5
    solution = quiet_solve(bent, start, args=args, rtol=rtol)
    size = lambda w: np.linalg.norm(bent(np.float64(w), *map(np.float64, args)))
    assert solution.converged or (dtype == "f4" and solution.status == Status.STALLED)
    assert not solution.converged or size(solution.params) <= 1.2 * rtol * size(start)


@pytest.mark.parametrize("make", [games.cournot, games.river_basin, games.forsaken])
def test_classic_games_reach_their_known_solutions(make):
    game = make()
    solution = megjax.solve(game.field, game.params, args=game.args)
    np.testing.assert_allclose(flat(solution.params), flat(game.solution), atol=1e-7, rtol=1e-7)


def test_dirac_gan_reaches_zero_and_not_the_fading_field_at_infinity():
    game = games.dirac_gan()
    angles, radii = np.meshgrid(np.linspace(0, np.pi, 25), [0.5, 1.0, 1.2, 2**0.5, 2, 3])
    for point in (radii * np.exp(1j * angles)).ravel():
        solution = megjax.solve(game.field, (point.real, point.imag))
        assert solution.converged and abs(flat(solution.params)).max() < 1e-6


def test_it_steps_back_from_outside_the_domain():
    target = np.linspace(-4, 2, SIZE)
    field = lambda w: jnp.log(w) - target + 0.01 * (jnp.roll(w, 1) - jnp.roll(w, -1))
    for start in (np.full(SIZE, 300.0), np.full(SIZE, 1e-4)):
        solution = megjax.solve(field, start)
        assert np.linalg.norm(field(solution.params)) < 1e-6 and solution.num_evals < 5000


def test_it_crosses_a_plateau():
    """Far out, tanh is flat: the residual is constant for a million extragradient steps."""
    matrix, start = np.diag(np.r_[0.0, np.linspace(1, 5, SIZE - 1)]), np.r_[1e6, ANSWER[1:]]
    solution = megjax.solve(bent, start, args=(matrix, START, np.float64(1), np.float64(0)))
    assert abs(solution.params).max() < 1e-6 and solution.num_evals < 2000


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("rank", [0, 2, 30])
def test_singular_games_converge_only_if_they_have_a_solution(dtype, rank):
    matrix = with_eigenvalues(np.zeros(SIZE - rank), 0.1 + 1j * np.linspace(1, 5, rank // 2))
    solve = lambda offset: quiet_solve(
        affine, START.astype(dtype), args=(matrix.astype(dtype), offset.astype(dtype))
    )
    many, none = solve(-matrix @ ANSWER), solve(ANSWER)
    assert many.converged
    np.testing.assert_allclose(
        many.params, np.linalg.pinv(matrix, 1e-9) @ matrix @ ANSWER, atol=1e-2
    )
    assert none.status in (Status.DIVERGED, Status.STALLED)
    assert none.num_evals < (3000 if dtype == "f8" else 6000)
    assert np.isfinite(none.params).all()


def test_a_run_of_meg_that_ends_short_names_gmres():
    matrix = with_eigenvalues(pairs=np.exp(1j * np.linspace(0.05, np.pi - 0.05, SIZE // 2)))
    with pytest.warns(ConvergenceWarning, match='method="gmres"'):
        solution = megjax.solve(affine, START, args=(matrix, ANSWER), memory=24)
    assert solution.num_evals < 3000 and np.isfinite(solution.params).all()
    found = megjax.solve(affine, START, args=(matrix, ANSWER))  # A long basis finds it anyway.
    np.testing.assert_allclose(found.params, np.linalg.solve(matrix, -ANSWER), atol=1e-6)


def test_shifting_the_game_shifts_the_answer():
    matrix, shift = with_eigenvalues(*SPECTRA["cross"]), 1e4 * ANSWER[::-1]
    solution = megjax.solve(affine, shift, args=(matrix, -matrix @ (ANSWER + shift)))
    np.testing.assert_allclose(solution.params - shift, ANSWER, atol=1e-5)


def test_members_of_a_batch_run_as_they_would_alone():
    matrices = np.stack([with_eigenvalues(*SPECTRA[name]) for name in ("cross", "bilinear")])
    matrices = np.concatenate([matrices, 0 * matrices[:1], np.nan * matrices[:1]])
    run = lambda matrix: quiet_solve(affine, START, args=(matrix, ANSWER))
    batch = jax.jit(jax.vmap(run))(matrices)
    assert batch.status.tolist() == [run(matrix).status for matrix in matrices]
    assert (
        batch.converged.tolist() == [True, True, False, False] and np.isfinite(batch.params).all()
    )
    assert batch.num_evals[0] == run(matrices[0]).num_evals
    np.testing.assert_allclose(batch.params[1], np.linalg.solve(matrices[1], -ANSWER), atol=1e-7)


@pytest.mark.parametrize(("size", "memory"), [(4000, 32), (4000, 120), (40_000, 20), (40_000, 70)])
def test_memory_is_a_fixed_number_of_copies(size, memory):
    field = lambda w, diagonal: diagonal * w + jnp.roll(w, 1) - jnp.roll(w, -1) - 1
    start, diagonal = np.zeros(size), np.linspace(0.1, 2, size)
    run = jax.jit(lambda w, d: megjax.solve(field, w, args=(d,), memory=memory).params)
    program = run.lower(start, diagonal).compile()
    plan, fixed = program.memory_analysis(), 2**19  # The tuning's tables do not grow.
    assert plan.temp_size_in_bytes + plan.output_size_in_bytes <= memory * start.nbytes + fixed
    assert np.linalg.norm(field(program(start, diagonal), diagonal)) <= 1.01e-8 * size**0.5
