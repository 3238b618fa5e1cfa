"""The Jacobian on the active face, for one player or for all, seen through a Krylov basis.

Let D be the projection's derivative at `w - η v`. Its range is the active face, and there
`D = (I + η S)⁻¹`, where S is the bend of the boundary times its multiplier: 0 for a polyhedron. The
second-order conditions concern `J + S`, and `D (I - D) + η D J D = η D (J + S) D` needs no inverse.
So a basis V gives the Ritz values of `J + S` on the span of `D V`, which lies in the face even if
rounding carries V off it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.problem import Problem
from megjax._core.staging import jit
from megjax._core.tree import Tree, combine, dimension, epsilon, norm, peaks, reciprocal, subtract
from megjax._linalg.arnoldi import arnoldi
from megjax._linalg.jacobian import Map, jacobian_product
from megjax._linalg.rows import get_row, row_dots, set_row, zero_rows
from megjax._tuning.estimate import _random_vector

EVERYONE = -1
_PROBES = 12


class _Probe(NamedTuple):
    """What a random vector u with entries of unit variance shows, in the player's own entries.

    Attributes:
        slope: `η |J u| / |u|`.
        drift: how fast `η J u` changes as the player moves along the face.
        kink: how far `D u` jumps when the point moves by about its own uncertainty.
        leak: how much of `D u` falls on the other players.
        length: `|D u|`.
        parts: the inner products of `D u` with the rows of `D V`.
    """

    slope: jax.Array
    drift: jax.Array
    kink: jax.Array
    leak: jax.Array
    length: jax.Array
    parts: jax.Array


class Face(NamedTuple):
    """What was measured for one player, or for all together.

    Attributes:
        residual: the norm of their part of the natural residual.
        unit: the residual that a step across the whole of the params would have.
        offset: the largest move that an entry of their residual calls for, judged by that entry's
            own slope, as a share of each param or of 1 if that is more.
        matrix: `J + S` in an orthonormal basis of the directions that were explored.
        complete: whether those directions span the face.
        degenerate: whether a constraint is on the verge of joining or leaving the active ones.
        shared: whether an active constraint also binds another player.
        noise: the error that rounding may leave in the eigenvalues.
        margin: the same, plus the effect of the point's not being exactly stationary.
    """

    residual: float
    unit: float
    offset: float
    matrix: np.ndarray
    complete: bool
    degenerate: bool
    shared: bool
    noise: float
    margin: float


@functools.partial(jit, static_argnames="steps")
def _explore(problem: Problem, params: Tree, owners: Tree, player: int, steps: int) -> tuple:
    """Returns `V D² Vᵀ`, `η V D (J + S) D Vᵀ`, the probes, residual, offset, η and params' size."""
    eps, size = epsilon(params), jnp.maximum(norm(params), 1)

    def random(index: jax.Array | int) -> Tree:
        return _random_vector(jax.random.fold_in(jax.random.key(0), index), params)

    def own(vector: Tree) -> Tree:
        everyone = player == EVERYONE
        return jax.tree.map(lambda x, i: jnp.where(everyone | (i == player), x, 0), vector, owners)

    value, jacobian = problem.value(params), jacobian_product(problem.value, params)
    # The secant bounds a slope that is steep only here, as that of `√w` near 0, and that would
    # otherwise make any residual look small.
    aside = problem.project(combine((1, params), (size / 100, random(0))))
    secant = norm(subtract(problem.value(aside), value)) / norm(subtract(aside, params))
    slope = jnp.nan_to_num(jnp.fmin(norm(jacobian(random(0))), secant), posinf=0)
    step = reciprocal(jnp.maximum(slope, norm(value) / size))
    problem = dataclasses.replace(problem, step=step)
    natural = problem.natural(params, value)
    moved = combine((1, params), (-step, value))

    def derivative(at: Tree) -> Map:
        return (
            (lambda u: u) if problem.projection is None else jacobian_product(problem.project, at)
        )

    whole_face = derivative(moved)

    def face(u: Tree) -> Tree:
        return own(whole_face(own(u)))

    def product(u: Tree) -> Tree:
        kept = face(u)
        return face(combine((1, subtract(u, kept)), (step, jacobian(kept))))

    def fresh(index: jax.Array | int) -> Tree:
        return face(random(index + 1 + 2 * _PROBES))

    first = fresh(-1)
    rows = set_row(zero_rows(params, steps + 1), 0, combine((reciprocal(norm(first)), first)))
    rows = arnoldi(product, rows, steps, fresh=fresh).rows

    def project_row(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = get_row(rows, index)
        return row_dots(rows, face(face(row))), row_dots(rows, product(row))

    spread = dimension(params) ** 0.5
    stride = eps ** (1 / 3) * size / spread
    doubt = 10 * step * norm(natural) + eps**0.5 * jnp.maximum(norm(moved) / spread, 1)

    def probe(index: jax.Array) -> _Probe:
        u = combine((spread, random(index)))
        # Opposite shifts in pairs, so that one of each pair crosses any nearby kink.
        shift = combine((spread * (1 - 2 * (index % 2)), random(_PROBES + index // 2)))
        pushed = whole_face(own(u))
        kept = own(pushed)
        jumped = own(derivative(combine((1, moved), (doubt, shift)))(own(u)))
        nearby = problem.project(combine((1, params), (stride, face(shift))))
        short = combine((1 / spread, kept))
        change = subtract(jacobian_product(problem.value, nearby)(short), jacobian(short))
        return _Probe(
            slope=step * norm(own(jacobian(combine((1 / spread, u))))),
            drift=step * norm(face(change)) * spread / stride,
            kink=norm(subtract(jumped, kept)),
            leak=norm(subtract(pushed, kept)),
            length=norm(kept),
            parts=row_dots(rows, face(kept)),
        )

    def widen_reach(index: jax.Array, reach: Tree) -> Tree:
        u = jax.tree.map(lambda x, w: x * jnp.maximum(abs(w), 1), random(index), params)
        change = combine((1, subtract(u, whole_face(u))), (step, whole_face(jacobian(u))))
        return jax.tree.map(lambda r, c: jnp.maximum(r, abs(c).astype(r.dtype)), reach, change)

    sizes = jax.tree.map(abs, own(natural))
    reach = jax.lax.fori_loop(0, _PROBES, widen_reach, jax.tree.map(jnp.zeros_like, sizes))
    offsets = jax.tree.map(
        lambda r, c: jnp.where(r > 0, r / c, 0), combine((step / spread, sizes)), reach
    )
    gram, reduced = jax.lax.map(project_row, jnp.arange(steps))
    probes = jax.lax.map(probe, jnp.arange(_PROBES))
    residual = jnp.where(jnp.isfinite(norm(value)), norm(own(natural)), jnp.nan)
    return gram[:, :-1], reduced[:, :-1].T, probes, residual, peaks(offsets)[0], step, size


def measure_face(problem: Problem, params: Tree, owners: Tree, player: int, steps: int) -> Face:
    """Explores one player's face, or that of `EVERYONE`. All players share one compiled program.

    Args:
        problem: the game.
        params: the point.
        owners: laid out like `params`, the number of the player who owns each leaf or each entry.
        player: whose face to explore.
        steps: the size of the basis.
    """
    found = _explore(problem, params, owners, player, steps)
    gram, reduced, probes, residual, offset, step, size = jax.tree.map(
        lambda x: np.asarray(x, np.float64), found
    )
    eps = epsilon(params)
    weights, vectors = np.linalg.eigh(np.nan_to_num(gram))
    # Where D leaves little of the basis, normalizing it would mostly amplify rounding.
    on_face = weights > min(30 * eps**0.5, 0.1)
    basis = vectors[:, on_face] / np.sqrt(weights[on_face])
    with np.errstate(invalid="ignore"):
        matrix = basis.T @ reduced @ basis
    # A direction that the basis lacks would hold about 1 / rank of the probes' squared length.
    whole = np.sum(probes.length**2)
    missed = whole - np.sum((probes.parts[:, :-1] @ basis) ** 2)
    scale = np.fmax(np.nan_to_num(probes.slope, posinf=0).max(), np.abs(matrix).max(initial=0))
    noise = eps**0.5 * scale + (0 if problem.projection is None else 100 * eps)
    # Kantorovich's condition: the eigenvalues must outlast the move to the exact stationary point.
    # Without it, `w³` would pass for a minimum at every small positive w.
    distance = step * residual
    margin = noise + 2 * np.sqrt(probes.drift.max() * distance) + 100 * distance / size
    return Face(
        residual=float(residual),
        unit=float(size / step),
        offset=float(offset),
        matrix=matrix / step,
        complete=bool(missed <= 0.02 * whole / max(len(matrix), 1)),
        degenerate=not probes.kink.max() < 0.1,
        shared=bool(probes.leak.max() > 10 * eps**0.5),
        noise=float(noise / step),
        margin=float(margin / step),
    )
