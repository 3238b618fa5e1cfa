"""How each method of `solve` ends when it is named, on small games and on hard large ones."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from benchmarks.harness import Config, Table, log, quiet_failures
from benchmarks.problems import Problem, affine_field, families, flatten, held_out

METHODS = ("newton", "meg", "gmres")


def _cell(family: Callable, method: str | None, count: int, dtype: str) -> tuple[str, int, int]:
    """Returns the text of a cell, the number of right answers, and that of false `CONVERGED`."""
    right, false, evals = 0, 0, []
    for seed in range(count):
        case = family(np.random.default_rng(seed))
        with quiet_failures():
            found = case.solve(dtype, method=method)
        is_right = case.error(found.params) <= families.ALLOWED_ERROR[dtype]
        right += bool(found.converged) and is_right
        false += bool(found.converged) and not is_right
        evals.append(int(found.num_evals))
    return f"{right} ({np.median(evals):.0f} / {max(evals)})", right, false


def families_table(config: Config) -> Table:
    """Solves the monotone families and the held-out ones with each method."""
    count, members = config.scaled(20, quick=1), [*families.MONOTONE, *held_out.FAMILIES]
    rows, totals = [], np.zeros((len(METHODS), 2), int)
    for family in members[::9] if config.quick else members:
        cells = [_cell(family, method, count, config.dtype) for method in METHODS]
        totals += [cell[1:] for cell in cells]
        name = family.__name__.replace("_", " ")
        rows.append([name, family in held_out.FAMILIES, *(cell[0] for cell in cells)])
        log(*rows[-1])
    summary = " ".join(
        f'`"{method}"` solves {right} of {count * len(rows)}, with {false} false `CONVERGED`.'
        for method, (right, false) in zip(METHODS, totals, strict=True)
    )
    title = f"Right answers among {count} games of each family (evaluations, median / most)"
    return Table("methods-families", title, ["family", "held out", *METHODS], rows, summary)


def _chain(w: jax.Array, own: Any, before: Any, after: Any, offset: Any) -> jax.Array:
    padded = jnp.pad(w, 1)
    return own * w + before * padded[:-2] + after * padded[2:] + offset


def _pairs(w: jax.Array, ridge: Any, coupling: Any, offset: Any) -> jax.Array:
    """A bilinear game whose singular vectors are waves, so that no scaling evens it out."""
    x, y = jnp.split(w, 2)
    mix = lambda z: jnp.fft.irfft(coupling * jnp.fft.rfft(z), z.size)  # noqa: E731
    return ridge * w + jnp.concatenate([mix(y), -mix(x)]) + offset


def hard_problems(config: Config) -> Iterator[Problem]:
    """Yields affine games that are ill conditioned or far from normal."""
    rng = np.random.default_rng(0)

    def posed(name: str, field: Callable, size: int, *data: Any) -> Problem:
        answer = rng.normal(size=size)
        offset = -field(jnp.asarray(answer), *data, 0.0)
        return Problem(name, field, np.zeros(size), (*data, offset), answer)

    for size in [100] if config.quick else [2 * config.scaled(300), 2 * config.scaled(2500)]:
        yield posed("diffusion, condition up to 4e5", _chain, size, 2.00001, -1.0, -1.0)
        yield posed("drift and diffusion", _chain, size, 2.0, -1.5, -0.5)
        yield posed("pure drift", _chain, size, 1.0, -0.999, 0.0)
        coupling = np.geomspace(1e-3, 1, size // 4 + 1)
        yield posed("bilinear, condition 1e3", _pairs, size, 0.0, coupling)
        yield posed("bilinear with a ridge, condition 1e3", _pairs, size, 1e-3, coupling)
    size = config.scaled(800, quick=20)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    twist, upper = rng.normal(size=(2, size, size)) / size**0.5
    symmetric = turn * np.geomspace(1e-5, 1, size) @ turn.T
    yield posed("dense, condition 1e5", affine_field, size, symmetric)
    yield posed("dense, with a rotation", affine_field, size, symmetric + 0.01 * (twist - twist.T))
    triangle = np.diag(np.geomspace(0.05, 1, size)) + 0.4 * np.triu(upper, 1)
    yield posed("dense, triangular", affine_field, size, turn @ triangle @ turn.T)


def hard_table(config: Config) -> Table:
    """Solves the hard problems with default settings, in float64."""
    rows = []
    with dataclasses.replace(config, dtype="float64").active(), quiet_failures():
        for problem in hard_problems(config):
            found = megjax.solve(problem.field, problem.start, args=problem.args)
            error = abs(flatten(found.params) - problem.solution).max()
            status = megjax.Status(int(found.status)).name
            rows.append([problem.name, problem.size, status, int(found.num_evals), error])
            log(*rows[-1])
    columns = ["game", "unknowns", "status", "evaluations", "largest error"]
    return Table("methods-hard", "Hard affine games, with default settings", columns, rows)


def run(config: Config) -> list[Table]:
    """Runs the small families, and then the large games."""
    return [families_table(config), hard_table(config)]
