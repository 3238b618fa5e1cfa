"""Fields against gradients worked out by hand."""

import pickle
from pathlib import Path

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


def quadratic(form, w):
    return w @ form @ w


def quadratic_of_each(forms, w):
    return forms @ w @ w


class TestPlayers:
    """The player with the form Q has the loss w·Q w, whose gradient is (Q + Qᵀ) w."""

    rng = np.random.default_rng(0)
    forms, w = rng.normal(size=(3, 5, 5)), rng.normal(size=5)
    owner = np.array([2, 0, 2, 1, 0])
    jacobian = (forms + forms.mT)[owner, np.arange(5)]

    def field(self, kind):
        each = [jax.tree_util.Partial(quadratic, form) for form in self.forms]
        if kind == "dict":  # Its keys do not sort in the players' order.
            names = np.array(["z", "a", "m"])
            by_name = dict(zip(names.tolist(), each, strict=True))
            return megjax.vector_field(by_name, players=names[self.owner])
        together = jax.tree_util.Partial(quadratic_of_each, self.forms)
        return megjax.vector_field(each if kind == "list" else together, players=self.owner)

    @pytest.mark.parametrize("kind", ["list", "dict", "one function"])
    def test_each_entry_follows_its_owners_loss(self, kind):
        field = self.field(kind)
        np.testing.assert_allclose(field(self.w), self.jacobian @ self.w, atol=1e-12)
        as_data = jax.jit(lambda field, w: jax.jacrev(field)(w))
        np.testing.assert_allclose(as_data(field, self.w), self.jacobian, atol=1e-12)

    @pytest.mark.parametrize("together", [False, True])
    def test_labels_for_parts_and_for_entries_with_args_and_aux(self, together):
        def first(p, c):
            return c * p["grid"].sum() * p["net"][0] + abs(p["net"][1]) ** 2, "first"

        def second(p, c):
            return (p["grid"] ** 2).sum() + p["net"][0], c

        def both(p, c):
            losses, auxes = zip(first(p, c), second(p, c), strict=True)
            return jnp.stack(losses), auxes[1]

        players = {"grid": np.array([[0, 1], [1, 0]]), "net": 0}
        losses = both if together else (first, second)
        field = megjax.vector_field(losses, has_aux=True, players=players)
        value, aux = field({"grid": np.array([[1.0, 2], [3, 4]]), "net": (5.0, 1 + 2j)}, 2.0)
        np.testing.assert_allclose(value["grid"], [[10, 4], [6, 10]])
        np.testing.assert_allclose(value["net"], [20, 2 + 4j])
        assert aux == (2.0 if together else ("first", 2.0))

    def test_cournot_has_its_closed_form(self):
        costs, firms = np.array([1.0, 2.0, 2.5, 3.0]), np.arange(4)
        field = megjax.vector_field(lambda q, c: q * (c - 10 + q.sum()), players=firms)
        found = megjax.solve(field, np.zeros(4), args=(costs,)).params
        price = (10 + costs.sum()) / 5
        np.testing.assert_allclose(found, price - costs, rtol=1e-6)
        assert megjax.check_nash(field, found, players=firms, args=(costs,)).verdict == "certified"

    def test_one_loss_that_is_nan_is_reported(self):
        field = megjax.vector_field(jnp.log, players=np.arange(3))
        value, losses = field.with_losses(np.array([1.0, -1.0, 2.0]))
        assert np.isfinite(value).all() and np.isnan(losses).any()

    def test_the_field_pickles(self):
        field = pickle.loads(pickle.dumps(self.field("dict")))
        np.testing.assert_allclose(field(self.w), self.jacobian @ self.w, atol=1e-12)

    @pytest.mark.parametrize(
        ("losses", "players", "error", "words"),
        [
            ((sum, sum), np.array([0, 1, 2]), ValueError, "label 2, which has no loss"),
            ((sum, sum), np.array([0, 1, -1]), ValueError, "label -1, which has no loss"),
            ({"a": sum, "b": sum}, "a", ValueError, "loss for 'b'.*no entry"),
            ((sum, sum), np.array([0, 1]), ValueError, r"shape \(2,\) for params of shape \(3,\)"),
            ((sum, sum), [0, 1, 1], ValueError, r"is a list.*np\.array"),
            ((sum, sum), {"x": 0, "y": 1}, ValueError, "`players`.*prefix"),
            ((sum, sum), np.array([0.0, 1, 1]), TypeError, "strings or integers"),
            ((sum, (sum,)), np.array([0, 1, 1]), ValueError, r"losses\[1\]\[0\]"),
            (abs, np.array([1, 2, 3]), ValueError, "labels 0, 1"),
            (abs, np.array([0, 1, 1]), ValueError, r"shape \(2,\).*got shape \(3,\)"),
            (list, np.arange(3), TypeError, "jnp.stack"),
            (lambda w: w > 0, np.arange(3), TypeError, "floating-point"),
            (abs, None, ValueError, "pass `players`"),
        ],
    )
    def test_bad_input(self, losses, players, error, words):
        with pytest.raises(error, match=words):
            megjax.vector_field(losses, players=players)(np.ones(3))

    def test_traced_labels_are_refused(self):
        with pytest.raises(TypeError, match="`players` must be known"):
            jax.jit(lambda labels: megjax.vector_field(abs, players=labels)(np.ones(3)))(self.owner)


def test_a_field_that_release_0_3_pickled_still_works():
    stored = Path(__file__).parents[1] / "fixtures" / "fields_0.3.pickle"
    own, signed = pickle.loads(stored.read_bytes())  # Of `(math.prod, sum)`, and of `math.prod`.
    assert own((2.0, 3.0)) == (3, 1) and signed((2.0, 3.0)) == (3, -2)
