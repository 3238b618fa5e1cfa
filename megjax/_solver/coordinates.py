"""One way in and one way out: change coordinates, iterate, and change back.

The loop knows nothing of the user's pytree or units. It sees a short list of arrays.
"""

import dataclasses

import jax
import jax.numpy as jnp

from megjax._core.problem import Problem
from megjax._core.solution import Scaling, Solution
from megjax._core.tree import Tree, combine, norm, reciprocal, scaled_norm, subtract
from megjax._solver.adaptive.method import SelfTuning
from megjax._solver.head_start import HeadStart, next_trend
from megjax._solver.loop import complete, finish, start
from megjax._solver.optimizers import FixedOptax
from megjax._solver.packing import packing_of
from megjax._solver.run import Limits, Method, Run

# A field has the wrong sign if its change over a run points against the run's move, with a cosine
# below this. That of a monotone field is never below 0.
_OPPOSED = -0.5
# The change must be at least this share of the first value, well above a sketch's rounding.
_CLEAR_CHANGE = 0.02


def _in_range(x: jax.Array) -> jax.Array:
    """Makes entries that have overflowed large, so that they keep their direction."""
    large = float(jnp.finfo(x.dtype).max) ** 0.75
    return jnp.nan_to_num(x, nan=jnp.nan, posinf=large, neginf=-large)


def _is_reversed(origin: Tree, sketch: Tree, scale: jax.Array, run: Run) -> jax.Array:
    """Returns whether the field fell along the run's way. At `origin` it was `sketch / scale`."""
    params, value = run.unscaled()
    change = jax.tree.map(_in_range, combine((scale, value), (-1, sketch)))
    move = jax.tree.map(_in_range, subtract(params, origin))
    length = norm(change)
    # Unit vectors with a cosine of c have a sum whose square is 2 + 2 c.
    both = combine((reciprocal(norm(move)), move), (reciprocal(length), change))
    return (scaled_norm(both) ** 2 < 1.99 + 2 * _OPPOSED) & (length > _CLEAR_CHANGE)


def _sketch(value: Tree) -> tuple[Tree, jax.Array]:
    """Returns a copy with two digits, which takes little memory, and the factor that it holds."""
    scale = reciprocal(norm(value))
    short = lambda x: x if jnp.iscomplexobj(x) else x.astype(jnp.bfloat16)  # noqa: E731
    return jax.lax.optimization_barrier((jax.tree.map(short, combine((scale, value))), scale))


def _watching_only_the_field(problem: Problem) -> Problem:
    """Keeps `jax.debug_nans` on for the field, while the loop's masked NaNs go unwatched."""
    watching = bool(jax.config.jax_debug_nans)  # type: ignore[attr-defined]
    return dataclasses.replace(problem, field=jax.debug_nans(watching)(problem.field))


def iterate(
    problem: Problem,
    method: Method,
    params: Tree,
    limits: Limits,
    head: HeadStart | None = None,
    record: int = 0,
    progress: bool = False,
) -> tuple[Solution, jax.Array]:
    """Solves a game from `params`. Returns also whether its field seems to have the wrong sign.

    The solution's aux is that at the start.
    """
    # An optax optimizer may treat each leaf in its own way.
    packing = packing_of(params, joins=not isinstance(method, FixedOptax))
    packed = packing.pack(params)
    problem = _watching_only_the_field(packing.problem(problem, packed))
    head = head or HeadStart()
    with jax.debug_nans(False):
        problem, first, aux = start(problem, method, packed, limits, record)
        run, trend, sketch = first, None, _sketch(first.value)
        if isinstance(method, SelfTuning):
            scaling = head.scaling and Scaling(*map(packing.pack, head.scaling))
            trend = None if head.trend is None else jax.vmap(packing.pack)(head.trend)
            trend = trend and jax.tree.map(lambda x, w: x.astype(w.dtype), trend, first.params)
            run = method.begin(problem, run, limits, head._replace(scaling=scaling, trend=trend))
        run = complete(problem, method, run, limits, progress)
        solution = finish(problem, method, run)
        reversed_sign = _is_reversed(first.params, *sketch, run)
        changes = {"params": packing.unpack(solution.params), "aux": aux}
        if run.scaling is not None:
            wide = jax.tree.map(lambda x: x.astype(jnp.float32), run.scaling)
            changes["scaling"] = Scaling(*map(packing.unpack, wide))
        if isinstance(method, SelfTuning):
            move = trend and combine((solution.converged, subtract(solution.params, first.params)))
            trend = next_trend(trend, move, solution.params, method.trend)
            changes["trend"] = jax.vmap(packing.unpack)(trend)
    return dataclasses.replace(solution, **changes), reversed_sign
