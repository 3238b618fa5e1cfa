"""What a solve may know before it begins: typical sizes, or what an earlier solve found out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._core.checks import is_traced, split_by_prefix
from megjax._core.hyperparams import Hyperparams
from megjax._core.solution import Scaling, Solution
from megjax._core.tree import Tree, flatten, moduli, reciprocal, scalar_dtype, scaled_norm, subtract
from megjax._linalg.rows import count_rows, get_row, mix_rows


class HeadStart(NamedTuple):
    """Only self-tuning makes use of it. What is not known is None.

    Attributes:
        scaling: the scales to start from.
        spectrum: estimated eigenvalues of the game in those scales,
        hyperparams: and the tuning for them.
        trend: see `next_trend`.
        nonlinearity: see `Solution`.
    """

    scaling: Scaling | None = None
    spectrum: jax.Array | None = None
    hyperparams: Hyperparams | None = None
    trend: Tree = None
    nonlinearity: Any = None

    def in_units(
        self,
        scaling: Scaling | None,
        spectrum: jax.Array | None = None,
        hyperparams: Hyperparams | None = None,
    ) -> "HeadStart":
        """Replaces the scales, and with them the tuning, which holds only in its own."""
        return self._replace(scaling=scaling, spectrum=spectrum, hyperparams=hyperparams)


def _fits(tree: Tree, params: Tree, leading: int = 0) -> bool:
    (leaves, structure), (wanted, expected) = flatten(tree), flatten(params)
    return structure == expected and all(
        np.shape(x)[leading:] == like.shape for x, like in zip(leaves, wanted, strict=True)
    )


def from_solution(earlier: Solution, params: Tree) -> HeadStart:
    """Returns what `earlier` knows of a game over `params`, leaving out what no longer fits."""
    trend = earlier.trend if _fits(earlier.trend, params, 1) else None
    head = HeadStart(trend=trend, nonlinearity=earlier.nonlinearity)
    if earlier.scaling is not None and not _fits(earlier.scaling.params, params):
        return head
    return head.in_units(earlier.scaling, earlier.spectrum, earlier.hyperparams)


def as_sizes(scale: Any, params: Tree) -> Tree:
    """Checks the user's `scale`. Returns a size for each entry, or None for "auto" and None."""
    kinds = '`scale` must be "auto", None, or typical sizes of the params'
    if scale is None or (isinstance(scale, str) and scale == "auto"):
        return None
    entries, structure = flatten(scale, is_leaf=lambda node: node is None)

    def spread(size: Any, leaf: jax.Array) -> jax.Array:
        numeric = isinstance(size, int | float | np.generic | np.ndarray | jax.Array)
        if not numeric or np.dtype(jnp.result_type(size)).kind in "bc":
            raise TypeError(f"{kinds}, as real numbers or arrays, but it holds {size!r}.")
        if not is_traced(size) and not np.all((np.asarray(size) > 0) & np.isfinite(size)):
            raise ValueError(
                f"`scale` must be positive and finite, but it holds {size}. Give the size that an "
                "unknown typically has, and 1 where you do not know."
            )
        padded = (1,) * (leaf.ndim - np.ndim(size)) + np.shape(size)
        if len(padded) > leaf.ndim or any(a not in (1, b) for a, b in zip(padded, leaf.shape)):  # noqa: B905
            raise ValueError(
                f"`scale` has shape {np.shape(size)} where `params` has shape {leaf.shape}. Give "
                "one size for the array, or an array of sizes that broadcasts to it."
            )
        ones = jnp.ones_like(moduli(leaf))
        return ones * jnp.asarray(size, ones.dtype).reshape(padded)

    parts = split_by_prefix("scale", structure, params)
    return structure.unflatten(
        jax.tree.map(lambda leaf, size=size: spread(size, leaf), part)
        for size, part in zip(entries, parts, strict=True)
    )


def next_trend(trend: Tree, move: Tree | None, params: Tree, count: int) -> Tree:
    """Returns the first `count` backward differences of a sequence of answers, as a stack.

    `trend` holds those before the latest `move`, which is None after a cold start. Differences that
    the sequence is too short for are 0.
    """
    if move is None:
        return jax.tree.map(lambda x: jnp.zeros_like(x)[None].repeat(count, 0), params)
    rows = [move]
    for j in range(count - 1):
        earlier = get_row(trend, j) if trend is not None and j < count_rows(trend) else None
        if earlier is None:
            rows.append(jax.tree.map(jnp.zeros_like, move))
            continue
        known = jnp.any(jnp.stack([jnp.any(x != 0) for x in jax.tree.leaves(earlier)]))
        rows.append(
            jax.tree.map(lambda x, k=known: jnp.where(k, x, 0), subtract(rows[-1], earlier))
        )
    return jax.tree.map(lambda *xs: jnp.stack(xs), *rows)


def extrapolate(trend: Tree) -> Tree:
    """Returns the next move of the sequence: Newton's series, cut where its terms stop falling."""
    scale = reciprocal(scaled_norm(get_row(trend, 0)))
    sizes = jax.vmap(lambda row: scaled_norm(row, scale))(trend)
    falling = jnp.concatenate([sizes[:1] > 0, sizes[1:] < sizes[:-1]])
    return mix_rows(jnp.cumprod(falling.astype(scalar_dtype(trend))), trend)
