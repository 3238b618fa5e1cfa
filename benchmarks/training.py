"""Two small GANs: `meg_adam` against simultaneous Adam, optimistic Adam and ExtraAdam.

Every method gets the same number of gradients, on the same batches from the same starts, and the
same search: one quasi-random design, scored on seeds that the tables do not report.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import qmc

import megjax
from benchmarks.harness import Config, Table, log
from examples._gans import GANS, Batch, Gan, Layers, Params, field

Settings = dict[str, float]

REPORTED_SEEDS = (0, 1, 2, 3, 4)
TUNING_SEEDS = (10, 11)
AVERAGING_RATE = 0.005
DEFAULT_RATE = 2e-3


def extra_adam(rate: float, b1: float, b2: float) -> optax.GradientTransformation:
    """ExtraAdam (Gidel et al., 2019): an Adam step to look ahead, then one from where it began."""
    adam = optax.adam(rate, b1, b2)

    def init(params: Any) -> Any:
        return adam.init(params), params, jnp.array(False)

    def update(gradients: Any, state: Any, params: Any) -> tuple[Any, Any]:
        moments, start, ahead = state
        updates, moments = adam.update(gradients, moments)
        start = optax.tree.where(ahead, start, params)
        updates = optax.tree.add(optax.tree.sub(start, params), updates)
        return updates, (moments, start, ~ahead)

    return optax.GradientTransformation(init, update)


def _optimistic(rate: float, b1: float, b2: float, reach: float) -> optax.GradientTransformation:
    return optax.optimistic_adam_v2(rate, beta=reach, b1=b1, b2=b2)


def _meg(rate: float, b1: float, b2: float, reach: float, m: float) -> optax.GradientTransformation:
    return megjax.meg_adam(rate, reach * rate, m, b1=b1, b2=b2)


# Each method's factory, and how many of the design's settings it takes.
METHODS: dict[str, tuple[Callable[..., optax.GradientTransformation], int]] = {
    "simultaneous Adam": (optax.adam, 3),
    "optimistic Adam": (_optimistic, 4),
    "ExtraAdam": (extra_adam, 3),
    "meg_adam": (_meg, 5),
    "meg_adam, defaults": (megjax.meg_adam, 1),
}


def design(count: int) -> list[Settings]:
    """Returns the settings to try. `reach` is the optimism, or the look-ahead, over the rate."""
    return [
        {
            "rate": 3e-4 * (1e-2 / 3e-4) ** u[0],
            "b1": 0.9 * u[1],
            "b2": 1 - 0.1 * 0.01 ** u[2],
            "reach": 0.1 * 30 ** u[3],
            "m": -0.2 + 0.8 * u[4],
        }
        for u in qmc.Sobol(5, seed=0).random(count).tolist()
    ]


@functools.partial(jax.jit, static_argnums=0)
def _train(method: str, values: Sequence[float], params: Params, batches: Batch) -> list[Layers]:
    """Returns the last generator and the averaged one. Every update takes a new batch."""
    optimizer = METHODS[method][0](*values)

    def update(carry: Any, batch: Batch) -> tuple[Any, None]:
        params, state, average = carry
        updates, state = optimizer.update(field(params, batch), state, params)
        params = optax.apply_updates(params, updates)
        if method == "ExtraAdam":
            iterate = optax.tree.where(state[2], state[1], params)
        else:
            iterate = megjax.eval_params(state, params)
        average = optax.incremental_update(iterate["generator"], average, AVERAGING_RATE)
        return (params, state, average), None

    start = params, optimizer.init(params), params["generator"]
    (params, _, average), _ = jax.lax.scan(update, start, batches)
    return [params["generator"], average]


@functools.lru_cache(maxsize=1)
def _batches(gan: Gan, seed: int, count: int) -> Batch:
    return jax.vmap(gan.batch)(jax.random.split(jax.random.key(seed), count))


def errors(gan: Gan, method: str, values: Sequence[float], seed: int, evals: int) -> list[float]:
    """Returns the errors of one run's last and averaged generators."""
    generators = _train(method, values, gan.init(seed), _batches(gan, seed, evals))
    return [gan.error(gan.sample(generator)) for generator in generators]


def _row(gan: Gan, method: str, trials: list[Settings], evals: int) -> list[Any]:
    """Returns a method's cells, tuned once for the last generator and once for the average."""
    names = list(trials[0])[: METHODS[method][1]]
    points = [tuple(trial[name] for name in names) for trial in trials]
    if len(names) == 1:
        best = [(DEFAULT_RATE,)] * 2
    else:
        scores = [[errors(gan, method, p, seed, evals) for p in points] for seed in TUNING_SEEDS]
        best = [points[i] for i in np.mean(scores, axis=0).argmin(axis=0)]
    results = [
        {point: errors(gan, method, point, seed, evals) for point in set(best)}
        for seed in REPORTED_SEEDS
    ]
    cells: list[Any] = [method]
    for which, point in enumerate(best):
        sample = [result[point][which] for result in results]
        chosen = ", ".join(f"{name} {x:.3g}" for name, x in zip(names, point, strict=True))
        cells += [np.mean(sample), np.std(sample, ddof=1), chosen]
    log(*cells)
    return cells


def run(config: Config) -> list[Table]:
    """Returns a table for each GAN. They train in float32, whatever the dtype asked for."""
    evals = 2 * config.scaled(3000, 10)
    trials = design(2 if config.quick else 16)
    methods = ["ExtraAdam", "meg_adam"] if config.quick else list(METHODS)
    columns = ["method", "last", "s.d.", "its settings", "averaged", "s.d.", "its settings"]
    tables = []
    for name in ["mixture"] if config.quick else GANS:
        with jax.enable_x64(False):
            gan = GANS[name]()
            rows = [_row(gan, method, trials, evals) for method in methods]
        ours = rows[methods.index("meg_adam")]
        peers = rows[: methods.index("meg_adam")]
        last, averaged = (ours[i] / min(peer[i] for peer in peers) for i in (1, 4))
        title = (
            f"GAN on the {name}, in float32: {gan.measure} after {evals} gradients, as the mean "
            f"and standard deviation of {len(REPORTED_SEEDS)} seeds (lower is better)"
        )
        summary = (
            f"Tuned meg_adam has {last:.2f}× the error of the best peer with the last generator, "
            f"and {averaged:.2f}× with the averaged one. Each method had {len(trials)} trials on "
            f"{len(TUNING_SEEDS)} other seeds. The defaults were chosen beforehand on these two "
            "GANs, with further seeds and more trials, so their row is no equal contest."
        )
        tables.append(Table(f"training_{name}", title, columns, rows, summary))
    _batches.cache_clear()
    return tables
