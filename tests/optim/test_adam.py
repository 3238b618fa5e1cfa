"""`meg_adam` is `meg` on Adam's scaled gradient, with moments that bad gradients cannot spoil."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import megjax
from tests.optim.tools import START, calls, steps


def test_equals_optax_scaling_before_meg_with_the_documented_defaults():
    start = START + 0.5j
    rate = lambda t: 0.25 * 0.5 ** (t // 3)
    scale = optax.scale_by_adam(0.5, 0.99, 1e-8)
    chained = optax.chain(scale, megjax.meg(rate, lambda t: 0.3 * rate(t), 0.3, restart_every=4))
    path, _ = calls(megjax.meg_adam(rate, restart_every=4), 18, start=start)
    assert_allclose(path, calls(chained, 18, start=start)[0], atol=1e-12)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_bad_gradient_drops_the_step_and_spares_the_moments(bad):
    path, (moments, state) = _spoiled(bad)
    assert_allclose(path[3], path[1], atol=1e-15)
    chex.assert_trees_all_equal(*(jax.tree.map(lambda x, i=i: x[i], moments) for i in (2, 3)))
    assert state.dropped[-1] == 1
    assert np.linalg.norm(state.anchor[-1]) < 0.1


@jax.jit
def _spoiled(bad):
    return calls(
        megjax.meg_adam(0.05, 0.1, b1=0), 200, spoil=lambda i, g: jnp.where(i == 3, bad, g)
    )


def test_a_long_look_ahead_solves_a_badly_scaled_rotation():
    rotation = lambda w: jnp.array([1e3 * w[1], -1e-3 * w[0]])
    rate = optax.linear_schedule(0.05, 0.0, 600)
    optimizer = megjax.meg_adam(rate, lambda t: 4 * rate(t), 0.0, b1=0.0)
    path, _ = steps(optimizer, 600, rotation, jnp.ones(2))
    assert np.abs(path[-1]).max() < 1e-3


def test_float16_gradients_whose_squares_are_out_of_range():
    scales = jnp.array([1e-4, 1e4, 0], jnp.float16)
    path, (_, state) = steps(
        megjax.meg_adam(0.05), 60, lambda w: scales * w, jnp.ones(3, "float16")
    )
    assert_allclose(path[-1], [0, 0, 1], atol=0.02)
    assert_array_equal(state.dropped, 0)


def test_differentiable_where_a_gradient_is_always_zero():
    def loss(scale):
        v = lambda w: (w - scale / 2) * jnp.array([1, 1, 1, 0])
        return calls(megjax.meg_adam(0.1), 6, v)[0][-1].sum()

    both = jax.jit(jax.value_and_grad(loss))
    expected = (both(1 + 1e-5)[0] - both(1 - 1e-5)[0]) / 2e-5
    assert_allclose(both(1.0)[1], expected, rtol=1e-4)


@pytest.mark.parametrize(("name", "value"), [("b1", 1.0), ("b2", -0.1), ("eps", np.nan)])
def test_bad_decays(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        megjax.meg_adam(0.1, **{name: value})
