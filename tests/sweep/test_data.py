"""With `data`, every run sees the batches that a plain loop over the loader sees."""

import functools
import itertools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import megjax
from megjax._sweep import blocks, data, waves
from tests.sweep.tools import ONE, assert_same, stop_at, tiny

RATES, STEPS = [0.5, 0.05, 0.2, 0.1], 12
ROWS = np.random.default_rng(0).normal(size=(14, 2))
# An epoch has four whole batches, and then a short one.
BATCHES = [{"x": ROWS[first : first + 3]} for first in range(0, 14, 3)]


def init(key, rate):
    return jnp.full(2, 3.0)


def step(w, key, t, batch, rate):
    return w - rate * (w - (t + 1) * batch["x"].mean(axis=0))


def metric(w):
    return w @ w


def sweep(data, **options):
    options = {"num_steps": STEPS, "record": STEPS, "points": {"rate": RATES}} | options
    return tiny(step, init=init, metric=metric, data=data, **options)


def by_hand(batches=BATCHES):
    """Returns the metric by point and step, from a loop in NumPy."""
    w, curves = np.full((len(RATES), 2), 3.0), []
    for t, batch in zip(range(STEPS), itertools.cycle(batches)):
        w = w - np.array(RATES)[:, None] * (w - (t + 1) * batch["x"].mean(axis=0))
        curves.append((w**2).sum(axis=1))
    return np.array(curves).T


class Loader:
    """It refills one array, and like PyTorch's it may shuffle afresh in each epoch."""

    def __init__(self, seed=None, fails_at=None):
        self.rng = None if seed is None else np.random.default_rng(seed)
        self.given, self.threads, self.fails_at = [], set(), fails_at

    def __iter__(self):
        buffer = np.empty((3, 2))
        for place in range(5) if self.rng is None else self.rng.permutation(5):
            if len(self.given) == self.fails_at:
                raise OSError("a bad file")
            self.given.append(BATCHES[place])
            self.threads.add(threading.current_thread())
            rows = BATCHES[place]["x"]
            buffer[: len(rows)] = rows
            yield {"x": buffer[: len(rows)]}


def from_step(t):
    return (BATCHES[t % 5] for t in itertools.count(t))


def one_epoch(length=5):
    yield from BATCHES[:length]


@pytest.fixture
def no_room(monkeypatch):
    """Leaves memory for one wave at a time, so that each must read the data for itself."""
    monkeypatch.setattr(blocks.BlockLayout, "spare_bytes", lambda layout: 0)


@pytest.mark.parametrize(
    "make",
    [lambda: BATCHES, Loader, lambda: from_step, lambda: one_epoch, lambda: from_step(0)],
    ids=["list", "loader", "function_of_t", "generator_function", "generator"],
)
@pytest.mark.parametrize("batch_size", [None, 1])
def test_each_kind_of_data_matches_a_plain_loop(make, batch_size):
    assert_allclose(sweep(make(), batch_size=batch_size).curves[:, 0], by_hand(), rtol=1e-12)


def test_one_reading_serves_all_blocks_groups_seeds_and_rungs():
    loader = Loader(seed=0)
    result = sweep(loader, batch_size=1, seeds=2, static="rate", halving=2, first_cut=4)
    assert len(loader.given) == STEPS and loader.threads == {threading.current_thread()}
    assert sorted(result.num_steps) == [4, 4, 12, 12]
    reached = np.arange(1, STEPS + 1) <= result.num_steps[:, None]
    expected = np.where(reached, by_hand(loader.given), np.nan)
    assert_allclose(result.curves, expected[:, None].repeat(2, axis=1), rtol=1e-12)


def test_the_devices_share_the_batches():
    assert_allclose(sweep(BATCHES, devices=None).curves[:, 0], by_hand(), rtol=1e-12)


def test_the_next_chunk_loads_while_the_runs_compute_and_no_more_than_that(monkeypatch):
    monkeypatch.setattr(data, "_CHUNK_BATCHES", 2)
    monkeypatch.setattr(data, "_CHUNK_SECONDS", np.inf)
    read, seen, wait = [], [], waves.Wave.wait
    watched = lambda wave: seen.append((wave.steps, len(read))) or wait(wave)
    monkeypatch.setattr(waves.Wave, "wait", watched)
    batches = (read.append(t) or t for t in itertools.count())
    add = lambda total, key, t, batch, gain: total + gain * batch
    assert tiny(add, {"gain": [1.0]}, data=batches, num_steps=9).final == 1 + 36
    assert seen == [(0, 4), (1, 4), (2, 6), (4, 8), (6, 9), (8, 9)]


@pytest.mark.parametrize("make", [lambda: BATCHES, Loader, lambda: from_step, lambda: one_epoch])
def test_waves_that_do_not_fit_together_each_read_the_same_batches(make, no_room):
    result = sweep(make(), batch_size=1, halving=2, first_cut=7)
    assert_allclose(result.final[:, 0], by_hand()[range(4), result.num_steps - 1], rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [(lambda: from_step(0), "can be read only once"), (lambda: Loader(0), "gave other batches")],
)
def test_data_that_cannot_be_repeated_stops_the_sweep_with_what_it_found(make, message, no_room):
    with pytest.raises(ValueError, match=f"`data` .*{message}") as caught:
        sweep(make(), batch_size=1)
    assert caught.value.result.num_steps.tolist() == [STEPS, 0, 0, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [lambda: BATCHES, Loader, lambda: from_step, lambda: from_step(0)])
def test_a_sweep_resumes_and_grows_at_the_right_batch(make, tmp_path, steps):
    run = functools.partial(sweep, checkpoint=tmp_path, batch_size=1)
    first = {"points": {"rate": RATES[:3]}, "num_steps": 8, "record": 8}
    with pytest.raises(KeyboardInterrupt):
        run(make(), **first, callback=stop_at(10))
    run(make(), **first)
    assert_allclose(run(make()).curves[:, 0], by_hand(), rtol=1e-12)
    assert sum(steps) == 4 * STEPS


def test_a_function_is_asked_for_the_step_at_which_the_sweep_goes_on(tmp_path):
    asked = []
    batches = lambda t: asked.append(t) or from_step(t)
    sweep(batches, num_steps=8, record=8, checkpoint=tmp_path)
    sweep(batches, checkpoint=tmp_path)
    assert asked == [0, 0, 8]


def test_other_batches_may_follow_the_old_ones_but_cannot_stand_in_for_them(tmp_path):
    old, new = Loader(seed=0), Loader(seed=1)
    sweep(old, num_steps=6, record=6, checkpoint=tmp_path)
    with pytest.warns(RuntimeWarning, match="their data have changed"):
        result = sweep(new, checkpoint=tmp_path)
    assert_allclose(result.curves[:, 0], by_hand(old.given + new.given[6:]), rtol=1e-12)
    with pytest.warns(RuntimeWarning), pytest.raises(ValueError, match="gave other batches"):
        sweep(Loader(seed=1), seeds=2, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Loader(fails_at=7), OSError, "(?s)a bad file.*`data` was read for step 7"),
        (lambda: itertools.islice(from_step(0), 7), ValueError, "`data` ran out after 7 batches"),
        (lambda: [*BATCHES, *BATCHES[:2], {"y": 1}], ValueError, "`data` gave a batch of {'y'"),
        (lambda: [*BATCHES, *BATCHES[:2], {"x": "a"}], TypeError, r"`data` gives `batch\['x'\]`"),
    ],
)
def test_a_loader_that_breaks_loses_no_step(make, error, message, tmp_path, steps):
    with pytest.raises(error, match=message) as caught:
        sweep(make(), record=2, checkpoint=tmp_path)
    assert_allclose(caught.value.result.final[:, 0], by_hand()[:, 6], rtol=1e-12)
    mended = sweep(BATCHES, record=2, checkpoint=tmp_path)
    assert sum(steps) == 4 * STEPS
    assert_same(mended, sweep(BATCHES, record=2))


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ([], ValueError, "`data` gives no batch"),
        (lambda t: iter([]), ValueError, "`data` gives no batch"),
        (BATCHES[0], TypeError, "`data` cannot be a dict"),
        ((np.ones((5, 2)), np.ones(5)), TypeError, "`data` cannot be a tuple of arrays"),
        ("train.csv", TypeError, "`data` cannot be a str"),
        (3, TypeError, "`data` cannot be a int"),
        (lambda t: BATCHES[t], TypeError, "`data` returned a dict"),
        ([{"x": jax.random.key(0)}], TypeError, "A batch of `data` must hold only"),
        (None, TypeError, r"`step\(carry, key, t, \*\*point\)`"),
    ],
)
def test_bad_data_is_named_before_anything_runs(given, error, message, layouts):
    with pytest.raises(error, match=message):
        sweep(given)
    assert not layouts


def test_batches_of_ever_new_lengths_are_refused(monkeypatch):
    monkeypatch.setattr(data, "_MOST_FORMS", 2)
    with pytest.raises(ValueError, match=r"over 2 shapes by step 5.*Pad"):
        sweep([*BATCHES, {"x": ROWS}])


@pytest.mark.parametrize(
    ("batches", "batch"),
    [
        ([(1.0, 2.0), (3.0, 1.0)], None),
        ([[1.0, 2.0], [3.0, 1.0]], None),
        (np.array([2.0, 3.0]), None),
        ([{"a": 1.0}, {"a": 1.5}], lambda key, loaded: (loaded["a"], 2.0)),
    ],
)
def test_sweep_training_hands_the_batches_to_the_field(batches, batch):
    """Each step goes half way to 2, 3 and 2 in turn."""
    result = megjax.sweep_training(
        lambda w, a, b=1.0: w - a * b, lambda key: 0.0, optax.sgd, {"learning_rate": [0.5]},
        data=batches, batch=batch, evaluate=float, num_steps=3, record=3, devices=ONE,
    )  # fmt: skip
    assert result.curves.ravel().tolist() == [1, 2, 2]


@pytest.mark.parametrize("call", [jax.experimental.io_callback, jax.pure_callback])
def test_a_loader_behind_a_callback_is_refused_and_a_lookup_is_not(call):
    def total(read):
        add = lambda w, key, t, gain: w + gain * call(read, jax.ShapeDtypeStruct((), float), t)
        return tiny(add, {"gain": [1.0, 1.0]}, num_steps=10, batch_size=1).final.tolist()

    loader = itertools.count()
    with pytest.raises(ValueError, match=r"`step` does something else.*as `data`"):
        total(lambda t: np.float64(next(loader)))
    assert total(lambda t: np.float64(t)) == [[46], [46]]
