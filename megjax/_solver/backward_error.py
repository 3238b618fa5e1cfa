"""The backward error: by what share of their size the params must move to explain the residual.

Move every param by a small share of its size, in random directions. The change in an entry of the
field, over that share, is the entry's sensitivity s. The root mean square of `v / s` is then the
same in any units of the params and of the losses, and does not depend on where the run began.

Under a projection, `v / s` becomes `(w - Π(w - η v)) / size` with `η = size / s`. Entries that the
projection couples share their size and their s, and so their η.

It takes only evaluations, so it serves any field and any method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import loop, one_kernel
from megjax._core.problem import Problem
from megjax._core.tree import (
    Tree,
    dimension,
    divide,
    epsilon,
    moduli,
    multiply,
    norm,
    reduce_trees,
    subtract,
)
from megjax._linalg.noise import noise_like
from megjax._solver.floor import uphill
from megjax._solver.run import default_rtol

# One random direction misses some entry's sensitivity by chance, and three seldom do. Of the two
# probes after those, one sets the negligible entries to 0, and one measures the sensitivity there.
_DIRECTIONS = 3
# A mean over many entries could hide one that is wrong, so the worst counts at this share.
_WORST_SHARE = 0.01
# An entry that has shrunk to this many default tolerances of its first size may be a zero, and so
# may one below this many rounding errors of the whole vector.
_SHRUNK, _ROUNDINGS = 100, 16
# If no small move changes the field, a move by this share tells a coarse field from a constant one.
_LONG_SHARE = 0.5


def probing_share(params: Tree) -> float:
    """Returns the length of a probe: far above any accepted error, yet short enough to be local."""
    return epsilon(params) ** (1 / 3)


class Request(NamedTuple):
    """The terms of a measurement.

    Attributes:
        probes: the most evaluations to make.
        enough: a backward error that needs no further probe.
        allowance: the share of its first size that counts as an entry's least size.
        scale: the reciprocal of the residual.
    """

    probes: jax.Array
    enough: jax.Array
    allowance: jax.Array
    scale: jax.Array


class Measured(NamedTuple):
    """A measurement.

    Attributes:
        error: the backward error, or infinity before the first probe.
        response: the change in the field at the first probe, in units of the residual.
        responded: whether any probe changed the field.
        spent: the number of evaluations.
        done: whether further probes are needless.
        zeroed: the residual with the negligible entries set to 0, as a share of that without, if
            that point is better and passes by itself. Otherwise infinity.
    """

    error: jax.Array
    response: jax.Array
    responded: jax.Array
    spent: jax.Array
    done: jax.Array
    zeroed: jax.Array


def unmeasured(zero: jax.Array, done: Any) -> Measured:
    """Returns the measurement before any probe, in the dtype of `zero`."""
    unknown = zero + jnp.inf
    return Measured(unknown, zero, jnp.bool_(False), jnp.int32(0), jnp.asarray(done), unknown)


def _typical_sizes(params: Tree, origin: Tree, units: Tree) -> Tree:
    """Returns the root mean square of both points in `units`, as a size for each entry."""
    units = jax.tree.map(jnp.ones_like, moduli(params)) if units is None else units
    length = norm((divide(params, units), divide(origin, units))) / (2 * dimension(params)) ** 0.5
    return jax.tree.map(
        lambda x, c: length.astype(x.dtype) * c.astype(x.dtype), moduli(params), units
    )


def _errors(
    problem: Problem, point: Tree, value: Tree, size: Tree, slope: Tree, coarse: Any
) -> Tree:
    """Returns each entry's backward error. `slope` is s, and may be 0."""
    strength = moduli(value)
    if problem.tie is None:
        return jax.tree.map(
            lambda v, s: v / jnp.where(v > 0, jnp.maximum(s, v), 1), strength, slope
        )

    # A probe cannot see a sensitivity that the field's own rounding swallows. Taking that much for
    # s makes `η v` so large that its rounding shows in the error, unless the set holds the point.
    unseen = epsilon(point) / probing_share(point)

    def step(size: jax.Array, s: jax.Array, v: jax.Array) -> jax.Array:
        s = jnp.where((s > 0) | coarse, jnp.maximum(s, unseen * v), v)
        return jnp.where(s > 0, s, 1)

    slope = jax.tree.map(step, size, problem.tie(slope), problem.tie(strength))
    pushes = jax.tree.map(
        lambda v, z, s: v / s.astype(v.dtype) * (1 + epsilon(v) * z.real).astype(v.dtype),
        value,
        noise_like(value, _DIRECTIONS),
        slope,
    )
    offsets = subtract(point, problem.project(subtract(point, multiply(pushes, size))))
    return jax.tree.map(lambda x, size: jnp.minimum(x / size, 1), moduli(offsets), size)


@one_kernel
def _review(
    before: Measured, request: Request, sums: Any, worst: Any, size: int, constrained: bool
) -> Measured:
    (*squares, response, zeros, left), spent = sums, before.spent + 1
    error, own = (
        jnp.nan_to_num(
            jnp.maximum(jnp.sqrt(x / size), _WORST_SHARE * peak), nan=jnp.inf, posinf=jnp.inf
        )
        for x, peak in zip(squares, worst, strict=True)
    )
    responded = before.responded | (response != 0)
    unsure = constrained & ~responded & (spent < _DIRECTIONS)
    exhausted = (spent >= request.probes) | (spent >= _DIRECTIONS + jnp.where(zeros > 0, 2, 0))
    passes = (spent > _DIRECTIONS) & (own <= request.enough) & (left <= 1)
    settled = (error <= request.enough) & ~unsure & ((spent != _DIRECTIONS + 1) | passes)
    return Measured(
        error=jnp.where(unsure & exhausted, jnp.inf, error),
        response=jnp.where(spent == 1, jnp.sqrt(response), before.response),
        responded=responded,
        spent=spent,
        done=settled | exhausted,
        zeroed=jnp.where(passes, jnp.sqrt(left), jnp.inf),
    )


def backward_error(
    problem: Problem, params: Tree, value: Tree, origin: Tree, units: Tree, request: Request
) -> tuple[Measured, Tree]:
    """Measures the backward error at `params`, where the field is `value`, in a run from `origin`.

    An entry whose true value is 0 is all error, however small it gets. So the last probes set to 0
    the entries that have become negligible, and an entry of the field may be judged there instead.
    That point is returned too. `units` are the scales of the unknowns, if any are known.
    """
    share, eps, constrained = probing_share(params), epsilon(params), problem.tie is not None
    typical = _typical_sizes(params, origin, units)
    first_sizes = jax.tree.map(lambda x, t: jnp.where(x > 0, x, t), moduli(origin), typical)

    def size_of(w: jax.Array, first: jax.Array) -> jax.Array:
        least = request.allowance.astype(w.dtype) * first + jnp.finfo(w.dtype).tiny ** 0.5
        return jnp.maximum(w, least)

    def is_negligible(w: jax.Array, first: jax.Array, typical: jax.Array) -> jax.Array:
        return (w > 0) & (w <= _SHRUNK * default_rtol(params) * first + _ROUNDINGS * eps * typical)

    size = jax.tree.map(size_of, moduli(params), first_sizes)
    size = size if problem.tie is None else problem.tie(size)
    negligible = jax.tree.map(is_negligible, moduli(params), first_sizes, typical)
    # The first probe goes the other way than that for the floor. A field that jumps at the point
    # cannot fool both.
    downhill = jax.tree.map(jnp.negative, uphill(problem.natural(params, value)))

    def squared(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: (request.scale.astype(x.dtype) * x) ** 2, moduli(tree))

    def probe(carry: tuple[Measured, Tree, Tree, Tree]) -> tuple[Measured, Tree, Tree, Tree]:
        found, base, slope, errors = carry
        count = found.spent
        zeroing, zeroed = count == _DIRECTIONS, count >= _DIRECTIONS
        long = (count == _DIRECTIONS - 1) & ~found.responded & constrained
        length = jnp.where(zeroing, 0, jnp.where(long, _LONG_SHARE, share))
        weight = 1 / jnp.where(zeroed, 1, count + 1).astype(request.scale.dtype)
        direction = optax.tree.where(count == 0, downhill, noise_like(params, count))

        def move(w: jax.Array, shift: jax.Array, negligible: jax.Array) -> jax.Array:
            return jnp.where(zeroed & negligible, 0, w + length.astype(w.dtype) * shift)

        def average(mean: jax.Array, change: jax.Array) -> jax.Array:
            seen = jnp.where(jnp.isfinite(change) & ~zeroing, change / share, 0)
            own = weight.astype(mean.dtype)
            return jnp.where(long, mean, (1 - own) * mean + own * seen)

        point = problem.project(jax.tree.map(move, base[0], multiply(direction, size), negligible))
        value_there = problem.value(point)
        change = moduli(subtract(value_there, base[1]))
        base = optax.tree.where(zeroing, (point, value_there), base)
        slope = jax.tree.map(average, slope, change)
        coarse = constrained and long & (reduce_trees(jax.lax.max, change)[0] > 0)
        own = _errors(problem, base[0], base[1], size, slope, coarse)
        errors = jax.tree.map(
            lambda old, new: jnp.where(zeroed, jnp.fmin(old, new), new), errors, own
        )
        zeros = jax.tree.map(lambda x, like: x.astype(like.dtype), negligible, errors)
        terms = *jax.tree.map(jnp.square, (errors, own)), squared(change), zeros
        sums = reduce_trees(jax.lax.add, *terms, squared(problem.natural(*base)))
        worst = reduce_trees(jax.lax.max, errors, own)
        found = _review(found, request, sums, worst, dimension(params), constrained)
        return found, base, slope, errors

    blank = jax.tree.map(jnp.zeros_like, size)
    first = unmeasured(jnp.zeros_like(request.scale), request.probes <= 0), (params, value)
    found, (point, _), *_ = loop(lambda carry: ~carry[0].done, probe, (*first, blank, blank))
    return found, point
