"""`check_nash` in any units and under constraint functions, on games built around their answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.linalg import null_space

import megjax
from megjax import Multipliers
from megjax.sets import Ball, Box, Simplex

SIZE = 10
OWNERS = np.arange(SIZE) // 5
PINNED = np.isin(np.arange(SIZE), [0, 1, 5])  # The first and last lie on a bound of 0.
LOWER = np.where(PINNED, np.eye(SIZE)[1], -np.inf)
SEEDS, DTYPES = st.integers(0, 10_000), pytest.mark.parametrize("dtype", ["f8", "f4"])


def field(u, game):
    shift = game["units"] * u - game["center"]
    return game["losses"] * game["units"] * (game["matrix"] @ shift + game["offset"] + shift**3)


def rows(u, game):
    """An equality, a tight inequality that is curved, and an inequality with slack."""
    shift = game["units"] * u - game["center"]
    curved = game["slopes"] @ shift + jnp.array([0, 1, 0], u.dtype) * (shift @ shift) / 2
    return game["row_units"] * (curved - jnp.array([0, 0, 1], u.dtype))


def equalities(u, game):
    return rows(u, game)[0]


def inequalities(u, game):
    return {"caps": rows(u, game)[1:]}


def random_game(seed, constrained):
    """Returns a game in random units, its prices, and its least curvature in natural units."""
    rng = np.random.default_rng(seed)
    matrix, slopes = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(3, SIZE))
    matrix = np.where(OWNERS[:, None] == OWNERS, (matrix + matrix.T) / 2, matrix)
    matrix += rng.uniform(-1 - constrained * 2, 3) * np.eye(SIZE)
    prices = constrained * rng.uniform(0.5, 2, 3) * [rng.choice([-1, 1]), 1, 0]
    # Players who share a multiplier share the unit of their losses.
    losses = 10 ** rng.uniform(-6, 6, 2)[OWNERS * (not constrained)]
    game = {
        "matrix": matrix,
        "center": np.where(PINNED, LOWER, rng.uniform(0.5, 2, SIZE) * rng.choice([-1, 1], SIZE)),
        "offset": PINNED * rng.uniform(0.5, 2, SIZE) - prices @ slopes,
        "slopes": slopes,
        "units": 10 ** rng.uniform(-3, 3, SIZE),
        "losses": losses,
        "row_units": 10 ** rng.uniform(-3, 3, 3),
    }
    hessian, least = matrix + prices[1] * np.eye(SIZE), []
    for player in (0, 1):
        held = np.eye(SIZE)[PINNED | (player != OWNERS)]
        face = null_space(np.vstack([held, slopes[: 2 * constrained]]))
        least.append(np.linalg.eigvalsh(face.T @ hessian @ face)[0])
    return game, losses[0] * prices / game["row_units"], min(least)


def clip(lower, u):
    return jnp.clip(u, lower)


def check(game, dtype, error=0.0, **options):
    point = game["center"] * (1 + error * ~PINNED) / game["units"]
    point, lower, game = jax.tree.map(
        lambda x: x.astype(dtype), (point, LOWER / game["units"], game)
    )
    options |= {"players": OWNERS, "args": (game,), "projection": Partial(clip, lower)}
    return megjax.check_nash(field, point, **options)


def assert_verdict(found, least, dtype):
    expected = "certified" if least > 0 else "refuted"
    assert found.stationary and (min(found.curvature.values()) > 0) == (least > 0)
    assert found.verdict == expected or abs(least) < {"f8": 0.01, "f4": 0.2}[dtype]


@DTYPES
@given(seed=SEEDS)
def test_the_verdict_is_that_of_the_natural_units(dtype, seed):
    game, _, least = random_game(seed, constrained=False)
    assert_verdict(check(game, dtype, {"f8": 1e-9, "f4": 1e-6}[dtype]), least, dtype)
    wrong = check(game, dtype, {"f8": 1e-3, "f4": 0.1}[dtype] * (seed % 2 == OWNERS))
    assert (wrong.verdict, wrong.stationary) == ("refuted", False)
    assert wrong.residual > wrong.tolerance


@DTYPES
@given(seed=SEEDS)
def test_constraint_functions_cut_the_face_and_their_prices_are_found(dtype, seed):
    game, prices, least = random_game(seed, constrained=True)
    functions = {"equalities": equalities, "inequalities": inequalities}
    found = check(game, dtype, **functions)
    assert_verdict(found, least, dtype)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found.multipliers)), prices, rtol=1e-3)
    exact = Multipliers(prices[0], {"caps": prices[1:]})
    assert_verdict(check(game, dtype, multipliers=exact, **functions), least, dtype)
    doubled = jax.tree.map(lambda x: 2 * x, exact)
    assert not check(game, dtype, multipliers=doubled, **functions).stationary
    assert not check(game, dtype, 0.1, **functions).stationary


def duopoly(p, weight):
    return weight * (2 * p[0] + p[1] - 9), p[0] + 2 * p[1] - 6


@pytest.mark.parametrize("weight", [1e-12, 1.0, 1e12])
def test_a_loud_player_does_not_hide_a_quiet_one(weight):
    wrong, right = (megjax.check_nash(duopoly, p, args=(weight,)) for p in [(4.5, 0.0), (4.0, 1.0)])
    assert wrong.verdict == "refuted" and "worst for player 1" in str(wrong)
    assert right.verdict == "certified" and right.backward_error == 0
    assert right.curvature == pytest.approx({0: 2 * weight, 1: 2}, abs=0, rel=1e-9)


def wells(p, unit):
    """Player 0 has minima at ±unit. Player 1's curvature is player 2's entry, best at 0."""
    x, y, z = p
    return x * (x**2 - unit**2), z * (y - 1), z + x / unit - 1


@pytest.mark.parametrize("unit", [1e-8, 1.0])
@pytest.mark.parametrize("noise", [-1e-12, 1e-12])
def test_noise_is_taken_for_zero_and_a_small_unknown_is_not(unit, noise):
    found = megjax.check_nash(wells, (unit * (1 + 1e-12), 1.0, noise), args=(unit,))
    assert found.stationary and found.verdict == "undecided"
    assert found.curvature == pytest.approx({0: 2 * unit**2, 1: 0, 2: 1}, abs=0, rel=1e-6)


def pull(w, target, sign):
    return sign * (w - target)


def circle(w, *_):
    return jnp.stack([w @ w - 1] * 2)


class TestOnACircle:
    """The constraint is given twice, so its two multipliers are not unique."""

    def check(self, at, target, sign=1.0):
        return megjax.check_nash(
            pull, np.array(at), args=(np.array(target), sign), inequalities=circle
        )

    def test_the_bend_counts(self):
        found = self.check([1.0, 0.0], [-3.0, 0.0], -1.0)
        assert found.verdict == "certified" and found.curvature[0] == pytest.approx(3)
        assert found.multipliers.inequalities.sum() == pytest.approx(2)

    def test_a_price_of_the_wrong_sign_or_a_violation_refutes(self):
        assert not self.check([1.0, 0.0], [0.5, 0.0]).stationary
        assert "worst for a constraint" in str(self.check([2.0, 0.0], [2.0, 0.0]))

    def test_negative_curvature_under_ambiguous_prices_decides_nothing(self):
        found = self.check([1.0, 0.0], [0.5, 0.0], -1.0)
        assert found.curvature[0] == pytest.approx(-0.5)
        assert found.verdict == "undecided" and "dependent" in str(found)

    def test_a_tight_constraint_without_a_price_is_harmless_to_a_convex_loss(self):
        assert self.check([1.0, 0.0], [1.0, 0.0]).verdict == "certified"
        assert self.check([1.0, 0.0], [1.0, 0.0], -1.0).verdict == "undecided"


@pytest.mark.parametrize("box", [lambda w: jnp.clip(w, 0, jnp.array([1, 0, 1])), Box(0, [1, 0, 1])])
def test_half_a_derivative_on_a_bound_does_not_confuse_the_face(box):
    check = lambda *signs: megjax.check_nash(
        pull, np.array([1.0, 0, 0.5]), args=(np.array([1, 0, 0.5]), np.array(signs)), projection=box
    )
    assert check(1.0, 2.0, 3.0).verdict == "certified"
    assert check(-1.0, 2.0, 3.0).verdict == "undecided"
    # The second entry is fixed, whatever its curvature. Here the first is held by its bound.
    args = np.array([2.0, 0, 0.5]), np.array([1.0, -2.0, 3.0])
    found = megjax.check_nash(pull, np.array([1.0, 0, 0.5]), args=args, projection=box)
    assert found.verdict == "certified" and found.curvature[0] == pytest.approx(3)


def test_a_projection_without_a_derivative_certifies_no_maximum():
    blind = lambda w: jnp.round(Simplex()(w) * 2.0**54) / 2.0**54
    found = megjax.check_nash(jnp.negative, np.full(3, 1 / 3), projection=blind)
    assert found.verdict == "undecided" and "derivative" in str(found)


def test_an_offset_in_the_payoffs_hides_no_gap():
    payoff = np.array([[2.0, -1], [-1, 1]]) + 1e6
    game = megjax.minimax_field(lambda p: p[0] @ payoff @ p[1])
    check = lambda x: megjax.check_nash(game, (np.array(x),) * 2, projection=Simplex(axis=0))
    assert check([0.4, 0.6]).stationary and not check([0.5, 0.5]).stationary


def test_sets_a_redundant_equality_and_complex_params_under_debug_nans():
    target = {"p": np.array([0.5, 0.3, -1.0]), "z": np.array([3 + 4j, 2j])}
    at = {"p": np.array([0.6, 0.4, 0.0]), "z": np.array([0.6 + 0.8j, 0])}
    with jax.debug_nans():
        found = megjax.check_nash(
            lambda w: jax.tree.map(jnp.subtract, w, target),
            at,
            projection={"p": Simplex(), "z": Ball()},
            equalities=lambda w: (w["p"].sum() - 1, w["z"][1].imag),
        )
    assert found.verdict == "certified" and found.curvature == pytest.approx({"p": 1, "z": 5})
    assert found.multipliers.equalities[1] == pytest.approx(2)


def test_a_callback_in_units_far_apart():
    units = np.array([1e-6, 1e6])
    on_host = lambda u, signs: units * signs * np.expm1(units * u - 1)
    game = lambda u, signs: jax.pure_callback(on_host, u, u, signs)
    check = lambda *signs: megjax.check_nash(game, 1 / units, args=(np.array(signs),))
    assert (check(1.0, 1.0).verdict, check(-1.0, 1.0).verdict) == ("certified", "refuted")


def test_sharded_params_and_a_field_that_uses_shard_map():
    with jax.set_mesh(jax.make_mesh((4,), ("i",))):
        game = jax.shard_map(lambda w: w**3 - 8, out_specs=jax.P("i"))
        at = jax.device_put(np.ones(8), jax.P("i"))
        found = megjax.check_nash(game, at, inequalities=lambda w: w.sum() - 8, projection=Box(0))
        assert found.verdict == "certified" and found.curvature[0] == pytest.approx(3)
        assert found.multipliers.inequalities == pytest.approx(7)
        with pytest.raises(TypeError, match="shard_map"):
            jax.shard_map(lambda w: megjax.check_nash(jnp.sin, w), out_specs=None)(at)
