"""Runs that span a mesh of the user's, and sweeps on devices that lack memory."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

from megjax._sweep import blocks, waves, workers
from tests.sweep.tools import stop_at, tiny

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROWS, RATES = np.arange(32.0).reshape(8, 4), np.array([0.5, 0.1, 0.2])


def make_mesh(kind):
    return jax.make_mesh((len(jax.devices()),), ("rows",), (kind,))


def check(mean_of, init=lambda key, rate: jnp.zeros(4), **options):
    """Each step goes a share `rate` of the way to the mean row, which `mean_of(*batch)` gives."""
    step = lambda w, key, t, *batch, rate: w - rate * (w - mean_of(*batch))
    options = {"devices": None, "seeds": 2, "metric": jnp.sum, "record": 3} | options
    result = tiny(step, {"rate": RATES}, init, **options)
    reached = 1 - (1 - RATES[:, None]) ** 3
    assert_allclose(result.final, (reached * ROWS.mean(axis=0).sum()).repeat(2, axis=1))
    assert_allclose(result.best_params[1], reached[1] * ROWS.mean(axis=0))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize("is_set", [False, True])
def test_a_step_with_shard_map(kind, is_set, layouts):
    mesh = make_mesh(kind)
    rows = jax.device_put(ROWS, NamedSharding(mesh, P("rows")))
    mean = jax.shard_map(
        lambda x: jax.lax.pmean(x.mean(axis=0), "rows"),
        mesh=None if is_set else mesh, in_specs=P("rows"), out_specs=P(),
    )  # fmt: skip
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        check(lambda: mean(rows))
    assert layouts[0].workers.mesh == mesh and layouts[0].width == 6


@pytest.mark.parametrize("is_set", [False, True])
def test_a_step_that_shards_its_batch_and_its_carry_resumes(is_set, tmp_path, layouts):
    mesh = make_mesh(AxisType.Auto)
    sharding = P("rows") if is_set else NamedSharding(mesh, P("rows"))
    shard = lambda x: jax.lax.with_sharding_constraint(x, sharding)
    init = lambda key, rate: shard(jnp.zeros(4))
    run = functools.partial(check, lambda x: shard(x).mean(axis=0), init, data=[ROWS])
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path, callback=stop_at(1))
        run(checkpoint=tmp_path)
    assert layouts[-1].program("advance").func.input_shardings[0][3].arrays[0].spec[2] == "rows"


@pytest.mark.parametrize("is_set", [False, True])
@pytest.mark.parametrize("spec", [P(), P("rows"), P(None, "rows")], ids=str)
def test_a_step_that_reads_an_array_from_under_an_explicit_mesh(spec, is_set):
    mesh = make_mesh(AxisType.Explicit)
    with jax.set_mesh(mesh):
        rows, key = jax.device_put(jnp.asarray(ROWS), spec), jax.random.key(0)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        check(lambda: rows.mean(axis=0), key=key)


def test_a_carry_with_an_explicit_sharding_reaches_evaluate_with_it():
    def total(w):
        assert jax.typeof(w).sharding.spec == P("rows")
        return np.sum(np.asarray(w))

    init = lambda key, rate: jnp.zeros(4, out_sharding=P("rows"))
    with jax.set_mesh(make_mesh(AxisType.Explicit)):
        check(lambda: ROWS.mean(axis=0), init, metric=None, evaluate=total)


def test_runs_that_need_no_mesh_still_get_a_device_each(layouts):
    with jax.set_mesh(make_mesh(AxisType.Explicit)):
        check(lambda: ROWS.mean(axis=0))
    assert layouts[0].workers.parts == len(jax.devices())


def scale(w, key, t, gain):
    return w * gain


@pytest.mark.parametrize("when", ["start", "advance", "running"])
def test_a_block_that_lacks_memory_is_halved(when, monkeypatch, layouts):
    program, begin = blocks.BlockLayout.program, waves.Wave.begin

    def refuse(layout, now):
        if now == when and layout.width > 32:
            raise RuntimeError("RESOURCE_EXHAUSTED: Ran out of memory in memory space hbm.")

    compiling = lambda layout, name, *rest: refuse(layout, name) or program(layout, name, *rest)
    running = lambda wave, *rest: refuse(wave.layout, "running") or begin(wave, *rest)
    monkeypatch.setattr(blocks.BlockLayout, "program", compiling)
    monkeypatch.setattr(waves.Wave, "begin", running)
    gains = np.linspace(1, 2, 64)
    assert_allclose(tiny(scale, {"gain": gains}).final[:, 0], gains**3)
    assert layouts[-1].width == 32


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/", {"memory.max": "1000"}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "1000", "c/memory.max": "10"}),
        ("3:cpu:/x\n2:memory:/docker/1f", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_the_default_bound_is_half_of_a_containers_limit(groups, limits, tmp_path, monkeypatch):
    for name, text in (limits | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(workers, "_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(workers, "_LIMITS", tmp_path)
    with pytest.raises(ValueError, match="more than `max_bytes`, 500"):
        tiny(scale, {"gain": np.ones(100)})
