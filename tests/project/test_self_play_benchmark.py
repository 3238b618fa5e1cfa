"""The peer and the estimator of the self-play benchmarks are what they claim to be."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from benchmarks.optimizers import _preferences as preferences
from benchmarks.optimizers.logit import mirror_evaluations
from benchmarks.problems.logit import logit_equilibrium, random_game


def test_mirror_descent_reaches_the_logit_equilibrium_and_no_other_point():
    game = random_game(5, 0.5)
    assert mirror_evaluations(game, logit_equilibrium(game), 500, alternating=False) < 100
    assert mirror_evaluations(game, game.references[::-1], 500, alternating=False) == 500


def test_the_sampled_costs_are_unbiased():
    game = jax.tree.map(jnp.asarray, preferences.make_preferences(3, 2.0, 0.1))
    uniforms = np.random.default_rng(0).random(
        (2000, 3, preferences.PROMPTS, preferences.COMPARISONS)
    )
    sample = lambda draws: preferences.sampled_costs(game, game.reference, draws)
    known = 0.5 - np.einsum("pab,pb->pa", game.wins, game.reference)
    assert_allclose(jax.jit(jax.vmap(sample))(uniforms).mean(axis=0), known, atol=0.015)
