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
        other = flat.imag if np.iscomplexobj(flat) else flat  # A size serves both parts.
        parts += [flat.real, other] if jnp.iscomplexobj(example) else [flat]
    return np.concatenate(parts, -1, dtype=np.float64)


def _from_host(vectors: np.ndarray, like: Tree, as_sizes: bool = False) -> Tree:
    """The inverse of `_to_host`."""
    leaves, structure = flatten(like)
    arrays = []
    for leaf in leaves:
        part, vectors = np.split(vectors, [leaf.size], -1)
        if jnp.iscomplexobj(leaf):
            other, vectors = np.split(vectors, [leaf.size], -1)
            part = np.maximum(part, other) if as_sizes else part + 1j * other
        dtype = real_like(leaf) if as_sizes else leaf.dtype
        arrays.append(part.reshape((*part.shape[:-1], *leaf.shape)).astype(dtype))
    return structure.unflatten(arrays)


@jit
def _gradients(constraints: Callable[..., Any], params: Tree, zeros: Tree) -> tuple[Any, Tree]:
    """Returns the constraints' values, and a stack with the gradient of each entry."""
    values, _ = constraints(params, zeros)
    leaves, structure = flatten(values)
    ends = np.cumsum([0, *(leaf.size for leaf in leaves)])

    def gradient(index: jax.Array) -> Tree:
        picks = (
            xp.zeros_like(leaf) + (start + np.arange(leaf.size) == index).reshape(leaf.shape)
            for start, leaf in zip(ends, leaves, strict=False)
        )
        return constraints(params, structure.unflatten(picks))[1]

    return values, tabulate(gradient, int(ends[-1]))


@jit
def _unbalanced(
    problem: Problem, point: Tree, survey: Survey, scale: Tree, force: Tree, gradients: Tree
) -> tuple[Tree, Tree]:
    """Returns what the set leaves of `force`, over `scale`, and its slopes along `gradients`."""
    scale, lengths = (
        problem.tied(scale),
        jax.tree.map(lambda x: _MOVE * x, problem.tied(survey.sizes)),
    )
    steps = divide(lengths, scale)
    moved = subtract(point, multiply(force, steps))
    face = tangent(problem, moved, steps, lengths) if problem.prox else lambda u: u
    slopes = tabulate(lambda i: face(divide(get_row(gradients, i), scale)), count_rows(gradients))
    return divide(subtract(point, problem.project(moved, steps)), lengths), slopes


def _typical_prices(forces: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Returns multipliers at which each constraint pushes about as hard as the other forces."""
    sizes = np.abs(np.vstack([forces, gradients]))
    counts, factors = np.count_nonzero(sizes, axis=1), np.ones(len(sizes))
    for _ in range(_BALANCING_ROUNDS):
        totals = factors @ sizes
        shares = sizes @ (1 / np.where(totals > 0, totals, 1))
        factors = np.divide(counts, shares, out=np.ones_like(shares), where=shares > 0)
        factors /= factors[0]
    return factors[1:]


def _gauss_newton(
    measure: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], x: np.ndarray, eps: float
) -> np.ndarray:
    """Minimizes the norm of a residual. `measure` returns it, and its slope in each unknown."""
    residual, slopes = measure(x)
    for _ in range(_MOST_STEPS):
        # The damping leaves alone the directions whose slope is only rounding.
        damped = np.vstack([slopes.T, eps**0.5 * np.eye(x.size)])
        step = np.linalg.lstsq(damped, np.append(residual, np.zeros(x.size)))[0]
        wanted = (1 - eps**0.5) * (residual @ residual)
        for halvings in range(_MOST_HALVINGS):
            move = step / 2**halvings
            predicted = residual - move @ slopes
            # Shorter steps promise still less, and rounding hides what is left.
            if not predicted @ predicted < wanted or np.abs(move @ slopes).max() < eps:
                return x
            trial = x - move
            found = measure(trial)
            if found[0] @ found[0] < wanted:
                x, (residual, slopes) = trial, found
                break
        else:
            break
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
    survey = run(survey_point, problem, params, jax.tree.map(lambda _: 0, params), np.False_)
    values, stack = run(_gradients, constraints, params, zeros)
    levels, allowed = _to_host(values, values), precision(params).limit
    gradients = _to_host(stack, params, levels.shape)
    value, sizes, slope = (_to_host(x, params) for x in (survey.value, survey.sizes, survey.slope))
    signed = np.arange(levels.size) >= sum(x.size for x in jax.tree.leaves(values.equalities))
    tight = ~signed | (levels >= -allowed * (np.abs(gradients) @ sizes))
    prices = np.zeros(levels.size)
    if not (tight.any() and np.isfinite(gradients).all()):
        return _from_host(prices, values)
    forces, signed = np.maximum(np.abs(value), slope), signed[tight]
    # The unknowns are the multipliers over their typical sizes.
    typical = _typical_prices(forces, gradients[tight])
    gradients = typical[:, None] * gradients[tight]
    stack = _from_host(gradients, params)

    def fit(x: np.ndarray, pushes: np.ndarray) -> np.ndarray:
        total = forces + pushes @ np.abs(gradients)
        scale = _from_host(np.where(total > 0, total, 1), params, as_sizes=True)

        def measure(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            force = _from_host(value + x @ gradients, params)
            left, slopes = run(_unbalanced, problem, params, survey, scale, force, stack)
            wrong_sign = signed & (x < 0)
            residual = np.append(_to_host(left, params), x[wrong_sign])
            slopes = np.hstack([_to_host(slopes, params, x.shape), np.eye(x.size)[:, wrong_sign]])
            return residual, np.nan_to_num(slopes, posinf=0, neginf=0)

        return _gauss_newton(measure, x, epsilon(params))

    # Each entry is judged against the forces on it: first as they are guessed, then as found.
    x = fit(np.zeros(typical.size), np.ones(typical.size))
    x = fit(x, np.abs(x) + _LEAST_FORCE)
    matters = np.where(signed, x, np.abs(x)) > _NEGLIGIBLE * allowed * _LEAST_FORCE
    prices[tight] = np.where(matters, typical * x, 0)
    return _from_host(prices, values)
