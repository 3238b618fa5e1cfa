"""The rule for `CONVERGED`: a function of the game and a point, and of nothing that the run did.

A point is certified if its backward error is within the limit of its dtype, and no entry of the
field is 0 merely because it has underflowed or been rounded away. The start serves twice: it tells
how small a param must be to count as 0, and it is one place to look for the edge of a plateau.
`solve` and `check_nash` both judge by this rule.
"""

from typing import Any, NamedTuple

import numpy as np

from megjax._backend.arrays import xp
from megjax._backend.products import with_products
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    each,
    epsilon,
    finfo,
    is_double,
    largest,
    moduli,
    multiply,
)
from megjax._geometry.error import Probes, probe
from megjax._geometry.plateau import has_spurious_zero, plateau_entries

# The default tolerance is about the square root of epsilon in double precision, and about a
# hundred epsilons in single precision.
_DOUBLE_RTOL = 1e-8
_SINGLE_RTOL = 1e-5
# Half precision can attain neither. Its tolerance is this many rounding errors.
_RTOL_ROUNDINGS = 4
# The limit on the backward error is one digit looser than the tolerance on the residual.
_LIMIT_PER_RTOL = 10
# However coarse the dtype, a certified point has one correct digit.
_LOOSEST_LIMIT = 0.1
# A param whose true value is 0 can be found to within this many rounding errors of a typical one.
_ZERO_ROUNDINGS = 10


class Precision(NamedTuple):
    """The tolerances that a dtype allows.

    Attributes:
        rtol: the default tolerance on the residual, as a share of that at the start.
        limit: the largest backward error that is certified, and the length of the probes.
        aim: the backward error that a run asks for while it still gains.
        floor: the least size of a param, as a share of the typical size. At that size the limit
            is `_ZERO_ROUNDINGS` rounding errors of a typical param.
    """

    rtol: float
    limit: float
    aim: float
    floor: float


def _limit_for(rtol: float) -> float:
    return min(_LIMIT_PER_RTOL * rtol, _LOOSEST_LIMIT)


def precision(params: Tree) -> Precision:
    """Returns the tolerances for the coarsest dtype among `params`."""
    eps = epsilon(params)
    rtol = _DOUBLE_RTOL if is_double(params) else max(_SINGLE_RTOL, _RTOL_ROUNDINGS * eps)
    # Single precision certifies only four digits, so there a run tries for a fifth.
    aim = rtol if rtol == _SINGLE_RTOL else _limit_for(rtol)

    # Coarse matrix products loosen the limit but not the aim, since not every field has them.
    rounding = with_products(eps)
    limit = _limit_for(max(rtol, _RTOL_ROUNDINGS * rounding))
    floor = min(_ZERO_ROUNDINGS * rounding / limit, 1)
    return Precision(rtol=rtol, limit=limit, aim=aim, floor=floor)


def sizes(problem: Problem, point: Tree, origin: Tree, typical: Tree, floor: Any) -> Tree:
    """Returns each param's size: its modulus, but at least the share `floor` of the typical one.

    Unless the user gave one, the typical size is the largest entry of the point or of the start
    `origin`, and at most 1.
    """
    modulus = moduli(point)
    larger_modulus = each(xp.maximum, modulus, moduli(origin))

    def typical_among(chosen: Tree) -> Tree:
        size = xp.minimum(largest(multiply(larger_modulus, chosen)), 1)
        return each(lambda leaf: cast(size, leaf.dtype), modulus)

    is_player = problem.players
    if is_player is None:
        is_player = each(lambda _: np.True_, modulus)
    if typical is None:
        typical = typical_among(is_player)
    if problem.players is not None:
        # Multipliers have units of their own, and so a typical size of their own.
        is_multiplier = each(xp.logical_not, is_player)
        typical = each(xp.where, is_player, typical, typical_among(is_multiplier))

    def floored(modulus: Array, typical: Array) -> Array:
        # Even if all params are 0, a size must be positive and its square must not underflow.
        smallest = finfo(modulus.dtype).tiny ** 0.5
        return xp.maximum(modulus, cast(floor, typical.dtype) * typical + smallest)

    return each(floored, modulus, typical)


def certify(
    problem: Problem,
    point: Tree,
    value: Tree,
    origin: Tree,
    size: Tree,
    budget: Array,
    thorough: bool = False,
) -> Probes:
    """Measures the error that decides `CONVERGED`, which is infinite at a spurious zero.

    Args:
        problem: the game.
        point: a feasible point.
        value: the field there.
        origin: the start of the run.
        size: the size of each param, from `sizes`.
        budget: the most evaluations to make.
        thorough: whether to go on probing after the verdict is plain.
    """
    tolerances = precision(point)
    probes = probe(
        problem,
        point,
        value,
        size,
        share=tolerances.limit,
        enough=0 if thorough else tolerances.aim,
        budget=budget,
    )

    # A point that has failed already is not worth the evaluations of a search.
    passes = probes.error <= tolerances.limit
    on_plateau = plateau_entries(value, probes, tolerances.limit, wanted=passes)
    is_spurious, search_evals = has_spurious_zero(
        problem,
        point,
        origin,
        on_plateau,
        limit=tolerances.limit,
        budget=budget - probes.num_evals,
    )
    return probes._replace(
        error=xp.where(is_spurious, np.inf, probes.error),
        num_evals=probes.num_evals + search_evals,
    )
