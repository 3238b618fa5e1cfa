"""`evaluate`, `keep="best"` and `subject_to`, on runs whose metrics are read from a table."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import optax
import pytest
import scipy.stats
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose, assert_array_equal

import megjax
from tests.sweep.tools import assert_same, stop_at, sweep, tiny

# Each point's loss and gap after steps 1 to 4.
LOSSES = np.array([[0.5, 0.08, 0.15, 0.21], [0.4, 0.3, 0.2, 0.1], [0.6, 0.5, 0.4, 0.3]])
GAPS = np.array([[0.0, 0.3, 0.02, 0.04], [0.2, 0.2, 0.2, 0.2], [0.0, 0.0, 0.0, 0.05]])


def look_up(carry, key, t, row):
    return {"loss": jnp.array(LOSSES)[row, t], "gap": jnp.array(GAPS)[row, t], "steps": t + 1}


def start(key, row):
    return {"loss": 1.0, "gap": 0.0, "steps": 0}


def loss_and_gap(carry):
    return {"loss": carry["loss"], "gap": carry["gap"]}


def steps_of(carry):
    return carry["steps"]


tabled = functools.partial(
    tiny, look_up, {"row": [0, 1, 2]}, start, metric=loss_and_gap, by="loss", num_steps=4, record=4,
    report=steps_of,
)  # fmt: skip


def test_a_score_from_scipy_ranks_records_and_cuts_as_its_compiled_twin_does():
    distance = lambda carry: scipy.stats.wasserstein_distance(carry["w"], [0.5])
    options = {"record": 3, "halving": 2, "by": None}
    found = sweep(metric=None, evaluate=distance, **options)
    expected = sweep(metric=lambda carry: jnp.abs(carry["w"] - 0.5).mean(), **options)
    assert len(set(found.num_steps.ravel())) > 1
    assert_same(found, expected, rtol=1e-12)


def test_evaluate_joins_the_metric_and_gets_each_points_own_objects():
    init = lambda key, rate: TrainState.create(apply_fn=None, params={}, tx=optax.sgd(rate))
    rate_of = lambda state: -state.tx.update(1.0, state.tx.init(1.0))[0]
    result = tiny(
        lambda state, key, t, rate: state.apply_gradients(grads={}),
        {"rate": [0.5, 0.25]}, init, lambda state: state.step, evaluate=rate_of, by="evaluate",
    )  # fmt: skip
    assert {name: x.ravel().tolist() for name, x in result.final.items()} == {
        "metric": [3, 3],
        "evaluate": [0.5, 0.25],
    }
    assert result.best == {"rate": 0.25}


def test_evaluate_never_sees_a_run_that_blew_up_and_its_own_nan_counts_as_one():
    seen = []
    evaluate = lambda w: seen.append(float(w)) or (np.nan if w == 8 else w)
    scale = lambda w, key, t, gain: w * gain
    result = tiny(scale, {"gain": [np.inf, 2.0, 3.0]}, metric=None, evaluate=evaluate)
    assert seen == [1, 8, 27] and result.final.ravel().tolist() == [np.inf, np.inf, 27]


def test_an_error_in_evaluate_costs_one_point_until_it_is_mended(tmp_path, steps):
    def fragile(carry):
        if carry["loss"] == 0.08:
            raise ArithmeticError("singular")
        return loss_and_gap(carry)

    run = functools.partial(tabled, metric=None, keep="best", checkpoint=tmp_path)
    with pytest.warns(RuntimeWarning, match="1 of the 3 points failed"):
        result = run(evaluate=fragile)
    assert result.errors == {(0,): "ArithmeticError: singular"} and result.best == {"row": 1}
    mended = run(evaluate=loss_and_gap)
    assert sum(steps) == 3 * 4
    assert_same(mended, tabled(keep="best"))


def test_another_evaluate_is_noticed(tmp_path):
    run = functools.partial(tabled, metric=None, by=None, checkpoint=tmp_path)
    run(evaluate=lambda carry: carry["loss"])
    with pytest.warns(RuntimeWarning, match="functions or their data have changed"):
        run(evaluate=lambda carry: 2 * carry["loss"])
    for _ in range(2):  # The first adds seeds, so the file holds scores of both functions.
        with pytest.warns(RuntimeWarning, match="functions or their data have changed"):
            run(evaluate=lambda carry: 2 * carry["loss"], seeds=5)


@pytest.mark.parametrize("batch_size", [None, 1])
def test_the_best_step_ranks_and_its_carry_and_report_are_kept(batch_size):
    assert tabled().best == {"row": 1}
    result = tabled(keep="best", seeds=2, batch_size=batch_size)
    assert result.best == {"row": 0} and result.num_steps.tolist() == [4, 4, 4]
    assert_array_equal(result.curves["loss"][:, 1], LOSSES)
    assert result.final["loss"][:, 1].tolist() == [0.08, 0.1, 0.3]
    assert result.final["gap"][:, 1].tolist() == [0.3, 0.2, 0.05]
    assert result.best_steps.tolist() == result.reports.tolist() == [[2, 2], [4, 4], [4, 4]]
    assert result.best_params["loss"].tolist() == [0.08, 0.08]
    assert result.table()["best_step"].tolist() == [2, 2, 4, 4, 4, 4]


def test_the_best_step_follows_maximize_and_outlives_a_blow_up():
    grow = lambda w, key, t, gain: jnp.where(t < 2, w * gain, jnp.nan)
    result = tiny(grow, {"gain": [0.5, 2.0]}, keep="best", record=3, maximize=True)
    assert result.final.tolist() == [[0.5], [4]] and result.best_params == [4]


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_best_step_survives_a_cut_and_a_resume(count, tmp_path):
    run = functools.partial(tabled, keep="best", halving=2, first_cut=3)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, callback=stop_at(count))
    result = run(checkpoint=tmp_path)
    assert result.num_steps.tolist() == [4, 4, 3] and result.best_params["steps"] == [2]
    assert_same(result, run())


def test_only_a_point_within_the_limits_wins_or_survives_a_cut():
    result = tabled(subject_to={"gap": 0.05})
    assert result.best == {"row": 0} and result.best_params["loss"] == [0.21]
    ax = megjax.plot.sweep(result, ax=matplotlib.figure.Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["over a limit", "best: 0.21"]
    halved = tabled(subject_to={"gap": 0.05}, halving=3, first_cut=2)
    assert halved.num_steps.tolist() == [2, 2, 4]


def test_the_best_step_is_the_best_within_the_limits():
    result = tabled(keep="best", subject_to={"gap": 0.05})
    assert result.best_steps.ravel().tolist() == [3, 4, 4] and result.best_params["loss"] == [0.15]


def test_the_limits_hold_for_the_mean_of_the_seeds_in_the_metrics_precision():
    gaps = np.array([[0.0, 0.2], [0.05, 0.05], [0.0, 0.0], [np.nan, 0.0]], np.float32)
    final = {"loss": np.array([[1.0] * 2, [2.0] * 2, [3.0] * 2, [0.0] * 2]), "gap": gaps}
    result = megjax.TrainingSweep(
        {"h": np.arange(4)}, final, None, None, np.full(4, 9), by="loss", subject_to={"gap": 0.05}
    )
    assert result.best == {"h": 1}


def test_if_no_point_meets_the_limits_the_nearest_comes_with_a_warning():
    with pytest.warns(megjax.ConvergenceWarning, match="No point .* {'gap': 0.04}") as caught:
        assert tabled(subject_to={"gap": 0.01}).best == {"row": 0}
    assert caught[0].filename.endswith("tools.py")


def test_sweep_training_evaluates_and_keeps_the_params_of_the_best_step():
    result = megjax.sweep_training(
        jnp.ones_like, lambda key: 1.0, optax.sgd, {"learning_rate": [0.3, 0.5]},
        batch=lambda key: (), evaluate=lambda w: abs(float(w)), num_steps=4, record=4, keep="best",
        devices=jax.devices()[:1],
    )  # fmt: skip
    assert_allclose(result.final, [[0.1], [0]], atol=1e-7)
    assert result.best_params == [0]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"metric": None}, TypeError, "needs a score"),
        ({"evaluate": 1}, TypeError, "`evaluate` must be a function"),
        ({"evaluate": lambda carry: np.ones(2)}, ValueError, "`evaluate` must return one real"),
        ({"evaluate": lambda carry: None}, ValueError, "`evaluate` must return one real"),
        ({"evaluate": lambda carry: {"a": "good"}}, ValueError, "real scalar for 'a'"),
        ({"evaluate": lambda carry: {}}, ValueError, "its keys are"),
        ({"evaluate": lambda carry: carry["typo"]}, KeyError, "`evaluate` is tried on a carry"),
        ({"evaluate": loss_and_gap}, ValueError, "both return 'loss'"),
        ({"evaluate": steps_of, "by": None}, ValueError, "`by` must name .*'gap', 'evaluate'"),
        ({"evaluate": steps_of, "metric": None}, ValueError, "`evaluate` returns no dict"),
        ({"keep": "first"}, ValueError, "`keep` must be"),
        ({"keep": "best", "record": 0}, ValueError, "needs, say, `record=20`"),
        ({"subject_to": ["gap"]}, TypeError, "`subject_to` must be a dict"),
        ({"subject_to": {"gap": "0.1"}}, TypeError, r"`subject_to\['gap'\]` must be a real"),
        ({"subject_to": {"gap": np.nan}}, ValueError, "must be finite"),
        ({"subject_to": {"gaps": 0.1}}, ValueError, r"\['gap'\], but it names 'gaps'"),
    ],
)
def test_mistakes_are_named_before_anything_runs(change, error, message, layouts):
    with pytest.raises(error, match=message):
        tabled(**change)
    assert not layouts
