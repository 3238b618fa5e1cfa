"""Points that a backward error alone would pass, for `solve` and `check_nash` alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax
from megjax import ConvergenceWarning, Multipliers
from megjax.penalties import L1
from megjax.sets import Box, Simplex
from tests.solver.tools import affine

STEPPED = {"compiled": False, "max_evals": 2000}


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def positive_definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size + np.eye(size)


class TestBarredActions:
    @pytest.mark.parametrize("cost", [1e3, 1e9, 1e20])
    def test_their_cost_hides_no_error_of_the_others(self, cost):
        answer = np.array([0.9, 0.1, 0, 0, 0])
        game = {"args": (np.eye(5), cost * (answer == 0) - answer), "projection": Simplex()}
        found = megjax.solve(affine, np.full(5, 0.2), **game, **STEPPED)
        np.testing.assert_allclose(found.params, answer, atol=1e-5)
        assert megjax.check_nash(affine, answer, **game).stationary
        for leftover in (0, 1e-9):
            wrong = np.where(answer == 0, leftover, 0.5)
            assert not megjax.check_nash(affine, wrong, **game).stationary

    @pytest.mark.parametrize("decades", [9, 30])
    def test_many_of_them_with_costs_of_any_size(self, decades):
        rng = np.random.default_rng(decades)
        matrix, answer = positive_definite(rng, 40), np.r_[rng.dirichlet(np.ones(3)), np.zeros(37)]
        offset = (answer == 0) * 10 ** rng.uniform(3, decades, 40) - matrix @ answer
        game = {"args": (matrix, offset), "projection": Simplex()}
        found = megjax.solve(affine, np.full(40, 1 / 40), **game, **STEPPED)
        np.testing.assert_allclose(found.params, answer, atol=1e-4)


def quadratic(w, matrix, offset, normal, level):
    return matrix @ w + offset


def both_sides(w, matrix, offset, normal, level):
    return jnp.stack([normal @ w - level, level - normal @ w])


class TestOppositeInequalities:
    def game(self, seed, prices, size=20):
        """Returns the arguments, and the answer from the linear system of the equality."""
        rng = np.random.default_rng(seed)
        matrix, (offset, normal) = positive_definite(rng, size), rng.normal(size=(2, size))
        level = float(seed % 2)  # At 0 the start is feasible.
        system = np.block([[matrix, normal[:, None]], [normal, 0]])
        options = {
            "args": (matrix, offset, normal, level),
            "inequalities": both_sides,
            "multipliers": Multipliers(None, np.array(prices)),
        }
        return options, np.linalg.solve(system, np.r_[-offset, level])[:-1]

    @pytest.mark.parametrize("prices", [(1e6, 1e6), (1e4, 2e4)])
    @pytest.mark.parametrize("method", ["gmres", megjax.Hyperparams(0.05, 0.05, 0.0)])
    def test_huge_first_prices_hide_no_error(self, method, prices):
        for seed in range(2):
            options, answer = self.game(seed, prices)
            found = megjax.solve(quadratic, np.zeros(20), method, **options, **STEPPED)
            np.testing.assert_allclose(found.params, answer, atol=1e-3)

    def test_nor_do_they_in_a_check(self):
        options, answer = self.game(0, (1e6, 1e6))
        assert megjax.check_nash(quadratic, answer, num_steps=2, **options).stationary
        assert not megjax.check_nash(quadratic, answer / 2, num_steps=2, **options).stationary

    def test_prices_that_balance_the_field_are_kept(self):
        options = {"inequalities": lambda w: w - 1, "multipliers": Multipliers(None, 2e6)}
        found = megjax.solve(lambda w: 1e6 * (w - 3), 1.0, **options, **STEPPED)
        assert found.num_steps == 0 and found.multipliers.inequalities == 2e6


def test_two_unknowns_that_do_almost_the_same_get_the_warning_of_lost_digits():
    matrix = np.array([[1, 1], [1, 1.00001]])
    with pytest.warns(ConvergenceWarning, match="ill conditioned"):
        megjax.solve(affine, np.zeros(2), args=(matrix, -matrix[:, 0]), **STEPPED)


PLATEAUS = {
    "underflow": (lambda w: -jnp.exp(-w), 200.0),
    "tanh": (lambda w: jnp.tanh(w) - 1, 20.0),
    "demand": (jax.grad(lambda p: -(p - 1) * (1 - jax.nn.sigmoid(p - 3))), 20.0),
}


class TestFlatFields:
    @pytest.mark.parametrize("name", PLATEAUS)
    def test_a_zero_of_rounding_is_no_solution_for_either(self, name):
        field, point = PLATEAUS[name]
        assert field(jnp.asarray(point)) == 0
        with pytest.warns(ConvergenceWarning, match="plateau"):
            assert not megjax.solve(field, point, **STEPPED).converged
        check = megjax.check_nash(field, point)
        assert check.verdict == "refuted" and "plateau" in str(check)

    def test_nor_is_one_that_a_run_reaches(self):
        with pytest.warns(ConvergenceWarning, match="plateau"):
            megjax.solve(PLATEAUS["tanh"][0], 1.0, **STEPPED)

    @pytest.mark.parametrize("power", [0.0, 0.6, 1.0, 2.0])
    def test_a_hinge_is_truly_flat(self, power):
        for start in (0.5, 2.999, 20.0) if power else (20.0,):
            found = megjax.solve(hinge, start, args=(power,), **STEPPED)
            assert found.params >= 2.99
        assert megjax.check_nash(hinge, 20.0, args=(power,)).stationary


def hinge(w, power):
    return jnp.where(w < 3, -(jnp.abs(3 - w) ** power), 0)


def plants(q, capacity):
    return q + q.sum() - 10 + q / capacity


class TestAClosedPlant:
    """Each open plant has `3.2 q = 10`, or 9 in place of 10 under a penalty of 1."""

    capacity = np.array([5.0, 5.0, 0.0])

    @pytest.mark.parametrize("method", ["newton", "gmres", "meg"])
    def test_its_field_does_not_matter(self, method):
        game = {"args": (self.capacity,), "projection": Box(0, self.capacity)}
        found = megjax.solve(plants, np.ones(3), method, **game, **STEPPED)
        np.testing.assert_allclose(found.params, [3.125, 3.125, 0], rtol=1e-4)
        assert megjax.check_nash(plants, found, players=np.arange(3), **game).verdict == "certified"

    def test_under_a_penalty_and_a_shared_limit(self):
        game = {"args": (self.capacity,), "prox": L1(1.0, within=Box(0, self.capacity))}
        found = megjax.solve(plants, np.ones(3), **game, **STEPPED)
        np.testing.assert_allclose(found.params, [9 / 3.2, 9 / 3.2, 0], rtol=1e-4)
        game["inequalities"] = lambda q, _: q.sum() - 4
        found = megjax.solve(plants, np.ones(3), **game, **STEPPED)
        np.testing.assert_allclose(found.params, [2, 2, 0], rtol=1e-4)

    def test_an_open_plant_is_still_not_allowed_a_nan(self):
        with pytest.warns(ConvergenceWarning, match="NONFINITE"):
            megjax.solve(plants, np.zeros(3), args=(self.capacity,), projection=Box(0, [0, 5, 5]))

    def test_the_others_have_derivatives_with_traced_bounds(self):
        def output(open_capacity):
            capacity = jnp.where(self.capacity > 0, open_capacity, 0)
            game = {"args": (capacity,), "projection": Box(0, capacity)}
            return megjax.solve(plants, np.ones(3), **game).params[0]

        # The output is 10 / (3 + 1 / capacity).
        assert jax.jit(jax.grad(output))(5.0) == pytest.approx(10 / 16**2, rel=1e-3)
