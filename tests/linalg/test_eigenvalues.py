"""The QR iteration that stands in for LAPACK on TPUs, against LAPACK."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from megjax._linalg.eigenvalues import by_shifted_qr

compiled = jax.jit(by_shifted_qr)


def distance(matrix):
    gaps = abs(np.asarray(compiled(matrix))[:, None] - np.linalg.eigvals(np.float64(matrix)))
    return max(gaps.min(0).max(), gaps.min(1).max())


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), ("f4", 1e-3)])
@given(seed=st.integers(0, 10**6), symmetry=st.sampled_from([-1, 0, 1]), split=st.integers(0, 15))
def test_random_matrices(dtype, tolerance, seed, symmetry, split):
    matrix = np.random.default_rng(seed).normal(size=(16, 16)) / 4
    matrix = scipy.linalg.hessenberg(matrix + symmetry * matrix.T)
    matrix[split:, :split] = 0
    assert distance(matrix.astype(dtype)) < tolerance


@pytest.mark.parametrize(
    "matrix", [np.roll(np.eye(16), 1, 0), np.eye(16), np.zeros((16, 16)), np.full((1, 1), 3.0)]
)
def test_matrices_that_stall_a_plain_shift(matrix):
    assert distance(matrix) < 1e-9
