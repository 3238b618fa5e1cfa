"""A sweep that stops at any moment keeps what it found, and resumes to the unbroken result."""

import functools
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import megjax
from megjax._sweep import checkpoint, driver, storage, workers
from tests.sweep.tools import GRID, ONE, assert_same, init, metric, step, stop_at, sweep, tiny

FIXTURE = Path(__file__).parents[1] / "fixtures" / "sweep_checkpoint_1.npz"


def report(carry):
    return {"w": carry["w"].astype(jnp.bfloat16)}


halved = functools.partial(sweep, record=4, halving=3, first_cut=5, batch_size=2, report=report)


@pytest.fixture
def saves(monkeypatch, tmp_path):
    """Makes a sweep save at every chance, and holds a copy of each file that it wrote."""
    copies, replace = [], storage.LocalFile.replace

    def copying(place, write):
        replace(place, write)
        copies.append(place.path.read_bytes())

    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", True)
    monkeypatch.setattr(storage.LocalFile, "replace", copying)
    monkeypatch.setattr(os, "fsync", lambda file: None)
    return copies


def test_every_file_that_a_kill_could_leave_resumes_bit_for_bit(
    saves, steps, tmp_path, monkeypatch
):
    monkeypatch.setattr(workers, "cores_each", lambda devices: 2)
    unbroken, path = halved(), tmp_path / "new" / "sweep"
    total = sum(steps)
    assert total == 2 * (6 * 5 + 2 * 7)
    assert_same(halved(checkpoint=path), unbroken)
    left = []
    for saved in list(saves):
        path.write_bytes(saved)
        steps.clear()
        assert_same(halved(checkpoint=path), unbroken)
        left.append(sum(steps))
    assert left == sorted(left, reverse=True) and (left[0], left[-1]) == (total, 0)
    assert len(set(left)) > 10 and os.listdir(path.parent) == ["sweep"]


@pytest.mark.parametrize("count", [1, 4, 14])
def test_an_interrupted_sweep_repeats_no_step_even_in_other_blocks(count, steps, tmp_path, capsys):
    unbroken = halved()
    total = sum(steps)
    steps.clear()
    with pytest.raises(KeyboardInterrupt):
        halved(checkpoint=tmp_path, callback=stop_at(count))
    assert_same(halved(checkpoint=tmp_path, batch_size=None, progress=True), unbroken, rtol=1e-12)
    assert sum(steps) == total and "88.0/88.0" in capsys.readouterr().err


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_without_a_checkpoint_the_exception_holds_the_finished_runs(error):
    run = functools.partial(sweep, seeds=1, record=4, batch_size=2, report=report)
    with pytest.raises(error, match=r"exception's `result`") as caught:
        run(callback=stop_at(6, error))
    partial, whole = caught.value.result, run()
    assert partial.num_steps.tolist() == [[12, 12], [6, 6], [0, 0]]
    assert_array_equal(partial.final["error"][0], whole.final["error"][0])
    assert_array_equal(partial.final["error"][1], whole.curves["error"][1, ..., 1])
    assert np.isnan(partial.final["error"][2]).all() and partial.best["rate"] == 0.02
    assert_allclose(np.sum((partial.best_params["w"] - 0.5) ** 2), partial.final["error"][0].min())


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal.")
def test_ctrl_c_during_a_stretch_stops_a_sweep_of_hours_and_keeps_its_runs():
    def press(t):
        if t == 100:
            os.kill(os.getpid(), signal.SIGINT)

    def count(total, key, t, size):
        jax.debug.callback(press, t)
        return total + size

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            megjax.sweep_loop(
                lambda key, size: 0,
                count,
                {"size": [2, 1]},
                metric=abs,
                num_steps=10**9,
                devices=ONE,
            )
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    result = caught.value.result
    steps = result.num_steps[0]
    assert 100 < steps <= 1 + 32 + 32**2 + 32**3 and result.final.tolist() == [[2 * steps], [steps]]
    assert result.best_params == [steps]


def counting(path, **options):
    """A sweep in whole numbers and powers of two, so that its results are exact everywhere."""
    return megjax.sweep_loop(
        lambda key, **_: {"total": jnp.zeros(2, jnp.float32), "count": jnp.int32(0)},
        lambda carry, key, t, gain, sign: {
            "total": carry["total"] + {"up": 1, "down": -1}[sign] * gain * t,
            "count": carry["count"] + 1,
        },
        {"sign": ["up", "down"], "gain": [0.5, 2.0, 1.0]},
        metric=lambda carry: {"total": carry["total"][0], "count": carry["count"]},
        report=lambda carry: carry["total"],
        **{"by": "total", "num_steps": 8, "seeds": [3, 1], "record": 4, "halving": 2} | options,
        first_cut=4,
        checkpoint=path,
        devices=ONE,
    )


def assert_counted(result):
    assert result.num_steps.tolist() == [[4, 4, 4], [6, 8, 8]]
    expected = np.array([[3, 12, 6], [-7.5, -56, -28]])[..., None].repeat(2, axis=-1)
    assert_array_equal(result.final["total"], expected)
    assert_array_equal(result.reports[..., 1], expected)
    assert result.curves["total"][1, 1].tolist() == [[-2, -12, -30, -56]] * 2
    assert result.best_params["count"].tolist() == [8, 8]


@pytest.mark.filterwarnings("ignore:The functions or their data have changed")
def test_the_first_format_resumes(tmp_path, steps):
    """The fixture is `counting`, stopped at step 6. It stands for users' files: keep it."""
    assert_counted(counting(shutil.copy(FIXTURE, tmp_path)))
    assert sum(steps) == 2 * 2 * 2


@pytest.mark.filterwarnings("error")
def test_a_process_that_is_killed_as_it_writes_leaves_the_last_file_whole(tmp_path, steps):
    program = """
import os, sys
import tests.conftest
from tests.sweep.test_checkpoints import checkpoint, counting, stop_at
checkpoint.Checkpoint.is_due = True
def die_in_the_next_write():
    checkpoint.write_archive = lambda file, *_: (file.write(b"PK"), file.flush(), os._exit(9))
counting(sys.argv[1], callback=stop_at(3, die_in_the_next_write))
"""
    command = [sys.executable, "-c", program, tmp_path / "sweep.npz"]
    assert subprocess.call(command, cwd=Path(__file__).parents[2]) == 9
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".draft", ".lock", ".npz"]
    assert_counted(counting(tmp_path / "sweep.npz"))
    assert sum(steps) < 6 * 2 * 4 and os.listdir(tmp_path) == ["sweep.npz"]


def counted_as_before(carry):
    return metric(carry) | {"count": carry["count"].astype(int)}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "sweep.npz"
    halved(checkpoint=path)
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": GRID | {"rate": [0.02, 0.3, 0.2]}}, "`points` has {'rate': '0.1', .* not here"),
        ({"points": GRID | {"rate": [0.02]}}, "`points` has {'rate': '0.3', .* not here"),
        ({"seeds": [0, 2]}, "`seeds` has 1 there, and not here"),
        ({"key": jax.random.key(1)}, "`key"),
        ({"num_steps": 11}, "`num_steps` is 12 there, and 11 here"),
        ({"record": 3}, "`record` is 4"),
        ({"keep": "best"}, "`keep` is last"),
        ({"maximize": True}, "`maximize` is False"),
        ({"by": "count"}, "`by` is error"),
        ({"metric": lambda carry: {"error": 1.0}}, r"`metric\['count'\]` is .* and absent here"),
        ({"report": None}, "`report"),
        (
            {
                "init": lambda key, **_: init(key) | {"count": jnp.int8(0)},
                "metric": counted_as_before,
            },
            r"`carry\['count'\]` is int64\[\] there, and int8\[\] here",
        ),
    ],
)
def test_the_file_of_another_sweep_is_refused_and_kept(change, message, finished):
    before = finished.read_bytes()
    with pytest.raises(ValueError, match=f"`checkpoint` .* another sweep: ({message})"):
        halved(checkpoint=finished, **change)
    assert finished.read_bytes() == before


def test_changed_functions_are_noticed(finished, tmp_path):
    slower = lambda carry, key, t, rate, penalty: step(carry, key, t, rate / 2, penalty)
    with pytest.warns(RuntimeWarning, match="functions or their data have changed") as caught:
        halved(checkpoint=shutil.copy(finished, tmp_path), step=slower)
    assert caught[0].filename.endswith("tools.py")


def test_damaged_foreign_and_newer_files_are_refused_and_kept(finished, tmp_path):
    whole, path = finished.read_bytes(), tmp_path / "sweep.npz"
    with np.load(finished, allow_pickle=False) as archive:
        arrays = dict(archive)
    place = whole.index(arrays["states"].tobytes())
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    np.savez(path, header=np.array([{}], object))
    for content in (b"", b"notes", whole[: len(whole) // 2], flipped, path.read_bytes()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged, or is not a sweep's"):
            halved(checkpoint=path)
        assert path.read_bytes() == content
    header = json.loads(arrays["header"].tobytes()) | {"version": 3}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match="version 3 of the format"):
        halved(checkpoint=path)


def test_a_bad_path_fails_at_once_and_a_full_disk_does_not_stop_the_sweep(
    tmp_path, monkeypatch, steps
):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="`checkpoint` cannot be written"):
        halved(checkpoint=tmp_path / "file" / "sweep.npz")
    assert not steps

    def full(file):
        raise OSError("No space left on device")

    fill = lambda: monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="could not be written.*No space"):
        result = halved(checkpoint=tmp_path / "sweep.npz", callback=stop_at(1, fill))
    monkeypatch.undo()
    assert_same(result, halved())
    assert_same(result, halved(checkpoint=tmp_path / "sweep.npz"))


def test_states_stay_in_memory_when_the_disk_has_no_room_for_them(tmp_path, monkeypatch):
    class Small(io.BytesIO):
        def write(self, data):
            if self.tell() >= 100:
                raise OSError("No space left on device")
            return super().write(data[:7])

    monkeypatch.setattr(driver, "scratch_file", lambda place, buffering: Small())
    assert_same(halved(checkpoint=tmp_path), halved())
    assert_same(halved(checkpoint=tmp_path), halved())


def test_a_change_to_the_data_of_a_jitted_step_is_noticed(tmp_path):
    def run(data):
        jitted = jax.jit(lambda w, rate: w - rate * (w - data).mean())
        step = lambda w, key, t, rate: jitted(w, rate)
        return tiny(step, {"rate": [0.5]}, checkpoint=tmp_path)

    run(np.zeros(50))
    with warnings.catch_warnings(action="error"):
        run(np.zeros(50))
    for _ in range(2):  # Nothing ran, so the file still describes the old data.
        with pytest.warns(RuntimeWarning, match="functions or their data have changed"):
            run(np.ones(50))


def test_a_second_sweep_on_the_same_file_is_refused_and_disturbs_nothing(tmp_path):
    path, draft = tmp_path / "sweep.npz", tmp_path / "sweep.npz.1.draft"
    program = (
        "import sys, tests.conftest, tests.sweep.test_checkpoints as t; t.counting(sys.argv[1])"
    )

    def start_others():
        draft.touch()
        with pytest.raises(RuntimeError, match="in use by a sweep that is still running"):
            counting(path)
        root = Path(__file__).parents[2]
        other = subprocess.run([sys.executable, "-c", program, path], cwd=root, capture_output=True)
        assert b"in use by a sweep that is still running" in other.stderr and draft.exists()

    assert_counted(counting(path, callback=stop_at(1, start_others)))
    assert_counted(counting(path))
    assert os.listdir(tmp_path) == ["sweep.npz"]


@pytest.mark.parametrize("kind", [str, Path])
def test_a_url_is_written_through_fsspec(kind, tmp_path, monkeypatch, steps):
    memory = pytest.importorskip("fsspec").filesystem("memory")
    monkeypatch.chdir(tmp_path)
    url = kind(f"memory://{tmp_path.name}/runs/sweep.npz")
    with pytest.raises(KeyboardInterrupt):
        counting(url, callback=stop_at(3))
    assert_counted(counting(url))
    assert sum(steps) == 2 * (6 * 4 + 3 * 2 + 2 * 2) and not os.listdir(tmp_path)
    assert memory.find(tmp_path.name) == [f"/{tmp_path.name}/runs/sweep.npz"]


def test_a_url_that_nothing_can_write_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "fsspec", None)  # It can no longer be imported.
    with pytest.raises(ValueError, match=r"cannot be written to cloud://bucket/s\.npz.*`fsspec`"):
        counting("cloud://bucket/s.npz")
    assert not os.listdir(tmp_path)
    assert_counted(counting(f"file://{tmp_path}/s.npz"))
    assert os.listdir(tmp_path) == ["s.npz"]
