"""Entries share a scale if the projection couples them, and only then."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from optax import projections

from megjax._backend import coupling
from megjax._backend.dataflow import searches
from megjax._backend.staging import stage
from megjax._backend.versions import trace
from megjax._backend.work import work_of
from megjax._core.projection import tie_scales

VALUES = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
simplex = projections.projection_simplex

ENTRYWISE = {
    "none": None,
    "clip": lambda x: jnp.clip(x, 0, np.arange(6.0)),
    "maximum": functools.partial(jnp.maximum, 0),
    "relu": jax.nn.relu,
    "where": lambda x: jnp.where(x < 0, 0, x),
    "optax box": functools.partial(projections.projection_box, lower=0, upper=1),
    "optax non-negative": projections.projection_non_negative,
    "traced bounds": Partial(lambda a, x: jnp.clip(x, -a.sum(), a), jnp.ones(6)),
    "concatenate": lambda x: jnp.concatenate([x[:2], jnp.maximum(x[2:], 0)]),
    "split": lambda x: jnp.hstack([jax.nn.relu(part) for part in jnp.split(x, [2])]),
    "stack": lambda x: jnp.stack([jnp.maximum(entry, 0) for entry in x]),
    "at max": lambda x: x.at[2:].max(0),
    "at traced": Partial(lambda i, x: x.at[i].max(0), jnp.array([1, 3])),
    "at set": lambda x: x.at[2:].set(jnp.maximum(x[2:], 0)),
    "at list": lambda x: x.at[np.array([4, 1])].set(jnp.clip(x[np.array([4, 1])], 0, 1)),
    "reshape": lambda x: jnp.maximum(x.reshape(2, 3).T, jnp.eye(3, 2)).T.ravel(),
}
ALL = [list(range(6))]
COUPLED = {
    "simplex": (simplex, ALL),
    "ball": (projections.projection_l2_ball, ALL),
    "hyperplane": (lambda x: x - x.mean(), ALL),
    "symmetric": (lambda x: (x + x[::-1]) / 2, ALL),
    "loop": (lambda x: jax.lax.while_loop(lambda y: y @ y > 1, lambda y: y / 2, x), ALL),
    "callback": (lambda x: jax.pure_callback(np.sort, x, x), ALL),
    "part": (lambda x: x.at[3:].set(simplex(x[3:])), [[3, 4, 5]]),
    "two parts": (
        lambda x: jnp.concatenate([simplex(x[:2]), jax.nn.relu(x[2:3]), simplex(x[3:])]),
        [[0, 1], [3, 4, 5]],
    ),
    "chain": (lambda x: x.at[:2].set(x[:2].mean()).at[4].min(x[1]), [[0, 1, 4]]),
    "collision": (lambda x: x.at[np.array([0, 0])].add(x[:2]), ALL),
    "index from params": (lambda x: x.at[jnp.argmax(x)].min(1), ALL),
    "traced index": (Partial(lambda i, x: x.at[i].set(x[0]), 3), ALL),
}


def _tied(captured, params, values):
    return tie_scales(captured, params, values)


@pytest.mark.parametrize("name", ENTRYWISE)
def test_entrywise_projections_trace_nothing(name):
    staged = stage(_tied, ENTRYWISE[name], VALUES, VALUES)
    assert not staged.program.trace.jaxpr.eqns
    np.testing.assert_array_equal(staged(VALUES, VALUES), VALUES)


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_entries_get_their_mean(name):
    projection, groups = COUPLED[name]
    expected = VALUES.copy()
    for group in groups:
        expected[group] = VALUES[group].mean()
    found = stage(_tied, projection, VALUES, VALUES)(VALUES, VALUES)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("most_labels", [2, 100])
def test_leaves_are_grouped_apart_unless_coupled(most_labels, monkeypatch):
    monkeypatch.setattr(coupling, "_MOST_LABELS", most_labels)
    values = (jnp.asarray(VALUES[:3]), jnp.asarray(VALUES[3:]))
    for projection, expected in [
        (lambda p: (simplex(p[0]), jnp.clip(p[1], 0, 1)), [7 / 3] * 3 + [8, 16, 32]),
        (lambda p: (simplex(p[0]), simplex(p[1])), [7 / 3] * 3 + [56 / 3] * 3),
        ((None, simplex), [1, 2, 4] + [56 / 3] * 3),
        (lambda p: ((p[0] + p[1]) / 2,) * 2, [10.5] * 6),
        (simplex, [10.5] * 6),
    ]:
        found = np.concatenate(tie_scales(projection, values, values))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def _through_indices(x):
    return x[jnp.arange(x.size)]


def test_indices_that_cannot_be_computed_outside_shard_map_couple_the_entries():
    found = []

    def on_shard(x):
        found.extend(coupling.coupled_groups(_through_indices, x))
        return x

    with jax.set_mesh(jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))):
        jax.eval_shape(jax.shard_map(on_shard, in_specs=jax.P("i"), out_specs=jax.P("i")), VALUES)
    assert found[0].tolist() == [0, 0, 0]


def test_a_transfer_guard_couples_nothing():
    params = jnp.asarray(VALUES)
    with jax.transfer_guard("disallow"):
        (groups,) = coupling.coupled_groups(_through_indices, params)
    assert (groups == coupling.NONE).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda data, x: (x[None] + data[:, None])[0],
        lambda data, x: x[jnp.arange(data.size)[:6]],
        lambda data, x: jax.lax.scan(lambda y, d: (jnp.where(y > d, y, -y), None), x, data)[0],
    ],
)
def test_symbolic_shapes_get_the_cautious_answers(function):
    def inspect(data):
        of_params = functools.partial(function, data)
        (groups,) = coupling.coupled_groups(of_params, VALUES)
        assert groups.tolist() == [0] * 6
        traced = trace(of_params, VALUES)
        assert work_of(traced) == np.inf
        assert searches(traced.jaxpr) == ("scan" in str(traced.jaxpr))

    shape = jax.export.symbolic_shape("n", constraints=["n >= 6"])
    jax.eval_shape(inspect, jax.ShapeDtypeStruct(shape, VALUES.dtype))


def test_an_operation_that_jax_writes_in_another_way_is_not_passed_over(monkeypatch):
    monkeypatch.setattr(jax.lax, "scatter_p", jax.lax.gather_p)
    with pytest.raises((TypeError, ValueError)):
        coupling.coupled_groups(ENTRYWISE["at set"], VALUES)


def test_complex_entries_in_discs_are_alone():
    discs = lambda z: z / jnp.maximum(jnp.abs(z), 1)
    assert tie_scales(discs, VALUES * 1j, VALUES) is VALUES
