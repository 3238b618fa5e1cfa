"""Solves a linearized game together with its bounds, by Newton's method along a smoothed path.

The unknown is a point z outside or inside the set, and the params are `x = Π(z)`. The game with the
field `v + J (x - w)` is solved where `F = v + J (x - w) + (z - x) / η` vanishes. Π has corners, at
which Newton's method can cycle. So if it does not gain, Π is smoothed over a width μ, and μ is then
cut as fast as F can be kept small beside it. All this takes no evaluation of the field.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._backend.control import loop, pinned, repeat, vary_like
from megjax._core.problem import Problem
from megjax._core.tree import Array, Tree, finfo, norm, reciprocal
from megjax._linalg.dense import as_tree, as_vector, solve_rows
from megjax._linalg.linear import ridge
from megjax._linalg.noise import noise_like

# Each iteration tries these pairs: the share of μ that is kept, and the share of Newton's step.
_LADDER = np.array([(0, 1), (0.01, 1), (0.1, 1), (0.3, 1), (0.6, 1), (1, 1), (1, 0.4), (1, 0.1)])
# A point is near the path if F is within this share of μ. A step gains if it leaves as much of F.
_NEAR = 0.5
# If a step leaves this share of F or more, the corners are too sharp, and μ grows by this factor.
_IDLE, _WIDENS = 0.8, 4
# A monotone game takes 5 to 60 iterations, and any other may have no path to an answer.
_MOST_ITERATIONS = 100
# These passes of Ruiz's iteration bring rows that differ by 1e8 within a factor of about three.
_PASSES = 4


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


def _on_vectors(smoothed: Any, like: Tree, steps: Array) -> Any:
    def function(point: Array, smoothing: Array) -> Array:
        return as_vector(smoothed(*(as_tree(x, like) for x in (point, steps, smoothing))))

    return function


@jit
def _project_rows(smoothed: Any, like: Tree, steps: Array, points: Array, smoothing: Array) -> Any:
    return jax.vmap(_on_vectors(smoothed, like, steps))(points, smoothing)


@jit
def _linearize(smoothed: Any, like: Tree, steps: Array, at: Any, rows: Array) -> Any:
    """Returns x, its derivative by z times each of the `rows`, and that by `log(smoothing)`."""
    value, tangent = jax.linearize(_on_vectors(smoothed, like, steps), *at)
    nothing = xp.zeros_like(at[0])
    return value, jax.vmap(lambda row: tangent(row, nothing))(rows), tangent(nothing, at[1])


class Smoothed(NamedTuple):
    """The game's smoothed proximal map, on vectors in the problem's own units."""

    game: Problem
    like: Tree
    steps: Array

    def _call(self, function: Any, *inputs: Any) -> Any:
        own: Any = self.game.smoothed
        if xp.stepping:
            return own.through(function, self.like, self.steps, *inputs)
        return function.__wrapped__(own, self.like, self.steps, *inputs)

    def of_rows(self, points: Array, smoothing: Array) -> Array:
        """Applies the map to each row."""
        return self._call(_project_rows, points, smoothing)

    def linearize(self, point: Array, smoothing: Array, rows: Array) -> tuple[Array, Array, Array]:
        """See `_linearize`."""
        return self._call(_linearize, (point, smoothing), rows)


def _tied(game: Problem, like: Tree, values: Array) -> Array:
    return as_vector(game.tied(as_tree(values, like)))


def _even_scales(game: Problem, like: Tree, matrix: Array) -> tuple[Array, Array]:
    """Returns factors on the rows and the columns that give them all a length near 1."""

    def improve(_: Array, factors: Array) -> Array:
        scaled = factors[0][:, None] * abs(matrix) * factors[1][None]
        # Sums of moduli cannot overflow where sums of squares would.
        excess = (-xp.log(reciprocal(scaled.sum(axis))) for axis in (1, 0))
        # Coupled entries share the geometric mean, beside which neither end is rounded away.
        return factors * xp.exp(-xp.stack([_tied(game, like, x) for x in excess]) / 2)

    ones = vary_like(xp.ones((2, len(matrix)), matrix.dtype), matrix)
    rows, columns = repeat(_PASSES, improve, ones)
    return rows, columns


class _Iterate(NamedTuple):
    """The state along the path, with even rows and columns.

    Attributes:
        point: z.
        width: μ.
        best: the z, and under it the x, with the least F at μ = 0 so far.
        least: that F, beyond its rounding.
        response: the length of the last matrix's inverse times a random vector.
        count: the number of iterations.
    """

    point: Array
    width: Array
    best: Array
    least: Array
    response: Array
    count: Array


def _rms(vectors: Array) -> Array:
    return xp.fmin(xp.sqrt((vectors * vectors).mean(-1)), np.inf)


def _next_rung(errors: Array, widths: Array, width: Array, error: Array) -> tuple[Array, ...]:
    """Returns which trial to take, whether to take it, and the next μ.

    The deepest cut that stays near the path is taken, or else the best step at the same μ.
    """
    near = errors <= _NEAR * xp.maximum(widths, widths[1] / 10)
    at_same_width = xp.where(widths == width, errors, np.inf)
    rung = xp.where(near.any(), xp.argmax(near), xp.argmin(at_same_width))
    gained = errors[rung] <= xp.where(width > 0, _IDLE, _NEAR) * error
    wider = xp.where(width > 0, _WIDENS * width, error)
    taken = near.any() | gained | ((width > 0) & (errors[rung] < error))
    return rung, taken, xp.where(near.any() | gained, widths[rung], wider)


def follow_path(
    game: Problem, params: Tree, value: Tree, matrix: Array, target: Array, wanted: Array
) -> Path:
    """Solves the game whose field is `value` at `params`, and has the Jacobian `matrix`.

    All three are in the problem's own units. It ends when F has fallen to the share `target`, and
    does nothing unless it is `wanted`.
    """
    eps, size, dtype = float(finfo(matrix.dtype).eps), len(matrix), matrix.dtype
    rows, columns = _even_scales(game, params, matrix)
    steps = rows * columns
    smoothed, step_tree = Smoothed(game, params, steps), as_tree(steps, params)
    # A greater push changes no answer, and its square would overflow.
    strongest = float(finfo(dtype).max) ** 0.4
    offset = xp.clip(rows * as_vector(value), -strongest, strongest)
    # Where a bound holds an entry, z starts beyond it by the field's push. Elsewhere it is w.
    pushed = as_vector(params) - columns * offset
    beyond = pushed - as_vector(game.project(as_tree(pushed, params), step_tree))

    origin = as_vector(params) / columns
    matrix = rows[:, None] * matrix * columns[None]
    identity = xp.eye(size, dtype=dtype)
    # The ridge keeps Newton's matrix regular on a face whose constraints are dependent.
    less_identity = matrix + (ridge(dtype.type(1)) - 1) * identity
    kept, shares = _LADDER.T.astype(dtype)
    transposed = pinned(matrix.T)
    # A projection rounds an entry as coarsely as it does those that it couples with it.
    sizes = _tied(game, params, abs(origin))
    terms = xp.dot(abs(matrix), sizes, precision="highest") + sizes

    def residuals(points: Array, found: Array) -> Array:
        change = xp.dot(found - origin[None], transposed, precision="highest")
        total = offset[None] + change + (points - found)
        # A huge push that a bound holds leaves its rounding, which must not drown the rest.
        return xp.where(abs(total) <= 4 * eps * abs(offset)[None], 0, total)

    def iterate(last: _Iterate) -> _Iterate:
        point, width = last.point, last.width
        # The derivative D of a proximal map is symmetric, so it can be applied to rows.
        found, bent, drift = smoothed.linearize(
            point * columns, (width * columns) ** 2, less_identity
        )
        residual, drift = residuals(point[None], (found / columns)[None])[0], drift / columns
        by_width = xp.dot(matrix, drift, precision="highest") - drift
        sides = xp.stack([residual, by_width, noise_like(residual, 0)])
        newton, tangent, probe = solve_rows(bent + identity, -sides)

        # Along the path z is about linear in μ², so the tangent is taken by that.
        widths = kept * width
        points = point[None] + shares[:, None] * newton[None]
        points = points + (kept**2 - 1)[:, None] * tangent[None]
        smoothing = (widths[:, None] * columns[None]) ** 2
        trials = smoothed.of_rows(points * columns[None], smoothing) / columns[None]
        errors = residuals(points, trials)
        rung, taken, width = _next_rung(_rms(errors), widths, width, _rms(residual))

        left = _rms(xp.maximum(abs(errors[0]) - 4 * eps * terms, 0))
        better = left < last.least
        return _Iterate(
            point=xp.where(taken, points[rung], point),
            width=width,
            best=xp.where(better, xp.stack([points[0], trials[0]]), last.best),
            least=xp.where(better, left, last.least),
            response=norm(probe),
            count=last.count + 1,
        )

    start = origin + beyond / columns
    initial = _rms(residuals(start[None], origin[None])[0])

    def goes_on(last: _Iterate) -> Array:
        return wanted & (last.least > target * initial) & (last.count < _MOST_ITERATIONS)

    zero = dtype.type(0)
    first = _Iterate(start, zero, xp.stack([start, origin]), initial, zero, np.int32(0))
    last = loop(goes_on, iterate, first)
    point, found = last.best
    move = xp.where(found == origin, 0, found * columns - as_vector(params))
    return Path(move, last.least <= target * initial, point * columns, steps, last.response)
