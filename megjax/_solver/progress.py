"""A progress bar fed from inside the compiled loop."""

import math
from typing import Any

import jax
import jax.numpy as jnp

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
        _bar.close()
        _bar = None


def show_progress(run: Run, limits: Limits) -> None:
    """Shows the share of the digits gained or of the budget spent, whichever is greater."""
    tolerance = run.ledger.tolerance(limits)
    digits = jnp.log(run.ledger.initial / run.ledger.best_residual) / jnp.log(
        run.ledger.initial / tolerance
    )
    spent = run.num_evals.astype(digits.dtype) / jnp.asarray(limits.max_evals, digits.dtype)
    remaining = jnp.where(run.running, 1 - jnp.clip(jnp.fmax(digits, spent), 0, 1), 0)
    figures = [run.running, remaining, run.num_evals, run.ledger.best_residual]
    jax.debug.callback(_draw, _worst(jnp.stack([x.astype(digits.dtype) for x in figures])))
