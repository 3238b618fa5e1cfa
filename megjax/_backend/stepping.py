"""The choice between the two ways to run, and the calls from NumPy into compiled code.

Compiling a solver takes seconds, and stepping a small game from Python takes milliseconds. So a
function is stepped until that has taken about as much work as compiling would, and is compiled
from then on. The total is then at most about twice the better of the two. Work is counted in turns
of loops and not in seconds, so a program makes the same choices every time that it runs.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import on_numpy, xp
from megjax._backend.compiling import CacheEntry, Jit, cache_entry, jit
from megjax._backend.control import in_shard_map

# From this many unknowns on, a game is compiled at once. See the benchmark `crossing`.
LARGE = 2**17
# A turn on this many unknowns takes twice as long as one on a few.
_DOUBLING = 2**12


def _to_numpy(leaf: Any) -> Any:
    # NumPy has no type for a PRNG key, which an optimizer's state may hold.
    return np.asarray(leaf)[()] if isinstance(leaf.dtype, np.dtype) else leaf


def _jax_dtype(value: Any) -> np.dtype:
    """Returns the dtype that JAX would give a value, which has 32 bits unless x64 is enabled."""
    return jax.dtypes.canonicalize_dtype(np.asarray(value).dtype)


def to_device(value: Any) -> jax.Array:
    """Returns a copy of a number or a NumPy array. Unlike `jnp.asarray`, it compiles nothing."""
    return jax.device_put(np.array(value, _jax_dtype(value)))


def to_host(tree: Any) -> Any:
    """Returns the arrays of `tree` as NumPy's, in the dtypes that JAX would give them."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return _to_numpy(leaf)
        return np.asarray(leaf, _jax_dtype(leaf))[()]

    return jax.tree.map(convert, tree)


class _Prepared(NamedTuple):
    """What each call of a user's function from NumPy needs, and is too slow to find every time.

    Attributes:
        entry: what has been compiled for the function.
        on_device: the function, with its arrays on the device.
    """

    entry: CacheEntry
    on_device: Any


class UserFunction:
    """A pytree that calls the user's code. While stepping, each call is one compiled program."""

    def evaluate(self, *inputs: Any) -> Any:
        """Calls the code on JAX's arrays."""
        raise NotImplementedError

    @functools.cached_property
    def _prepared(self) -> _Prepared:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def place(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray):
                return jax.device_put(leaf)
            if isinstance(leaf, jax.Array) and isinstance(device, jax.Device):
                # `jit` would copy such an array to the default device at every call.
                is_elsewhere = not leaf.committed and leaf.devices() != {device}
                if is_elsewhere:
                    return jax.device_put(leaf, device)
            return leaf

        return _Prepared(cache_entry(self), jax.tree.map(place, self))

    def through(self, function: Jit, *inputs: Any) -> Any:
        """Returns `function(self, *inputs)` on NumPy's arrays."""
        entry, on_device = self._prepared
        # This runs for every evaluation, so it avoids the lock, and the tree map if it can.
        jitted = entry.jitted.get(function) or function.jitted_for(entry)
        result = jitted(on_device, *inputs)
        if isinstance(result, jax.Array):
            return _to_numpy(result)
        return jax.tree.map(_to_numpy, result)

    def offers(self, function: Jit, *inputs: Any) -> bool:
        """Returns whether `through` would give anything but None, without running it."""
        entry, on_device = self._prepared
        return function.jitted_for(entry).eval_shape(on_device, *inputs) is not None

    def __call__(self, *inputs: Any) -> Any:
        if xp.stepping:
            return self.through(_evaluate, *inputs)
        return self.evaluate(*inputs)


@jit
def _evaluate(function: UserFunction, *inputs: Any) -> Any:
    return function.evaluate(*inputs)


def _is_function(node: Any) -> bool:
    return isinstance(node, UserFunction)


def _functions_on_device(tree: Any) -> Any:
    """Returns `tree` with the arrays of the user's functions on the device."""

    def place(node: Any) -> Any:
        return node._prepared.on_device if _is_function(node) else node

    return jax.tree.map(place, tree, is_leaf=_is_function)


def _data_on_host(tree: Any) -> Any:
    """Returns `tree` with NumPy's arrays, except for those that the user's functions hold."""

    def place(node: Any) -> Any:
        return node if _is_function(node) else to_host(node)

    return jax.tree.map(place, tree, is_leaf=_is_function)


def _work_of_turns(turns: int, params: Any) -> float:
    """Returns the work of some turns on `params`, in units of a turn on a few unknowns."""
    num_unknowns = sum(map(np.size, jax.tree.leaves(params)))
    return turns * (1 + num_unknowns / _DOUBLING)


def compiled_once_earned(turns: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorates an inner loop `function(problem, params, ...)`, which costs `turns` to compile.

    In a solve that is stepped, the loop is compiled on its own once it has taken that much work.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jit(function)

        @functools.wraps(function)
        def stepped_or_compiled(problem: Any, params: Any, *rest: Any) -> Any:
            if not xp.stepping:  # The loop is then part of a larger compiled program.
                return function(problem, params, *rest)
            entry = cache_entry(problem, rest)
            if entry.stepped_work[function] >= turns:
                result = jitted.jitted_for(entry)(_functions_on_device(problem), params, *rest)
                return jax.tree.map(_to_numpy, result)
            turns_before = xp.turns
            result = function(problem, params, *rest)
            entry.stepped_work[function] += _work_of_turns(xp.turns - turns_before, params)
            return result

        return stepped_or_compiled

    return decorate


def is_transformed(*trees: Any) -> bool:
    """Returns whether the caller is being traced, or depends on something that is."""
    # Under `jit` even a constant is traced, once JAX has touched it.
    probe = jax.device_put(np.float32(0))
    leaves = jax.tree.leaves((trees, probe))
    return in_shard_map() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _suits_stepping(params: Any, arrays: list[Any]) -> bool:
    """Returns whether the game is small, lies on one CPU, and has dtypes that NumPy is quick in."""
    leaves = jax.tree.leaves(params)
    on_device = [array for array in arrays if isinstance(array, jax.Array)]
    if not on_device:  # A new array shows where JAX would put the others.
        on_device = [to_device(np.float32(0))]
    devices = {device for array in on_device for device in array.devices()}
    return (
        sum(leaf.size for leaf in leaves) < LARGE
        and all(jnp.finfo(leaf.dtype).bits >= 32 for leaf in leaves)
        and [device.platform for device in devices] == ["cpu"]
        and jax.sharding.get_abstract_mesh().empty
        and not jax.config.values[
            "jax_debug_nans"
        ]  # A trial step outside the domain would trip it.
    )


def _unsharded_arrays(tree: Any) -> list[jax.Array]:
    """Returns the leaves that lie on one device."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return [array for array in arrays if len(array.devices()) == 1]


def _first_device(arrays: Iterable[jax.Array]) -> Any:
    """Returns the device of the first array, or None."""
    return next((device for array in arrays for device in array.devices()), None)


def on_device_of(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which calls on NumPy's arrays run where `trees` lie. Committed arrays decide."""
    committed_first = sorted(_unsharded_arrays(trees), key=lambda array: not array.committed)
    device = _first_device(committed_first)
    return contextlib.nullcontext() if device is None else jax.default_device(device)


def _past_transfer_guard(tree: Any) -> Any:
    """Under a transfer guard, sends what is on the host explicitly. `jit` does so more quickly."""
    guard = jax.config.jax_transfer_guard_host_to_device  # type: ignore[attr-defined]
    if guard in (None, "allow"):
        return tree
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def run(
    function: Jit, game: Any, params: Any, *rest: Any, compiled: bool | None, turns: float
) -> Any:
    """Returns `function(game, params, *rest)` as JAX arrays, either compiled or stepped.

    Args:
        function: is written against `xp`.
        game: holds the user's functions.
        params: JAX arrays, whose size and device decide the way.
        *rest: other pytrees.
        compiled: the way, or None to choose it.
        turns: the work that compiling `function` is worth.
    """
    if is_transformed(game, params, rest):
        if compiled is False:
            raise ValueError(
                "`compiled=False` steps the solver from Python, which cannot be done under `jit`, "
                "`vmap`, `grad` or `shard_map`. Leave `compiled` out, or call it outside those."
            )
        return function(game, params, *rest)

    entry = cache_entry(game, rest)
    arrays = jax.tree.leaves((params, game))
    arguments = (game, params, *rest)
    if compiled is None:
        has_earned_compiling = entry.stepped_work[function] >= turns
        compiled = has_earned_compiling or not _suits_stepping(params, arrays)
    if compiled:
        return function.jitted_for(entry)(*_past_transfer_guard(arguments))

    arguments = _data_on_host(arguments)
    turns_before = xp.turns
    with on_numpy(), on_device_of(params, game):
        result = function.__wrapped__(*arguments)
    entry.stepped_work[function] += _work_of_turns(xp.turns - turns_before, params)
    # As under `jit`, the result is committed to a device only if some input is.
    committed = [array for array in _unsharded_arrays(arrays) if array.committed]
    return jax.device_put(result, _first_device(committed))
