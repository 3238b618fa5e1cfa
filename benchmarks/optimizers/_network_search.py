"""Runs on one game between networks: each player has an optimizer, and only the rate is tuned."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import megjax
from benchmarks.harness import compare
from benchmarks.optimizers._training_peers import peer
from benchmarks.optimizers._training_search import (
    METHODS,
    OURS,
    PEER_SETTINGS,
    RATES_PER_DECADE,
)
from benchmarks.optimizers._training_tasks import Task
from megjax._optim.muon import default_axes

# The two errors of a run.
LAST, AVERAGED = range(2)
# The last iterate's error swings, so it is the mean of those at these shares of the run.
_READ_AT = (0.85, 0.9, 0.95, 1.0)
# A rate is given by its place on the grid, on which 1 is at 0. The search starts at 2e-3.
_FIRST_PLACE, _PLACES = -8, range(-15, 1)


class Method(NamedTuple):
    """An optimizer, as `make(rate, **settings)`. Those with the same `make` share a program."""

    make: Callable[..., optax.GradientTransformation]
    settings: dict[str, float]


def plain_muon(rate: Any) -> optax.GradientTransformation:
    """optax's Muon, with the momentum, the size of step and the matrices that `game_muon` has."""
    return optax.contrib.muon(
        rate,
        beta=0.5,
        nesterov=False,
        adam_b1=0.5,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(default_axes, params),
        consistent_rms=0.4,
    )


ADAM_PEERS = {
    name: Method(peer, {setting: getattr(trial, setting) for setting in PEER_SETTINGS})
    for name, trial in METHODS.items()
    if name != OURS
}
CONTENDERS = ADAM_PEERS | {
    "Muon": Method(plain_muon, {}),
    "game_muon": Method(megjax.game_muon, {}),
}


def rate_at(place: int) -> float:
    """Returns the rate at a place on the grid."""
    return 10 ** (place / RATES_PER_DECADE)


def take_step(
    task: Task, optimizer: optax.GradientTransformation, alternating: bool, carry: Any, batch: Any
) -> Any:
    """Gives each player one gradient. If `alternating`, the second sees where the first moved."""
    params, states = map(dict, carry)
    value = task.field(params, *batch)
    for turn, name in enumerate(sorted(params)):
        if alternating and turn:  # XLA computes only the part of each field that is used.
            value = task.field(params, *batch)
        updates, states[name] = optimizer.update(value[name], states[name], params[name])
        params[name] = optax.apply_updates(params[name], updates)
    return params, states


class Arena:
    """Runs any contender on one task. A seed gives all of them the same start and batches."""

    def __init__(self, task: Task, steps: int, methods: Mapping[str, Method] = CONTENDERS) -> None:
        @jax.jit
        def draw(key: jax.Array) -> Any:
            first, second = jax.random.split(key)
            return task.init(first), jax.vmap(task.batch)(jax.random.split(second, steps))

        @functools.partial(jax.jit, static_argnums=0)
        def begin(make: Any, settings: Any, params: Any) -> Any:
            return params, {name: make(settings).init(own) for name, own in params.items()}

        @functools.partial(jax.jit, static_argnums=(0, 1))
        def advance(make: Any, alternating: bool, settings: Any, carry: Any, *data: Any) -> Any:
            batches, start, stop = data

            def body(t: jax.Array, carry: Any) -> Any:
                batch = jax.tree.map(lambda x: x[t], batches)
                return take_step(task, make(settings), alternating, carry, batch)

            return jax.lax.fori_loop(start, stop, body, carry)

        self.steps, self._methods = steps, methods
        self._draw = functools.cache(lambda seed: draw(jax.random.key(seed)))
        self._begin, self._advance, self._error = begin, advance, jax.jit(task.error)
        self._errors = functools.cache(self.run)

    def run(self, name: str, alternating: bool, place: int, seed: int, steps: int) -> np.ndarray:
        """Returns the errors of the last iterate and of the average, or infinity if it blew up."""
        make = _averaging(self._methods[name].make)
        settings = jax.tree.map(np.float32, (rate_at(place), self._methods[name].settings))
        start, batches = self._draw(seed)
        carry, done, errors = self._begin(make, settings, start), 0, []
        for stop in (round(share * steps) for share in _READ_AT):
            carry = self._advance(make, alternating, settings, carry, batches, done, stop)
            iterate, average = _points(*carry)
            errors.append(self._error(iterate))
            done = stop
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(iterate)):
            return np.full(2, np.inf)
        return np.nan_to_num([np.mean(errors), self._error(average)], nan=np.inf, posinf=np.inf)

    def errors(
        self, name: str, alternating: bool, place: int, seeds: Sequence[int], steps: int
    ) -> np.ndarray:
        """Returns the two errors, each for every seed. No run is made twice."""
        return np.transpose([self._errors(name, alternating, place, x, steps) for x in seeds])

    def time_ratio(self, alternating: bool, repeats: int) -> float:
        """Returns the time of a step with `game_muon` over that with `optax.adam`."""
        start, batches = self._draw(0)
        thunks, settings = {}, (np.float32(1e-3), {})
        for name, method in (("Adam", optax.adam), ("game_muon", megjax.game_muon)):
            make = _averaging(method)
            arguments = make, alternating, settings, self._begin(make, settings, start), batches
            thunks[name] = functools.partial(self._advance, *arguments, 0, min(self.steps, 200))
        timings = compare(thunks, repeats=repeats)
        return timings["game_muon"].seconds / timings["Adam"].seconds


@functools.cache
def _averaging(make: Callable[..., Any]) -> Callable[[Any], optax.GradientTransformation]:
    return lambda settings: megjax.averaged(make(settings[0], **settings[1]))


@jax.jit
def _points(params: Any, states: Any) -> tuple[Any, Any]:
    """Returns the last iterate and the average."""
    last = {name: megjax.eval_params(states[name].inner_state, params[name]) for name in params}
    return last, {name: megjax.eval_params(states[name], params[name]) for name in params}


def best_places(score: Callable[[int], np.ndarray]) -> list[tuple[int, float]]:
    """Walks along the grid until each error has a best rate whose neighbours are both worse.

    Returns the place of that rate and its score, for each of the errors that `score` returns.
    """
    scores: dict[int, np.ndarray] = {}
    wanted = {_FIRST_PLACE}
    while wanted:
        scores |= {place: score(place) for place in sorted(wanted)}
        # Among runs that all blew up, the lowest rate leads the way.
        best = [min(sorted(scores), key=lambda p: scores[p][r]) for r in (LAST, AVERAGED)]
        wanted = {p + move for p in best for move in (-1, 1) if p + move in _PLACES} - set(scores)
    return [(place, float(scores[place][reading])) for reading, place in enumerate(best)]
