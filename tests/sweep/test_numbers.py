"""A point's numbers and a run's random keys act as they would in a plain loop, or are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import megjax
from tests.sweep.tools import ONE, plain_loop, tiny

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def in_32_bits():
    with jax.enable_x64(False):
        yield


def test_negative_powers_are_refused_and_both_remedies_are_right():
    decay = lambda w, key, t, e: w - 10**e * w
    run = lambda values, **options: tiny(
        decay, {"e": values}, lambda key, e: 5.0, num_steps=20, **options
    )
    with pytest.raises(ValueError, match=r"At {'e': -3}.* such as -3\.0.*`static=\['e'\]`"):
        run([-3, -2, -1])
    for result in (run([-3, -2, -1], static="e"), run([-3.0, -2.0, -1.0])):
        assert_allclose(result.final.ravel(), [4.901, 4.090, 0.608], atol=1e-3)


def in_a_loop(n):
    return jax.lax.while_loop(lambda x: x < 0, lambda x: x + n * n, -1.0)


@pytest.mark.parametrize(
    ("rate", "wrong"),
    [
        (lambda n: 1 / n**2, 50_000),
        (lambda n: 1 / (n * n), 50_000),
        (lambda n: (n * n) % 7, 50_000),
        (lambda n: 1 / 2**n, 31),
        (lambda n: 1 / 2**n, 64),
        (lambda n: 2**-n, 60),
        (lambda n: 1 / (1 << n), 40),
        (lambda n: jax.jit(jnp.square)(n // 2), 100_000),
        (lambda n: jax.lax.scan(lambda x, _: (x + n * n, None), 0.0, length=2)[0], 50_000),
        (in_a_loop, 50_000),
    ],
)
def test_whole_numbers_that_wrap_around_are_refused(rate, wrong):
    with pytest.raises(ValueError, match=f"At {{'n': {wrong}}}.*static"):
        tiny(lambda w, key, t, n: w * rate(n), {"n": [0, wrong]})


def test_init_and_make_method_are_checked_too():
    with pytest.raises(ValueError, match="static"):
        tiny(lambda w, key, t, e: w, {"e": [-1]}, lambda key, e: 1.0 * 10**e)
    with pytest.raises(ValueError, match="static"):
        megjax.sweep_training(
            lambda w: w, lambda key: 1.0, lambda e: optax.sgd(1.0 * 10**e), {"e": [-1]},
            batch=lambda key: (), metric=abs, num_steps=1, devices=ONE,
        )  # fmt: skip


def test_whole_numbers_that_fit_stay_traced_and_exact(layouts):
    def mixed(w, key, t, n):
        return w + 10 ** (n % 4) + (-1) ** n + (-1) ** t + 10.0**-n + n**2 // 7 + (t < n)

    values = [0, 3, 70]
    result = tiny(mixed, {"n": values}, num_steps=100)
    plain = [list(plain_loop(lambda key, n: 1.0, mixed, {"n": n}, 0, 100))[-1] for n in values]
    assert_allclose(result.final.ravel(), plain, rtol=1e-5)
    assert len(layouts) == 1


def test_a_step_number_that_wraps_around_is_warned_of():
    with pytest.warns(RuntimeWarning, match=r"arithmetic on `t` overflows.*`1\.0 \* t`"):
        tiny(lambda w, key, t, rate: w + rate / (1 + t**2), {"rate": [1.0]}, num_steps=50_000)


@pytest.mark.parametrize("rates", [["1e-3", "1e-2"], [0.1, "1e-2"]])
def test_numbers_given_as_text_are_named_unless_the_step_wants_text(rates):
    with pytest.raises(TypeError, match=r"'rate' as the text '1e-.*`float`"):
        tiny(lambda w, key, t, rate: w - rate * w, {"rate": rates})
    assert tiny(lambda w, key, t, rate: w * float(rate), {"rate": ["2"]}).final == 8


def draws_from_its_key(carry, key, t, gain):
    return carry[0] + gain * jax.random.normal(key), carry[1]


def draws_from_the_carry(carry, key, t, gain):
    own, used = jax.random.split(carry[1])
    return carry[0] + gain * jax.random.normal(used), own


@pytest.mark.parametrize(
    ("impl", "step", "width"),
    [
        ("rbg", draws_from_its_key, 2),
        ("unsafe_rbg", draws_from_its_key, 2),
        ("rbg", draws_from_the_carry, 1),
    ],
)
def test_rbg_keys_give_each_seed_the_numbers_of_its_own_loop(impl, step, width, layouts):
    init = lambda key, gain: (jax.random.normal(key), key)
    with jax.default_prng_impl(impl):
        result = tiny(step, {"gain": [1.0, 2.0]}, init, lambda carry: carry[0], seeds=3)
        for point, seed in np.ndindex(2, 3):
            *_, (expected, _) = plain_loop(init, step, {"gain": point + 1.0}, seed, 3)
            assert_allclose(result.final[point, seed], expected, rtol=1e-5)
    assert layouts[0].width == width


def test_a_sweep_compiles_as_usual_where_jit_is_disabled():
    with jax.disable_jit():
        assert tiny(lambda w, key, t, gain: w * gain, {"gain": [2.0]}).final == 8
