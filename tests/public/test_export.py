"""Functions that take or return the public pytrees survive `jax.export`'s serialization."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax
from megjax import sets

pytest.importorskip("flatbuffers")


def round_trip(function, *args):
    exported = jax.export.export(jax.jit(function))(*args)
    return jax.export.deserialize(exported.serialize()).call


@pytest.mark.parametrize("method", [megjax.Hyperparams(0.5, 0.5, 0.0), None], ids=["given", "self"])
def test_a_solution(method):
    def run(target):
        options = {"projection": sets.Box(lower=0), "record": 4, "has_aux": True}
        return megjax.solve(lambda w: (w - target, w.sum()), jnp.ones(2), method, **options)

    solution = round_trip(run, np.zeros(2))(np.array([3.0, -1.0]))
    assert isinstance(solution, megjax.Solution) and solution.converged
    assert isinstance(solution.history, megjax.History)
    np.testing.assert_allclose([*solution.params, solution.aux], [3, 0, 3], atol=1e-6)


def test_every_public_pytree():
    publics = [getattr(megjax, name) for name in megjax.__all__]
    records = [kind for kind in publics if isinstance(kind, type) and issubclass(kind, tuple)]
    assert {megjax.Multipliers, megjax.MegState} < set(records)
    trees = [
        *(kind._make(np.arange(float(len(kind._fields)))) for kind in records),
        *(megjax.Cross(1, 2, 3), megjax.TwoIntervals(1, 2, 3, 4), megjax.ShiftedImaginary(1, 2)),
        *(sets.Box(0, 1), sets.Ball(2.0), sets.Simplex(axis=(0, np.int64(1)))),
        sets.Simplex(segments=np.array([0, 0, 1])),
    ]
    found = round_trip(lambda trees: trees, trees)(trees)
    assert jax.tree.structure(found) == jax.tree.structure(trees)
    chex.assert_trees_all_equal(jax.tree.leaves(found), jax.tree.leaves(trees))
