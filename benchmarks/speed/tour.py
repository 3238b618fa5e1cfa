"""One timed job for each use of megjax, beside a peer: a first look at a new device."""

import functools
import itertools
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import megjax
from benchmarks import _baselines
from benchmarks.counts._auto import optax_loop
from benchmarks.harness import Config, Table, Timing, compare, log
from benchmarks.optimizers._training_tasks import TASKS
from benchmarks.optimizers.optimizer import OPTIMIZERS, random_tree, two_updates
from benchmarks.problems import FAMILIES
from benchmarks.searches.loaders import POINTS, Training
from benchmarks.searches.loops import Loop
from benchmarks.speed import _small_games as small
from benchmarks.speed.rivals import BEST

# Several times the gradients that either optimizer needs on its game, so that a failure ends soon.
_MOST_GRADIENTS = 3000


def _row(job: str, timings: dict[str, Timing], outcome: str) -> list[Any]:
    """`timings` holds ours and then the peer's, under its name."""
    (_, ours), (name, peer) = timings.items()
    times = 1e3 * ours.seconds, ours.compile_seconds, name, 1e3 * peer.seconds
    return [job, *times, ours.seconds / peer.seconds, outcome]


def _compare(config: Config, ours: Callable, name: str, peer: Callable) -> dict[str, Timing]:
    return compare({"megjax": ours, name: peer}, repeats=1 if config.quick else 15, budget=3.0)


def _difference(timings: dict[str, Timing]) -> str:
    """Compares the final errors of our training runs with those of the peer's."""
    ours, peer = (np.asarray(timing.result, float) for timing in timings.values())
    return f"errors differ by {np.median(abs(ours / peer - 1)):.1%} in the median"


def auto_meg(config: Config) -> list[Any]:
    """Times a compiled optax loop with no step size, against one with the best step sizes."""
    game = FAMILIES["entropic"].build(2 * config.scaled(4000, quick=50))
    problem = game.field, game.start, game.args, config.rtol
    tuned = optax.optimistic_gradient_descent(**BEST["entropic"]["optimistic GD"])
    ours, peer = (
        functools.partial(optax_loop, optimizer, *problem, cap=_MOST_GRADIENTS)
        for optimizer in (megjax.auto_meg(), tuned)
    )
    timings = _compare(config, ours, "optimistic descent, tuned", peer)
    ends, counts = zip(*(timing.result for timing in timings.values()), strict=True)
    outcome = "{} and {} gradients, residuals {:.1e} and {:.1e}".format(
        *counts, *map(game.relative_residual, ends)
    )
    return _row(f"`auto_meg` on an entropic game of {game.size} unknowns", timings, outcome)


def update(config: Config) -> list[Any]:
    """Times two updates in place, as a training step makes them."""
    size, leaves = config.scaled(1e7, 1e3), 2 if config.quick else 100
    params, gradients = (random_tree(size, leaves, config.dtype) for _ in range(2))
    ours, adam = (
        two_updates(OPTIMIZERS[name], params, gradients, in_place=True)
        for name in ("game_adam", "optax.adam")
    )
    timings = _compare(config, ours, "`optax.adam`", adam)
    return _row(f"two updates of `game_adam`, {size} params", timings, "–")


def sweep(config: Config) -> list[Any]:
    """Times a grid of training runs."""
    name = "GTD2" if config.quick else "digits GAN"
    loop, steps = Loop.of(TASKS[name]()), config.scaled(200, quick=5)
    grid = {"rate": np.geomspace(1e-4, 3e-3, 8), "lookahead": np.linspace(0, 35, 8)}
    points, run = list(itertools.product(*grid.values())), jax.jit(loop.one_run(steps))
    timings = _compare(
        config,
        lambda: loop.sweep(grid, steps),
        "a loop over one compiled run",
        lambda: [run(*map(float, point)) for point in points],
    )
    job = f"a sweep of {len(points)} runs of {steps} steps, {name}"
    return _row(job, timings, _difference(timings))


def sweep_with_loader(config: Config) -> list[Any]:
    """Times a grid of training runs whose batches come from the host, in float32."""
    name, steps = "GTD2" if config.quick else "digits GAN", config.scaled(300, quick=5)
    with jax.enable_x64(False):
        training = Training(name)
        data = training.loader()
        timings = _compare(
            config,
            lambda: training.sweep(steps, data),
            "a loop that scans stacks of batches",
            lambda: [training.stack_by_stack(steps, data, *point) for point in POINTS],
        )
    job = f"a sweep of {len(POINTS)} runs on a loader of {steps} batches, {name}"
    return _row(job, timings, _difference(timings))


def small_games(config: Config) -> list[Any]:
    """Times a `vmap` over Cournot games that differ in their costs."""
    games, _ = small.cournot_games(config.scaled(10_000, quick=3))
    timings = small.race(config, games, small.cournot_by_solve, small.COURNOT_PEERS)
    worst = [games.errors(timing.result).max() for timing in timings.values()]
    outcome = "worst errors {:.1e} and {:.1e}".format(*worst)
    return _row(f"{len(games.expected)} Cournot games of 5 firms", timings, outcome)


def batch(config: Config) -> list[Any]:
    """Times a `vmap` over affine games that differ in their offsets."""
    game, count = FAMILIES["lattice"].build(16 if config.quick else 2000), config.scaled(1000, 2)
    own, shape = game.args[0], (count, *game.args[1].shape)
    gains = jnp.asarray(np.random.default_rng(0).normal(size=shape), own.dtype)

    def by_solve(gain: jax.Array) -> jax.Array:
        return megjax.solve(game.field, game.start, args=(own, gain), rtol=config.rtol).params

    def by_bicgstab(gain: jax.Array) -> jax.Array:
        product = lambda w: game.field(w, own, jnp.zeros_like(gain))  # noqa: E731
        return jax.scipy.sparse.linalg.bicgstab(product, gain.ravel(), tol=config.rtol)[0]

    @jax.vmap
    def residual(w: jax.Array, gain: jax.Array) -> jax.Array:
        return jnp.linalg.norm(game.field(w, own, gain)) / jnp.linalg.norm(gain)

    ours, peer = (functools.partial(jax.jit(jax.vmap(f)), gains) for f in (by_solve, by_bicgstab))
    timings = _compare(config, ours, "BiCGStab", peer)
    worst = [float(residual(timing.result, gains).max()) for timing in timings.values()]
    outcome = "worst residuals {:.1e} and {:.1e}".format(*worst)
    return _row(f"{count} lattice games of {game.size} unknowns", timings, outcome)


def large_game(config: Config) -> list[Any]:
    """Times one solve against as many evaluations, which no method of its kind could avoid."""
    game = FAMILIES["entropic"].build(2 * config.scaled(4000, quick=10))
    options = {"args": game.args, "rtol": config.rtol, "compiled": True}
    solve = functools.partial(megjax.solve, game.field, game.start, **options)
    latest: list[megjax.Solution] = []

    def ours() -> jax.Array:
        latest[:] = [solve()]
        return latest[0].params

    def bare() -> jax.Array:
        count = int(latest[0].num_evals)
        return _baselines.bare_evaluations(game.field, game.start, game.args, count)

    timings = _compare(config, ours, "as many bare evaluations", bare)
    status, residual = megjax.Status(int(latest[0].status)), game.relative_residual(ours())
    outcome = f"{status.name} in {latest[0].num_evals} evaluations, residual {residual:.1e}"
    return _row(f"one entropic game of {game.size} unknowns", timings, outcome)


JOBS = auto_meg, update, sweep, sweep_with_loader, small_games, batch, large_game


def run(config: Config) -> list[Table]:
    """Times every job. One that fails, as for lack of memory, does not cost the others."""
    rows, errors = [], []
    for job in JOBS:
        try:
            rows.append(job(config))
        except Exception as error:
            traceback.print_exc()
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
            errors.append(f"The job `{job.__name__}` failed with {reason}")
        else:
            log(*rows[-1])
    columns = ["job", "ms", "compilation, s", "peer", "its ms", "ours / peer", "outcome"]
    aim = f"All but the Cournot games aim at a relative residual of {config.rtol:g}."
    summary = " ".join([aim, *errors])
    return [Table("tour", "One job for each use", columns, rows, summary)]
