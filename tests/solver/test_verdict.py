"""`CONVERGED` is a statement about the game and the returned point, and it is true."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import megjax
from benchmarks.problems import families
from benchmarks.problems.families import ALLOWED_ERROR
from megjax import ConvergenceWarning, Status
from megjax.sets import Ball, Box, Simplex
from tests.solver.tools import affine, flat, quiet_solve

pytestmark = pytest.mark.usefixtures("single_precision_by_default")
seeds = st.integers(0, 2**20).map(np.random.default_rng)
few = settings(max_examples=12)


@pytest.fixture(scope="module")
def single_precision_by_default():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="class", params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def lands_on(point, field):
    """Returns the solution of a method that goes from 0 straight to `point`, and stays there."""
    point = np.float32(point)
    jump = optax.GradientTransformation(lambda _: (), lambda _, state, w: (point - w, state))
    return quiet_solve(field, 0 * point, jump, max_evals=500)


@pytest.mark.filterwarnings("ignore:`solve` did not converge")
class TestProperties:
    @few
    @given(rng=seeds)
    def test_truth(self, dtype, rng):
        """Probes move each param by 0.5 to 1.5 times its size, so none overstates a slope."""
        case = families.dense(rng)
        solution = case.solve(dtype)
        w, args = np.float64(solution.params), [np.float64(x.astype(dtype)) for x in case.args]
        value, eps = families.curved_field(w, *args), np.finfo(dtype).eps
        sizes = np.maximum(abs(w), {"float32": 0.012, "float64": 2.3e-8}[dtype])
        reach = abs(args[0] + np.diag(3 * args[2] * w**2)) @ sizes
        assert solution.converged and solution.backward_error <= {4: 1e-4, 8: 1e-7}[eps.nbytes]
        assert abs(solution.residual - np.linalg.norm(value)) <= 4 * eps * np.linalg.norm(reach)
        assert solution.backward_error >= np.max(abs(value) / reach) / 1.5 - 4 * eps

    @few
    @given(rng=seeds, family=st.sampled_from(families.MONOTONE))
    def test_restart(self, dtype, rng, family):
        case = family(rng)
        first = case.solve(dtype)
        second = case.solve(dtype, first.params)
        assert first.converged and second.converged
        assert np.all(abs(second.params - first.params) <= ALLOWED_ERROR[dtype] / 10 * case.size)

    @few
    @given(rng=seeds, large=st.sampled_from([1, 1e4, 1e8]), heavy=st.sampled_from([1, 1e4, 1e8]))
    def test_independence(self, dtype, rng, large, heavy):
        half = rng.choice([2, 20])
        own = families.dense(rng, half)
        solution = families.side_by_side(own, families.dense(rng, half), large, heavy).solve(dtype)
        assert solution.converged
        assert own.error(solution.params[:half]) <= ALLOWED_ERROR[dtype] / 10

    @few
    @given(rng=seeds, decades=st.integers(0, 7), earlier=st.booleans())
    def test_start(self, dtype, rng, decades, earlier):
        case = families.dense(rng)
        start = case.answer + 10.0**decades * rng.normal(size=case.answer.size)
        if earlier:
            start = families.dense(rng, case.answer.size).solve(dtype, start, max_evals=2000)
        solution = case.solve(dtype, start, max_evals=5000)
        assert solution.converged or decades > 3
        assert not solution.converged or case.error(solution.params) <= ALLOWED_ERROR[dtype] / 10

    @few
    @given(rng=seeds, decades=st.integers(0, 5))
    def test_shift(self, dtype, rng, decades):
        case = families.dense(rng)
        shift = (10.0**decades * rng.normal(size=case.answer.size)).astype(dtype)
        args = shift, *(x.astype(dtype) for x in case.args)
        solution = megjax.solve(shifted, (shift + case.start).astype(dtype), args=args)
        rounding = 1000 * np.finfo(dtype).eps * abs(shift).max()
        assert solution.converged
        assert (
            case.error(np.float64(solution.params) - shift) <= ALLOWED_ERROR[dtype] / 10 + rounding
        )

    @few
    @given(rng=seeds, family=st.sampled_from(families.MONOTONE + families.NOT_MONOTONE))
    def test_every_family_reaches_its_known_answer(self, dtype, rng, family):
        case = family(rng)
        solution = case.solve(dtype)
        assert solution.converged and case.error(solution.params) <= ALLOWED_ERROR[dtype] / 10

    @settings(max_examples=4)
    @given(rng=seeds)
    def test_a_failure_is_no_worse_than_the_start(self, dtype, rng):
        case = families.infeasible(rng)
        failed, start = (case.solve(dtype, max_evals=budget) for budget in (1500, 2))
        assert not failed.converged and failed.residual <= start.residual


def shifted(w, shift, *args):
    return families.curved_field(w - shift, *args)


class TestPointsThatLookLikeSolutions:
    def test_a_large_unknown_excuses_no_infeasible_limit(self):
        limits = lambda w: jnp.stack([2 - w[0], w[0] - 1])
        with pytest.warns(ConvergenceWarning, match="constraints are feasible"):
            solution = megjax.solve(
                lambda w: w - np.array([0, 1e6]), np.zeros(2), inequalities=limits
            )
        assert not solution.converged

    def test_a_heavy_player_excuses_no_violated_limit(self):
        field = lambda w: np.array([1, 1e7]) * (w - np.array([2, 1]))
        limits = lambda w: jnp.stack([-5 - w[0], w[0] - 1])
        np.testing.assert_allclose(
            megjax.solve(field, np.zeros(2), inequalities=limits).params, 1, 1e-4
        )

    def test_far_starts(self):
        args = np.array([[1.0, 1, 0], [-1, 1, 1], [0, -1, 1]]), np.array([-1.0, 0, 0])
        for start in 1e5 * np.random.default_rng(0).normal(size=(40, 3)):
            found = megjax.solve(affine, start, args=args).params
            np.testing.assert_allclose(found, [2 / 3, 1 / 3, 1 / 3], 1e-4)

    @pytest.mark.parametrize("center", [1e2, 1e4, 1e6])
    def test_curved_fields_far_from_zero(self, center):
        steep, rootless = lambda w, c: jnp.sinh(w - c), lambda w, c: (w - c) ** 2 + 1
        found = megjax.solve(steep, center + 40, args=(center,)).params
        assert abs(found - center) <= 2e-6 * center
        assert not quiet_solve(rootless, center + 3, args=(center,)).converged

    def test_probit_demand_is_not_followed_to_where_it_underflows(self):
        field = jax.grad(lambda p: -(p - 1) * jax.scipy.special.ndtr(5 - p))
        assert megjax.solve(field, 1.0).params == pytest.approx(4.093, abs=1e-3)

    @pytest.mark.parametrize("start", [1.0, 30.0])
    def test_nor_is_logit_demand(self, start):
        def loss(i):
            return lambda p: -(p[i] - 1) * jax.nn.softmax(jnp.array([10 - p[0], 2 - p[1], 0]))[i]

        found = megjax.solve(megjax.vector_field((loss(0), loss(1))), (start, 1.0)).params
        np.testing.assert_allclose(found, (7.619, 2.078), atol=1e-3)

    def test_one_entry_that_underflows_spoils_the_verdict(self):
        field = lambda w: jnp.stack([-jnp.exp(-w[0]), w[1] - 1])
        assert not quiet_solve(field, np.zeros(2), max_evals=3000).converged

    @pytest.mark.parametrize("beyond", [0, 1e-5, 1e-4, 0.01, 1, 1e6, 1e12])
    def test_no_point_of_a_plateau_is_a_root(self, beyond):
        """At its edge, the probes find the field 0 on one side and only nearly so on the other."""
        field, grid = lambda w: jnp.exp(-w), np.linspace(80, 110, 10**6, dtype="f4")
        edge = grid[np.argmax(field(grid) < np.finfo("f4").tiny)]
        assert not lands_on(edge * (1 + beyond), field).converged

    @pytest.mark.parametrize("kinks", [[0.1], [0.9], [0.1, 0.7, 0.8, 0.9]])
    def test_an_entry_that_is_truly_flat_hides_none_that_underflows(self, kinks):
        hinges, point = lambda w: jnp.maximum(np.float32(kinks) - w, 0), np.ones(len(kinks))
        field = lambda w: jnp.append(hinges(w[:-1]), jnp.exp(-w[-1]))
        assert lands_on(point, hinges).converged
        assert not lands_on(np.append(point, 200), field).converged

    @pytest.mark.parametrize("projection", [None, Box(0.0, 200.0)])
    @pytest.mark.parametrize("start", [(200.0, 2.0), (200.0, 200.0)])
    def test_nor_is_a_start_on_a_plateau(self, start, projection):
        field = jax.grad(lambda p: -jnp.sum((p - 1) * jax.nn.sigmoid(2 - p)))
        with pytest.warns(ConvergenceWarning, match="did not converge"):
            found = megjax.solve(field, np.array(start), projection=projection, max_evals=500)
        assert not quiet_solve(field, found, projection=projection, max_evals=500).converged

    @pytest.mark.parametrize("power", [1, 2, 3])
    def test_a_field_that_is_truly_flat_has_roots(self, power):
        hinge = lambda w: jnp.stack([jnp.maximum(w[0] + w[1], 0) ** power, w[1] + 9])
        solution = megjax.solve(hinge, np.array([1.0, 1.0]))
        assert solution.params[1] == pytest.approx(-9) and solution.params[0] <= 9.001

    @pytest.mark.parametrize("small", [1e-2, 1e-4])
    def test_one_entry_among_many_follows_its_target(self, small):
        field, targets = lambda w, t: 3 * (w - t) + jnp.tanh(w - t), np.linspace(1, 2, 10**5)
        targets[7] = small
        first = megjax.solve(field, np.zeros(10**5), args=(targets,))
        targets[7] *= 1.009
        second = megjax.solve(field, first, args=(targets,))
        assert second.params[7] == pytest.approx(targets[7], rel=2e-3)


class TestDomains:
    def test_a_step_does_not_cross_a_pole(self):
        field = megjax.vector_field(lambda x: 10 * x - jnp.log(x))
        for form in (field, jax.grad(lambda x: 10 * x - jnp.log(x))):
            assert megjax.solve(form, 1.0).params == pytest.approx(0.1, rel=1e-5)

    def test_a_weak_barrier_is_seen_in_the_loss(self):
        field = megjax.vector_field(lambda x, t: -x - t * jnp.log(1 - x) - t * jnp.log(1 + x))
        for t in (0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-5):
            found = megjax.solve(field, 0.0, args=(t,)).params
            assert found == pytest.approx(np.hypot(1, t) - t, abs=min(1e-5, t / 10))

    def test_a_loss_that_is_nan_from_the_start_marks_no_domain(self):
        field = megjax.vector_field(lambda x: (x - 3) ** 2 + jnp.log(-1.0))
        assert megjax.solve(field, 0.0).params == pytest.approx(3)

    @pytest.mark.parametrize("sharpness", [15.0, 30.0, 60.0, 100.0])
    def test_quantal_responses_near_a_vertex(self, sharpness):
        with jax.enable_x64(True):
            start, projection = (np.full(3, 1 / 3),) * 2, (Simplex(), Simplex())
            x, y = megjax.solve(
                quantal, start, args=(sharpness,), projection=projection, max_evals=3000
            ).params
            np.testing.assert_allclose(x, jax.nn.softmax(sharpness * PAYOFF @ y), atol=1e-5)
            np.testing.assert_allclose(y, jax.nn.softmax(-sharpness * x @ PAYOFF), atol=1e-5)


PAYOFF = np.array([[15.0, 0, -2], [0, -15, -1], [1, 2, 0]])


def quantal(p, sharpness):
    x, y = p
    return -PAYOFF @ y + jnp.log(x) / sharpness, x @ PAYOFF + jnp.log(y) / sharpness


class TestFarSolutions:
    push = staticmethod(lambda x: jnp.array([-1.0, 0.0]))

    @pytest.mark.parametrize("bound", [1e4, 1e8, 1e12])
    def test_a_distant_bound_is_reached(self, bound):
        options = {"projection": Box(0, bound), "equalities": lambda x: x[0] - x[1]}
        solution = megjax.solve(self.push, np.zeros(2), **options)
        np.testing.assert_allclose(solution.params, bound, 1e-4)
        assert solution.num_evals < 300

    @pytest.mark.parametrize("double", [False, True])
    def test_an_unbounded_game_is_called_so(self, double):
        options = {"projection": Box(0), "equalities": lambda x: x[0] - x[1] - 1}
        with jax.enable_x64(double), pytest.warns(ConvergenceWarning, match="unbounded") as caught:
            assert megjax.solve(self.push, np.zeros(2), **options).status == Status.DIVERGED
        assert "feasible" not in str(caught[0].message)

    def test_an_unbounded_player_hides_no_infeasible_limit(self):
        limits = lambda x: jnp.stack([2 - x[1], x[1] - 1])
        with pytest.warns(ConvergenceWarning, match="constraints are feasible"):
            megjax.solve(self.push, np.zeros(2), inequalities=limits)

    def test_a_root_twenty_decades_away(self):
        assert megjax.solve(lambda w: w - 1e20, 0.0).params == pytest.approx(1e20)


class TestDerivativesInAnyUnits:
    @pytest.mark.parametrize("way", ["inequalities", "projection"])
    def test_a_light_player_follows_their_cap(self, way):
        def first(cap):
            limit = {
                "inequalities": lambda w: w[0] - cap,
                "projection": Box(upper=jnp.stack([cap, jnp.inf])),
            }[way]
            field = lambda w: np.array([1e-7, 1]) * (w - np.array([2, 1]))
            return megjax.solve(field, np.zeros(2), **{way: limit}).params[0]

        assert jax.jit(jax.grad(first))(1.14) == pytest.approx(1, abs=1e-4)

    def test_three_sets_with_losses_of_different_weights(self):
        sets, weights = (Box(0, 1), Simplex(), Ball()), (1, 1, 1e-4)
        targets = np.array([[0.5, 2, -1], [0.6, 0.7, -1], [3, 4, 0]])
        score = lambda found: jnp.sum(jnp.stack(found) * np.arange(9.0).reshape(3, 3) ** 2)

        def solved(targets):
            field = lambda p: tuple(
                k * (x - t) for k, x, t in zip(weights, p, targets, strict=True)
            )
            return score(megjax.solve(field, (jnp.zeros(3),) * 3, projection=sets).params)

        direct = lambda targets: score([s(t) for s, t in zip(sets, targets, strict=True)])
        found, expected = (jax.jit(jax.grad(f))(targets) for f in (solved, direct))
        np.testing.assert_allclose(found, expected, atol=2e-3)

    def test_an_infinite_slope_on_an_unused_road(self):
        def flows(demand):
            field = lambda x: np.array([1, 4, 50]) + 3 * jnp.sqrt(x)
            return megjax.solve(field, np.ones(3), projection=Simplex(demand)).params

        np.testing.assert_allclose(jax.jit(jax.jacrev(flows))(5.0), [2 / 3, 1 / 3, 0], atol=1e-4)


def test_lost_digits_are_pointed_out():
    """A beam's stiffness matrix. Its condition number is about 1e6, and no scaling mends that."""
    second = np.diff(np.eye(62), 2, axis=0)[:, 1:-1]
    matrix, answer = second @ second.T, np.random.default_rng(0).normal(size=60)
    args = matrix, -matrix @ answer
    with pytest.warns(ConvergenceWarning, match="ill conditioned.*float64"):
        assert megjax.solve(affine, np.zeros(60), args=args).converged
    with jax.enable_x64(True):
        assert abs(flat(megjax.solve(affine, np.zeros(60), args=args).params) - answer).max() < 1e-4


def fading(w, power):
    """The gradient of minus a utility that grows for ever, more and more slowly."""
    return -((1 + w) ** -power)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("power", [0.5, 1.0])
def test_a_field_that_fades_within_a_set_is_no_solution(dtype, power):
    start, options = np.zeros((), dtype), {"args": (power,), "projection": megjax.sets.Box(0.0)}
    with pytest.warns(megjax.ConvergenceWarning, match="unbounded|plateau"):
        assert not megjax.solve(fading, start, max_evals=3000, **options).converged
    assert megjax.check_nash(fading, np.float32(1e27), **options).verdict == "refuted"


@pytest.mark.parametrize("slack", [1e6, 1e20, 1e30, 3e38])
def test_a_distant_limit_costs_no_more_than_a_near_one(slack):
    field, limits = lambda w, top: w - 3, lambda w, top: w - jnp.stack([1, top])
    near, far = (
        megjax.solve(field, np.zeros(2), args=(top,), inequalities=limits) for top in (9.0, slack)
    )
    np.testing.assert_allclose(far.params, [1, 3], rtol=1e-5)
    assert far.num_evals <= 2 * near.num_evals


def test_prices_that_run_off_mean_an_infeasible_game_and_not_an_unbounded_one():
    with pytest.warns(ConvergenceWarning, match="violated by 0.5"):
        megjax.solve(
            lambda w: w, np.zeros(2), inequalities=lambda w: jnp.array([w[0] - 1, 2 - w[0]])
        )


def test_a_set_is_no_constraint_function():
    with pytest.raises(TypeError, match=r"`inequalities` holds Box.*`projection`"):
        megjax.solve(lambda w: w, np.zeros(2), inequalities=Box(0.0))
