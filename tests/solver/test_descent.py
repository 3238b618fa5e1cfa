"""Games with a potential under a projection, against SciPy and a duality gap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import megjax
from examples import denoising
from megjax._backend.arrays import on_numpy
from megjax._core.problem import make_problem
from megjax._solver.descent import has_potential
from megjax.sets import Box
from tests.solver.tools import affine, quiet_solve

SIZE = 60


def least_squares(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return rng.normal(size=(SIZE, SIZE)) * np.geomspace(1, 0.03, SIZE) @ turn, rng.normal(size=SIZE)


@given(st.integers(0, 2**20), st.sampled_from([0, 0.01, 1]), st.sampled_from(["f4", "f8"]))
def test_only_a_symmetric_jacobian_has_a_potential_in_any_scales(seed, twist, dtype):
    rng = np.random.default_rng(seed)
    square, start = rng.normal(size=(SIZE, SIZE)), np.zeros(SIZE, dtype)
    matrix = (square + square.T + twist * (square - square.T)).astype(dtype)
    problem = make_problem(affine, start, (matrix, start))
    rows, columns = 2 ** rng.integers(-2, 3, (2, SIZE)).astype(dtype)
    with on_numpy():
        game = type(problem)(problem.field, rows=rows, columns=columns)
        assert has_potential(game, start, start) == (twist == 0)


@pytest.mark.parametrize(
    ("dtype", "compiled", "error"), [("f8", False, 1e-6), ("f4", False, 1e-2), ("f8", True, 1e-6)]
)
def test_nonnegative_least_squares(dtype, compiled, error):
    for seed in range(3):
        rows, targets = least_squares(seed)
        args = (rows.T @ rows).astype(dtype), (-rows.T @ targets).astype(dtype)
        options = {"args": args, "projection": Box(0.0), "compiled": compiled}
        found = megjax.solve(affine, np.zeros(SIZE, dtype), **options).params
        known = scipy.optimize.nnls(rows, targets)[0]
        np.testing.assert_allclose(found, known, atol=error * known.max())


def test_momentum_never_takes_the_field_out_of_the_set_or_over_its_budget():
    (rows, targets), seen = least_squares(0), []

    def on_host(w):
        seen.append(np.min(w))
        return rows.T @ (rows @ w - targets)

    @jax.custom_jvp
    def field(w):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct(w.shape, w.dtype), w)

    field.defjvps(lambda u, *_: jnp.dot(rows.T @ rows, u))
    for budget in range(40, 200, 23):
        found = quiet_solve(field, np.zeros(SIZE), projection=Box(0.0), max_evals=budget)
        assert found.num_evals <= budget
    assert min(seen) == 0


def test_denoising_closes_its_gap():
    noisy = denoising.pictures(32)[1]
    with pytest.warns(megjax.ConvergenceWarning, match="MAX_EVALS"):
        found = denoising.denoise(noisy, max_evals=2500)
    assert denoising.relative_gap(found.params, noisy) < 2e-7
