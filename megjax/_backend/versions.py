"""All that depends on JAX's version. Other modules take a trace apart through this one."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

# The names of the operations that only call a function once.
CALL_NAMES = frozenset({"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"})


def varying_axes(array: Any) -> frozenset[Any]:
    """Returns the axes of `jax.shard_map` over which an array differs between shards."""
    array_type: Any = jax.typeof(array)
    # JAX 0.10 moved `vma` into `manual_axis_type`.
    if hasattr(array_type, "manual_axis_type"):
        return frozenset(array_type.manual_axis_type.varying)
    return frozenset(array_type.vma)


def body_of(program: Any) -> core.Jaxpr:
    """Returns the jaxpr in what `jax.make_jaxpr` gives. Before JAX 0.11 that is a wrapper."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def with_equations(program: Any, equations: list[Any], results: Sequence[Any]) -> Any:
    """Returns a program with other operations and results, in the same wrapper if it has one."""
    body = body_of(program).replace(eqns=equations, outvars=results)
    return body if isinstance(program, core.Jaxpr) else program.replace(jaxpr=body)


def is_program(value: Any) -> bool:
    """Returns whether a value is a jaxpr, with or without the wrapper that `body_of` removes."""
    return hasattr(value, "eqns")


def parameter_values(equation: core.JaxprEqn) -> Iterator[Any]:
    """Yields an operation's parameters, and the members of those that are tuples."""
    for value in equation.params.values():
        if isinstance(value, tuple):
            yield from value
        else:
            yield value


def inner_jaxprs(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """Returns the programs that an equation calls, such as a loop's body or a switch's branches."""
    return [body_of(value) for value in parameter_values(equation) if is_program(value)]


def all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yields every operation, those inside loops, branches and jitted functions included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def variables_of(equation: core.JaxprEqn) -> list[Any]:
    """Returns an operation's operands, and then its results."""
    return [*equation.invars, *equation.outvars]


def shape_of(variable: Any) -> tuple[int, ...]:
    """Returns the shape of a variable or a literal. A token, which has none, counts as a scalar."""
    return tuple(getattr(variable.aval, "shape", ()))


def size_of(variable: Any) -> int:
    """Returns the number of entries of a variable or a literal."""
    return math.prod(shape_of(variable))


def has_symbolic_shape(variable: Any) -> bool:
    """Returns whether `jax.export` leaves a dimension open, so that no size can be compared."""
    return any(map(jax.export.is_symbolic_dim, shape_of(variable)))


def has_dtype(array_type: Any, category: Any) -> bool:
    """Returns whether an array's dtype lies in a category such as `jnp.floating`. No token does."""
    return hasattr(array_type, "dtype") and jax.dtypes.issubdtype(array_type.dtype, category)


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """A traced function.

    Attributes:
        jaxpr: its operations.
        constants: the arrays that it closed over.
        output: the structure of its result.
    """

    jaxpr: core.Jaxpr
    constants: Sequence[Any]
    output: Any

    @property
    def output_types(self) -> Any:
        """The result as abstract arrays, which know their sharding too."""
        return self.output.unflatten(variable.aval for variable in self.jaxpr.outvars)

    @property
    def returns_inputs(self) -> bool:
        """Whether the result is the last arguments as they are."""
        results = self.jaxpr.outvars
        last_inputs = self.jaxpr.invars[-len(results) :]
        return list(map(id, results)) == list(map(id, last_inputs))

    def holding(self, constants: Sequence[Any]) -> "Trace":
        """Returns the same operations on other constants."""
        return Trace(self.jaxpr, constants, self.output)

    def __call__(self, *inputs: Any) -> Any:
        """Runs the operations again, without calling the function."""
        results = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(inputs))
        return self.output.unflatten(results)


def trace(function: Callable[..., Any], *inputs: Any) -> Trace:
    """Traces `function` on arrays like `inputs`."""
    # JAX keeps a trace for as long as the function lives. This one is ours alone.
    program, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*inputs)
    return Trace(body_of(program), list(program.consts), jax.tree.structure(shapes))
