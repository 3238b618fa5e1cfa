"""The fallback's steps: extragradient with a backtracking step, which solves every monotone game.

From w, it looks ahead to `y = Π(w - s v(w))`, and moves to `Π(w - s v(y))`.
"""

from typing import NamedTuple

from megjax._backend.arrays import xp
from megjax._backend.control import loop
from megjax._backend.stepping import compiled_once_earned
from megjax._core.problem import Problem
from megjax._core.tree import Array, Tree, combine, finfo, int32, scaled_norm, select, subtract
from megjax._solver.run import TURNS_BEFORE_COMPILING

# A step s is taken if `s |v(y) - v(w)|` is at most this share of `|y - w|`. Any share below 1
# brings a monotone game's iterate nearer to every solution.
_SAFE = 0.9
# The next step aims at this share, so that it is seldom refused.
_AIMED = 0.7
# A step shrinks by at most this factor, as it does when it meets a NaN. It at most doubles.
LEAST_GROWTH = 0.1


def grown(step: Array, factor: Array) -> Array:
    """Returns `step * factor`, kept far enough from overflow to grow again."""
    return xp.minimum(step * factor, finfo(step.dtype).max / 8)


class Stretch(NamedTuple):
    """A stretch of steps.

    Attributes:
        params, value: the iterate, and the field there.
        mean: the step-weighted mean of the look-ahead points.
        weight: the sum of the steps taken.
        step: the step size to try next.
        tries: the number of steps tried.
        ended: whether the steps are spent, or the tolerance looks met.
    """

    params: Tree
    value: Tree
    mean: Tree
    weight: Array
    step: Array
    tries: Array
    ended: Array


@compiled_once_earned(turns=TURNS_BEFORE_COMPILING)
def extragradient(
    game: Problem, params: Tree, value: Tree, step: Array, most: Array, aim: Array, scale: Array
) -> Stretch:
    """Tries up to `most` steps, or until the residual times `scale` has fallen to `aim`."""

    def try_step(last: Stretch) -> Stretch:
        params, value, step = last.params, last.value, last.step
        ahead = game.project(combine((1, params), (-step, value)), step)
        value_ahead = game.value(ahead)
        new_params = game.project(combine((1, params), (-step, value_ahead)), step)
        new_value = game.value(new_params)

        # `speed` is `|y - w| / s`, and `bend` is `|v(y) - v(w)|`.
        bend = scaled_norm(subtract(value_ahead, value), scale)
        if game.prox is None:
            speed = scaled_norm(value, scale)
            residual = scaled_norm(new_value, scale)
            finite = xp.isfinite(bend + residual)
        else:
            speed = scaled_norm(combine((1 / step, subtract(params, ahead))), scale)
            # This is never below the natural residual, and takes no further projection.
            residual = speed * xp.maximum(step / game.step, 1)
            # A push against a bound can be of any size, so only the change must be in range.
            finite = xp.isfinite(bend + scaled_norm(subtract(new_value, value), scale))
        taken = finite & (bend <= _SAFE * speed)
        growth = xp.fmax(xp.fmin(_AIMED * speed / bend, 2), LEAST_GROWTH)

        weight = last.weight + step
        mean = combine((1, last.mean), (step / weight, subtract(ahead, last.mean)))
        tries = last.tries + 1
        return Stretch(
            params=select(taken, new_params, params),
            value=select(taken, new_value, value),
            mean=select(taken, mean, last.mean),
            weight=select(taken, weight, last.weight),
            step=grown(step, xp.where(finite, growth, LEAST_GROWTH)),
            tries=tries,
            ended=(taken & (residual <= aim)) | (tries >= most),
        )

    first = Stretch(
        params=params,
        value=value,
        mean=params,
        weight=step.dtype.type(0),
        step=step,
        tries=int32(0),
        ended=most <= 0,
    )
    return loop(lambda stretch: ~stretch.ended, try_step, first)
