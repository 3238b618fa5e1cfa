"""Loops and branches: Python's while a solve is stepped, and otherwise XLA's."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.dataflow import frozen
from megjax._backend.versions import varying_axes

_Carry = TypeVar("_Carry")


def in_shard_map() -> bool:
    """Returns whether the caller runs inside `jax.shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def vary_like(tree: _Carry, *others: Any) -> _Carry:
    """Inside `shard_map`, marks each leaf as differing between shards wherever any leaf does."""
    if not in_shard_map():
        return tree
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(
        lambda x: jax.lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree
    )


def loop(
    goes_on: Callable[[_Carry], Any], body: Callable[[_Carry], _Carry], first: _Carry
) -> _Carry:
    """Applies `body` for as long as `goes_on` holds. Inside `shard_map`, `first` may be shared."""
    if xp.stepping:
        while goes_on(first):
            first = body(first)
            xp.turns += 1
        return first
    first = vary_like(first)
    return jax.lax.while_loop(goes_on, lambda carry: vary_like(body(carry), first), first)


def repeat(count: Any, body: Callable[[Any, _Carry], _Carry], first: _Carry) -> _Carry:
    """Applies `body(i, carry)` for i from 0 to `count`.

    If `count` is a Python integer, a GPU runs the turns without reporting to the host between them.
    """
    if type(count) is int and not xp.stepping:
        first, turns = vary_like(first), np.arange(count, dtype=np.int32)
        step = lambda carry, i: (vary_like(body(i, carry), first), None)  # noqa: E731
        return jax.lax.scan(step, first, turns)[0]
    return loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), (np.int32(0), first))[1]


def tabulate(function: Callable[[Any], Any], count: int) -> Any:
    """Returns `function(i)` for i from 0 to `count`, stacked along a new first axis."""
    if not xp.stepping:
        return jax.lax.map(function, jnp.arange(count, dtype=jnp.int32))
    xp.turns += count
    return jax.tree.map(lambda *xs: np.stack(xs), *map(function, np.arange(count, dtype=np.int32)))


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Returns `function(row)` for each row, stacked. XLA computes all at once if it can."""
    if xp.stepping:
        return tabulate(lambda i: function(rows[i]), len(rows))
    try:
        return jax.vmap(function)(rows)
    except NotImplementedError:  # It holds a callback that says nothing of batches.
        return jax.lax.map(function, rows)


def when(wanted: Any, body: Callable[[_Carry], _Carry], first: _Carry) -> _Carry:
    """Returns `body(first)` if it is `wanted`, and otherwise `first`.

    For XLA this is a loop of one turn or none. Unlike `lax.cond`, it updates large arrays in place,
    and under `vmap` it costs nothing unless some member of the batch wants it. XLA lifts out of a
    loop whatever does not depend on the carry, so `body` should start from what it is given.
    """
    if xp.stepping:
        return body(first) if wanted else first

    def once(carry: tuple[jax.Array, _Carry]) -> tuple[jax.Array, _Carry]:
        flag, rest = pinned(carry)
        return ~flag, body(rest)

    return loop(lambda carry: carry[0], once, (jnp.asarray(wanted), first))[1]


def pinned(tree: _Carry) -> _Carry:
    """The identity. Given part of a loop's carry, it keeps what is made from `tree` in the loop.

    Otherwise XLA would compute that beforehand, wanted or not, and hold it in memory throughout.
    """
    return tree if xp.stepping else jax.lax.optimization_barrier(tree)


def constant(tree: _Carry) -> _Carry:
    """The identity, through which no derivative flows."""
    return tree if xp.stepping else frozen(tree)


@jax.custom_batching.custom_vmap
def _everyone(flag: jax.Array) -> jax.Array:
    return flag


@_everyone.def_vmap
def _everyone_of_batch(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _everyone(jnp.all(flags)), False


def everyone(flag: Any) -> Any:
    """The identity, but under `vmap` whether the flag holds for the whole batch."""
    return flag if xp.stepping else _everyone(flag)
