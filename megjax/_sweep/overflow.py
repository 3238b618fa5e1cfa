"""Tells the user where arithmetic on a point's whole numbers, or on the step number, goes wrong.

Those are traced as integers of 32 or 64 bits, so that they can index and count.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from megjax._backend.integers import Whole, wrong_results
from megjax._backend.staging import Staged
from megjax._sweep.notices import warn

# The name of the step number among those of the keywords, none of which is empty in practice.
STEP_NUMBER = ""


def whole_numbers(numbers: Mapping[str, np.ndarray]) -> dict[str, Whole | object]:
    """Marks the keywords whose traced values, one for each point, are integers."""
    return {
        name: Whole(values.astype(float), frozenset([name])) if values.dtype.kind == "i" else values
        for name, values in numbers.items()
    }


def check_whole_numbers(staged: Staged, *inputs: Any) -> None:
    """Raises if a keyword's arithmetic goes wrong at some point, and warns if that of `t` does.

    Args:
        staged: the function.
        *inputs: laid out like its inputs, with a `Whole` for each number to follow.
    """
    leaves = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Whole))
    given = [leaf if isinstance(leaf, Whole) else None for leaf in leaves]
    if not any(given):
        return
    lost = wrong_results(staged.program.trace, given)
    for values, names in lost:
        if STEP_NUMBER not in names:
            place = np.isnan(values).argmax()
            sources = [x for x in given if x is not None and x.names <= names]
            point = {min(x.names): int(x.values[place]) for x in sources}
            raise ValueError(
                f"At {point}, arithmetic on whole numbers overflows or takes a negative power. "
                "They are traced as integers of a fixed size, so the result would be wrong. Give "
                f"the values as floats, such as {float(point[min(names)])}, or pass "
                f"`static={sorted(names)}` to a training sweep to get Python's own integers."
            )
    if lost:
        warn(
            "By the last step, arithmetic on `t` overflows or takes a negative power. It is traced "
            "as an integer of a fixed size, so the result is not Python's. Write `1.0 * t`."
        )
