"""A progress bar. A stepped solve draws it directly, and a compiled one through a callback."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from megjax._backend.arrays import xp
from megjax._solver.run import Limits, Run

_bar: Any = None


@jax.custom_batching.custom_vmap
def _worst(figures: jax.Array) -> jax.Array:
    """The identity, but the maximum over the batch under `vmap`, so that a batch has one bar."""
    return figures


@_worst.def_vmap
def _worst_of_batch(size: int, batched: list[bool], figures: jax.Array) -> tuple[jax.Array, bool]:
    return _worst(jnp.max(figures, axis=0)), False


def _draw(figures: Any) -> None:
    from tqdm.auto import tqdm

    global _bar
    running, remaining, num_evals, residual = map(float, figures)
    if _bar is None:
        _bar = tqdm(total=100, desc="solve", bar_format="{l_bar}{bar}| {elapsed}{postfix}")
    _bar.set_postfix_str(f"{num_evals:.0f} evaluations, residual {residual:.1e}", refresh=False)
    done = 0 if math.isnan(remaining) else round(100 * (1 - remaining))
    _bar.update(max(0, done - _bar.n))
    if not running:
        close_bar()


def close_bar() -> None:
    """Closes the bar, if one is open. A solve that is interrupted leaves one so."""
    global _bar
    if _bar is not None:
        _bar.close()
        _bar = None


def show_progress(run: Run, limits: Limits) -> None:
    """Shows the share of the digits gained or of the budget spent, whichever is greater."""
    monitor = run.monitor
    digits_gained = xp.log(monitor.first_residual / monitor.best_residual)
    digits_wanted = xp.log(monitor.first_residual / monitor.tolerance(limits))
    by_digits = digits_gained / digits_wanted
    dtype = by_digits.dtype
    by_budget = run.num_evals.astype(dtype) / limits.max_evals.astype(dtype)
    done = xp.clip(xp.fmax(by_digits, by_budget), 0, 1)

    # A batch shows the maximum of each figure, so the share that remains is sent.
    remaining = xp.where(run.running, 1 - done, 0)
    shown = run.running, remaining, run.num_evals, monitor.best_residual
    figures = xp.stack([figure.astype(dtype) for figure in shown])
    if xp.stepping:
        _draw(figures)
    else:
        jax.debug.callback(_draw, _worst(figures))
