"""Two small GANs, each with a measure of quality. The training benchmark uses them too."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import megjax

if TYPE_CHECKING:  # The benchmarks draw nothing, and run without matplotlib.
    from matplotlib.axes import Axes

Layers = list[tuple[jax.Array, jax.Array]]
Params = dict[str, Layers]
Batch = tuple[jax.Array, jax.Array]

BATCH = 64
MODES = 2 * np.stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)], axis=1)
SPREAD = 0.1


def new_layers(key: jax.Array, widths: Sequence[int]) -> Layers:
    """Returns the random weights and zero biases of a multilayer perceptron."""
    keys, shapes = jax.random.split(key, len(widths) - 1), itertools.pairwise(widths)
    return [
        (jax.random.normal(key, (m, n), jnp.float32) / m**0.5, jnp.zeros(n, jnp.float32))
        for key, (m, n) in zip(keys, shapes, strict=True)
    ]


def network(layers: Layers, x: jax.Array) -> jax.Array:
    """Returns the output of a multilayer perceptron for each row of `x`."""
    for i, (weights, bias) in enumerate(layers):
        x = (jax.nn.leaky_relu(x, 0.2) if i else x) @ weights + bias[None]
    return x


@dataclasses.dataclass(frozen=True)
class Gan:
    """A pair of multilayer perceptrons with the non-saturating loss, in float32.

    Attributes:
        generator: the widths of the generator's layers, from the noise to the data.
        critic: the widths of the discriminator's layers.
        draw: returns a batch of real data from a key.
        error: returns the distance of generated samples from the data. Lower is better.
        measure: the name of that distance.
    """

    generator: Sequence[int]
    critic: Sequence[int]
    draw: Callable[[jax.Array], jax.Array]
    error: Callable[[jax.Array], jax.Array]
    measure: str

    def init(self, key: jax.Array) -> Params:
        """Returns both players' random starting weights."""
        first, second = jax.random.split(key)
        return {
            "generator": new_layers(first, self.generator),
            "critic": new_layers(second, self.critic),
        }

    def batch(self, key: jax.Array) -> Batch:
        """Returns the generator's noise and the real data for one gradient."""
        noise_key, data_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, (BATCH, self.generator[0]), jnp.float32)
        return noise, self.draw(data_key)

    def sample(self, generator: Layers) -> jax.Array:
        """Returns 4000 samples, always from the same noise."""
        noise = np.random.default_rng(0).standard_normal((4000, self.generator[0]), np.float32)
        return network(generator, jnp.asarray(noise))


def _generator_loss(params: Params, batch: Batch) -> jax.Array:
    fake = network(params["generator"], batch[0])
    return jax.nn.softplus(-network(params["critic"], fake)).mean()


def _critic_loss(params: Params, batch: Batch) -> jax.Array:
    fake = network(params["generator"], batch[0])
    on_fake, on_real = network(params["critic"], fake), network(params["critic"], batch[1])
    return (jax.nn.softplus(on_fake) + jax.nn.softplus(-on_real)).mean()


field = megjax.vector_field({"generator": _generator_loss, "critic": _critic_loss})


def mixture() -> Gan:
    """Eight Gaussians on a ring.

    A sample belongs to a mode if it is within three standard deviations of it. The error is the
    total variation between the shares of the eight modes and of "none", and their true values.
    """

    def draw(key: jax.Array) -> jax.Array:
        mode_key, noise_key = jax.random.split(key)
        centers = jax.random.choice(mode_key, MODES.astype(np.float32), (BATCH,))
        return centers + SPREAD * jax.random.normal(noise_key, (BATCH, 2), jnp.float32)

    def error(samples: jax.Array) -> jax.Array:
        near = jnp.linalg.norm(samples[:, None] - MODES[None], axis=-1) < 3 * SPREAD
        excess = near.mean(axis=0) - (1 - np.exp(-4.5)) / len(MODES)
        return (jnp.abs(excess).sum() + jnp.abs(excess.sum())) / 2

    return Gan((4, 32, 32, 2), (2, 32, 32, 1), draw, error, "total variation over the modes")


def digits() -> Gan:
    """scikit-learn's 8 × 8 digits, with pixels in [-1, 1].

    The error is the squared Fréchet distance between Gaussians fitted to the pixels.
    """
    images = (load_digits().data / 8 - 1).astype(np.float32)
    mean, covariance = images.mean(axis=0), np.cov(images.T)
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T

    def error(samples: jax.Array) -> jax.Array:
        other = jnp.cov(samples.T)
        overlap = jnp.sqrt(jnp.linalg.eigvalsh(root @ other @ root).clip(0)).sum()
        shift = jnp.sum((samples.mean(axis=0) - mean) ** 2)
        return shift + jnp.trace(covariance + other) - 2 * overlap

    def draw(key: jax.Array) -> jax.Array:
        return jax.random.choice(key, images, (BATCH,))

    return Gan((16, 64, 64), (64, 64, 1), draw, error, "Fréchet distance on pixels")


def show(axes: "Axes", samples: jax.Array | np.ndarray, title: str) -> None:
    """Draws points in the plane, or a grid of 8 × 8 images."""
    if samples.shape[1] == 2:
        axes.scatter(*samples[:1000].T, s=3, alpha=0.5, linewidths=0)
        axes.set(xlim=(-2.7, 2.7), ylim=(-2.7, 2.7), aspect="equal")
    else:
        tiles = np.pad(samples[:36].reshape(6, 6, 8, 8), [(0, 0)] * 2 + [(1, 1)] * 2, "minimum")
        axes.imshow(np.block([list(row) for row in tiles]), cmap="gray_r", vmin=-1, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])


GANS = {"mixture": mixture, "digits": digits}
