"""`solve` keeps sharded params sharded, and only sums of a few numbers cross devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax
from tests.solver.tools import flat


def field(params, coupling):
    x, y = params
    pull = jnp.tanh(y).sum(axis=1, keepdims=True)
    return 0.3 * x + coupling * pull / 25 - 1, 0.3 * y - coupling * x / 25


@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
@pytest.mark.parametrize("method", [megjax.Hyperparams(0.2, 0.3, 0.1), None])
def test_nothing_is_gathered(axis_type, method):
    """One leaf is small and one is large, since the two are summed in different ways."""
    coupling = np.random.default_rng(0).uniform(0.5, 2, (8, 1))
    start = (np.zeros((8, 1)), np.zeros((8, 600)))
    run = jax.jit(lambda w, c: megjax.solve(field, w, method, args=(c,)))
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,), devices=jax.devices("cpu"))
    sharding = jax.NamedSharding(mesh, jax.P("rows"))
    with jax.set_mesh(mesh):
        inputs = jax.device_put((start, coupling), sharding)
        program = run.lower(*inputs).compile()
        solution = program(*inputs)
    text = program.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute", text)
    summed = re.findall(r"= (.*?) all-reduce\(", text)
    assert summed and all(int(n) <= 17 for line in summed for n in re.findall(r"\[(\d+)", line))
    assert all(x.sharding.is_equivalent_to(sharding, 2) for x in solution.params)
    alone = megjax.solve(field, start, method, args=(coupling,))
    assert solution.converged
    assert abs(int(solution.num_evals) - int(alone.num_evals)) <= 0.2 * alone.num_evals
    np.testing.assert_allclose(flat(solution.params), flat(alone.params), atol=1e-5)
