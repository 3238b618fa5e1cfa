"""`solve` and its checks under `KL`, against logit equilibria that NumPy finds by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import megjax
from benchmarks.problems.logit import LogitGame, field, logit_equilibrium, random_game
from megjax.penalties import KL, L1
from megjax.sets import Simplex

GAME = random_game(10, 0.1)
KNOWN = logit_equilibrium(GAME)
UNIFORM = (np.full(10, 0.1), np.full(10, 0.1))


def terms(game):
    return {"args": (game.payoff,), "prox": KL(game.weight, game.references)}


def solve(game, start=None, **options):
    return megjax.solve(
        field, game.references if start is None else start, **terms(game), **options
    )


def costs(p, values):
    return values


def as_float32(tree):
    return jax.tree.map(np.float32, tree)


def test_the_independent_answer_is_a_fixed_point_of_the_logit_responses():
    for p, cost, reference in zip(KNOWN, field(KNOWN, GAME.payoff), GAME.references, strict=True):
        assert_allclose(p, special.softmax(np.log(reference) - cost / 0.1), atol=1e-12)


@pytest.mark.parametrize("weight", [1.0, 0.1, 1e-2, 1e-3])
@pytest.mark.parametrize("size", [10, 150])
def test_it_finds_the_logit_equilibrium(size, weight):
    game = random_game(size, weight)
    solution = solve(game, rtol=1e-10)
    assert solution.converged
    assert_allclose(solution.params, logit_equilibrium(game), rtol=0, atol=1e-8)


@pytest.mark.parametrize("weight", [1.0, 1e-3])
def test_in_single_precision(weight):
    game = GAME._replace(weight=weight)
    solution = solve(as_float32(game))
    assert solution.converged and solution.params[0].dtype == np.float32
    assert_allclose(solution.params, logit_equilibrium(game), atol=1e-4)


@pytest.mark.parametrize("start", [np.eye(10)[:2], np.zeros((2, 10)), np.full((2, 10), -50.0)])
def test_from_a_vertex_or_from_outside(start):
    assert_allclose(solve(GAME, tuple(start)).params, KNOWN, atol=1e-7)


def test_with_a_method_that_is_given():
    assert_allclose(solve(GAME, method=megjax.Hyperparams(0.2, 0.2, 0.0)).params, KNOWN, atol=1e-6)


@pytest.mark.parametrize("weight", [1e-3, 1.0, 1e3])
def test_a_constant_field_gives_the_softmax(weight):
    values = 5 + min(weight, 1) * GAME.payoff[0]
    reference = GAME.references[0]
    found = megjax.solve(costs, UNIFORM[0], args=(values,), prox=KL(weight, reference)).params
    assert_allclose(found, special.softmax(np.log(reference) - values / weight), atol=1e-6)


@pytest.mark.parametrize("units", [(1e-6, 1e-6), (1e6, 1e6), (1e-4, 1e4)])
def test_each_loss_may_have_its_own_units(units):
    scaled = lambda p, payoff, units: tuple(map(jnp.multiply, units, field(p, payoff)))
    penalty = KL((0.1 * units[0], 0.1 * units[1]), GAME.references)
    solution = megjax.solve(scaled, UNIFORM, args=(GAME.payoff, units), prox=penalty)
    assert_allclose(solution.params, KNOWN, atol=1e-6)


def test_barred_actions_are_as_if_absent():
    allowed = np.arange(10) % 3 > 0
    first, second = GAME.references
    barred = GAME._replace(references=(first * allowed, second))
    x, y = solve(barred, UNIFORM).params
    known = logit_equilibrium(LogitGame(GAME.payoff[allowed], 0.1, (first[allowed], second)))
    assert not x[~allowed].any()
    assert_allclose([*x[allowed], *y], np.concatenate(known), atol=1e-7)
    assert megjax.check_nash(field, (x, y), **terms(barred)).verdict == "certified"
    assert megjax.duality_gap(GAME.payoff, (x, y), prox=terms(barred)["prox"]) < 1e-12
    assert megjax.duality_gap(GAME.payoff, KNOWN, prox=terms(barred)["prox"]) == np.inf


def test_a_weight_of_zero_gives_the_nash_equilibrium():
    assert megjax.duality_gap(GAME.payoff, solve(GAME._replace(weight=0.0)).params) < 1e-7


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_warm_start_follows_the_weight_and_saves_evaluations(dtype):
    # The dense method's count is that of its Jacobians, of which a cold start needs one too.
    solution, warm, cold = solve(jax.tree.map(dtype, random_game(10, 0.02)), method="gmres"), 0, 0
    for weight in (0.0199, 0.0198, 0.0197):
        known = logit_equilibrium(random_game(10, weight))
        game = jax.tree.map(dtype, random_game(10, weight))
        solution = solve(game, solution, method="gmres")
        warm, cold = warm + solution.num_evals, cold + solve(game, method="gmres").num_evals
        assert_allclose(solution.params, known, atol=1e-4 if dtype is np.float32 else 1e-7)
    assert warm < cold


def test_a_shared_limit_gets_its_price():
    """The answer is the softmax of the costs, with the price added to that of the capped action."""
    values, cap = np.array([-1.0, 0.0, 0.5]), lambda p, _: p[0] - 0.4
    solution = megjax.solve(costs, np.ones(3) / 3, args=(values,), prox=KL(0.5), inequalities=cap)
    priced = values + np.array([solution.multipliers.inequalities, 0, 0])
    assert solution.params[0] == pytest.approx(0.4, abs=1e-7)
    assert_allclose(solution.params, special.softmax(-priced / 0.5), atol=1e-6)


def test_derivatives_by_the_weight_and_the_reference_match_differences():
    rng = np.random.default_rng(1)
    reading, direction = rng.normal(size=(2, 2, 10))
    direction *= GAME.references

    def outcome(solver, weight, shift):
        references = tuple(r + shift * d for r, d in zip(GAME.references, direction, strict=True))
        x, y = solver(LogitGame(GAME.payoff, weight, references))
        return reading[0] @ x + reading[1] @ y

    ours = lambda weight, shift: outcome(lambda g: solve(g, UNIFORM).params, weight, shift)
    slopes = jax.jit(jax.grad(ours, (0, 1)))
    for weight in (1.0, 0.1, 1e-2, 1e-3):
        by_weight, by_reference = slopes(weight, 0.0)
        known = lambda more, shift, w=weight: outcome(logit_equilibrium, w * (1 + more), shift)
        difference = (known(1e-4, 0) - known(-1e-4, 0)) / (2e-4 * weight)
        assert by_weight == pytest.approx(difference, rel=1e-4)
        assert by_reference == pytest.approx((known(0, 1e-4) - known(0, -1e-4)) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("convert", [as_float32, lambda tree: tree], ids=["float32", "float64"])
@pytest.mark.parametrize("weight", [100.0, 1.0, 0.1, 1e-2])
def test_check_nash_sees_the_penalty(weight, convert):
    game = GAME._replace(weight=weight)
    check = lambda w: megjax.check_nash(field, convert(w), **terms(convert(game)))
    assert check(logit_equilibrium(game)).verdict == "certified"
    assert check(logit_equilibrium(game._replace(weight=min(weight / 2, 1)))).verdict == "refuted"


def test_a_nearly_pure_strategy_is_certified():
    values = np.arange(10.0)
    for weight in (0.1, 0.03, 1e-3):
        best = special.softmax(-values / weight)
        assert (
            megjax.check_nash(costs, best, args=(values,), prox=KL(weight)).verdict == "certified"
        )


@pytest.mark.parametrize("weight", [0.1, 1e4])
def test_the_curvature_is_that_of_the_entropy(weight):
    game = GAME._replace(weight=weight)
    known = logit_equilibrium(game)
    check = megjax.check_nash(field, known, **terms(game))
    plane = linalg.null_space(np.ones((1, 10)))
    for player, p in enumerate(known):
        least = np.linalg.eigvalsh(plane.T * (weight / p) @ plane)[0]
        assert check.curvature[player] == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(("weight", "verdict"), [(0.4, "refuted"), (0.6, "certified")])
def test_the_entropy_must_outweigh_a_concave_loss(weight, verdict):
    """At the uniform point, the curvature of the loss is -1 and that of the penalty 2 `weight`."""
    assert megjax.check_nash(jnp.negative, np.ones(2) / 2, prox=KL(weight)).verdict == verdict


def gap_by_definition(strategies, weights):
    divergence = lambda p, player: special.rel_entr(p, GAME.references[player]).sum()
    gap = 0
    for player, (p, cost) in enumerate(
        zip(strategies, field(strategies, GAME.payoff), strict=True)
    ):
        weight, best = weights[player], np.eye(10)[cost.argmin()]
        if weight:
            best = special.softmax(np.log(GAME.references[player]) - cost / weight)
        gap += cost @ (p - best) + weight * (divergence(p, player) - divergence(best, player))
    return gap


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_duality_gap_is_the_gain_from_best_responses(dtype):
    strategies = (UNIFORM[0], np.eye(10)[3] / 2 + np.eye(10)[4] / 2)
    payoff, pair, references = jax.tree.map(dtype, (GAME.payoff, strategies, GAME.references))
    weights = np.array([[1.0, 1.0], [0.1, 1e-3], [1e-30, 5.0], [0.0, 0.0]])
    gap = lambda w: megjax.duality_gap(payoff, pair, prox=KL((w[0], w[1]), references))
    known = [gap_by_definition(strategies, w) for w in weights]
    assert_allclose(jax.jit(jax.vmap(gap))(dtype(weights)), known, rtol=100 * np.finfo(dtype).eps)
    one_sided = megjax.duality_gap(payoff, pair, prox=(None, KL(0.3, references[1])))
    assert one_sided == pytest.approx(gap_by_definition(strategies, (0, 0.3)), rel=1e-5)
    slope = gap_by_definition(strategies, (0.3 + 1e-6, 0.3)) - gap_by_definition(
        strategies, (0.3 - 1e-6, 0.3)
    )
    assert jax.grad(gap)(dtype([0.3, 0.3]))[0] == pytest.approx(slope / 2e-6, rel=1e-4)


def test_the_duality_gap_vanishes_at_the_equilibrium_and_takes_only_kl():
    assert megjax.duality_gap(GAME.payoff, KNOWN, prox=terms(GAME)["prox"]) < 1e-14
    for other in (L1(), (KL(1.0), Simplex()), (KL(1.0),)):
        with pytest.raises(TypeError, match="`prox` must be"):
            megjax.duality_gap(GAME.payoff, KNOWN, prox=other)
