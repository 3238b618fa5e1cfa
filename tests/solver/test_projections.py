"""`solve` with a projection. Most cases share one compiled program, and differ only in its data."""

import functools
import warnings

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections
from scipy.optimize import linprog

import megjax

SIZE = 30
UNIFORM = np.full(SIZE, 1 / SIZE)
OUTSIDE = np.linspace(-3, 5, SIZE), np.linspace(4, -2, SIZE)
NOTHING = np.zeros(2 * SIZE)
ROCK_PAPER_SCISSORS = np.array([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]])


def onto_simplex(z):
    sums = (np.cumsum(np.sort(z)[::-1]) - 1) / np.arange(1, z.size + 1)
    return np.maximum(z - sums.max(), 0)


# For each set, the projection that the solver gets, and an independent one.
SETS = {
    "simplex": (projections.projection_simplex, onto_simplex),
    "box": (
        functools.partial(projections.projection_box, lower=-0.2, upper=0.3),
        lambda z: np.clip(z, -0.2, 0.3),
    ),
    "ball": (projections.projection_l2_ball, lambda z: z / max(1, np.linalg.norm(z))),
    "orthant": (projections.projection_non_negative, lambda z: np.maximum(z, 0)),
    "free": (lambda z: z, lambda z: z),
}


def constrain(indices, params):
    """Projects each row, a player, onto its set. A loop compiles the sets only once."""
    branches = [ours for ours, _ in SETS.values()]
    return jax.lax.map(lambda row: jax.lax.switch(row[0], branches, row[1]), (indices, params))


def field(params, matrix, offset):
    return (matrix @ params.ravel() + offset).reshape(params.shape)


def solve(matrix, offset=NOTHING, sets=("simplex",) * 2, start=(UNIFORM,) * 2, **options):
    projection = jax.tree_util.Partial(constrain, np.array([list(SETS).index(s) for s in sets]))
    args = matrix, offset
    return jax.device_get(
        megjax.solve(field, np.array(start), args=args, projection=projection, **options)
    )


def project(w, sets):
    return np.concatenate([SETS[s][1](part) for s, part in zip(sets, np.split(w, 2), strict=True)])


def zero_sum(payoff):
    return np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]])


def random_payoff(seed):
    return np.random.default_rng(seed).standard_normal((SIZE, SIZE))


def value_by_linear_program(payoff):
    rows, columns = payoff.shape
    return linprog(
        np.eye(rows + 1)[-1],
        np.c_[payoff.T, -np.ones(columns)],
        np.zeros(columns),
        [[1] * rows + [0]],
        [1],
        bounds=[(0, None)] * rows + [(None, None)],
    ).fun


def assert_equilibrium(payoff, strategies, gap=1e-8):
    x, y = (np.asarray(part, float) for part in strategies)
    assert min(x.min(), y.min()) >= 0
    np.testing.assert_allclose([x.sum(), y.sum()], 1, atol=gap / 10)
    assert (x @ payoff).max() - (payoff @ y).min() <= gap
    assert x @ payoff @ y == pytest.approx(value_by_linear_program(payoff), abs=gap)


def planted(seed, sets, degenerate=False):
    """Returns a strongly monotone game and its only solution, which lies on the boundary."""
    rng = np.random.default_rng(seed)
    matrix = zero_sum(random_payoff(seed)) / 5 + np.diag(rng.uniform(0.2, 1, 2 * SIZE))
    outside = rng.standard_normal(2 * SIZE) / 2
    answer = project(outside, sets)
    return matrix, (0 if degenerate else answer - outside) - matrix @ answer, answer


class TestMatrixGames:
    def test_the_linear_programs_value_for_a_tenth_of_extragradients_evaluations(self):
        savings = []
        for payoff in map(random_payoff, range(10)):
            ours = solve(zero_sum(payoff), rtol=1e-9)
            assert_equilibrium(payoff, ours.params)
            # Cutting extragradient short can only understate the saving.
            step, budget = 0.99 / np.linalg.norm(payoff, 2), 15 * int(ours.num_evals)
            savings.append(extragradient_evals(payoff, step, budget) / int(ours.num_evals))
        assert min(savings) >= 1 / 1.5
        assert np.exp(np.mean(np.log(savings))) >= 10

    @pytest.mark.parametrize("scale", [1e-100, 1e-8, 1e8, 1e100])
    def test_the_scale_of_the_field_does_not_matter(self, scale):
        payoff = random_payoff(0)
        solution, usual = (solve(zero_sum(s * payoff), rtol=1e-9) for s in (scale, 1))
        assert_equilibrium(payoff, solution.params)
        assert solution.num_evals <= 2 * usual.num_evals
        assert scale * solution.residual_step == pytest.approx(float(usual.residual_step))

    def test_a_constant_added_to_the_payoffs_does_not_matter(self):
        payoff = random_payoff(0)
        assert_equilibrium(payoff, solve(zero_sum(payoff + 1e3), rtol=1e-9).params, 1e-7)

    def test_a_solution_at_a_vertex_is_found_exactly(self):
        payoff = random_payoff(1)
        payoff[3], payoff[:, 7], payoff[3, 7] = -1, 1, 0
        np.testing.assert_allclose(solve(zero_sum(payoff)).params, np.eye(SIZE)[[3, 7]], atol=1e-8)

    def test_rock_paper_scissors(self):
        payoff = np.zeros((SIZE, SIZE))  # The other strategies lose to all three.
        payoff[:3, :3], payoff[3:, :3], payoff[:3, 3:] = ROCK_PAPER_SCISSORS, 2, -2
        solution = solve(zero_sum(payoff), start=tuple(np.eye(SIZE)[:2]))
        np.testing.assert_allclose(solution.params, [(np.arange(SIZE) < 3) / 3] * 2, atol=1e-7)

    @pytest.mark.parametrize(
        "payoff",
        [
            np.kron(ROCK_PAPER_SCISSORS, np.ones((10, 10))),
            random_payoff(2)[:, :2] @ random_payoff(3)[:2],
            np.sign(random_payoff(4)),
            np.triu(np.ones((SIZE, SIZE))),
        ],
        ids=["repeated strategies", "rank two", "signs", "weakly dominated"],
    )
    def test_degenerate_and_non_unique_solutions(self, payoff):
        assert_equilibrium(payoff, solve(zero_sum(payoff), start=OUTSIDE, rtol=1e-10).params)

    @pytest.mark.parametrize(("stake", "start"), [(1, (UNIFORM, UNIFORM)), (0, OUTSIDE)])
    def test_a_start_at_a_solution_ends_at_once(self, stake, start):
        payoff = np.kron(ROCK_PAPER_SCISSORS, np.full((10, 10), stake))
        solution = solve(zero_sum(payoff), start=start)
        assert solution.converged and solution.num_steps == 0

    def test_jit_and_vmap_in_float32_with_one_bad_member(self):
        plain = np.random.default_rng(1).standard_normal((10, 8, 11))
        payoffs = np.stack([*plain[:4], plain[4] + 100, 1e6 * plain[9]])
        payoffs[2, 0, 0] = np.nan
        with jax.enable_x64(False):
            game = megjax.games.matrix_game(payoffs[0])
            solve_one = lambda payoff: megjax.solve(
                game.field, game.params, args=(payoff,), projection=game.projection
            )
            found = jax.tree.map(np.asarray, jax.jit(jax.vmap(solve_one))(payoffs))
        x, y = found.params
        assert x.dtype == found.residual_step.dtype == np.float32
        assert found.status[:4].tolist() == [0, 0, megjax.Status.NONFINITE, 0]
        np.testing.assert_allclose(x[2], 1 / 8, atol=1e-6)
        for i in (0, 1, 3):
            assert_equilibrium(payoffs[i], (x[i], y[i]), 1e-4)
        # No run gives up while its gap is far above float32's rounding of the payoffs.
        for i, payoff in ((4, plain[4]), (5, plain[9])):
            assert (x[i] @ payoff).max() - (payoff @ y[i]).min() < 5e-3


def extragradient_evals(payoff, step, budget):
    """Returns what projected extragradient spends on the same tolerance, up to `budget`."""
    method = megjax.Hyperparams(step, step, 0.0)
    with warnings.catch_warnings(action="ignore", category=megjax.ConvergenceWarning):
        return int(solve(zero_sum(payoff), method=method, rtol=1e-9, max_evals=budget).num_evals)


pairs_of_sets = st.tuples(*[st.sampled_from(list(SETS))] * 2)


class TestSets:
    @pytest.mark.parametrize("degenerate", [False, True])
    @pytest.mark.parametrize("name", SETS)
    def test_each_of_optaxs_projections_from_an_infeasible_start(self, name, degenerate):
        matrix, offset, answer = planted(0, (name, name), degenerate)
        solution = solve(matrix, offset, (name, name), OUTSIDE, rtol=1e-10)
        np.testing.assert_allclose(solution.params.ravel(), answer, atol=1e-7)

    @hypothesis.given(st.integers(0, 1000), pairs_of_sets, st.booleans())
    def test_any_pair_of_sets(self, seed, sets, degenerate):
        matrix, offset, answer = planted(seed, sets, degenerate)
        solution = solve(matrix, offset, sets, OUTSIDE)
        np.testing.assert_allclose(solution.params.ravel(), answer, atol=1e-5)

    @hypothesis.given(st.integers(1, 120), pairs_of_sets, st.booleans())
    def test_an_unfinished_solve_is_feasible_with_its_natural_residual(self, budget, sets, tuned):
        matrix, offset, _ = planted(budget, sets)
        method = None if tuned else megjax.Hyperparams(0.2, 0.3, 0.3)
        with warnings.catch_warnings(action="ignore", category=megjax.ConvergenceWarning):
            solution = solve(matrix, offset, sets, OUTSIDE, method=method, max_evals=budget)
        w, step = solution.params.ravel(), float(solution.residual_step)
        np.testing.assert_allclose(project(w, sets), w, atol=1e-14)
        natural = np.linalg.norm(w - project(w - step * (matrix @ w + offset), sets)) / step
        assert solution.residual == pytest.approx(natural, rel=1e-6, abs=1e-13)
        assert solution.num_evals <= budget

    def test_an_infeasible_start_is_projected_first(self):
        sets = "simplex", "box"
        with pytest.warns(megjax.ConvergenceWarning, match="MAX_EVALS"):
            solution = solve(*planted(0, sets)[:2], sets, OUTSIDE, max_evals=1)
        expected = project(np.concatenate(OUTSIDE), sets)
        np.testing.assert_allclose(solution.params.ravel(), expected, atol=1e-14)

    def test_a_constant_field_goes_to_a_corner(self):
        offset = np.linspace(-1, 1, 2 * SIZE)
        solution = solve(np.zeros((2 * SIZE,) * 2), offset, ("box", "box"))
        np.testing.assert_allclose(solution.params.ravel(), np.where(offset < 0, 0.3, -0.2))

    def test_an_unbounded_game_is_not_called_solved(self):
        with pytest.warns(megjax.ConvergenceWarning):
            solution = solve(
                np.zeros((2 * SIZE,) * 2), NOTHING - 1, ("orthant",) * 2, max_evals=3000
            )
        assert np.isfinite(solution.params).all()


class TestGivenMethods:
    @pytest.mark.parametrize("name", SETS)
    @pytest.mark.parametrize("direct_rate", [0.0, -0.05])
    def test_hyperparams(self, name, direct_rate):
        matrix, offset, answer = planted(1, (name, "free"))
        method = megjax.Hyperparams(0.25, 0.35, 0.2, direct_rate)
        solution = solve(matrix, offset, (name, "free"), OUTSIDE, method=method)
        np.testing.assert_allclose(solution.params.ravel(), answer, atol=1e-5)

    @pytest.mark.parametrize("method", [optax.sgd(0.2), megjax.meg(0.2, 0.2, 0.2)])
    def test_optax_with_a_free_player_and_a_field_defined_only_on_the_set(self, method):
        def game(p):
            return {"x": jnp.sqrt(p["x"]) + 2 + p["y"], "y": p["y"] + 1 - p["x"]}

        projection = {"x": projections.projection_non_negative, "y": None}
        solution = megjax.solve(game, {"x": -1.0, "y": -5.0}, method, projection=projection)
        assert solution.params["x"] == 0 and solution.params["y"] == pytest.approx(-1)

    def test_one_projection_of_all_params_and_one_that_never_acts(self):
        game = lambda p: (p[0] + p[1] - 3, p[1] - p[0] - 1)
        method = megjax.Hyperparams(0.3, 0.3, 0.1)
        run = functools.partial(megjax.solve, game, (0.0, 0.0), method)
        ball = lambda radius: jax.tree_util.Partial(projections.projection_l2_ball, scale=radius)
        free, idle = run(), run(projection=ball(100.0))
        assert free.num_steps == idle.num_steps
        np.testing.assert_allclose(idle.params, free.params, rtol=1e-13)
        # On the unit circle the field must point straight inward.
        w = run(projection=ball(1.0)).params
        np.testing.assert_allclose(np.array(game(w)) / np.linalg.norm(game(w)), -np.array(w), 1e-6)

    def test_a_prefix_of_nones_is_no_constraint(self):
        run = lambda: megjax.solve(lambda p: p, (1.0, 1.0), optax.sgd(1), projection=(None, None))
        assert jax.eval_shape(run).residual_step is None


@pytest.mark.parametrize(
    ("projection", "error", "words"),
    [
        (lambda p: p[0], ValueError, "structure of the output of `projection`"),
        (list, ValueError, "structure of the output of `projection`"),
        ((lambda x: x[:2], None), ValueError, r"`params\[0\]` has shape.*`projection`"),
        ((None, jnp.sum), ValueError, r"`params\[1\]` has shape.*`projection`"),
        ((None, lambda y: None), ValueError, "`projection`"),
        ((jnp.abs,) * 3, ValueError, "`projection`.*not a prefix"),
        ([jnp.abs, None], ValueError, "`projection`.*not a prefix"),
        ({"x": None, "y": None}, ValueError, "`projection`.*not a prefix"),
        ((0.0, 1.0), TypeError, "`projection` must be a function"),
        (lambda p: (1j * p[0], p[1]), TypeError, "`projection` is complex"),
    ],
)
def test_a_bad_projection_is_named(projection, error, words):
    with pytest.raises(error, match=words):
        megjax.solve(lambda p: p, (UNIFORM, UNIFORM), projection=projection)
