"""`extrapolated` follows its formula around any optimizer, and follows edits of the params."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import megjax
from tests.optim.tools import START, calls, extrapolated_by_hand, field, one_call, steps

HALVES = START[:2], START[2:]
adam = optax.adam(0.05, b1=0.5)


def split_field(w):
    return tuple(jnp.split(field(jnp.concatenate(w)), 2))


def both_paths(optimizer, count, *args, **kwargs):
    path, states = calls(optimizer, count, *args, **kwargs)
    return path, megjax.eval_params(states, path)


def edited_run(optimizer, count, gradient, start, edit):
    """Returns the params and the iterate after each step and `edit(params, t)`."""

    def body(carry, t):
        params, state = one_call(optimizer, *carry, gradient(carry[0], t))
        params = edit(params, t)
        return (params, state), (params, megjax.eval_params(state, params))

    return jax.lax.scan(body, (start, optimizer.init(start)), jnp.arange(count))[1]


INNER = {
    "adamw": optax.adamw(0.05, b1=0.5, weight_decay=0.3),
    "rmsprop": optax.rmsprop(0.01),
    "sgd": optax.sgd(optax.linear_schedule(0.125, 0.0, 16), momentum=0.25),
    "lion": optax.lion(0.01, weight_decay=0.1),
    "chain": optax.chain(optax.clip_by_global_norm(0.5), adam, optax.scale(0.5)),
}


@pytest.mark.parametrize("inner", INNER.values(), ids=INNER)
def test_it_follows_the_formula_around_any_optimizer(inner):
    found = both_paths(megjax.extrapolated(inner, 4.0, 0.7), 8)
    assert_allclose(found, extrapolated_by_hand(8, inner, 4.0, 0.7), atol=1e-12)


@jax.jit
def sgd_paths(lookahead, smoothing):
    return both_paths(megjax.extrapolated(optax.sgd(0.02), lookahead, smoothing), 8)


@given(st.floats(0, 50), st.floats(0, 0.99))
def test_it_follows_the_formula_with_any_settings(lookahead, smoothing):
    expected = extrapolated_by_hand(8, optax.sgd(0.02), lookahead, smoothing)
    assert_allclose(sgd_paths(lookahead, smoothing), expected, atol=1e-12)


def test_each_player_has_their_own_optimizer_and_schedule():
    reach, smoothing = (lambda t: 2.0 + t), (lambda t: 1 - 0.5 ** (1.0 + t))
    players = optax.partition({"x": optax.sgd(0.1), "y": optax.sgd(0.02)}, ("x", "y"))
    path, iterates = both_paths(
        megjax.extrapolated(players, (reach, 0.0), smoothing), 6, split_field, HALVES
    )
    expected = extrapolated_by_hand(
        6, optax.sgd(np.repeat([0.1, 0.02], 2)), lambda t: np.repeat([reach(t), 0], 2), smoothing
    )
    assert_allclose((np.hstack(path), np.hstack(iterates)), expected, atol=1e-12)


def test_a_lookahead_for_all_players_serves_one_in_a_partition():
    ours = megjax.extrapolated(adam, ({"a": 4.0}, {"b": 9.0}), 0.7)
    players = optax.partition({"x": ours, "y": optax.set_to_zero(), "unused": ours}, ("x", "y"))
    game = lambda w: ({"a": field(w[0]["a"])}, w[1])
    _, iterates = both_paths(players, 5, game, ({"a": START}, {"b": START}))
    assert_allclose(iterates[0]["a"], extrapolated_by_hand(5, adam, 4.0, 0.7)[1], atol=1e-12)


def test_a_loop_outside_jit_agrees_and_passes_on_extra_arguments():
    scaled = optax.GradientTransformationExtraArgs(
        optax.init_empty_state, lambda g, state, params, *, rate: (-rate * g, state)
    )
    optimizer = megjax.extrapolated(scaled, 4.0, 0.7)
    params, state = START, optimizer.init(START)
    for v in (field, lambda w: np.nan * w, field):
        params, state = megjax.step(optimizer, v, params, state, rate=0.1)
    assert_allclose(params, extrapolated_by_hand(2, optax.sgd(0.1), 4.0, 0.7)[0][-1])


def test_the_gradient_through_a_run_matches_finite_differences():
    def loss(x):
        optimizer = megjax.extrapolated(optax.sgd(x[0], momentum=0.3), x[1], 0.7)
        return both_paths(optimizer, 4, start=x[2] * START)[1][-1].sum()

    at, loss = np.array([0.1, 4.0, 1.0]), jax.jit(loss)
    slopes = [(loss(at + 1e-6 * d) - loss(at - 1e-6 * d)) / 2e-6 for d in np.eye(3)]
    assert_allclose(jax.grad(loss)(at), slopes, rtol=1e-6)


class TestEdits:
    def test_the_iterate_comes_to_the_bound_of_a_clip(self):
        optimizer, clip = megjax.extrapolated(optax.adam(1e-3)), lambda w, t: w.clip(-0.01, 0.01)
        _, iterates = edited_run(optimizer, 200, lambda w, t: -1.0, jnp.array(0.0), clip)
        assert_allclose(iterates[-1], 0.01, rtol=1e-12)
        assert iterates.max() <= 0.01 + 1e-16

    def test_a_clip_trains_as_the_projection_does(self):
        noise = jax.random.normal(jax.random.key(0), (300, 4))
        gradient, box = (lambda w, t: field(w) + noise[t]), megjax.sets.Box(0.1, 1.0)
        start = box(START)
        clipped, _ = edited_run(
            megjax.extrapolated(adam), 300, gradient, start, lambda w, t: box(w)
        )
        projected = megjax.extrapolated(adam, projection=box)
        path, iterates = edited_run(projected, 300, gradient, start, lambda w, t: w)
        assert_allclose(clipped, path, atol=2e-3)
        assert (clipped == 0.1).any() and (iterates >= 0.1).all()

    @pytest.mark.parametrize("shift", [5.0, -5.0, 5j])
    def test_new_weights_are_not_undone(self, shift):
        """Whichever way the lead points. The gradient is 0 from the edit on."""
        optimizer, start = megjax.extrapolated(optax.sgd(0.01)), jnp.zeros((), type(shift))
        gradient = lambda w, t: jnp.where(t < 3, shift / abs(shift) if shift == 5j else 1.0, 0)
        load = lambda w, t: jnp.where(t == 2, shift, w)
        path, iterates = edited_run(optimizer, 100, gradient, start, load)
        assert_allclose([path[2:], iterates[2:]], shift, atol=0.07)

    def test_an_entry_can_be_masked_with_an_infinity_and_unmasked(self):
        mask = lambda w, t: jnp.where(t == 1, -np.inf, jnp.where(t == 3, 5.0, w))
        _, iterates = edited_run(megjax.extrapolated(adam), 6, lambda w, t: 0.0, jnp.ones(()), mask)
        assert_array_equal(iterates, [1, -np.inf, -np.inf, 5, 5, 5])

    def test_weights_loaded_before_the_first_step_are_the_iterate(self):
        optimizer = megjax.extrapolated(adam, 4.0, 0.7)
        state = optimizer.init(0 * START)
        assert_array_equal(megjax.eval_params(state, START), START)
        params, _ = megjax.step(optimizer, field, START, state)
        assert_allclose(params, extrapolated_by_hand(1, adam, 4.0, 0.7)[0][0])

    @pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
    def test_steps_below_the_rounding_of_the_params_add_up(self, dtype):
        optimizer = megjax.extrapolated(optax.adam(5e-5, b1=0.5))
        _, half = both_paths(optimizer, 1200, lambda w: w, jnp.ones((), dtype))
        _, full = both_paths(optimizer, 1200, lambda w: w, jnp.ones(()))
        assert half.dtype == dtype and full[-1] < 0.95
        assert_allclose(half.astype(float), full, atol=jnp.finfo(dtype).eps)


@pytest.mark.parametrize("projection", [None, megjax.sets.Box(0)], ids=["free", "projected"])
class TestNonFiniteGradients:
    def test_one_is_skipped_and_counted(self, projection):
        optimizer = megjax.extrapolated(adam, 4.0, 0.7, projection=projection)
        bad = jnp.array([np.nan, 0, 0, np.inf, 0, 1e200, 0, 0])
        path, states = calls(optimizer, 8, start=abs(START), spoil=lambda i, g: g.at[1].add(bad[i]))
        assert_allclose(path[bad == 0], calls(optimizer, 5, start=abs(START))[0], atol=1e-14)
        assert_allclose(np.array(path)[[0, 3, 5]], [abs(START), path[2], path[4]], atol=1e-15)
        assert (states.count[-1], states.dropped[-1], states.inner_state[0].count[-1]) == (8, 3, 5)

    def test_a_look_ahead_outside_the_domain_retreats(self, projection):
        optimizer = megjax.extrapolated(optax.adam(0.1), 50, 0.0, projection=projection)
        path, iterates = both_paths(optimizer, 4, lambda w: jnp.log(w - 10), jnp.array(13.0))
        assert_allclose([path[:3], iterates[:3]], [[7.9, 7.9, 10.4], [12.9] * 3], atol=1e-6)
        assert iterates[3] != iterates[2]


def test_a_sweep_does_not_pick_a_run_that_drops_every_step():
    result = megjax.sweep_training(
        lambda w: jnp.where(w < -1, jnp.nan, 1.0),
        lambda key: jnp.zeros(()),
        lambda rate: megjax.extrapolated(optax.sgd(rate)),
        {"rate": [0.01, 2.0]},
        batch=lambda key: (),
        metric=lambda w: w,
        num_steps=30,
        devices=jax.devices()[:1],
    )
    assert result.best["rate"] == 0.01


class TestProjection:
    def test_it_finds_the_nearest_point_from_an_infeasible_start(self):
        optimizer = megjax.extrapolated(adam, projection=optax.projections.projection_non_negative)
        start, target = np.array([-3.0, 1, 1]), np.array([2, 1.6, -9])
        assert_array_equal(megjax.eval_params(optimizer.init(start), start), [0, 1, 1])
        path, states = steps(optimizer, 1500, lambda w: w - target + 0 * jnp.sqrt(w), start)
        iterates = megjax.eval_params(states, path)
        assert_allclose([path[-1], iterates[-1]], [[2, 1.6, 0]] * 2, atol=1e-5)
        assert (path >= 0).all() and (iterates >= 0).all() and not states.dropped.any()
        assert iterates[-1, 2] == 0

    @pytest.mark.parametrize(
        "projection",
        [megjax.sets.Simplex(), megjax.sets.Ball(), optax.projections.projection_simplex],
    )
    def test_one_that_couples_entries_is_refused(self, projection):
        with pytest.raises(ValueError, match=r"couples the entries of `params\[1\]`.*`game_adam`"):
            megjax.extrapolated(adam, projection=(None, projection)).init(HALVES)


def test_it_adds_two_copies_of_the_params():
    size = lambda tree: sum(leaf.size for leaf in jax.tree.leaves(tree) if leaf.ndim)
    assert size(megjax.extrapolated(adam).init(START)) - size(adam.init(START)) == 2 * START.size


def test_a_schedule_free_optimizer_inside_gives_its_own_average():
    inner = optax.contrib.schedule_free_sgd(0.1)
    path, states = calls(megjax.extrapolated(inner), 5)
    path, state = jax.tree.map(lambda leaf: leaf[-1], (path, states))
    expected = optax.contrib.schedule_free_eval_params(state.inner_state, state.iterate)
    chex.assert_trees_all_close(megjax.eval_params(state, path), expected)


BAD = [("lookahead", -1.0), ("lookahead", np.inf), ("smoothing", 1.0), ("smoothing", -0.1)]


@pytest.mark.parametrize(("name", "value"), BAD)
def test_a_setting_out_of_range_raises_or_gives_nan_if_traced(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        megjax.extrapolated(adam, **{name: value})
    assert np.isnan(sgd_paths(**{"lookahead": 4.0, "smoothing": 0.5, name: value})[0]).all()


@pytest.mark.parametrize(
    ("inner", "reason"),
    [
        (megjax.meg(0.1, 0.1, 0.1), "`meg` takes"),
        (optax.chain(optax.clip(1), megjax.game_adam(0.1)), "`game_adam` takes"),
        (megjax.game_muon(0.1), "`game_muon`"),
        (optax.lbfgs(), "line search"),
    ],
    ids=["meg", "game_adam", "game_muon", "lbfgs"],
)
def test_an_unsuitable_optimizer_is_refused(inner, reason):
    with pytest.raises(ValueError, match=f"cannot wrap this `optimizer`.*{reason}"):
        jax.eval_shape(megjax.extrapolated(inner).init, START)


def test_wrong_kinds_of_argument():
    with pytest.raises(TypeError, match="must be an optax optimizer"):
        megjax.extrapolated(optax.adam)
    with pytest.raises(TypeError, match="`lookahead` must be a real number"):
        megjax.extrapolated(adam, (1.0, None))
    with pytest.raises(ValueError, match="`lookahead` has structure"):
        megjax.extrapolated(adam, {"x": 1.0}).init(HALVES)
    optimizer = megjax.extrapolated(adam)
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(START, optimizer.init(START))
    with pytest.raises(TypeError, match="in that order"):
        optimizer.update(START, START, optimizer.init(START))


def test_multi_steps_gives_the_same_run_inside_as_outside():
    every = lambda optimizer, k: optax.MultiSteps(optimizer, k, accumulator_dtype=float)
    by_hand = extrapolated_by_hand(4, adam, 30.0, 0.93)
    for inner in (every(adam, 4), optax.chain(optax.identity(), every(every(adam, 2), 2))):
        found = np.array(both_paths(megjax.extrapolated(inner), 16))
        assert_allclose(found[:, 3::4], by_hand, atol=1e-12)
        assert_allclose(found[:, 6::4], by_hand[:, :3], atol=1e-12)

    slow, labels = every(adam, 3), ("slow", "quick")
    inside = megjax.extrapolated(optax.partition({"slow": slow, "quick": adam}, labels))
    ahead = megjax.extrapolated(adam)
    outside = optax.partition({"slow": every(ahead, 3), "quick": ahead}, labels)
    paths = (calls(optimizer, 12, split_field, HALVES)[0] for optimizer in (inside, outside))
    assert_allclose(*paths, atol=1e-12)
