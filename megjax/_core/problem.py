"""A game as the solvers see it: a checked field, a proximal map, and the residual of the two."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from megjax._backend.arrays import xp
from megjax._backend.control import when
from megjax._backend.staging import stage
from megjax._core.checks import cast_like, check_callable, check_like, tracing
from megjax._core.fields import Field, as_function, call_field
from megjax._core.fixed_entries import without_fixed_entries
from megjax._core.multipliers import player_marks
from megjax._core.projection import Terms, apply_terms, as_terms, replace_entry, tie_scales
from megjax._core.sets import Simplex
from megjax._core.smoothing import apply_smoothed
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    divide,
    each,
    epsilon,
    finfo,
    flatten,
    multiply,
    norm,
    peak,
    reciprocal,
    select,
    subtract,
    widen,
)

# The slope is measured over this share of the params' length: local, yet far above rounding.
SECANT_SHARE = 0.01
# A change in the field of fewer rounding errors than this says nothing of its slope.
_CLEAR_CHANGE = 100
# `η v` may exceed the params by this factor, which leaves float32 four of their digits.
_MOST_CROSSINGS = 1e3


def _never_still(w: Array, v: Array, moved: Array) -> Array:
    """Where a step has rounded away, takes the least that shows whether a bound blocks it."""
    return xp.where(moved == w, w - xp.sign(v) * cast(epsilon(w) * abs(w), w.dtype), moved)


def real_like(leaf: Any) -> np.dtype:
    """Returns the dtype of a leaf's sizes and steps."""
    return np.dtype(np.float64 if finfo(leaf.dtype).bits > 32 else np.float32)


def _negligible_step(leaf: Array) -> Array:
    """Not 0, by which a proximal map may divide, nor so small that a weight times it would be."""
    info = finfo(real_like(leaf))
    return xp.zeros_like(leaf, real_like(leaf)) + info.tiny / info.eps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The game `rows ⊙ v(columns ⊙ u)`, as a pytree whose leaves are the arrays that it needs.

    Attributes:
        field: maps params to the value, whether the losses are numbers or None, and the aux.
        prox: maps params and a step for each entry to the proximal point. A projection ignores
            the steps. None if the game has neither.
        tie: averages real values over each group of entries that `prox` couples, and that must
            therefore share a step. None if it couples none.
        players: marks the entries that are not multipliers. None if there are no multipliers.
        preconditioner: maps a residual and params to about the inverse Jacobian's product with it.
        smoothed: `prox` with a further argument, the smoothing of each entry. None unless the
            method follows a smoothed path.
        step: the η of the natural residual, once `with_step` has chosen it.
        columns: the unit of each unknown, or None for 1.
        rows: the factor on each entry of the field, or None for 1.
        heeds_losses: whether the field is NaN wherever a loss is. None for never.
        nonsmooth: whether `prox` may depend on its steps.
        nearest: whether the nearest zero is wanted, even if the players would leave it.
    """

    field: Callable[[Tree], tuple[Tree, Any, Any]]
    prox: Callable[[Tree, Tree], Tree] | None = None
    tie: Callable[[Tree], Tree] | None = None
    players: Tree = None
    preconditioner: Callable[[Tree, Tree], Tree] | None = None
    smoothed: Callable[[Tree, Tree, Tree], Tree] | None = None
    # Only a game without `prox` has no step, and nothing reads it there.
    step: Array = None  # type: ignore[assignment]
    columns: Tree = None
    rows: Tree = None
    heeds_losses: Array | None = None
    nonsmooth: bool = dataclasses.field(default=False, metadata={"static": True})
    nearest: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def is_equations(self) -> bool:
        """Whether any zero of the field will do, so that its order and signs mean nothing."""
        return self.nearest and self.prox is None

    @property
    def work(self) -> float:
        """About how many numbers could be read from memory in the time of one evaluation."""
        return float(self.field.program.work)  # type: ignore[attr-defined]

    def value(self, params: Tree) -> Tree:
        """Evaluates the field."""
        value, inside, _ = self.field(multiply(params, self.columns))
        if (heeds_losses := self.heeds_losses) is not None:
            value = each(lambda v: xp.where(inside | ~heeds_losses, v, np.nan), value)
        return multiply(value, self.rows)

    def preconditioner_at(self, params: Tree) -> Callable[[Tree], Tree] | None:
        """Returns the preconditioner as a linear map in the problem's coordinates, or None."""
        own, point = self.preconditioner, multiply(params, self.columns)
        if own is None:
            return None
        return lambda residual: divide(own(divide(residual, self.rows), point), self.columns)

    def tied(self, values: Tree) -> Tree:
        """Applies `tie`, if there is one."""
        return values if self.tie is None else self.tie(values)

    def split(self, values: Tree) -> tuple[Tree, Tree]:
        """Returns the players' entries of `values` and the multipliers', each with 0 elsewhere."""
        own = each(lambda x, p: xp.where(p, x, 0), values, self.players)
        return own, each(lambda x, p: xp.where(p, 0, x), values, self.players)

    def own_steps(self, params: Tree, step: Any) -> Tree:
        """Turns one step, or one for each entry, into those of the user's own `prox`."""
        if not self.nonsmooth:
            return None
        if step is None:
            return each(_negligible_step, params)
        if flatten(step)[1] != flatten(params)[1]:
            step = each(lambda _: step, params)
        steps = each(
            lambda w, s: xp.zeros_like(w, real_like(w)) + cast(s, real_like(w)), params, step
        )
        return multiply(multiply(steps, self.rows), self.columns)

    def project(self, params: Tree, step: Any = None) -> Tree:
        """Returns the proximal point for a `step`, or without one the nearest feasible point."""
        if self.prox is None:
            return params
        found = self.prox(multiply(params, self.columns), self.own_steps(params, step))
        return divide(found, self.columns)

    def natural(self, params: Tree, value: Tree) -> Tree:
        """Returns the natural residual vector, which vanishes at solutions: `v`, if Π is idle."""
        if self.prox is None:
            return value
        moved = combine((1, params), (-self.step, value))
        moved = each(_never_still, params, value, moved)
        projected = self.project(moved, self.step)
        quotient = combine((1 / self.step, subtract(params, projected)))
        # Where Π moves nothing, the quotient equals `v` in exact arithmetic. But forming `w - η v`
        # rounds off the last digits of a small `v`, so take `v` itself there.
        return each(lambda p, m, v, q: xp.where(p == m, v, q), projected, moved, value, quotient)

    def with_step(self, params: Tree, value: Tree, may_evaluate: Array) -> "Problem":
        """Chooses η as the reciprocal of the field's slope, from one evaluation near `params`.

        A fixed η = 1 would make the residual depend on the field's units: a tiny field rounds away
        in `w - v`, and a huge one swamps `w`. A push that a bound blocks has no say, since the
        slack of a limit can be of any size.
        """

        def nudge(w: Array, v: Array) -> Array:
            least = xp.maximum(SECANT_SHARE * abs(w), finfo(w.dtype).tiny ** 0.5)
            return w - xp.sign(v) * cast(least, w.dtype)

        nudged = self.project(each(nudge, params, value))
        push = each(lambda w, v, moved: xp.where(moved == w, 0, v), params, value, nudged)
        push = select(peak(push) > 0, push, value)
        length, strength = norm(params), norm(push)
        crossing = reciprocal(strength) / reciprocal(length)  # The step that moves by `length`.
        nearby = self.project(combine((1, params), (-crossing * SECANT_SHARE, push)))
        value_nearby = when(may_evaluate, lambda c: (c[0], self.value(c[0])), (nearby, value))[1]
        change = norm(subtract(value_nearby, value))
        distance = norm(subtract(nearby, params))
        measured = (change > _CLEAR_CHANGE * epsilon(params) * strength) & xp.isfinite(change)
        step = xp.where(measured & (distance > 0), distance * reciprocal(change), crossing)
        longest = _MOST_CROSSINGS * xp.maximum(length, 1) * reciprocal(strength)
        return dataclasses.replace(self, step=reciprocal(1 / xp.minimum(step, longest)))


def _call_field(captured: tuple[Field, tuple[Any, ...], bool], params: Tree) -> tuple[Any, ...]:
    value, aux, losses = call_field(captured[0], params, *captured[1:])
    numbers = [~jnp.isnan(widen(loss)) for loss in losses]
    return value, functools.reduce(operator.and_, numbers) if losses else None, aux


def _call_preconditioner(
    captured: tuple[Any, tuple[Any, ...]], residual: Tree, params: Tree
) -> Tree:
    preconditioner, args = captured
    try:
        inspect.signature(preconditioner).bind(residual, params, *args)
    except TypeError as error:
        raise TypeError(
            f"`preconditioner` is called with `(residual, params, *args)`, but: {error}."
        ) from None
    except ValueError:  # It has no signature to compare with.
        pass
    with tracing("preconditioner"):
        found = preconditioner(residual, params, *args)
    what = "the output of `preconditioner`"
    check_like(what, found, params, "It returns a vector, laid out like its residual.")
    return cast_like(what, found, params)


def _for_players(own: Any, residual: Tree, params: Tree, *args: Any) -> Tree:
    return _call_preconditioner((own, args), residual[0], params[0]), residual[1]


def with_prices(preconditioner: Any) -> Any:
    """Extends the players' preconditioner to the pair `(params, multipliers)`, as the identity."""
    check_callable("preconditioner", preconditioner, "preconditioner(residual, params, *args)")
    return jax.tree_util.Partial(_for_players, as_function(preconditioner))


def _call_tie(captured: tuple[Terms, list[str]], values: Tree) -> Tree:
    terms, dtypes = captured
    leaves, structure = flatten(values)
    params = structure.unflatten(x.astype(dtype) for x, dtype in zip(leaves, dtypes, strict=True))
    return tie_scales(terms, params, values)


def _known_terms(projection: Any, prox: Any) -> Terms:
    """Takes optax's projection onto the simplex for `Simplex()`, which can be smoothed."""
    known = replace_entry(projection, optax.projections.projection_simplex, Simplex())
    return as_terms(known, prox)


def make_problem(
    field: Field,
    params: Tree,
    args: Any = (),
    projection: Any = None,
    has_aux: bool = False,
    prox: Any = None,
    preconditioner: Any = None,
) -> Problem:
    """Checks and stages the user's functions. `params` have been through `as_params`."""
    check_callable("field", field, "field(params, *args)")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple of the field's extra arguments, got {type(args).__name__}. "
            "For a single one, write `args=(value,)`."
        )
    staged = stage(_call_field, (as_function(field), tuple(args), bool(has_aux)), params)
    free = Problem(staged, players=player_marks(params))
    if preconditioner is not None:
        check_callable("preconditioner", preconditioner, "preconditioner(residual, params, *args)")
        captured = as_function(preconditioner), tuple(args)
        inverse = stage(_call_preconditioner, captured, params, params)
        free = dataclasses.replace(free, preconditioner=inverse)
    if projection is None and prox is None:
        return free
    terms = _known_terms(projection, prox)
    sizes = jax.tree.map(lambda x: jax.typeof(x).update(dtype=real_like(x)), params)
    # Staging also checks a prefix that leaves every player free.
    proximal = stage(apply_terms, terms, params, sizes if terms.nonsmooth else None)
    if not terms.acts:
        return free
    free = dataclasses.replace(free, field=without_fixed_entries(staged, terms, params))
    dtypes = [leaf.dtype.name for leaf in jax.tree.leaves(params)]
    tie = stage(_call_tie, (terms, dtypes), sizes)
    coupled = None if tie.program.trace.returns_inputs else tie
    return dataclasses.replace(free, prox=proximal, tie=coupled, nonsmooth=terms.nonsmooth)


def with_smoothing(problem: Problem, params: Tree, projection: Any, prox: Any) -> Problem:
    """Adds the smoothed proximal map, if there is one and the params share one real dtype."""
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(params)}
    if problem.prox is None or dtypes not in ({"float32"}, {"float64"}):
        return problem
    smoothed = stage(apply_smoothed, _known_terms(projection, prox), params, params, params)
    if smoothed.output_types is None:
        return problem
    return dataclasses.replace(problem, smoothed=smoothed)
