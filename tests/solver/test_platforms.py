"""`solve` under coarse arithmetic, `shard_map` and `debug_nans`, and its programs for devices."""

import collections
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax
from megjax import Hyperparams, Status
from tests.solver.curves import on_curve
from tests.solver.tools import SIZE, affine, with_eigenvalues

H = Hyperparams(0.5, 0.5, 0.0)
METHODS = pytest.mark.parametrize("method", [H, None], ids=["given", "self-tuned"])


def game(seed):
    """Returns the args of an affine game that `H` solves, and its solution."""
    rng = np.random.default_rng(seed)
    pairs = rng.uniform(0.3, 1, SIZE // 4) + 1j * rng.uniform(0, 1, SIZE // 4)
    matrix = with_eigenvalues(rng.uniform(0.2, 1.5, SIZE // 2), pairs, seed)
    answer = rng.normal(size=SIZE)
    return (matrix, -matrix @ answer), answer


def coarse(w, matrix, offset):
    """Rounds to the 10 bits of a GPU's default float32 products."""
    return affine(jax.lax.reduce_precision(w, 8, 10), matrix, offset)


@METHODS
@pytest.mark.parametrize("size", [1, SIZE])
def test_a_coarse_field_ends_at_its_noise_floor_with_advice(size, method):
    single = [((np.eye(1), np.full(1, -root)), root) for root in (0.3, -7.7, 1234.567)]
    for args, answer in single if size == 1 else map(game, range(16)):
        start, args = np.zeros(size, np.float32), tuple(map(np.float32, args))
        with pytest.warns(
            megjax.ConvergenceWarning, match="rounding is the limit: use float64"
        ) as caught:
            solution = megjax.solve(coarse, start, method, args=args)
        assert solution.status == Status.STALLED and solution.num_evals <= 5000
        assert np.linalg.norm(solution.params - answer) <= 4 * 2.0**-10 * np.linalg.norm(answer)
        assert "its sign" not in str(caught[0].message)


@METHODS
def test_each_shard_solves_its_own_game(method):
    (matrix, _), _ = game(0)
    answers = np.random.default_rng(0).normal(size=(4, SIZE)) * [[0], [1e-3], [1], [1e3]]
    mesh = jax.make_mesh(
        (4,), ("games",), (jax.sharding.AxisType.Auto,), devices=jax.devices("cpu")
    )

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=jax.P("games"), out_specs=jax.P("games"))
    def run(offsets):
        start, args = jnp.zeros(SIZE), (matrix, offsets[0])
        solution = megjax.solve(affine, start, method, args=args, record=4)
        return solution.params[None], solution.converged[None]

    found, converged = jax.jit(run)(-answers @ matrix.T)
    assert converged.all()
    assert np.all(abs(found - answers).max(axis=1) <= 1e-6 * abs(answers).max(axis=1))


def logarithm(w):
    return (jnp.log(w) + w - 1) / 2


@METHODS
@pytest.mark.parametrize("eager", [False, True], ids=["jit", "disable_jit"])
def test_only_the_users_nan_trips_debug_nans(eager, method):
    with jax.debug_nans(True), jax.disable_jit(eager):
        solution = megjax.solve(logarithm, np.float32(1.01), method, record=1000)
        assert solution.params == pytest.approx(1, abs=1e-4)
        assert solution.history.residual[-1] == solution.residual
        with pytest.raises(FloatingPointError, match="nan"):
            megjax.solve(logarithm, np.float32(-1), method, record=1000)


def test_without_debug_nans_the_history_is_padded_with_nan():
    assert np.isnan(megjax.solve(logarithm, np.float32(1.01), H, record=1000).history.residual[-1])


def advice(start, **options):
    with pytest.warns(megjax.ConvergenceWarning) as caught:
        on_curve(np.float32(start), warns=True, **options)
    return str(caught[0].message)


REVERSED_EXPONENTIAL = {"rising": 1, "rate": -1, "constant": -1}
REVERSED_LINE = {"linear": -1, "constant": 1}
REVERSED_CUBIC = {"cubic": -1, "linear": -1}


@pytest.mark.parametrize(
    ("terms", "method"),
    [
        (REVERSED_EXPONENTIAL, H),
        (REVERSED_LINE, H),
        (REVERSED_CUBIC, H),
        (REVERSED_EXPONENTIAL, None),
        (REVERSED_CUBIC, None),
    ],
)
def test_a_reversed_sign_is_pointed_out(terms, method):
    assert "check its sign" in advice(2, method=method, **terms)


def test_self_tuning_finds_the_only_root_of_an_affine_field_whatever_its_sign():
    found = on_curve(np.float32(2), **REVERSED_LINE)
    assert found.converged and found.params == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("start", "options"),
    [
        (20, {"rising": 1, "constant": 1}),
        (2, {"constant": 1}),
        (2, {"constant": 1, "method": H}),
        (1e3, {"cubic": 1, "linear": 1, "max_evals": 10}),
        (2, {"linear": 100, "method": H}),
        (2, {"cubic": 100, "method": H}),
        (2, {"linear": np.nan}),
    ],
)
def test_other_failures_are_not_blamed_on_the_sign(start, options):
    assert "its sign" not in advice(start, **options)


ONES = np.ones(SIZE, np.float32)


@functools.cache
def total(method, gradient):
    """Solves a field without products or loops, so that all of those in the program are ours."""

    def function(offset):
        field = lambda w: jnp.sinh(w) + jnp.roll(w, 1) / 2 + offset
        return megjax.solve(field, jnp.zeros_like(offset), method).params.sum()

    return jax.jit(jax.grad(function) if gradient else function)


@functools.cache
def lowered(platform, method, gradient=False):
    return total(method, gradient).trace(ONES).lower(lowering_platforms=(platform,)).as_text()


def custom_calls(text):
    return collections.Counter(re.findall(r"custom_call @(\w+)", text))


def test_given_hyperparameters_need_nothing_of_the_host():
    text = lowered("cuda", H)
    assert not custom_calls(text) and "callback" not in text
    assert 1 <= text.count("stablehlo.while") <= 9  # Each loop waits for the device once a turn.


@pytest.mark.parametrize("gradient", [False, True])
def test_self_tuning_exports_for_cuda_and_needs_nothing_of_the_host(gradient):
    text = jax.export.export(total(None, gradient), platforms=["cuda"])(ONES).mlir_module()
    assert all(name.startswith(("cusolver", "cublas")) for name in custom_calls(text))
    assert "stablehlo.while" in text


def test_self_tuning_lowers_for_tpu():
    text = lowered("tpu", None)
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


def test_our_products_ask_for_full_precision():
    texts = lowered("cuda", None), lowered("tpu", H, gradient=True)
    products = [line for text in texts for line in text.splitlines() if "dot_general" in line]
    assert products and [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []


def test_the_gradient_with_given_hyperparameters_lowers_for_tpu():
    text = lowered("tpu", H, gradient=True)
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text
