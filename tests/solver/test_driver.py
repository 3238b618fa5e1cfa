"""The driver and its scales, with methods whose steps are known; and the rules of a damped step."""

import dataclasses

import numpy as np
import pytest

from megjax import Status
from megjax._backend.arrays import on_numpy
from megjax._core.problem import make_problem
from megjax._solver import driver, fallback, newton_state, rescaling, trust_region
from megjax._solver.settings import make_limits
from tests.solver.tools import affine

F, YES, NO = np.float64, np.True_, np.False_
SIZE = 20
ANSWER = np.linspace(1, 2, SIZE)


@dataclasses.dataclass
class Scripted:
    """Multiplies the error by `factor` in each turn, at a cost of ten evaluations."""

    factor: float
    patience: float = np.inf
    heeds_losses = returns_last = False

    def is_valid(self):
        return True

    def step_cost(self):
        return 10

    def init(self, problem, params):
        return None

    def is_stuck(self, problem, run, residual, normwise_error):
        return run.evals_since_progress >= self.patience

    def advance(self, problem, run, limits):
        if run.budget(limits) < 10:
            return run
        params = ANSWER + self.factor * (run.params - ANSWER)
        params = np.where(params == ANSWER, np.nextafter(ANSWER, 9), params)  # It is never exact.
        moved = run._replace(params=params, value=problem.value(params))
        merit = np.log(moved.residual(problem) / run.monitor.first_residual)
        return moved._replace(merit=merit, num_evals=run.num_evals + 10)

    def report(self, problem, run):
        return {}


def started(method, matrix, rtol=None, max_evals=10_000):
    start = np.zeros(SIZE)
    problem = make_problem(affine, start, (matrix, -matrix @ ANSWER))
    limits = make_limits(start, rtol, 0.0, max_evals)
    with on_numpy():
        return *driver.start(problem, method, start, limits), limits


@pytest.mark.parametrize(
    ("method", "options", "status", "evals"),
    [
        (Scripted(0.1), {"rtol": 2e-4}, Status.CONVERGED, range(41, 42)),
        (Scripted(0.1), {}, Status.CONVERGED, range(71, 100)),
        (Scripted(0.1), {"rtol": 1e-30}, Status.STALLED, range(150, 220)),
        (Scripted(0.9), {"max_evals": 55}, Status.MAX_EVALS, range(51, 52)),
        (Scripted(1.0, patience=300), {}, Status.STALLED, range(300, 400)),
        (Scripted(1.0), {"max_evals": 2000}, Status.MAX_EVALS, range(1991, 2001)),
        (Scripted(-30.0), {}, Status.DIVERGED, range(61, 62)),
        (Scripted(np.nan), {}, Status.NONFINITE, range(11, 12)),
    ],
    ids=["tolerance", "certified", "floor", "budget", "stuck", "patient", "explodes", "NaN"],
)
def test_how_a_run_ends(method, options, status, evals):
    problem, run, limits = started(method, np.eye(SIZE), **options)
    with on_numpy():
        found = driver.finish(problem, method, driver.complete(problem, method, run, limits))
    assert found.status == status and found.num_evals in evals
    assert found.residual == pytest.approx(np.linalg.norm(found.params - ANSWER))
    assert found.residual <= 1.000001 * np.linalg.norm(ANSWER)


class TestScales:
    def rescaled(self, matrix, at_once=True):
        problem, run, limits = started(Scripted(1.0), matrix)
        with on_numpy():
            run = rescaling.first_units(problem, run, None, at_once, run.budget(limits))
            run = run._replace(params=ANSWER / 3, value=problem.value(ANSWER / 3))
            return run, rescaling.rescale(problem, run, run.budget(limits))

    def uneven(self):
        rng = np.random.default_rng(0)
        units = 10 ** rng.uniform(-3, 3, SIZE)
        return units[:, None] * (np.eye(SIZE) + rng.normal(size=(SIZE, SIZE)) / 10) * units

    def test_they_even_out_a_game_and_leave_its_point_exactly_where_it_is(self):
        before, after = self.rescaled(self.uneven())
        columns, rows = after.scaling
        assert after.rescaled and np.linalg.cond(rows[:, None] * self.uneven() * columns) < 100
        assert np.all(np.log2([columns, rows]) % 1 == 0)
        np.testing.assert_array_equal(after.unscaled(), before.unscaled())

    def test_an_even_game_costs_two_products(self):
        before, after = self.rescaled(np.eye(SIZE))
        assert not after.rescaled and after.num_evals == before.num_evals + 2

    def test_a_direct_solver_has_its_first_turn_without_them(self):
        before, after = self.rescaled(self.uneven(), at_once=False)
        assert not after.rescaled and after.num_evals == before.num_evals


def search(good=1.0, bad=np.inf, radius=1.0, mismatch=0.0, shortened=NO):
    return trust_region.Search(
        *map(F, (good, bad, radius, mismatch)), shortened, np.int32(1), NO, NO
    )


@pytest.mark.parametrize(
    ("found", "left", "finished", "state", "free", "continues", "depth"),
    [
        (search(), 0.1, NO, {}, True, True, 100),
        (search(), 0.1, NO, {}, False, True, 32),
        (search(), 0.99, NO, {"depth": 100, "since_halved": 20}, True, True, 100),
        (search(mismatch=0.1), 0.3, NO, {}, True, True, 32),
        (search(mismatch=0.2), 0.3, NO, {"depth": 64}, True, True, 32),
        (search(), 0.99, YES, {}, True, False, 16),
        (search(mismatch=0.3, shortened=YES), 1.2, NO, {}, True, True, 16),
        (search(mismatch=0.3, shortened=YES), 1.2, NO, {"since_halved": 7}, True, False, 16),
        (search(mismatch=0.3, shortened=YES), 0.9, NO, {}, False, True, 8),
        (search(mismatch=0.3, shortened=YES), 0.99, NO, {}, False, False, 8),
        (search(good=0, mismatch=9), 1.0, NO, {}, True, False, 16),
    ],
    ids=[
        *("affine", "affine on a face", "ill conditioned", "too shallow", "curved", "singular"),
        *("travels", "travelled in vain", "gains across faces", "idle across faces", "refused"),
    ],
)
def test_what_follows_a_step(found, left, finished, state, free, continues, depth):
    counts = {name: np.int32(count) for name, count in state.items()}
    before = newton_state.first_newton(np.dtype(F))._replace(**counts)
    with on_numpy():
        outcome = newton_state.Outcome(found, F(left), finished, NO)
        after = newton_state.after_step(before, outcome, np.int32(100), free, 2e-16)
    assert (after.continues, after.depth) == (continues, depth)


@pytest.mark.parametrize(
    ("last", "mismatch", "limited", "radius", "over"),
    [
        (search(good=0), 0.01, YES, 5.0, False),
        (search(good=0), 0.3, YES, 1.5, True),
        (search(good=0), 0.01, NO, 4.0, True),
        (search(good=0), 2.0, YES, 1 / 3, False),
        (search(good=1 / 25), 2.0, YES, 1 / 5, False),
        (search(good=0.5, mismatch=0.1), 2.0, YES, 2.0, True),
    ],
    ids=["leaps", "keeps", "Newton's own", "shrinks", "bisects", "bracket is narrow"],
)
def test_next_radius(last, mismatch, limited, radius, over):
    with on_numpy():
        found = trust_region.next_radius(last, F(1), F(mismatch), F(mismatch) <= 0.5, limited)
    assert found.radius == pytest.approx(radius) and found.over == over


@pytest.mark.parametrize(("merit", "steps", "mark"), [(-2.0, 16, -2.0), (-1.5, 32, -1.0)])
def test_the_fallback_doubles_unless_the_residual_has_halved(merit, steps, mark):
    with on_numpy():
        after = fallback.lengthened(fallback.Fallback(np.int32(16), F(1), F(-1)), F(merit))
    assert (after.steps, after.mark) == (steps, mark)
