"""Rates and samples of shapes in plain NumPy, to check the library's mathematics against."""

import numpy as np

from megjax import Cross, TwoIntervals


def companion_rates(hyperparams, eigenvalues):
    """The rate per evaluation of each eigenvalue, from the matrix of one step or one cycle."""
    h, gamma, m, alpha, period = map(float, hyperparams)
    lam = np.atleast_1d(np.asarray(eigenvalues, complex))
    pull = h * lam * (1 - gamma * lam) + alpha * lam
    step = np.zeros((lam.size, 2, 2), complex)
    step[:, 0, 0], step[:, 0, 1], step[:, 1, 0] = 1 + m - pull, -m, 1
    if period:
        first = np.zeros_like(step)
        first[:, 0, 0], first[:, 1, 0] = 1 - pull / (1 + m), 1
        step = np.linalg.matrix_power(step, int(period) - 1) @ first
    radius = np.abs(np.linalg.eigvals(step)).max(axis=1)
    return radius ** (1 / max(period, 1) / (2 if gamma else 1))


def companion_rate(hyperparams, eigenvalues):
    return companion_rates(hyperparams, eigenvalues).max()


def points_of(shape, count=1001):
    """`2 * count` evenly spaced points of the shape's upper half."""
    if isinstance(shape, TwoIntervals):
        parts = (shape.mu1, shape.L1), (shape.mu2, shape.L2)
    elif isinstance(shape, Cross):
        center = shape.center or (shape.mu + shape.L) / 2
        parts = (shape.mu, shape.L), (center, center + 1j * shape.c)
    else:
        parts = [(shape.c + 1j * shape.a, shape.c + 1j * shape.b)] * 2
    return np.concatenate([np.linspace(*ends, count) for ends in parts]).astype(complex)
