"""The estimate phase: Arnoldi on the Jacobian, for Ritz values to tune for and a Newton step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from megjax._core.problem import Problem
from megjax._core.tree import Tree, combine, norm, reciprocal, subtract
from megjax._linalg.arnoldi import arnoldi, least_squares, orthogonalize
from megjax._linalg.jacobian import Map
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator, jacobian
from megjax._linalg.rows import count_rows, get_row, mix_rows, set_row
from megjax._solver.adaptive.accelerate import Window
from megjax._tuning.ritz import Tuning, retune

# The ridge that keeps Newton's step finite where the Jacobian is singular, as a share of its
# largest entry, is the root of this many epsilons.
_RIDGE = 0.01
# The projection is differentiated this many rounding errors aside.
_ASIDE = 8


class Depth(NamedTuple):
    """The fixed settings of an estimate.

    Attributes:
        passes: of Gram-Schmidt in each Arnoldi step.
        slowest: see `retune`.
    """

    passes: int
    slowest: float | None


class Estimate(NamedTuple):
    """Newton's step, the change in the residual that it predicts, and how Arnoldi ended."""

    move: Tree
    change: Tree
    products: jax.Array
    exhausted: jax.Array


def _aside(point: jax.Array, noise: jax.Array) -> jax.Array:
    info = jnp.finfo(point.dtype)
    return point + noise * (_ASIDE * info.eps * jnp.abs(point) + info.tiny / info.eps).astype(
        noise.dtype
    )


def _natural_product(problem: Problem, params: Tree, value: Tree, operator: Operator) -> Map:
    """Returns the Jacobian of the natural residual, `(I - D) / η + D J`, where D is that of Π."""
    step = problem.step
    if step is None:
        return operator.forward
    # Exactly on a bound, `jnp.clip` has a derivative of ½, which belongs to neither of the faces
    # that meet there. Just aside it has that of one of them.
    moved = combine((1, params), (-step, value))
    aside = jax.tree.map(_aside, moved, noise_like(params, 0))
    face = jacobian(problem.project, aside, problem.project(aside)).forward

    def product(u: Tree) -> Tree:
        kept = face(combine((1, u), (-step, operator.forward(u))))
        return combine((1 / step, subtract(u, kept)))

    return product


def estimate(
    problem: Problem,
    params: Tree,
    value: Tree,
    operator: Operator,
    window: Window,
    tuning: Tuning,
    *,
    depth: Depth,
    max_products: jax.Array,
    target: jax.Array,
    blew_up: jax.Array,
    forget: jax.Array,
    scale: jax.Array,
    unit: jax.Array,
) -> tuple[Estimate, Window, Tuning]:
    """Builds a Krylov basis from the residual, in the window's stack.

    Args:
        problem: the game.
        params: the current point.
        value: the field there.
        operator: the field's Jacobian there.
        window: the remembered bursts, which are overwritten.
        tuning: the belief so far.
        depth: see `Depth`.
        max_products: the most Arnoldi steps.
        target: the share of the linear residual at which they may stop.
        blew_up: whether the last burst raised the residual.
        forget: whether earlier estimates are out of date.
        scale: the reciprocal of the residual.
        unit: a factor that brings the Jacobian within the range of floating point's squares.
    """
    natural = combine((scale, problem.natural(params, value)))
    # The change that a blow-up made is rich in the eigenvalues that the last estimate missed.
    seed = combine((1, natural), (jnp.where(blew_up, 1, 0), get_row(window.rows, window.latest)))
    rows = set_row(window.rows, 0, combine((reciprocal(norm(seed)), seed)))
    product = _natural_product(problem, params, value, operator)
    krylov = arnoldi(
        lambda u: combine((unit, product(u))),
        rows,
        max_products,
        target=target,
        passes=depth.passes,
    )
    tuning = retune(
        tuning, krylov, unit=unit, forget=forget, slowest=depth.slowest, residual_step=problem.step
    )
    _, wanted = orthogonalize(krylov.rows, krylov.steps, natural, 1)
    columns = jnp.where(jnp.isfinite(krylov.columns), krylov.columns, 0)
    peak = jnp.max(jnp.abs(columns))
    ridge = (_RIDGE * jnp.finfo(peak.dtype).eps) ** 0.5 * jnp.where(peak > 0, peak, 1)
    weights = least_squares(krylov, -wanted, ridge)
    predicted = jnp.dot(weights[: count_rows(rows) - 1], columns, precision="highest")
    move, change = (mix_rows(x / scale, krylov.rows) for x in (unit * weights, predicted))
    window = window._replace(rows=krylov.rows)
    return Estimate(move, change, krylov.steps, krylov.exhausted), window, tuning
