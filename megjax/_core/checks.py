"""Checks of what callers pass in. Each error names the argument and says how to fix it."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from megjax._backend.stepping import to_device
from megjax._core.tree import Tree, flatten


def is_traced(*trees: Tree) -> bool:
    """Returns whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_readable(*trees: Tree) -> bool:
    """Returns whether this process can read all values: none is traced, or held by another."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    return not is_traced(trees) and all(
        x.is_fully_addressable or x.is_fully_replicated for x in arrays
    )


def check_finite_start(params: Tree) -> None:
    """Raises if `params` hold NaN or infinity. Every process of a run comes to the same verdict."""
    if is_traced(params):
        return
    finite = np.isfinite if is_readable(params) else jnp.isfinite
    if not all(finite(leaf).all() for leaf in jax.tree.leaves(params)):
        raise ValueError("`params` holds NaN or infinity. Start from a finite point.")


def _where(name: str, path: Any) -> str:
    return name + jax.tree_util.keystr(path)


def check_callable(name: str, function: Any, form: str, advice: str = "") -> None:
    """Raises unless `function` can be called. `form` shows the call expected of it."""
    if not callable(function):
        kind = type(function).__name__
        raise TypeError(f"`{name}` must be a function `{form}`, got {kind}.{advice}")


@contextlib.contextmanager
def tracing(name: str) -> Iterator[None]:
    """Explains JAX's errors when the user's function `name` needs the values of traced arrays."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passes a traced array to NumPy, or to a library built on it. Write it with "
            "`jax.numpy` in place of `numpy`, or call that code through `jax.pure_callback`."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"`{name}` needs the Python value of a traced array, as `if`, `float`, `range` and "
            "`math` do. Write it with `jax.numpy` and `jnp.where`, or call that code through "
            "`jax.pure_callback`. Numbers in `args` are traced too: close over a size or a count."
        ) from error


def call_on_params(name: str, function: Any, params: Tree, args: tuple[Any, ...]) -> Any:
    """Returns `function(params, *args)`. Explains if it takes other arguments or does not trace."""
    try:
        with tracing(name):
            return function(params, *args)
    except TypeError as error:
        try:
            inspect.signature(function).bind(params, *args)
        except TypeError:
            raise TypeError(
                f"`{name}` is called with the params and {len(args)} more from `args`, which does "
                f"not fit it: {error}. Take all players' params as one argument, as in "
                "`x, y = params`, and then one argument for each entry of `args`, used or not."
            ) from error
        except ValueError:  # It has no signature to compare with.
            pass
        if isinstance(params, list) and "'list'" in str(error):
            error.add_note(
                "`params` is a list, and stays one. For a vector, pass `jnp.array(...)`."
            )
        raise


def is_real(value: Any) -> bool:
    """Returns whether `value` is a real number or an array of them, concrete or traced."""
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer))
    return isinstance(value, int | float) and not isinstance(value, bool)


def check_real_scalar(name: str, value: Any) -> None:
    """Raises unless `value` is one real number, concrete or traced."""
    if type(value) in (int, float):
        return
    if not is_real(value):
        raise TypeError(f"`{name}` must be a real number, got {value!r}.")
    if np.ndim(value) != 0:
        raise ValueError(
            f"`{name}` must be a scalar, got shape {np.shape(value)}. "
            "To try several values, use `jax.vmap` or `megjax.sweep`."
        )


def check_sign(name: str, value: Any, *, zero: bool, why: str = "") -> None:
    """Raises unless `value` is traced, or is finite and positive. `zero` allows 0 too."""
    check_real_scalar(name, value)
    if not is_traced(value) and not (0 < float(value) < np.inf or (zero and float(value) == 0)):
        least = "at least 0" if zero else "positive"
        raise ValueError(f"`{name}` must be finite and {least}, got {value}. {why}".strip())


def check_count(name: str, value: Any, minimum: int, unit: str = "") -> None:
    """Raises unless `value` is a Python or NumPy integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` must be a Python integer, got {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}{unit}, got {value}.")


def as_key(key: Any, remedy: str = "") -> jax.Array:
    """Returns one typed PRNG key, or a fixed one for None. `remedy` is the advice for a batch."""
    if key is None:
        return jax.random.key(0)
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if not isinstance(key, jax.Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"`key` must be a PRNG key such as `jax.random.key(0)`, got {key!r}.")
    if key.ndim:
        raise ValueError(f"`key` must be one key, got shape {key.shape}.{remedy}")
    return key


def as_params(params: Tree) -> Tree:
    """Returns `params` as JAX arrays of fixed dtype, or raises if they cannot be optimized."""

    def convert(path: Any, leaf: Any) -> jax.Array:
        if not isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array):
            raise TypeError(
                f"`{_where('params', path)}` is a {type(leaf).__name__}, not an array. "
                "Keep only arrays in `params`, and pass the rest through `args`."
            )
        array = leaf if isinstance(leaf, jax.Array) else to_device(leaf)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            if _where("params", path) == "params.status":
                raise TypeError("`params` is the whole result of a solve. Pass `solution.params`.")
            raise TypeError(
                f"`{_where('params', path)}` has dtype {array.dtype}, but params must be floating "
                "point. Write 1.0 for 1, or convert with `.astype(float)`."
            )
        return jnp.asarray(array, array.dtype) if array.weak_type else array

    arrays = jax.tree.map_with_path(convert, params)
    if not any(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError("`params` is empty. Pass a pytree with at least one number in it.")
    return arrays


def check_like(what: str, tree: Tree, params: Tree, remedy: str) -> None:
    """Raises unless `tree` has the structure and shapes of `params`.

    Args:
        what: the subject of the message, such as "the output of `field`".
        tree: the tree to check.
        params: the tree to match.
        remedy: a sentence that says what to do.
    """
    found, expected = flatten(tree)[1], flatten(params)[1]
    if found != expected:
        raise ValueError(
            f"The structure of {what} is {found}, but that of `params` is {expected}. {remedy}"
        )
    for (path, param), leaf in zip(
        jax.tree.leaves_with_path(params), jax.tree.leaves(tree), strict=True
    ):
        if np.shape(leaf) != np.shape(param):
            raise ValueError(
                f"`{_where('params', path)}` has shape {np.shape(param)}, but {what} has shape "
                f"{np.shape(leaf)} there. {remedy}"
            )


def cast_like(what: str, tree: Tree, params: Tree) -> Tree:
    """Casts `tree` to the dtypes of `params`, refusing to drop an imaginary part."""

    def cast(path: Any, leaf: Any, param: Any) -> jax.Array:
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(param):
            raise TypeError(
                f"`{_where('params', path)}` is real, but {what} is complex there. "
                "Return real values, or make the params complex."
            )
        return jnp.asarray(leaf).astype(jnp.result_type(param))

    return jax.tree.map_with_path(cast, tree, params)


def split_aux(name: str, output: Any, has_aux: bool) -> tuple[Any, Any]:
    """Returns `(value, aux)` from the output of the user's function `name`."""
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With `has_aux=True`, `{name}` must return a pair `(value, aux)`. "
            "Return the pair, or drop `has_aux`."
        )
    return output[0], output[1]


def split_field_output(output: Any, params: Tree, has_aux: bool) -> tuple[Tree, Any]:
    """Returns a field's value, checked against `params` and in their dtypes, and its aux."""
    value, aux = split_aux("field", output, has_aux)
    what = "the output of `field`"
    remedy = "A field returns one array for each array of params, in the same containers" + (
        ", and then its aux." if has_aux else "; if it also returns aux, pass `has_aux=True`."
    )
    if getattr(value, "shape", None) == ():
        remedy = "It returns one number, as a loss does: pass `megjax.minimax_field(loss)`, or "
        remedy += "`megjax.vector_field(losses)`."
    check_like(what, value, params, remedy)
    return cast_like(what, value, params), aux


def split_by_prefix(name: str, structure: Any, params: Tree) -> list[Tree]:
    """Returns the subtrees of `params` at the leaves of the prefix `name`, given its structure."""
    try:
        return list(structure.flatten_up_to(params))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`{name}` has structure {structure}, which is not a prefix of the structure of "
            f"`params`, {jax.tree.structure(params)}. Give `{name}` one entry for each player, in "
            "the same kind of container as the params (a tuple for a tuple, a dict for a dict)."
        ) from error
