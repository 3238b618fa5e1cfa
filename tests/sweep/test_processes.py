"""Two processes under `jax.distributed` share a sweep, and resume it after one is killed."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.sweep.member import GAINS, sweep
from tests.sweep.tools import ONE, assert_same


def is_loopback():
    """JAX's processes talk through the address of the host's name."""
    try:
        return socket.gethostbyname(socket.gethostname()).startswith("127.")
    except OSError:
        return False


pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not is_loopback(), reason="The processes must talk over loopback."
)


def run_both(folder, act):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    direct = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    commands = [[sys.executable, "-m", "tests.sweep.member", r, port, folder, act] for r in "01"]
    processes = [subprocess.Popen(x, cwd=Path(__file__).parents[2], env=direct) for x in commands]
    try:
        return [process.wait(240) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_share_resume_grow_and_stop_together(tmp_path):
    first, second = run_both(tmp_path, "kill")
    assert first != 0 and second == 9
    assert run_both(tmp_path, "go on") == [0, 0]
    loaded = [pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()) for rank in range(2)]
    results, heard = zip(*loaded, strict=True)

    everything, wider = [], []
    whole, grown = sweep(everything, devices=ONE), sweep(wider, seeds=3, devices=ONE)
    # The batches are the step numbers, and the first total is below 2.
    sums = np.array(GAINS) * whole.num_steps * (whole.num_steps - 1)
    assert ((whole.final - sums[:, None]) // 2 == 0).all()
    for rank, found in enumerate(results):
        for name, expected in {"plain": whole, "resumed": whole, "grown": grown}.items():
            assert_same(found[name], expected, rtol=1e-12)
        assert found["stopped"][1].num_steps.min() == 2
        assert "different sweeps" in found["warning"] and found["apart"].seeds == [rank]
    assert_same(results[0]["alone"], whole, rtol=1e-12)
    assert "stopped in process 1" in results[0]["stopped"][0]
    assert "ZeroDivisionError" in results[1]["stopped"][0]

    def together(name):
        assert all(own[name] for own in heard), "Each process takes a share."
        return sorted(heard[0][name] + heard[1][name])

    assert together("plain") == sorted(everything)
    # The second process died at step 3, and the first saved that step of its own points.
    saved = lambda gain: 3 if gain in GAINS[::2] else 2
    assert together("resumed") == sorted(step for step in everything if step[2] > saved(step[0]))
    assert together("grown") == sorted(set(wider) - set(everything))


def test_a_failed_solve_that_spans_the_processes_warns_in_each(tmp_path):
    assert run_both(tmp_path, "solve") == [0, 0]
    assert all("MAX_EVALS" in (tmp_path / f"{rank}.txt").read_text() for rank in range(2))
