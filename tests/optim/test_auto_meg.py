"""`auto_meg`, against dense least squares, planted answers and projected extragradient."""

import functools
import inspect
import re

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import megjax
from benchmarks.problems import families
from megjax import games
from megjax._core.coefficients import least_residual
from megjax.sets import Ball, Box, Simplex
from tests.optim.test_sharding import COLLECTIVE
from tests.optim.tools import MATRIX, START, calls, field, steps
from tests.solver.tools import SIZE, affine, flat, with_eigenvalues

AUTO = megjax.auto_meg()
ANSWER = np.random.default_rng(0).normal(size=SIZE)
ZERO = np.zeros(SIZE)
seeds = st.integers(0, 2**20).map(np.random.default_rng)


@functools.partial(jax.jit, static_argnums=(0, 1))
def run(optimizer, field, start, args, answer, error):
    """Returns the iterate, the state and the calls once the `error` is met, or after 20000."""

    def call(carry):
        params, state, count = carry
        updates, state = optimizer.update(field(params, *args), state, params)
        return optax.apply_updates(params, updates), state, count + 1

    def goes_on(carry):
        distance = optax.tree.norm(optax.tree.sub(megjax.eval_params(carry[1], carry[0]), answer))
        return ~(distance <= error) & (carry[2] < 20_000)

    params, state, count = jax.lax.while_loop(goes_on, call, (start, optimizer.init(start), 0))
    return megjax.eval_params(state, params), state, count


def on_affine(matrix, optimizer=AUTO):
    return run(optimizer, affine, ZERO, (matrix, -matrix @ ANSWER), ANSWER, 1e-7)


def best_step(matrix, v, d):
    """Returns the combination of v, J v and d that leaves the least residual."""
    directions = np.stack([v, matrix @ v, d], 1)
    directions /= np.linalg.norm(directions, axis=0) + 1e-300
    return directions @ np.linalg.lstsq(matrix @ directions, -v)[0]


@given(rng=seeds, rank=st.integers(0, 3))
def test_the_coefficients_are_those_of_dense_least_squares(rng, rank):
    images = rng.normal(size=(3, rank)) @ rng.normal(size=(rank, 9))
    images, residual = images * 10 ** rng.uniform(-6, 6, (3, 1)), rng.normal(size=9)
    weights, fall = least_residual(jnp.array(images @ images.T), images @ residual, 1e-12)
    unit = images / np.linalg.norm(images + 1e-100, axis=1)[:, None]
    best = residual - np.linalg.pinv(unit, 1e-9) @ unit @ residual * (rank > 0)
    assert_allclose(residual + np.array(weights) @ images, best, atol=1e-6)
    assert fall == pytest.approx(residual @ residual - best @ best, abs=1e-6)


def test_each_step_is_megs_with_the_least_residual():
    offset = 0.1 * START
    path, states = steps(AUTO, 3, lambda w: MATRIX @ w + offset, np.zeros(4))
    w, d = np.zeros(4), np.zeros(4)
    for t in range(3):
        v = MATRIX @ w + offset
        h, gamma, m, alpha, _ = (x[t] for x in states.hyperparams)
        by_meg = m * d - h * (MATRIX @ (w - gamma * v) + offset) - alpha * v
        d = best_step(MATRIX, v, d)
        w = w + d
        assert_allclose(by_meg, d, atol=1e-5)
        assert_allclose(path[t], w, atol=1e-5)


SPECTRA = {
    "two intervals": (np.r_[np.linspace(1, 100, 20), np.linspace(901, 1000, 20)], ()),
    "cross": (np.linspace(1, 200, 20), 100.5 + 1j * np.linspace(5, 99.5, 10)),
    "shifted imaginary": ((), 0.5 + 1j * np.linspace(1, 50, 20)),
    "bilinear": ((), 1j * np.geomspace(1, 20, 20)),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_it_keeps_up_with_exact_products_at_two_gradients_a_step(name):
    matrix = with_eigenvalues(*SPECTRA[name])
    found, state, count = on_affine(matrix)
    error, d, exact_steps = -ANSWER, ZERO, 0
    while np.linalg.norm(error) > 1e-7:
        d = best_step(matrix, matrix @ error, d)
        error, exact_steps = error + d, exact_steps + 1
    assert_allclose(found, ANSWER, atol=1e-7)
    # Exact products end a pure rotation in as many steps as it has pairs, and differences do not.
    # There the bound is optimal MEG, which gains (κ - 1) / (κ + 1) in a step, with κ = 20.
    optimal_steps = np.log(1e-7 / np.linalg.norm(ANSWER)) / np.log(19 / 21)
    assert state.count <= (optimal_steps if name == "bilinear" else 1.3 * exact_steps)
    assert count <= 2.2 * state.count + 15 and state.num_rejected == 0


@pytest.mark.parametrize("factor", [2.0**-20, 2.0**20, 2.0**-300, 2.0**300])
def test_a_factor_on_the_loss_changes_nothing(factor):
    matrix = with_eigenvalues(*SPECTRA["cross"])
    (found, _, count), (usual, _, usual_count) = on_affine(factor * matrix), on_affine(matrix)
    assert_allclose(found, usual, atol=1e-12)
    assert count == usual_count


def test_detaching_the_rival_changes_nothing():
    def path(hold):
        losses = lambda p: p[0] * hold(p[1]) + p[0] ** 4, lambda p: -hold(p[0]) * p[1]
        return flat(calls(AUTO, 40, megjax.vector_field(losses), (1.0, 2.0))[0])

    assert_array_equal(path(jax.lax.stop_gradient), path(lambda x: x))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@given(rng=seeds)
def test_random_monotone_games_reach_their_planted_answers(dtype, rng):
    case, error = families.dense(rng, SIZE), {"float32": 1e-3, "float64": 1e-8}[dtype]
    start, args, answer = jax.tree.map(lambda x: x.astype(dtype), (*case[1:3], case.answer))
    found, _, _ = run(AUTO, case.field, start, args, answer, error)
    assert found.dtype == dtype and case.error(found) <= error


@pytest.mark.parametrize("make", [games.cournot, games.dirac_gan, games.forsaken])
def test_classic_games_in_float32(make):
    with jax.enable_x64(False):
        game = make()
        found, _, count = run(AUTO, game.field, game.params, game.args, game.solution, 1e-3)
    assert_allclose(flat(found), flat(game.solution), atol=1e-3)
    assert count < 300


def test_it_leaves_a_maximum_that_is_nearer_than_the_minimum():
    path, states = calls(AUTO, 90, lambda w: w**3 - w, np.array([0.1, -0.05]))
    assert_allclose(abs(megjax.eval_params(states, path)[-1]), 1, atol=1e-8)


def test_it_rests_at_the_answer_and_rejects_no_step_there():
    path, states = calls(AUTO, 600, lambda w: field(w - 3))
    assert_allclose(states.anchor[200:], 3, atol=1e-12)
    assert states.num_rejected[-1] <= 5 and np.isfinite(path).all()


def test_the_momentum_restarts_when_asked_and_when_the_field_bends():
    slopes = np.geomspace(1, 100, SIZE)
    linear = lambda w: slopes * w - 1
    periodic = steps(megjax.auto_meg(restart_every=3), 9, linear, ZERO)[1].hyperparams.momentum
    assert (periodic == 0).tolist() == [True, False, False] * 3
    asked = calls(AUTO, 9, linear, ZERO, extra=lambda i: {"restart": i == 4})[1]
    momenta = [asked.hyperparams.momentum[np.argmax(asked.count == n)] for n in (2, 3)]
    assert momenta[0] == 0 != momenta[1]
    bent = steps(AUTO, 12, lambda w: slopes * jnp.tanh(5 * w - 2), ZERO)[1]
    assert (bent.hyperparams.momentum[2:] == 0).any()


SETS = {"box": Box(0, 1), "simplex": Simplex(10.0), "ball": Ball(3.0)}
PROJECTED = {name: megjax.auto_meg(projection=project) for name, project in SETS.items()}


@pytest.mark.parametrize("name", SETS)
@given(rng=seeds)
def test_a_planted_answer_on_the_boundary_from_outside_the_set(name, rng):
    matrix, outside = families.monotone_matrix(rng, SIZE), rng.normal(size=SIZE)
    answer = np.asarray(SETS[name](outside))
    args = matrix, answer - outside - matrix @ answer
    found, _, count = run(PROJECTED[name], affine, -outside, args, answer, 1e-8)
    assert_allclose(found, answer, atol=1e-8)
    if name == "box":  # Projected extragradient has not arrived after as many gradients.
        w, step = np.clip(-outside, 0, 1), 0.9 / np.linalg.norm(matrix, 2)
        for _ in range(count // 2):
            ahead = np.clip(w - step * (matrix @ w + args[1]), 0, 1)
            w = np.clip(w - step * (matrix @ ahead + args[1]), 0, 1)
        assert np.linalg.norm(w - answer) > 1e-8


def test_the_field_is_read_only_inside_the_set():
    game = lambda w: jnp.sqrt(w) + MATRIX @ w - np.array([2, -4, 2, -3])
    path, states = calls(PROJECTED["box"], 120, game, np.full(4, 0.5))
    assert path.min() == 0 and path.max() == 1 and states.dropped[-1] == 0
    w = states.anchor[-1]
    assert_allclose(np.clip(w - game(w), 0, 1), w, atol=1e-9)


def test_gradients_that_are_not_finite_are_dropped_in_every_phase():
    spoil = lambda i, g: jnp.where((i % 7 == 0) & (i < 60), jnp.nan, g)
    path, states = calls(AUTO, 300, spoil=spoil)
    assert states.dropped[-1] == 9 and np.isfinite(flat(states)).all() and np.isfinite(path).all()
    assert_allclose(states.anchor[-1], 0, atol=1e-9)


def test_it_steps_back_into_the_domain():
    _, states = calls(AUTO, 150, lambda w: jnp.log(w) + 6, np.array([5.0, 0.5]))
    assert states.dropped[-1] > 0
    assert_allclose(states.anchor[-1], np.exp(-6), rtol=1e-6)


@pytest.mark.parametrize("noise", [1e-3, 1e3])
def test_noise_leaves_it_finite_and_shows_in_the_rejections(noise):
    shocks = noise * jnp.array(np.random.default_rng(0).normal(size=(3000, 4)))
    path, states = calls(AUTO, 3000, spoil=lambda i, g: g + shocks[i])
    assert abs(path).max() < 1e3 and states.num_rejected[-1] > states.count[-1] / 4


def test_with_a_batch_for_each_step_it_reaches_the_level_of_the_noise():
    def advance(carry, shock):
        return megjax.step(AUTO, lambda w: field(w) + shock, *carry), None

    shocks = 1e-3 * np.random.default_rng(0).normal(size=(100, 4))
    params, state = jax.lax.scan(advance, (START, AUTO.init(START)), shocks)[0]
    assert 1e-5 < abs(megjax.eval_params(state, params)).max() < 1e-2


def test_the_state_is_five_copies_and_everything_can_be_donated():
    params = {"a": jnp.ones(3, "f4"), "b": jnp.ones(2, "c8"), "c": jnp.ones(2, "bfloat16")}
    first = state = AUTO.init(params)
    assert sum(leaf.size for leaf in jax.tree.leaves(state) if leaf.ndim) == 5 * 7
    marks = optax.tree.map_params(AUTO, lambda _: 1, state, transform_non_params=lambda _: 0)
    assert jax.tree.leaves(marks) == [leaf.ndim for leaf in jax.tree.leaves(state)]

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    @chex.assert_max_traces(n=1)
    def call(params, state):
        with jax.numpy_dtype_promotion("strict"):
            updates, state = AUTO.update(jax.tree.map(lambda w: 2 * w - 1, params), state, params)
        return optax.apply_updates(params, updates), state

    for _ in range(30):
        before = [leaf for leaf in jax.tree.leaves(params) if leaf.ndim]
        params, state = call(params, state)
        assert all(leaf.is_deleted() for leaf in before)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    assert_allclose(flat(state.anchor), 0.5, atol=0.01)


def test_members_of_a_batch_are_in_phases_of_their_own():
    starts = np.outer([1, 30, 0, 1e-3], START)
    batch = jax.vmap(lambda start: calls(AUTO, 150, start=start)[1].anchor[-1])(starts)
    assert_allclose(batch, 0, atol=1e-9)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("optimizer", [AUTO, PROJECTED["box"]], ids=["free", "box"])
def test_an_accelerator_never_waits_for_an_update(optimizer, platform):
    params = jnp.ones(4, "f4")
    traced = jax.jit(optimizer.update).trace(params, optimizer.init(params), params)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.reduce" in text
    assert not re.search(r"stablehlo\.(while|case|if|custom_call|dot_general)\b", text)


@pytest.mark.parametrize("kind", ["Auto", "Explicit", "shard_map"])
def test_sharded_params_exchange_only_scalars(kind):
    slopes, split = np.linspace(1, 3, 8), jax.P("rows")
    axis_type = getattr(jax.sharding.AxisType, kind, jax.sharding.AxisType.Auto)
    mesh = jax.make_mesh((4,), ("rows",), (axis_type,))

    def train(slopes, carry):
        advance = lambda _, carry: megjax.step(AUTO, lambda w: slopes * w - 1, *carry)
        return jax.lax.fori_loop(0, 3, advance, carry)

    first = np.zeros(8), AUTO.init(np.zeros(8))
    alone = jax.jit(train)(slopes, first)
    specs = jax.tree.map(lambda leaf: split if leaf.ndim else jax.P(), (slopes, first))
    if kind == "shard_map":
        train = jax.shard_map(train, mesh=mesh, in_specs=specs, out_specs=specs[1])
    with jax.set_mesh(mesh):
        inputs = jax.device_put((slopes, first), specs)
        program = jax.jit(train).lower(*inputs).compile()
        params, state = program(*inputs)
    assert state.velocity.sharding.is_equivalent_to(jax.NamedSharding(mesh, split), 1)
    assert_allclose(params, alone[0], atol=1e-6)
    for shapes, operation in COLLECTIVE.findall(program.as_text()):
        assert operation == "all-reduce" and set(re.findall(r"\[(.*?)\]", shapes)) == {""}


INPUTS = np.random.default_rng(0).normal(size=(8, 4))
WEIGHTS = np.arange(4.0)


def loss(model):
    return jnp.mean((jax.vmap(model)(INPUTS)[:, 0] - INPUTS @ WEIGHTS) ** 2)


def test_flax_nnx(nnx):
    model = nnx.Linear(4, 1, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, AUTO, wrt=nnx.Param)
    train = nnx.jit(lambda model, optimizer: optimizer.update(model, nnx.grad(loss)(model)))
    for _ in range(60):
        train(model, optimizer)
    assert_allclose(megjax.eval_params(optimizer, model).kernel[:, 0], WEIGHTS, atol=1e-6)


def test_equinox_inside_a_chain():
    model = eqx.nn.MLP(4, 1, 1, depth=0, use_final_bias=False, key=jax.random.key(0))
    optimizer = optax.chain(optax.scale(7.0), AUTO)
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))

    @eqx.filter_jit
    def train(model, state):
        updates, state = optimizer.update(eqx.filter_grad(loss)(model), state, model)
        return eqx.apply_updates(model, updates), state

    for _ in range(60):
        model, state = train(model, state)
    assert_allclose(megjax.eval_params(state, model).layers[0].weight[0], WEIGHTS, atol=1e-6)


def test_as_the_method_of_solve_and_of_both_sweeps():
    game = games.cournot()
    solution = megjax.solve(game.field, game.params, AUTO, args=game.args)
    assert_allclose(flat(solution.params), flat(game.solution), rtol=1e-6)
    make = lambda period: megjax.auto_meg(restart_every=period)
    swept = megjax.sweep(field, START, make, {"period": [1, 50]})
    assert_allclose(swept.solutions.params, 0, atol=1e-7)
    trained = megjax.sweep_training(
        field, lambda key: jnp.array(START), make, {"period": [1, 50]},
        batch=lambda key: (), metric=jnp.linalg.norm, num_steps=30,
    )  # fmt: skip
    assert trained.final.max() < 1e-6


def test_solve_says_when_only_it_knows_the_set():
    options = {"projection": Box(0, 1), "max_evals": 200}
    game = lambda w: MATRIX @ w - START
    with pytest.warns(megjax.ConvergenceWarning, match=r"auto_meg\(projection="):
        megjax.solve(game, np.zeros(4), AUTO, **options)
    w = megjax.solve(game, np.zeros(4), PROJECTED["box"], **options).params
    assert_allclose(np.clip(w - game(w), 0, 1), w, atol=1e-7)


def test_mistakes_are_named():
    state = AUTO.init(START)
    with pytest.raises(ValueError, match="`restart_every` must be a whole number"):
        megjax.auto_meg(restart_every=2.5)
    with pytest.raises(TypeError, match="`projection` must be a function"):
        megjax.auto_meg(projection=(0, 1))
    with pytest.raises(ValueError, match="`auto_meg` needs `params`"):
        AUTO.update(START, state)
    with pytest.raises(TypeError, match="`restart` must be one boolean"):
        AUTO.update(START, state, START, restart=3)
    with pytest.warns(UserWarning, match="follows `auto_meg`"):
        megjax.eval_params(optax.chain(AUTO, optax.scale(0.1)).init(START), START)


def test_a_learning_rate_is_refused_by_name_and_the_signature_shows_none():
    for call in (lambda: megjax.auto_meg(0.01), lambda: megjax.auto_meg(learning_rate=0.01)):
        with pytest.raises(TypeError, match="has no learning rate"):
            call()
    assert list(inspect.signature(megjax.auto_meg).parameters) == ["projection", "restart_every"]
