"""The benchmarks' traffic, poker and prices, against answers that are known in closed form."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
import scipy.sparse

from benchmarks import problems
from benchmarks.constraints import _real_constraints
from benchmarks.problems import prices, sequence_form, traffic
from benchmarks.speed import _small_games

KUHN = sequence_form.generated_poker()


def stored(name, matrix):
    matrix = scipy.sparse.coo_array(matrix)
    parts = {"row": matrix.row, "col": matrix.col, "val": matrix.data, "shape": matrix.shape}
    return {f"{name}_{part}": value for part, value in parts.items()}


def test_traffic_is_read_and_reaches_its_flows(tmp_path):
    net = traffic.generated_traffic()
    np.savez(tmp_path / "traffic_toy.npz", **vars(net), **stored("B", net.B))
    loaded = traffic.load_traffic(tmp_path / "traffic_toy.npz")
    np.testing.assert_equal(vars(loaded), vars(net) | {"name": "toy"})
    assert net.error([110, 190, 310, 190]) == pytest.approx(0.1)
    np.testing.assert_allclose(traffic.solve_traffic(net).params, [100, 200, 300, 200], rtol=1e-6)


def test_the_linear_program_finds_the_value_of_kuhn_poker_and_valid_plans():
    plans = sequence_form.linear_program(KUHN)
    assert plans[0] @ KUHN.A @ plans[1] == pytest.approx(-1 / 18)
    assert KUHN.exploitability(plans) == pytest.approx(0, abs=1e-12)
    game = sequence_form.poker_game(KUHN)
    np.testing.assert_allclose(np.hstack(game["equalities"](plans)), 0, atol=1e-12)
    np.testing.assert_allclose(game["field"](plans), [-KUHN.A @ plans[1], plans[0] @ KUHN.A])


def test_exploitability_is_the_gain_of_the_best_pure_plans():
    rng = np.random.default_rng(0)
    weights = rng.uniform(size=(2, 13))
    x, y = (own.plan(own.shares(w)) for own, w in zip(KUHN.players, weights, strict=True))
    choices = [np.append(1, np.eye(2)[list(c)]) for c in itertools.product((0, 1), repeat=6)]
    first, second = (np.array([own.plan(c) for c in choices]) for own in KUHN.players)
    expected = max(first @ KUHN.A @ y) - min(second @ (x @ KUHN.A))
    assert KUHN.exploitability(weights) == pytest.approx(expected)


@pytest.mark.parametrize("predictive", [False, True])
def test_cfr_plus_approaches_the_value_of_kuhn_poker(predictive):
    x, y = next(itertools.islice(sequence_form.cfr_plus(KUHN, 1, predictive), 499, None))
    assert x @ KUHN.A @ y == pytest.approx(-1 / 18, abs=1e-4)
    assert KUHN.exploitability((x, y)) < 1e-3


def test_poker_is_read_from_its_file(tmp_path):
    sets = {"sets0": [[0, 1, 2], [1, 3, 2]], "sets1": [[0, 1, 4]]}
    np.savez(tmp_path / "poker_toy.npz", **stored("A", np.eye(5)), **sets, value=0.5)
    poker = sequence_form.load_poker(tmp_path / "poker_toy.npz")
    rows = [[1, 0, 0, 0, 0], [-1, 1, 1, 0, 0], [0, -1, 0, 1, 1]]
    assert (poker.name, poker.players[0].matrix().toarray().tolist()) == ("toy", rows)


@pytest.mark.parametrize("quadratic", [False, True])
def test_the_multipliers_of_a_repeated_row_are_not_unique(quadratic):
    program = problems.generated_program(quadratic=quadratic)
    x, y = prices.highs_answer(program)
    force = program.P @ x + program.c + y @ program.one_sided()[0]
    assert program.error(x) < 1e-9
    np.testing.assert_allclose(np.clip(x - force, program.lb, program.ub), x, atol=1e-8)
    np.testing.assert_array_equal(prices.unique_multipliers(program), y)
    repeated = {key: getattr(program, key)[[0, 0, 1, 2, 3, 4, 5]] for key in "Alu"}
    found = prices.unique_multipliers(dataclasses.replace(program, **repeated))
    np.testing.assert_allclose(found, [np.nan, np.nan, *y[1:]], atol=1e-8)


def test_the_least_budget_is_within_one_step_of_the_need():
    assert 700 <= _real_constraints.least_budget(lambda budget: budget >= 700) < 700 * 2**0.25
    assert _real_constraints.least_budget(lambda budget: False) is None


def test_the_planted_answers_of_the_batch_of_programs_are_their_minima():
    batch = _small_games.quadratic_programs(3)
    for *program, answer in zip(*map(np.asarray, batch.data), batch.expected, strict=True):
        curvature, cost, rows, bounds = program
        free = np.full(cost.size, np.inf)
        limits = np.full(bounds.size, -np.inf), bounds, -free, free
        found, _ = prices.highs_answer(problems.Program("", curvature, cost, 0, rows, *limits, 0))
        np.testing.assert_allclose(found, answer, atol=1e-4)


def test_optimistix_finds_the_outputs_and_gradients_of_the_batch_of_cournot_games():
    outputs, gradients = _small_games.cournot_games(3)
    newton = _small_games.COURNOT_PEERS["optimistix's Newton"].solve
    for batch, solver in ((outputs, newton), (gradients, _small_games.gradient_of_total(newton))):
        found = jax.jit(jax.vmap(solver, (0, None)))(batch.data, 1e-10)
        assert batch.errors(found).max() < 1e-9
    assert (outputs.errors(np.full((3, 5), np.nan)) == np.inf).all()
