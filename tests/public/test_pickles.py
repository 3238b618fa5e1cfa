"""What release 0.1 pickled still opens. The fixture stands for users' files: never rewrite it."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import megjax

FIXTURE = Path(__file__).parents[1] / "fixtures" / "public_classes_0.1.pickle"
HYPERPARAMS = megjax.Hyperparams(0.25, 0.5, 0.125, -0.0625, 7)
field = megjax.minimax_field(
    lambda p: jnp.sum((p[0] - 1) * (p[1] - 2) + (p[0] ** 2 - p[1] ** 2) / 2)
)


@pytest.fixture
def stored():
    return pickle.loads(FIXTURE.read_bytes())


def test_settings_and_shapes(stored):
    assert (
        type(stored["hyperparams"]) is megjax.Hyperparams and stored["hyperparams"] == HYPERPARAMS
    )
    assert stored["status"] is megjax.Status.STALLED
    assert stored["shapes"] == (
        megjax.TwoIntervals(1, 20, 181, 200),
        megjax.Cross(1, 200, 99.5),
        megjax.ShiftedImaginary(1, 10, 0.5),
    )


def test_results(stored):
    solution = jax.tree.map(jnp.asarray, stored["solution"])
    assert type(solution) is megjax.Solution and type(solution.history) is megjax.History
    assert solution.converged and solution.num_evals == 6 and "num_evals" in repr(solution)
    np.testing.assert_allclose(solution.params, [[1.5, 1.5], [0.5, 0.5]], rtol=1e-6)
    assert stored["sweep"].best == {"learning_rate": 0.25, "extrapolation": 0.25, "momentum": 0.0}
    assert str(stored["nash"]).startswith("Certified") and len(stored["nash"].findings) == 4


@pytest.mark.parametrize(
    ("name", "optimizer"), [("meg", megjax.meg(*HYPERPARAMS)), ("meg_adam", megjax.meg_adam(0.1))]
)
def test_an_optimizer_resumes(stored, name, optimizer):
    params, state = stored[name]["params"], stored[name]["state"]
    step = jax.jit(lambda params, state: megjax.step(optimizer, field, params, state))
    for _ in range(4):
        params, state = step(params, state)
    np.testing.assert_allclose(params, stored[name]["four_steps_later"], rtol=1e-5)


def test_it_opens_before_megjax_is_imported():
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['status'].name)"
    root = Path(megjax.__file__).parents[1]
    assert b"STALLED" in subprocess.check_output([sys.executable, "-c", program, FIXTURE], cwd=root)


def test_new_pickles_name_no_private_module(stored):
    again = pickle.dumps(stored)
    assert b"megjax" in again and b"megjax._" not in again
    assert pickle.loads(again)["nash"] == stored["nash"]
