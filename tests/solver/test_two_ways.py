"""A solve that is stepped from Python, against the same solve as one XLA program."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import megjax
from benchmarks.problems import families
from megjax._backend import arrays
from megjax._solver import call, driver, tuned
from megjax.sets import Box
from tests.solver.tools import SIZE, affine, bent, quiet_solve

START = np.zeros(SIZE)


def game(seed):
    """Returns the args of `bent`, and the answer that was planted in them."""
    rng = np.random.default_rng(seed)
    matrix, answer, cubic = families.monotone_matrix(rng, SIZE), rng.normal(size=SIZE), 0.01
    return (matrix, -matrix @ answer - cubic * answer**3, np.float64(0), np.float64(cubic)), answer


@contextlib.contextmanager
def spied(module, name):
    """Collects the results of a function, as long as it is stepped."""
    original, results = getattr(module, name), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, name, lambda *a: results.append(original(*a)) or results[-1])
        yield results


@pytest.mark.parametrize("method", ["meg", "gmres", "newton"])
def test_both_ways_agree(method):
    ratios = []
    for args, answer in map(game, range(12)):
        stepped = megjax.solve(bent, START, method, args=args, memory=32, compiled=False)
        compiled = megjax.solve(bent, START, method, args=args, memory=32, compiled=True)
        chex.assert_trees_all_equal_shapes_and_dtypes(stepped, compiled)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(stepped))
        for solution in (stepped, compiled):
            np.testing.assert_allclose(solution.params, answer, atol=1e-5)
        ratios.append(stepped.num_evals / compiled.num_evals)
    assert 0.9 < np.exp(np.log(ratios).mean()) < 1.1


def test_both_ways_fail_alike():
    (matrix, offset, *bends), _ = game(0)
    cases = [
        ((matrix, offset, *bends), 20, megjax.Status.MAX_EVALS),
        ((matrix, np.nan * offset, *bends), 20, megjax.Status.NONFINITE),
        ((0 * matrix, offset, bends[0], bends[0]), 10_000, megjax.Status.DIVERGED),
    ]
    for args, budget, status in cases:
        for way in (False, True):
            options = {"memory": 32, "max_evals": budget, "compiled": way}
            assert quiet_solve(bent, START, args=args, **options).status == status


def test_stepping_compiles_no_solver_until_the_work_has_earned_it(monkeypatch):
    monkeypatch.setattr(call, "_GIVEN_TURNS", 150)
    field, ways = lambda w: w - 1, []
    for _ in range(12):
        with spied(driver, "judge") as verdicts, jax.default_device(jax.devices("cpu")[0]):
            solution = megjax.solve(field, np.zeros(2), megjax.Hyperparams(0.5, 0.5, 0.0))
        np.testing.assert_allclose(solution.params, 1, rtol=1e-6)
        ways.append(bool(verdicts) and not isinstance(verdicts[0].status, jax.Array))
    assert ways[0] and not ways[-1] and ways == sorted(ways, reverse=True)


def test_an_interrupt_ends_a_stepped_solve_and_leaves_the_next_unharmed(monkeypatch, capsys):
    args, answer = game(0)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tuned, "newton_step", interrupt)
        megjax.solve(bent, START, args=args, progress=True, compiled=False)
    monkeypatch.setattr(jax.debug, "callback", None)
    solution = megjax.solve(bent, START, args=args, progress=True, compiled=False)
    np.testing.assert_allclose(solution.params, answer, atol=1e-5)
    assert str(int(solution.num_evals)) in capsys.readouterr().err


def test_a_result_owns_its_memory():
    start = np.ones(2)
    solution = megjax.solve(affine, start, args=(np.eye(2), -start), projection=Box(0))
    start[:] = 7
    assert solution.params.tolist() == [1, 1]


def test_compiled_is_checked():
    with pytest.raises(TypeError, match="`compiled` must be"):
        megjax.solve(lambda w: w, 1.0, compiled="yes")
    with pytest.raises(ValueError, match=r"`compiled=False`.*`jit`"):
        jax.jit(lambda w: megjax.solve(lambda w: w, w, compiled=False))(1.0)


AS_USERS_COMPILE = """
import jax, numpy as np, megjax
from benchmarks.problems import families
for seed in range(10):
    case = families.boxed(rng := np.random.default_rng(seed))
    if case.start.size == 40:
        found = case.solve("float32", compiled=True, memory=32)
        assert found.converged and case.error(found.params) < 1e-2, seed
        print("solved")
"""


def test_with_xlas_default_options():
    """The other tests compile without optimizations, which fuse and reorder arithmetic."""
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command, root = [sys.executable, "-c", AS_USERS_COMPILE], Path(__file__).resolve().parents[2]
    assert subprocess.check_output(command, cwd=root, env=settings, text=True).count("solved") > 2


@pytest.mark.parametrize("choices", [(1.5, 4), (4, 1.5), (1.5, 4.0), (1, 4)])
def test_a_choice_between_python_numbers_does_not_widen_a_stepped_scalar(choices):
    with arrays.on_numpy():
        product = np.float32(2) * arrays.xp.where(np.True_, *choices)
    assert product.dtype == np.float32 and product == 2 * choices[0]
