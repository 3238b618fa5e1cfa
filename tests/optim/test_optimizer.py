"""`meg` takes the steps of the paper, on schedule, and survives bad gradients."""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.polynomial import chebyshev
from numpy.testing import assert_allclose, assert_array_equal

import megjax
from tests.optim.tools import SETTINGS, START, by_hand, calls, field, one_call, steps

NAN = np.full(4, np.nan)
CROSS = (0.0332223854, 1 / 201, 0.6694248685)
EIGENVALUES = np.array([1, 37, 200, 100.5 + 99.5j, 100.5 - 20j, 60 + 30j])


def residual_polynomial(t, h, gamma, m):
    """The paper's closed form, in Chebyshev polynomials of both kinds."""
    link = (1 + m - h * EIGENVALUES * (1 - gamma * EIGENVALUES)) / (2 * np.sqrt(m))
    first = chebyshev.Chebyshev.basis(t)(link)
    second = chebyshev.Chebyshev.basis(t + 1).deriv()(link) / (t + 1)
    return m ** (t / 2) * (2 * m * first + (1 - m) * second) / (1 + m)


@pytest.mark.parametrize("period", [0, 1, 7])
@pytest.mark.parametrize("extrapolation", [CROSS[1], 0.002])
def test_iterates_are_the_chebyshev_polynomials(period, extrapolation):
    form = megjax.Hyperparams(*CROSS, restart_every=period).with_extrapolation(extrapolation)
    path = _diagonal_path(form)
    for t in range(1, 41):
        cycles, rest = divmod(t, period) if period else (0, t)
        cycle = residual_polynomial(period, *CROSS)
        expected = cycle**cycles * residual_polynomial(rest, *CROSS)
        assert_allclose(path[t - 1], expected, rtol=1e-10, atol=1e-10)


@jax.jit
def _diagonal_path(form):
    return steps(megjax.meg(*form), 40, lambda w: EIGENVALUES * w, jnp.ones(6, complex))[0]


def test_agrees_with_sam_once_the_first_step_is_undamped():
    h, gamma, m = 0.05, 0.2, 0.6
    sam = optax.contrib.sam(optax.sgd(h, momentum=m), optax.sgd(-gamma), sync_period=2)
    undamped = megjax.meg(lambda t: jnp.where(t == 0, h * (1 + m), h), gamma, m)
    assert_allclose(calls(undamped, 20)[0], calls(sam, 20)[0], atol=1e-13)


@jax.jit
def _traced_path(*settings):
    return steps(megjax.meg(*settings), 12)[0]


@hypothesis.given(
    st.floats(0, 0.2), st.floats(0, 0.3), st.floats(-0.6, 0.9), st.floats(-0.1, 0.1),
    st.integers(0, 5),
)  # fmt: skip
def test_traced_hyperparameters_follow_the_formula(h, gamma, m, alpha, period):
    expected = by_hand(12, h, gamma, m, alpha, period)
    assert_allclose(_traced_path(h, gamma, m, alpha, period), expected, rtol=1e-10, atol=1e-12)


def test_vmap_over_every_hyperparameter():
    table = [(0.1, 0.2, 0.5, 0.0, 0), (0.05, 0.1, -0.3, 0.02, 3)]
    paths = jax.vmap(_traced_path)(*map(np.array, zip(*table, strict=True)))
    assert_allclose(paths, [by_hand(12, *row) for row in table], atol=1e-13)


def test_gradient_through_the_optimizer_matches_finite_differences():
    at = np.array(SETTINGS)
    gradient = jax.jit(jax.grad(lambda x: _traced_path(*x, 5)[-1].sum()))(at)
    loss = lambda x: by_hand(12, *x, 5)[-1].sum()
    expected = [(loss(at + e) - loss(at - e)) / 2e-6 for e in 1e-6 * np.eye(4)]
    assert_allclose(gradient, expected, rtol=1e-6)


def test_calls_alternate_and_eval_params_is_the_iterate():
    optimizer = megjax.meg(*SETTINGS)
    params, state, iterate = START, optimizer.init(START), START
    for following in by_hand(3, *SETTINGS):
        params, state = one_call(optimizer, params, state)
        assert_allclose(params, iterate - SETTINGS[1] * field(iterate), atol=1e-14)
        assert_allclose(megjax.eval_params(state, params), iterate, atol=1e-14)
        params, state = one_call(optimizer, params, state)
        assert_array_equal(megjax.eval_params(state, params), params)
        assert_allclose(params, iterate := following, atol=1e-14)
    assert state.count == 3


def test_eval_params_of_a_stack_of_states():
    path, states = calls(megjax.meg(*SETTINGS), 4)
    first, second = by_hand(2, *SETTINGS)
    assert_allclose(megjax.eval_params(states, path), [START, first, first, second], atol=1e-14)


def test_params_may_be_edited_between_steps():
    optimizer = megjax.meg(*SETTINGS)
    params, _ = megjax.step(optimizer, field, START, optimizer.init(np.zeros(4)))
    assert_allclose(params, by_hand(1, *SETTINGS)[0], atol=1e-14)


def test_a_distant_look_ahead_leaves_no_rounding_in_the_iterate():
    optimizer = megjax.meg(0.5, 1e9, 0.0)
    params = np.float32(0.123456)
    state = optimizer.init(params)
    for gradient in (1.0, 0.125):
        params, state = one_call(optimizer, params, state, gradient)
    assert state.anchor == np.float32(0.123456) - np.float32(0.0625)


@pytest.mark.parametrize(
    "optimizer", [optax.sgd(0.1), optax.chain(optax.identity(), optax.sgd(0.1))]
)
def test_other_optimizers_take_one_call(optimizer):
    params, state = megjax.step(optimizer, field, START, optimizer.init(START))
    assert_allclose(params, START - 0.1 * field(START))
    assert megjax.eval_params(state, params) is params


def test_step_passes_args_twice_and_returns_the_aux_of_the_iterate():
    optimizer, seen = megjax.meg(*SETTINGS), []

    def with_aux(w, batch):
        seen.append(batch)
        return field(w), w

    *_, aux = megjax.step(optimizer, with_aux, START, optimizer.init(START), "b", has_aux=True)
    assert seen == ["b", "b"]
    assert_array_equal(aux, START)


class TestSchedules:
    def test_constant_schedules_equal_scalars(self):
        settings = (*SETTINGS, 3)
        scheduled = megjax.meg(*map(optax.constant_schedule, settings))
        assert_array_equal(steps(scheduled, 8)[0], steps(megjax.meg(*settings), 8)[0])

    def test_every_schedule_ticks_once_a_step_from_zero(self):
        schedules = [lambda t, x=x: x / (1 + t / 4) for x in SETTINGS]
        schedules.append(lambda t: 1.5 + t / 4)
        path, _ = steps(megjax.meg(*schedules), 12)
        assert_allclose(path, by_hand(12, *schedules), atol=1e-6)


class TestRestart:
    @pytest.mark.parametrize("call", [5, 6])
    def test_on_demand_applies_to_the_next_step_that_begins(self, call):
        path, _ = calls(megjax.meg(*SETTINGS), 12, extra=lambda i: {"restart": i == call})
        before = by_hand(3, *SETTINGS)
        assert_allclose(path[1::2], [*before, *by_hand(3, *SETTINGS, start=before[-1])], atol=1e-14)

    def test_through_step_restarts_one_step_and_the_period_counts_from_it(self):
        optimizer = optax.chain(optax.identity(), megjax.meg(*SETTINGS, 3))
        params, state = START, optimizer.init(START)
        for t in range(7):
            params, state = megjax.step(optimizer, field, params, state, restart=t == 2, value=1.0)
        expected = by_hand(5, *SETTINGS, 3, start=by_hand(2, *SETTINGS)[-1])[-1]
        assert_allclose(params, expected, atol=1e-14)


class TestNonFinite:
    @pytest.mark.parametrize("projection", [None, lambda w: w])
    @pytest.mark.parametrize(("call", "bad"), [(4, np.nan), (5, np.nan), (5, np.inf)])
    def test_the_step_is_dropped_and_the_momentum_restarts(self, call, bad, projection):
        path, states = _spoiled_run(projection)(call, bad)
        before = by_hand(2, *SETTINGS)
        after = by_hand(3, *SETTINGS, start=before[-1])
        assert_allclose(path[1::2], [*before, before[-1], *after], atol=1e-14)
        assert_array_equal(states.dropped[1::2], [0, 0, 1, 1, 1, 1])
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))

    def test_a_look_ahead_that_always_leaves_the_domain_does_not_freeze_the_run(self):
        path, states = steps(megjax.meg(0.5, 8.0, 0.1, 0.5), 150, jnp.log, jnp.array(3.0))
        assert states.dropped[-1] > 0
        assert np.isfinite(path).all()
        assert path.min() < 2

    def test_the_anchor_survives_a_huge_look_ahead(self):
        optimizer = megjax.meg(*SETTINGS)
        params, state = START, optimizer.init(START)
        for gradient in (np.full(4, 1e30), NAN):
            params, state = one_call(optimizer, params, state, gradient)
        assert_array_equal(megjax.eval_params(state, params), START)
        params, state = one_call(optimizer, params, state, field(START))
        params, state = one_call(optimizer, params, state)
        assert_allclose(params, by_hand(1, *SETTINGS)[0], atol=1e-14)

    def test_large_finite_gradients_are_kept(self):
        start = {"half": jnp.ones(99, "float16"), "single": jnp.ones(99, "float32")}
        large = lambda w: {"half": 6e4 * w["half"], "single": 1e35 * w["single"]}
        _, states = calls(megjax.meg(0.0, 0.0, 0.0), 2, large, start)
        assert_array_equal(states.dropped, 0)

    def test_one_bad_member_does_not_spoil_a_batch(self):
        path, states = jax.vmap(_spoiled_run(None), (0, None))(np.array([5, -1]), np.nan)
        assert_array_equal(states.dropped[:, -1], [1, 0])
        assert_allclose(path[1, 1::2], by_hand(6, *SETTINGS), atol=1e-14)


@functools.cache
def _spoiled_run(projection):
    optimizer = megjax.meg(*SETTINGS, projection=projection)

    def run(call, bad):
        return calls(optimizer, 12, spoil=lambda i, g: g.at[1].add(jnp.where(i == call, bad, 0)))

    return jax.jit(run)


class TestProjection:
    box = staticmethod(functools.partial(optax.projections.projection_box, lower=0.1, upper=0.7))

    def test_follows_the_projected_formula_from_the_projected_start(self):
        path, _ = steps(megjax.meg(*SETTINGS, 5, projection=self.box), 12)
        clip = lambda w: np.clip(w, 0.1, 0.7)
        assert_allclose(path, by_hand(12, *SETTINGS, 5, project=clip), atol=1e-14)
        assert path.min() == 0.1
        assert path.max() <= 0.7

    def test_eval_params_is_exactly_feasible_at_every_call(self):
        optimizer = megjax.meg(*SETTINGS, projection=self.box)
        params, state = 1e3 * START, optimizer.init(1e3 * START)
        for _ in range(5):
            iterate = megjax.eval_params(state, params)
            assert_array_equal(iterate, self.box(iterate))
            params, state = one_call(optimizer, params, state)
            assert_allclose(params, self.box(params), atol=1e-12)

    def test_a_start_outside_the_domain_of_the_field_recovers(self):
        path, _ = calls(megjax.meg(*SETTINGS, projection=self.box), 60, jnp.log, -jnp.ones(2))
        assert_allclose(path[-1], 0.7)

    def test_each_player_has_their_own(self):
        target = np.array([0.9, 0.5, -1.0])
        optimizer = megjax.meg(
            0.5, 0.2, 0.2, projection={"x": optax.projections.projection_simplex, "y": None}
        )
        start = {"x": jnp.ones(3), "y": jnp.ones(3)}
        path, _ = steps(optimizer, 80, lambda w: jax.tree.map(lambda x: x - target, w), start)
        assert_allclose(path["x"][-1], [0.7, 0.3, 0], atol=1e-9)
        assert_allclose(path["y"][-1], target, atol=1e-9)

    @pytest.mark.parametrize("projection", [lambda w: w[:2], (None, None), 1.0])
    def test_a_bad_one_is_named(self, projection):
        with pytest.raises((TypeError, ValueError), match="`projection`"):
            megjax.meg(*SETTINGS, projection=projection).init(START)


@pytest.mark.parametrize("make", [megjax.meg, megjax.meg_adam])
class TestBadInput:
    @pytest.mark.parametrize(
        ("name", "value"),
        [
            ("momentum", 1.0),
            ("momentum", -1.5),
            ("restart_every", -1),
            ("restart_every", 2.5),
            ("learning_rate", np.nan),
            ("extrapolation", np.inf),
            ("learning_rate", "0.1"),
            ("learning_rate", np.ones(2)),
            ("learning_rate", megjax.Hyperparams(0.1, 0.1, 0.1)),
        ],
    )
    def test_hyperparameters(self, make, name, value):
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            make(**{"learning_rate": 0.1, "extrapolation": 0.1, "momentum": 0.1, name: value})

    def test_a_schedule_out_of_range(self, make):
        optimizer = make(0.1, 0.1, lambda t: 1.0 + t)
        with pytest.raises(ValueError, match="`momentum`"):
            one_call(optimizer, START, optimizer.init(START))
        assert np.isnan(calls(optimizer, 2)[0]).all()

    @pytest.mark.parametrize("params", [1, np.arange(3), {}, (), None, {"a": []}, np.zeros(0)])
    def test_params(self, make, params):
        with pytest.raises((TypeError, ValueError), match="`params`"):
            make(0.1, 0.1, 0.1).init(params)

    def test_update_leaves_the_state_usable(self, make):
        optimizer, params = make(0.1, 0.1, 0.1), {"w": START}
        state = optimizer.init(params)
        expected = optimizer.update(params, state, params)
        for arguments, keywords, message in [
            ((params, state), {}, "needs `params`"),
            (({"x": START}, state, params), {}, "structure of the gradient"),
            (({"w": START[:1]}, state, params), {}, r"the gradient has shape \(1,\)"),
            (({"w": 1j * START}, state, params), {}, "complex"),
            ((params, state, [START]), {}, "structure of the state"),
            ((params, params, state), {}, "`state`"),
            ((params, state, params), {"restart": 10}, "`restart`"),
        ]:
            with pytest.raises((TypeError, ValueError), match=message):
                optimizer.update(*arguments, **keywords)
        jax.tree.map(assert_array_equal, optimizer.update(params, state, params), expected)

    def test_step_and_eval_params(self, make):
        optimizer = make(0.1, 0.1, 0.1)
        state = optimizer.init(START)
        for call, message in [
            (lambda: megjax.step(make, field, START, state), "`optimizer`"),
            (lambda: megjax.step(optimizer, START, START, state), "`field`"),
            (lambda: megjax.step(optimizer, field, state, START), "optimizer's state"),
            (lambda: megjax.step(optimizer, lambda w: w[:2], START, state), "output of `field`"),
            (lambda: megjax.step(optimizer, lambda w: (w, 0), START, state), "has_aux"),
            (lambda: megjax.step(optimizer, field, START, state, args=(1,)), "no keyword `args`"),
            (lambda: megjax.step(optimizer, lambda w, c: w, START, state), "`field` is called"),
            (lambda: megjax.eval_params(START, state), "optimizer's state"),
            (lambda: megjax.eval_params(state, START[:2]), "not laid out"),
        ]:
            with pytest.raises((TypeError, ValueError), match=message):
                call()
