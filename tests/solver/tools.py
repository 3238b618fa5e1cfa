"""Fields and counters that the tests of `solve` share, so that they share compiled programs too."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import megjax

SIZE = 40


def affine(w, matrix, offset):
    return jnp.dot(matrix, w) + offset


def bent(w, matrix, offset, saturating, cubic):
    """Monotone if the matrix is, for weights that are not negative."""
    return jnp.dot(matrix, w) + offset + saturating * jnp.tanh(w) + cubic * w**3


def quiet_solve(*args, **kwargs):
    """`solve`, for runs that are meant to fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", megjax.ConvergenceWarning)
        return megjax.solve(*args, **kwargs)


def with_eigenvalues(reals=(), pairs=(), seed=0):
    """Returns a normal matrix with these real eigenvalues and conjugate pairs."""
    size = len(reals) + 2 * len(pairs)
    matrix = np.diag(np.concatenate([np.repeat(np.real(pairs), 2), reals]))
    even = 2 * np.arange(len(pairs))
    matrix[even, even + 1], matrix[even + 1, even] = np.imag(pairs), -np.imag(pairs)
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    return basis @ matrix @ basis.T


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Counted:
    """An affine field behind a callback: it has no derivative, and counts its real evaluations."""

    def __init__(self, matrix, offset):
        self.matrix, self.offset, self.calls = matrix, offset, 0

    def _evaluate(self, w):
        self.calls += 1
        return self.matrix @ np.asarray(w) + self.offset

    def __call__(self, w):
        return jax.pure_callback(self._evaluate, jax.ShapeDtypeStruct(w.shape, w.dtype), w)
