"""Muon with a look-ahead, for games between neural networks."""

import functools
import math
from typing import Any

import jax
import numpy as np
import optax
from jax.typing import ArrayLike
from optax.contrib import MuonDimensionNumbers

from megjax._core.hyperparams import check_hyperparam
from megjax._core.tree import Tree, combine
from megjax._optim.arguments import in_range
from megjax._optim.extrapolation import extrapolated
from megjax._optim.players import called_on, decay_mask, for_each_array

# A matrix with a side of at most this has too few directions for Muon to even out.
_THINNEST = 4
# The root mean square of a step of Muon, over the rate. Adam's is about this under noise.
_STEP_SIZE = 0.4


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Splits the axes into rows and columns, where that leaves the matrix nearest to a square.

    Libraries order a layer's axes differently, but all keep its inputs together and its outputs
    together. This finds the split between them in the usual layers without knowing the order:
    (3, 3, 64, 128) gives 576 × 128, (128, 64, 3, 3) gives 128 × 576, and the (512, 8, 64) and
    (8, 64, 512) of attention both give 512 × 512.
    """
    splits = [(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape), -1, -1)]
    return max(splits, key=min)


def is_matrix(shape: tuple[int, ...]) -> bool:
    """Returns whether an array of this shape takes Muon's steps by default."""
    return min(matrix_shape(shape)) > _THINNEST


def default_axes(array: jax.Array) -> MuonDimensionNumbers | None:
    """Returns the axes of the rows and the columns of `matrix_shape`, or None for Adam's step."""
    if not is_matrix(array.shape):
        return None
    rows, axes = matrix_shape(array.shape)[0], tuple(range(array.ndim))
    split = next(i for i in axes if math.prod(array.shape[:i]) == rows)
    return MuonDimensionNumbers(axes[:split], axes[split:])


def _checked_axes(path: Any, array: jax.Array, given: Any) -> MuonDimensionNumbers | None:
    """Returns the user's axes for one array, as two tuples that count from the front."""
    if given is None:
        return None
    if not isinstance(given, MuonDimensionNumbers):
        raise TypeError(
            "`weight_dimension_numbers` must hold an `optax.contrib.MuonDimensionNumbers` or None "
            f"for each part of the params, got {given!r}."
        )
    sides = [np.ravel(side).tolist() for side in given]
    named = [axis for side in sides for axis in side]
    exist = all(isinstance(axis, int) and -array.ndim <= axis < array.ndim for axis in named)
    if not (all(sides) and exist and len({axis % array.ndim for axis in named}) == len(named)):
        raise ValueError(
            f"`weight_dimension_numbers` holds {given} for `params{jax.tree_util.keystr(path)}`, "
            f"of shape {array.shape}. Give each side at least one axis of that array, and no axis "
            "twice. For Adam's step, as for a bias, give None."
        )
    return MuonDimensionNumbers(*(tuple(axis % array.ndim for axis in side) for side in sides))


# Compiled once for each kind of array, since optax would compile its loop at every eager call.
@functools.partial(jax.jit, static_argnames="axes")
def _orthogonalized(step: jax.Array, axes: MuonDimensionNumbers) -> jax.Array:
    """Returns `step` with the singular values of each matrix about equal, by optax's Muon."""
    # Without a momentum of its own, Muon needs nothing from one call to the next.
    muon = optax.contrib.scale_by_muon(beta=0.0, nesterov=False, weight_dimension_numbers=axes)
    longer_side = max(math.prod(step.shape[axis] for axis in side) for side in axes)

    def orthogonalize(step: jax.Array) -> jax.Array:
        even = muon.update(step, muon.init(step))[0]
        # With singular values of 1, the entries' mean square is 1 over the longer side.
        return _STEP_SIZE * longer_side**0.5 * even

    sharding = jax.typeof(step).sharding
    if any(sharding.spec):  # On an explicit mesh, the products would each need a sharding.
        return jax.sharding.auto_axes(orthogonalize, out_sharding=sharding)(step)
    return orthogonalize(step)


def game_muon(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.5,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    *,
    lookahead: Any = 10.0,
    smoothing: optax.ScalarOrSchedule = 0.8,
    weight_decay: ArrayLike = 0.0,
    mask: Any = None,
    projection: Any = None,
    weight_dimension_numbers: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Muon with a look-ahead, for games between neural networks such as GANs.

    It is `extrapolated` around AdamW and optax's Muon. Muon takes Adam's step of each weight matrix
    and makes its singular values about equal, so that the weak directions learn as fast as the
    strong ones. The result has about the size of Adam's step, so Adam's rates carry over.

    A convolution's kernel or an attention layer's weights count as one matrix: the axes are split
    into rows and columns where that is nearest to a square. Vectors, matrices with a side of at
    most 4, and arrays under a `projection` keep Adam's step. A shape cannot show that an array is a
    stack of layers, so for those give `weight_dimension_numbers`.

    Muon mixes the entries of a matrix, so a weight moves even if its own gradient is 0. To hold
    single weights still, as in pruning, mask the params after each step.

    All that `extrapolated` says of `eval_params`, edits and non-finite gradients holds here.

    Args:
        learning_rate: as in Adam. A number or a schedule.
        b1: the decay of the mean of the gradients.
        b2: the decay of the mean of their squares.
        eps: added to Adam's denominator.
        lookahead: how many steps the params lead the iterate by. A number or a schedule, or a
            pytree prefix of the params with one for each player.
        smoothing: the decay of the mean that the look-ahead follows. A number or a schedule.
        weight_decay: decoupled from the gradient, as in `optax.adamw`.
        mask: which params decay. A pytree prefix of booleans, or a function from the params to one.
            By default all do but the `Multipliers` of a `lagrangian`.
        projection: a function that projects each entry of the params by itself, as a `Box` does,
            or a pytree prefix with a function, or None, for each player.
        weight_dimension_numbers: which axes form each matrix, as in `optax.contrib.muon`. A pytree
            prefix of the params, or a function from the params to one, that holds an
            `optax.contrib.MuonDimensionNumbers`, or None for Adam's step. Axes that it does not
            name index separate matrices. An array under a `projection` keeps Adam's step anyway.

    Returns:
        An optax transformation, whose `update` needs the params. Its state is an
        `ExtrapolatedState`.

    Example:
        >>> import jax, megjax, optax
        >>> field = lambda w: (w[1], -w[0])  # min over X, max over Y, of the sum of X * Y
        >>> optimizer = megjax.game_muon(0.01)
        >>> params = tuple(jax.random.normal(jax.random.key(0), (2, 8, 8)) / 8)
        >>> state = optimizer.init(params)
        >>> step = jax.jit(lambda params, state: megjax.step(optimizer, field, params, state))
        >>> for _ in range(500):
        ...     params, state = step(params, state)
        >>> bool(optax.tree.norm(megjax.eval_params(state, params)) < 0.5)
        True

    References:
        Jordan, "modded-nanogpt: Speedrunning the NanoGPT baseline", 2024, for Muon.
    """
    if not callable(learning_rate):
        check_hyperparam("learning_rate", learning_rate)
    b1, b2 = (in_range(name, value, 1) for name, value in (("b1", b1), ("b2", b2)))
    eps, weight_decay = in_range("eps", eps, np.inf), in_range("weight_decay", weight_decay, np.inf)

    def even_out(steps: Tree, params: Tree) -> Tree:
        def choose(path: Any, step: jax.Array, given: Any, own_set: Any) -> jax.Array:
            is_given = weight_dimension_numbers is not None
            axes = _checked_axes(path, step, given) if is_given else default_axes(step)
            return _orthogonalized(step, axes) if axes is not None and own_set is None else step

        prefix = called_on(params, weight_dimension_numbers)
        given = for_each_array("weight_dimension_numbers", prefix, steps)
        sets = for_each_array("projection", projection, steps)
        return jax.tree.map_with_path(choose, steps, given, sets)

    def decay(steps: Tree, params: Tree) -> Tree:
        def add(step: jax.Array, param: jax.Array, decays: bool) -> jax.Array:
            return combine((1, step), (weight_decay, param)) if decays else step

        return jax.tree.map(add, steps, params, decay_mask(mask, params))

    optimizer = optax.chain(
        optax.scale_by_adam(b1, b2, eps),
        optax.stateless(lambda steps, params: decay(even_out(steps, params), params)),
        # Always a schedule, so that a run with a constant rate can resume with one.
        optax.scale_by_learning_rate(
            learning_rate if callable(learning_rate) else lambda count: learning_rate
        ),
    )
    return extrapolated(optimizer, lookahead, smoothing, projection=projection)
