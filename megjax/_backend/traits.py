"""What decides how a trace may be batched: its meshes, callbacks and random keys."""

import weakref
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.sharding import Mesh, NamedSharding

from megjax._backend.compiling import Program
from megjax._backend.staging import Staged
from megjax._backend.versions import (
    Trace,
    all_equations,
    is_program,
    parameter_values,
    size_of,
    variables_of,
)

# The operations that hand values from Python to compiled code.
_CALLBACKS = frozenset({"io_callback", "pure_callback"})
# The operations that have no meaning without a mesh.
_SHARDING = frozenset({"shard_map", "sharding_constraint"})
# The operations that may call XLA's own generator, which keys of the `rbg` kinds use.
_DRAWS = frozenset({"random_bits", "random_split", "random_fold_in", "random_gamma"})


def inner_constants(trace: Trace) -> Iterator[Any]:
    """Yields the arrays that are no inputs of a trace, as when a jitted function holds them."""
    for equation in all_equations(trace.jaxpr):
        for value in parameter_values(equation):
            if is_program(value):
                yield from getattr(value, "consts", ())
        for operand in equation.invars:
            if isinstance(operand, core.Literal) and jnp.ndim(operand.val):
                yield operand.val


def _is_rbg_key(variable: Any) -> bool:
    return "rbg" in str(variable.aval.dtype)


def count_rbg_keys(trace: Trace) -> int:
    """Returns how many keys the operations give to XLA's generator.

    Under `vmap` that generator draws for a whole batch from the batch's first key. So a batch gives
    the numbers of lone runs only if it leaves this count as it is.
    """
    count = 0
    for equation in all_equations(trace.jaxpr):
        name = equation.primitive.name
        if name == "rng_bit_generator":
            count += size_of(equation.invars[0])
        elif name in _DRAWS and _is_rbg_key(equation.invars[0]):
            # These operations may broadcast one key against a batch, which shows in the result.
            count += max(map(size_of, equation.outvars))
    return count


class Traits(NamedTuple):
    """What a trace holds.

    Attributes:
        convolves: whether it has a convolution.
        asks_python: whether it takes values from a callback.
        uses_rbg: whether it draws from keys of an `rbg` kind.
        needs_mesh: whether it can run only on a mesh of the user's.
        mesh: that mesh, if the operations name its devices.
    """

    convolves: bool
    asks_python: bool
    uses_rbg: bool
    needs_mesh: bool
    mesh: Mesh | None


def mesh_of(value: Any) -> Mesh | None:
    """Returns the mesh of devices that a value is, or that it is sharded on."""
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        value = value.sharding
    if isinstance(value, NamedSharding):
        value = value.mesh
    return value if isinstance(value, Mesh) and not value.empty else None


def _has_explicit_axes(variable: Any) -> bool:
    sharding = getattr(variable.aval, "sharding", None)
    return sharding is not None and bool(sharding.mesh.explicit_axes)


def _first_mesh(values: Iterable[Any]) -> Mesh | None:
    return next(filter(None, map(mesh_of, values)), None)


def _asks_python(equation: core.JaxprEqn) -> bool:
    # A callback without results, such as one that logs, brings nothing back from Python.
    return equation.primitive.name in _CALLBACKS and bool(equation.outvars)


def _find_traits(trace: Trace) -> Traits:
    equations = list(all_equations(trace.jaxpr))
    names = {equation.primitive.name for equation in equations}
    variables = list(trace.jaxpr.invars)
    parameters: list[Any] = []
    for equation in equations:
        variables.extend(variables_of(equation))
        parameters.extend(parameter_values(equation))

    mesh = _first_mesh(parameters)
    is_explicit = any(map(_has_explicit_axes, variables))
    needs_mesh = mesh is not None or is_explicit or bool(names & _SHARDING)
    if needs_mesh and mesh is None:
        # The operations name only the mesh's axes, but a sharded constant knows its devices.
        mesh = _first_mesh(inner_constants(trace))

    return Traits(
        convolves="conv_general_dilated" in names,
        asks_python=any(map(_asks_python, equations)),
        uses_rbg=count_rbg_keys(trace) > 0,
        needs_mesh=needs_mesh,
        mesh=mesh,
    )


_traits: weakref.WeakKeyDictionary[Program, Traits] = weakref.WeakKeyDictionary()


def traits_of(staged: Staged) -> Traits:
    """Returns a staged function's traits, which are kept for as long as its trace is."""
    if staged.program not in _traits:
        _traits[staged.program] = _find_traits(staged.program.trace)
    return _traits[staged.program]
