"""`game_adam` with a `prox` rests where the penalty balances the field."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import megjax
from benchmarks.problems import logit
from megjax.penalties import KL, L1, GroupL1
from megjax.sets import Ball, Box, Simplex
from tests.optim.tools import START, calls, field, one_call, steps

GAME = logit.random_game(5, 0.1)
TARGET = np.array([3.0, 0.5, -2.0, -0.2])


def settled(optimizer, count, v, start):
    path, states = steps(optimizer, count, v, start)
    return jax.tree.map(lambda x: x[-1], megjax.eval_params(states, path))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_finds_logit_equilibria_from_a_vertex_and_drops_no_step(dtype):
    payoff, references = jax.tree.map(dtype, (GAME.payoff, GAME.references))

    def run(weight):
        optimizer = megjax.game_adam(0.01, prox=KL(weight, references))
        start = tuple(np.eye(5, dtype=dtype)[:2])
        _, states = steps(optimizer, 3000, lambda p: logit.field(p, payoff), start)
        return jnp.stack(states.iterate)[:, -1], states.dropped[-1]

    weights = [1.0, 0.1, 0.01]
    found, dropped = jax.vmap(run)(dtype(weights))
    known = [logit.logit_equilibrium(GAME._replace(weight=weight)) for weight in weights]
    assert found.dtype == dtype and not dropped.any()
    assert_allclose(found, known, atol=1e-4 if dtype is np.float32 else 1e-8)


def test_the_derivative_of_a_run_is_that_of_the_softmax():
    def last(weight):
        optimizer = megjax.game_adam(0.05, prox=KL(weight))
        return settled(optimizer, 1500, lambda p: TARGET, np.ones(4) / 4)[1]

    p = special.softmax(-TARGET / 2)
    assert jax.grad(last)(2.0) == pytest.approx(p[1] * (TARGET[1] - p @ TARGET) / 4, rel=1e-6)


def test_each_player_may_have_a_penalty_a_function_or_a_set_in_any_units():
    slopes = np.array([1e-3, 1.0, 1e3, 1.0])
    soft = lambda w, step: w * jnp.maximum(1 - step / jnp.maximum(abs(w), step), 0)
    terms = {
        "prox": (L1(slopes), soft, GroupL1(1.0), None),
        "projection": (None, None, None, Box(-1, 1)),
    }
    pull = lambda p: (slopes * (p[0] - TARGET), *(w - TARGET for w in p[1:]))
    found = settled(megjax.game_adam(0.02, **terms), 3000, pull, (np.ones(4),) * 4)
    shrunk = TARGET * (1 - 1 / np.linalg.norm(TARGET))
    assert_allclose(found, [[2, 0, -1, 0]] * 2 + [shrunk, TARGET.clip(-1, 1)], atol=1e-4)
    assert not found[0][1::2].any()


def test_a_projection_is_its_special_case_with_the_same_state():
    projected = calls(megjax.game_adam(0.1, projection=Simplex()), 20)
    for prox in (Simplex(), KL(0.0)):
        chex.assert_trees_all_close(
            calls(megjax.game_adam(0.1, prox=prox), 20), projected, atol=1e-12
        )


def test_a_bad_gradient_or_a_rate_of_zero_moves_nothing():
    optimizer = megjax.game_adam(lambda t: 0.1 * (t > 0), prox=KL(1.0))
    spoil = lambda i, g: jnp.where(i == 3, jnp.nan, g)
    start = np.array([0.7, 0.1, 0.1, 0.1])
    path, states = calls(optimizer, 5, field, start, spoil=spoil)
    assert_allclose([path[0], states.iterate[0]], [start, start], atol=1e-15)
    assert_array_equal([path[3], states.iterate[3]], [path[2], states.iterate[2]])
    assert states.dropped[-1] == 1 and np.isfinite(path).all() and (path[4] != path[3]).all()


@pytest.mark.parametrize(
    "terms",
    [
        {"prox": KL((0.1, 0.2), GAME.references)},
        {"prox": L1((0.1, 0.2), GAME.references, within=Box((0.0, 0.1), 1.0))},
        {"projection": Simplex((1.0, 2.0), axis=-1)},
        {"projection": Ball((0.1, 0.2), GAME.references, axis=-1)},
    ],
    ids=["KL", "L1", "Simplex", "Ball"],
)
def test_a_term_that_was_written_for_all_players_serves_each_in_a_partition(terms):
    optimizer = megjax.game_adam(0.05, **terms)
    apart = optax.partition({"x": optimizer, "y": optimizer}, ("x", "y"))
    path = lambda o: calls(o, 3, lambda p: logit.field(p, GAME.payoff), GAME.references)[0]
    assert_allclose(path(apart), path(optimizer), atol=1e-12)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="`prox` must be a function"):
        megjax.game_adam(0.1, prox=0.1)
    with pytest.raises(ValueError, match="one `prox`"):
        megjax.game_adam(0.1, prox=KL(1.0), projection=Simplex()).init(START)
    optimizer = megjax.game_adam(0.1, prox=L1())
    with pytest.raises(ValueError, match="`prox`, `game_adam` needs `params`"):
        optimizer.update(START, optimizer.init(START))
    with pytest.raises(ValueError, match="without a `projection` or a `prox`"):
        one_call(optimizer, START, megjax.game_adam(0.1).init(START))
