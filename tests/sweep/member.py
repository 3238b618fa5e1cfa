"""One of two processes that share sweeps: `python -m tests.sweep.member RANK PORT FOLDER ACT`."""

import itertools
import os
import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp

import megjax
import tests.conftest  # noqa: F401
from megjax._sweep import checkpoint, team

GAINS = [3.0, 1.0, 4.0, 2.0, 6.0, 5.0]


def init(key, gain):
    return jax.random.uniform(key, (2,))


def step(total, key, t, batch, gain):
    return total + gain * batch


def sweep(heard, act=lambda rows: None, **changes):
    """Lists in `heard` each step that this process takes, as its point, its seed and its number."""

    def callback(rows):
        heard.extend(zip(rows["gain"], rows["seed"], rows["num_steps"], strict=True))
        act(rows)

    options = {
        "points": {"gain": GAINS}, "data": itertools.count, "metric": jnp.sum, "report": jnp.flip,
        "num_steps": 8, "record": 8, "seeds": 2, "halving": 2, "first_cut": 4, "callback": callback,
        "batch_size": 1,  # All these sweeps then share their programs.
    }  # fmt: skip
    return megjax.sweep_loop(init, step, **options | changes)


def _be_killed(rank, path):
    def die(rows):
        if rank == 1 and rows["num_steps"][0] == 3:
            os._exit(9)

    try:
        sweep([], die, checkpoint=path)
    finally:
        os._exit(1)  # An orderly exit would wait for the process that is gone.


def _go_on(rank, path):
    found = {"resumed": [], "grown": [], "plain": [], "apart": []}
    results = {
        "resumed": sweep(found["resumed"], checkpoint=path),
        "grown": sweep(found["grown"], checkpoint=path, seeds=3),
        "plain": sweep(found["plain"]),
    }
    try:
        sweep([], lambda rows: rank == 1 and rows["num_steps"][0] == 2 and 1 / 0)
    except (RuntimeError, ZeroDivisionError) as error:
        results["stopped"] = repr(error), error.result
    with warnings.catch_warnings(record=True) as caught:
        results["apart"] = sweep(found["apart"], seeds=[rank])
    results["warning"] = str(caught[0].message)
    if rank == 0:
        results["alone"] = sweep([], devices=jax.local_devices())
    path.with_name(f"{rank}.pickle").write_bytes(pickle.dumps((results, found)))


def _fail_to_solve(rank, path):
    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    start = jax.jit(lambda: jnp.zeros(8), out_shardings=jax.NamedSharding(mesh, jax.P("rows")))()
    steady, limit = megjax.Hyperparams(0.1, 0.0, 0.0), lambda w: w + 1
    with warnings.catch_warnings(record=True) as caught:
        megjax.solve(lambda w: w - 1, start, steady, inequalities=limit, max_evals=3)
    path.with_name(f"{rank}.txt").write_text(str(caught[0].message))


if __name__ == "__main__":
    rank, address = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    team.Team.is_due = checkpoint.Checkpoint.is_due = True
    acts = {"kill": _be_killed, "go on": _go_on, "solve": _fail_to_solve}
    acts[sys.argv[4]](rank, Path(sys.argv[3]) / "sweep.npz")
