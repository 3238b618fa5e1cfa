"""`game_muon` is optax's Muon with a look-ahead, on the matrix that each kind of layer applies."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from optax.contrib import MuonDimensionNumbers

import megjax
from megjax._optim.muon import matrix_shape
from tests.optim.tools import calls, one_call

RNG = np.random.default_rng(0)
SHAPES = {"dense": (6, 8), "kernel": (2, 2, 3, 6), "thin": (8, 2), "bias": (8,), "scalar": ()}
PARAMS = {name: RNG.normal(size=shape) for name, shape in SHAPES.items()}


def field(params):
    return jax.tree.map(lambda w: jnp.sin(3 * w) + w, params)


def evened(step):
    """Muon's five polynomial steps, applied to the singular values."""
    matrix = np.reshape(step, (-1, step.shape[-1]))
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    values /= np.linalg.norm(values)
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return 0.4 * max(matrix.shape) ** 0.5 * ((left * values) @ right).reshape(step.shape)


def test_it_is_adamw_with_a_look_ahead_and_with_muon_on_the_matrices():
    rate, mask = optax.linear_schedule(0.125, 0.0, 8), {n: n != "bias" for n in SHAPES}
    ours = megjax.game_muon(rate, lookahead=4.0, smoothing=0.7, weight_decay=0.1, mask=mask)
    path, states = calls(ours, 4, field, PARAMS)
    iterates = jax.jit(megjax.eval_params)(states, path)
    for name, w in PARAMS.items():
        lead = mu = nu = 0
        for t in range(4):
            g = np.sin(3 * (w + lead)) + w + lead
            mu, nu = 0.5 * mu + 0.5 * g, 0.999 * nu + 0.001 * g**2
            step = mu / (1 - 0.5 ** (t + 1)) / (np.sqrt(nu / (1 - 0.999 ** (t + 1))) + 1e-8)
            step = evened(step) if name in ("dense", "kernel") else step
            u = -0.125 * (1 - t / 8) * (step + 0.1 * mask[name] * w)
            w, lead = w + u, 0.7 * lead + 1.2 * u
        assert_allclose([path[name][-1], iterates[name][-1]], [w + lead, w], atol=1e-6)


def test_the_layers_of_flax_and_equinox_are_split_between_inputs_and_outputs():
    nn = pytest.importorskip("flax.linen")
    key, x = jax.random.key(0), jnp.zeros((1, 4, 4, 32))
    conv = jax.eval_shape(nn.Conv(64, (3, 3)).init, key, x)["params"]
    attention = jax.eval_shape(nn.MultiHeadAttention(4).init, key, x[0])["params"]
    other_conv = eqx.filter_eval_shape(eqx.nn.Conv2d, 32, 64, 3, key=key)
    assert matrix_shape(conv["kernel"].shape) == (3 * 3 * 32, 64)
    assert matrix_shape(other_conv.weight.shape) == (64, 32 * 3 * 3)
    assert {matrix_shape(layer["kernel"].shape) for layer in attention.values()} == {(32, 32)}
    assert min(matrix_shape(other_conv.bias.shape)) == 1


@given(st.lists(st.integers(1, 9), max_size=5))
def test_any_array_can_be_seen_as_a_matrix(shape):
    rows, columns = matrix_shape(tuple(shape))
    assert rows * columns == np.prod(shape) and rows in np.cumprod([1, *shape])


def first_step(params, **options):
    optimizer = megjax.game_muon(1.0, lookahead=0.0, **options)
    return jax.jit(optimizer.update)(params, optimizer.init(params), params)[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stack_of_layers_steps_as_the_same_layers_in_a_list(dtype):
    stack, tolerance = dtype(RNG.normal(size=(3, 16, 12))), 1e-4
    known = np.stack([-evened(np.sign(np.float64(layer))) for layer in stack])
    assert_allclose(first_step(list(stack)), known, atol=tolerance)
    found = first_step(stack, weight_dimension_numbers=MuonDimensionNumbers(-2, -1))
    assert_allclose(found, known, atol=tolerance)
    turned = first_step(
        stack.transpose(2, 0, 1), weight_dimension_numbers=MuonDimensionNumbers(2, 0)
    )
    assert_allclose(turned.transpose(1, 2, 0), known, atol=tolerance)


def test_dimension_numbers_may_be_a_prefix_or_a_function_and_none_means_adam():
    params = {"x": {"thin": PARAMS["thin"]}, "y": (PARAMS["kernel"], PARAMS["dense"])}
    axes = {"x": MuonDimensionNumbers(), "y": (MuonDimensionNumbers([0, 1, 2], 3), None)}
    known = jax.tree.map(lambda w: -evened(np.sign(w)), params)
    known["y"] = known["y"][0], -np.sign(PARAMS["dense"])
    for argument in (axes, lambda params: axes):
        found = first_step(params, weight_dimension_numbers=argument)
        chex.assert_trees_all_close(found, known, atol=1e-4)
    muon = megjax.game_muon(1.0, lookahead=0.0, weight_dimension_numbers=axes)
    apart = optax.partition({"x": muon, "y": muon}, {"x": "x", "y": "y"})
    found = jax.jit(apart.update)(params, apart.init(params), params)[0]
    chex.assert_trees_all_close(found, known, atol=1e-4)


@pytest.mark.parametrize("axes", [(0, 2), (0, -2), ((), 1), (0.0, 1)])
def test_dimension_numbers_that_do_not_fit_are_named(axes):
    with pytest.raises(ValueError, match=r"`weight_dimension_numbers` holds .*params\['w'\]"):
        first_step({"w": np.ones((6, 6))}, weight_dimension_numbers=MuonDimensionNumbers(*axes))
    with pytest.raises(TypeError, match="`weight_dimension_numbers` must hold"):
        first_step({"w": np.ones((6, 6))}, weight_dimension_numbers={"w": axes[1]})


@pytest.mark.parametrize(
    "optimizer",
    [megjax.game_muon(0.01), megjax.game_adam(0.01, prox=megjax.penalties.KL(0.1))],
    ids=["muon", "prox"],
)
def test_a_loop_outside_jit_compiles_only_at_its_start(optimizer, caplog):
    params = tuple(jnp.asarray(RNG.normal(size=(2, 8, 8))))
    state = optimizer.init(params)
    counts = []
    for _ in range(4):
        with jax.log_compiles():
            params, state = one_call(optimizer, params, state, params)
        counts.append(caplog.text.count("Compiling"))
    assert 0 < counts[1] == counts[3]


def test_pruned_weights_move_unless_the_params_are_masked():
    kept, target = RNG.random((8, 8)) < 0.5, RNG.normal(size=(8, 8))
    optimizer = megjax.game_muon(0.01)

    @jax.jit
    def train(mask):
        def step(_, carry):
            params, state = one_call(optimizer, *carry, kept * (carry[0] - target))
            return mask * params, state

        start = jnp.zeros((8, 8))
        params, state = jax.lax.fori_loop(0, 1500, step, (start, optimizer.init(start)))
        return megjax.eval_params(state, params)

    assert np.abs(train(np.ones_like(kept))[~kept]).max() > 0.05
    assert_allclose(train(kept), kept * target, atol=0.05)
    assert np.abs(train(kept)[~kept]).max() < 1e-15


def test_a_matrix_in_a_box_reaches_its_nearest_point():
    """Muon mixes the entries, so it would not."""
    target = 2 * RNG.normal(size=(6, 6))
    optimizer = megjax.game_muon(0.02, projection=megjax.sets.Box(-1, 1))
    path, states = calls(optimizer, 1000, lambda w: w - target, np.zeros((6, 6)))
    assert_allclose(megjax.eval_params(states, path)[-1], target.clip(-1, 1), atol=0.02)


def test_it_converges_where_it_would_circle_without_a_look_ahead():
    rotate, start = lambda w: (w[1], -w[0]), tuple(RNG.normal(size=(2, 6, 6)) / 4)

    @jax.jit
    def distance(lookahead):
        path, states = calls(megjax.game_muon(0.02, lookahead=lookahead), 1000, rotate, start)
        return jnp.linalg.norm(jnp.stack(megjax.eval_params(states, path))[:, -1])

    assert distance(10.0) < optax.tree.norm(start) / 3 and distance(0.0) > optax.tree.norm(start)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_sharded_params_and_state_stay_sharded(axis_type):
    mesh = jax.make_mesh((2, 2), ("rows", "columns"), (axis_type,) * 2)
    sharding = NamedSharding(mesh, PartitionSpec(None, None, "rows", "columns"))
    optimizer, kernel = megjax.game_muon(0.1), RNG.normal(size=(2, 2, 4, 6))
    call = jax.jit(lambda params, state: one_call(optimizer, params, state, field(params)))
    with jax.set_mesh(mesh):
        params = jax.device_put(kernel, sharding)
        state = jax.jit(optimizer.init)(params)
        found = call(params, state)
    for leaf in jax.tree.leaves((state, found)):
        assert leaf.ndim < 4 or leaf.sharding.is_equivalent_to(sharding, 4)
    assert_allclose(found[0], call(kernel, optimizer.init(kernel))[0], atol=1e-12)


def test_matrices_of_any_dtype_keep_it_and_lower_for_cuda():
    params = {d: jnp.asarray(PARAMS["dense"], d) for d in ("bfloat16", "float32", "complex64")}
    optimizer = megjax.game_muon(np.float64(0.1), np.float64(0.5))
    state = optimizer.init(params)
    call = jax.jit(lambda params, state: one_call(optimizer, params, state, params))
    text = call.trace(params, state).lower(lowering_platforms=("cuda",)).as_text()
    assert "dot_general" in text and "custom_call" not in text
    after = call(params, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, (params, state))
    for leaf in after[0].values():
        assert_allclose(np.complex64(leaf), after[0]["float32"], atol=0.03)


@pytest.mark.parametrize("name", ["learning_rate", "b1", "b2", "eps", "weight_decay", "lookahead"])
def test_a_setting_out_of_range_raises_or_gives_nan_if_traced(name):
    make = lambda value: megjax.game_muon(**{"learning_rate": 0.1, name: value})
    bad = np.nan if name == "learning_rate" else -0.5
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        make(bad)
    first_step = lambda o: one_call(o, np.ones(2), o.init(np.ones(2)), np.ones(2))[0]
    assert np.isnan(jax.jit(lambda value: first_step(make(value)))(bad)).all()
