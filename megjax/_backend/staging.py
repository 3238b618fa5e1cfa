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
            found = source(*jax.tree.map(jax.numpy.asarray, (self.arrays, *inputs)))
        return jax.tree.map(jax.numpy.asarray, found)


class Opaque:
    """Hides the pytree structure of a callable object, so that it is traced at every call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *args: Any) -> Any:
        return self.__wrapped__(*args)


class _Opened(NamedTuple):
    """A `Partial` whose function is a leaf. JAX would hide that in the tree's structure."""

    function: Any
    args: Any
    keywords: Any


def _open(tree: Any) -> Any:
    def one(x: Any) -> Any:
        return _Opened(x.func, *_open((x.args, x.keywords))) if isinstance(x, Partial) else x

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Partial))


def _close(tree: Any) -> Any:
    def one(x: Any) -> Any:
        if type(x) is not _Opened:
            return x
        return Partial(x.function, *_close(x.args), **_close(x.keywords))

    return jax.tree.map(one, tree, is_leaf=lambda node: type(node) is _Opened)


def _is_data(leaf: Any) -> bool:
    """Returns whether a leaf is traced, so that it may change without a new trace."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _name(leaf: Any, owners: list[Any]) -> Any:
    """Returns what stands for a leaf in the cache, or raises `TypeError` if it could change.

    Objects that are named by their address go into `owners`.
    """
    if isinstance(leaf, _VALUES):
        return type(leaf), leaf
    if isinstance(leaf, _NUMBERS):
        return type(leaf), repr(leaf)
    if type(leaf) is tuple:
        return tuple(_name(part, owners) for part in leaf)
    if type(leaf) in (functools.partial, Partial):
        return type(leaf), _name((leaf.func, leaf.args, *leaf.keywords.items()), owners)
    if isinstance(leaf, types.FunctionType | jax.custom_jvp | jax.custom_vjp):
        _name(getattr(leaf, "__wrapped__", None), [])  # `jax.grad(model.loss)` reads the model.
    elif isinstance(leaf, type) and issubclass(leaf, tuple):
        pass  # A record type, such as `Hyperparams`, only builds.
    elif isinstance(leaf, jax.core.Tracer) or not (
        isinstance(leaf, jax.Array | jax.numpy.ufunc) or type(leaf) is _JITTED
    ):
        raise TypeError
    owners.append(leaf)
    return id(leaf)


@jax.tree_util.register_static
class _Token:
    """Is equal only to itself."""


@jax.jit
def _signature(*leaves: Any) -> _Token:
    """Gives one token for all calls that JAX would trace alike: same types, same settings."""
    return _Token()


_JITTED = type(_signature)


class _Kept(NamedTuple):
    """A trace, the arrays that it closed over, and the callbacks that drop it with its owners."""

    program: Program
    constants: list[Any]
    watchers: list[weakref.ref[Any]]


# From the least to the most recently used.
_kept: dict[Hashable, _Kept] = {}


def _forget(key: Hashable, _: Any = None) -> None:
    with lock:
        if (found := _kept.pop(key, None)) is not None:
            release(found.program)


def _hoist(function: Callable[..., Any], *operands: Any) -> tuple[Program, list[Any]]:
    """Traces `function`, and returns a program that takes its constants as its first arguments."""
    first = trace(function, *operands)
    if any(isinstance(constant, jax.Ref) for constant in first.constants):
        raise TypeError(
            "A function of the game reads a `jax.new_ref`, whose value could change during the "
            "call. Read it beforehand, with `ref[...]`, and pass that array through `args`."
        )
    if not first.constants:
        return Program(first), []
    # For as long as a trace holds a NumPy array, all of JAX sees that array as it was then.
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in first.constants]
    second = trace(lambda c, *x: first.holding(c)(*x), first.constants, *operands)
    return Program(second), constants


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
    leaves, structure = jax.tree.flatten(_open(captured))
    data = [leaf for leaf in leaves if _is_data(leaf)]
    fixed = tuple(None if _is_data(leaf) else leaf for leaf in leaves)

    def function(data: list[Any], *inputs: Any) -> Any:
        values = iter(data)
        merged = [next(values) if leaf is None else leaf for leaf in fixed]
        return call(_close(jax.tree.unflatten(structure, merged)), *inputs)

    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        program, constants = _hoist(function, data, *inputs)
        source = lambda arrays, *inputs: function(arrays[len(constants) :], *inputs)  # noqa: E731
        return _for_one_call([*constants, *data], Program(program.trace, source))

    owners: list[Any] = []
    examples, layout = jax.tree.flatten(inputs)
    try:
        key: Hashable = call, structure, _name(fixed, owners), layout
        key = key, len(data), _signature.eval_shape(*data, *examples)
        with lock:
            if (found := _kept.pop(key, None)) is not None:
                _kept[key] = found
                return Staged([*found.constants, *data], found.program)
    except (TypeError, ValueError):  # The second is from a structure that cannot be compared.
        key = None
    program, constants = _hoist(function, data, *inputs)
    if key is None or any(isinstance(x, jax.core.Tracer) for x in constants):
        return _for_one_call([*constants, *data], program)
    watchers = [weakref.ref(owner, functools.partial(_forget, key)) for owner in owners]
    with lock:
        _kept[key] = _Kept(program, constants, watchers)
        for oldest in list(_kept)[: -4 * MOST_KEPT]:  # A game has up to four functions.
            _forget(oldest)
    return Staged([*constants, *data], program)
