"""The optimizers train Flax and Equinox models through those libraries' own loops."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

import megjax
from tests.optim.tools import (
    GAME_ADAM,
    SETTINGS,
    START,
    by_hand,
    calls,
    extrapolated_by_hand,
    game_adam_by_hand,
)

INPUTS = np.random.default_rng(0).normal(size=(8, 4))
TARGETS = INPUTS @ np.arange(4.0)


def loss(predictions):
    return jnp.mean((predictions[:, 0] - TARGETS) ** 2) / 2


def gradient(w):
    return INPUTS.T @ (INPUTS @ w - TARGETS) / len(INPUTS)


@pytest.fixture(params=["meg", "meg_adam", "game_adam", "averaged", "extrapolated"])
def case(request):
    """An optimizer, and the weights of the regression after five calls."""
    iterates = game_adam_by_hand(5, v=gradient, **GAME_ADAM)[1]
    if request.param == "game_adam":
        return megjax.game_adam(**GAME_ADAM), iterates[-1]
    if request.param == "averaged":
        weights = [t * (t + 1) * (t + 2) for t in range(1, 6)]
        return megjax.averaged(megjax.game_adam(**GAME_ADAM)), np.average(iterates, 0, weights)
    if request.param == "extrapolated":
        settings = optax.adamw(0.05, weight_decay=0.1), 4.0, 0.7
        return megjax.extrapolated(*settings), extrapolated_by_hand(5, *settings, v=gradient)[1][-1]
    if request.param == "meg":
        return megjax.meg(*SETTINGS), by_hand(2, *SETTINGS, v=gradient)[-1]
    return megjax.meg_adam(0.1), calls(megjax.meg_adam(0.1), 4, gradient)[0][3]


def test_flax_train_state(case):
    optimizer, expected = case
    model = nn.Dense(1, use_bias=False)
    state = TrainState.create(
        apply_fn=model.apply, params={"params": {"kernel": START[:, None]}}, tx=optimizer
    )

    @jax.jit
    def train(state):
        grads = jax.grad(lambda params: loss(state.apply_fn(params, INPUTS)))(state.params)
        return state.apply_gradients(grads=grads)

    for _ in range(5):
        state = train(state)
    iterate = megjax.eval_params(state.opt_state, state.params)
    assert_allclose(iterate["params"]["kernel"][:, 0], expected, atol=1e-12)


def test_flax_nnx_optimizer(case, nnx):
    tx, expected = case
    init = lambda *_: jnp.array(START[:, None])
    model = nnx.Linear(4, 1, use_bias=False, kernel_init=init, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def train(model, optimizer):
        optimizer.update(model, nnx.grad(lambda model: loss(model(INPUTS)))(model))

    for _ in range(5):
        train(model, optimizer)
    params = nnx.as_pure(nnx.state(model, nnx.Param))
    iterate = megjax.eval_params(nnx.as_pure(optimizer.opt_state), params)
    assert_allclose(iterate["kernel"][:, 0], expected, atol=1e-12)
    assert_allclose(megjax.eval_params(optimizer, model)(INPUTS)[:, 0], INPUTS @ expected)
    assert_allclose(model.kernel[...], params["kernel"], atol=0)
    with pytest.raises(TypeError, match=r"eval_params\(optimizer, model\)"):
        megjax.eval_params(optimizer, params)


def test_equinox_model_with_leaves_that_are_not_arrays(case):
    optimizer, expected = case
    model = eqx.nn.MLP(4, 1, 1, depth=0, use_final_bias=False, key=jax.random.key(0))
    model = eqx.tree_at(lambda m: m.layers[0].weight, model, jnp.array(START[None]))
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def train(model, state):
        grads = eqx.filter_grad(lambda model: loss(jax.vmap(model)(INPUTS)))(model)
        updates, state = optimizer.update(grads, state, model)
        return eqx.apply_updates(model, updates), state

    for _ in range(5):
        model, state = train(model, state)
    assert_allclose(megjax.eval_params(state, model)(INPUTS[0]), INPUTS[0] @ expected, atol=1e-12)


def test_game_muon_trains_an_equinox_model_with_a_mask_that_is_a_model():
    model = eqx.nn.MLP(4, 1, 8, depth=2, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    mask = jax.tree.map(lambda leaf: leaf.ndim > 1, params)
    objective = lambda params: loss(jax.vmap(eqx.combine(params, rest))(INPUTS))
    for make in (megjax.game_muon, megjax.game_adam):
        optimizer = make(0.01, weight_decay=0.01, mask=mask)
        run = calls(optimizer, 300, jax.grad(objective), params)
        last, state = jax.tree.map(lambda leaf: leaf[-1], run)
        assert objective(megjax.eval_params(state, last)) < objective(params) / 100


def test_batch_statistics_advance_once_and_at_the_iterate():
    norm = nn.BatchNorm(use_running_average=False, momentum=0.9, use_scale=False, use_bias=False)

    def normalized_loss(w, stats):
        outputs, stats = norm.apply(stats, INPUTS @ w[:, None], mutable="batch_stats")
        return loss(outputs), stats

    stats = {"batch_stats": {"mean": np.zeros(1), "var": np.ones(1)}}
    optimizer, field = megjax.meg(*SETTINGS), jax.grad(normalized_loss, has_aux=True)
    step = jax.jit(lambda *args: megjax.step(optimizer, field, *args, has_aux=True))
    *_, stats = step(START, optimizer.init(START), stats)
    outputs = INPUTS @ START
    expected = {"mean": 0.1 * outputs.mean(), "var": 0.9 + 0.1 * outputs.var()}
    for name, value in expected.items():
        assert_allclose(stats["batch_stats"][name], value, rtol=1e-6)
