"""Turns the user's functions into data, so that one compiled solver serves all their values.

A staged function is a pytree. Its leaves are the arrays that the function was given or closed
over, so they are neither compiled in as constants nor hidden from differentiation.

A plain function is traced once for each type of its inputs, as `jax.jit` would trace it, and the
trace lives as long as the function does. Any other object may have changed since the last call,
so whatever involves one is traced anew.

Under `jax.disable_jit` nothing is kept, and a call on real values runs the function itself.
"""

import dataclasses
import enum
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from megjax._backend.compiling import MOST_KEPT, Program, lock, release
from megjax._backend.products import full_precision
from megjax._backend.stepping import UserFunction, is_transformed
from megjax._backend.versions import trace

_VALUES = (type(None), str, bytes, int, enum.Enum, np.dtype)
_NUMBERS = (float, complex, np.number, np.bool_)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged(UserFunction):
    """A traced function, callable on inputs of the shapes that it was traced with."""

    arrays: list[Any]
    program: Program

    @property
    def output_types(self) -> Any:
        """The result as abstract arrays."""
        return self.program.trace.output_types

    def evaluate(self, *inputs: Any) -> Any:
        source = self.program.source
        if source is None or is_transformed(self.arrays, inputs):
            return self.program.trace(self.arrays, *inputs)
        with full_precision():
            # The function must see and return JAX's arrays, as it would in a trace.
            arguments = jax.tree.map(jax.numpy.asarray, (self.arrays, *inputs))
            result = source(*arguments)
        return jax.tree.map(jax.numpy.asarray, result)


class Opaque:
    """Hides the pytree structure of a callable object, so that it is traced at every call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *args: Any) -> Any:
        return self.__wrapped__(*args)


class _OpenPartial(NamedTuple):
    """A `Partial` whose function is a leaf. JAX would hide that in the tree's structure."""

    function: Any
    args: Any
    keywords: Any


def _open_partials(tree: Any) -> Any:
    def open_node(node: Any) -> Any:
        if not isinstance(node, Partial):
            return node
        return _OpenPartial(node.func, _open_partials(node.args), _open_partials(node.keywords))

    return jax.tree.map(open_node, tree, is_leaf=lambda node: isinstance(node, Partial))


def _close_partials(tree: Any) -> Any:
    def close_node(node: Any) -> Any:
        if type(node) is not _OpenPartial:
            return node
        return Partial(node.function, *_close_partials(node.args), **_close_partials(node.keywords))

    return jax.tree.map(close_node, tree, is_leaf=lambda node: type(node) is _OpenPartial)


def _is_data(leaf: Any) -> bool:
    """Returns whether a leaf is traced, so that it may change without a new trace."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"  # These are objects, bytes and text.
    # A flag is not traced, so that the function can branch on it.
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _leaf_key(leaf: Any, owners: list[Any]) -> Any:
    """Returns what stands for a leaf in the cache, or raises `TypeError` if it could change.

    Objects that are known by their address go into `owners`. The trace must be dropped when one of
    them dies, since another object may then take the address.
    """
    # The type tells 1 from True, and the text tells 0.0 from -0.0 and makes NaN equal to itself.
    if isinstance(leaf, _VALUES):
        return type(leaf), leaf
    if isinstance(leaf, _NUMBERS):
        return type(leaf), repr(leaf)
    if type(leaf) is tuple:
        return tuple(_leaf_key(part, owners) for part in leaf)
    if type(leaf) in (functools.partial, Partial):
        parts = (leaf.func, leaf.args, *leaf.keywords.items())
        return type(leaf), _leaf_key(parts, owners)
    if isinstance(leaf, types.FunctionType | jax.custom_jvp | jax.custom_vjp):
        # A wrapper changes with what it wraps: `jax.grad(model.loss)` reads the model.
        _leaf_key(getattr(leaf, "__wrapped__", None), [])
    elif not _is_immutable(leaf):
        raise TypeError
    owners.append(leaf)
    return id(leaf)


def _is_immutable(leaf: Any) -> bool:
    if isinstance(leaf, type) and issubclass(leaf, tuple):
        return True  # A record type, such as `Hyperparams`, only builds.
    if isinstance(leaf, jax.core.Tracer):
        return False
    return isinstance(leaf, jax.Array | jax.numpy.ufunc) or type(leaf) is _JITTED


@jax.tree_util.register_static
class _Token:
    """Is equal only to itself."""


@jax.jit
def _signature(*leaves: Any) -> _Token:
    """Gives one token for all calls that JAX would trace alike: same types, same settings."""
    return _Token()


_JITTED = type(_signature)


class _CachedTrace(NamedTuple):
    """A trace, the arrays that it closed over, and the callbacks that drop it with its owners."""

    program: Program
    constants: list[Any]
    watchers: list[weakref.ref[Any]]


# From the least to the most recently used.
_traces: dict[Hashable, _CachedTrace] = {}


def _recall(key: Hashable) -> _CachedTrace | None:
    with lock:
        # Taking the trace out and putting it back moves it to the end of the order.
        cached = _traces.pop(key, None)
        if cached is not None:
            _traces[key] = cached
    return cached


def _remember(key: Hashable, program: Program, constants: list[Any], owners: list[Any]) -> None:
    """Keeps a trace until one of its `owners` dies, or many others have been used since."""
    watchers = [weakref.ref(owner, lambda _: _forget(key)) for owner in owners]
    with lock:
        _traces[key] = _CachedTrace(program, constants, watchers)
        for oldest in list(_traces)[: -4 * MOST_KEPT]:  # A game has up to four functions.
            _forget(oldest)


def _forget(key: Hashable) -> None:
    with lock:
        cached = _traces.pop(key, None)
        if cached is not None:
            release(cached.program)


def _hoist_constants(function: Callable[..., Any], *operands: Any) -> tuple[Program, list[Any]]:
    """Traces `function`, and returns a program that takes its constants as its first arguments."""
    closed = trace(function, *operands)
    if any(isinstance(constant, jax.Ref) for constant in closed.constants):
        raise TypeError(
            "A function of the game reads a `jax.new_ref`, whose value could change during the "
            "call. Read it beforehand, with `ref[...]`, and pass that array through `args`."
        )
    if not closed.constants:
        return Program(closed), []

    def with_constants(constants: list[Any], *operands: Any) -> Any:
        return closed.holding(constants)(*operands)

    # For as long as a trace holds a NumPy array, all of JAX sees that array as it was then.
    copies = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.constants]
    hoisted = trace(with_constants, closed.constants, *operands)
    return Program(hoisted), copies


def _for_one_call(arrays: list[Any], program: Program) -> Staged:
    """Returns a function that is not kept. What is compiled for it goes when it does."""
    staged = Staged(arrays, program)
    weakref.finalize(staged, release, program)
    return staged


def stage(call: Callable[..., Any], captured: Any, *inputs: Any) -> Staged:
    """`stage_as_written`, with matrix products at full precision unless the user has chosen one."""
    with full_precision():
        return stage_as_written(call, captured, *inputs)


def stage_as_written(call: Callable[..., Any], captured: Any, *inputs: Any) -> Staged:
    """Traces `call(captured, *inputs)`, or recalls the trace.

    Hold on to the result while it is in use: what was compiled for it may go when it does.

    Args:
        call: a module-level function.
        captured: the user's functions and arguments. Arrays and numbers in it may change from
            call to call without a new trace.
        *inputs: examples of the inputs.
    """
    leaves, structure = jax.tree.flatten(_open_partials(captured))
    data = [leaf for leaf in leaves if _is_data(leaf)]
    # None is never a leaf, so it can mark the places of the data.
    static = tuple(None if _is_data(leaf) else leaf for leaf in leaves)

    def function(data: list[Any], *inputs: Any) -> Any:
        values = iter(data)
        merged = [next(values) if leaf is None else leaf for leaf in static]
        rebuilt = _close_partials(jax.tree.unflatten(structure, merged))
        return call(rebuilt, *inputs)

    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        program, constants = _hoist_constants(function, data, *inputs)

        def source(arrays: list[Any], *inputs: Any) -> Any:
            # The Python function still closes over its constants, and needs only the data.
            return function(arrays[len(constants) :], *inputs)

        return _for_one_call([*constants, *data], Program(program.trace, source))

    owners: list[Any] = []
    input_leaves, input_structure = jax.tree.flatten(inputs)
    key: Hashable
    try:
        static_key = _leaf_key(static, owners)
        signature = _signature.eval_shape(*data, *input_leaves)
        key = (call, structure, static_key, input_structure, len(data), signature)
        cached = _recall(key)
    except (TypeError, ValueError):  # The second is from a structure that cannot be compared.
        key = cached = None
    if cached is not None:
        return Staged([*cached.constants, *data], cached.program)

    program, constants = _hoist_constants(function, data, *inputs)
    # A tracer that the function closed over is valid only within the transformation under way.
    holds_tracers = any(isinstance(constant, jax.core.Tracer) for constant in constants)
    if key is None or holds_tracers:
        return _for_one_call([*constants, *data], program)
    _remember(key, program, constants, owners)
    return Staged([*constants, *data], program)
