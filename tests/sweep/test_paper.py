"""The paper's experiment: MEG against the best points of its rivals' grids."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from examples import paper


def test_meg_needs_five_times_fewer_evaluations_than_any_grid_point():
    game = megjax.games.quadratic_game(paper.CROSS, 200)
    rivals = [
        make(**dict(zip(grid, values, strict=True)))[:3]
        for make, grid in paper.GRIDS.values()
        for values in itertools.product(*grid.values())
    ]
    assert len(rivals) == 11 + 1089 + 491
    table = jnp.array([[*map(float, megjax.tune(paper.CROSS)[:3])], *rivals])
    result = megjax.sweep(
        game.field,
        game.params,
        lambda row: megjax.Hyperparams(*table[row]),
        {"row": np.arange(len(table))},
        args=game.args,
        rtol=1e-8,
        max_evals=5 * 230,
        batch_size=8,
        devices=jax.devices()[:2],
    )
    solutions = result.solutions
    assert result.best == {"row": 0}
    assert solutions.converged[0] and solutions.num_evals[0] <= 230
    for found, exact in zip(solutions.params, game.solution, strict=True):
        np.testing.assert_allclose(found[0], exact, atol=1e-4)
    assert np.all(solutions.num_evals[1:][solutions.converged[1:]] >= 5 * solutions.num_evals[0])
