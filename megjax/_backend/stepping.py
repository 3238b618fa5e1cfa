"""The choice between the two ways to run, and the calls from NumPy into compiled code.

Compiling a solver takes seconds, and stepping a small game from Python takes milliseconds. So a
function is stepped until that has taken about as much work as compiling would, and is compiled
from then on. The total is then at most about twice the better of the two. Work is counted in turns
of loops and not in seconds, so a program makes the same choices every time that it runs.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.arrays import on_numpy, xp
from megjax._backend.compiling import Jit, jit, shelf_of
from megjax._backend.control import in_shard_map

# From this many unknowns on, a game is compiled at once. See the benchmark `crossing`.
LARGE = 2**17
# A turn on this many unknowns takes twice as long as one on a few.
_DOUBLING = 2**12


def _to_numpy(leaf: Any) -> Any:
    # NumPy has no type for a PRNG key, which an optimizer's state may hold.
    return np.asarray(leaf)[()] if isinstance(leaf.dtype, np.dtype) else leaf


def to_device(value: Any) -> jax.Array:
    """Returns a copy of a number or a NumPy array. Unlike `jnp.asarray`, it compiles nothing."""
    return jax.device_put(np.array(value, jax.dtypes.canonicalize_dtype(np.asarray(value).dtype)))


def to_host(tree: Any) -> Any:
    """Returns the arrays of `tree` as NumPy's, in the dtypes that JAX would give them."""

    def leaf(x: Any) -> Any:
        if isinstance(x, jax.Array):
            return _to_numpy(x)
        return np.asarray(x, jax.dtypes.canonicalize_dtype(np.asarray(x).dtype))[()]

    return jax.tree.map(leaf, tree)


class UserFunction:
    """A pytree that calls the user's code. While stepping, each call is one compiled program."""

    def evaluate(self, *inputs: Any) -> Any:
        """Calls the code on JAX's arrays."""
        raise NotImplementedError

    @functools.cached_property
    def _on_device(self) -> tuple[Any, Any]:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def placed(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and isinstance(device, jax.Device):
                is_elsewhere = not leaf.committed and leaf.devices() != {device}
                return jax.device_put(leaf, device) if is_elsewhere else leaf
            return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

        return shelf_of(self), jax.tree.map(placed, self)

    def through(self, function: Jit, *inputs: Any) -> Any:
        """Returns `function(self, *inputs)` on NumPy's arrays."""
        shelf, placed = self._on_device
        found = (shelf.jitted.get(function) or function.on(shelf))(placed, *inputs)
        return _to_numpy(found) if isinstance(found, jax.Array) else jax.tree.map(_to_numpy, found)

    def offers(self, function: Jit, *inputs: Any) -> bool:
        """Returns whether `through` would give anything but None, without running it."""
        shelf, placed = self._on_device
        return function.on(shelf).eval_shape(placed, *inputs) is not None

    def __call__(self, *inputs: Any) -> Any:
        return self.through(_evaluate, *inputs) if xp.stepping else self.evaluate(*inputs)


@jit
def _evaluate(function: UserFunction, *inputs: Any) -> Any:
    return function.evaluate(*inputs)


def _is_function(node: Any) -> bool:
    return isinstance(node, UserFunction)


def _weight(tree: Any) -> float:
    return 1 + sum(map(np.size, jax.tree.leaves(tree))) / _DOUBLING


def compiled_once_earned(turns: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorates an inner loop `function(problem, params, ...)`, which costs `turns` to compile."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jit(function)

        @functools.wraps(function)
        def either(problem: Any, params: Any, *rest: Any) -> Any:
            if not xp.stepping:
                return function(problem, params, *rest)
            shelf, before = shelf_of(problem, rest), xp.turns
            if shelf.work[function] < turns:
                found = function(problem, params, *rest)
                shelf.work[function] += (xp.turns - before) * _weight(params)
                return found
            placed = jax.tree.map(
                lambda x: x._on_device[1] if _is_function(x) else x, problem, is_leaf=_is_function
            )
            return jax.tree.map(_to_numpy, jitted.on(shelf)(placed, params, *rest))

        return either

    return decorate


def is_transformed(*trees: Any) -> bool:
    """Returns whether the caller is being traced, or depends on something that is."""
    # Under `jit` even a constant is traced, once JAX has touched it.
    leaves = jax.tree.leaves((trees, jax.device_put(np.float32(0))))
    return in_shard_map() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _suits_stepping(params: Any, arrays: list[Any]) -> bool:
    """Returns whether the game is small, lies on one CPU, and has dtypes that NumPy is quick in."""
    leaves, settings = jax.tree.leaves(params), jax.config.values
    placed = [x for x in arrays if isinstance(x, jax.Array)] or [to_device(np.float32(0))]
    devices = {device for x in placed for device in x.devices()}
    return (
        sum(leaf.size for leaf in leaves) < LARGE
        and all(jnp.finfo(leaf.dtype).bits >= 32 for leaf in leaves)
        and [device.platform for device in devices] == ["cpu"]
        and jax.sharding.get_abstract_mesh().empty
        and not settings["jax_debug_nans"]  # A trial step outside the domain would trip it.
    )


def _whole_arrays(tree: Any) -> list[jax.Array]:
    """Returns the leaves that lie on one device."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return [x for x in arrays if len(x.devices()) == 1]


def _home(arrays: Iterable[jax.Array]) -> Any:
    """Returns the device of the first array, or None."""
    return next((device for x in arrays for device in x.devices()), None)


def on_device_of(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which calls on NumPy's arrays run where `trees` lie. Committed arrays decide."""
    home = _home(sorted(_whole_arrays(trees), key=lambda x: not x.committed))
    return contextlib.nullcontext() if home is None else jax.default_device(home)


def _sent(tree: Any) -> Any:
    """Under a transfer guard, sends what is on the host explicitly. `jit` does so more quickly."""
    if jax.config.jax_transfer_guard_host_to_device in (None, "allow"):  # type: ignore[attr-defined]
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
    shelf, arrays = shelf_of(game, rest), jax.tree.leaves((params, game))
    if compiled is None:
        compiled = shelf.work[function] >= turns or not _suits_stepping(params, arrays)
    if compiled:
        return function.on(shelf)(*_sent((game, params, *rest)))
    on_host = jax.tree.map(
        lambda x: x if _is_function(x) else to_host(x), (game, params, *rest), is_leaf=_is_function
    )
    before = xp.turns
    with on_numpy(), on_device_of(params, game):
        found = function.__wrapped__(*on_host)  # type: ignore[attr-defined]
    shelf.work[function] += (xp.turns - before) * _weight(params)
    return jax.device_put(found, _home(x for x in _whole_arrays(arrays) if x.committed))
