"""One call of `auto_meg`.

Every call runs the same program: it measures a few inner products, lets `control` decide, and forms
the new vectors with coefficients that are 0 where a phase has no use for them. With no branch and
no loop, a GPU never has to report to the host.

Under a projection the steps make the natural residual least, and every point is projected before
the loop sees it. So the field is read only inside the set.
"""

import functools

import jax
import jax.numpy as jnp
import optax

from megjax._core.hyperparams import Hyperparams
from megjax._core.rule import Project
from megjax._core.tree import Tree, combine, reciprocal
from megjax._optim.auto.control import (
    FIRST_PROBE,
    LOOK_AHEAD,
    PROPOSAL,
    SECOND_PROBE,
    Control,
    Plan,
    hyperparams_of,
    plan,
)
from megjax._optim.auto.measure import Sample, measure, sum_of_moduli
from megjax._optim.auto.model import Step, best_step
from megjax._optim.entries import displacement
from megjax._optim.state import AutoMegState, select


def _natural(point: Tree, gradient: Tree, step: jax.Array, project: Project) -> Tree:
    """Returns the natural residual `(w - Π(w - η v)) / η`. Where Π moves nothing, that is v."""
    if project is None:
        return gradient
    moved = combine((1, point), (-step, gradient))
    projected = project(moved)
    quotient = combine((-reciprocal(step), jax.tree.map(displacement, point, projected)))
    untouched = jax.tree.map(jnp.equal, projected, moved)
    return jax.tree.map(jnp.where, untouched, gradient, quotient)


def _moved(
    state: AutoMegState, sample: Sample, step: Step, todo: Plan, rate: jax.Array
) -> AutoMegState:
    """Returns the state with its new vectors. `rate` is that of the first probe or look-ahead."""
    first, second, _ = jnp.where(todo.proposes, step.weights, 0)
    momentum = jnp.select([todo.proposes, todo.extragradient], [step.weights[2], 0], 1)
    velocity = combine(
        (momentum, state.velocity),
        (-first * rate, sample.residual),
        (second, sample.offset),
        (jnp.where(todo.extragradient, -rate, 0), sample.gradient),
    )
    predicted = combine((momentum, state.predicted), (first, state.probed), (second, sample.change))
    known = state.anchor, state.gradient
    anchor, gradient = select(todo.accepts, (sample.params, sample.gradient), known)
    return state._replace(
        anchor=combine((1, anchor), (todo.advance, velocity)),
        gradient=combine((1, gradient), (todo.advance, predicted)),
        probed=select(todo.control.phase == SECOND_PROBE, sample.change, state.probed),
        velocity=velocity,
        predicted=predicted,
    )


def _target(state: AutoMegState, sample: Sample, todo: Plan, project: Project) -> Tree:
    """Returns the point at which the next gradient is wanted, from the new vectors."""
    phase, descent = todo.control.phase, state.gradient
    if project is not None:  # A look-ahead follows the field, and a probe the natural residual.
        residual = select(todo.accepts, sample.found, sample.residual)
        descent = select(phase == LOOK_AHEAD, state.gradient, residual)
    descends = (phase == FIRST_PROBE) | (phase == LOOK_AHEAD)
    target = combine(
        (1, state.anchor),
        (jnp.where(descends, -todo.probe_rate, 0), descent),
        (jnp.where(phase == SECOND_PROBE, todo.probe_rate, 0), state.probed),
        (phase == PROPOSAL, state.velocity),
    )
    return target if project is None else project(target)


def _counted(state: AutoMegState, control: Control, todo: Plan, finite: jax.Array) -> AutoMegState:
    """Returns the state with its counters brought up to date. `control` is the one before."""

    def one_more(count: jax.Array, wanted: jax.Array) -> jax.Array:
        return jnp.where(wanted, optax.safe_increment(count), count)

    # A proposal was counted when it was made.
    cut_short = ~finite & (control.phase != PROPOSAL)
    return state._replace(
        count=one_more(state.count, todo.proposes | (control.phase == LOOK_AHEAD) | cut_short),
        num_rejected=one_more(state.num_rejected, todo.rejected),
        dropped_in_a_row=jnp.where(finite, 0, optax.safe_increment(state.dropped_in_a_row)),
        dropped=one_more(state.dropped, ~finite),
    )


def advance(
    gradient: Tree,
    state: AutoMegState,
    params: Tree,
    restart: jax.Array,
    restart_every: jax.Array,
    eps: float,
    project: Project,
) -> tuple[Tree, AutoMegState]:
    """Returns where the params go, and the next state.

    The trees have the dtypes of the state, and `eps` is the machine epsilon of the loop's own.
    """
    control = Control(**state.control)
    age = control.since_restart.astype(restart_every.dtype)
    due = restart | ((restart_every > 0) & (age >= restart_every))
    control = control._replace(since_restart=jnp.where(due, 0, control.since_restart))
    magnitude = sum_of_moduli(gradient, state.count)
    finite = jnp.isfinite(magnitude)
    gradient = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), gradient)
    unit = reciprocal(jnp.where(finite, magnitude, 0) + control.record)

    offset = jax.tree.map(displacement, state.anchor, params)
    params = params if project is None else project(params)  # Adding an update has rounded them.
    found = _natural(params, gradient, control.residual_step, project)
    residual = _natural(state.anchor, state.gradient, control.residual_step, project)
    sample = Sample(params, gradient, finite, offset, found, residual)
    seen, model = measure(sample, state, control, unit, project is None)
    step = best_step(model, control.radius, eps)
    todo = plan(control, seen, step, eps, project is None)

    rate, zero = control.probe_rate, jnp.zeros_like(control.probe_rate)
    hyperparams = select(todo.proposes, hyperparams_of(control, seen, step), state.hyperparams)
    hyperparams = select(todo.extragradient, Hyperparams(rate, rate, zero, zero), hyperparams)
    hyperparams = hyperparams._replace(restart_every=state.hyperparams.restart_every)
    state = _counted(_moved(state, sample, step, todo, rate), control, todo, finite)
    state = state._replace(hyperparams=hyperparams, control=todo.control._asdict())
    return _target(state, sample, todo, project), state


# Compiled once for all optimizers, so that a loop outside `jit` is quick too.
advance_free = jax.jit(functools.partial(advance, project=None), static_argnames="eps")
