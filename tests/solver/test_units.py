"""`solve` finds the same answer in any units, and its default `CONVERGED` means a small error."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets

import megjax
from megjax import Hyperparams, Status, games
from tests.solver.curves import on_curve
from tests.solver.tools import SIZE, Counted, bent, flat, quiet_solve

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
# The relative error that counts as right, in games with a condition number below 100.
RIGHT = {np.float32: 1e-3, np.float64: 1e-6}


def one_leaf(u, units, weights, *args):
    """Each player's gradient with respect to `u = w / units`, of a loss times its weight."""
    return weights * units * bent(units * u, *args)


def two_leaves(params, *args):
    return tuple(jnp.split(one_leaf(jnp.concatenate(params), *args), 2))


def posed(seed, size=SIZE, unknowns=3, losses=6, cubic=0.0):
    """Returns the args of `one_leaf` for a monotone game, and its solution in those units."""
    rng = np.random.default_rng(seed)
    factor, twist = rng.normal(size=(2, size, size)) / np.sqrt(size)
    matrix, answer = factor @ factor.T + twist - twist.T + 0.2 * np.eye(size), rng.normal(size=size)
    units = 10 ** (unknowns * rng.uniform(-1, 1, size))
    weights = np.repeat(10 ** (losses * rng.uniform(-1, 1, 2)), size // 2)
    offset = -matrix @ answer - cubic * answer**3
    return (units, weights, matrix, offset, np.float64(0), np.float64(cubic)), answer / units


def distance(params, answer, args):
    """Returns the relative error in the units in which the game is well scaled."""
    return np.linalg.norm(args[0] * (flat(params) - answer)) / np.linalg.norm(args[0] * answer)


@DTYPES
@pytest.mark.parametrize(
    ("start", "terms", "root"),
    [
        *((start, {"cubic": 1, "linear": 1, "constant": -2}, 1) for start in (1e3, -1e6, 1e9)),
        *((start, {"rising": 1, "constant": -1}, 0) for start in (20, 60, -5)),
        (20, {"rising": 1, "constant": -2}, np.log(2)),
        (1e3, {"cubic": 1, "linear": 1}, 0),
        (3, {"linear": 1e-12}, 0),
    ],
)
def test_a_steep_field_is_solved_from_far_away(start, terms, root, dtype):
    solution = on_curve(dtype(start), **terms)
    assert solution.converged and abs(solution.params - root) <= RIGHT[dtype] / 10
    assert solution.backward_error <= RIGHT[dtype] / 10


@DTYPES
@pytest.mark.parametrize("terms", [{"rising": 1, "constant": 1}, {"rising": 1}, {"constant": 1}])
def test_a_field_without_a_root_fails(terms, dtype):
    solution = on_curve(dtype(20), **terms)
    assert not solution.converged and np.isfinite(solution.params)
    assert all(0 < scale < np.inf for scale in solution.scaling)


@DTYPES
def test_a_field_that_only_underflows_has_no_root(dtype):
    assert on_curve(dtype(0), rising=-1, rate=-1).status == megjax.Status.STALLED


@pytest.mark.parametrize(
    "method", [Hyperparams(0.05, 0.0, 0.0), optax.sgd(0.05)], ids=["meg", "optax"]
)
def test_any_method_needs_a_small_backward_error(method):
    """The first step leaves a share of 1e-6 of the residual, with one entry far from its root."""
    slopes, answer = np.float32([20, 0.5]), np.float32([2, 3])
    run = jax.jit(lambda w, root: megjax.solve(lambda w: slopes * (w - root), w, method))
    solution = run(np.float32([1e5, 7]), answer)
    assert solution.converged and solution.backward_error <= 1e-4
    np.testing.assert_allclose(solution.params, answer, rtol=1e-3)
    at_zero = run(answer, 0 * answer)
    assert at_zero.converged and abs(at_zero.params).max() <= 1e-4


@pytest.mark.parametrize(("rtol", "atol"), [(1e-5, 0.0), (0.0, 1e4), (None, 1e4)])
def test_a_given_tolerance_is_on_the_residual_alone(rtol, atol):
    solution = on_curve(np.float32(1e3), cubic=1, linear=1, constant=-2, rtol=rtol, atol=atol)
    w = float(solution.params)
    assert solution.converged and solution.backward_error is None
    assert solution.residual == pytest.approx(w**3 + w - 2, rel=1e-5)
    assert 10 < solution.residual <= 2e4  # It stops there, far from the root.
    assert solution.residual <= atol + (1e-5 if rtol is None else rtol) * 1e9


def duopoly(params, first, second):
    a, b = params
    losses = lambda a: -first * a * (9 - a - b), lambda b: -second * b * (6 - a - b)
    return jax.grad(losses[0])(a), jax.grad(losses[1])(b)


@pytest.mark.parametrize("weights", [(1e6, 1), (1, 1e6), (1e-6, 1e6), (1e-9, 1e-9)])
def test_the_duopoly_with_profits_in_any_currency(weights):
    solution = megjax.solve(duopoly, (np.float32(0),) * 2, args=tuple(np.float32(weights)))
    assert solution.converged
    np.testing.assert_allclose(solution.params, (4, 1), rtol=1e-4)


@pytest.mark.parametrize("offset", [0, 1e2, 1e4, 1e6])
def test_an_offset_in_the_payoffs_gives_the_answer_or_advice(offset, recwarn):
    field = lambda p, payoff: (payoff @ p[1], -(p[0] @ payoff))
    payoff, start = np.float32([[2, -1], [-1, 1]]) + np.float32(offset), np.float32([0.5, 0.5])
    simplices = (optax.projections.projection_simplex,) * 2
    solution = megjax.solve(field, (start, start), args=(payoff,), projection=simplices)
    if solution.converged or offset == 0:
        np.testing.assert_allclose(flat(solution.params), [0.4, 0.6] * 2, atol=1e-3)
    else:
        assert solution.status == Status.STALLED
        assert "float64" in str(recwarn.pop(megjax.ConvergenceWarning).message)


def test_raw_data_costs_little_more_than_standardised_data():
    X, t = datasets.load_breast_cancer(return_X_y=True)
    counts = []
    for features, targets in (((X - X.mean(0)) / X.std(0), t - t.mean()), (X, t)):
        game = games.ridge_saddle(features, targets, 1.0)
        solution = megjax.solve(game.field, game.params, args=game.args)
        for found, known in zip(solution.params, game.solution, strict=True):
            assert np.linalg.norm(found - known) <= 1e-5 * np.linalg.norm(known)
        counts.append(solution.num_evals)
    assert counts[1] <= max(3 * counts[0], 1000)


@pytest.mark.parametrize(
    ("field", "dtype", "size"),
    [
        (one_leaf, np.float64, SIZE),
        (two_leaves, np.float64, 8),
        (one_leaf, np.float32, 8),
        (two_leaves, np.float32, SIZE),
    ],
)
@given(seed=st.integers(0, 10**6), cubic=st.sampled_from([0, 0.1]), far=st.sampled_from([0, 100]))
def test_rescaled_games_end_near_their_solution(field, dtype, size, seed, cubic, far):
    args, answer = posed(seed, size, cubic=cubic)
    start = (far * answer[::-1] * args[0][::-1] / args[0]).astype(dtype)
    start = start if field is one_leaf else tuple(np.split(start, 2))
    solution = megjax.solve(field, start, args=tuple(x.astype(dtype) for x in args))
    assert solution.converged and distance(solution.params, answer, args) <= RIGHT[dtype]


def test_a_start_at_the_solution_converges_at_once_in_any_units():
    for seed in range(10):
        args, answer = posed(seed, cubic=0.1)
        solution = megjax.solve(one_leaf, answer, args=args)
        assert solution.converged and solution.num_steps == 0 and solution.num_evals <= 5


@pytest.mark.parametrize("missing", ["an unknown", "a row", "a root", "everything"])
def test_a_degenerate_game_has_finite_scales_and_the_right_status(missing):
    (units, weights, matrix, _, *bends), answer = posed(0)
    matrix[0] = 0
    if missing == "an unknown":
        matrix[:, 0] = 0
    matrix *= missing != "everything"
    offset = -matrix @ (units * answer)
    offset[0] = missing == "a root"
    solution = quiet_solve(one_leaf, 1 / units, args=(units, weights, matrix, offset, *bends))
    assert np.all((flat(solution.scaling) > 0) & np.isfinite(flat(solution.scaling)))
    assert np.isfinite(solution.params).all() and solution.converged == (missing != "a root")
    if solution.converged:
        assert np.linalg.norm(matrix @ (units * solution.params) + offset) <= 1e-5
    else:
        assert solution.status in (Status.STALLED, Status.DIVERGED)


@pytest.mark.parametrize("zeros", [SIZE, SIZE // 2, 1])
def test_entries_of_the_solution_that_are_exactly_zero(zeros):
    (units, weights, matrix, _, *bends), answer = posed(1)
    answer[:zeros] = 0
    args = (units, weights, matrix, -matrix @ (units * answer), *bends)
    solution = megjax.solve(one_leaf, 1 / units, args=args)
    assert np.isfinite(flat(solution.scaling)).all()
    np.testing.assert_allclose(units * solution.params, units * answer, atol=1e-6)


def test_each_member_of_a_batch_gets_its_own_scales():
    members = [posed(seed, unknowns=seed, losses=2 * seed) for seed in range(4)]
    run = lambda args: megjax.solve(one_leaf, np.zeros(SIZE), args=args)
    batch = jax.vmap(run)(jax.tree.map(lambda *xs: np.stack(xs), *(m[0] for m in members)))
    for i, (args, answer) in enumerate(members):
        assert batch.converged[i] and distance(batch.params[i], answer, args) <= 1e-6
        assert batch.num_evals[i] <= 1.2 * run(args).num_evals


def test_sharded_params_are_scaled_in_place():
    args, answer = posed(2)
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    sharding = jax.NamedSharding(mesh, jax.P("rows"))
    units, weights, start = jax.device_put((*args[:2], np.zeros(SIZE)), sharding)
    solution = megjax.solve(one_leaf, start, args=(units, weights, *args[2:]))
    assert distance(solution.params, answer, args) <= 1e-6 and solution.num_evals <= 500
    assert solution.params.sharding.is_equivalent_to(sharding, 1)


def only_in_reverse(u, *args):
    field = jax.custom_vjp(lambda u: u)
    field.defvjp(lambda u: (u, None), lambda _, g: (g,))
    return one_leaf(field(u), *args)


def only_forwards(u, *args):
    step = lambda carry: (carry[0] + 1, one_leaf(carry[1], *args))
    return jax.lax.while_loop(lambda carry: carry[0] < 1, step, (0, u))[1]


def in_neither_mode(u, *args):
    return one_leaf(Counted(np.eye(SIZE), 0)(u), *args)


@pytest.mark.parametrize("field", [only_in_reverse, only_forwards, in_neither_mode])
def test_a_field_that_lacks_a_rule_is_scaled_too(field):
    args, answer = posed(3)
    solution = megjax.solve(field, np.zeros(SIZE), args=args)
    assert distance(solution.params, answer, args) <= 1e-6 and solution.num_evals <= 2000


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_derivatives_in_awkward_units(mode):
    @jax.jit
    def derivative(direction, units, weights, matrix, offset, *bends):
        def answer(offset):
            args = (units, weights, matrix, offset, *bends)
            return units * megjax.solve(one_leaf, np.zeros(SIZE), args=args).params

        if mode == "forward":
            return jax.jvp(answer, (offset,), (direction,))[1]
        return jax.grad(lambda offset: direction @ answer(offset))(offset)

    for seed in range(5):
        args, answer = posed(seed, cubic=0.1)
        jacobian = args[2] + np.diag(0.3 * (args[0] * answer) ** 2)
        for direction in (np.random.default_rng(seed).normal(size=SIZE), np.eye(SIZE)[seed]):
            known = -np.linalg.solve(jacobian if mode == "forward" else jacobian.T, direction)
            error = derivative(direction, *args) - known
            assert np.linalg.norm(error) <= 1e-6 * np.linalg.norm(known)


def four_players(params, *args):
    return tuple(jnp.split(one_leaf(jnp.concatenate(params), *args), 4))


ENTRYWISE = (
    lambda x: jnp.clip(x, 0, 1e9),
    lambda x: jnp.maximum(x, 0),
    lambda x: optax.projections.projection_box(x, 0, 1e9),
    optax.projections.projection_non_negative,
)


@pytest.mark.parametrize("seed", range(4))
def test_entrywise_projections_get_a_scale_for_each_entry(seed):
    """Every entry starts on its bound, and those with a positive field at the answer end there."""
    (units, weights, matrix, _, *bends), signed = posed(seed)
    answer, push = np.maximum(signed, 0), np.maximum(-units * signed, 0)
    args = (units, weights, matrix, push - matrix @ (units * answer), *bends)
    start = (np.zeros(SIZE // 4),) * 4
    for method in ("newton", "gmres"):  # The first keeps its scales to itself.
        solution = megjax.solve(four_players, start, method, args=args, projection=ENTRYWISE)
        assert distance(solution.params, answer, args) <= 1e-6 and solution.num_evals <= 3000
        assert np.all(flat(solution.params)[push > 0] == 0)
    assert all(np.unique(scales).size > 2 for scales in solution.scaling.params)


def lagrangian(params, matrix, costs, needs):
    x, prices = params
    return costs - prices @ matrix, matrix @ x - needs


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_program_in_random_units(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(size=(12, 20)) * (rng.uniform(size=(12, 20)) < 0.4) + np.eye(12, 20)
    costs, needs = rng.uniform(1, 2, 20), rng.uniform(1, 2, 12)
    known = scipy.optimize.linprog(costs, -matrix, -needs)
    rows, columns = (10 ** rng.uniform(-2, 2, size) for size in matrix.shape)
    args = (rows[:, None] * matrix * columns, costs * columns, rows * needs)
    start = (np.zeros(20), np.zeros(12))
    x, prices = megjax.solve(lagrangian, start, args=args, projection=ENTRYWISE[:2]).params
    np.testing.assert_allclose(columns * x, known.x, atol=1e-5)
    np.testing.assert_allclose(rows * prices, -known.ineqlin.marginals, atol=1e-5)


def test_a_slow_but_well_scaled_game_with_bounds_pays_little_for_scaling():
    """Total-variation denoising, of data that is made to have a known answer."""
    rng, image = np.random.default_rng(0), np.zeros((30, 30))
    image[5:20, 8:22], image[12:27, 3:12] = 1, -1

    def edges(x):
        return jnp.stack([jnp.roll(x, 1, axis) - x for axis in (0, 1)])

    jumps, adjoint = jax.vjp(edges, image)
    dual = np.where(jumps == 0, np.clip(2 * rng.normal(size=jumps.shape), -1, 1), np.sign(jumps))
    noisy = image + adjoint(dual)[0]
    field = megjax.minimax_field(
        lambda p: jnp.sum((p[0] - noisy) ** 2) / 2 + jnp.sum(p[1] * edges(p[0]))
    )
    options = {"projection": (megjax.sets.Box(), megjax.sets.Box(-1, 1)), "memory": 32}
    start = np.zeros_like(image), np.zeros_like(dual)
    scaled, plain = (megjax.solve(field, start, scale=s, **options) for s in ("auto", None))
    assert scaled.converged and abs(scaled.params[0] - image).max() <= 1e-6
    assert 500 < scaled.num_evals <= 1.5 * plain.num_evals


def test_scale_none_keeps_the_units():
    args, answer = posed(4, unknowns=0.5, losses=0)
    kept = megjax.solve(one_leaf, np.zeros(SIZE), args=args, scale=None)
    assert kept.scaling is None and distance(kept.params, answer, args) <= 1e-6
    largest = np.linalg.norm(args[0][:, None] * args[2] * args[0], 2)
    assert largest / 2 <= abs(kept.spectrum).max() <= 1.1 * largest


def drifting_membrane(w, load):
    padded = jnp.pad(w, 1)
    return 2.01 * w - 1.3 * padded[:-2] - 0.7 * padded[2:] - load


@pytest.mark.parametrize("waves", [3, 3.2])
def test_a_free_boundary_that_is_still_moving_is_not_taken_for_rounding(waves):
    """The entries next to the boundary are all error, and 1e4 times smaller than the largest."""
    load = np.sin(2 * np.pi * waves * np.linspace(0, 1, 3000))
    expected = np.zeros_like(load)
    for _ in range(6000):  # The projected Jacobi iteration, which contracts by 2 / 2.01.
        padded = np.pad(expected, 1)
        expected = np.maximum((1.3 * padded[:-2] + 0.7 * padded[2:] + load) / 2.01, 0)

    start, bounds = np.zeros(load.size, np.float32), megjax.sets.Box(0, np.inf)
    args = (load.astype(np.float32),)
    found = megjax.solve(drifting_membrane, start, args=args, projection=bounds, compiled=False)
    assert found.converged and found.num_evals < 10_000
    assert abs(found.params - expected).max() <= 1e-3 * expected.max()


def test_typical_sizes_spare_the_search_for_scales():
    args, answer = posed(4, unknowns=6, losses=0)
    told = megjax.solve(one_leaf, np.zeros(SIZE), args=args, scale=1 / args[0])
    assert distance(told.params, answer, args) <= 1e-6
    assert told.num_evals < megjax.solve(one_leaf, np.zeros(SIZE), args=args).num_evals
    rough = megjax.solve(one_leaf, np.zeros(SIZE), args=args, scale=3)
    assert distance(rough.params, answer, args) <= 1e-6


@pytest.mark.parametrize(
    ("scale", "error", "message"),
    [
        *((x, ValueError, "positive and finite") for x in (0, -1.0, np.nan, np.inf)),
        ((1, np.array([1, 0.0, 1])), ValueError, "positive and finite"),
        ((1, np.ones(2)), ValueError, r"shape \(2,\) where `params` has shape \(3,\)"),
        ((np.ones((1, 2)), 1), ValueError, "shape"),
        *((x, ValueError, "prefix") for x in ((1, 1, 1), {"x": 1}, (1, (1, 1)))),
        *((x, TypeError, '"auto", None') for x in ("none", True, False, 1j, (1, None), abs)),
    ],
)
def test_a_bad_scale_is_named(scale, error, message):
    with pytest.raises(error, match=message) as caught:
        megjax.solve(lambda p: p, (np.ones(2), np.ones(3)), scale=scale)
    assert "`scale`" in str(caught.value)
