"""The three methods by name: their linear solvers, their preconditioner, and their size."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import megjax
from benchmarks.problems import families
from examples import torsion
from megjax._backend.arrays import on_numpy
from megjax._backend.versions import inner_jaxprs, trace
from megjax._linalg.dense import Dense
from megjax._linalg.gmres import Gmres
from megjax._linalg.linear import System
from megjax._linalg.meg import Meg
from megjax.sets import Box
from tests.solver.tools import affine, quiet_solve, with_eigenvalues

SIZE = 12
SOLVERS = {"newton": Dense(SIZE), "meg": Meg(), "gmres": Gmres(SIZE, 2, False)}
every_method = pytest.mark.parametrize("method", SOLVERS)
seeds = st.integers(0, 2**20).map(np.random.default_rng)
F, FAR = np.float64, np.float64(np.inf)


def solved(solver, matrix, residual, radius=FAR, nearby=FAR, most=10_000, **options):
    system = System(lambda u: matrix @ u, residual, F(1e-10), np.int32(most), **options)
    with on_numpy():
        model = solver.model(system)
        return model, solver.direction(system, model, F(radius), F(nearby))


def unit(vector):
    return vector / np.linalg.norm(vector)


class TestLinearSolvers:
    @every_method
    @given(rng=seeds)
    def test_each_gives_the_dense_solution(self, method, rng):
        matrix, residual = families.monotone_matrix(rng, SIZE), unit(rng.normal(size=SIZE))
        model, found = solved(SOLVERS[method], matrix, residual)
        assert model.finished
        np.testing.assert_allclose(found.move, np.linalg.solve(matrix, -residual), atol=1e-7)
        np.testing.assert_allclose(found.change, matrix @ found.move, atol=1e-10)

    @pytest.mark.parametrize("method", ["newton", "gmres"])
    @given(rng=seeds)
    def test_a_radius_gives_the_step_of_one_shift(self, method, rng):
        matrix, residual = families.monotone_matrix(rng, SIZE), unit(rng.normal(size=SIZE))
        _, found = solved(SOLVERS[method], matrix, residual, radius=0.2)
        rest = -residual - matrix @ found.move
        shift = rest @ found.move / found.length**2
        assert found.damped and shift > 0 and 0.1 <= found.length <= 0.2
        np.testing.assert_allclose(rest, shift * found.move, atol=1e-7)

    def test_meg_solves_for_the_shift_that_it_is_given(self):
        matrix, residual = with_eigenvalues(pairs=1j * np.arange(1, 7)), unit(np.ones(SIZE))
        _, found = solved(Meg(), matrix, residual, shift=F(0.5))
        expected = np.linalg.solve(matrix + 0.5 * np.eye(SIZE), -residual)
        np.testing.assert_allclose(found.move, expected, atol=1e-8)
        np.testing.assert_allclose(found.change, matrix @ expected, atol=1e-8)

    @pytest.mark.parametrize("method", ["newton", "gmres"])
    def test_the_step_goes_with_dynamics_that_run_away_unless_the_root_is_near(self, method):
        matrix, residual = -np.eye(SIZE), unit(np.ones(SIZE))
        for nearby, factor in ((0.5, -2 / 3), (2.0, 1)):
            _, found = solved(SOLVERS[method], matrix, residual, 10.0, nearby)
            np.testing.assert_allclose(found.move, factor * residual, atol=1e-9)

    @every_method
    def test_the_sketch_of_a_plane_has_its_eigenvalues(self, method):
        matrix = np.kron(np.eye(SIZE // 2), [[1.0, 5.0], [-2.0, 3.0]])
        (sketch, steps) = solved(SOLVERS[method], matrix, np.eye(SIZE)[0])[0].sketch
        assert steps >= 2
        values = np.sort_complex(np.linalg.eigvals(sketch[:2, :2]))
        np.testing.assert_allclose(values, [2 - 3j, 2 + 3j], atol=1e-9)

    def test_a_short_basis_uses_the_step_before(self):
        matrix, residual = np.diag(np.geomspace(1e-3, 1, SIZE)), unit(np.ones(SIZE))
        exact = np.linalg.solve(matrix, -residual)
        _, found = solved(Gmres(3, 2, True), matrix, residual, previous=7 * exact)
        np.testing.assert_allclose(found.move, exact, rtol=1e-6)


@every_method
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@settings(max_examples=8)
@given(rng=seeds, family=st.sampled_from(families.MONOTONE))
def test_each_method_reaches_the_planted_answers(method, dtype, rng, family):
    case = family(rng)
    found = case.solve(dtype, method=method)
    assert found.converged and case.error(found.params) <= families.ALLOWED_ERROR[dtype]


@every_method
def test_derivatives_use_the_method_and_its_preconditioner(method):
    rng = np.random.default_rng(0)
    matrix, weights = families.monotone_matrix(rng, SIZE), rng.normal(size=SIZE)
    rough = np.linalg.inv(matrix + 0.1 * np.diag(rng.uniform(size=SIZE)))
    free = np.arange(SIZE) % 3 > 0
    offset = np.where(free, 0, 1.0) - matrix @ free  # The answer is 1 where it is free, else 0.

    def total(offset):
        options = {"projection": Box(0.0), "preconditioner": lambda r, *_: rough @ r}
        found = megjax.solve(affine, np.zeros(SIZE), method, args=(matrix, offset), **options)
        return weights @ found.params

    value, gradient = jax.jit(jax.value_and_grad(total))(offset)
    expected = np.zeros(SIZE)
    expected[free] = -np.linalg.solve(matrix[free][:, free].T, weights[free])
    assert value == pytest.approx(weights @ free, abs=1e-6)
    np.testing.assert_allclose(gradient, expected, atol=1e-6)


class TestPreconditioner:
    def test_it_cuts_the_cost_of_an_obstacle_problem_and_keeps_the_answer(self):
        side = 24
        bound = torsion.distance_to_edge(side)
        run = lambda **options: megjax.solve(
            torsion.field, 0 * bound, "meg", projection=Box(-bound, bound), **options
        )
        found, plain = run(preconditioner=torsion.inverse_laplacian), run()
        root = np.linalg.cholesky(jax.jacfwd(torsion.field)(0 * bound).reshape(side**2, -1)).T
        load = np.linalg.solve(root.T, np.full(side**2, torsion.TWIST))
        known = scipy.optimize.lsq_linear(root, load, (-1, bound.ravel()), tol=1e-14).x
        np.testing.assert_allclose(found.params.ravel(), known, atol=1e-6)
        assert found.num_evals < plain.num_evals

    def test_under_constraint_functions_it_sees_only_the_players(self):
        slopes = np.geomspace(1, 1e3, 30)
        found = megjax.solve(
            lambda w, top: slopes * (w - 1),
            np.zeros(30),
            args=(20.0,),
            inequalities=lambda w, top: w.sum() - top,
            preconditioner=lambda residual, w, top: residual / slopes,
        )
        np.testing.assert_allclose(found.params, 1 - 10 / slopes / (1 / slopes).sum(), atol=1e-6)

    @pytest.mark.parametrize(
        ("preconditioner", "error"),
        [(np.eye(2), TypeError), (lambda r: r, TypeError), (lambda r, w: r[0], ValueError)],
    )
    def test_a_bad_one_is_named(self, preconditioner, error):
        with pytest.raises(error, match="`preconditioner`"):
            megjax.solve(jnp.sin, np.ones(2), preconditioner=preconditioner)

    def test_a_useless_one_costs_evaluations_but_not_the_answer(self):
        found = megjax.solve(lambda w: w - 1, np.zeros(30), preconditioner=lambda r, w: 0 * r)
        np.testing.assert_allclose(found.params, 1, rtol=1e-6)


def count_equations(jaxpr):
    return sum(1 + sum(map(count_equations, inner_jaxprs(each))) for each in jaxpr.eqns)


@pytest.mark.parametrize(
    ("method", "projection", "most"),
    [
        ("newton", None, 4000),
        ("meg", None, 4000),
        ("gmres", None, 4100),
        ("meg", Box(0.0), 5800),
    ],
)
def test_the_traced_program_stays_small(method, projection, most):
    """The count includes the report, which `jit` drops unless it is read."""
    solve = lambda w: megjax.solve(jnp.sinh, w, method, projection=projection).params
    assert count_equations(trace(solve, np.ones(SIZE)).jaxpr) <= most


@pytest.mark.parametrize("priced", [False, True])
def test_a_cold_start_and_a_warm_one_share_a_program(priced, caplog):
    field = lambda w, target: w**3 + w - target
    options = {"inequalities": lambda w, target: w.sum() - 3} if priced else {}
    first = megjax.solve(field, np.zeros(2), args=(2.0,), compiled=True, **options)
    with jax.log_compiles():
        second = megjax.solve(field, first, args=(10.0,), compiled=True, **options)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, second)
    np.testing.assert_allclose(second.params, 1.5 if priced else 2, rtol=1e-6)
    assert "_solve" not in caplog.text


class TestAdvice:
    def advice(self, *args, **options):
        with pytest.warns(megjax.ConvergenceWarning) as caught:
            megjax.solve(*args, **options)
        return str(caught[0].message)

    @settings(max_examples=10)
    @given(rng=seeds, budget=st.integers(3, 60))
    def test_a_monotone_game_is_never_told_that_it_is_not(self, rng, budget):
        case, units = families.dense(rng, 40), 10 ** rng.uniform(-2, 2, 40)
        matrix, options = units[:, None] * case.args[0] * units, {"max_evals": budget, "rtol": 0}
        assert "monotone" not in self.advice(affine, case.start, args=(matrix, units), **options)

    def test_a_violation_within_rounding_is_not_mentioned(self):
        options = {"inequalities": lambda w: 9e-21 - w[0], "max_evals": 2}
        assert "violated" not in self.advice(lambda w: w - 1, np.zeros(2), **options)

    def test_a_double_root_is_not_told_that_its_sign_is_wrong(self):
        field = lambda u: jnp.stack([(u[0] - 2) ** 2, u[0] + u[1]])
        assert not quiet_solve(field, np.zeros(2), max_evals=500).converged
        assert "reversed" not in self.advice(field, np.zeros(2), max_evals=500)
