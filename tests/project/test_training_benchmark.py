"""The training benchmark's peers are the published methods, and its contest is fair."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import megjax
from benchmarks import _training_search as search
from benchmarks import _training_tasks as tasks
from benchmarks import training
from benchmarks._training_peers import peer
from benchmarks.harness import Config
from tests.optim.tools import START, calls, field


@pytest.mark.parametrize(
    ("settings", "original"),
    [
        ({}, optax.adam(0.05, 0.5, 0.99)),
        ({"optimism": 2.0}, optax.optimistic_adam_v2(0.05, beta=2.0, b1=0.5, b2=0.99)),
        ({"extra": 1.0}, megjax.meg_adam(0.05, 0.05, 0.0)),
    ],
    ids=["adam", "optimistic", "extra_adam"],
)
def test_a_peer_is_the_original(settings, original):
    assert_allclose(calls(peer(0.05, 0.5, 0.99, **settings), 10)[0], calls(original, 10)[0], 1e-6)


def test_lookahead_minmax_is_optax_lookahead_on_both_players():
    original = optax.lookahead(optax.adam(0.05, 0.5), 3, 0.4)
    expected, _ = calls(original, 10, lambda w: field(w.fast), optax.LookaheadParams(START, START))
    assert_allclose(calls(peer(0.05, 0.5, period=3, pull=0.4), 10)[0], expected.fast, 1e-6)


def test_a_peer_finds_the_nearest_point_of_a_simplex():
    optimizer = peer(0.02, 0.5, projection=optax.projections.projection_simplex)
    path, _ = calls(optimizer, 3000, lambda w: w - jnp.array([2, 1.6, -9]), np.ones(3) / 3)
    assert_allclose(path[-1], [0.7, 0.3, 0], atol=1e-5)


@pytest.mark.parametrize(
    "name", ["bilinear, mixed units", "Neyman-Pearson", "group DRO", "fair network"]
)
def test_training_takes_a_tasks_error_near_zero(name):
    """So the error, which comes from a reference solution, and the noisy field agree."""
    with jax.enable_x64(False):
        task = tasks.TASKS[name]()
        result = megjax.sweep_training(
            task.field,
            task.init,
            lambda h: megjax.averaged(megjax.game_adam(h, projection=task.projection)),
            {"h": [0.0, 0.01]},
            batch=task.batch,
            metric=task.error,
            num_steps=2000,
            devices=jax.devices()[:1],
        )
    untrained, trained = result.final[:, 0]
    assert 0 <= trained < untrained / 10


def test_the_contest_gives_all_the_same_search_and_reports_other_seeds(monkeypatch):
    sweeps = []

    def sweep(task, budget, trials, seeds, halving=None):
        """An error that is least at a rate of 0.01, and for us half that of a peer."""
        sweeps.append((trials, seeds))
        errors = [(1 + abs(np.log10(t.rate) + 2)) / (1 + (t.family == search.OURS)) for t in trials]
        final = np.outer(errors, np.ones(len(seeds)))
        grid, steps = {"row": np.arange(len(trials))}, np.full(len(trials), budget.steps)
        reports = np.stack([3 * final, 6 * final], axis=-1)
        return megjax.TrainingSweep(grid, final, None, None, steps, reports=reports)

    monkeypatch.setattr(search, "_sweep", sweep)
    task = tasks.Task(None, None, None, None)
    result = search.contest(task, search.budget_for(task, 10, quick=False))
    *tuning, ours, peers = sweeps
    assert all(not set(seeds) & set(ours[1]) for _, seeds in tuning) and len(peers[1]) >= 5
    tried = {trial for trials, _ in tuning for trial in trials}
    counts = {family: sum(t.family == family for t in tried) for family in search.FAMILIES}
    assert counts[search.OURS] == min(counts.values()) == 2 * 13 + 64
    last, averaged, *_, widths, _ = training.tables({"toy": result})
    assert last.rows[0][-3:] == ["1.5 ± 0", 0.5, 0.01] and averaged.rows[0][-3] == "0.5 ± 0"
    assert_allclose(widths.rows[-1][1:3], [7 / 3, 13 / 3])
    assert len(tasks.CHOSE_DEFAULTS) <= 2 * len(tasks.TASKS) / 3


def test_a_quick_run_learns():
    last, averaged, *_ = training.run(Config(quick=True))
    assert 0 < averaged.rows[0][1] < last.rows[0][1] < 1
