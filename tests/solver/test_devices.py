"""Where a solve runs, what it moves between host and device, and what its field sees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax
from megjax._backend import stepping
from tests.solver.test_platforms import H


def test_a_stepped_field_runs_on_the_device_of_the_params(monkeypatch):
    home, used, original = jax.devices("cpu")[2], set(), stepping._to_numpy
    spy = lambda x: used.update(x.devices()) or original(x)
    monkeypatch.setattr(stepping, "_to_numpy", spy)
    start, args = jax.device_put(np.zeros(2), home), (jnp.ones(2), np.full(2, 2.0))
    solution = megjax.solve(lambda w, a, b: w - a - b, start, args=args, compiled=False)
    assert used == solution.params.devices() == {home}
    np.testing.assert_allclose(solution.params, 3)


def pull(w, target, weight):
    return weight * (w - target)


def test_a_compiled_solve_passes_the_transfer_guard():
    start, target = jax.device_put((np.zeros(2), np.array([2.0, -1.0])))
    options = {"projection": megjax.sets.Box(0, 5), "args": (target, 1.0), "compiled": True}
    with jax.transfer_guard("disallow"):
        with pytest.warns(megjax.ConvergenceWarning, match="MAX_EVALS") as caught:
            begun = megjax.solve(pull, start, H, max_evals=3, **options)
        solution = megjax.solve(pull, begun, H, **options)
    np.testing.assert_allclose(solution.params, [2, 0], atol=1e-6)
    assert caught[0].filename == __file__


def test_self_tuning_with_prices_passes_the_transfer_guard():
    start, target = jax.device_put((np.zeros(2), np.array([2.0, -1.0])))
    options = {"inequalities": lambda w, *_: w - 1, "args": (target, 1.0), "compiled": True}
    with jax.transfer_guard("disallow"):
        solution = megjax.solve(pull, megjax.solve(pull, start, **options), **options)
    np.testing.assert_allclose(solution.params, [1, -1], atol=1e-6)


@pytest.mark.parametrize("compiled", [False, True])
def test_without_jit_the_field_sees_real_values(compiled):
    seen, shift = [], jnp.ones(2)

    def field(w, target):
        if not isinstance(w, jax.core.Tracer):
            seen.append((w.tolist(), float(target)))
        return w.at[:].add(-target - shift)

    with jax.disable_jit():
        solution = megjax.solve(
            field, np.zeros(2), megjax.Hyperparams(1.0, 0.0, 0.0), args=(2.0,), compiled=compiled
        )
    assert seen[0] == ([0, 0], 2) and ([3, 3], 2) in seen and len(seen) == solution.num_evals
