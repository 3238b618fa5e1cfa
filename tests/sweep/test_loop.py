"""`sweep_loop` gives what a plain Python loop gives, for any carry and any kind of point."""

import dataclasses
import functools
import itertools
import logging
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import megjax
from megjax._sweep import workers
from megjax._sweep.halving import plan_rungs
from megjax._sweep.points import as_points
from tests.sweep.tools import GRID, ONE, as_numpy, assert_same, init, plain_loop, step, sweep, tiny

POINTS = [dict(zip(GRID, values, strict=True)) for values in itertools.product(*GRID.values())]
compiled_step = jax.jit(step)


def carries(point, seed):
    return list(plain_loop(init, compiled_step, {n: float(x) for n, x in point.items()}, seed, 12))


@functools.cache
def errors():
    """By point, seed and step."""
    paths = [[[c["w"] for c in carries(point, seed)] for seed in range(2)] for point in POINTS]
    return np.square(np.array(paths) - 0.5).sum(axis=-1)


@pytest.mark.parametrize("layout", [{}, {"devices": None}, {"batch_size": 1}], ids=str)
def test_every_run_matches_a_plain_loop(layout, monkeypatch):
    monkeypatch.setattr(workers, "cores_each", lambda devices: 2 // len(devices))
    result = sweep(record=3, **layout)
    expected = errors().reshape(3, 2, 2, 12)
    assert list(result.final) == ["error", "count"]
    assert_allclose(result.curves["error"], expected[..., [3, 7, 11]], rtol=1e-12)
    assert_array_equal(result.curves["count"], np.broadcast_to([4, 8, 12], (3, 2, 2, 3)))
    assert_array_equal(result.final["error"], result.curves["error"][..., -1])
    assert result.best == POINTS[errors()[..., -1].mean(axis=1).argmin()]
    for seed in range(2):
        found = jax.tree.map(lambda x, seed=seed: x[seed], result.best_params)
        last = carries(result.best, seed)[-1]
        assert found["key"] == last["key"]
        jax.tree.map(functools.partial(assert_allclose, rtol=1e-12), *as_numpy((found, last)))


def test_a_list_gives_one_axis_and_reuses_the_compilation(caplog):
    sweep()
    order = [4, 0, 5, 2, 1, 3]
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = sweep(points=(POINTS[i] for i in order), maximize=True)
    assert "Compiling" not in caplog.text
    assert_allclose(result.final["error"], errors()[order, :, -1], rtol=1e-12)
    assert result.best == {"rate": 0.02, "penalty": 0} and type(result.best["penalty"]) is int
    assert result.best_index == (1,)
    assert_allclose(result.best_params["w"][1], carries(result.best, 1)[-1]["w"])
    keyless = dataclasses.replace(result, best_params=None)  # jax 0.9 cannot pickle a key.
    assert_same(pickle.loads(pickle.dumps(keyless)), keyless)


def test_an_object_is_read_again_and_the_plain_functions_beside_it_are_not(caplog):
    class Start:
        def __call__(self, key, rate):
            return self.value

    start, scale = Start(), lambda w, key, t, rate: w * rate
    start.value = 1.0
    assert tiny(scale, {"rate": [2.0]}, start, lambda w: w).final == 8
    start.value = 3.0
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert tiny(scale, {"rate": [2.0]}, start, lambda w: w).final == 24
    assert "Compiling jit(start_block)" in caplog.text
    assert "Compiling jit(advance_block)" not in caplog.text


def test_the_table_and_the_callback_have_a_row_for_each_run():
    heard = []
    result = sweep(seeds=[1, 0], record=2, callback=heard.append)
    frame, log = pd.DataFrame(result.table()), pd.concat(map(pd.DataFrame, heard))
    assert list(frame) == list(log) == ["rate", "penalty", "seed", "num_steps", "error", "count"]
    assert (len(frame), len(log)) == (12, 24) and log.num_steps.is_monotonic_increasing
    for row in pd.concat([frame, log]).itertuples():
        point = POINTS.index({"rate": row.rate, "penalty": row.penalty})
        assert row.error == pytest.approx(errors()[point, row.seed, row.num_steps - 1])
    heard.clear()
    sweep(callback=heard.append)
    assert [rows["num_steps"][0] for rows in heard] == [1, 2, 3, 4, 6, 7, 8, 9, 10, 12]


def test_results_of_release_0_2_have_tables():
    path = Path(__file__).parents[1] / "fixtures" / "public_classes_0.2.pickle"
    stored = pickle.loads(path.read_bytes())
    trained, solved = stored["training_sweep"], stored["sweep"]
    frame = pd.DataFrame(trained.table())
    assert frame.groupby("learning_rate").metric.mean().idxmin() == 0.03
    assert frame.seed.tolist() == [0, 1, 0, 1] and not trained.errors and "by=None" in repr(trained)
    frame = pd.DataFrame(solved.table()).query("status == 'CONVERGED'")
    assert frame.learning_rate[frame.num_evals.idxmin()] == solved.best["learning_rate"]


def test_results_of_release_0_3_open():
    """The fixture halves 8, or takes a quarter off, four times. Never write it again."""
    path = Path(__file__).parents[1] / "fixtures" / "training_sweep_0.3.pickle"
    result = pickle.loads(path.read_bytes())
    assert result.best == {"kind": "plain", "rate": 0.5} and result.best_steps is None
    assert result.table()["size"].tolist() == [8 * 0.75**4] * 2 + [0.5] * 2
    assert "subject_to=None" in repr(result)


def test_values_that_are_not_numbers_and_static_ones_arrive_as_they_are(layouts):
    def scaled(w, key, t, act, widths, repeats, clip, seed):
        assert type(repeats) is int and type(widths) is list and isinstance(seed, jax.Array)
        w = functools.reduce(lambda w, _: act(w) * sum(widths) + seed, range(repeats), w)
        return w if clip is None else jnp.minimum(w, clip)

    base = {"act": jnp.sin, "widths": [1, 2], "repeats": 1, "clip": 2.0, "seed": 1}
    changes = [{}, {"clip": 0.5, "widths": [1, 2]}, {"clip": None}, {"act": abs, "repeats": 2}]
    points = [base | change for change in changes]
    result = tiny(scaled, points, static="repeats", metric=lambda w: {"clip": w}, by="clip")
    direct = lambda w, key, t, seed, **rest: scaled(w, key, t, seed=jnp.asarray(seed), **rest)
    expected = [list(plain_loop(lambda key, **_: 1.0, direct, p, 0, 3))[-1] for p in points]
    assert_allclose(result.final["clip"][:, 0], expected)
    assert len(layouts) == 3 and result.best == points[np.argmin(expected)]
    frame = pd.DataFrame(result.table())
    assert list(frame)[-4:] == ["seed", "seed_", "num_steps", "clip_"]
    assert frame.act.tolist() == ["sin"] * 3 + ["abs"] and frame.widths[0] == "[1, 2]"
    assert frame["clip"].isna().tolist() == [False, False, True, False]


def test_different_values_never_share_a_label():
    first, second = (lambda w, k=k: k * w for k in (2, 3))
    acts = [first, second, first, functools.partial(jnp.clip, max=0.5)]
    table = tiny(lambda w, key, t, act: act(w), {"act": acts}).table()
    assert table["act"].tolist() == ["<lambda>", "<lambda> (2)", "<lambda>", "clip(max=0.5)"]
    assert table["metric"].tolist() == [8, 27, 8, 0.5]


def test_a_static_value_that_is_changed_in_place_is_read_again():
    factors = [2.0]
    scaled = lambda w, key, t, factors: w * factors[0]
    assert tiny(scaled, [{"factors": factors}]).final == 8
    factors[0] = 3.0
    assert tiny(scaled, [{"factors": factors}]).final == 27


def test_the_peak_and_the_warm_up_of_a_schedule_can_be_swept():
    def make(peak, warmup):
        return optax.sgd(optax.warmup_cosine_decay_schedule(0.0, peak, warmup, 6))

    run = functools.partial(
        megjax.sweep_training, lambda w: w, lambda key: 1.0, make,
        [{"peak": 0.1, "warmup": 2}, {"peak": 0.5, "warmup": 4}],
        batch=lambda key: (), metric=lambda w: {"w": w}, by="w", num_steps=4, devices=ONE,
    )  # fmt: skip
    with pytest.raises(TypeError, match=r"`make_method` is compiled.* in `static`"):
        run()
    first = 0.95 * 0.9 * (1 - 0.05 * (1 + np.cos(np.pi / 4)))
    found = run(static=["peak", "warmup"]).final["w"][:, 0]
    assert_allclose(found, [first, 0.875 * 0.75 * 0.625], rtol=1e-6)


def test_numbers_promote_nothing_and_a_carry_may_change_size_between_points():
    def shrink(carry, key, t, rate, width):
        w, total, _ = carry
        return w * rate / (t + 1), total + w.sum(), t > 0

    start = lambda key, rate, width: (jnp.ones(width, jnp.bfloat16), 0, False)
    result = tiny(shrink, {"rate": [0.5], "width": [4, 2]}, start, lambda c: c[1], static=["width"])
    assert result.final.ravel().tolist() == [4 * 1.625, 2 * 1.625]
    w, total, flag = result.best_params
    assert (w.shape, w.dtype, total.dtype, flag[0]) == ((1, 2), jnp.bfloat16, jnp.bfloat16, True)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_run_that_blows_up_ranks_last_though_its_metric_hides_that(maximize):
    sign = -1 if maximize else 1
    result = tiny(
        lambda carry, key, t, shift: (jnp.sqrt(carry[0] + shift), carry[1]),
        {"shift": [-2.0, 0.0, 3.0]},
        lambda key, shift: (1.0, jnp.full(2, jnp.nan)),
        lambda carry: {"large": sign * (carry[0] > 0.5) * carry[0], "other": 1.0},
        by="large",
        maximize=maximize,
    )
    assert result.final["large"][:2, 0].tolist() == [sign * np.inf, sign]
    assert np.isnan(result.final["other"][:, 0]).tolist() == [True, False, False]
    assert result.best == {"shift": 0.0}


def test_points_that_fail_to_trace_or_to_run_cost_the_others_nothing():
    def refuse_negative(rate):
        if rate < 0:
            raise ArithmeticError("a negative rate")
        return rate

    def checked(w, key, t, rate, kind):
        rate = jax.pure_callback(refuse_negative, rate, rate, vmap_method="sequential")
        return {"good": w * rate}[kind]

    grid = {"kind": ["bad", "good"], "rate": [0.5, -1.0, 2.0]}
    with pytest.warns(RuntimeWarning) as caught:
        result = tiny(checked, grid, halving=2, first_cut=2)
    assert [str(w.message)[:12] for w in caught] == ["3 of the 6 p", "1 of the 6 p"]
    assert caught[0].filename.endswith("tools.py")
    assert result.final[..., 0].tolist() == [[np.inf] * 3, [0.125, np.inf, 8]]
    assert result.num_steps.tolist() == [[0, 0, 0], [3, 0, 3]]
    assert result.errors[0, 2] == "KeyError: 'bad'" and "a negative rate" in result.errors[1, 1]
    assert result.best == {"kind": "good", "rate": 0.5} and result.best_params == [0.125]
    with pytest.raises(Exception, match="a negative rate"):
        tiny(checked, {"kind": ["good"], "rate": [-0.5, -1.0]})


def test_a_point_that_does_not_fit_the_memory_fails_alone():
    sort = lambda w, key, t, size: jnp.sort(w * jnp.arange(size))[1] / 2
    with pytest.warns(RuntimeWarning, match="One run needs"):
        result = tiny(sort, {"size": [100_000, 10]}, static=["size"], max_bytes=1e5)
    assert result.final.tolist() == [[np.inf], [0.125]]


def test_a_step_that_cannot_be_batched_runs_one_point_at_a_time():
    def halve(w, key, t, rate):
        return jax.pure_callback(lambda x: x / 2, w, w * rate)  # It has no rule for `vmap`.

    assert tiny(halve, {"rate": [1.0, 4.0]}).final.tolist() == [[0.125], [8]]


def test_a_cpu_takes_convolutions_one_run_at_a_time(layouts):
    smooth = lambda w, key, t, rate: jnp.convolve(w, jnp.full(1, rate))
    result = tiny(smooth, {"rate": [0.5, 2.0]}, lambda key, rate: jnp.ones(3), jnp.sum)
    assert result.final.tolist() == [[3 / 8], [24]] and layouts[0].width == 1


def test_a_late_first_cut_keeps_a_point_that_starts_slowly():
    """The faster a point falls, the higher it levels off."""
    decay = lambda w, key, t, rate, floor: floor + (w - floor) * (1 - rate)
    points = [{"rate": 0.5 / 2**i, "floor": 0.5 - 0.15 * i} for i in range(4)]
    run = functools.partial(tiny, decay, points, num_steps=60, halving=2)
    assert run().best != points[-1]
    late = run(first_cut=30)
    assert late.best == points[-1] and late.num_steps.tolist() == [30, 30, 60, 60]
    assert_allclose(late.final[-1], 0.05 + 0.95 * (1 - 0.0625) ** 60)


@given(st.integers(2, 500), st.integers(1, 300), st.integers(1, 300), st.integers(2, 9))
def test_rungs_begin_at_the_first_cut_and_cover_the_run(points, first, rest, halving):
    rungs = plan_rungs(points, first + rest, halving, first)
    assert [r.first for r in rungs] + [first + rest] == [0] + [r.last for r in rungs]
    assert rungs[0].last == first and all(r.first < r.last for r in rungs)
    entrants = [points] + [r.survivors for r in rungs[:-1]]
    assert entrants[1:] == [-(-n // halving) for n in entrants[:-1]] and rungs[-1].survivors == 1


VALUES = st.lists(
    st.sampled_from([1, 1.0, 2.5, True, None, "a", (1,), (True,), [1]]), min_size=1, max_size=4
)


@given(VALUES, VALUES, st.booleans(), st.booleans())
def test_points_share_a_group_only_if_their_python_values_are_the_same(a, b, is_static, is_list):
    rows = [{"a": x, "b": y} for x in a for y in b]
    points = as_points("points", rows if is_list else {"a": a, "b": b})
    expected = {}
    for number, row in enumerate(rows):
        assert repr(points.at(number)) == repr(row)
        fixed = {
            n: x for n, x in row.items() if type(x) not in (int, float) or (is_static and n == "a")
        }
        expected.setdefault(repr(fixed), []).append(number)
    groups = points.groups(["a"] * is_static)
    assert {repr(fixed): members.tolist() for members, fixed in groups} == expected


def test_a_sweep_of_solves_takes_a_list():
    points = [{"learning_rate": 0.1}, {"learning_rate": 1.0}, {"learning_rate": 3.0}]
    result = megjax.sweep(lambda w: w, 1.0, optax.sgd, points, devices=ONE)
    assert result.best == points[1] and result.best_index == (1,)
    assert result.table()["status"].tolist() == ["CONVERGED", "CONVERGED", "DIVERGED"]


def loaders():
    rng, buffer = np.random.default_rng(0), np.zeros(3)
    arrays, last = iter(rng.normal(size=(9, 3))), iter([np.ones(3)])
    return {
        "loader": lambda: next(arrays),
        "loader_that_ends": lambda: next(last),
        "jax_arrays": lambda: jnp.asarray(next(arrays)),
        "generator": lambda: rng.normal(size=3),
        "python_number": lambda: float(rng.normal()),
        "refilled_buffer": lambda: rng.standard_normal(out=buffer),
    }


@pytest.mark.parametrize("name", loaders())
def test_data_that_python_draws_is_refused(name):
    draw = loaders()[name]
    with pytest.raises(ValueError, match=r"`step` does something else.*jax\.random\.choice"):
        tiny(lambda w, key, t, rate: w + jnp.sum(draw()), {"rate": [1.0]})
    draw = loaders()[name]
    with pytest.raises(ValueError, match=r"`batch` does something else.*jax\.random\.choice"):
        megjax.sweep_training(
            lambda w, x: w - jnp.sum(x), lambda key: 0.0, optax.sgd, {"learning_rate": [0.1]},
            batch=lambda key: (draw(),), metric=abs, num_steps=2,
        )  # fmt: skip


def test_a_constant_batch_is_legal():
    result = megjax.sweep_training(
        lambda w, x, mode, count: w - {"sum": x.sum()}[mode] * len(range(count)),
        lambda key: 0.0, optax.sgd, {"learning_rate": [0.5]},
        batch=lambda key: (np.arange(3.0), "sum", 2), metric=abs, num_steps=2, devices=ONE,
    )  # fmt: skip
    assert result.final == 4.5


def changed(**parts):
    return {"step": lambda carry, key, t, **_: carry | parts}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (changed(extra=1.0), ValueError, r"`step` changes the structure.*carry\['extra'\]"),
        (changed(w=np.ones(4)), ValueError, r"shape of `carry\['w'\]` from \(3,\) to \(4,\)"),
        (changed(w=np.ones(3, np.int32)), ValueError, r"dtype of `carry\['w'\]` from float64 to"),
        (changed(count="many"), ValueError, r"`step` changes `carry\['count'\]` from 0 to 'many'"),
        ({"step": lambda carry, key, t, **_: None}, ValueError, "`step` returned None"),
        ({"step": lambda carry, key, t, **_: (carry, 0.0)}, ValueError, "changes the structure"),
        ({"step": lambda c, key, t, **_: c if t else c}, TypeError, "`step` is compiled"),  # noqa: RUF034
        ({"step": lambda carry, key, rate, penalty: carry}, TypeError, r"`step\(carry, key, t, "),
        ({"step": 1}, TypeError, "`step` must be a function"),
        ({"init": lambda key: 1.0}, TypeError, r"`points` does not fit `init`.*'rate'.*`\*\*_`"),
        ({"init": lambda key, rate, **_: jnp.ones(rate)}, TypeError, "in `static`"),
        (
            {"points": [POINTS[0], {"rate": 1}]},
            ValueError,
            r"`points\[1\]` lacks the key 'penalty'",
        ),
        (
            {"points": [{"rate": 1}, POINTS[0]]},
            ValueError,
            r"`points\[0\]` lacks the key 'penalty'",
        ),
        ({"points": []}, ValueError, "`points` is empty"),
        ({"points": [0.1]}, TypeError, "`points` must be a dict .* or a list of dicts"),
        (
            {"points": GRID | {"rate": "fast"}},
            ValueError,
            r"`points\['rate'\]` must be a flat list",
        ),
        ({"by": None}, ValueError, r"`by` names .* \['error', 'count'\]"),
        ({"by": "loss"}, ValueError, "`by` is 'loss'"),
        ({"by": ["error"]}, TypeError, "`by` must be the name"),
        (
            {"metric": lambda carry: 1.0},
            ValueError,
            "`by` is 'error', but `metric` returns no dict",
        ),
        ({"metric": lambda c: {"error": c["w"]}}, ValueError, "one real scalar for 'error'"),
        ({"static": ["width"]}, ValueError, "`static` must list keywords.*'width'"),
        ({"maximize": "error"}, TypeError, "`maximize`"),
        ({"first_cut": 3}, ValueError, "`first_cut`.*`halving=None`"),
        ({"first_cut": 12, "halving": 2}, ValueError, "`first_cut`.*below `num_steps`"),
        ({"callback": []}, TypeError, "`callback` must be a function"),
        ({"checkpoint": True}, TypeError, "`checkpoint` must be a path"),
        (
            {"points": dict.fromkeys(GRID, range(10**5)), "max_bytes": 1e9},
            ValueError,
            "The results",
        ),
    ],
)
def test_mistakes_are_named_before_anything_runs(change, error, message, layouts):
    with pytest.raises(error, match=message):
        sweep(**change)
    assert not layouts
