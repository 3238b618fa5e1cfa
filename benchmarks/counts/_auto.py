"""The tables of `evaluations` for `auto_meg`, run in a plain optax loop with every call counted."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import megjax
from benchmarks.harness import Config, Table, averages, log
from benchmarks.problems import SIZES, Problem, families, flatten, nonaffine_problems, random_games
from megjax.sets import Ball, Box, Simplex

CAP = 300_000
_OPTIMIZER = megjax.auto_meg()
_SETS = {"box": Box(0, 1), "simplex": Simplex(10.0), "ball": Ball(3.0)}


@functools.partial(jax.jit, static_argnums=(0, 1))
def optax_loop(
    optimizer: optax.GradientTransformation,
    field: Callable,
    start: Any,
    args: tuple,
    rtol: float,
    weight: float = 1.0,
    cap: int = CAP,
) -> tuple[Any, Any]:
    """Returns the first params whose gradient is within `rtol`, and the gradients up to there."""

    def gradient(params: Any) -> Any:
        return optax.tree.scale(weight, field(params, *args))

    def call(carry: tuple) -> tuple:
        params, state, value, count = carry
        updates, state = optimizer.update(value, state, params)
        params = optax.apply_updates(params, updates)
        return params, state, gradient(params), count + 1

    first = start, optimizer.init(start), gradient(start), 1
    goal = rtol * optax.tree.norm(first[2])
    goes_on = lambda carry: ~(optax.tree.norm(carry[2]) <= goal) & (carry[3] < cap)  # noqa: E731
    params, _, _, count = jax.lax.while_loop(goes_on, call, first)
    return params, count


def gradients(problem: Problem, rtol: float, weight: float = 1.0) -> tuple[int, float | None]:
    """Returns the count, or the cap after a failure, and the largest error if that is known."""
    params, count = optax_loop(_OPTIMIZER, problem.field, problem.start, problem.args, rtol, weight)
    count = int(count) if problem.relative_residual(params) <= 1.1 * rtol else CAP
    if problem.solution is None:
        return count, None
    return count, float(abs(flatten(params) - flatten(problem.solution)).max())


def _rows(problems: Sequence[Problem], peers: Sequence[int], rtol: float) -> list[list[Any]]:
    rows = []
    for problem, peer in zip(problems, peers, strict=True):
        count, error = gradients(problem, rtol)
        weighted = [gradients(problem, rtol, weight)[0] for weight in (1e-6, 1e6)]
        rows.append([problem.name, count, peer, count / peer, error, *weighted])
        log(*rows[-1])
    return rows


def _summary(rows: Sequence[Sequence[Any]], peer: str) -> str:
    ratios = [row[3] for row in rows]
    changes = [abs(count / row[1] - 1) for row in rows for count in row[5:7]]
    return (
        f"`auto_meg` finishes {sum(row[1] < CAP for row in rows)} of {len(rows)}. Its gradients "
        f"over those of {peer} are {averages(ratios)} and {max(ratios):.2f}× at most. A factor on "
        f"the loss changes a count by {np.median(changes):.1%} in the median and "
        f"{max(changes):.1%} at most."
    )


def affine_table(problems: Sequence[Problem], meg: Sequence[int], config: Config) -> Table:
    """Sets `auto_meg` beside the counts of MEG on the true eigenvalues."""
    rows, peer = _rows(problems, meg, config.rtol), "MEG on the true eigenvalues"
    columns = ["problem", "auto_meg", peer, "ratio", "error", "loss × 1e-6", "loss × 1e6"]
    title = f"Gradients of `auto_meg` to a relative residual of {config.rtol:g}, affine problems"
    return Table("evaluations-auto-affine", title, columns, rows, _summary(rows, peer))


def nonaffine_table(problems: Sequence[Problem], peers: Sequence[int], config: Config) -> Table:
    """Sets `auto_meg` beside the counts of backtracking extragradient."""
    rows, peer = _rows(problems, peers, config.rtol), "backtracking EG"
    columns = ["problem", "auto_meg", peer, "ratio", "error", "loss × 1e-6", "loss × 1e6"]
    title = f"Gradients of `auto_meg` to a relative residual of {config.rtol:g}, the other games"
    return Table("evaluations-auto-nonaffine", title, columns, rows, _summary(rows, peer))


def _planted(family: Callable, count: int) -> Iterator[Problem]:
    for seed in range(count):
        case = family(np.random.default_rng(seed))
        if np.any(case.field(case.start, *case.args)):
            yield Problem(family.__name__, case.field, case.start, case.args, case.answer)


def monotone_table(config: Config) -> Table:
    """Runs the unconstrained monotone games of `robustness`, in the units that they come in."""
    count = config.scaled(120, quick=3)
    groups = {"random games": list(random_games(count, [9] if config.quick else SIZES))}
    for family in (families.dense, families.sparse, families.with_zeros, families.decaying):
        groups |= {} if config.quick else {family.__name__: list(_planted(family, count))}
    rows = []
    for name, games in groups.items():
        counts, errors = zip(*(gradients(game, config.rtol) for game in games), strict=True)
        sizes = [max(abs(flatten(x)).max() for x in (g.start, g.solution)) for g in games]
        solved = sum(each < CAP for each in counts)
        spread = f"{np.median(counts):.0f} / {max(counts)}"
        worst = max(np.divide(errors, sizes))
        rows.append([name.replace("_", " "), len(games), solved, worst, spread])
    columns = ["family", "games", "converged", "worst relative error", "gradients, median / most"]
    return Table("evaluations-auto-monotone", "`auto_meg` on random monotone games", columns, rows)


@jax.jit
def _projected(project: Any, matrix: Any, offset: Any, answer: Any, share: float) -> Any:
    """Returns the gradients to cut the error to `share`: ours, and extragradient's at its best."""
    optimizer, start = megjax.auto_meg(projection=project), project(jnp.zeros_like(offset))
    goal = share * jnp.linalg.norm(start - answer)
    field = lambda w: matrix @ w + offset  # noqa: E731

    def count(advance: Callable, iterate: Callable, first: Any, cost: int) -> jax.Array:
        goes_on = lambda c: ~(jnp.linalg.norm(iterate(c[0]) - answer) <= goal) & (c[1] < CAP)  # noqa: E731
        return jax.lax.while_loop(goes_on, lambda c: (advance(c[0]), c[1] + cost), (first, 0))[1]

    def call(carry: tuple) -> tuple:
        updates, state = optimizer.update(field(carry[0]), carry[1], carry[0])
        return carry[0] + updates, state

    def extragradient(step: jax.Array) -> jax.Array:
        advance = lambda w: project(w - step * field(project(w - step * field(w))))  # noqa: E731
        return count(advance, lambda w: w, start, 2)

    ours = count(call, lambda c: megjax.eval_params(c[1], c[0]), (start, optimizer.init(start)), 1)
    steps = jnp.array([0.3, 0.5, 0.7, 0.9, 0.99]) / jnp.linalg.norm(matrix, 2)
    return ours, jax.vmap(extragradient)(steps).min()


def projected_table(config: Config) -> Table:
    """Runs strongly monotone affine games whose planted answers lie on the boundary of a set."""
    rows, size, share = [], 40, 10 * config.rtol
    for name, project in list(_SETS.items())[: 1 if config.quick else None]:
        ratios = []
        for seed in range(config.scaled(100, quick=2)):
            rng = np.random.default_rng(seed)
            matrix = families.monotone_matrix(rng, size, rng.choice([1 / size, 1]))
            outside = rng.normal(size=size)
            answer = np.asarray(project(outside))
            offset = rng.uniform(0.1, 1) * (answer - outside) - matrix @ answer
            ours, peer = _projected(project, matrix, offset, answer, share)
            ratios.append(int(ours) / int(peer))
        rows.append([name, len(ratios), averages(ratios), max(ratios), sum(x > 1 for x in ratios)])
    title = f"Gradients of `auto_meg` over projected extragradient's, to an error of {share:g}"
    columns = ["set", "games", "ratio", "at worst", "games lost"]
    summary = "On each game extragradient gets the best of five steps, from 0.3 to 0.99 over |J|."
    return Table("evaluations-auto-projected", title, columns, rows, summary)


def single_precision_table(config: Config) -> Table:
    """Runs the classic and non-affine games in float32."""
    single = dataclasses.replace(config, dtype="float32")
    with single.active():
        rows = [[p.name, *gradients(p, single.rtol)] for p in nonaffine_problems(single)]
    title = f"Gradients of `auto_meg` to a relative residual of {single.rtol:g}, in float32"
    summary = f"It finishes {sum(row[1] < CAP for row in rows)} of {len(rows)}."
    return Table("evaluations-auto-single", title, ["problem", "auto_meg", "error"], rows, summary)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _sampled(optimizer: Any, batch: int, whole_steps: bool, game: Any, key: Any) -> tuple[Any, Any]:
    """Spends 600 gradients on a game of which each sample has its own matrix and offset."""
    matrices, offsets = game

    def field(w: jax.Array, rows: jax.Array) -> jax.Array:
        return (matrices[rows] @ w + offsets[rows]).mean(0)

    def advance(carry: tuple, key: jax.Array) -> tuple:
        rows = jax.random.choice(key, len(offsets), (batch,), replace=False)
        if whole_steps:
            return megjax.step(optimizer, field, *carry, rows), None
        updates, state = optimizer.update(field(carry[0], rows), carry[1], carry[0])
        return (carry[0] + updates, state), None

    start, keys = jnp.zeros(offsets.shape[1]), jax.random.split(key, 200 if whole_steps else 600)
    params, state = jax.lax.scan(advance, (start, optimizer.init(start)), keys)[0]
    return megjax.eval_params(state, params), state


def batches_table(config: Config) -> Table:
    """Measures what noise does, with a new batch in each call or in each `step`."""
    rng, size, samples = np.random.default_rng(0), 10, config.scaled(16384, quick=64)
    twist = rng.normal(size=(size, size)) / size**0.5
    noise = rng.normal(size=(samples, size, size)) / size**0.5
    matrices = 0.3 * np.eye(size) + twist - twist.T + noise
    offsets = rng.normal(size=size) + rng.normal(size=(samples, size))
    answer = np.linalg.solve(matrices.mean(0), -offsets.mean(0))

    def measured(optimizer: Any, batch: int, whole_steps: bool) -> tuple[float, Any]:
        run = functools.partial(_sampled, optimizer, batch, whole_steps, (matrices, offsets))
        found, state = jax.lax.map(run, jax.random.split(jax.random.key(0), 5))
        errors = np.linalg.norm(found - answer, axis=1) / np.linalg.norm(answer)
        return float(np.median(errors)), state

    rows = []
    for batch in [samples // 4] if config.quick else [samples // 256, samples // 16, samples // 4]:
        rows.append([batch])
        for whole_steps in (False, True):
            error, state = measured(_OPTIMIZER, batch, whole_steps)
            rows[-1] += [error, float(np.median(state.num_rejected / state.count))]
        rates = (0.01,) if config.quick else (0.003, 0.01, 0.03)
        rows[-1].append(min(measured(megjax.game_adam(x), batch, False)[0] for x in rates))
    columns = ["batch", "new in each call", "rejected / count", "new in each `step`"]
    columns += ["rejected / count", "`game_adam`, best of three rates"]
    title = f"The relative error after 600 gradients on batches of {samples} samples"
    summary = "The game is affine with 10 unknowns, and each figure is a median over five seeds."
    return Table("evaluations-auto-batches", title, columns, rows, summary)
