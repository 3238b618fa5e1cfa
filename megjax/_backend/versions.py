"""All that depends on JAX's version. Other modules reach a trace only through this one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core


def varying_axes(array: Any) -> frozenset[Any]:
    """Returns the axes of `jax.shard_map` over which an array differs between shards."""
    kind: Any = jax.typeof(array)
    # JAX 0.10 moved `vma` into `manual_axis_type`.
    has_type = hasattr(kind, "manual_axis_type")
    return frozenset(kind.manual_axis_type.varying if has_type else kind.vma)


def body_of(program: Any) -> core.Jaxpr:
    """Returns the jaxpr in what `jax.make_jaxpr` gives. Before JAX 0.11 that is a wrapper."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def with_equations(program: Any, equations: list[Any], results: Sequence[Any]) -> Any:
    """Returns a program with other operations and results, in the same wrapper if it has one."""
    body = body_of(program).replace(eqns=equations, outvars=results)
    return body if isinstance(program, core.Jaxpr) else program.replace(jaxpr=body)


def inner_jaxprs(equation: Any) -> list[core.Jaxpr]:
    """Returns the programs that an equation calls, such as a loop's body or a switch's branches."""
    values = (x for v in equation.params.values() for x in (v if isinstance(v, tuple) else (v,)))
    return [body_of(x) for x in values if hasattr(x, "eqns")]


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
        return list(map(id, results)) == list(map(id, self.jaxpr.invars[-len(results) :]))

    def holding(self, constants: Sequence[Any]) -> "Trace":
        """Returns the same operations on other constants."""
        return Trace(self.jaxpr, constants, self.output)

    def __call__(self, *inputs: Any) -> Any:
        """Runs the operations again, without calling the function."""
        found = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(inputs))
        return self.output.unflatten(found)


def trace(function: Callable[..., Any], *inputs: Any) -> Trace:
    """Traces `function` on arrays like `inputs`."""
    # JAX keeps a trace for as long as the function lives. This one is ours alone.
    program, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*inputs)
    return Trace(body_of(program), list(program.consts), jax.tree.structure(shapes))
