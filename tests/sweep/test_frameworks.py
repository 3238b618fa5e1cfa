"""`sweep_loop` takes the models of Flax and Equinox with their optimizers, as they are."""

import functools
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose

import megjax
from tests.sweep.tools import ONE, plain_loop

X = np.linspace(-1, 1, 12, dtype=np.float32).reshape(6, 2) ** 3
Y = X[:, :1] - X[:, 1:] ** 2
POINTS = [{"rate": 0.1}, {"rate": 0.003}]


@pytest.fixture(autouse=True)
def as_a_user():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def check(init, step, metric):
    """Compares each point with a plain loop, and returns the first seed of the best carry."""
    result = megjax.sweep_loop(init, step, POINTS, metric=metric, num_steps=3, devices=ONE)
    expected = [metric(list(plain_loop(init, step, point, 0, 3))[-1]) for point in POINTS]
    assert_allclose(result.final[:, 0], expected, rtol=1e-4)
    first = lambda x: jnp.asarray(x[0]) if isinstance(x, np.ndarray | jax.Array) else x
    best = jax.tree.map(first, result.best_params)
    assert_allclose(metric(best), min(expected), rtol=1e-4)
    return best, result.best


def test_an_nnx_optimizer_holds_the_points_rate_and_can_train_on(nnx):
    class Network(nnx.Module):
        def __init__(self, rngs):
            self.linear = nnx.Linear(2, 1, use_bias=False, rngs=rngs)
            self.norm, self.dropout = nnx.BatchNorm(1, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)

        def __call__(self, x, training):
            x = self.norm(self.linear(x), use_running_average=not training)
            return self.dropout(x, deterministic=not training)

    def init(key, rate):
        model = Network(nnx.Rngs(key))
        return model, nnx.Optimizer(model, megjax.game_adam(2 * rate), wrt=nnx.Param)

    @nnx.jit
    def update(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(X, True) - Y) ** 2))(model))

    def step(carry, key, t, rate):
        update(*carry)
        return carry

    metric = lambda carry: jnp.mean((carry[0](X, False) - Y) ** 2)
    best, point = check(init, step, metric)
    further = list(plain_loop(init, step, point, 0, 4))[-1]
    assert_allclose(metric(step(best, None, 3, **point)), metric(further), rtol=1e-4)


def test_a_train_state_holds_the_points_optimizer_and_counts_from_a_python_zero():
    def init(key, rate):
        params = {"w": jax.random.normal(key, (2, 1))}
        return TrainState.create(apply_fn=jnp.matmul, params=params, tx=optax.sgd(rate))

    loss = lambda state, params: jnp.mean((state.apply_fn(X, params["w"]) - Y) ** 2)
    step = lambda state, *_, rate: state.apply_gradients(
        grads=jax.grad(loss, 1)(state, state.params)
    )
    best, _ = check(init, step, lambda state: loss(state, state.params))
    assert best.step == 3


def test_tied_nnx_weights_are_refused_until_they_are_split(nnx):
    def tied(key, rate):
        first, second = (nnx.Linear(2, 2, rngs=nnx.Rngs(key)) for _ in range(2))
        second.kernel = first.kernel
        return first, second

    def step(carry, key, t, rate):
        first, second = nnx.merge(*carry)
        first.kernel[...] *= rate
        return nnx.split((first, second))

    with pytest.raises(ValueError, match=r"kernel` are one NNX variable.*nnx\.split"):
        megjax.sweep_loop(tied, step, POINTS, metric=abs, num_steps=1)
    init = lambda key, rate: nnx.split(tied(key, rate))
    check(init, step, lambda carry: jnp.abs(nnx.merge(*carry)[1].kernel[...]).sum())


def test_an_equinox_model_keeps_its_functions_and_its_python_numbers():
    def init(key, rate):
        layers = [eqx.nn.Linear(2, 1, key=key), eqx.nn.Lambda(jnp.tanh), eqx.nn.Dropout(0.2)]
        model = eqx.nn.Sequential(layers)
        return model, optax.adam(rate).init(eqx.filter(model, eqx.is_array))

    def loss(model, key):
        return jnp.mean((jax.vmap(lambda x: model(x, key=key))(X) - Y) ** 2)

    @eqx.filter_jit
    def update(model, state, key, rate):
        updates, state = optax.adam(rate).update(eqx.filter_grad(loss)(model, key), state)
        return eqx.apply_updates(model, updates), state

    step = lambda carry, key, t, rate: update(*carry, key, jnp.asarray(rate))
    best, _ = check(init, step, lambda carry: loss(eqx.nn.inference_mode(carry[0]), None))
    assert best[0].layers[2].p == 0.2 and best[0].layers[2].inference is False


def test_the_recipe_for_grain_runs_and_resumes_at_the_right_batch(tmp_path, monkeypatch):
    pytest.importorskip("grain")
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs" / "sweep-data.md").read_text("utf-8")
    recipe = {"__name__": __name__}
    exec(re.search(r"^```text\n(.*?)^```", page, re.M | re.S)[1], recipe)
    init, step = lambda key, rate: jnp.zeros((64, 10)), recipe["step"]
    *_, expected = plain_loop(init, step, {"rate": 1.0}, 0, 30, batches=iter(recipe["dataset"]))
    for name in ("data", "dataset"):
        options = {"data": recipe[name], "metric": jnp.sum, "checkpoint": name, "devices": ONE}
        for num_steps in (20, 30):
            result = megjax.sweep_loop(init, step, {"rate": [1.0]}, num_steps=num_steps, **options)
        assert_allclose(result.best_params[0], expected, atol=1e-5)


def test_each_point_of_the_tutorials_gan_matches_a_plain_loop():
    """It has a loader, a score from SciPy, BatchNorm, a gradient penalty and an average."""
    page = (Path(__file__).parents[2] / "docs" / "tutorials" / "sweep.md").read_text("utf-8")
    gan = {"__name__": __name__}
    for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[:3]:
        exec(block, gan)
    grid = {"g_rate": [1e-3, 1e-2], "c_rate": [2e-3, 2e-2], "penalty": [0.1, 10.0]}
    init, step = (functools.partial(gan[name], method=optax.adamw) for name in ("init", "step"))
    stats = lambda carry: carry[2]["BatchNorm_0"]["var"]
    options = {"data": gan["loader"], "evaluate": gan["error"], "report": stats, "devices": ONE}
    result = megjax.sweep_loop(init, step, grid, num_steps=4, **options)
    init, step, error = jax.jit(init), jax.jit(step), gan["error"]
    for index in np.ndindex(2, 2, 2):
        point = {name: values[i] for (name, values), i in zip(grid.items(), index, strict=True)}
        *_, carry = plain_loop(init, step, point, 0, 4, batches=gan["loader"](0))
        assert_allclose(result.final[index], error(carry), rtol=1e-4)
        assert_allclose(result.reports[index][0], stats(carry), rtol=1e-4)
    assert np.diff(np.sort(result.final.ravel())).min() > 1e-3, "Each keyword must matter."
