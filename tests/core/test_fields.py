"""Fields against gradients worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import megjax


@given(st.integers(1, 4), st.integers(0, 2**16))
def test_each_player_gets_the_gradient_of_their_own_loss(players, seed):
    rng = np.random.default_rng(seed)
    forms, w = rng.normal(size=(players, players, players)), rng.normal(size=players)
    losses = [lambda p, q=q: jnp.stack(p) @ q @ jnp.stack(p) for q in forms]
    expected = [((q + q.T) @ w)[i] for i, q in enumerate(forms)]
    np.testing.assert_allclose(megjax.vector_field(losses)(list(w)), expected, atol=1e-12)


def test_nested_players_arguments_and_aux():
    losses = {
        "g": lambda p, c: (c * p["g"]["w"].sum() * p["d"], "first"),
        "d": lambda p, c: (p["d"] ** 2, c),
    }
    field = megjax.vector_field(losses, has_aux=True)
    value, aux = field({"g": {"w": np.ones(2), "unused": None}, "d": 3.0}, 2.0)
    np.testing.assert_array_equal(value["g"]["w"], [6, 6])
    assert value["d"] == 6 and value["g"]["unused"] is None
    assert aux == {"g": "first", "d": 2.0}


def test_minimax_flips_the_maximizers_in_one_pass():
    calls = []

    def loss(p):
        calls.append(1)
        return p["x"] * p["y"][0] + p["y"][1] ** 2, p["x"]

    field = megjax.minimax_field(loss, maximize={"x": False, "y": True}, has_aux=True)
    assert jax.tree.map(float, field({"x": 2.0, "y": (3.0, 4.0)})) == ({"x": 3, "y": (-2, -8)}, 2)
    assert len(calls) == 1


def test_complex_params_get_the_direction_of_ascent():
    assert megjax.vector_field(lambda z: abs(z) ** 2)(1 + 2j) == pytest.approx(2 + 4j)


@pytest.mark.parametrize(
    ("make", "params", "error", "words"),
    [
        (lambda: megjax.vector_field((sum, sum)), (1.0, 2.0, 3.0), ValueError, "`losses`.*prefix"),
        (lambda: megjax.vector_field([sum, sum]), (1.0, 2.0), ValueError, "`losses`.*prefix"),
        (lambda: megjax.vector_field((sum, None)), (1.0, 2.0), TypeError, r"losses\[1\]"),
        (lambda: megjax.vector_field(()), (), ValueError, "`losses` is empty"),
        (lambda: megjax.vector_field(lambda p: p), np.ones(2), ValueError, "scalar, got shape"),
        (lambda: megjax.minimax_field(lambda p: p), (1.0, 2.0), TypeError, "has_aux=True"),
        (lambda: megjax.minimax_field(sum, has_aux=True), (1.0, 2.0), TypeError, "pair"),
        (lambda: megjax.minimax_field(sum), {"x": 1.0, "y": 2.0}, ValueError, "`maximize`"),
        (lambda: megjax.minimax_field(sum, maximize=(0, 1)), (1.0, 2.0), TypeError, "`maximize`"),
        (lambda: megjax.minimax_field(lambda x, y: x), (1.0, 2.0), TypeError, "x, y = params"),
        (lambda: megjax.minimax_field(lambda p: p + 1), (1.0, 2.0), TypeError, "^can only concat"),
        (lambda: megjax.minimax_field(sum), (1.0, 2), TypeError, r"params\[1\].*floating"),
    ],
)
def test_bad_input(make, params, error, words):
    with pytest.raises(error, match=words):
        make()(params)
