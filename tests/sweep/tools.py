"""A small loop with a carry of many kinds, and the same loop run step by step from Python."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import megjax

ONE = jax.devices()[:1]


def init(key, **_):
    return {"w": jax.random.normal(key, (3,)), "count": 0, "key": key, "best": jnp.inf}


def step(carry, key, t, rate, penalty):
    """Noisy descent to (1, 1, 1), with a penalty that ramps up over the first five steps."""
    own, noise_key = jax.random.split(carry["key"])
    noise = 0.1 * jax.random.normal(key, (3,)) + 0.01 * jax.random.normal(noise_key)
    w = carry["w"] - rate * (carry["w"] - 1 + noise + jnp.minimum(t / 5, 1) * penalty * carry["w"])
    best = jnp.minimum(carry["best"], w @ w)
    return {"w": w, "count": carry["count"] + 1, "key": own, "best": best}


def metric(carry):
    return {"error": jnp.sum((carry["w"] - 0.5) ** 2), "count": carry["count"]}


GRID = {"rate": [0.02, 0.3, 0.1], "penalty": [0, 1.0]}


def sweep(**changes):
    arguments = {
        "init": init, "step": step, "points": GRID, "metric": metric, "by": "error",
        "num_steps": 12, "seeds": 2, "devices": ONE,
    }  # fmt: skip
    return megjax.sweep_loop(**arguments | changes)


def tiny(step, points, init=lambda key, **_: 1.0, metric=abs, **options):
    options = {"num_steps": 3, "devices": ONE} | options
    return megjax.sweep_loop(init, step, points, metric=metric, **options)


def stop_at(count, action=KeyboardInterrupt):
    """Returns a callback that raises, or calls `action`, at its call number `count`."""
    calls = itertools.count(1)

    def callback(rows):
        if next(calls) == count and (error := action()) is not None:
            raise error

    return callback


def plain_loop(init, step, point, seed, num_steps, key=0, batches=None):
    """Yields the carry after each step, by the recipe in the docstring of `sweep_loop`."""
    start_key, steps_key = jax.random.split(jax.random.fold_in(jax.random.key(key), seed))
    carry = init(start_key, **point)
    for t in range(num_steps):
        batch = () if batches is None else (next(batches),)
        carry = step(carry, jax.random.fold_in(steps_key, t), t, *batch, **point)
        yield carry


def as_numpy(tree):
    is_key = lambda x: jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)
    return jax.tree.map(lambda x: np.asarray(jax.random.key_data(x) if is_key(x) else x), tree)


def assert_same(found, expected, rtol=0.0):
    """Compares all that two results hold, by default bit for bit."""
    assert found.best_index == expected.best_index and found.errors == expected.errors
    for name in ("final", "curves", "num_steps", "best_params", "reports", "best_steps"):
        a, b = (as_numpy(getattr(result, name)) for result in (found, expected))
        jax.tree.map(
            lambda x, y, name=name: np.testing.assert_allclose(x, y, rtol, 0, True, name), a, b
        )
