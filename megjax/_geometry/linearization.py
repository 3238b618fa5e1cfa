"""The linear part of a user's function, in a form that JAX can batch and transpose.

JAX's own has neither property for some functions: that of a `custom_vjp` cannot be batched, and
that of a `while_loop` cannot be transposed. Here a direction that cannot be had raises an error,
but only in a program that runs it. So a function with one mode of derivative works in that mode.
"""

import dataclasses
import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from megjax._core.tree import Tree, total
from megjax._linalg.jacobian import Map, linear_maps

_NO_DERIVATIVE = (
    "JAX cannot differentiate `{name}`, as happens when it calls `jax.pure_callback`, so `solve` "
    "has no derivative. Write `{name}` with `jax.numpy`, or give the callback a `jax.custom_vjp`."
)
_NO_REVERSE = (
    "JAX cannot differentiate `{name}` in reverse mode, as happens when it holds a "
    "`lax.while_loop`. Use `jax.jacfwd` or `jax.jvp`, write the loop with `lax.scan`, or give it "
    "a `jax.custom_vjp`."
)
_NO_FORWARD = (
    "JAX cannot differentiate `{name}` in forward mode, because it holds a `jax.custom_vjp` whose "
    "pullback cannot be transposed. Use `jax.grad` or `jax.jacrev`, or write a `jax.custom_jvp`."
)
_NO_SECOND = (
    "`solve` has no second derivative, because JAX differentiates `{name}` in one mode only. "
    "Write `{name}` without `lax.while_loop` and callbacks, or give those a `jax.custom_jvp`."
)


def _raise(*_: Any, message: str) -> NoReturn:
    raise TypeError(message)


# It can be traced and batched like the identity, and raises when it is run or compiled.
_refusal = Primitive("megjax_refusal")
_refusal.def_abstract_eval(lambda x, message: x)
_refusal.def_impl(_raise)
mlir.register_lowering(_refusal, _raise)
batching.defvectorized(_refusal)


def _sum_of_leaves(tree: Tree) -> jax.Array:
    """Returns a number that depends on every leaf."""
    return total(jnp.sum(jnp.real(x)).astype(jnp.float32) for x in jax.tree.leaves(tree))


def _refusing(message: str, like: Tree) -> Map:
    """Returns a map to trees such as `like`, which raises if a program runs it."""

    def refuse(vector: Tree) -> Tree:
        refused = _refusal.bind(_sum_of_leaves(vector), message=message)
        return jax.tree.map(lambda x: jnp.zeros_like(x) + refused.astype(x.dtype), like)

    return refuse


def _entangle(tree: Tree) -> Tree:
    """The identity, written so that every leaf seems to depend on all of them."""
    link = _sum_of_leaves(tree)
    # This adds 0, but JAX sees only that the result is made from `link`.
    return jax.tree.map(lambda x: x + jnp.where(False, link, 0).astype(x.dtype), tree)


def linear_solve(matrix: Map, rhs: Tree, forward: Map, backward: Map) -> Tree:
    """Returns `forward(rhs)`, as the inverse of `matrix`, whose transpose is `backward`.

    JAX cannot transpose a `custom_linear_solve` if some leaves of `rhs` are constant, as they are
    when a parameter enters only some players' gradients. So the leaves are entangled, and those of
    the product and the result too, because they make the right-hand sides of higher derivatives.
    """
    solved = jax.lax.custom_linear_solve(
        lambda x: _entangle(matrix(x)),
        _entangle(rhs),
        solve=lambda _, b: forward(b),
        transpose_solve=lambda _, b: backward(b),
    )
    return _entangle(solved)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _one_without_derivative(message: str, link: jax.Array) -> jax.Array:
    """Returns 1, and raises `message` if JAX differentiates it by way of `link`."""
    return jnp.ones_like(link)


_one_without_derivative.defjvp(lambda message, *_: _raise(message=message))


@dataclasses.dataclass(frozen=True)
class Linearization:
    """The derivative of a function at a point. Call it where JAX may transpose the result.

    Attributes:
        name: the argument that the user passed the function as.
        point: the function's input.
        value: its output there.
        forward: the product with the Jacobian, or None if it cannot be had.
        backward: the same for the transpose, in JAX's sense: without a complex conjugate.
        by_hand: whether JAX could not derive `backward` from `forward`, though both are given.
    """

    name: str
    point: Tree
    value: Tree
    forward: Map | None
    backward: Map | None
    by_hand: bool = False

    def push(self, vector: Tree) -> Tree:
        """Multiplies by the Jacobian."""
        product = self.forward or _refusing(_NO_FORWARD.format(name=self.name), self.value)
        return product(vector)

    def pull(self, vector: Tree) -> Tree:
        """Multiplies by its transpose."""
        product = self.backward or _refusing(_NO_REVERSE.format(name=self.name), self.point)
        return product(vector)

    def __call__(self, vector: Tree) -> Tree:
        if self.forward and self.backward and not self.by_hand:
            return self.forward(vector)
        if not self.forward and not self.backward:
            raise TypeError(_NO_DERIVATIVE.format(name=self.name))

        # A linear solve is JAX's only batchable map with a transpose of our choice. It must be
        # square, so it acts on pairs of an input and an output. JAX reads its matrix only for
        # higher derivatives, and then meets the error.
        message = _NO_SECOND.format(name=self.name)
        one = _one_without_derivative(message, _sum_of_leaves(self.point))
        zero_input = optax.tree.zeros_like(self.point)
        zero_output = optax.tree.zeros_like(self.value)
        _, product = linear_solve(
            matrix=lambda pair: jax.tree.map(lambda x: x * one.astype(x.dtype), pair),
            rhs=(vector, zero_output),
            forward=lambda pair: (zero_input, self.push(pair[0])),
            backward=lambda pair: (self.pull(pair[1]), zero_output),
        )
        return product


def conjugated(linear: Map | None) -> Map | None:
    """Turns an adjoint into a transpose, and back. It changes nothing for real leaves."""
    if linear is None:
        return None
    return lambda vector: optax.tree.conj(linear(optax.tree.conj(vector)))


def linearize(name: str, function: Map, point: Tree, value: Tree) -> Linearization:
    """Returns the derivative of `function`, which has `value` at `point`, and may have no input."""
    if not jax.tree.leaves(point):
        return Linearization(
            name,
            point,
            value,
            forward=lambda _: optax.tree.zeros_like(value),
            backward=lambda _: point,
        )
    forward, adjoint = linear_maps(function, point)
    return Linearization(name, point, value, forward=forward, backward=conjugated(adjoint))
