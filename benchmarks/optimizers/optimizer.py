"""What the optimizers cost beside `optax.adam`, and how that grows with the number of params."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import megjax
from benchmarks.harness import Config, Table, compare

OPTIMIZERS = {
    "optax.adam": optax.adam(1e-3),
    "game_adam": megjax.game_adam(1e-3),
    "meg": megjax.meg(1e-3, 1e-3, 0.5),
    "extrapolated Adam": megjax.extrapolated(optax.adam(1e-3)),
}


def random_tree(size: int, leaves: int, dtype: str) -> list[jax.Array]:
    rows = np.random.default_rng(0).standard_normal((leaves, max(1, size // leaves)), dtype)
    return [jnp.array(row) for row in rows]


def _bytes(tree: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def _repeated(function: Callable[[Any], Any], carry: Any, calls: int) -> Callable[[], None]:
    """Returns a thunk that feeds `function` its own output, so that it may donate its input."""

    def thunk() -> None:
        nonlocal carry
        for _ in range(calls):
            carry = function(carry)
        jax.block_until_ready(carry)

    return thunk


def two_updates(
    optimizer: optax.GradientTransformation, params: Any, gradients: Any, in_place: bool
) -> Callable[[], None]:
    """Returns a thunk that makes two calls, so that both halves of a MEG step count.

    With `in_place`, each also applies its updates and donates its inputs, as a training step does.
    """

    def applied(gradients: Any, state: Any, params: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update(gradients, state, params)
        return state, optax.apply_updates(params, updates)

    state = optimizer.init(params)
    if in_place:
        call, start = jax.jit(applied, donate_argnums=(1, 2)), jax.tree.map(jnp.copy, params)
        return _repeated(lambda carry: call(gradients, *carry), (state, start), 2)
    update = jax.jit(optimizer.update)
    return _repeated(lambda carry: update(gradients, carry[1], params), (None, state), 2)


def _update_table(config: Config, leaves: int) -> Table:
    size = config.scaled(1e7, 1e3)
    params, gradients = (random_tree(size, leaves, config.dtype) for _ in range(2))
    rows: dict[str, list[Any]] = {name: [name] for name in OPTIMIZERS}
    for in_place in (False, True):
        thunks = {n: two_updates(o, params, gradients, in_place) for n, o in OPTIMIZERS.items()}
        timings = compare(thunks, repeats=2 if config.quick else 21)
        for name, timing in timings.items():
            rows[name] += [500 * timing.seconds, timing.seconds / timings["optax.adam"].seconds]
    for name, optimizer in OPTIMIZERS.items():
        copies = _bytes(optimizer.init(params)) / _bytes(params)
        rows[name] += [timings[name].compile_seconds, copies]
    return Table(
        "update",
        f"One compiled `update` on {size} params in {leaves} leaves",
        [
            "optimizer",
            "ms",
            "× Adam",
            "ms, in place",
            "× Adam",
            "compile, s",
            "state / params",
        ],
        list(rows.values()),
        f"An update of `game_adam` takes {rows['game_adam'][2]:.2f}× the time of Adam's, and "
        f"{rows['game_adam'][4]:.2f}× in place. One of `meg` takes {rows['meg'][2]:.2f}× and "
        f"{rows['meg'][4]:.2f}×, and two make a step. Adam under `extrapolated` takes "
        f"{rows['extrapolated Adam'][2]:.2f}× and {rows['extrapolated Adam'][4]:.2f}×. "
        "In place, the updates are also applied, with "
        "the params and the state donated. All are bound by memory: `game_adam` reads and writes "
        "a third copy, and reads the gradient once more to check that it is finite. Without "
        "donation the times vary widely from run to run.",
    )


def _step(optimizer: optax.GradientTransformation, carry: Any) -> Any:
    return megjax.step(optimizer, lambda w: jax.tree.map(lambda x: x - 1, w), *carry)


def _growth_table(config: Config, leaves: int) -> Table:
    rows = []
    for size in (config.scaled(1e6, 1e2), config.scaled(3e6, 3e2), config.scaled(1e7, 1e3)):
        thunks, memory = {}, {}
        for name in ("meg", "optax.adam"):
            params = random_tree(size, leaves, config.dtype)
            carry = params, OPTIMIZERS[name].init(params)
            step = jax.jit(functools.partial(_step, OPTIMIZERS[name]), donate_argnums=0)
            compiled = step.lower(carry).compile()
            used = compiled.memory_analysis()
            held = used.argument_size_in_bytes + used.temp_size_in_bytes
            memory[name] = held + used.output_size_in_bytes - used.alias_size_in_bytes
            thunks[name] = _repeated(compiled, carry, 1)
        timings = compare(thunks, repeats=2 if config.quick else 41)
        costs = [(1e9 * timings[name].seconds / size, memory[name] / size) for name in thunks]
        rows.append([size, *costs[0], *costs[1]])
    growth = [last / first for first, last in zip(rows[0], rows[-1], strict=True)]
    return Table(
        "growth",
        f"One compiled `step` on an elementwise field in {leaves} leaves, for each param",
        ["params", "meg, ns", "meg, bytes", "Adam, ns", "Adam, bytes"],
        rows,
        f"With {growth[0]:.0f}× the params, meg's time for each changes by {growth[1]:.2f}× and "
        f"its memory for each by {growth[2]:.2f}× (Adam: {growth[3]:.2f}× and {growth[4]:.2f}×). "
        "A step of meg is two updates, and Adam's is one. Memory is the compiled program's: "
        "params, state and temporaries.",
    )


def _auto_table(config: Config) -> Table:
    """Times six calls on a cheap field, which make whole steps of both optimizers."""
    size, rows = config.scaled(1e6, 1e2), []
    optimizers = {"auto_meg": megjax.auto_meg(), "meg": OPTIMIZERS["meg"]}

    def call(optimizer: optax.GradientTransformation, slopes: Any, carry: Any) -> Any:
        params, state = carry
        gradients = jax.tree.map(lambda w, slope: slope**2 * w - 1, params, slopes)
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    for leaves in (1,) if config.quick else (1, 20):
        slopes, thunks = random_tree(size, leaves, config.dtype), {}
        for name, optimizer in optimizers.items():
            params = random_tree(size, leaves, config.dtype)
            compiled = jax.jit(functools.partial(call, optimizer), donate_argnums=1)
            carry = params, optimizer.init(params)
            thunks[name] = _repeated(functools.partial(compiled, slopes), carry, 6)
        ours, meg = compare(thunks, repeats=2 if config.quick else 21).values()
        copies = _bytes(optimizers["auto_meg"].init(slopes)) / _bytes(slopes)
        times = 1e3 * ours.seconds / 6, 1e3 * meg.seconds / 6, ours.seconds / meg.seconds
        rows.append([leaves, *times, ours.compile_seconds, copies])
    columns = ["leaves", "auto_meg, ms", "meg, ms", "ratio", "compile, s", "state / params"]
    return Table(
        "auto", f"One compiled call of `auto_meg` on {size} params, in place", columns, rows
    )


def run(config: Config) -> list[Table]:
    """Returns the cost of an update, the growth of the cost of a step, and `auto_meg`'s cost."""
    leaves = 2 if config.quick else 100
    return [_update_table(config, leaves), _growth_table(config, 2), _auto_table(config)]
