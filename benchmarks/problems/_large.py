"""Families of large games on one flat vector, whose conditioning does not depend on their size."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems._problem import Problem, affine_field


@dataclasses.dataclass(frozen=True)
class Family:
    """A game at any size.

    Attributes:
        build: makes the problem with about so many unknowns.
        affine: whether the field is affine.
        dense: whether the Jacobian is dense. If not, no matrix is ever stored.
    """

    build: Callable[[int], Problem]
    affine: bool
    dense: bool

    @property
    def sizes(self) -> tuple[int, int]:
        """The two sizes at which the family is measured."""
        return (1000, 4000) if self.dense else (100_000, 1_000_000)


def _potential(size: int) -> Problem:
    """A quadratic potential game with weighted players: real eigenvalues, condition about 500."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(size, size)) / np.sqrt(size)
    matrix = rng.uniform(0.5, 1, (size, 1)) * (factor @ factor.T + 0.01 * np.eye(size))
    offset = -matrix @ rng.normal(size=size)
    return Problem("potential game", affine_field, np.zeros(size), (matrix, offset))


def _bilinear(size: int) -> Problem:
    """A bilinear game with a weak, uneven ridge: eigenvalues near 0.04 ± i[0, 2]."""
    rng, half = np.random.default_rng(0), size // 2
    coupling = rng.normal(size=(half, half)) / np.sqrt(half)
    matrix = np.diag(rng.uniform(0.02, 0.06, 2 * half))
    matrix[:half, half:], matrix[half:, :half] = coupling, -coupling.T
    offset = -matrix @ rng.normal(size=2 * half)
    return Problem("ridge bilinear", affine_field, np.zeros(2 * half), (matrix, offset))


def logit_field(w: jax.Array, payoff: jax.Array, temperature: jax.Array) -> jax.Array:
    """The entropy-regularised matrix game `min_x max_y x·A y`, in both players' logits."""
    rows, columns = jnp.split(w, [payoff.shape[0]])
    costs = [payoff @ jax.nn.softmax(columns), -(jax.nn.softmax(rows) @ payoff)]
    return temperature * w + jnp.concatenate(costs)


def _entropic(size: int) -> Problem:
    """An entropy-regularised matrix game: not affine, and rotational."""
    half = size // 2
    payoff = np.random.default_rng(0).normal(size=(half, half)) * np.sqrt(half)
    return Problem("entropic game", logit_field, np.zeros(2 * half), (payoff, 0.2))


def _shift(image: jax.Array, step: int, axis: int) -> jax.Array:
    """Moves a grid by one cell, filling with zeros."""
    padding = [(step, -step, 0) if i == axis else (0, 0, 0) for i in range(2)]
    return jax.lax.pad(image, jnp.zeros((), image.dtype), padding)


def _lattice_field(w: jax.Array, own: jax.Array, gain: jax.Array) -> jax.Array:
    grid = w.reshape(gain.shape)
    across = 1.05 * _shift(grid, 1, 0) + 0.95 * _shift(grid, -1, 0)
    along = _shift(grid, 1, 1) + _shift(grid, -1, 1)
    return (own * grid - (across + along) / 4 - gain).ravel()


def _lattice(size: int) -> Problem:
    """Players on a grid who imitate their neighbours: a cheap stencil with real eigenvalues."""
    rng, shape = np.random.default_rng(0), (math.isqrt(size),) * 2
    args = (1 + rng.uniform(0.005, 0.015, shape), rng.normal(size=shape))
    return Problem("lattice game", _lattice_field, np.zeros(math.prod(shape)), args)


def _picture(rng: np.random.Generator, side: int) -> np.ndarray:
    """Returns a noisy picture of flat tiles."""
    tiles = np.kron(rng.uniform(size=(side // 8 + 1,) * 2), np.ones((8, 8)))
    return tiles[:side, :side] + 0.1 * rng.normal(size=(side, side))


def _denoising_field(w: jax.Array, picture: jax.Array, weight: jax.Array) -> jax.Array:
    image, *duals = w.reshape(3, *picture.shape)
    slopes = [_shift(image, -1, axis) - image for axis in range(2)]
    pull = sum(_shift(dual, 1, axis) - dual for axis, dual in enumerate(duals))
    ascent = [0.15 * dual - slope for dual, slope in zip(duals, slopes, strict=True)]
    return jnp.stack([weight * (image - picture) + pull, *ascent]).ravel()


def _denoising(size: int) -> Problem:
    """Weighted smoothing of a picture in primal-dual form: a cheap, rotational stencil."""
    rng, side = np.random.default_rng(0), math.isqrt(size // 3)
    args = (_picture(rng, side), rng.uniform(0.1, 0.3, (side, side)))
    return Problem("primal-dual denoising", _denoising_field, np.zeros(3 * side**2), args)


def _blur(image: jax.Array, transfer: jax.Array) -> jax.Array:
    return jnp.fft.irfft2(transfer * jnp.fft.rfft2(image), image.shape)


def _deblurring_field(w: jax.Array, picture: jax.Array, transfer: jax.Array) -> jax.Array:
    image, dual = w.reshape(2, *picture.shape)
    descent = 0.1 * image + 0.1 * jnp.tanh(image) + _blur(dual, transfer)
    ascent = 0.1 * (dual + dual**3) - _blur(image, transfer) + picture
    return jnp.stack([descent, ascent]).ravel()


def _deblurring(size: int) -> Problem:
    """Deblurring with a robust loss in primal-dual form: four FFTs, not affine, rotational."""
    rows = 2 ** round(math.log2(size / 2) / 2)
    # Sides with small prime factors only, as anybody who uses FFTs would choose.
    columns = min(
        (2**i * 5**j for i in range(13) for j in range(6)), key=lambda n: abs(2 * rows * n - size)
    )
    picture = _picture(np.random.default_rng(0), max(rows, columns))[:rows, :columns]
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    args = (picture, np.exp(-20 * frequency**2))
    return Problem("robust deblurring", _deblurring_field, np.zeros(2 * picture.size), args)


def _network_field(w: jax.Array, friends: jax.Array, ties: jax.Array, gain: jax.Array) -> jax.Array:
    influence = sum(tie * w[friend] for tie, friend in zip(ties, friends, strict=True))
    return 1.02 * w + 0.02 * jnp.tanh(w) - influence - gain


def _network(size: int) -> Problem:
    """Players on a random graph of degree 6: scattered reads, not affine, real eigenvalues."""
    rng = np.random.default_rng(0)
    forward = np.stack([rng.permutation(size) for _ in range(3)])
    backward, strength = np.argsort(forward), rng.lognormal(sigma=1.5, size=(3, size))
    ties = np.concatenate([strength, np.take_along_axis(strength, backward, 1)])
    friends = np.concatenate([forward, backward]).astype(np.int32)
    args = (friends, ties / ties.sum(0), 0.1 * rng.normal(size=size))
    return Problem("network game", _network_field, np.zeros(size), args)


FAMILIES = {
    "potential": Family(_potential, affine=True, dense=True),
    "bilinear": Family(_bilinear, affine=True, dense=True),
    "entropic": Family(_entropic, affine=False, dense=True),
    "lattice": Family(_lattice, affine=True, dense=False),
    "denoising": Family(_denoising, affine=True, dense=False),
    "deblurring": Family(_deblurring, affine=False, dense=False),
    "network": Family(_network, affine=False, dense=False),
}
