"""The Jacobian is that of a function's values, whatever the function tells JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient as hold

import megjax
from megjax._linalg.operator import jacobian

POINT = np.array([0.3, -0.4])


def with_pullback(function, pullback):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, g: (pullback(x, g),))
    return wrapped


def straight_through(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: (wrapped(*primals), tangents[0]))
    return wrapped


def unrolled_root(x):
    """Finds the root of `1 + x` by bisection."""
    low, width = jnp.zeros_like(x), 2.0
    for _ in range(40):
        width /= 2
        low = jnp.where((low + width) ** 2 < 1 + x, low + width, low)
    return low


def root_or_line(x):
    return jax.lax.cond(x > 0, jnp.sqrt, lambda x: 2 * x, x)


def nested_solve(x):
    steady = megjax.Hyperparams(0.5, 0.0, 0.0)
    return megjax.solve(lambda w: w - x**2, jnp.zeros(2), steady, rtol=1e-14).params


reversed_gradient = with_pullback(lambda x: x, lambda _, g: -g)
FUNCTIONS = {
    "detached": hold,
    "partly detached": lambda x: jnp.where(np.arange(2) == 0, x, hold(x)),
    "partly detached by select": lambda x: jax.lax.select(jnp.arange(2) == 0, x, hold(x)),
    "detached under jit and checkpoint": jax.jit(jax.checkpoint(lambda x: hold(x) ** 2)),
    "detached in a scan": lambda x: jax.lax.scan(lambda c, _: (c * hold(x), None), x, length=2)[0],
    "detached in a branch": lambda x: jax.lax.cond(x[0] > 0, hold, jnp.sin, x),
    "reversed": reversed_gradient,
    "reversed in a loss": jax.grad(lambda x: jnp.sum(reversed_gradient(x) ** 3)),
    "clipped gradient": with_pullback(lambda x: x, lambda _, g: jnp.clip(g, -0.1, 0.1)),
    "straight through by detaching": lambda x: x + hold(jnp.round(x) - x),
    "straight through a curve": straight_through(jnp.tanh),
    "straight through a clip": straight_through(lambda x: jnp.clip(x, 0, 1)),
    "surrogate for a step": with_pullback(jnp.sign, lambda x, g: g / jnp.cosh(x) ** 2),
    # These tell the truth, and JAX's derivative of their operations would not.
    "softplus at its seam": lambda x: jax.nn.softplus(x - POINT),
    "slope of sinc at 0": jax.grad(lambda x: jnp.sinc(x - POINT).sum()),
    "rule for a search": with_pullback(unrolled_root, lambda x, g: g / (2 * jnp.sqrt(1 + x))),
    "batched branches": jax.vmap(root_or_line),
    "our simplex": megjax.sets.Simplex(),
    "our ball at its center": lambda x: megjax.sets.Ball()(x - POINT),
    "a solve": nested_solve,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_both_products_match_differences(name):
    function = lambda x: FUNCTIONS[name](x) + x[::-1]

    @jax.jit
    def matrices(x):
        operator = jacobian(lambda x: (function(x),), x, transposed=True)
        return jax.vmap(operator.forward)(np.eye(2)).T, jax.vmap(operator.backward)(np.eye(2))

    moves = 1e-4 * np.stack([np.eye(2), -np.eye(2)])
    ahead, behind = jax.jit(jax.vmap(jax.vmap(function)))(POINT + moves)
    for found in matrices(POINT):
        np.testing.assert_allclose(found, (ahead - behind).T / 2e-4, atol=1e-6)


def test_the_spectrum_and_the_tuning_see_a_detached_rival():
    field = megjax.vector_field(
        (
            lambda p: p[0] * hold(p[1]) + p[0] ** 2 / 20,
            lambda p: -hold(p[0]) * p[1] + p[1] ** 2 / 20,
        )
    )
    start, truth = (np.float32(1), np.float32(1)), [0.1 - 1j, 0.1 + 1j]
    np.testing.assert_allclose(megjax.estimate_spectrum(field, start), truth, atol=1e-5)
    assert megjax.convergence_rate(megjax.autotune(field, start), truth) < 0.5


def test_check_nash_sees_a_detached_rival():
    own_loss = lambda i: lambda p: p[i] ** 2 / 2 + 2 * p[i] * hold(p[1 - i])
    found = megjax.check_nash(megjax.vector_field((own_loss(0), own_loss(1))), (0.0, 0.0))
    assert found.stability == "refuted" and found.leftmost_eigenvalue == pytest.approx(-1)


@pytest.mark.parametrize("method", ["newton", "gmres", "meg"])
def test_detached_self_play_costs_what_its_plain_field_does(method):
    skew = np.random.default_rng(0).normal(size=(12, 12))
    skew, target = skew - skew.T, np.linspace(-1, 1, 12)
    loss = lambda w: w @ skew @ hold(w) + jnp.sum((w - target) ** 2) / 20
    fields = jax.grad(loss), lambda w: skew @ w + (w - target) / 10
    detached, plain = (megjax.solve(field, np.zeros(12), method) for field in fields)
    answer = np.linalg.solve(10 * skew + np.eye(12), target)
    np.testing.assert_allclose(detached.params, answer, atol=1e-6)
    assert detached.num_evals <= 1.1 * plain.num_evals


def test_the_gradient_of_a_solve_passes_a_detached_rival_but_not_detached_data():
    def answer(a, b):
        field = lambda w: w + hold(a * w) / 2 - 3 - hold(b)
        return megjax.solve(field, 0.0, megjax.Hyperparams(0.5, 0.0, 0.0)).params

    # The answer is (3 + b) / (1 + a / 2).
    np.testing.assert_allclose(jax.jit(jax.grad(answer, (0, 1)))(2.0, 1.0), (-0.5, 0), atol=1e-7)
