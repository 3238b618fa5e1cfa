"""What self-tuning spends: its method follows the field's cost, and keeps up with its peers."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import megjax
from megjax._core.problem import make_problem
from megjax._solver.choice import self_tuning

SIZE = 2000
START, MATRIX = jnp.zeros(SIZE), np.zeros((SIZE, SIZE))


def chain(w, offset, own=2.02):
    return own * w - jnp.roll(w, 1) - jnp.roll(w, -1) - offset


def on_host(w):
    return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(w.shape, w.dtype), w)


def convolved(w):
    image, kernel = w.reshape(1, 20, 10, 10), jnp.ones((20, 20, 3, 3))
    return jax.lax.conv(image, kernel, (1, 1), "SAME").ravel()


def repeated(w):
    return jax.lax.scan(lambda x, _: (convolved(x), None), w, length=10)[0]


@pytest.mark.parametrize(
    ("field", "args", "passes"),
    [
        (lambda w: -w, (), 2),
        (lambda w, a: a @ w, (MATRIX,), SIZE * (1 + 2 / 8)),
        (convolved, (), 2 * 20 * 9 / 8),
        (repeated, (), 10 * 2 * 20 * 9 / 8),
        (on_host, (), np.inf),
        (lambda w: jax.lax.while_loop(lambda x: x[0] > 1, jnp.sqrt, w), (), np.inf),
    ],
    ids=["entrywise", "dense", "convolution", "scan", "callback", "loop"],
)
def test_the_work_is_what_a_field_reads_plus_an_eighth_of_its_arithmetic(field, args, passes):
    assert make_problem(field, START, args).work / SIZE == pytest.approx(passes, rel=0.1)


@pytest.mark.parametrize(
    ("size", "passes", "options", "name", "products"),
    [
        (16, 2, {}, "newton", 16),
        (16, 2, {"max_evals": 30}, "gmres", 16),
        (16, 2, {"memory": 20}, "meg", None),
        (512, 2, {}, "gmres", 512),
        (SIZE, 2, {}, "meg", None),
        (SIZE, 400, {}, "gmres", 216),
        (SIZE, np.inf, {}, "gmres", 256),
        (10**4, np.inf, {}, "gmres", 104),
        (10**7, np.inf, {}, "meg", None),
        (10**7, 2, {"memory": 100}, "gmres", 63),
        (10**7, 2, {"name": "gmres"}, "gmres", 48),
    ],
)
def test_the_method_follows_the_size_the_work_and_the_memory(size, passes, options, name, products):
    usual = {"name": None, "memory": None, "max_evals": 10**5, "rescales": True}
    params = jax.ShapeDtypeStruct((size,), np.float32)
    game = types.SimpleNamespace(
        work=passes * size, smoothed=None, nearest=False, is_equations=False
    )
    solver = self_tuning(problem=game, params=params, **usual | options).solver
    assert solver.name == name and products in (None, solver.most_products)


def test_an_expensive_field_gets_the_evaluations_of_full_gmres():
    slopes, offset = np.geomspace(1e-2, 1, SIZE), np.random.default_rng(0).normal(size=SIZE)
    matrix, steps = np.diag(slopes) + 0.004 * np.eye(SIZE, k=1), []
    options = {"rtol": 1e-8, "restart": 300, "callback": steps.append, "callback_type": "pr_norm"}
    scipy.sparse.linalg.gmres(matrix, offset, **options)
    found = megjax.solve(lambda w, a: a @ w - offset, START, args=(matrix,), rtol=1e-8, scale=None)
    assert np.allclose(found.params, np.linalg.solve(matrix, offset), atol=1e-4)
    assert found.num_evals <= 1.3 * len(steps)


def test_a_batch_of_cheap_games_plans_less_than_a_gigabyte():
    solve = lambda b: megjax.solve(chain, jnp.zeros_like(b), args=(b,))
    offsets = jax.ShapeDtypeStruct((1000, SIZE), np.float32)
    plan = jax.jit(jax.vmap(solve)).lower(offsets).compile().memory_analysis()
    assert plan.temp_size_in_bytes + plan.output_size_in_bytes <= 1e9


@pytest.mark.parametrize("own", [2.01, 2.02, 2.1])
def test_on_a_real_spectrum_meg_keeps_up_with_bicgstab(own):
    offset, products = np.random.default_rng(0).normal(size=20_000), []

    def product(w):
        products.append(None)
        return own * w - np.roll(w, 1) - np.roll(w, -1)

    operator = scipy.sparse.linalg.LinearOperator((offset.size,) * 2, product, dtype=float)
    expected, failed = scipy.sparse.linalg.bicgstab(operator, offset, rtol=1e-8)
    found = megjax.solve(chain, np.zeros_like(offset), args=(offset, own), rtol=1e-8)
    assert not failed and np.allclose(found.params, expected, atol=1e-3)
    assert found.num_evals <= 1.25 * len(products)
