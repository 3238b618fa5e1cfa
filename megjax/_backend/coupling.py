"""Which entries of its argument a function couples, read from its jaxpr.

Every entry of the argument gets a label, and the labels are followed through the operations. An
operation that combines two labels puts them in one group. Operations that are not listed here
combine all that they read, so an error can only make a group too large, never too small.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from megjax._backend.versions import (
    CALL_NAMES,
    body_of,
    has_symbolic_shape,
    shape_of,
    size_of,
    trace,
    variables_of,
)

# The label of an entry that does not depend on the argument, and the group of one that is alone.
NONE = -1

# A larger array has one label for all its entries, which keeps the host's work to about 0.1 s.
# It is then either entrywise throughout, or in one group.
_MOST_LABELS = 2**21

# fmt: off
_ENTRYWISE = frozenset({
    "abs", "add", "add_any", "and", "clamp", "complex", "conj", "convert_element_type", "copy",
    "device_put", "div", "eq", "exp", "ge", "gt", "imag", "integer_pow", "is_finite", "le", "log",
    "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "pvary", "real", "reshard", "rsqrt",
    "select_n", "sharding_constraint", "sign", "sqrt", "square", "stop_gradient", "sub", "xor",
})
# These only move entries about. The number says how many operands hold entries, if not all do.
# The other operands are indices.
_MOVES = {
    "broadcast_in_dim": 1, "concatenate": None, "dynamic_slice": 1, "dynamic_update_slice": 2,
    "gather": 1, "pad": 2, "reshape": 1, "rev": 1, "slice": 1, "split": 1, "squeeze": 1,
    "stack": None, "transpose": 1, "unstack": 1,
}
# fmt: on
_SCATTERS = frozenset({"scatter", "scatter-add", "scatter-max", "scatter-min", "scatter-mul"})


@dataclasses.dataclass(frozen=True)
class _Array:
    """What is known about an array in the jaxpr.

    Attributes:
        labels: broadcast to its shape, the label that each entry depends on, or NONE.
        compute: returns the array, if it is a constant that is known while tracing.
    """

    labels: np.ndarray
    compute: Callable[[], Any] | None = None

    @property
    def varies(self) -> bool:
        return bool(np.any(self.labels != NONE))


def _constant(value: Any) -> _Array:
    is_known = not isinstance(value, jax.core.Tracer)
    return _Array(np.array(NONE), (lambda: value) if is_known else None)


def _run(equation: JaxprEqn, *operands: Any, primitive: Any = None, **changes: Any) -> list[Any]:
    """Runs an operation now, even while tracing, with `changes` to its parameters."""
    primitive = primitive or equation.primitive
    # The user's guards are meant for their own computations, and not for this bookkeeping.
    with jax.core.eval_context(), jax.transfer_guard("allow"), jax.debug_nans(False):
        results = primitive.bind(*operands, **equation.params | changes)
    return list(results) if equation.primitive.multiple_results else [results]


def _is_on_mesh(equation: JaxprEqn) -> bool:
    """Returns whether an operation was traced under a mesh, or on arrays that lie on one."""
    meshes = [jax.sharding.get_abstract_mesh()]
    for variable in variables_of(equation):
        if sharding := getattr(variable.aval, "sharding", None):
            meshes.append(sharding.mesh)
    return not all(mesh.empty for mesh in meshes)


def _of_constants(equation: JaxprEqn, operands: Sequence[_Array]) -> list[_Array]:
    """Returns the results of an operation on constants, to be computed if they serve as indices."""
    name = equation.primitive.name
    computations = [operand.compute for operand in operands if operand.compute]
    is_cheap = name in _ENTRYWISE or name in _MOVES or name == "iota"
    is_known = len(computations) == len(operands)
    is_symbolic = any(map(has_symbolic_shape, variables_of(equation)))
    if not is_cheap or not is_known or is_symbolic:
        return [_Array(np.array(NONE))] * len(equation.outvars)

    @functools.cache
    def results() -> list[Any]:
        return _run(equation, *(compute() for compute in computations))

    def result(i: int) -> _Array:
        return _Array(np.array(NONE), lambda: results()[i])

    return list(map(result, range(len(equation.outvars))))


def _label_operands(equation: JaxprEqn, operands: Sequence[_Array]) -> list[Any] | None:
    """Returns the operands of a move with labels for entries, or None if an index is not known."""
    name = equation.primitive.name
    # A scatter takes the target, the indices and the updates.
    holding_entries = (0, 2) if name in _SCATTERS else range(_MOVES[name] or len(operands))
    inputs = []
    for i, (operand, variable) in enumerate(zip(operands, equation.invars, strict=True)):
        if i in holding_entries:
            labels = np.broadcast_to(operand.labels, shape_of(variable))
            inputs.append(labels.astype(np.int32))
        elif operand.compute is None:
            return None
        else:
            inputs.append(operand.compute())
    return inputs


class _Groups:
    """The group of each label, while a jaxpr is read. A group is named by one of its labels."""

    def __init__(self, num_labels: int) -> None:
        # The extra slot at the end is where the label NONE points.
        self.of = np.full(num_labels + 1, NONE, np.int32)

    def merge(self, *labels: np.ndarray) -> np.ndarray:
        """Puts all the labels in one group, and returns one of them."""
        members = np.concatenate([x[x != NONE] for x in labels])
        if not members.size:
            return np.array(NONE)
        name = members[0]
        former_groups = self.of[members]
        is_one_group = former_groups[0] != NONE and former_groups.min() == former_groups.max()
        if not is_one_group:
            # Each member brings along the whole group that it was in.
            brought_along = np.isin(self.of, former_groups[former_groups != NONE])
            self.of[brought_along] = name
            self.of[members] = name
        return np.array(name)

    def join(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Returns the labels of a result that reads two arrays entry by entry."""
        if first is second or (second.ndim == 0 and second == NONE):
            return first
        first, second = np.broadcast_arrays(first, second)
        differ = (first != second) & (first != NONE) & (second != NONE)
        self.merge(first[differ], second[differ])
        # NONE is the least label. Of two others either will do, as they now share a group.
        return np.maximum(first, second)

    def read(
        self, body: Jaxpr, constants: Sequence[Any], arguments: Sequence[_Array]
    ) -> list[_Array]:
        """Follows the labels from a jaxpr's arguments to its results."""
        variables = [*body.constvars, *body.invars]
        arrays = [*map(_constant, constants), *arguments]
        known = dict(zip(variables, arrays, strict=True))

        def look_up(atom: Any) -> _Array:
            return _constant(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in body.eqns:
            results = self._apply(equation, list(map(look_up, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(look_up, body.outvars))

    def _apply(self, equation: JaxprEqn, operands: list[_Array]) -> list[_Array]:
        name = equation.primitive.name
        num_results = len(equation.outvars)
        labels = [operand.labels for operand in operands]
        if name in CALL_NAMES:
            called = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            return self.read(body_of(called), getattr(called, "consts", ()), operands)
        # An operation with effects may read a mutable array that holds entries of the argument.
        if equation.effects:
            every_label = np.arange(self.of.size - 1)
            return [_Array(self.merge(every_label))] * num_results
        if not any(operand.varies for operand in operands):
            return _of_constants(equation, operands)
        if name in _ENTRYWISE and num_results == 1:
            return [_Array(functools.reduce(self.join, labels))]
        # Constants that are written at constant places couple nothing, wherever those places are.
        if name in _SCATTERS and not (operands[1].varies or operands[2].varies):
            return [_Array(labels[0])]
        is_move = name in _MOVES or name in _SCATTERS
        if is_move and (moved := self._try_move(equation, operands)):
            return list(map(_Array, moved))
        return [_Array(self.merge(*labels))] * num_results

    def _try_move(self, equation: JaxprEqn, operands: list[_Array]) -> list[np.ndarray] | None:
        """Moves the labels as the operation moves entries. Returns None if that is not known."""
        for variable in variables_of(equation):
            if has_symbolic_shape(variable) or size_of(variable) > _MOST_LABELS:
                return None
        if not _is_on_mesh(equation):
            return self._move(equation, operands)
        try:
            return self._move(equation, operands)
        except (AssertionError, RuntimeError, TypeError, ValueError):
            # Some operations run only within the `shard_map` or the mesh that they were traced in.
            return None

    def _move(self, equation: JaxprEqn, operands: list[_Array]) -> list[np.ndarray] | None:
        name = equation.primitive.name
        inputs = _label_operands(equation, operands)
        if inputs is None:
            return None
        if name not in _SCATTERS:
            # An index that is out of bounds reads a constant.
            changes = {"fill_value": NONE} if name == "gather" else {}
            return list(map(np.asarray, _run(equation, *inputs, **changes)))

        # Labels cannot be added or multiplied, so a plain scatter finds where the updates land.
        target, indices, updates = inputs
        (placed,) = _run(
            equation,
            np.full_like(target, NONE),
            indices,
            updates,
            primitive=jax.lax.scatter_p,
            update_jaxpr=None,
            update_consts=(),
        )
        placed = np.asarray(placed)
        # If two updates land on one entry, it depends on both, but shows the label of only one.
        collided = np.sum(placed != NONE) < np.sum(updates != NONE)
        return None if collided else [self.join(target, placed)]


def coupled_groups(function: Callable[[Any], Any], params: Any) -> list[np.ndarray]:
    """Splits the entries of `params` into groups that `function` maps independently.

    Args:
        function: returns a tree laid out like its argument.
        params: an example of the argument. Only shapes and dtypes matter.

    Returns:
        For each leaf, integers that broadcast to its shape and name each entry's group. An entry
        whose result depends on it alone, and on which no other result depends, has NONE.
    """
    leaf_labels = []
    num_labels = 0
    for leaf in jax.tree.leaves(params):
        shape = leaf.shape if leaf.size <= _MOST_LABELS else ()
        count = math.prod(shape)
        labels = np.arange(num_labels, num_labels + count, dtype=np.int32)
        leaf_labels.append(labels.reshape(shape))
        num_labels += count

    traced = trace(function, params)
    groups = _Groups(num_labels)
    results = groups.read(traced.jaxpr, traced.constants, list(map(_Array, leaf_labels)))
    # An entry is also coupled to whatever its own result reads, as in a permutation.
    for labels, result in zip(leaf_labels, results, strict=True):
        groups.join(labels, result.labels)
    return [np.asarray(groups.of[labels]) for labels in leaf_labels]
