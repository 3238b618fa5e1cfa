"""A sweep that grows runs only what is new, and gives the result of a fresh one."""

import contextlib
import functools
import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from megjax._sweep import checkpoint
from tests.sweep.tools import GRID, assert_same, stop_at, sweep, tiny

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def report(carry):
    return carry["w"]


# With one run in a block, all these sweeps share their programs, and round alike.
small = functools.partial(sweep, record=2, report=report, batch_size=1)
WIDER = {"penalty": [1, 0, 3.0], "rate": [0.5, 0.02, 0.3, 0.1]}


@pytest.mark.parametrize(
    ("change", "new_steps"),
    [
        ({"num_steps": 24}, 12 * 12),
        ({"num_steps": 18, "record": 3}, 12 * 6),
        ({"seeds": [5, 1, 0]}, 6 * 12),
        ({"points": WIDER}, 12 * 12),
        ({"points": dict(reversed(GRID.items()))}, 0),
        ({"points": [{"rate": r, "penalty": p} for p in (1.0, 0) for r in WIDER["rate"]]}, 4 * 12),
        ({"points": WIDER, "seeds": 3, "num_steps": 24}, 36 * 24 - 12 * 12),
        ({"subject_to": {"count": 12}}, 0),
    ],
)
def test_only_what_is_new_runs(change, new_steps, tmp_path, steps):
    small(checkpoint=tmp_path)
    steps.clear()
    grown = small(checkpoint=tmp_path, **change)
    again = small(checkpoint=tmp_path, **change)
    assert sum(steps) == new_steps
    assert_same(grown, small(**change))
    assert_same(again, grown)


def test_new_runs_get_blocks_of_their_own(tmp_path, layouts):
    sweep(checkpoint=tmp_path)
    grown = sweep(checkpoint=tmp_path, seeds=3)
    assert layouts[-1].numbers.ravel().tolist() == [2, 5, 8, 11, 14, 17]
    assert_same(grown, sweep(seeds=3), rtol=1e-12)


# How many points, seeds and sixes of steps a sweep gains.
GAINS = st.tuples(st.integers(0, 3), st.integers(0, 1), st.integers(0, 1))


@settings(max_examples=20)
@given(
    sizes=st.lists(GAINS, min_size=3, max_size=3),
    halvings=st.lists(st.sampled_from([None, 2, 3]), min_size=3, max_size=3),
    stops=st.lists(st.integers(1, 30), min_size=3, max_size=3),
    keep=st.sampled_from(["last", "best"]),
)
def test_any_history_of_growth_and_stops_ends_as_a_fresh_sweep(
    sizes, halvings, stops, keep, tmp_path_factory
):
    rates, folder = np.random.default_rng(0).uniform(0, 1, 11), tmp_path_factory.mktemp("grown")
    for (points, seeds, length), halving, stop in zip(
        np.cumsum(sizes, axis=0) + np.array([2, 1, 1]), halvings, stops, strict=True
    ):
        grid = {"rate": rates[:points], "penalty": [1.0]}
        options = {"num_steps": 6 * length, "record": 2 * length, "halving": halving, "keep": keep}
        run = functools.partial(small, points=grid, seeds=int(seeds), **options)
        with contextlib.suppress(KeyboardInterrupt):
            run(checkpoint=folder, callback=stop_at(stop))
    assert_same(run(checkpoint=folder), run())


def test_the_points_that_halving_cut_can_be_finished(tmp_path, steps):
    small(checkpoint=tmp_path, halving=2)
    finished = small(checkpoint=tmp_path)
    assert sum(steps) == 12 * 12
    assert_same(finished, small())


def test_more_seeds_make_the_same_cuts_again_without_repeating_a_step(tmp_path, steps):
    run = functools.partial(small, halving=2, first_cut=4)
    first, grown = run(checkpoint=tmp_path), run(checkpoint=tmp_path, seeds=4)
    assert sum(steps) == 2 * (np.maximum(first.num_steps, grown.num_steps) + grown.num_steps).sum()


@pytest.mark.parametrize(("num_steps", "keep"), [(18, "last"), (24, "best")])
def test_recorded_steps_that_cannot_be_had_give_way_to_those_that_were(num_steps, keep, tmp_path):
    small(checkpoint=tmp_path, keep=keep)
    with pytest.warns(RuntimeWarning, match="keeps the recorded steps.*raise `record`"):
        grown = small(checkpoint=tmp_path, num_steps=num_steps, keep=keep)
    assert grown.recorded_steps.tolist() == [6, 12, num_steps]
    fresh = small(num_steps=num_steps, record=num_steps)
    assert_array_equal(grown.curves["error"], fresh.curves["error"][..., grown.recorded_steps - 1])
    assert_same(small(checkpoint=tmp_path, num_steps=num_steps, keep=keep), grown)


def descend(path, rates, **options):
    """The sweep in the fixture of version 1, in which every optimizer reads alike."""

    def step(w, key, t, method):
        return w + method.update(w, method.init(w))[0]

    points = {"method": [optax.sgd(rate) for rate in rates]}
    options = {"num_steps": 4, "record": 2, "checkpoint": path} | options
    with jax.enable_x64(False):
        return tiny(step, points, lambda key, method: jnp.float32(8), **options)


def test_values_that_read_alike_keep_their_own_scores(tmp_path, steps, monkeypatch):
    descend(tmp_path, [0.25, 0.5])
    grown = descend(tmp_path, [0.5, 0.75, 0.25])
    assert grown.final.ravel().tolist() == [8 * 0.5**4, 8 * 0.25**4, 8 * 0.75**4]
    assert sum(steps) == 3 * 4
    with pytest.raises(ValueError, match=r"another sweep: the point .* computes something else"):
        descend(tmp_path, [0.5, 0.75, 0.125])
    monkeypatch.setattr(checkpoint.optax, "__version__", "another")
    with pytest.warns(RuntimeWarning, match="by their order alone"):
        assert_same(descend(tmp_path, [0.5, 0.75, 0.25]), grown)


def test_a_whole_number_is_the_same_point_as_its_float(tmp_path, steps):
    scale = lambda w, key, t, gain: w * gain
    tiny(scale, {"gain": [2, 3, 3]}, checkpoint=tmp_path)
    grown = tiny(scale, {"gain": [3.0, 0.5, 2.0, 3.0]}, checkpoint=tmp_path)
    assert grown.final.ravel().tolist() == [27, 0.125, 8, 27] and sum(steps) == 4 * 3


@pytest.mark.parametrize(
    ("change", "new_steps"),
    [({}, 0), ({"seeds": 2}, 8), ({"num_steps": 8}, 4 + 8), ({"rates": [0.25, 0.5, 0.75]}, 4)],
)
def test_a_finished_file_of_version_1_grows(change, new_steps, tmp_path, steps):
    """It holds the last state of its winner alone. It stands for users' files: keep it."""
    path = shutil.copy(FIXTURES / "sweep_checkpoint_1_finished.npz", tmp_path)
    options = {"rates": [0.25, 0.5]} | change
    with warnings.catch_warnings():
        # That warning is due on every JAX but the one that wrote the file.
        warnings.filterwarnings("ignore", "Some values of the points read alike")
        grown = descend(path, **options)
    assert sum(steps) == new_steps
    assert_same(grown, descend(None, **options))


def test_a_new_winner_that_has_lost_its_carry_is_trained_again(tmp_path, steps):
    small(checkpoint=tmp_path)
    with np.load(tmp_path / "sweep.npz") as archive:
        arrays = dict(archive)
    np.savez(tmp_path / "sweep.npz", **arrays | {"held": arrays["held"][:0]})
    steps.clear()
    reopened = small(checkpoint=tmp_path)
    assert sum(steps) == 2 * 12
    assert_same(reopened, small())
