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
# If it is returned as it is, and not as 0, it must have shrunk further.
_SHRUNK_IF_KEPT = 10
# If no small move changes the field, a move by this share tells a coarse field from a constant one.
_LONG_SHARE = 0.5
# Two digits of each entry's error are enough to carry from probe to probe.
_ERROR_DTYPE = jnp.bfloat16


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


class _Magnitudes(NamedTuple):
    """Each entry's size, and whether it is so small that its true value may be 0."""

    size: Tree
    negligible: Tree


def _magnitudes(
    params: Tree, origin: Tree, units: Tree, typical: Any, allowance: Any, snaps: bool
) -> _Magnitudes:
    """`typical` is the root mean square of the params in `units`, the scales of the unknowns."""
    shrunk = (_SHRUNK if snaps else _SHRUNK_IF_KEPT) * default_rtol(params)
    rounded = _ROUNDINGS * epsilon(params)

    def leaf(w: jax.Array, first: jax.Array, unit: jax.Array) -> _Magnitudes:
        usual = typical.astype(w.dtype) * unit.astype(w.dtype)
        first = jnp.where(first > 0, first, usual)
        least = allowance.astype(w.dtype) * first + jnp.finfo(w.dtype).tiny ** 0.5
        return _Magnitudes(jnp.maximum(w, least), (w > 0) & (w <= shrunk * first + rounded * usual))

    sizes = jax.tree.map(leaf, moduli(params), moduli(origin), units)
    return jax.tree.transpose(
        jax.tree.structure(params), jax.tree.structure(_Magnitudes(0, 0)), sizes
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


# The measurement so far, the params, the field, and each entry's sensitivity and error.
_Carry = tuple[Measured, Tree, Tree, Tree, Tree]


def backward_error(
    problem: Problem,
    params: Tree,
    value: Tree,
    origin: Tree,
    units: Tree,
    request: Request,
    snaps: bool,
) -> tuple[Measured, Tree]:
    """Measures the backward error at `params`, where the field is `value`, in a run from `origin`.

    An entry whose true value is 0 is all error, however small it gets. So the last probes set to 0
    the entries that have become negligible, and an entry of the field may be judged there instead.
    If it `snaps`, that point is returned in place of `params` where it is better and passes alone.
    `units` are the scales of the unknowns, if any are known.
    """
    share, constrained = probing_share(params), problem.tie is not None
    units = jax.tree.map(jnp.ones_like, moduli(params)) if units is None else units
    both = jax.tree.map(jnp.maximum, *(moduli(divide(x, units)) for x in (params, origin)))
    typical = norm(both) / dimension(params) ** 0.5

    def squared(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: (request.scale.astype(x.dtype) * x) ** 2, moduli(tree))

    def probe(carry: _Carry) -> _Carry:
        # The barrier keeps XLA from storing, outside the loop, what is cheap to work out again.
        (found, params, value, slope, errors), (start, unit) = jax.lax.optimization_barrier(
            (carry, (origin, units))
        )
        size, negligible = _magnitudes(params, start, unit, typical, request.allowance, snaps)
        size = size if problem.tie is None else problem.tie(size)
        count = found.spent
        zeroing, zeroed = count == _DIRECTIONS, count >= _DIRECTIONS
        long = (count == _DIRECTIONS - 1) & ~found.responded & constrained
        length = jnp.where(zeroing, 0, jnp.where(long, _LONG_SHARE, share))
        weight = 1 / jnp.where(zeroed, 1, count + 1).astype(request.scale.dtype)
        # The first probe goes the other way than that for the floor. A field that jumps at the
        # point cannot fool both.
        noise = noise_like(params, count)
        downhill = jax.tree.map(jnp.negative, uphill(problem.natural(params, value), noise))
        shift = multiply(optax.tree.where(count == 0, downhill, noise), size)

        def moved(length: Any) -> Tree:
            def leaf(w: jax.Array, shift: jax.Array, negligible: jax.Array) -> jax.Array:
                return jnp.where(zeroed & negligible, 0, w + jnp.asarray(length, w.dtype) * shift)

            return problem.project(jax.tree.map(leaf, params, shift, negligible))

        def average(mean: jax.Array, change: jax.Array) -> jax.Array:
            seen = jnp.where(jnp.isfinite(change) & ~zeroing, change / share, 0)
            own = weight.astype(mean.dtype)
            return jnp.where(long, mean, (1 - own) * mean + own * seen)

        def better(old: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.where(zeroed, jnp.fmin(old.astype(new.dtype), new), new)

        value_there = problem.value(moved(length))
        change = moduli(subtract(value_there, value))
        base = optax.tree.where(zeroed, moved(0), params)
        value = optax.tree.where(zeroing, value_there, value)
        slope = jax.tree.map(average, slope, change)
        coarse = constrained and long & (reduce_trees(jax.lax.max, change)[0] > 0)
        own = _errors(problem, base, value, size, slope, coarse)
        errors = jax.tree.map(better, errors, own)
        zeros = jax.tree.map(lambda x, like: x.astype(like.dtype), negligible, errors)
        terms = *jax.tree.map(jnp.square, (errors, own)), squared(change), zeros
        sums = reduce_trees(jax.lax.add, *terms, squared(problem.natural(base, value)))
        worst = reduce_trees(jax.lax.max, errors, own)
        found = _review(found, request, sums, worst, dimension(params), constrained)
        params = optax.tree.where(found.zeroed <= 1, base, params) if snaps else params
        return found, params, value, slope, optax.tree.cast(errors, _ERROR_DTYPE)

    slope = jax.tree.map(jnp.zeros_like, moduli(params))
    nothing = unmeasured(jnp.zeros_like(request.scale), request.probes <= 0)
    first = nothing, params, value, slope, optax.tree.cast(slope, _ERROR_DTYPE)
    return loop(lambda carry: ~carry[0].done, probe, first)[:2]
