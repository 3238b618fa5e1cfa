"""The multipliers that make a point most nearly stationary, for a user who has none.

With G the constraints' gradients, they minimize the part of `v + Gᵀλ` that the projection's set
does not hold back. That is a convex problem of least squares with a linear piece for each face of
the set, so the Gauss-Newton method ends in a few steps. It runs on the host, with G dense.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._backend.control import tabulate
from megjax._core.multipliers import Multipliers
from megjax._core.problem import Problem, real_like
from megjax._core.tree import Tree, divide, epsilon, flatten, multiply, subtract
from megjax._geometry.certificate import precision
from megjax._geometry.face import tangent
from megjax._linalg.rows import count_rows, get_row
from megjax._nash.stationarity import Survey, run, survey_point

# The forces move the point by this share of its size: little enough to meet no further bound, and
# far above rounding.
_MOVE = 0.01
# Each step can change the face, and few problems need ten.
_MOST_STEPS = 50
# Steps are halved at most so often, which leaves a millionth.
_MOST_HALVINGS = 20
# Sinkhorn's iteration only has to find orders of magnitude.
_BALANCING_ROUNDS = 30
# An entry's force counts as at least this share of the first guess, which keeps its weight finite.
_LEAST_FORCE = 1e-3
# A multiplier whose force is below this share of the allowed error is taken for an inexact 0.
_NEGLIGIBLE = 0.1


def _to_host(tree: Tree, like: Tree, batch: tuple[int, ...] = ()) -> np.ndarray:
    """Returns the entries along a last axis, with two real numbers where `like` is complex."""
    parts: list[np.ndarray] = []
    for leaf, example in zip(jax.tree.leaves(tree), jax.tree.leaves(like), strict=True):
        flat = np.asarray(leaf).reshape(*batch, example.size)
        if not jnp.iscomplexobj(example):
            parts.append(flat)
        elif np.iscomplexobj(flat):
            parts += [flat.real, flat.imag]
        else:  # The size of a complex entry is real, and serves both of its parts.
            parts += [flat, flat]
    return np.concatenate(parts, -1, dtype=np.float64)


def _from_host(vectors: np.ndarray, like: Tree, as_sizes: bool = False) -> Tree:
    """The inverse of `_to_host`. With `as_sizes`, a complex entry gets one real number."""
    leaves, structure = flatten(like)
    arrays = []
    for leaf in leaves:
        part, vectors = np.split(vectors, [leaf.size], -1)
        if jnp.iscomplexobj(leaf):
            imaginary, vectors = np.split(vectors, [leaf.size], -1)
            part = np.maximum(part, imaginary) if as_sizes else part + 1j * imaginary
        dtype = real_like(leaf) if as_sizes else leaf.dtype
        batch = part.shape[:-1]
        arrays.append(part.reshape((*batch, *leaf.shape)).astype(dtype))
    return structure.unflatten(arrays)


@jit
def _gradients(constraints: Callable[..., Any], params: Tree, zeros: Tree) -> tuple[Any, Tree]:
    """Returns the constraints' values, and a stack with the gradient of each entry."""
    values, _ = constraints(params, zeros)
    leaves, structure = flatten(values)
    *starts, num_constraints = np.cumsum([0, *(leaf.size for leaf in leaves)])

    def gradient(index: jax.Array) -> Tree:
        # The push of a multiplier of 1, with 0 for all others, is that constraint's gradient.
        one_hot = []
        for start, leaf in zip(starts, leaves, strict=True):
            is_chosen = start + np.arange(leaf.size) == index
            one_hot.append(xp.zeros_like(leaf) + is_chosen.reshape(leaf.shape))
        _, push = constraints(params, structure.unflatten(one_hot))
        return push

    return values, tabulate(gradient, int(num_constraints))


@jit
def _unbalanced(
    problem: Problem, point: Tree, survey: Survey, scale: Tree, force: Tree, gradients: Tree
) -> tuple[Tree, Tree]:
    """Returns what the set leaves of `force`, over `scale`, and its slopes along `gradients`."""
    scale = problem.tied(scale)
    lengths = jax.tree.map(lambda size: _MOVE * size, problem.tied(survey.sizes))
    # With these steps, a force as large as its scale moves its entry by `lengths`.
    steps = divide(lengths, scale)
    moved = subtract(point, multiply(force, steps))
    unbalanced = divide(subtract(point, problem.project(moved, steps)), lengths)
    onto_face = tangent(problem, moved, steps, lengths) if problem.prox else lambda u: u

    def slope(index: jax.Array) -> Tree:
        return onto_face(divide(get_row(gradients, index), scale))

    return unbalanced, tabulate(slope, count_rows(gradients))


def _typical_prices(forces: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Returns multipliers at which each constraint pushes about as hard as the other forces."""
    # The first row holds the players' own forces, and each other row those of a constraint.
    sizes = np.abs(np.vstack([forces, gradients]))
    num_entries = np.count_nonzero(sizes, axis=1)
    factors = np.ones(len(sizes))
    for _ in range(_BALANCING_ROUNDS):
        # Sinkhorn's iteration: find each row's share of the total force on each entry, and scale
        # the row so that those shares have a mean of 1.
        totals = factors @ sizes
        shares = sizes @ (1 / np.where(totals > 0, totals, 1))
        factors = np.divide(num_entries, shares, out=np.ones_like(shares), where=shares > 0)
        factors /= factors[0]  # The players' own forces have no multiplier.
    return factors[1:]


def _gauss_newton(
    measure: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], x: np.ndarray, eps: float
) -> np.ndarray:
    """Minimizes the norm of a residual. `measure` returns it, and its slope in each unknown."""
    residual, slopes = measure(x)
    for _ in range(_MOST_STEPS):
        # The damping leaves alone the directions whose slope is only rounding.
        damped_matrix = np.vstack([slopes.T, eps**0.5 * np.eye(x.size)])
        padded_residual = np.append(residual, np.zeros(x.size))
        full_step, *_ = np.linalg.lstsq(damped_matrix, padded_residual)
        target = (1 - eps**0.5) * (residual @ residual)

        # The linear model holds on one face only, so halve the step until it gains.
        for halvings in range(_MOST_HALVINGS):
            step = full_step / 2**halvings
            change = step @ slopes
            predicted = residual - change
            # Shorter steps promise still less, and rounding hides what is left.
            if not predicted @ predicted < target or np.abs(change).max() < eps:
                return x
            trial = x - step
            trial_residual, trial_slopes = measure(trial)
            if trial_residual @ trial_residual < target:
                break
        else:
            return x
        x, residual, slopes = trial, trial_residual, trial_slopes
    return x


def fit_multipliers(
    problem: Problem, constraints: Callable[..., Any], params: Tree, zeros: Multipliers
) -> Multipliers:
    """Returns multipliers for `params`, with 0 for each inequality that has slack.

    Args:
        problem: the game without its constraint functions.
        constraints: maps params and prices to the values and the push on the players.
        params: the point.
        zeros: an example of the prices.
    """
    one_owner = jax.tree.map(lambda _: 0, params)
    survey = run(survey_point, problem, params, one_owner, np.False_)
    value_tree, gradient_tree = run(_gradients, constraints, params, zeros)
    values = _to_host(value_tree, value_tree)
    all_gradients = _to_host(gradient_tree, params, values.shape)
    field = _to_host(survey.value, params)

    # An inequality is tight if an error in the params, of the size allowed, could make it 0.
    allowed = precision(params).limit
    num_equalities = sum(leaf.size for leaf in jax.tree.leaves(value_tree.equalities))
    is_inequality = np.arange(values.size) >= num_equalities
    slack = allowed * (np.abs(all_gradients) @ _to_host(survey.sizes, params))
    is_tight = ~is_inequality | (values >= -slack)
    prices = np.zeros(values.size)
    if not (is_tight.any() and np.isfinite(all_gradients).all()):
        return _from_host(prices, value_tree)

    # The unknowns x are the multipliers of the tight constraints, over their typical sizes.
    own_forces = np.maximum(np.abs(field), _to_host(survey.slope, params))
    typical = _typical_prices(own_forces, all_gradients[is_tight])
    gradients = typical[:, None] * all_gradients[is_tight]
    gradient_rows = _from_host(gradients, params)
    is_nonnegative = is_inequality[is_tight]

    def fit(start: np.ndarray, expected_sizes: np.ndarray) -> np.ndarray:
        total_forces = own_forces + expected_sizes @ np.abs(gradients)
        scale = _from_host(np.where(total_forces > 0, total_forces, 1), params, as_sizes=True)

        def measure(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            force = _from_host(field + x @ gradients, params)
            unbalanced, slopes = run(
                _unbalanced, problem, params, survey, scale, force, gradient_rows
            )
            # A multiplier of the wrong sign is one more residual, which draws it back to 0.
            wrong_sign = is_nonnegative & (x < 0)
            residual = np.append(_to_host(unbalanced, params), x[wrong_sign])
            sign_slopes = np.eye(x.size)[:, wrong_sign]
            slopes = np.hstack([_to_host(slopes, params, x.shape), sign_slopes])
            return residual, np.nan_to_num(slopes, posinf=0, neginf=0)

        return _gauss_newton(measure, start, epsilon(params))

    # Each entry is judged against the forces on it: first as they are guessed, then as found.
    x = fit(np.zeros(typical.size), np.ones(typical.size))
    x = fit(x, np.abs(x) + _LEAST_FORCE)
    strength = np.where(is_nonnegative, x, np.abs(x))
    matters = strength > _NEGLIGIBLE * allowed * _LEAST_FORCE
    prices[is_tight] = np.where(matters, typical * x, 0)
    return _from_host(prices, value_tree)
