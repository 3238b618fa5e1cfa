"""How runs end when they cannot converge, and the errors for mistakes in the call."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import megjax
from megjax import ConvergenceWarning, Hyperparams, Status
from tests.solver.tools import SIZE, affine, quiet_solve, with_eigenvalues

MATRIX = with_eigenvalues(pairs=1 + 1j * np.linspace(0.5, 5, SIZE // 2))
OFFSET = np.random.default_rng(0).normal(size=SIZE)
START, GOOD, WILD = np.zeros(SIZE), Hyperparams(0.1, 0.1, 0.2), Hyperparams(2.0, 0.1, 0.2)
METHODS = pytest.mark.parametrize("method", [GOOD, None], ids=["fixed", "self-tuning"])


def test_divergence_ends_early_and_says_what_to_try():
    with pytest.warns(ConvergenceWarning, match="DIVERGED.*smaller steps"):
        solution = megjax.solve(affine, START, WILD, args=(MATRIX, OFFSET))
    assert solution.status == Status.DIVERGED and not solution.converged and solution.num_evals < 50
    assert solution.residual == pytest.approx(
        np.linalg.norm(affine(solution.params, MATRIX, OFFSET))
    )


@pytest.mark.parametrize("method", [GOOD, optax.sgd(0.1), megjax.meg(*GOOD)])
def test_nan_from_the_field_ends_with_finite_params(method):
    with pytest.warns(ConvergenceWarning, match="NONFINITE.*projection"):
        solution = megjax.solve(lambda w: jnp.sqrt(w) + 0.5, 3.0, method)
    assert solution.status == Status.NONFINITE and solution.num_evals < 100
    assert solution.residual == pytest.approx(np.sqrt(solution.params) + 0.5)


@METHODS
def test_nan_at_the_start(method):
    with pytest.warns(ConvergenceWarning, match="NONFINITE.*inside its domain"):
        solution = megjax.solve(affine, START, method, args=(MATRIX, OFFSET * np.nan))
    assert solution.num_evals == 1 and np.all(solution.params == 0)
    with pytest.raises(ValueError, match="`params` holds NaN"):
        megjax.solve(affine, START * np.nan, method, args=(MATRIX, OFFSET))


@METHODS
def test_a_start_at_the_solution_converges_at_once(method):
    exact = megjax.solve(affine, START, method, args=(MATRIX, START))
    assert exact.num_evals == 1
    rounded = megjax.solve(affine, np.linalg.solve(MATRIX, -OFFSET), method, args=(MATRIX, OFFSET))
    assert rounded.residual > 0 and rounded.num_steps == 0 and rounded.num_evals <= 3


@METHODS
def test_a_tolerance_below_the_floor_stalls_promptly(method):
    reachable = megjax.solve(affine, START, method, args=(MATRIX, OFFSET), rtol=1e-14)
    with pytest.warns(ConvergenceWarning, match="STALLED.*rtol"):
        solution = megjax.solve(affine, START, method, args=(MATRIX, OFFSET), rtol=1e-20)
    assert solution.residual < 1e-13 and solution.num_evals < 2 * reachable.num_evals + 150


def test_the_rounding_of_a_stiff_entry_hides_no_other_entrys_error():
    stiff, start = np.eye(SIZE), np.zeros(SIZE)
    stiff[0, 0], start[0] = 1e14, 100
    offset = np.r_[-1e16, np.full(SIZE - 1, -0.1)]
    solution = megjax.solve(affine, start, args=(stiff, offset))
    np.testing.assert_allclose(solution.params[1:], 0.1)
    stiff[1:] = 0
    assert not quiet_solve(affine, start, args=(stiff, offset)).converged


def test_a_projection_in_the_optimizer_alone_is_pointed_out():
    method = megjax.meg(*GOOD, projection=optax.projections.projection_non_negative)
    with pytest.warns(ConvergenceWarning, match="Pass it to `solve` too"):
        megjax.solve(lambda w: w + 1, 1.0, method, max_evals=50)


def test_steps_that_round_away_stall():
    solution = quiet_solve(lambda w: w - 1, np.float32(1.01), Hyperparams(3e-4, 0.0, 0.0))
    assert solution.status == Status.STALLED and solution.num_evals < 40_000


def test_a_jump_at_the_start_is_not_the_rounding_floor():
    solution = megjax.solve(lambda w: jnp.where(w > 1, 5.0, 0.0) + w, 1.0, GOOD)
    assert abs(solution.params) < 1e-7


@pytest.mark.parametrize(("dtype", "factor"), [("f8", 1e250), ("f4", 1e30)])
@pytest.mark.parametrize("method", [GOOD, WILD, None], ids=["good", "wild", "self-tuning"])
def test_the_scale_of_the_field_changes_no_verdict(dtype, factor, method):
    def run(scale):
        scaled = method and Hyperparams(method[0] / scale, method[1] / scale, method[2])
        args = ((MATRIX * scale).astype(dtype), (OFFSET * scale).astype(dtype))
        return quiet_solve(affine, START.astype(dtype), scaled, args=args)

    plain = run(1.0)
    assert plain.status == (Status.DIVERGED if method is WILD else Status.CONVERGED)
    for scale in (factor, 1e3 / factor):
        solution = run(scale)
        assert solution.status == plain.status and solution.params.dtype == dtype
        assert abs(solution.num_evals - plain.num_evals) <= 4 + plain.num_evals // 5
        assert 0 < solution.residual / scale < 10 * plain.residual
        np.testing.assert_allclose(solution.params, plain.params, atol=1e-4)


def test_no_warning_under_jit():
    run = jax.jit(lambda w: megjax.solve(affine, w, WILD, args=(MATRIX, OFFSET)).status)
    assert run(START) == Status.DIVERGED


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"field": 3}, TypeError, "`field` must be a function"),
        ({"field": lambda w: (w, 1.0)}, ValueError, "structure.*has_aux=True"),
        ({"field": lambda w: w[:1]}, ValueError, r"shape \(2,\).*shape \(1,\)"),
        ({"field": lambda w: 1j * w}, TypeError, "is real, but"),
        ({"field": jnp.sum}, ValueError, "as a loss does.*minimax_field"),
        ({"field": lambda w, scale: w}, TypeError, "`field` is called with the params and 0 more"),
        ({"params": megjax.Solution(1.0, 0, 0.0, 0, 0)}, TypeError, "solution.params"),
        ({"method": megjax.Cross(1, 2, 1)}, TypeError, "megjax.tune"),
        ({"has_aux": True}, TypeError, "pair"),
        ({"params": np.ones(2, int)}, TypeError, "floating"),
        ({"params": {}}, ValueError, "`params` is empty"),
        ({"params": np.ones(0)}, ValueError, "`params` is empty"),
        ({"params": {"name": "x"}}, TypeError, r"params\['name'\]"),
        ({"method": "adam"}, ValueError, '`method` must be "newton", "meg" or "gmres"'),
        ({"method": optax.sgd}, TypeError, "`method` must be"),
        ({"method": Hyperparams(0.1, 0.1, 1.0)}, ValueError, "`momentum`"),
        ({"method": Hyperparams(np.nan, 0.1, 0.0)}, ValueError, "`learning_rate`"),
        ({"method": Hyperparams(0.1, 0.1, 0.0, 0.0, -1)}, ValueError, "`restart_every`"),
        ({"method": Hyperparams(np.ones(2), 0.1, 0.0)}, ValueError, "sweep"),
        ({"method": Hyperparams(lambda t: 0.1, 0.1, 0.0)}, TypeError, "schedule"),
        ({"args": np.ones(2)}, TypeError, r"args=\(value,\)"),
        ({"rtol": -1.0}, ValueError, "`rtol`"),
        ({"atol": np.nan}, ValueError, "`atol`"),
        ({"max_evals": 0}, ValueError, "`max_evals`"),
        ({"record": 2.5}, TypeError, "`record`"),
        ({"memory": 4}, ValueError, "`memory` must be at least 20"),
    ],
)
def test_mistakes_in_the_call(changes, error, words):
    with pytest.raises(error, match=words):
        megjax.solve(**{"field": lambda w: w, "params": np.ones(2)} | changes)


@pytest.mark.parametrize("rate", [0.1, 0.3, 0.6])
def test_a_slow_spiral_diverges_once_its_residual_has_grown_by_1e8(rate):
    """On a rotation, each step of gradient descent multiplies the residual by |1 - i rate|."""
    field = lambda w: jnp.array([w[1] - 1, -w[0]])
    with pytest.warns(megjax.ConvergenceWarning, match="DIVERGED"):
        found = megjax.solve(field, np.zeros(2), megjax.Hyperparams(rate, 0.0, 0.0), rtol=1e-8)
    assert found.num_steps == np.ceil(np.log(1e8) / np.log(np.hypot(1, rate)))


@pytest.mark.parametrize("factor", [0, np.nan])
def test_a_useless_preconditioner_is_named(factor):
    options = {"args": (MATRIX, OFFSET), "max_evals": 150}
    assert megjax.solve(affine, START, **options).converged
    with pytest.warns(ConvergenceWarning, match="without the `preconditioner`"):
        megjax.solve(affine, START, preconditioner=lambda r, *_: factor * r, **options)


def test_a_limit_that_its_owner_cannot_meet_is_named():
    field = lambda p: (p[0] - 1, p[1] - 0.75)
    limit = megjax.private(lambda p: p[0] - 0.5, (False, True))
    with pytest.warns(ConvergenceWarning, match="`inequalities` is violated by.*`private`"):
        megjax.solve(field, (0.0, 0.0), inequalities=limit, max_evals=2000)


def test_a_warm_start_of_another_size_is_pointed_out():
    earlier = megjax.solve(affine, START, args=(MATRIX, OFFSET))
    with pytest.raises(TypeError, match=rf"`Solution` of an earlier solve.*\({SIZE},\)"):
        megjax.solve(affine, earlier, args=(np.eye(3), np.ones(3)))
