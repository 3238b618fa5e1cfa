"""Saved runs resume bit for bit, and states saved by earlier versions keep loading."""

import functools
from pathlib import Path

import chex
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import megjax
from tests.optim.tools import GAME_ADAM, SETTINGS, START, by_hand, game_adam_by_hand, one_call

FIXTURES = Path(__file__).parents[1] / "fixtures"
OPTIMIZERS = {
    "meg": megjax.meg(*SETTINGS, restart_every=4),
    "meg_adam": megjax.meg_adam(0.1, 0.2, 0.5, restart_every=4, b1=0.5, b2=0.9),
    "auto_meg": megjax.auto_meg(),
    "game_adam": megjax.game_adam(**GAME_ADAM),
    "averaged_in_a_box": megjax.averaged(
        megjax.game_adam(**GAME_ADAM, projection=lambda w: w.clip(-0.5, 1))
    ),
    "extrapolated": megjax.extrapolated(optax.adamw(0.05, b1=0.5), 4.0, 0.7),
    "game_muon": megjax.game_muon(0.05, lookahead=4.0, smoothing=0.7, weight_decay=0.1),
    "injected": optax.inject_hyperparams(megjax.game_adam)(**GAME_ADAM),
}
# `game_muon` needs a matrix to use all of its state.
STARTS = {"game_muon": {"matrix": np.sin(np.arange(30.0) ** 2).reshape(5, 6), "vector": START}}
every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)


@functools.cache
def _compiled(name):
    def call(params, state):
        gradient = jax.tree.map(jax.numpy.sin, params) if name in STARTS else None
        return one_call(OPTIMIZERS[name], params, state, gradient)

    return jax.jit(call)


def fresh(name):
    start = jax.tree.map(jax.numpy.array, STARTS.get(name, START))
    return {"params": start, "state": OPTIMIZERS[name].init(start)}


def advance(name, run, count):
    params, state = run["params"], run["state"]
    for _ in range(count):
        params, state = _compiled(name)(params, state)
    return {"params": params, "state": state}


@every_optimizer
@pytest.mark.parametrize("made", [5, 6], ids=["looking_ahead", "committed"])
def test_orbax_resumes_bit_for_bit(name, made, tmp_path):
    run = advance(name, fresh(name), made)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", run)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", fresh(name))
    chex.assert_trees_all_equal(advance(name, restored, 7), advance(name, run, 7), strict=True)


@every_optimizer
def test_a_state_saved_by_an_earlier_version_resumes(name):
    """The fixtures hold five calls. Never write them again: they stand for users' checkpoints."""
    (fixture,) = FIXTURES.glob(f"{name}_[0-9]*.msgpack")
    saved = serialization.msgpack_restore(fixture.read_bytes())
    today = serialization.to_state_dict(advance(name, fresh(name), 5))
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, today)
    resumed = advance(name, serialization.from_state_dict(fresh(name), saved), 7)["params"]
    if name == "averaged_in_a_box":  # The release that saved it took other steps at a bound.
        inner = saved["state"]["inner_state"]
        resume = 5, saved["params"], inner["iterate"], inner["mu"], inner["nu"]
        box = lambda w: w.clip(-0.5, 1)
        expected = game_adam_by_hand(12, **GAME_ADAM, project=box, resume=resume)[0][-1]
    else:
        expected = advance(name, fresh(name), 12)["params"]
    # The differences of `auto_meg` magnify the rounding of another machine by 1 / √eps.
    chex.assert_trees_all_close(resumed, expected, atol=1e-6 if name == "auto_meg" else 1e-12)
    if name == "meg":
        assert_allclose(resumed, by_hand(6, *SETTINGS, 4)[-1], atol=1e-12)
    if name in ("game_adam", "injected"):
        assert_allclose(resumed, game_adam_by_hand(12, **GAME_ADAM)[0][-1], atol=1e-12)


def test_the_order_of_the_leaves_is_fixed():
    """Equinox's serializer, for one, saves leaves by position."""
    assert megjax.MegState._fields == (
        "count", "looking_ahead", "since_restart", "rejected", "dropped_in_a_row", "dropped",
        "constrained", "anchor", "velocity",
    )  # fmt: skip
    assert megjax.GameAdamState._fields == (
        "count", "dropped_in_a_row", "dropped", "mu", "nu", "lead", "iterate",
    )  # fmt: skip
    assert megjax.ExtrapolatedState._fields == (
        "count", "dropped_in_a_row", "dropped", "constrained", "iterate", "lead", "inner_state",
    )  # fmt: skip
    assert megjax.AutoMegState._fields == (
        "count", "num_rejected", "dropped_in_a_row", "dropped", "constrained", "hyperparams",
        "control", "anchor", "gradient", "probed", "velocity", "predicted",
    )  # fmt: skip
    assert megjax.AveragedState._fields == ("num_averaged", "average", "inner_state")


@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name != "injected"])
def test_a_state_restored_without_a_target_is_explained(name):
    state = serialization.to_state_dict(fresh(name)["state"])
    with pytest.raises(TypeError, match="restore a checkpoint into a target"):
        OPTIMIZERS[name].update(np.ones(4), state, START)


def test_a_state_that_was_restored_without_a_target_is_refused():
    params = np.ones(2)
    stored = {"0": megjax.game_adam(0.1).init(params)._asdict()}
    with pytest.raises(TypeError, match=r"`state`.*target"):
        megjax.eval_params(stored, params)
    with pytest.raises(TypeError, match=r"`state`.*target"):
        megjax.step(optax.chain(megjax.game_adam(0.1)), lambda w: w, params, stored)
