"""What `solve` costs beyond the method itself, in time and in memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from benchmarks.harness import Config, Table, compare, log
from benchmarks.problems import FAMILIES, Problem


def _elementwise_field(w: jax.Array, slope: jax.Array, offset: jax.Array) -> jax.Array:
    return slope * w + offset


def _elementwise(size: int) -> Problem:
    rng = np.random.default_rng(0)
    args = (np.linspace(0.001, 1, size), rng.normal(size=size))
    return Problem("elementwise", _elementwise_field, np.zeros(size), args, eigenvalues=args[0])


@functools.partial(jax.jit, static_argnums=0)
def fused_loop(
    field: Callable, start: jax.Array, args: tuple, hyperparams: megjax.Hyperparams, rtol: float
) -> tuple[jax.Array, jax.Array]:
    """Returns the result and the steps of MEG as one would write it by hand, with no safeguard."""
    h, gamma, m, alpha, _ = hyperparams

    def step(carry: tuple) -> tuple:
        count, w, velocity, value = carry
        push = h * field(w - gamma * value, *args) + alpha * value
        velocity = m * velocity - jnp.where(count == 0, 1 / (1 + m), 1) * push
        return count + 1, w + velocity, velocity, field(w + velocity, *args)

    value = field(start, *args)
    target = rtol * jnp.linalg.norm(value)
    count, w, _, _ = jax.lax.while_loop(
        lambda carry: (jnp.linalg.norm(carry[3]) > target) & (carry[0] < 50_000),
        step,
        (0, start, jnp.zeros_like(start), value),
    )
    return w, count


def _time_row(problem: Problem, config: Config) -> list[Any]:
    field, start, args = problem.field, problem.start, problem.args
    eigenvalues = problem.eigenvalues
    if eigenvalues is None:
        eigenvalues = np.linalg.eigvals(np.asarray(args[0]))
    spread = np.linspace(eigenvalues.real.min(), eigenvalues.real.max(), 500)
    hyperparams = megjax.tune(spread, margin=0.01)
    timings = compare(
        {
            "solve": lambda: megjax.solve(field, start, hyperparams, args=args, rtol=config.rtol),
            "hand": lambda: fused_loop(field, start, args, hyperparams, config.rtol),
        },
        repeats=1 if config.quick else 101,
    )
    ours, hand = timings["solve"], timings["hand"]
    for params in (ours.result.params, hand.result[0]):
        if not (residual := problem.relative_residual(params)) <= 1.01 * config.rtol:
            raise RuntimeError(f"A run on {problem.name} ended at a residual of {residual:g}.")
    steps = f"{ours.result.num_steps} / {hand.result[1]}"
    row = [f"{problem.name}, {problem.size}", steps, 1e3 * ours.seconds, 1e3 * hand.seconds]
    log(*row)
    return [*row, ours.seconds / hand.seconds]


def param_copies(problem: Problem, **options: Any) -> float:
    """Returns the working memory and the result of a compiled `solve`, in copies of the params."""
    program = jax.jit(lambda w, args: megjax.solve(problem.field, w, args=args, **options))
    memory = program.lower(problem.start, problem.args).compile().memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / problem.start.nbytes


def time_table(config: Config) -> Table:
    """Times `solve` with given hyperparameters against the hand-written loop."""
    problems = [
        _elementwise(max(2, config.scaled(200_000, quick=1000))),
        FAMILIES["potential"].build(max(2, config.scaled(1000, quick=50))),
    ]
    rows = [_time_row(problem, config) for problem in problems]
    return Table(
        "overhead",
        "Milliseconds with given hyperparameters",
        ["field, unknowns", "steps, solve / by hand", "solve", "hand-fused loop", "ratio"],
        rows,
        f"`solve` takes {rows[0][-1]:.2f}× the time of the hand-fused loop on the elementwise "
        f"field, and {rows[1][-1]:.2f}× on the dense one.",
    )


def memory_table(config: Config) -> Table:
    """Reads the compiler's memory plan for `solve` on the elementwise field."""
    problem = _elementwise(config.scaled(1_000_000, quick=100_000))
    calls: dict[str, dict[str, Any]] = {
        "default settings": {},
        '`"gmres"` with `memory=32`': {"method": "gmres", "memory": 32},
        "`memory=20`": {"memory": 20},
        "given hyperparameters": {"method": megjax.Hyperparams(0.1, 0.5, 0.5)},
    }
    labels = list(calls)[:1] if config.quick else list(calls)
    rows = [[label, param_copies(problem, **calls[label])] for label in labels]
    return Table(
        "memory",
        f"Memory of `solve` with {problem.size} unknowns, in copies of the params",
        ["call", "copies"],
        rows,
        f"A default solve holds {rows[0][1]:.1f} copies, its result included.",
    )


def batch_table(config: Config) -> Table:
    """Reads the plan for a `vmap` over games with a cheap field, in float32."""
    game, count = FAMILIES["lattice"].build(2025), config.scaled(1000)
    start, own, gain = (x.astype(jnp.float32) for x in (game.start, *game.args))
    program = jax.jit(jax.vmap(lambda gain: megjax.solve(game.field, start, args=(own, gain))))
    gains = jax.ShapeDtypeStruct((count, *gain.shape), gain.dtype)
    memory = program.lower(gains).compile().memory_analysis()
    planned, params = memory.temp_size_in_bytes + memory.output_size_in_bytes, count * start.nbytes
    return Table(
        "batch",
        "Memory of a `vmap` over lattice games in float32, with default settings",
        ["games", "unknowns", "params, MB", "planned, MB"],
        [[count, game.size, params / 1e6, planned / 1e6]],
        f"That is {planned / params:.0f} copies of the params.",
    )


def run(config: Config) -> list[Table]:
    """Measures time, then memory."""
    return [time_table(config), memory_table(config), batch_table(config)]
