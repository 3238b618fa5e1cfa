"""Games between two neural networks, each with an error that is 0 at its solution.

The params are a dict of two players. With alternating steps, the first in sorted order moves first.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage
from sklearn.datasets import load_breast_cancer, load_digits, make_swiss_roll

import megjax
from benchmarks.optimizers._training_tasks import TASKS, Task
from examples import _gans
from examples._gans import network, new_layers

BATCH = 32
_Apply = Callable[[Any, jax.Array], jax.Array]


def _weights(key: jax.Array, *shape: int, inputs: int) -> jax.Array:
    return jax.random.normal(key, shape, jnp.float32) / inputs**0.5


def _rows(key: jax.Array, table: np.ndarray, count: int = BATCH) -> jax.Array:
    return jax.random.choice(key, jnp.asarray(table, jnp.float32), (count,))


def _fixed_noise(size: int, count: int = 2000) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, size), np.float32)


def sliced_distance(data: np.ndarray, count: int = 2000) -> Callable[[jax.Array], jax.Array]:
    """Returns the mean 1-Wasserstein distance of `count` samples from the data, along 16 lines."""
    lines = np.random.default_rng(1).standard_normal((data.shape[1], 16))
    lines = (lines / np.linalg.norm(lines, axis=0)).astype(np.float32)
    quantiles = np.quantile(data @ lines, (np.arange(count) + 0.5) / count, axis=0).T
    return lambda samples: jnp.abs(jnp.sort((samples @ lines).T) - quantiles).mean()


def _coloured_digits() -> tuple[Callable[[jax.Array], jax.Array], Callable[[jax.Array], jax.Array]]:
    """Returns batches of the digits, each in an ink of its own, and their sliced distance."""
    grey = load_digits().data / 16
    inks = np.random.default_rng(0).uniform(0.2, 1, (len(grey), 1, 3))
    images = (2 * grey[:, :, None] * inks - 1).reshape(len(grey), -1)
    return lambda key: _rows(key, images), sliced_distance(images)


def _logistic_gan(
    init: Callable[[jax.Array], Any],
    generate: _Apply,
    score: _Apply,
    size: int,
    colour: bool = False,
) -> Task:
    """A GAN on the digits with the non-saturating loss, from noise of the given size."""
    draw, error = _coloured_digits() if colour else (_gans.digits().draw, _gans.digits().error)

    def generator_loss(params: Any, noise: jax.Array, real: jax.Array) -> jax.Array:
        fake = generate(params["generator"], noise)
        return jax.nn.softplus(-score(params["critic"], fake)).mean()

    def critic_loss(params: Any, noise: jax.Array, real: jax.Array) -> jax.Array:
        fake = generate(params["generator"], noise)
        on_fake, on_real = score(params["critic"], fake), score(params["critic"], real)
        return (jax.nn.softplus(on_fake) + jax.nn.softplus(-on_real)).mean()

    def batch(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = jax.random.split(key)
        return jax.random.normal(first, (BATCH, size), jnp.float32), draw(second)[:BATCH]

    return Task(
        megjax.vector_field({"generator": generator_loss, "critic": critic_loss}),
        init,
        batch,
        lambda params: error(generate(params["generator"], _fixed_noise(size))),
    )


def convolution_matrix(kernel: jax.Array, side: int) -> jax.Array:
    """Returns a convolution of stride 2 on square images as a matrix on their flattened pixels.

    On images this small, a CPU multiplies by the matrix several times sooner than it convolves.
    """
    width, _, inputs, outputs = kernel.shape
    offsets = np.arange(side)[:, None] - 2 * np.arange(side // 2) + (width - 2) // 2
    taps = (offsets[..., None] == np.arange(width)).astype(np.float32)
    places = np.einsum("yia,xjb->yxijab", taps, taps).reshape(-1, width * width)
    blocks = (places @ kernel.reshape(width * width, -1)).reshape(side * side, -1, inputs, outputs)
    return blocks.swapaxes(1, 2).reshape(side * side * inputs, -1)


def convolutional_gan(colour: bool = False, outputs_last: bool = False) -> Task:
    """A small DCGAN: two transposed convolutions against two strided ones, all 4 × 4.

    With `outputs_last`, the generator holds its kernels as Flax does, with the inputs before the
    outputs. Otherwise it holds them as the convolutions that it transposes.
    """
    size, fine, coarse, channels = 16, 8, 16, 3 if colour else 1

    def swapped(own: Any) -> Any:
        return own | {name: own[name].mT for name in ("fine", "coarse") if outputs_last}

    def init(key: jax.Array) -> Any:
        def player(key: jax.Array, dense: tuple[int, int], biases: tuple[int, int]) -> Any:
            keys = jax.random.split(key, 3)
            return {
                "fine": _weights(keys[0], 4, 4, channels, fine, inputs=16 * channels),
                "coarse": _weights(keys[1], 4, 4, fine, coarse, inputs=16 * fine),
                "biases": [jnp.zeros(count, jnp.float32) for count in biases],
                "dense": new_layers(keys[2], dense),
            }

        first, second = jax.random.split(key)
        return {
            "generator": swapped(player(first, (size, 4 * coarse), (fine, channels))),
            "critic": player(second, (4 * coarse, 1), (fine, coarse)),
        }

    def layer(x: jax.Array, matrix: jax.Array, bias: jax.Array) -> jax.Array:
        return x @ matrix + jnp.tile(bias, matrix.shape[1] // len(bias))[None]

    def generate(own: Any, noise: jax.Array) -> jax.Array:
        own = swapped(own)
        x = jax.nn.leaky_relu(network(own["dense"], noise), 0.2)
        x = layer(x, convolution_matrix(own["coarse"], 4).T, own["biases"][0])
        x = layer(jax.nn.leaky_relu(x, 0.2), convolution_matrix(own["fine"], 8).T, own["biases"][1])
        return jnp.tanh(x)

    def score(own: Any, x: jax.Array) -> jax.Array:
        for name, side, bias in zip(("fine", "coarse"), (8, 4), own["biases"], strict=True):
            x = jax.nn.leaky_relu(layer(x, convolution_matrix(own[name], side), bias), 0.2)
        return network(own["dense"], x)

    return _logistic_gan(init, generate, score, size, colour)


def attention_gan() -> Task:
    """A perceptron against a critic that attends over four strips of an image, with two heads."""
    size, tokens, width, heads = 16, 4, 16, 2

    def init(key: jax.Array) -> Any:
        keys = iter(jax.random.split(key, 8))
        critic = {
            name: _weights(next(keys), width, heads, width // heads, inputs=width)
            for name in ("query", "key", "value")
        }
        critic["out"] = _weights(next(keys), heads, width // heads, width, inputs=width)
        critic["position"] = _weights(next(keys), tokens, width, inputs=width)
        critic["embed"] = new_layers(next(keys), (64 // tokens, width))
        critic["head"] = new_layers(next(keys), (tokens * width, 1))
        return {"generator": new_layers(next(keys), (size, 32, 64)), "critic": critic}

    def score(own: Any, images: jax.Array) -> jax.Array:
        x = network(own["embed"], images.reshape(-1, 64 // tokens)).reshape(-1, tokens, width)
        x += own["position"][None]
        q, k, v = (jnp.einsum("btw,whd->bhtd", x, own[n]) for n in ("query", "key", "value"))
        shares = jax.nn.softmax(q @ k.mT / (width // heads) ** 0.5)
        x += jnp.einsum("bhtd,hdw->btw", shares @ v, own["out"])
        return network(own["head"], jax.nn.leaky_relu(x, 0.2).reshape(len(x), -1))

    return _logistic_gan(init, network, score, size)


def _critic_gan(
    data: np.ndarray, size: int, hidden: tuple[int, ...], critic_loss: Callable[..., jax.Array]
) -> Task:
    """Two perceptrons on standardized rows. The generator raises the critic's mean score."""
    data = (data - data.mean(axis=0)) / data.std(axis=0)
    columns, distance = data.shape[1], sliced_distance(data)

    def init(key: jax.Array) -> Any:
        first, second = jax.random.split(key)
        return {
            "generator": new_layers(first, (size, *hidden, columns)),
            "critic": new_layers(second, (columns, *hidden, 1)),
        }

    def batch(key: jax.Array) -> tuple[jax.Array, ...]:
        keys = jax.random.split(key, 3)
        noise = jax.random.normal(keys[0], (BATCH, size), jnp.float32)
        return noise, _rows(keys[1], data), jax.random.uniform(keys[2], (BATCH, 1), jnp.float32)

    losses = {
        "generator": lambda p, z, *_: -network(p["critic"], network(p["generator"], z)).mean(),
        "critic": lambda p, z, *rest: critic_loss(p["critic"], network(p["generator"], z), *rest),
    }
    return Task(
        megjax.vector_field(losses),
        init,
        batch,
        lambda params: distance(network(params["generator"], _fixed_noise(size))),
    )


def wasserstein_gan() -> Task:
    """A WGAN with a gradient penalty on the Swiss roll, in the plane."""

    def critic_loss(critic: Any, fake: jax.Array, real: jax.Array, share: jax.Array) -> jax.Array:
        slopes = jax.grad(lambda x: network(critic, x).sum())(fake + share * (real - fake))
        penalty = jnp.mean((optax.safe_norm(slopes, 1e-6, axis=1) - 1) ** 2)
        return network(critic, fake).mean() - network(critic, real).mean() + 0.1 * penalty

    roll = make_swiss_roll(4000, noise=0.25, random_state=0)[0][:, ::2]
    return _critic_gan(roll, 4, (32, 32), critic_loss)


def tabular_gan() -> Task:
    """A GAN with the hinge loss on the 30 columns of the breast cancer data."""

    def critic_loss(critic: Any, fake: jax.Array, real: jax.Array, _: jax.Array) -> jax.Array:
        on_fake, on_real = network(critic, fake), network(critic, real)
        return (jax.nn.relu(1 + on_fake) + jax.nn.relu(1 - on_real)).mean()

    return _critic_gan(load_breast_cancer().data, 16, (32, 32), critic_loss)


def kuhn_payoff(first: jax.Array, second: jax.Array, deals: jax.Array) -> jax.Array:
    """Returns the first player's winnings in Kuhn poker, summed over `deals[own card, other's]`.

    For each card, a policy holds the chance to bet when nobody has, and that to call a bet.
    """
    wins = np.sign(np.subtract.outer(np.arange(3), np.arange(3)))
    (bet, call), (raises, answers) = first.T[:, :, None], second.T[:, None, :]
    after_bet = answers * 2 * wins + (1 - answers)
    after_check = (1 - raises) * wins + raises * (call * 2 * wins - (1 - call))
    return jnp.sum(deals * (bet * after_bet + (1 - bet) * after_check))


def exploitability(first: jax.Array, second: jax.Array) -> jax.Array:
    """Returns what both players together could gain by their best responses in Kuhn poker."""
    pure = np.array(list(itertools.product((0, 1), repeat=6)), np.float32).reshape(-1, 3, 2)
    fair = (1 - np.eye(3, dtype=np.float32)) / 6
    best = jax.vmap(kuhn_payoff, (0, None, None))(pure, second, fair).max()
    return best - jax.vmap(kuhn_payoff, (None, 0, None))(first, pure, fair).min()


def self_play() -> Task:
    """Two policy networks play Kuhn poker on sampled deals, with a small bonus for entropy."""
    cards, pairs = np.eye(3, dtype=np.float32), np.eye(9)[~np.eye(3, dtype=bool).ravel()]

    def loss(params: Any, deals: jax.Array) -> jax.Array:
        first, second = (network(params[name], cards) for name in ("first", "second"))
        entropy = lambda x: jnp.mean(jax.nn.softplus(x) - x * jax.nn.sigmoid(x))  # noqa: E731
        winnings = kuhn_payoff(jax.nn.sigmoid(first), jax.nn.sigmoid(second), deals)
        return winnings + 0.01 * (entropy(first) - entropy(second))

    def init(key: jax.Array) -> Any:
        first, second = (new_layers(own, (3, 32, 32, 2)) for own in jax.random.split(key))
        return {"first": first, "second": second}

    return Task(
        megjax.minimax_field(loss, maximize={"first": True, "second": False}),
        init,
        lambda key: (_rows(key, pairs).mean(axis=0).reshape(3, 3),),
        lambda p: exploitability(*(jax.nn.sigmoid(network(p[name], cards)) for name in sorted(p))),
    )


def domain_adaptation() -> Task:
    """A classifier of digits whose features must hide from a critic if an image was tilted.

    Only upright images have labels. The error is the share of tilted ones that it gets wrong.
    """
    data = load_digits()
    upright, labels = data.data[::2] / 8 - 1, np.eye(10)[data.target[::2]]
    tilted = ndimage.rotate(data.images[1::2], 25, axes=(1, 2), reshape=False, order=1)
    tilted = (tilted.reshape(-1, 64) / 8 - 1).astype(np.float32)

    def features(params: Any, images: jax.Array) -> jax.Array:
        return jnp.tanh(network(params["model"]["features"], images))

    def loss(params: Any, source: jax.Array, target: jax.Array) -> jax.Array:
        known, unknown = features(params, source[:, :64]), features(params, target)
        logits = network(params["model"]["classifier"], known)
        on_known, on_unknown = (network(params["critic"], x) for x in (known, unknown))
        confusion = (jax.nn.softplus(on_known) + jax.nn.softplus(-on_unknown)).mean()
        return optax.softmax_cross_entropy(logits, source[:, 64:]).mean() - confusion

    def init(key: jax.Array) -> Any:
        keys = jax.random.split(key, 3)
        model = {
            "features": new_layers(keys[0], (64, 32, 16)),
            "classifier": new_layers(keys[1], (16, 10)),
        }
        return {"model": model, "critic": new_layers(keys[2], (16, 32, 1))}

    def error(params: Any) -> jax.Array:
        logits = network(params["model"]["classifier"], features(params, tilted))
        return jnp.mean(logits.argmax(axis=1) != data.target[1::2], dtype=jnp.float32)

    return Task(
        megjax.minimax_field(loss, maximize={"model": False, "critic": True}),
        init,
        lambda key: tuple(map(_rows, jax.random.split(key), (np.c_[upright, labels], tilted))),
        error,
    )


NETWORK_TASKS: dict[str, Callable[[], Task]] = {
    "ring GAN": TASKS["ring GAN"],
    "digits GAN": TASKS["digits GAN"],
    "convolutional GAN": convolutional_gan,
    "WGAN-GP": wasserstein_gan,
    "self-play": self_play,
    "attention GAN": attention_gan,
    "tabular GAN": tabular_gan,
    "domain adaptation": domain_adaptation,
}
# A step of these takes several times as long, so they get half the steps and one tuning seed.
SLOW = ("convolutional GAN", "attention GAN")
# The defaults of `game_muon` were chosen on these, with seeds that no table reports.
CHOSE_DEFAULTS = ("ring GAN", "digits GAN", "convolutional GAN", "WGAN-GP", "self-play")
