"""The precision of matrix products, with a field that rounds its operands as a GPU would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax
from tests.solver.test_platforms import H, game
from tests.solver.tools import SIZE, affine

START = np.zeros(SIZE, np.float32)
(MATRIX, OFFSET), ANSWER = game(0)
ARGS = np.float32(MATRIX), np.float32(OFFSET)


def as_on_a_gpu(w, matrix, offset):
    if jax.config.jax_default_matmul_precision not in ("highest", "float32"):
        matrix, w = (jax.lax.reduce_precision(x, 8, 10) for x in (matrix, w))
    return matrix @ w + offset


def check_at_the_minimum():
    """Checks the exact minimum of a quadratic with a positive definite Hessian."""
    hessian = MATRIX + MATRIX.T
    args = np.float32(hessian), np.float32(-hessian @ ANSWER)
    return megjax.check_nash(as_on_a_gpu, np.float32(ANSWER), args=args)


def test_by_default_nothing_is_rounded():
    solution = megjax.solve(as_on_a_gpu, START, args=ARGS)
    np.testing.assert_allclose(solution.params, ANSWER, atol=2e-4)
    assert check_at_the_minimum().verdict == "certified"
    spectrum = megjax.estimate_spectrum(as_on_a_gpu, START, args=ARGS, num_steps=SIZE)
    assert abs(np.linalg.eigvals(MATRIX)[:, None] - np.asarray(spectrum)).min(1).max() < 1e-5
    assert jax.config.jax_default_matmul_precision is None


def test_every_product_of_a_gradient_is_lowered_at_full_precision():
    """JAX traces the rule long after the field, and the jitted part has a trace from before."""
    ruled = jax.custom_vjp(lambda w: ARGS[0] @ w)
    ruled.defvjp(lambda w: (ARGS[0] @ w, None), lambda _, g: (g @ ARGS[0],))
    jitted = jax.jit(lambda w: jnp.convolve(w, jnp.ones(3, w.dtype), "same") + w @ ARGS[0])
    jitted.trace(START)
    total = lambda b: megjax.solve(lambda w: ruled(w) + jitted(w) + b, START, H).params.sum()
    text = jax.jit(jax.grad(total)).trace(START).lower(lowering_platforms=("cuda",)).as_text()
    products = [x for x in text.splitlines() if "dot_general" in x or "stablehlo.convolution" in x]
    assert products and [line for line in products if line.count("HIGHEST") != 2] == []


COARSE = "tensorfloat32"


@pytest.mark.parametrize("method", [H, "meg"])
def test_the_tolerance_follows_a_chosen_precision(method):
    for (matrix, offset), answer in map(game, range(2)):
        args = np.float32(matrix), np.float32(offset)
        with jax.default_matmul_precision(COARSE):
            rounded = megjax.solve(as_on_a_gpu, START, method, args=args)
            exact = megjax.solve(affine, START, method, args=args)  # A CPU ignores the setting.
        assert rounded.converged and exact.converged
        assert 1e-4 < abs(rounded.params - answer).max() < 1e-2
        np.testing.assert_allclose(exact.params, answer, atol=2e-4)


def test_the_advice_and_check_nash_follow_a_chosen_precision():
    with jax.default_matmul_precision(COARSE):
        with pytest.warns(megjax.ConvergenceWarning, match=f'matmul_precision` is "{COARSE}"'):
            megjax.solve(as_on_a_gpu, START, H, args=ARGS, rtol=1e-6)
        check = check_at_the_minimum()
    assert check.stationary and check.verdict != "refuted"


def test_the_gradient_follows_a_precision_that_is_chosen_inside_jit():
    @jax.jit
    def total(offset):
        with jax.default_matmul_precision(COARSE):
            return megjax.solve(as_on_a_gpu, START, H, args=(ARGS[0], offset)).params.sum()

    expected = -np.linalg.solve(MATRIX.T, np.ones(SIZE))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(ARGS[1]), expected, atol=1e-2)
