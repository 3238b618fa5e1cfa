"""Two small GANs, each with a measure of quality. The training benchmark uses them too."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import megjax

Layers = list[tuple[jax.Array, jax.Array]]
Params = dict[str, Layers]
Batch = tuple[jax.Array, jax.Array]

BATCH = 64
MODES = 2 * np.stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)], axis=1)
SPREAD = 0.1


def _new_layers(rng: np.random.Generator, widths: Sequence[int]) -> Layers:
    return [
        (jnp.asarray(rng.normal(0, m**-0.5, (m, n)), jnp.float32), jnp.zeros(n, jnp.float32))
        for m, n in itertools.pairwise(widths)
    ]


def _network(layers: Layers, x: jax.Array) -> jax.Array:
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
    error: Callable[[np.ndarray], float]
    measure: str

    def init(self, seed: int) -> Params:
        """Returns both players' random starting weights."""
        rng = np.random.default_rng(seed)
        return {
            "generator": _new_layers(rng, self.generator),
            "critic": _new_layers(rng, self.critic),
        }

    def batch(self, key: jax.Array) -> Batch:
        """Returns the generator's noise and the real data for one gradient."""
        noise_key, data_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, (BATCH, self.generator[0]), jnp.float32)
        return noise, self.draw(data_key)

    def sample(self, generator: Layers) -> np.ndarray:
        """Returns 4000 samples, always from the same noise."""
        noise = np.random.default_rng(0).standard_normal((4000, self.generator[0]), np.float32)
        return np.asarray(_network(generator, jnp.asarray(noise)))


def _generator_loss(params: Params, batch: Batch) -> jax.Array:
    fake = _network(params["generator"], batch[0])
    return jax.nn.softplus(-_network(params["critic"], fake)).mean()


def _critic_loss(params: Params, batch: Batch) -> jax.Array:
    fake = _network(params["generator"], batch[0])
    on_fake, on_real = _network(params["critic"], fake), _network(params["critic"], batch[1])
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

    def error(samples: np.ndarray) -> float:
        near = np.linalg.norm(samples[:, None] - MODES[None], axis=-1) < 3 * SPREAD
        excess = near.mean(axis=0) - (1 - np.exp(-4.5)) / len(MODES)
        return float(np.abs(excess).sum() + abs(excess.sum())) / 2

    return Gan((4, 32, 32, 2), (2, 32, 32, 1), draw, error, "total variation over the modes")


def digits() -> Gan:
    """scikit-learn's 8 × 8 digits, with pixels in [-1, 1].

    The error is the squared Fréchet distance between Gaussians fitted to the pixels.
    """
    images = (load_digits().data / 8 - 1).astype(np.float32)
    mean, covariance = images.mean(axis=0), np.cov(images.T)
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T

    def error(samples: np.ndarray) -> float:
        if not np.isfinite(samples).all():
            return np.inf
        other = np.cov(samples.T)
        overlap = np.sqrt(np.linalg.eigvalsh(root @ other @ root).clip(0)).sum()
        shift = np.sum((samples.mean(axis=0) - mean) ** 2)
        return float(shift + np.trace(covariance + other) - 2 * overlap)

    def draw(key: jax.Array) -> jax.Array:
        return jax.random.choice(key, images, (BATCH,))

    return Gan((16, 64, 64), (64, 64, 1), draw, error, "Fréchet distance on pixels")


GANS = {"mixture": mixture, "digits": digits}
