"""`KL` as a proximal map, against SciPy's omega function, closed forms and differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import megjax
from megjax.penalties import KL
from megjax.sets import Simplex

RNG = np.random.default_rng(0)
X, REFERENCE = RNG.normal(size=(3, 5)) / 3, RNG.dirichlet(np.ones(5), 3)
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@jax.jit
def prox(x, weight, reference, step=1.0):
    return KL(weight, reference)(x, step)


def by_scipy(x, strength, reference):
    heights = (x - x.max()) / strength + np.log(reference / strength)
    heights -= heights.max()
    entries = lambda shift: strength * special.wrightomega(heights + shift)
    top = 1 / strength - np.log(strength)  # Here the largest entry is 1.
    return entries(optimize.brentq(lambda s: entries(s).sum() - 1, top - 1 / strength - 9, top + 1))


@DTYPES
@given(seed=st.integers(0, 2**20), strength=st.floats(-6, 6), spread=st.floats(-4, 3))
def test_it_is_the_proximal_point(dtype, seed, strength, spread):
    rng = np.random.default_rng(seed)
    x, reference = dtype(10**spread * rng.normal(size=200)), dtype(rng.lognormal(0, 3, 200))
    found = prox(x, dtype(10**strength), reference)
    known = by_scipy(np.float64(x), float(dtype(10**strength)), np.float64(reference))
    assert found.dtype == dtype and found.min() >= 0
    assert_allclose(found, known, atol=2e-6 if dtype is np.float32 else 1e-11)
    assert abs(np.float64(found).sum() - 1) < 8 * np.finfo(dtype).eps


@DTYPES
def test_the_ends_of_the_range_are_the_projection_and_the_softmax(dtype):
    x, reference, info = dtype(3 * X), dtype(REFERENCE), np.finfo(dtype)
    nearest = Simplex(axis=-1)(x)
    with jax.debug_nans(True):
        for weight, step in [(0, 1), (1, 0), (1, info.tiny), (1e-3, info.tiny), (1, 1e-15)]:
            found = prox(x, dtype(weight), reference, dtype(step))
            assert_allclose(found, nearest, atol=1e-13 + 4 * info.eps)
            assert_array_equal(found == 0, nearest == 0)
        long = dtype(info.max / 100)
        tilted = special.softmax(np.log(reference) + x / 2, axis=-1)
        assert_allclose(prox(long * x, dtype(2), reference, long), tilted, rtol=20 * info.eps)
        assert_allclose(prox(x, dtype(9), reference, info.max), reference, rtol=20 * info.eps)


def test_a_common_offset_and_a_long_simplex_cost_no_digits():
    x, reference = np.float32(np.round(8 * X) / 8), np.float32(REFERENCE)
    assert_allclose(prox(x + 2**20, 0.1, reference), prox(x, 0.1, reference), atol=3e-7)
    for weight in (0.0, 1e-7, 1e-3):
        point = np.float32(RNG.dirichlet(np.ones(100_000)) / 2)
        point[0] += 0.5
        # The reference is the answer when it is also the point.
        assert_allclose(prox(point, weight, point), point, rtol=1e-5, atol=1e-11)


@pytest.mark.parametrize("weight", [0.0, 1e-3, 1.0, 1e3])
def test_a_zero_in_the_reference_bars_its_action(weight):
    x, reference = np.array([0.1, 9.0, 0.3, 0.2]), np.array([0.2, 0.0, 0.3, 0.5])
    allowed = reference > 0
    found = prox(x, weight, reference)
    assert found[1] == 0
    assert_allclose(found[allowed], prox(x[allowed], weight, reference[allowed]), atol=1e-15)
    by_x, by_weight, by_reference = jax.jacrev(prox, (0, 1, 2))(x, weight, reference)
    assert np.isfinite(by_weight).all() and np.isfinite([by_x, by_reference]).all()
    assert not np.any([by_x[1], by_x[:, 1], by_reference[1], by_reference[:, 1]])


@pytest.mark.parametrize("weight", [0.01, 0.3, 30.0])
def test_two_derivatives_by_everything_match_differences(weight):
    check_grads(prox, (X, weight, REFERENCE, 0.7), order=2, eps=1e-6, atol=1e-5, rtol=1e-5)


@DTYPES
def test_without_a_weight_the_derivative_is_that_of_the_projection(dtype):
    x = dtype(3 * X[0])
    found = jax.jacfwd(prox)(x, dtype(0), dtype(REFERENCE[0]))
    assert_allclose(found, jax.jacfwd(Simplex())(x), atol=1e-6)


def test_axes_prefixes_and_batches_give_each_simplex_its_own_data():
    weights = np.array([0.01, 1.0, 5.0])
    known = np.array([by_scipy(*row) for row in zip(X, weights, REFERENCE, strict=True)])
    assert_allclose(prox(X, weights, 7 * REFERENCE), known, atol=1e-11)
    assert_allclose(jax.vmap(prox)(X, weights, REFERENCE), known, atol=1e-11)
    assert_allclose(KL(weights, REFERENCE.T, axis=0)(X.T, 1.0).T, known, atol=1e-11)
    found = KL((0.01, 1.0), (REFERENCE[0], REFERENCE[1].tolist()))((X[0], X[1]), 1.0)
    assert_allclose(found, known[:2], atol=1e-11)
    whole = by_scipy(X.ravel(), 0.2, np.ones(15)).reshape(3, 5)
    assert_allclose(KL(0.1, axis=(0, 1))(X, 2.0), whole, atol=1e-11)
    assert_allclose(KL(1.0).tie(X), np.repeat(X.mean(-1, keepdims=True), 5, -1))


def test_half_precision_is_computed_in_single():
    x = jnp.asarray(X, jnp.bfloat16)
    found = prox(x, 0.1, REFERENCE)
    assert found.dtype == jnp.bfloat16
    assert_allclose(np.float64(found), prox(np.float64(x), 0.1, REFERENCE), rtol=2**-8)


def test_sharded_simplices_stay_sharded():
    x, reference = RNG.normal(size=(4, 6)), RNG.dirichlet(np.ones(6))
    known, spec = prox(x, 0.3, reference), PartitionSpec("rows")
    mesh = jax.make_mesh((2,), ("rows",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        placed = jax.device_put(x, NamedSharding(mesh, spec))
        own = lambda x: prox(x, 0.3, reference)
        for found in (own(placed), jax.jit(jax.shard_map(own, out_specs=spec))(placed)):
            assert found.sharding.is_equivalent_to(placed.sharding, 2)
            assert_allclose(found, known, atol=1e-15)


def test_it_survives_a_pickle_and_an_export():
    penalty = KL(0.3, REFERENCE, axis=(1,))
    stored = pickle.dumps(penalty)
    exported = jax.export.export(jax.jit(lambda penalty: penalty(X, 1.0)))(penalty)
    found = jax.export.deserialize(exported.serialize()).call(pickle.loads(stored))
    assert b"megjax._core" not in stored
    assert_allclose(found, prox(X, 0.3, REFERENCE), atol=1e-15)


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: KL(-1.0), ValueError, "`weight` must be"),
        (lambda: KL(1.0, np.log(REFERENCE)), ValueError, "`reference`.*logarithms"),
        (lambda: KL(1.0, [0.5, np.nan]), ValueError, "`reference` holds NaN"),
        (lambda: KL(1.0, [0.0, 0.0]), ValueError, "`reference` is 0 for every action"),
        (lambda: KL(1.0, np.array([[1, 1], [0, 0]])), ValueError, "`reference` is 0 for every"),
        (lambda: KL(1.0, axis=None), TypeError, "`axis`"),
        (lambda: KL(1.0, np.ones(4))(X, 1.0), ValueError, "`reference` has shape"),
        (lambda: KL(np.ones(5))(X, 1.0), ValueError, "`weight` has shape"),
        (lambda: KL(1.0, axis=2)(X, 1.0), ValueError, "`axis=2`"),
        (lambda: KL(1.0)(1j * X, 1.0), TypeError, "complex"),
        (lambda: megjax.solve(jnp.sin, X, projection=KL(1.0)), TypeError, "Pass it as `prox`"),
    ],
)
def test_bad_input_is_named(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()


def test_bad_traced_data_spoil_only_their_own_simplex():
    good = prox(X, np.ones(3), REFERENCE)
    for weight, factor in [(-1.0, 1.0), (np.nan, 1.0), (1.0, 0.0), (1.0, -1.0)]:
        found = prox(X, np.array([weight, 1, 1]), REFERENCE * np.array([[factor], [1], [1]]))
        assert np.isnan(found[0]).all()
        assert_allclose(found[1:], good[1:], atol=1e-15)
