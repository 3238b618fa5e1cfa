"""Solves a linearized game together with its bounds, by Newton's method along a smoothed path.

The unknown is a point z outside or inside the set, and the params are `x = Π(z)`. The game with the
field `v + J (x - w)` is solved where `F = v + J (x - w) + (z - x) / η` vanishes. Π has corners, at
which Newton's method can cycle. So if it does not gain, Π is smoothed over a width μ, and μ is then
cut as fast as F can be kept small beside it. The roots of F for all μ make up the *path*. All this
takes no evaluation of the field.

Each iteration factors one matrix, and from it makes several trials that cut μ by different amounts.
One of them always has μ = 0, and the best such trial is the answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._backend.control import loop, pinned, repeat, vary_like
from megjax._core.problem import Problem
from megjax._core.tree import Array, Tree, finfo, from_numpy, int32, norm, reciprocal
from megjax._linalg.direct import ridge, solve_rows
from megjax._linalg.linear import RESIDUAL_ROUNDINGS
from megjax._linalg.matrices import as_tree, as_vector, dot
from megjax._linalg.noise import noise_like

# The trials of an iteration, from the boldest to the most cautious. Each keeps a share of μ, and
# takes a share of Newton's step.
_WIDTH_SHARES = np.array([0, 0.01, 0.1, 0.3, 0.6, 1, 1, 1])
_STEP_SHARES = np.array([1, 1, 1, 1, 1, 1, 0.4, 0.1])
# A point is near the path if F is within this share of μ.
_NEAR_PATH = 0.5
# No point could be near at μ = 0, so that trial is judged at the next trial's μ divided by this.
_UNSMOOTHED_STRICTNESS = 10
# A step at the same μ gains if it leaves at most this share of F. Without smoothing more is asked,
# since Newton's method is either fast there or may be cycling.
_SMOOTHED_GAIN = 0.8
_UNSMOOTHED_GAIN = 0.5
# If no step gains, the corners are too sharp, and μ grows by this factor.
_WIDTH_GROWTH = 4
# A monotone game takes 5 to 60 iterations, and any other may have no path to an answer.
_MOST_ITERATIONS = 100
# These passes of Ruiz's iteration bring rows that differ by 1e8 within a factor of about three.
_SCALING_PASSES = 4
# The field is clipped at the largest float to this power. A greater push changes no answer, and
# above the power ½ its square would overflow.
_STRONGEST_PUSH_POWER = 0.4


class Path(NamedTuple):
    """The result of `follow_path`.

    Attributes:
        move: `x - w`, for the best x that was found without smoothing.
        solved: whether that met the target.
        point: its z.
        steps: the η of each entry.
        condition: about the condition number of the last matrix, with even rows and columns.
    """

    move: Array
    solved: Array
    point: Array
    steps: Array
    condition: Array


class _Linearized(NamedTuple):
    """The smoothed proximal map at a point z, whose derivative there is D.

    Attributes:
        value: x.
        product: a given matrix times D.
        by_smoothing: the derivative of x by the logarithm of the smoothing μ².
    """

    value: Array
    product: Array
    by_smoothing: Array


def _on_vectors(smoothed: Any, like: Tree, steps: Array) -> Callable[[Array, Array], Array]:
    def function(point: Array, smoothing: Array) -> Array:
        projected = smoothed(as_tree(point, like), as_tree(steps, like), as_tree(smoothing, like))
        return as_vector(projected)

    return function


@jit
def _project_rows(
    smoothed: Any, like: Tree, steps: Array, points: Array, smoothing: Array
) -> Array:
    return jax.vmap(_on_vectors(smoothed, like, steps))(points, smoothing)


@jit
def _linearize(
    smoothed: Any, like: Tree, steps: Array, point: Array, smoothing: Array, matrix: Array
) -> _Linearized:
    value, derivative = jax.linearize(_on_vectors(smoothed, like, steps), point, smoothing)
    zeros = xp.zeros_like(point)
    return _Linearized(
        value=value,
        # The derivative of a proximal map is symmetric, so it can be applied to the rows.
        product=jax.vmap(lambda row: derivative(row, zeros))(matrix),
        by_smoothing=derivative(zeros, smoothing),
    )


class Smoothed(NamedTuple):
    """The game's smoothed proximal map, on vectors in the problem's own units.

    Attributes:
        game: the game.
        like: an example of its params.
        steps: the η of each entry.
    """

    game: Problem
    like: Tree
    steps: Array

    def _call(self, function: Any, *inputs: Array) -> Any:
        """Runs `function` compiled if the solve is stepped, and else within the present trace."""
        smoothed: Any = self.game.smoothed
        if xp.stepping:
            return smoothed.through(function, self.like, self.steps, *inputs)
        return function.__wrapped__(smoothed, self.like, self.steps, *inputs)

    def of_rows(self, points: Array, smoothing: Array) -> Array:
        """Applies the map to each row of `points`, with the same row of `smoothing`."""
        return self._call(_project_rows, points, smoothing)

    def linearize(self, point: Array, smoothing: Array, matrix: Array) -> _Linearized:
        """Returns the map's value and derivatives at `point`."""
        return self._call(_linearize, point, smoothing, matrix)


def _tied(game: Problem, like: Tree, values: Array) -> Array:
    """Averages a vector over each group of entries that the projection couples."""
    return as_vector(game.tied(as_tree(values, like)))


def _even_scales(game: Problem, like: Tree, matrix: Array) -> tuple[Array, Array]:
    """Returns factors on the rows and the columns that give them all a length near 1."""

    def log_lengths(scaled: Array, axis: int) -> Array:
        # Sums of moduli cannot overflow where sums of squares would. By way of `reciprocal`, a sum
        # of 0 counts as 1.
        logs = -xp.log(reciprocal(scaled.sum(axis)))
        # Coupled entries share the geometric mean, beside which neither end is rounded away.
        return _tied(game, like, logs)

    def improve(_: Array, factors: Array) -> Array:
        scaled = factors[0][:, None] * abs(matrix) * factors[1][None]
        excess = xp.stack([log_lengths(scaled, axis=1), log_lengths(scaled, axis=0)])
        # Rows and columns are corrected at once, so each takes away half of its excess.
        return factors * xp.exp(-excess / 2)

    ones = vary_like(xp.ones((2, len(matrix)), matrix.dtype), matrix)
    row_factors, column_factors = repeat(_SCALING_PASSES, improve, ones)
    return row_factors, column_factors


class _ScaledGame(NamedTuple):
    """The linearized game with even rows and columns. In these units η is 1.

    Attributes:
        origin: w.
        value: v.
        matrix: J.
        transposed: Jᵀ.
        newton_term: `J - I`, with a ridge. The derivative of F by z is this times D, plus I.
        rounding: the rounding error of each entry of F.
        units: what one unit of each unknown is in the problem's own units.
        smoothed: Π, in the problem's own units.
    """

    origin: Array
    value: Array
    matrix: Array
    transposed: Array
    newton_term: Array
    rounding: Array
    units: Array
    smoothed: Smoothed

    def residuals(self, points: Array, projected: Array) -> Array:
        """Returns F for each row z of `points`, whose x is the same row of `projected`."""
        change = dot(projected - self.origin[None], self.transposed)
        residuals = self.value[None] + change + (points - projected)
        # A huge push that a bound holds leaves its rounding, which must not drown the rest.
        eps = float(finfo(self.value.dtype).eps)
        push_rounding = RESIDUAL_ROUNDINGS * eps * abs(self.value)[None]
        return xp.where(abs(residuals) <= push_rounding, 0, residuals)

    def residual(self, point: Array, projected: Array) -> Array:
        """Returns F for one z and its x."""
        return self.residuals(point[None], projected[None])[0]

    def project(self, points: Array, widths: Array) -> Array:
        """Returns x for each row z of `points`, each at its own μ."""
        units = self.units[None]
        smoothing = (widths[:, None] * units) ** 2
        return self.smoothed.of_rows(points * units, smoothing) / units


def _scaled_game(game: Problem, params: Tree, value: Tree, matrix: Array) -> _ScaledGame:
    dtype = matrix.dtype
    row_factors, units = _even_scales(game, params, matrix)
    origin = as_vector(params) / units
    matrix = row_factors[:, None] * matrix * units[None]
    strongest_push = float(finfo(dtype).max) ** _STRONGEST_PUSH_POWER

    # The ridge keeps Newton's matrix regular on a face whose constraints are dependent.
    identity = xp.eye(len(matrix), dtype=dtype)
    newton_term = matrix + (ridge(dtype.type(1)) - 1) * identity

    # A projection rounds an entry as coarsely as it does those that it couples with it.
    sizes = _tied(game, params, abs(origin))
    term_sizes = dot(abs(matrix), sizes) + sizes
    return _ScaledGame(
        origin=origin,
        value=xp.clip(row_factors * as_vector(value), -strongest_push, strongest_push),
        matrix=matrix,
        transposed=pinned(matrix.T),
        newton_term=newton_term,
        rounding=RESIDUAL_ROUNDINGS * float(finfo(dtype).eps) * term_sizes,
        units=units,
        smoothed=Smoothed(game, like=params, steps=row_factors * units),
    )


def _first_point(game: Problem, params: Tree, scaled: _ScaledGame) -> Array:
    """Returns the first z. It is w, but beyond a bound that holds an entry, by the field's push."""
    pushed = as_vector(params) - scaled.units * scaled.value
    steps = as_tree(scaled.smoothed.steps, params)
    projected = as_vector(game.project(as_tree(pushed, params), steps))
    return scaled.origin + (pushed - projected) / scaled.units


class _Iterate(NamedTuple):
    """The state along the path, in the units of the `_ScaledGame`.

    Attributes:
        point: z.
        width: μ.
        best: two rows, the z and the x with the least F at μ = 0 so far.
        best_error: the size of that F, beyond its rounding.
        condition: the length of the last matrix's inverse times a random vector.
        iterations: the number of iterations.
    """

    point: Array
    width: Array
    best: Array
    best_error: Array
    condition: Array
    iterations: Array


def _rms(vectors: Array) -> Array:
    """Returns the root mean square along the last axis. NaN counts as infinity."""
    return xp.fmin(xp.sqrt((vectors * vectors).mean(-1)), np.inf)


def _choose_trial(
    trial_errors: Array, trial_widths: Array, error: Array, width: Array
) -> tuple[Array, Array, Array]:
    """Returns the best trial, whether to move to it, and the next μ.

    The best is the deepest cut of μ that stays near the path, or else the least F at the same μ.
    `error` and `width` are the size of F and the μ at the present point.
    """
    judged_widths = xp.maximum(trial_widths, trial_widths[1] / _UNSMOOTHED_STRICTNESS)
    is_near = trial_errors <= _NEAR_PATH * judged_widths
    errors_at_same_width = xp.where(trial_widths == width, trial_errors, np.inf)
    best = xp.where(is_near.any(), xp.argmax(is_near), xp.argmin(errors_at_same_width))

    is_smoothed = width > 0
    needed_gain = xp.where(is_smoothed, _SMOOTHED_GAIN, _UNSMOOTHED_GAIN)
    succeeds = is_near.any() | (trial_errors[best] <= needed_gain * error)
    # With smoothing even a small gain is kept, though μ must still grow.
    moves = succeeds | (is_smoothed & (trial_errors[best] < error))

    # The first μ is as large as F, so that a step which halves F ends near the path.
    wider = xp.where(is_smoothed, _WIDTH_GROWTH * width, error)
    return best, moves, xp.where(succeeds, trial_widths[best], wider)


def _iterate(scaled: _ScaledGame, last: _Iterate) -> _Iterate:
    """Factors Newton's matrix once, and makes all the trials from it."""
    units = scaled.units
    dtype = units.dtype
    linearized = scaled.smoothed.linearize(
        last.point * units,
        smoothing=(last.width * units) ** 2,
        matrix=scaled.newton_term,
    )
    residual = scaled.residual(last.point, linearized.value / units)
    x_by_smoothing = linearized.by_smoothing / units
    residual_by_smoothing = dot(scaled.matrix, x_by_smoothing) - x_by_smoothing

    # The three solutions are Newton's step at the same μ, the tangent of the path, and a measure of
    # the matrix's condition.
    newton_matrix = linearized.product + xp.eye(len(units), dtype=dtype)
    sides = xp.stack([residual, residual_by_smoothing, noise_like(residual, 0)])
    newton_step, tangent, noise_solution = solve_rows(newton_matrix, -sides)

    # Along the path z is about linear in μ², so the tangent is scaled by the relative change of μ².
    width_shares = from_numpy(_WIDTH_SHARES.astype(dtype))
    step_shares = from_numpy(_STEP_SHARES.astype(dtype))
    widths = width_shares * last.width
    points = last.point[None] + step_shares[:, None] * newton_step[None]
    points = points + (width_shares**2 - 1)[:, None] * tangent[None]
    projected = scaled.project(points, widths)
    residuals = scaled.residuals(points, projected)
    chosen, moves, width = _choose_trial(_rms(residuals), widths, _rms(residual), last.width)

    # The first trial has μ = 0, so it is a candidate for the answer whether or not it was chosen.
    unsmoothed_error = _rms(xp.maximum(abs(residuals[0]) - scaled.rounding, 0))
    improves = unsmoothed_error < last.best_error
    return _Iterate(
        point=xp.where(moves, points[chosen], last.point),
        width=width,
        best=xp.where(improves, xp.stack([points[0], projected[0]]), last.best),
        best_error=xp.where(improves, unsmoothed_error, last.best_error),
        condition=norm(noise_solution),
        iterations=last.iterations + 1,
    )


def follow_path(
    game: Problem, params: Tree, value: Tree, matrix: Array, target: Array, wanted: Array
) -> Path:
    """Solves the game whose field is `value` at `params`, and has the Jacobian `matrix`.

    All three are in the problem's own units. It ends when F has fallen to the share `target`, and
    does nothing unless it is `wanted`.
    """
    scaled = _scaled_game(game, params, value, matrix)
    start = _first_point(game, params, scaled)
    initial_error = _rms(scaled.residual(start, scaled.origin))

    def goes_on(last: _Iterate) -> Array:
        is_unsolved = last.best_error > target * initial_error
        return wanted & is_unsolved & (last.iterations < _MOST_ITERATIONS)

    zero = matrix.dtype.type(0)
    first = _Iterate(
        point=start,
        width=zero,  # A warm start needs no smoothing.
        best=xp.stack([start, scaled.origin]),
        best_error=initial_error,
        condition=zero,
        iterations=int32(0),
    )
    last = loop(goes_on, lambda last: _iterate(scaled, last), first)

    point, projected = last.best
    # The change of units rounds, and must not move an entry that has stayed where it was.
    move = xp.where(projected == scaled.origin, 0, projected * scaled.units - as_vector(params))
    return Path(
        move=move,
        solved=last.best_error <= target * initial_error,
        point=point * scaled.units,
        steps=scaled.smoothed.steps,
        condition=last.condition,
    )
