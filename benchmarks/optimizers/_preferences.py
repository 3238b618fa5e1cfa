"""Self-play on synthetic preferences, from sampled comparisons, and the methods that train on it.

A policy holds the probability of each answer to each prompt. It wants its answers to be preferred
to those of a rival, who is itself, and pays `weight` times its KL divergence from a reference.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

import megjax
from megjax.penalties import KL

PROMPTS = 4
# The comparisons for each prompt in one step.
COMPARISONS = 32


class Preferences(NamedTuple):
    """A game. `wins[prompt, a, b]` is the chance that answer a is preferred to answer b."""

    wins: Any
    reference: Any
    weight: Any


def make_preferences(answers: int, cyclic: float, weight: float, seed: int = 0) -> Preferences:
    """Adds to the answers' qualities a part of size `cyclic` that no ranking explains."""
    rng = np.random.default_rng(seed)
    quality, logits = rng.normal(size=(2, PROMPTS, answers))
    twist = rng.normal(size=(PROMPTS, answers, answers))
    lead = quality[:, :, None] - quality[:, None, :] + cyclic * (twist - twist.mT) / 2**0.5
    game = Preferences(special.expit(lead), special.softmax(logits, axis=-1), weight)
    return jax.tree.map(np.float32, game)


def exploitability(game: Preferences, policy: jax.Array) -> jax.Array:
    """Returns what a best response gains against `policy`, as a mean over the prompts."""

    def gain(wins: jax.Array, reference: jax.Array, own: jax.Array) -> jax.Array:
        return megjax.duality_gap(0.5 - wins, (own, own), prox=KL(game.weight, reference)) / 2

    return jax.vmap(gain)(game.wins, game.reference, policy).mean()


def sampled_costs(game: Preferences, policy: jax.Array, uniforms: jax.Array) -> jax.Array:
    """Estimates by how much each answer's chance against the policy falls short of a half.

    Each comparison sets a uniformly drawn answer against one from the policy.
    """
    answers = policy.shape[-1]
    first = (uniforms[0] * answers).astype(int)
    rival = (uniforms[1][:, :, None] > jnp.cumsum(policy, -1)[:, None, :-1]).sum(-1)
    won = uniforms[2] < game.wins[jnp.arange(PROMPTS)[:, None], first, rival]
    return (
        answers * jnp.einsum("pc,pca->pa", 0.5 - won, jax.nn.one_hot(first, answers)) / COMPARISONS
    )


def mirror_step(logits: Any, costs: Any, log_reference: Any, weight: Any, rate: Any) -> jax.Array:
    """One step of magnetic mirror descent, on logarithms of probabilities along the last axis.

    It is the closed form of Sokota et al., "A Unified Approach to Reinforcement Learning, Quantal
    Response Equilibria, and Two-Player Zero-Sum Games", with the reference as the magnet.
    """
    return jax.nn.log_softmax(
        (logits + rate * (weight * log_reference - costs)) / (1 + rate * weight)
    )


class Learner(NamedTuple):
    """An optimizer, and what it trains: `policy(params)`, by `gradient(params, costs)`."""

    optimizer: optax.GradientTransformation
    start: jax.Array
    policy: Callable[[jax.Array], jax.Array]
    gradient: Callable[[jax.Array, jax.Array], jax.Array]


def mirror_descent(game: Preferences, rate: Any) -> Learner:
    """Magnetic mirror descent."""
    start = jnp.log(game.reference)
    move = lambda costs, logits: mirror_step(logits, costs, start, game.weight, rate) - logits  # noqa: E731
    return Learner(optax.stateless(move), start, jax.nn.softmax, lambda _, costs: costs)


def on_probabilities(game: Preferences, rate: Any) -> Learner:
    """`game_adam`, with the penalty as its `prox`."""
    optimizer = megjax.game_adam(rate, prox=KL(game.weight, game.reference))
    return Learner(optimizer, game.reference, lambda p: p, lambda _, costs: costs)


def on_logits(make: Callable[[Any], Any], game: Preferences, rate: Any) -> Learner:
    """Any optimizer, with the exact penalty in its loss."""

    def loss(logits: jax.Array, costs: jax.Array) -> jax.Array:
        log_ratio = jax.nn.log_softmax(logits) - jnp.log(game.reference)
        return jnp.sum(jax.nn.softmax(logits) * (costs + game.weight * log_ratio))

    return Learner(make(rate), jnp.log(game.reference), jax.nn.softmax, jax.grad(loss))


MIRROR, PROBABILITIES, LOGITS = "MMD", "`game_adam`, `KL`", "`game_adam`, logits"
ADAMS = {
    f"Adam, b1 {b1}": functools.partial(on_logits, functools.partial(optax.adam, b1=b1))
    for b1 in (0.0, 0.9)
}
LEARNERS = ADAMS | {
    MIRROR: mirror_descent,
    PROBABILITIES: on_probabilities,
    LOGITS: functools.partial(on_logits, megjax.game_adam),
}


def train(name: str, steps: int, game: Preferences, rate: Any, key: jax.Array) -> jax.Array:
    """Returns the exploitability of the last policy and of the average, and the dropped steps.

    The average is that of `megjax.averaged`, but always of the probabilities.
    """
    optimizer, start, policy, gradient = LEARNERS[name](game, rate)

    def step(carry: Any, t: jax.Array) -> tuple[Any, None]:
        params, state, mean = carry
        uniforms = jax.random.uniform(jax.random.fold_in(key, t), (3, PROMPTS, COMPARISONS))
        field = lambda w: gradient(w, sampled_costs(game, policy(w), uniforms))  # noqa: E731
        params, state = megjax.step(optimizer, field, params, state)
        mean += 4 / (t + 4) * (policy(megjax.eval_params(state, params)) - mean)
        return (params, state, mean), None

    first = start, optimizer.init(start), game.reference
    (params, state, mean), _ = jax.lax.scan(step, first, jnp.arange(steps))
    last = policy(megjax.eval_params(state, params))
    dropped = optax.tree.get(state, "dropped", default=0)
    return jnp.array([exploitability(game, last), exploitability(game, mean), dropped])
