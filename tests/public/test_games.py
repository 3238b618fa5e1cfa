"""The games agree with their losses, their published solutions and dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import linear_sum_assignment, linprog

import megjax
from megjax import Cross, ShiftedImaginary, TwoIntervals, games

RNG = np.random.default_rng(0)
TALL, TARGETS = RNG.normal(size=(7, 3)) * [1, 1, 0.05], RNG.normal(size=7)
FREE_GAMES = {
    "intervals": lambda: games.quadratic_game(TwoIntervals(1, 2, 7, 9), 9, perturbation=0.1),
    "cross": lambda: games.quadratic_game(Cross(1, 9, 3, center=4), 13, perturbation=0.1),
    "bilinear": lambda: games.quadratic_game(ShiftedImaginary(1, 5), 8),
    "tall ridge": lambda: games.ridge_saddle(TALL, TARGETS, 0.1),
    "wide ridge": lambda: games.ridge_saddle(TALL.T, TARGETS[:3], 2),
    "cournot": games.cournot,
    "river basin": games.river_basin,
    "dirac": games.dirac_gan,
    "forsaken": games.forsaken,
}


def assert_same_set(found, expected, atol=1e-9):
    distance = np.abs(np.asarray(found)[:, None] - np.asarray(expected)[None])
    assert distance.shape[0] == distance.shape[1]
    assert distance[linear_sum_assignment(distance)].max() < atol


@pytest.mark.parametrize("name", FREE_GAMES)
def test_field_losses_solution_and_eigenvalues_agree(name):
    game = FREE_GAMES[name]()
    solution, unravel = ravel_pytree(game.solution)

    def flat(field):
        return lambda w: ravel_pytree(field(unravel(w), *game.args))[0]

    @jax.jit
    def measure(w, elsewhere):
        field = flat(game.field)
        mismatch = field(elsewhere) - flat(megjax.vector_field(game.losses))(elsewhere)
        return field(w), jax.jacfwd(field)(w), mismatch

    value, jacobian, mismatch = measure(solution, np.linspace(0.3, 1.7, solution.size))
    np.testing.assert_allclose(value, 0, atol=1e-12)
    np.testing.assert_allclose(mismatch, 0, atol=1e-11)
    assert_same_set(game.eigenvalues, np.linalg.eigvals(jacobian))


@pytest.mark.parametrize("make", [*FREE_GAMES.values(), games.kuhn_poker])
@pytest.mark.parametrize("x64", [False, True])
def test_dtype_follows_the_default(make, x64):
    with jax.enable_x64(x64):
        game = make()
        value = jax.eval_shape(game.field, game.params, *game.args)
    assert jax.tree.structure(value) == jax.tree.structure(game.params)
    leaves = jax.tree.leaves((value, game.params, game.args, game.solution))
    assert {leaf.dtype.name for leaf in leaves} == {"float64" if x64 else "float32"}
    assert make().field is game.field, "a new function would compile the solver again"


@pytest.mark.parametrize(
    ("make", "published"),
    [
        (games.cournot, (36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252)),
        (games.river_basin, (21.14479602, 16.02785345, 2.7259627, 0.57436)),
        (games.forsaken, (0.0780266687, 0.4119338514)),
    ],
)
def test_known_solutions(make, published):
    np.testing.assert_allclose(make().solution, published, atol=1e-8)


def test_cournot_is_nan_outside_its_domain():
    assert np.isnan(jax.jit(games.cournot().field)((-1.0, 10.0, 10.0, 10.0, 10.0))[0])


def test_ridge_solves_the_normal_equations():
    expected = np.linalg.solve(TALL.T @ TALL + 0.1 * np.eye(3), TALL.T @ TARGETS)
    np.testing.assert_allclose(games.ridge_saddle(TALL, TARGETS, 0.1).solution[0], expected)


@pytest.mark.parametrize(
    ("shape", "extremes"),
    [
        (TwoIntervals(1, 2, 7, 9), [1, 2, 7, 9]),
        (Cross(1, 9, 3), [1, 9, 5 + 3j, 5 - 3j]),
        (ShiftedImaginary(1, 5, 0.5), [0.5 + 1j, 0.5 - 1j, 0.5 + 5j, 0.5 - 5j]),
    ],
)
def test_quadratic_games_fill_their_shape(shape, extremes):
    assert_same_set(np.linalg.eigvals(games.quadratic_game(shape, 4).args[0]), extremes)
    exact = games.quadratic_game(shape, 40)
    found = np.linalg.eigvals(exact.args[0])
    assert np.abs(found[:, None] - np.array(extremes)[None]).min(axis=0).max() < 1e-9
    on_shape = np.asarray(jax.tree.map(float, shape)._line_segments().sample(2001))
    assert np.abs((found.real + 1j * abs(found.imag))[:, None] - on_shape).min(axis=1).max() < 0.01

    moved = np.asarray(games.quadratic_game(shape, 40, perturbation=0.05).eigenvalues)
    assert 0.02 < np.abs(moved / np.asarray(exact.eigenvalues) - 1).max() <= 0.05


def test_the_seed_fixes_the_game():
    first, again, other = (games.quadratic_game(Cross(1, 9, 3), 8, seed=s) for s in (1, 1, 2))
    np.testing.assert_array_equal(first.args[0], again.args[0])
    assert not np.allclose(first.args[0], other.args[0])


def test_kuhn_poker_is_worth_minus_one_eighteenth_to_the_first_player():
    loss = np.asarray(games.kuhn_poker().args[0])
    rows, columns = loss.shape
    least_loss = linprog(
        np.r_[np.zeros(rows), 1],
        A_ub=np.c_[loss.T, -np.ones(columns)],
        b_ub=np.zeros(columns),
        A_eq=[np.r_[np.ones(rows), 0]],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    ).fun
    assert -least_loss == pytest.approx(-1 / 18, abs=1e-12)


def test_matrix_game():
    game = games.matrix_game([[3, 0, 1], [-1, 2, 5]])
    for field in (game.field, megjax.vector_field(game.losses)):
        for_x, for_y = jax.jit(field)(game.params, *game.args)
        np.testing.assert_allclose(for_x, [4 / 3, 2])
        np.testing.assert_allclose(for_y, [-1, -1, -3])
    np.testing.assert_allclose(jax.jit(game.projection[0])(jnp.array([2.0, 0.0])), [1, 0])


def test_the_projections_of_a_matrix_game_map_over_its_params():
    game = games.matrix_game([[3, 0, 1], [-1, 2, 5]])
    outside = jnp.array([2.0, 0.0]), jnp.array([1.0, 0.5, -1.0])
    x, y = jax.tree.map(lambda onto, part: onto(part), game.projection, outside)
    np.testing.assert_allclose(x, [1, 0])
    np.testing.assert_allclose(y, [0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: games.quadratic_game([1, 2], 4), TypeError, "`spectrum`"),
        (lambda: games.quadratic_game(Cross(1, 2, 1), 3), ValueError, "`dim`"),
        (lambda: games.quadratic_game(ShiftedImaginary(1, 2), 5), ValueError, "even"),
        (lambda: games.quadratic_game(Cross(1, 2, 1), 4, seed=0.5), TypeError, "`seed`"),
        (lambda: games.quadratic_game(Cross(1, 2, 1), 4, perturbation=-1), ValueError, "`pert"),
        (lambda: games.ridge_saddle(TALL, TARGETS[:2], 1), ValueError, "`t`"),
        (lambda: games.ridge_saddle(TALL, TARGETS, 0), ValueError, "`rho`"),
        (lambda: games.matrix_game([1, 2]), ValueError, "matrix"),
        (lambda: games.matrix_game([[np.nan]]), ValueError, "NaN"),
        (lambda: games.matrix_game([[1j]]), TypeError, "real"),
        (lambda: jax.jit(games.matrix_game)(np.eye(2)), TypeError, "concrete"),
    ],
)
def test_bad_input(call, error, match):
    with pytest.raises(error, match=match):
        call()
