"""The duality gap of a matrix game, with or without KL penalties."""

from typing import Any

import jax
import jax.numpy as jnp

from megjax._core.checks import is_traced
from megjax._core.entropy import best_response_gain
from megjax._core.penalties import KL, Simplices, simplices_of
from megjax._core.tree import epsilon, widen


def _as_real(name: str, value: Any) -> jax.Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers, got {value!r}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must hold real numbers, got dtype {array.dtype}.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def _as_distribution(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns `weights` made a probability vector, and whether they were one up to rounding."""
    slack = max(1e-5, epsilon(weights) ** 0.5)
    weights = widen(weights)
    nonnegative = jnp.where(weights < 0, 0, weights)
    mass = jnp.sum(nonnegative)
    negative_mass = jnp.sum(nonnegative - weights)
    error = jnp.abs(mass - 1) + negative_mass
    return nonnegative / mass, error <= slack


def _check_prox(prox: Any) -> None:
    is_pair = isinstance(prox, tuple | list) and len(prox) == 2
    if not all(isinstance(own, KL | None) for own in (prox if is_pair else [prox])):
        raise TypeError(
            "`prox` must be a `megjax.penalties.KL`, or a pair with a `KL` or None for each "
            f"player, got {prox!r}. For other terms, use `check_nash`."
        )


def _penalties(prox: Any, strategies: Any) -> list[Simplices]:
    """Returns each player's weight and reference. To have no penalty is to have a weight of 0."""
    if isinstance(prox, KL):
        return simplices_of(prox, strategies)
    found = []
    for penalty, strategy in zip(prox or (None, None), strategies, strict=True):
        (simplex,) = simplices_of(KL(0.0) if penalty is None else penalty, strategy)
        found.append(simplex)
    return found


@jax.jit
def _gap(payoff: jax.Array, strategies: Any, prox: Any) -> jax.Array:
    (x, x_feasible), (y, y_feasible) = map(_as_distribution, strategies)
    x_penalty, y_penalty = _penalties(prox, type(strategies)((x, y)))
    x_costs = jnp.matmul(payoff, y, precision="highest")
    y_costs = -jnp.matmul(x, payoff, precision="highest")
    x_gain = best_response_gain(x, x_costs, x_penalty.weight[0], x_penalty.reference)
    y_gain = best_response_gain(y, y_costs, y_penalty.weight[0], y_penalty.reference)
    valid = x_feasible & y_feasible & jnp.all(jnp.isfinite(payoff))
    # No best response loses, so a sum below 0 is only rounding.
    return jnp.where(valid, jnp.maximum(x_gain + y_gain, 0), jnp.inf)


def duality_gap(payoff: Any, strategies: Any, *, prox: Any = None) -> jax.Array:
    """Returns `max_j (xᵀA)_j - min_i (A y)_i`, where x minimizes and y maximizes `x·A y`.

    This is what the two players together could gain by best responses, however distant. It is 0
    exactly at the Nash equilibria, and `x·A y` is within it of the game's value. It works under
    `jit` and `vmap`.

    Args:
        payoff: A, what the row player x pays the column player y, as in `games.matrix_game`.
        strategies: the pair `(x, y)` of probability vectors.
        prox: a `penalties.KL` for both players, or a pair with a `KL` or None for each, as in
            `solve`. Each player's loss then includes their penalty, and the gap is 0 exactly at
            the equilibrium of that game.

    Returns:
        The gap, or infinity if x or y is not a probability vector, or takes an action that its
        reference bars. Departures from the simplex of the size of rounding are corrected first, so
        a finite gap is always that of a feasible pair.

    Example:
        >>> import megjax
        >>> pennies = [[1, -1], [-1, 1]]
        >>> float(megjax.duality_gap(pennies, ([0.5, 0.5], [0.75, 0.25])))
        0.5
        >>> float(megjax.duality_gap(pennies, ([0.0, 0.0], [0.0, 0.0])))
        inf
        >>> entropy = megjax.penalties.KL(1.0)
        >>> round(float(megjax.duality_gap(pennies, ([0.5, 0.5], [0.75, 0.25]), prox=entropy)), 3)
        0.251
    """
    payoff = _as_real("payoff", payoff)
    if payoff.ndim != 2 or payoff.size == 0:
        raise ValueError(f"`payoff` must be a non-empty matrix, got shape {payoff.shape}.")
    if not isinstance(strategies, tuple | list) or len(strategies) != 2:
        raise TypeError("`strategies` must be a pair `(x, y)`, such as `solution.params`.")
    x, y = (_as_real(f"strategies[{i}]", part) for i, part in enumerate(strategies))
    if (x.shape, y.shape) != (payoff.shape[:1], payoff.shape[1:]):
        raise ValueError(
            f"`strategies` have shapes {x.shape} and {y.shape}, but `payoff` has shape "
            f"{payoff.shape}. Give a weight for each row, then a weight for each column."
        )
    _check_prox(prox)
    # The data of one penalty for both players may be a pair of the same kind as theirs.
    pair = [x, y] if isinstance(strategies, list) else (x, y)
    gap: jax.Array = _gap(payoff, pair, prox)
    if not is_traced(gap) and jnp.isinf(gap) and not jnp.all(jnp.isfinite(payoff)):
        raise ValueError("`payoff` holds NaN or infinity. Check how it was computed.")
    return gap
