"""What a sweep must know of a trace before it batches it: its meshes, callbacks and random keys."""

import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.sharding import Mesh, NamedSharding

from megjax._backend.compiling import Program
from megjax._backend.staging import Staged
from megjax._backend.versions import inner_jaxprs

# The operations that hand values from Python to compiled code.
_CALLBACKS = frozenset({"io_callback", "pure_callback"})
# The operations that have no meaning without a mesh.
_SHARDING = frozenset({"shard_map", "sharding_constraint"})
# The operations that may call XLA's own generator, which keys of the `rbg` kinds use.
_DRAWS = frozenset({"random_bits", "random_split", "random_fold_in", "random_gamma"})


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Yields every operation, those inside loops, branches and jitted functions included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def _parameters(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from value if isinstance(value, tuple) else (value,)


def inner_constants(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Yields the arrays that are no inputs of a trace, as when a jitted function holds them."""
    for equation in equations(jaxpr):
        for value in _parameters(equation):
            if hasattr(value, "eqns"):
                yield from getattr(value, "consts", ())
        for operand in equation.invars:
            if isinstance(operand, core.Literal) and jnp.ndim(operand.val):
                yield operand.val


def count_rbg_keys(jaxpr: core.Jaxpr) -> int:
    """Returns how many keys the operations give to XLA's generator.

    Under `vmap` that generator draws for a whole batch from the batch's first key. So a batch gives
    the numbers of lone runs only if it leaves this count as it is.
    """
    count = 0
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if name == "rng_bit_generator":
            count += equation.invars[0].aval.size
        elif name in _DRAWS and "rbg" in str(equation.invars[0].aval.dtype):
            count += max(result.aval.size for result in equation.outvars)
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


def _find_traits(jaxpr: core.Jaxpr) -> Traits:
    operations = list(equations(jaxpr))
    names = {operation.primitive.name for operation in operations}
    asks_python = any(x.primitive.name in _CALLBACKS and x.outvars for x in operations)

    parameters = (value for operation in operations for value in _parameters(operation))
    mesh = next(filter(None, map(mesh_of, parameters)), None)
    variables = (v for operation in operations for v in (*operation.invars, *operation.outvars))
    is_explicit = any(map(_has_explicit_axes, [*jaxpr.invars, *variables]))
    needs_mesh = mesh is not None or is_explicit or bool(names & _SHARDING)
    if needs_mesh and mesh is None:
        mesh = next(filter(None, map(mesh_of, inner_constants(jaxpr))), None)

    convolves = "conv_general_dilated" in names
    return Traits(convolves, asks_python, count_rbg_keys(jaxpr) > 0, needs_mesh, mesh)


_traits: weakref.WeakKeyDictionary[Program, Traits] = weakref.WeakKeyDictionary()


def traits_of(staged: Staged) -> Traits:
    """Returns a staged function's traits, which are kept for as long as its trace is."""
    if staged.program not in _traits:
        _traits[staged.program] = _find_traits(staged.program.trace.jaxpr)
    return _traits[staged.program]
