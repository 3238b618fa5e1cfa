"""The dense method: its smoothed sets, its path, the branch that it stays on, and `nearest`."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import megjax
from benchmarks.problems import saddle_form
from benchmarks.problems._programs import generated_program, rescale_program
from megjax._core.projection import Terms, apply_terms
from megjax._core.smoothing import apply_smoothed
from megjax.penalties import KL, L1, GroupL1
from megjax.sets import Ball, Box, Simplex

SHAPE = (3, 4)
SEGMENTS = np.array([[0, 0, 1, 1], [1, 2, 2, 2], [0, 1, 2, 2]])
TERMS = {
    "box": Terms(Box([-0.5, 0.0, -np.inf, 0.2], [0.5, np.inf, 0.1, 0.2])),
    "clip": Terms(lambda w: jnp.clip(w, -0.3, jnp.array([[0.1, 0.5, 1.0, jnp.inf]]))),
    "ball": Terms(Ball(1.0, 0.1)),
    "balls": Terms(Ball(np.array([0.0, 1.0, np.inf]), axis=-1)),
    "simplex": Terms(Simplex(2.0)),
    "simplices": Terms(Simplex(np.array([1.0, 0.0, 30.0]), axis=-1)),
    "segments": Terms(Simplex(segments=SEGMENTS)),
    "lasso": Terms(None, L1(0.5, 0.1, ridge=0.2, within=Box(-0.4, 1.0))),
    "groups": Terms(None, GroupL1(1.5, axis=-1)),
    "entropy": Terms(None, KL(0.3)),
}


def affine(w, matrix, offset):
    return (matrix @ w.ravel() + offset).reshape(w.shape)


@pytest.mark.parametrize("name", TERMS)
def test_smoothing_vanishes_into_the_proximal_map_and_has_a_true_derivative(name):
    rng, terms, steps = np.random.default_rng(0), TERMS[name], jnp.full(SHAPE, 0.7)
    point, direction = rng.normal(size=(2, *SHAPE))

    @jax.jit
    def smoothed(z, amount):
        function = lambda z: apply_smoothed(terms, z, steps, jnp.full(SHAPE, amount))
        return jax.jvp(function, (z,), (direction,))

    exact = jax.jit(lambda z: apply_terms(terms, z, steps))(point)
    np.testing.assert_allclose(smoothed(point, 0.0)[0], exact, atol=1e-12)
    np.testing.assert_allclose(smoothed(point, 1e-8)[0], exact, atol=1e-4)
    value, slope = smoothed(point, 0.05)
    ahead, behind = (smoothed(point + h * direction, 0.05)[0] for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-7)
    if terms.projection is not None:
        np.testing.assert_allclose(jax.jit(lambda w: terms.projection(w))(value), value, atol=1e-12)


def test_a_smoothed_bound_is_on_the_central_path():
    point = jnp.array([-1e6, -1.0, 0.0, 2.0])
    found = Box(0.0).smoothed(point, None, jnp.full(4, 0.01))
    np.testing.assert_allclose(found * (found - point), 0.01, rtol=1e-12)


@pytest.mark.parametrize("name", TERMS)
def test_one_jacobian_or_two_solve_an_affine_game(name):
    terms = TERMS[name]

    @jax.jit
    def by_extragradient(matrix, offset):
        def step(w, _):
            move = lambda at: w - 0.1 * affine(at, matrix, offset)
            prox = lambda z: apply_terms(terms, z, jnp.full(SHAPE, 0.1))
            return prox(move(prox(move(w)))), None

        return jax.lax.scan(step, jnp.zeros(SHAPE), length=1500)[0]

    for seed in range(3):
        rng = np.random.default_rng(seed)
        twist = rng.normal(size=(12, 12)) / 2
        args = twist - twist.T + 0.3 * np.eye(12), 2 * rng.normal(size=12)
        found = megjax.solve(affine, np.zeros(SHAPE), args=args, **terms._asdict())
        np.testing.assert_allclose(found.params, by_extragradient(*args), atol=1e-6)
        assert found.num_steps <= 2


def test_a_projection_that_cannot_be_smoothed_still_solves():
    onto_disc = lambda w: w / jnp.maximum(jnp.linalg.norm(w), 1)
    assert apply_smoothed(Terms(onto_disc), *[jnp.ones(2)] * 3) is None
    found = megjax.solve(
        lambda w: w - np.array([3.0, 4.0]), np.ones(2), "newton", projection=onto_disc
    )
    np.testing.assert_allclose(found.params, [0.6, 0.8], rtol=1e-7)


@pytest.mark.parametrize("quadratic", [False, True])
def test_programs_take_at_most_two_steps_in_any_units(quadratic):
    for seed in range(10):
        case = rescale_program(generated_program(seed, quadratic), seed, decades=3)
        game = saddle_form(case.program)
        found = megjax.solve(game.field, game.start, args=game.args, projection=game.projection)
        assert case.error(found.params[0]) < 1e-6
        assert found.num_steps <= 2


def test_the_simplex_of_optax_is_smoothed_like_our_own():
    game = megjax.games.kuhn_poker()
    of_optax, ours = (
        megjax.solve(game.field, game.params, args=game.args, projection=(onto, onto))
        for onto in (optax.projections.projection_simplex, megjax.sets.Simplex())
    )
    x, y = of_optax.params
    assert x @ game.args[0] @ y == pytest.approx(1 / 18, abs=1e-7)
    assert of_optax.num_steps == ours.num_steps <= 2


def payoffs(p, first, second):
    return -first @ p[1], -second.T @ p[0]


@pytest.mark.parametrize("size", [10, 40])
def test_general_sum_matrix_games_end_where_nobody_gains(size):
    start = (np.full(size, 1 / size),) * 2
    for seed in range(4):
        first, second = np.random.default_rng(seed).normal(size=(2, size, size))
        x, y = megjax.solve(
            payoffs, start, args=(first, second), projection=Simplex(axis=-1)
        ).params
        assert (first @ y).max() - x @ first @ y < 1e-6
        assert (x @ second).max() - x @ second @ y < 1e-6


def test_a_start_next_to_a_mixed_equilibrium_returns_it():
    field = lambda p, a: (-jnp.array([a, 1.0]) * p[1], -jnp.array([1.0, 2.0]) * p[0])
    start = np.array([2 / 3, 1 / 3]), np.array([1 / 3, 2 / 3])
    for a in (2.00001, 2.002):
        x, y = megjax.solve(field, start, args=(a,), projection=Simplex(axis=-1)).params
        np.testing.assert_allclose([x[0], y[0]], [2 / 3, 1 / (1 + a)], rtol=1e-9)


def logit_responses(p):
    return p - jax.nn.sigmoid(3 * jnp.array([3 * p[1] - 1, 3 * p[0] - 2]))


def test_a_start_next_to_an_unstable_equilibrium_returns_it():
    found = megjax.solve(logit_responses, np.array([0.61475, 0.38526]))
    np.testing.assert_allclose(found.params, [0.614744, 0.385256], atol=1e-6)


def test_nearest_reaches_an_unstable_equilibrium_that_the_default_leaves():
    start = np.array([0.66, 0.42])
    found = megjax.solve(logit_responses, start, nearest=True)
    np.testing.assert_allclose(found.params, [0.614744, 0.385256], atol=1e-6)
    assert megjax.solve(logit_responses, start).params[0] > 0.99


def growth_path(path, order, signs):
    """With logarithmic utility and full depreciation, a share 0.3 × 0.95 of output is saved."""
    capital, consumption = path
    output = jnp.concatenate([jnp.array([0.05]), capital[:-1]]) ** 0.3
    following = jnp.append(consumption[1:], (1 - 0.3 * 0.95) * capital[-1] ** 0.3)
    resources = capital + consumption - output
    euler = following / consumption - 0.95 * 0.3 * capital**-0.7
    return signs[:, None] * jnp.stack([resources, euler])[order]


def test_nearest_ignores_the_order_and_the_signs_of_the_equations():
    exact = list(itertools.accumulate(range(100), lambda k, _: 0.285 * k**0.3, initial=0.05))[1:]
    start = np.stack([np.full(100, 0.17), np.full(100, 0.42)])
    for order, signs in itertools.product([(0, 1), (1, 0)], [(1, 1), (1, -1), (-1, 1), (-1, -1)]):
        args = np.array(order), np.array(signs, float)
        found = megjax.solve(growth_path, start, args=args, nearest=True, compiled=False)
        np.testing.assert_allclose(found.params[0], exact, rtol=1e-6)
        assert found.num_steps <= 7


@pytest.mark.parametrize("root", [2.0, np.pi])
def test_nearest_finds_a_double_root(root):
    field = lambda u: jnp.array([(u[0] - root) ** 2, u[0] + u[1]])
    found = megjax.solve(field, np.zeros(2), nearest=True)
    np.testing.assert_allclose(found.params, [root, -root], rtol=1e-7)


def test_nearest_fails_where_there_is_no_zero():
    with pytest.warns(megjax.ConvergenceWarning, match="did not converge"):
        assert not megjax.solve(lambda w: w**2 + 1, 3.0, nearest=True).converged


def test_nearest_ends_when_the_budget_allows_no_further_jacobian():
    with pytest.warns(megjax.ConvergenceWarning, match="MAX_EVALS"):
        found = megjax.solve(lambda w: w**2 + 1, np.full(20, 3.0), nearest=True, max_evals=100)
    assert 80 <= found.num_evals <= 100


def test_a_batch_of_starts_finds_every_equilibrium():
    diagonal = np.linspace(0.02, 0.98, 12)
    starts = np.stack([diagonal, diagonal**2], 1)
    found = jax.vmap(lambda start: megjax.solve(logit_responses, start, nearest=True))(starts)
    sigmoid = scipy.special.expit
    excess = lambda x: x - sigmoid(9 * sigmoid(9 * x - 6) - 3)
    roots = [scipy.optimize.brentq(excess, *ends) for ends in [(0, 0.3), (0.3, 0.8), (0.8, 1)]]
    reached = np.unique(np.round(found.params[found.converged, 0], 5))
    np.testing.assert_allclose(reached, roots, atol=1e-5)


@pytest.mark.parametrize("method", ["meg", megjax.Hyperparams(0.1, 0.1, 0.0)])
def test_nearest_refuses_a_method_that_follows_the_dynamics(method):
    with pytest.raises(ValueError, match="`nearest=True` needs a method"):
        megjax.solve(logit_responses, np.zeros(2), method, nearest=True)


def test_a_users_prox_gets_a_step_that_does_not_underflow():
    shrink = lambda w, step: w * jnp.maximum(1 - 0.5 * step / jnp.linalg.norm(w), 0)
    target = np.float32([3, 4])
    found = megjax.solve(lambda w: w - target, np.zeros(2, np.float32), prox=shrink)
    np.testing.assert_allclose(found.params, [2.7, 3.6], rtol=1e-5)


def test_l1_shrinks_the_modulus_of_complex_params():
    def answer(weight):
        target = np.array([3 + 4j, 0.3j], np.complex64)
        return megjax.solve(lambda w: w - target, 0 * target, prox=L1(weight)).params

    np.testing.assert_allclose(answer(1.0), [2.4 + 3.2j, 0], rtol=1e-5)
    slope = jax.jvp(lambda z: L1(1.0)(z, 1.0), (jnp.array(3 + 4j),), (jnp.array(-4 + 3j),))[1]
    np.testing.assert_allclose(slope, 0.8 * (-4 + 3j))


@pytest.mark.parametrize("condition", [1e2, 1e6])
def test_an_ill_conditioned_box_gives_the_answer_or_a_warning(condition):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        turn = np.linalg.qr(rng.normal(size=(12, 12)))[0]
        matrix = turn * np.geomspace(1 / condition, 1, 12) @ turn.T
        answer = np.r_[1.0, rng.uniform(-0.8, 0.8, 11)]
        offset = -matrix @ answer - np.eye(12)[0]
        args = np.float32(matrix), np.float32(offset)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = megjax.solve(affine, np.zeros(12, "f4"), args=args, projection=Box(-1, 1))
        assert caught or abs(found.params - answer).max() < 0.01
        assert not caught or condition > 1e4
