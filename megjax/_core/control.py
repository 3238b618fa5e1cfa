"""Loops, branches and scalar logic, in forms that compile quickly and survive transformation."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr

from megjax._core.tree import Tree, flatten

_Carry = TypeVar("_Carry")
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")

# From this many operations on, a function is several kernels, and gains little from fusing.
_LONG_FUNCTION = 64


def _manual_axes(leaf: Any) -> frozenset[Any]:
    kind = jax.typeof(leaf)
    return frozenset(kind.mat.varying if hasattr(kind, "mat") else kind.vma)


def in_shard_map() -> bool:
    """Returns whether the caller runs inside `jax.shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def vary_like(tree: _Carry, *others: Tree) -> _Carry:
    """Inside `shard_map`, marks each leaf as differing between shards wherever any leaf does."""
    if not in_shard_map():
        return tree
    axes = frozenset().union(*map(_manual_axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(
        lambda x: jax.lax.pcast(x, tuple(axes - _manual_axes(x)), to="varying"), tree
    )


def loop(
    goes_on: Callable[[_Carry], Any], body: Callable[[_Carry], _Carry], first: _Carry
) -> _Carry:
    """`lax.while_loop`, for a carry that starts with constants even inside `shard_map`."""
    first = vary_like(first)
    return jax.lax.while_loop(goes_on, lambda carry: vary_like(body(carry), first), first)


def repeat(count: Any, body: Callable[[jax.Array, _Carry], _Carry], first: _Carry) -> _Carry:
    """`lax.fori_loop` from 0 to `count`, as a `loop`."""
    return loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), (jnp.int32(0), first))[1]


def when(wanted: jax.Array, body: Callable[[_Carry], _Carry], first: _Carry) -> _Carry:
    """Returns `body(first)` if it is `wanted`, and otherwise `first`.

    This is a loop of one step or none. Unlike `lax.cond`, it updates large arrays in place, and
    under `vmap` it costs nothing unless some member of the batch wants it. XLA lifts out of a loop
    whatever does not depend on the carry, so `body` should start from what it is given.
    """

    def once(carry: tuple[jax.Array, _Carry]) -> tuple[jax.Array, _Carry]:
        flag, rest = jax.lax.optimization_barrier(carry)
        return ~flag, body(rest)

    return loop(lambda carry: carry[0], once, (jnp.asarray(wanted), first))[1]


@jax.custom_batching.custom_vmap
def everyone(flag: jax.Array) -> jax.Array:
    """The identity, but under `vmap` whether the flag holds for the whole batch."""
    return flag


@everyone.def_vmap
def _everyone_of_batch(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return everyone(jnp.all(flags)), False


def _saves_compiling() -> bool:
    """Returns whether the next two functions apply. They rest on how XLA compiles for CPUs."""
    return jax.default_backend() == "cpu" and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


def inner_jaxprs(eqn: Any) -> list[Jaxpr]:
    """Returns the programs that an equation calls, such as a loop's body or a switch's branches."""
    values = (x for v in eqn.params.values() for x in (v if isinstance(v, tuple) else (v,)))
    opened = (x.jaxpr if isinstance(x, ClosedJaxpr) else x for x in values)
    return [x for x in opened if isinstance(x, Jaxpr)]


def _count_operations(jaxpr: Jaxpr) -> int:
    return sum(1 + sum(map(_count_operations, inner_jaxprs(eqn))) for eqn in jaxpr.eqns)


def subroutine(function: Callable[[Tree], _Result], example: Tree) -> Callable[[Tree], _Result]:
    """Compiles a long function once, however many places call it on trees like `example`.

    XLA would inline it at each. A short one is left to that, so that it fuses with its neighbours.
    """
    if not _saves_compiling():
        return function
    jitted = jax.jit(lambda tree: function(tree))  # It need not be hashable.
    if _count_operations(jitted.trace(example).jaxpr.jaxpr) < _LONG_FUNCTION:
        return jitted

    def call(tree: Tree) -> _Result:
        (first, *others), structure = flatten(jitted(tree))
        return structure.unflatten([set_xla_metadata(first, inlineable="false"), *others])

    return call


def one_kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compiles a function from scalars to scalars as a single kernel. It has no derivative.

    XLA makes a kernel for each scalar result, and each takes as long to compile as one for a
    vector. The exception is the function that a reduction applies. So this reduces a pair of equal
    rows, by a rule that ignores the order of its operands and calls `function` on a row.
    Leaves that are not JAX arrays are constants of the function.
    """

    @functools.wraps(function)
    def fused(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if not _saves_compiling():
            return function(*args, **kwargs)
        leaves, structure = flatten((args, kwargs))
        places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
        inputs = [jax.lax.convert_element_type(leaves[i], leaves[i].dtype) for i in places]

        def call(*values: jax.Array) -> Any:
            given = dict(zip(places, values, strict=True))
            args, kwargs = structure.unflatten(given.get(i, x) for i, x in enumerate(leaves))
            return function(*args, **kwargs)

        kinds = [jax.ShapeDtypeStruct((), x.dtype) for x in inputs]
        with jax.disable_jit():  # A rule may hold no calls, and `jnp.where` would be one.
            closed, results = jax.make_jaxpr(call, return_shape=True)(*kinds)
        outputs, layout = flatten(results)
        inputs = [*closed.consts, *inputs]  # A rule may close over nothing.
        count = len(closed.consts)
        # XLA allows a reduction only one precision, so all floating-point scalars get the widest.
        dtypes = [x.dtype for x in (*inputs, *outputs)]
        widest = max(
            (d for d in dtypes if d.kind not in "biu"), key=lambda d: d.itemsize, default=0
        )
        blanks = [np.zeros((), d if d.kind in "biu" else widest) for d in (np.dtype(bool), *dtypes)]

        # JAX caches the rule, so it must not close over a tracer, which would then live for ever.
        jaxpr, types = closed.jaxpr, [np.zeros((), x.dtype) for x in inputs]

        def carried(values: Any, like: Any) -> list[jax.Array]:
            return [
                jax.lax.convert_element_type(x, y.dtype) for x, y in zip(values, like, strict=True)
            ]

        def rule(left: Any, right: Any) -> tuple[jax.Array, ...]:
            # The first entry tells a real row from the blank one that starts the reduction.
            row = [jax.lax.select(left[0], left[i], right[i]) for i in range(1 + len(types))]
            values = carried(row[1:], types)
            found = jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])
            return *row, *carried(found, blanks[len(row) :])

        first = vary_like(carried([np.True_, *inputs, *blanks[1 + len(inputs) :]], blanks))
        rows = tuple(jax.lax.broadcast(x, (2,)) for x in first)
        # StableHLO would prune the unused results, and breaks the rule when it does.
        reduced = jax.lax.optimization_barrier(jax.lax.reduce(rows, tuple(blanks), rule, (0,)))
        return layout.unflatten(carried(reduced[1 + len(inputs) :], outputs))

    return fused
