"""The accelerate phase: a burst of MEG, then the best combination of recent bursts.

A burst moves the params by u and the residual by c, and on an affine field `c = J u`. The *window*
keeps such pairs with the c's orthonormal, so the combination that leaves the least residual is
read off from inner products. This is truncated GCR, with MEG as its polynomial preconditioner. It
finds the slow modes that a short Arnoldi run cannot see, for one evaluation a burst.

The pairs share their memory with the Arnoldi basis: of p pairs, c is row j and u is row `p + j`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from megjax._core.control import repeat
from megjax._core.hyperparams import Hyperparams
from megjax._core.problem import Problem
from megjax._core.rule import commit, glide
from megjax._core.solution import Scaling
from megjax._core.tree import Tree, combine, divide, multiply, scaled_norms, subtract
from megjax._linalg.rows import count_rows, mix_part, part_dots, set_row
from megjax._solver.adaptive.line_search import Point, Proposal
from megjax._solver.scaling import preconditioned, scaled

# Each pair costs a few passes over memory in every round, and more than this many gain little.
MOST_PAIRS = 16


class Window(NamedTuple):
    """The stack of vectors, which of its pairs are in use, and which is the newest."""

    rows: Tree
    filled: jax.Array
    latest: jax.Array


def new_window(rows: Tree) -> Window:
    """Returns an empty window on `rows`."""
    return Window(rows, jnp.zeros(min(count_rows(rows) // 2, MOST_PAIRS), bool), jnp.int32(0))


def _nearest_pair(window: Window, change: Tree) -> tuple[Tree, Tree, jax.Array]:
    """Returns the known pair (u, c) whose c is nearest to `change`, and its coordinates."""
    pairs = window.filled.size
    changes, moves = range(pairs), range(pairs, 2 * pairs)
    weights = jnp.where(window.filled, part_dots(window.rows, changes, change), 0)
    return mix_part(weights, window.rows, moves), mix_part(weights, window.rows, changes), weights


def _choose_slot(filled: jax.Array, latest: jax.Array, weights: jax.Array) -> tuple[jax.Array, ...]:
    """Takes the first empty slot, or else that of the pair which the new one owes least to."""
    index = jnp.arange(filled.size, dtype=jnp.int32)
    worth = jnp.where(index == latest, jnp.inf, jnp.abs(weights))
    slot = jax.lax.argmin(jnp.where(filled, worth, -1), 0, jnp.int32)
    return filled | (index == slot), slot


def _remember(window: Window, move: Tree, change: Tree, scale: jax.Array) -> Window:
    """Adds a pair. `scale` brings `change` near 1."""
    known_move, known_change, weights = _nearest_pair(window, change)
    move, change = subtract(move, known_move), subtract(change, known_change)
    size, length = scaled_norms(scale, change, move)
    factor = jnp.where(jnp.isnan(length), 0, scale / size)
    filled, slot = _choose_slot(window.filled, window.latest, weights)

    # A loop keeps XLA from fusing a store with a read of the stack, which would copy all of it.
    def store(turn: jax.Array, rows: Tree) -> Tree:
        vector = combine((factor, optax.tree.where(turn == 0, change, move)))
        return set_row(rows, slot + turn * filled.size, vector)

    return Window(repeat(2, store, window.rows), filled, slot)


def _burst(
    problem: Problem, params: Tree, value: Tree, hyperparams: Hyperparams, steps: jax.Array
) -> tuple[Tree, Tree]:
    """Returns the point after `steps` steps of MEG from rest, and the field there.

    The loop carries the look-ahead point and not the field, which saves passes over memory. The
    last step has no use for one, and hands over the field in its place.
    """
    project = None if problem.projection is None else problem.project

    def look(params: Tree, value: Tree, done: jax.Array) -> Tree:
        ahead = problem.project(combine((1, params), (-hyperparams.extrapolation, value)))
        return optax.tree.where(done == steps, value, ahead)

    def step(i: jax.Array, carry: tuple[Tree, Tree, Tree]) -> tuple[Tree, Tree, Tree]:
        params, ahead, velocity = carry
        velocity = glide(params, velocity, ahead, hyperparams, i == 0)
        pushed = problem.value(ahead)
        params, velocity = commit(params, velocity, pushed, hyperparams, i == 0, project)
        return params, look(params, problem.value(params), i + 1), velocity

    first = params, look(params, value, jnp.int32(0)), optax.tree.zeros_like(params)
    return repeat(steps, step, first)[:2]


def accelerate(
    problem: Problem,
    scaling: Scaling | None,
    params: Tree,
    value: Tree,
    natural: Tree,
    window: Window,
    hyperparams: Hyperparams,
    steps: jax.Array,
    scale: jax.Array,
) -> tuple[Proposal, Window]:
    """Runs a burst on `problem`, in the coordinates of `scaling`, which all other arguments have.

    `scale` is the reciprocal of the norm of `natural`.
    """
    if scaling is None:
        last, value_last = _burst(problem, params, value, hyperparams, steps)
    else:  # The same steps in the problem's own units need one factor for each entry, and not two.
        start, pull = (multiply(x, scaling.params) for x in (params, value))
        found = _burst(preconditioned(problem, scaling), start, pull, hyperparams, steps)
        last, value_last = (divide(x, scaling.params) for x in found)
    after = scaled(problem, scaling, problem.step).natural(last, value_last)
    (stepped,) = scaled_norms(scale, after)
    window = _remember(window, subtract(last, params), subtract(after, natural), scale)
    move, change, _ = _nearest_pair(window, combine((-1, natural)))
    stay = Point(params, value, jnp.ones_like(stepped))
    fallback = optax.tree.where(stepped < 1, Point(last, value_last, stepped), stay)
    return Proposal(fallback, move, change, steps, stepped), window
