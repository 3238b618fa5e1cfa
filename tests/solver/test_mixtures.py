"""Derivatives of games that mix sets, penalties and constraints, against the dense formula."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import megjax
from megjax._geometry import projection_derivative
from megjax.penalties import KL, L1, GroupL1
from megjax.sets import Ball, Box, Simplex
from tests.solver.test_awkward_derivatives import H, bisect, dense, on_host  # noqa: F401

pytestmark = pytest.mark.usefixtures("dense")

SETS = {
    "simplices": lambda size: Simplex(size * np.array([1, 30]), axis=-1),
    "segments": lambda size: Simplex(size, segments=np.array([[0, 1, 0], [1, 1, 0]])),
    "box": lambda size: Box(-size, size),
    "balls": lambda size: Ball(size, axis=-1),
}
PENALTIES = {"l1": L1, "groups": lambda size: GroupL1(size, axis=0), "kl": KL}
NAMES = sorted([*SETS, *PENALTIES, "free"])
START = {name: np.full((2, 3), 1 / 3) for name in NAMES}
SIZE = 6 * len(NAMES)
WEIGHTS = np.cos(np.arange(SIZE))


@pytest.fixture
def measured(monkeypatch):
    """Collects the number of inputs of each derivative that is measured by differences."""
    original, sizes = projection_derivative.measure_jacobian, []
    spy = lambda function, point, *rest: (
        sizes.append(point.size) or original(function, point, *rest)
    )
    monkeypatch.setattr(projection_derivative, "measure_jacobian", spy)
    return sizes


def random_game(seed):
    """Returns the data to differentiate by, and the matrices of the field and the constraints."""
    rng = np.random.default_rng(seed)
    skew = rng.normal(size=(SIZE, SIZE)) / 10
    sizes = {name: rng.uniform(0.2, 1.5) for name in NAMES}
    data = rng.normal(size=SIZE), rng.normal(size=3) / 4, sizes
    return data, (
        skew - skew.T + np.diag(rng.uniform(0.5, 2, SIZE)),
        rng.normal(size=(3, SIZE)) / 4,
    )


def terms(kinds, sizes):
    return {name: kinds[name](sizes[name]) if name in kinds else None for name in NAMES}


def answer(data, matrices):
    (target, levels, sizes), (matrix, rows) = data, matrices
    flat, unravel = lambda w: ravel_pytree(w)[0], ravel_pytree(START)[1]
    solution = megjax.solve(
        lambda w: unravel(matrix @ flat(w) + jnp.tanh(flat(w)) - target),
        START,
        megjax.Hyperparams(0.15, 0.15, 0.0),
        projection=terms(SETS, sizes),
        prox=terms(PENALTIES, sizes),
        equalities=lambda w: rows[0] @ flat(w) - levels[0],
        inequalities=lambda w: rows[1:] @ flat(w) - levels[1:],
    )
    return WEIGHTS @ flat(solution.params), flat((solution.params, solution.multipliers))


def residual(unknowns, data, matrices):
    """Vanishes at the solution. Only its values are used."""
    (target, levels, sizes), (matrix, rows) = data, matrices
    w, prices = unknowns[:SIZE], unknowns[SIZE:]
    moved = ravel_pytree(START)[1](w - matrix @ w - jnp.tanh(w) + target - prices @ rows)
    moved |= {name: make(sizes[name])(moved[name]) for name, make in SETS.items()}
    moved |= {name: make(sizes[name])(moved[name], 1.0) for name, make in PENALTIES.items()}
    raised = jnp.maximum(prices + rows @ w - levels, np.array([-np.inf, 0, 0]))
    return unknowns - ravel_pytree((moved, raised))[0]


@jax.jit
def dense_gradient(unknowns, data, matrices):
    point, unravel = ravel_pytree((unknowns, data))
    moves = 1e-6 * jnp.concatenate([jnp.eye(point.size), -jnp.eye(point.size)])
    values = jax.vmap(lambda move: residual(*unravel(point + move), matrices))(moves)
    slopes = jnp.subtract(*jnp.split(values, 2)).T / 2e-6
    by_unknowns, by_data = jnp.split(slopes, [unknowns.size], axis=1)
    return -WEIGHTS @ jnp.linalg.solve(by_unknowns, by_data)[:SIZE]


def test_every_set_and_penalty_beside_constraints(measured):
    gradient = jax.jit(jax.grad(answer, has_aux=True))
    for seed in range(60):
        found, unknowns = gradient(*random_game(seed))
        expected = dense_gradient(unknowns, *random_game(seed))
        np.testing.assert_allclose(ravel_pytree(found)[0], expected, atol=1e-5, err_msg=str(seed))
    assert measured == []


def test_simplices_of_very_different_totals_in_single_precision():
    def first(target):
        simplices = Simplex((1, 1e4), axis=-1)
        start = jnp.zeros_like(target)
        return megjax.solve(lambda w: w - target, start, H, projection=simplices).params[0, 0]

    found = jax.jit(jax.grad(first))(np.float32([[0.5, 0.4, -1], [5e3, 3e3, 2e3]]))
    np.testing.assert_allclose(found, [[0.5, -0.5, 0], [0, 0, 0]], atol=1e-5)


RIVALS = {
    "simplex": (Simplex(), []),
    "bisection": (functools.partial(bisect, "fori"), [3]),
    "callback": (functools.partial(on_host, lambda y: y + (1 - y.sum()) / 3), [3]),
}


@pytest.mark.parametrize("name", RIVALS)
def test_the_projection_of_one_player_does_not_affect_another(name, measured):
    def second_entries(a, b):
        field = lambda p: (p[0] + 0.1 * p[0].sum() - a, p[1] - b)
        sets, penalties = (None, RIVALS[name][0]), (L1(1), None)
        x, y = megjax.solve(field, (0 * a, 0 * b), H, projection=sets, prox=penalties).params
        return x[1] + y[1]

    targets = np.array([3, 0.5, -2]), np.array([0.5, 0.3, 0.1])
    by_own, by_rivals = jax.jit(jax.grad(second_entries, (0, 1)))(*targets)
    np.testing.assert_allclose(by_own, 0, atol=1e-9)
    np.testing.assert_allclose(by_rivals, np.array([-1, 2, -1]) / 3, atol=1e-6)
    assert measured == RIVALS[name][1]
