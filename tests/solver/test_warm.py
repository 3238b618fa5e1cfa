"""What makes a solve cheaper: an earlier `Solution`, more memory, and the packing of leaves."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax
from benchmarks.problems import families
from examples import two_vehicles as road
from megjax.penalties import L1, GroupL1
from megjax.sets import Ball, Box, Simplex
from tests.solver.tools import affine, bent, quiet_solve, with_eigenvalues

SIZE, CUBIC = 120, 0.05
MATRIX = with_eigenvalues(np.geomspace(1, 100, 60), 10 + 1j * np.linspace(1, 50, 30))
ZERO = np.zeros(SIZE)


def answer_at(time):
    """A smooth path that stays in no subspace of few dimensions."""
    return np.sin(np.linspace(0.5, 2, SIZE) * time + np.arange(SIZE))


def args_for(answer, matrix=MATRIX):
    return matrix, -matrix @ answer - CUBIC * answer**3, 0.0, CUBIC


def solve_at(time, start, **options):
    """Solves the game at a point of the path, and checks the answer."""
    solution = megjax.solve(bent, start, args=args_for(answer_at(time)), **options)
    np.testing.assert_allclose(solution.params, answer_at(time), atol=1e-5)
    return solution


@pytest.mark.parametrize("memory", [None, 36], ids=["long basis", "short basis"])
def test_a_path_takes_fewer_evaluations_than_from_the_params_alone(memory):
    warm = plain = solve_at(0, ZERO, memory=memory)
    counts = []
    for time in 0.02 * np.arange(1, 21):
        warm = solve_at(time, warm, memory=memory)
        plain = solve_at(time, plain.params, memory=memory)
        counts.append((warm.num_evals, plain.num_evals))
    from_solutions, from_params = np.sum(counts, axis=0)
    assert from_params >= 1.5 * from_solutions


def test_knowing_that_the_game_is_linear_spares_a_trial():
    solve = lambda time, start: megjax.solve(
        bent, start, args=(MATRIX, -MATRIX @ answer_at(time), 0.0, 0.0)
    )
    earlier = solve(0, ZERO)
    assert earlier.nonlinearity < 1e-10 and solve_at(0, ZERO).nonlinearity > 1e-4
    knowing = solve(1, earlier)
    doubting = solve(1, dataclasses.replace(earlier, nonlinearity=jnp.ones_like(earlier.residual)))
    np.testing.assert_allclose(knowing.params, answer_at(1), atol=1e-5)
    assert knowing.num_evals < doubting.num_evals


def test_a_path_on_which_bounds_come_and_go_loses_nothing():
    def solve(time, start):
        wave = answer_at(time)
        answer = np.maximum(wave, 0)  # Where it is 0, the field pushes against the bound.
        args = MATRIX, answer - wave - MATRIX @ answer
        solution = megjax.solve(affine, start, args=args, projection=megjax.sets.Box(lower=0))
        np.testing.assert_allclose(solution.params, answer, atol=1e-5)
        return solution

    warm = plain = solve(0, ZERO)
    counts = []
    for time in 0.05 * np.arange(1, 31):
        warm, plain = solve(time, warm), solve(time, plain.params)
        counts.append((warm.num_evals, plain.num_evals))
    from_solutions, from_params = np.sum(counts, axis=0)
    assert from_solutions <= 1.1 * from_params


def test_a_solution_is_the_carry_of_a_scan():
    times = 0.02 * np.arange(1, 9)

    def step(earlier, offset):
        solution = megjax.solve(bent, earlier, args=(MATRIX, offset, 0.0, CUBIC))
        return solution, (solution.params, solution.num_evals)

    offsets = np.stack([args_for(answer_at(time))[1] for time in times])
    last, (answers, counts) = jax.lax.scan(step, solve_at(0, ZERO), offsets)
    np.testing.assert_allclose(answers, [answer_at(time) for time in times], atol=1e-5)
    assert last.converged and counts[-1] < 0.7 * counts[0]


def test_the_gradient_is_that_of_the_new_game_alone():
    earlier, answer = solve_at(0.02, solve_at(0, ZERO)), answer_at(0.5)

    def total(offset, shift):
        start = dataclasses.replace(earlier, params=earlier.params + shift)
        return megjax.solve(bent, start, args=(MATRIX, offset, 0.0, CUBIC)).params.sum()

    by_offset, by_start = jax.jit(jax.grad(total, (0, 1)))(args_for(answer)[1], ZERO)
    jacobian = MATRIX + np.diag(3 * CUBIC * answer**2)
    np.testing.assert_allclose(by_offset, -np.linalg.solve(jacobian.T, ZERO + 1), atol=1e-7)
    assert not by_start.any()


@pytest.mark.parametrize("memory", [None, 36], ids=["long basis", "short basis"])
@pytest.mark.parametrize("cause", ["budget", "NaN", "no root"])
def test_it_goes_on_after_a_failure(cause, memory):
    args = {
        "budget": args_for(answer_at(3)),
        "NaN": args_for(np.nan * ZERO),
        "no root": (0 * MATRIX, ZERO + 1, 0.0, 0.0),
    }[cause]
    cold = solve_at(0, ZERO, memory=memory)
    budget = 20 if cause == "budget" else 2000
    failed = quiet_solve(bent, cold, args=args, max_evals=budget, memory=memory)
    assert not failed.converged
    warm = solve_at(0.1, failed, memory=memory)
    assert warm.num_evals <= 2 * solve_at(0.1, failed.params, memory=memory).num_evals


@pytest.mark.parametrize("memory", [None, 36], ids=["long basis", "short basis"])
@pytest.mark.parametrize("change", ["steeper", "flatter", "rotating", "units"])
def test_a_game_that_changed_utterly_costs_little_more_than_a_cold_start(change, memory):
    units = 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, SIZE)
    matrix = {
        "steeper": 1e4 * MATRIX,
        "flatter": 1e-4 * MATRIX,
        "rotating": with_eigenvalues(pairs=10 + 1j * np.linspace(1, 200, SIZE // 2)),
        "units": units[:, None] * MATRIX * units,
    }[change]
    earlier = solve_at(0, ZERO, memory=memory)
    for time in (0.1, 0.2):
        earlier = solve_at(time, earlier, memory=memory)
    # The field barely depends on a param in small units, so errors count in the game's own units.
    weights = units if change == "units" else 1
    # Rounding alone moves one count of "meg" by half, so three games are added up.
    warm_evals = plain_evals = 0
    for answer in map(answer_at, (7, 8, 9)):
        args = matrix, -matrix @ answer, 0.0, 0.0
        warm = megjax.solve(bent, earlier, args=args, memory=memory)
        np.testing.assert_allclose(weights * warm.params, weights * answer, atol=1e-4)
        warm_evals += warm.num_evals
        plain_evals += megjax.solve(bent, earlier.params, args=args, memory=memory).num_evals
    assert warm_evals <= 2 * plain_evals


def test_the_same_game_again_converges_at_once():
    earlier = solve_at(0.02, solve_at(0, ZERO))
    exact = dataclasses.replace(earlier, params=answer_at(0.02))
    assert solve_at(0.02, exact).num_steps == 0


def test_a_fixed_method_takes_the_params_of_a_solution():
    earlier, method = solve_at(0, ZERO), megjax.tune(np.linalg.eigvals(MATRIX) + CUBIC)
    run = lambda start: megjax.solve(affine, start, method, args=(MATRIX, -MATRIX @ answer_at(1)))
    np.testing.assert_array_equal(run(earlier).params, run(earlier.params).params)


def test_a_batch_of_solutions_is_refused():
    batch = jax.tree.map(lambda x: jnp.stack([x] * 3), solve_at(0, ZERO))
    with pytest.raises(ValueError, match=r"`params` is a batch of solutions.*\(3,\).*vmap"):
        solve_at(0, batch)


def test_more_memory_buys_fewer_evaluations():
    """Each of 40 distinct eigenvalues takes a step of Arnoldi, so a long basis ends at once."""
    slopes = np.repeat(np.geomspace(1, 1e3, 40), 125)
    counts = []
    for memory in (32, 100):
        options = {"args": (slopes,), "memory": memory, "scale": None}
        solution = megjax.solve(lambda w, slopes: slopes * (w - 1), 0 * slopes, **options)
        np.testing.assert_allclose(solution.params, 1, atol=1e-5)
        counts.append(solution.num_evals)
    assert counts[1] <= counts[0] / 2


def test_many_leaves_make_a_program_no_larger_than_one():
    def lines(leaves):
        field = lambda p: jax.tree.map(jnp.sinh, p)
        start = [np.ones(100 // leaves)] * leaves
        return jax.jit(lambda w: megjax.solve(field, w)).lower(start).as_text().count("\n")

    assert lines(25) <= 1.5 * lines(1)


TERMS = {
    "box": Box(0, 1),
    "ball": Ball(),
    "balls": Ball(axis=-1),
    "simplex": Simplex(),
    "simplices": Simplex(axis=-1),
    "segments": Simplex(segments=np.array([[0, 0, 1], [1, 1, 0]])),
    "l1": L1(0.3, within=Box(-1, 1)),
    "group": GroupL1(0.5),
    "groups": GroupL1(0.5, axis=-1),
}


def all_pulled(players, targets):
    return jax.tree.map(lambda w: w - targets, players)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_warm_start_under_every_set_and_penalty(dtype, compiled):
    """Each player is pulled to the targets, so their answer is the proximal point of those."""
    solution = dict.fromkeys(TERMS, np.zeros((2, 3), dtype))
    for targets in np.random.default_rng(0).normal(size=(3, 2, 3)).astype(dtype):
        solution = megjax.solve(
            all_pulled, solution, args=(targets,), prox=TERMS, compiled=compiled
        )
        for name, term in TERMS.items():
            is_set = isinstance(term, Box | Ball | Simplex)
            expected = term(targets) if is_set else term(targets, 1.0)
            assert solution.params[name].dtype == dtype
            np.testing.assert_allclose(solution.params[name], expected, atol=1e-4, err_msg=name)


@functools.cache
def first_plan():
    return road.plan_from(road.IDLE, road.START)


class TestPrices:
    @pytest.mark.parametrize("compiled", [False, True])
    def test_a_shifted_plan_costs_less_than_a_cold_one(self, compiled):
        states = road.driven(first_plan(), road.START, 3)
        plans, prices = road.shifted((first_plan().params, first_plan().multipliers), 3)
        warm = road.plan_from(plans, states, multipliers=prices, compiled=compiled)
        found = jax.device_get(warm.params)
        assert max(road.best_gain(found, states, car) for car in range(2)) < 1e-4
        assert road.overlap(found, states).max() < 1e-6
        assert warm.num_evals <= first_plan().num_evals

    @pytest.mark.parametrize("dtype", ["float32", "float64"])
    def test_prices_of_quite_another_game_do_no_harm(self, dtype):
        cases = [families.priced(np.random.default_rng(seed)) for seed in range(12)]
        cases = [case for case in cases if case.start.size == 4]
        assert len(cases) > 3
        for earlier, case in itertools.pairwise(cases):
            found = case.solve(dtype, earlier.solve(dtype))
            assert case.error(found.params) <= families.ALLOWED_ERROR[dtype]

    def test_whole_steps_do_not_lead_to_a_root_that_the_player_would_leave(self):
        """The loss has minima at ±1, and its maximum at 0 is nearer to the start."""
        options = {"inequalities": lambda w: w - 5, "multipliers": megjax.Multipliers(None, 0.0)}
        assert megjax.solve(lambda w: w**3 - w, 0.2, **options).params == pytest.approx(1)

    def test_a_diverged_solve_passes_on_no_prices(self):
        field = lambda w, top: w - jnp.array([0.0, 5.0])
        options = {"inequalities": lambda w, top: jnp.array([w.sum() - top, 2 - w.sum()])}
        with pytest.warns(megjax.ConvergenceWarning, match="DIVERGED.*feasible"):
            failed = megjax.solve(field, np.zeros(2), args=(-5.0,), **options)
        found = megjax.solve(field, failed, args=(3.0,), **options)
        np.testing.assert_allclose(found.params, [-1, 4], atol=1e-6)

    @pytest.mark.parametrize(("dtype", "compiled"), [("float32", False), ("float64", True)])
    def test_prices_that_ran_away_within_a_budget_are_dropped(self, dtype, compiled):
        """The nearest point to (1, 2, 3) with a given sum. A cap below 1.5 is infeasible."""
        field = lambda w, cap: w - jnp.arange(1, 4, dtype=w.dtype)
        options = {
            "projection": megjax.sets.Box(0, 2),
            "equalities": lambda w, cap: w.sum() - 3.5,
            "inequalities": lambda w, cap: w[:2].sum() - cap,
            "compiled": compiled,
        }
        first = quiet_solve(field, np.zeros(3, dtype), args=(2.0,), max_evals=300, **options)
        failed = quiet_solve(field, first, args=(1.0,), max_evals=150, **options)
        assert failed.status == megjax.Status.MAX_EVALS
        # The prices can run off along this direction, which the players do not feel.
        ray = jax.tree.map(lambda x: jnp.asarray(1e4 * x, dtype), megjax.Multipliers(-1.0, 1.0))
        failed = dataclasses.replace(
            failed, multipliers=jax.tree.map(jnp.add, failed.multipliers, ray)
        )
        found = megjax.solve(field, failed, args=(2.0,), max_evals=300, **options)
        np.testing.assert_allclose(found.params, [0.25, 1.25, 2], atol=1e-4)
        assert found.num_evals <= 2 * first.num_evals

    def test_a_solve_in_pieces_keeps_prices_that_only_a_penalty_explains(self):
        matrix = np.random.default_rng(0).normal(size=(8, 16))
        sparse = np.eye(16)[3] - 2 * np.eye(16)[7]
        options = {"equalities": lambda w: matrix @ (w - sparse), "prox": megjax.penalties.L1(1.0)}
        early = quiet_solve(jnp.zeros_like, np.zeros(16), max_evals=60, **options)
        later = quiet_solve(jnp.zeros_like, early, max_evals=4, **options)
        assert not early.converged and abs(early.multipliers.equalities).max() > 0.01
        np.testing.assert_allclose(later.multipliers.equalities, early.multipliers.equalities)

    def test_dependent_constraints_do_not_inflate_the_prices(self):
        """A ceiling and two limits on the slope, whose old prices hold too many of them tight."""
        field = lambda x, now: x - 2 * jnp.sin((now + jnp.arange(20)) / 3)
        limits = lambda x, now: (x - 1, jnp.diff(x) - 0.3, -jnp.diff(x) - 0.3)
        warm = np.zeros(20)
        for now in range(5):
            options = {"args": (now,), "inequalities": limits, "compiled": False}
            warm, cold = (megjax.solve(field, x, **options) for x in (warm, np.zeros(20)))
            np.testing.assert_allclose(warm.params, cold.params, atol=1e-6)
            assert warm.num_evals <= 4 * cold.num_evals
