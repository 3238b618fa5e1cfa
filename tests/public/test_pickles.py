"""What releases pickled still opens. The fixtures stand for users' files: never rewrite them."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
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


class TestFormat2:
    """Release 0.2 made these from the game `field` below, with t = 1 and then 1.5."""

    @staticmethod
    def field(p, t=1.0):
        x, y = p
        return x - t + (y - 2), y - (x - 1)

    @pytest.fixture
    def stored(self):
        return pickle.loads(FIXTURE.with_name("public_classes_0.2.pickle").read_bytes())

    def test_a_solution_is_whole_and_warm_starts(self, stored):
        earlier = stored["solution"]
        assert earlier.converged and type(earlier.scaling) is megjax.Scaling
        np.testing.assert_allclose(earlier.params, [[2.25, 2.25], [1.25, 1.25]], rtol=1e-5)
        np.testing.assert_allclose(earlier.trend[0][0], 0.25, rtol=1e-4)
        found = megjax.solve(self.field, earlier, args=(2.0,))
        np.testing.assert_allclose(found.params, [[2.5, 2.5], [1.5, 1.5]], rtol=1e-5)

    def test_prices_and_tuning_warm_start(self, stored):
        np.testing.assert_allclose(stored["priced"].multipliers.inequalities, 2, rtol=1e-4)
        limits = {"inequalities": lambda p: p[0] - 1.5, "projection": (None, megjax.sets.Box(0, 5))}
        found = megjax.solve(self.field, stored["priced"], **limits)
        np.testing.assert_allclose(found.multipliers.inequalities, 1, rtol=1e-4)
        slopes = np.linspace(1, 9, 40, dtype=np.float32)
        found = megjax.solve(lambda w: slopes * w - 2, stored["tuned"], memory=24)
        np.testing.assert_allclose(found.params, 2 / slopes, rtol=1e-4)

    def test_sets(self, stored):
        box, ball, segments, rows = stored["sets"]
        np.testing.assert_allclose(box(np.array([-1.0, 3.0])), [0, 2])
        np.testing.assert_allclose(ball(np.array([4.0, 5.0])), [2.2, 2.6])
        np.testing.assert_allclose(segments(np.zeros(5)), [0.5, 0.5, 2, 2, 2])
        np.testing.assert_allclose(rows(np.zeros((1, 2))), [[0.5, 0.5]])

    def test_checks_and_sweeps(self, stored):
        assert stored["nash"].multipliers.inequalities == pytest.approx(4, rel=1e-3)
        assert stored["sweep"].best["learning_rate"] == 0.5
        trained = stored["training_sweep"]
        assert trained.best == {"learning_rate": 0.03} and trained.best_index == (1,)
        assert trained.final.shape == (2, 2) and trained.curves.shape == (2, 2, 4)

    @pytest.mark.parametrize("name", ["game_adam", "averaged"])
    def test_an_optimizer_resumes(self, stored, name):
        optimizer = megjax.game_adam(0.1)
        optimizer = megjax.averaged(optimizer) if name == "averaged" else optimizer
        params, state = stored[name]["params"], stored[name]["state"]
        for _ in range(4):
            params, state = megjax.step(optimizer, self.field, params, state)
        np.testing.assert_allclose(params, stored[name]["four_steps_later"], rtol=1e-5)
        evaluated = megjax.eval_params(state, params)
        np.testing.assert_allclose(evaluated, stored[name]["evaluated"], rtol=1e-5)


class TestFormat3:
    """Release 0.3 made these from the same game as those of format 2."""

    field = staticmethod(TestFormat2.field)

    @pytest.fixture
    def stored(self):
        return pickle.loads(FIXTURE.with_name("public_classes_0.3.pickle").read_bytes())

    def test_solutions_are_whole_and_warm_start(self, stored):
        earlier = stored["solution"]
        assert earlier.converged and earlier.history.residual.shape == (8,)
        assert earlier.spectrum.size and earlier.predicted_rate < 1
        np.testing.assert_allclose(earlier.params, [[2.25, 2.25], [1.25, 1.25]], rtol=1e-5)
        found = megjax.solve(self.field, earlier, args=(2.0,))
        np.testing.assert_allclose(found.params, [[2.5, 2.5], [1.5, 1.5]], rtol=1e-5)
        found = megjax.solve(self.field, stored["priced"], inequalities=lambda p: p[0] - 1.5)
        np.testing.assert_allclose(found.multipliers.inequalities, 1, rtol=1e-4)
        found = megjax.solve(lambda w: w - 4, stored["sparse"], prox=megjax.penalties.L1(1.0))
        np.testing.assert_allclose(found.params, 3, rtol=1e-5)

    def test_penalties_and_sets(self, stored):
        elastic, groups = stored["penalties"]
        np.testing.assert_allclose(elastic(np.array([3.5, 1.0, -9.0]), 1.0), [1.5, 0.5, -1])
        np.testing.assert_allclose(groups(np.array([[3.0, 4.0]]), 1.0), [[1.5, 2]])
        np.testing.assert_allclose(stored["rows"](np.array([[3.0, 4.0]])), [[0.6, 0.8]])

    @pytest.mark.parametrize("name", ["extrapolated", "game_muon"])
    def test_an_optimizer_resumes(self, stored, name):
        optimizer = {
            "extrapolated": megjax.extrapolated(optax.adam(0.1)),
            "game_muon": megjax.game_muon(0.1),
        }[name]
        params, state = stored[name]["params"], stored[name]["state"]
        step = jax.jit(lambda params, state: megjax.step(optimizer, self.field, params, state))
        for _ in range(4):
            params, state = step(params, state)
        np.testing.assert_allclose(params, stored[name]["four_steps_later"], atol=1e-4)
