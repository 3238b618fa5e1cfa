"""Batches of small games with known answers, and how `solve` races a peer on one."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import megjax
from benchmarks.harness import DEFAULT_RTOL, Config, Timing, compare

# The true error that counts as solved is this many times the default tolerance of `solve`.
_SLACK = 100
# A peer's tolerances to try, in units of that error and loosest first.
_LOOSENINGS = (1e4, 1e3, 100, 10, 1, 0.1, 0.02, 0.01)

# The oligopoly of Murphy, Sherali and Soyster: unit costs, and elasticities of supply and demand.
_COSTS, _SUPPLY, _DEMAND = (10, 8, 6, 4, 2), (1.2, 1.1, 1, 0.9, 0.8), 1.1
_FIRST_OUTPUT = 10.0
# `Im f(x + i s) / s` is a derivative without cancellation, so the step can be far below rounding.
_COMPLEX_STEP = 1e-30


class Batch(NamedTuple):
    """The data of many games along a leading axis, and their right results in float64."""

    data: Any
    expected: np.ndarray

    def errors(self, found: jax.Array) -> np.ndarray:
        """Returns each game's distance from its result, relative to that. NaN counts as inf."""
        distances = np.linalg.norm(np.asarray(found, np.float64) - self.expected, axis=1)
        sizes = np.linalg.norm(self.expected, axis=1)
        return np.where(np.isnan(distances), np.inf, distances / sizes)


class Peer(NamedTuple):
    """Another solver, with one setting that trades its accuracy for time.

    Attributes:
        solve: a function of one game's data and the setting.
        setting: the setting's name.
        values: those to try, quickest first. By default they are tolerances that suit the dtype.
    """

    solve: Callable[[Any, Any], jax.Array]
    setting: str = "tolerance"
    values: Sequence[float] = ()


def quadratic_programs(count: int, size: int = 20, limits: int = 10) -> Batch:
    """Returns `(P, c, A, b)` for `min ½ x·P x + c·x` with `A x ≤ b`, around planted answers."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(count, size, size)) / np.sqrt(size)
    curvature = factor @ factor.mT + 0.1 * np.eye(size)
    rows = rng.normal(size=(count, limits, size))
    answer = rng.normal(size=(count, size, 1))
    # Each limit has either a price or some slack, so about half of them bind.
    balance = rng.normal(size=(count, limits, 1))
    prices, slack = np.maximum(balance, 0), np.maximum(-balance, 0)
    cost = -curvature @ answer - rows.mT @ prices
    bounds = rows @ answer + slack
    data = curvature, cost[..., 0], rows, bounds[..., 0]
    return Batch(tuple(map(jnp.asarray, data)), answer[..., 0])


def program_by_solve(program: tuple[jax.Array, ...]) -> jax.Array:
    """Solves one quadratic program from 0, with default settings."""
    return megjax.solve(
        lambda x, curvature, cost, rows, bounds: curvature @ x + cost,
        jnp.zeros_like(program[1]),
        args=program,
        inequalities=lambda x, curvature, cost, rows, bounds: rows @ x - bounds,
    ).params


def _cournot_field(outputs: Any, costs: Any) -> Any:
    """Marginal cost less marginal revenue, for JAX or NumPy, with the firms on the first axis."""
    supply = np.array(_SUPPLY, costs.dtype).reshape(-1, *[1] * (costs.ndim - 1))
    total = outputs.sum(0)
    price = (5000 / total) ** (1 / _DEMAND)
    return costs + (outputs / 5) ** (1 / supply) - price + outputs * price / (_DEMAND * total)


def cournot_games(count: int) -> tuple[Batch, Batch]:
    """Returns markets with random costs: with their outputs, and with the gradients of the total.

    Both come from NumPy in float64, by Newton's method from a near guess.
    """
    costs = np.array(_COSTS) * np.random.default_rng(0).uniform(0.5, 1.5, (count, len(_COSTS)))
    outputs = np.full_like(costs, 40.0)
    nudges = 1j * _COMPLEX_STEP * np.eye(len(_COSTS))
    for _ in range(8):
        columns = [_cournot_field((outputs + nudge).T, costs.T).imag.T for nudge in nudges]
        jacobian = np.stack(columns, axis=-1) / _COMPLEX_STEP
        value = _cournot_field(outputs.T, costs.T).T
        outputs = outputs - np.linalg.solve(jacobian, value[..., None])[..., 0]
    # A cost adds to its firm's entry of the field, so the outputs move by minus the inverse.
    gradients = -np.linalg.inv(jacobian).sum(axis=1)
    return Batch(jnp.asarray(costs), outputs), Batch(jnp.asarray(costs), gradients)


def cournot_by_solve(costs: jax.Array) -> jax.Array:
    """Solves one market with default settings."""
    return megjax.solve(_cournot_field, jnp.full_like(costs, _FIRST_OUTPUT), args=(costs,)).params


def _cournot_by_newton(costs: jax.Array, tolerance: Any, *, cauchy: bool) -> jax.Array:
    solver = optx.Newton(tolerance, tolerance, cauchy_termination=cauchy)
    start = jnp.full_like(costs, _FIRST_OUTPUT)
    return optx.root_find(_cournot_field, solver, start, costs, throw=False).value


COURNOT_PEERS = {
    "optimistix's Newton": Peer(functools.partial(_cournot_by_newton, cauchy=True)),
    "optimistix's Newton, not Cauchy": Peer(functools.partial(_cournot_by_newton, cauchy=False)),
}


def gradient_of_total(solver: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Returns the gradient of the sum of a solver's answer, with respect to the game's data."""
    return jax.grad(lambda *args: solver(*args).sum())


def _over_batch(peer: Peer, batch: Batch) -> Callable[[float], jax.Array]:
    return functools.partial(jax.jit(jax.vmap(peer.solve, in_axes=(0, None))), batch.data)


def best_setting(config: Config, batch: Batch, peers: Mapping[str, Peer]) -> tuple[str, float]:
    """Returns the peer and the setting that solve every game soonest, or else come nearest."""
    allowed = _SLACK * DEFAULT_RTOL[config.dtype]
    scores = {}
    for name, peer in peers.items():
        run, misses = _over_batch(peer, batch), {}
        for value in peer.values or [loosening * allowed for loosening in _LOOSENINGS]:
            misses[value] = max(allowed, batch.errors(run(value)).max())
            if misses[value] == allowed:
                break
        loosest = min(misses, key=misses.__getitem__)
        seconds = compare({name: functools.partial(run, loosest)}, repeats=3)[name].seconds
        scores[name, loosest] = misses[loosest], seconds
    return min(scores, key=scores.__getitem__)


def race(
    config: Config, batch: Batch, ours: Callable[[Any], jax.Array], peers: Mapping[str, Peer]
) -> dict[str, Timing]:
    """Times `jit(vmap(ours))`, and then the best of the peers under its name and setting."""
    name, value = best_setting(config, batch, peers)
    label = f"{name}, {peers[name].setting} {value:g}"
    jax.clear_caches()  # The search must not spare the peer any of its compilation.
    thunks = {
        "megjax": functools.partial(jax.jit(jax.vmap(ours)), batch.data),
        label: functools.partial(_over_batch(peers[name], batch), value),
    }
    return compare(thunks, repeats=1 if config.quick else 15, budget=3.0)
