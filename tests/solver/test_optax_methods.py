"""Optax optimizers that ask for more than gradients and params, as the `method` of a solve."""

import numpy as np
import optax
import pytest

import megjax

TARGET = np.array([2.0, -1.0])
LOOKAHEAD = optax.lookahead(optax.sgd(0.3), sync_period=3, slow_step_size=0.5)


def field(w):
    return w - TARGET


@pytest.mark.parametrize("method", [LOOKAHEAD, optax.chain(optax.trace(0.0), LOOKAHEAD)])
def test_lookahead_halves_the_progress_of_each_period(method, caplog):
    with pytest.warns(megjax.ConvergenceWarning):
        solution = megjax.solve(field, np.zeros(2), method, max_evals=9)
    periods, rest = divmod(int(solution.num_steps), 3)
    assert periods >= 2 and rest
    left = ((1 + 0.7**3) / 2) ** periods * 0.7**rest
    np.testing.assert_allclose(solution.params, TARGET * (1 - left))
    assert method is not LOOKAHEAD or "no attribute `fast`" not in caplog.text


def test_lookahead_around_meg_under_a_projection():
    method = optax.lookahead(megjax.meg(0.3, 0.3, 0.0), 4, 0.5)
    solution = megjax.solve(field, np.ones(2), method, projection=megjax.sets.Box(lower=0))
    np.testing.assert_allclose(solution.params, [2, 0], atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        optax.lbfgs(),
        optax.polyak_sgd(),
        optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau()),
        optax.contrib.sophia(0.1),
    ],
)
def test_an_optimizer_that_needs_a_loss_is_refused(method):
    with pytest.raises(TypeError, match="`method` is an optimizer that needs a loss"):
        megjax.solve(field, np.zeros(2), method)
    with pytest.raises(TypeError, match=r"`make_method.*needs a loss"):
        megjax.sweep(field, np.zeros(2), lambda rate: method, {"rate": [0.1]})
