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
    leaves = jax.tree.leaves((tree, others))
    axes = frozenset().union(*map(varying_axes, leaves))

    def vary(leaf: Any) -> Any:
        missing_axes = tuple(axes - varying_axes(leaf))
        return jax.lax.pcast(leaf, missing_axes, to="varying")

    return jax.tree.map(vary, tree)


def loop(
    goes_on: Callable[[_Carry], Any], body: Callable[[_Carry], _Carry], first: _Carry
) -> _Carry:
    """Applies `body` for as long as `goes_on` holds. Inside `shard_map`, `first` may be shared."""
    if xp.stepping:
        carry = first
        while goes_on(carry):
            carry = body(carry)
            xp.turns += 1
        return carry
    # A carry must keep its type, and that includes the axes over which it differs between shards.
    first = vary_like(first)
    return jax.lax.while_loop(goes_on, lambda carry: vary_like(body(carry), first), first)


def repeat(count: Any, body: Callable[[Any, _Carry], _Carry], first: _Carry) -> _Carry:
    """Applies `body(i, carry)` for i from 0 to `count`.

    If `count` is a Python integer, a GPU runs the turns without reporting to the host between them.
    """
    if type(count) is int and not xp.stepping:
        first = vary_like(first)

        def scan_body(carry: _Carry, i: Any) -> tuple[_Carry, None]:
            return vary_like(body(i, carry), first), None

        last, _ = jax.lax.scan(scan_body, first, np.arange(count, dtype=np.int32))
        return last

    def goes_on(state: tuple[Any, _Carry]) -> Any:
        i, _ = state
        return i < count

    def counted_body(state: tuple[Any, _Carry]) -> tuple[Any, _Carry]:
        i, carry = state
        return i + 1, body(i, carry)

    _, last = loop(goes_on, counted_body, (np.int32(0), first))
    return last


def tabulate(function: Callable[[Any], Any], count: int) -> Any:
    """Returns `function(i)` for i from 0 to `count`, stacked along a new first axis."""
    if not xp.stepping:
        return jax.lax.map(function, jnp.arange(count, dtype=jnp.int32))
    xp.turns += count
    results = [function(i) for i in np.arange(count, dtype=np.int32)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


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

    _, result = loop(lambda carry: carry[0], once, (jnp.asarray(wanted), first))
    return result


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
    # The rule calls the function again, so that an outer `vmap` reduces over its batch too.
    return _everyone(jnp.all(flags)), False


def everyone(flag: Any) -> Any:
    """The identity, but under `vmap` whether the flag holds for the whole batch."""
    return flag if xp.stepping else _everyone(flag)
