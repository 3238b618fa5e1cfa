"""MEG's coefficients, chosen anew at every step so that the next residual is least.

On an affine field with Jacobian J, a step of MEG from a point with residual v is

    d' = a v + b J v + m d,        a = -(h + α),  b = h γ,

and leaves the residual `v + J d'`. Given the images under J of the three directions, the best
(a, b, m) solves a least-squares problem in three unknowns. This is to MEG what conjugate residuals
are to the heavy ball, and is known as LGMRES with a basis of two and one kept direction (Baker,
Jessup and Manteuffel, 2005). No step is worse than that of extragradient at its best step size.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._core.hyperparams import Hyperparams
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    is_whole,
    leaves_of,
    reciprocal,
    scalar_dtype,
    total,
    widen,
)

# An inner product is good to a few rounding errors. So an image adds nothing new if less than this
# many epsilons of its square are left, once its parts along the earlier images are taken away.
_DEPENDENT = 32


def inner_products(pairs: Sequence[tuple[Tree, Tree]]) -> list[Array]:
    """Returns the real inner product of each pair of vectors, in one pass over each leaf."""
    dtype = scalar_dtype(pairs[0][0])
    leaf_pairs = [zip(leaves_of(a), leaves_of(b), strict=True) for a, b in pairs]
    by_leaf = [_leaf_products(leaves, dtype) for leaves in zip(*leaf_pairs, strict=True)]
    return [total(terms) for terms in zip(*by_leaf, strict=True)]


def _leaf_products(pairs: Sequence[tuple[Array, Array]], dtype: np.dtype) -> list[Array]:
    if xp.stepping:
        return [dtype.type(np.vdot(a, b).real) for a, b in pairs]
    terms = [cast((widen(a).conj() * widen(b)).real, dtype) for a, b in pairs]
    if not is_whole(terms[0]):  # JAX knows how to split a sum over devices, but not this reduction.
        return [term.sum() for term in terms]

    def add(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return list(map(jax.lax.add, left, right))

    zeros = [dtype.type(0)] * len(terms)
    return list(jax.lax.reduce(terms, zeros, add, tuple(range(terms[0].ndim))))


def least_residual(gram: Any, overlaps: Any, eps: float) -> tuple[list[Array], Array]:
    """Returns the weights t that make `|v + Σ t[i] images[i]|` least, and the fall of its square.

    An image that depends on the earlier ones gets the weight 0, so one that is 0 is left out. The
    elimination is written out on scalars, which XLA fuses into one kernel. Each scalar may also be
    an array, to solve several problems at once.

    Args:
        gram: `gram[i][j]` is the inner product of images i and j. Only j ≤ i is read.
        overlaps: the inner product of each image with v.
        eps: the machine epsilon of the images.
    """
    count = len(overlaps)
    # Gram-Schmidt on the inner products. `shares[i][j]` is how much of the orthogonalized image j
    # lies in image i, and `inverses[j]` is the reciprocal of the former's square.
    shares: list[list[Array]] = []
    inverses: list[Array] = []
    along: list[Array] = []
    for i in range(count):
        products: list[Array] = []
        for j in range(i):
            products.append(gram[i][j] - sum(products[k] * shares[j][k] for k in range(j)))
        shares.append([products[j] * inverses[j] for j in range(i)])
        square = gram[i][i] - sum(products[j] * shares[i][j] for j in range(i))
        is_new = square > min(_DEPENDENT * eps, 0.01) * gram[i][i] + xp.finfo(square.dtype).tiny
        inverses.append(xp.where(is_new, 1 / xp.where(is_new, square, 1), 0))
        along.append(overlaps[i] - sum(shares[i][j] * along[j] for j in range(i)))

    weights = [-along[i] * inverses[i] for i in range(count)]
    fall = -total(weight * overlap for weight, overlap in zip(weights, along, strict=True))
    for i in reversed(range(count)):
        weights[i] = weights[i] - sum(shares[j][i] * weights[j] for j in range(i + 1, count))
    return weights, fall


def on_plane(moves: Any, mixed: Any, eps: float) -> tuple[Array, Array, Array]:
    """Returns J within the plane of two moves: its two diagonal entries, and the others' product.

    Those decide its eigenvalues there. If the moves are parallel, both are that of their line.

    Args:
        moves: `moves[i][j]` is the inner product of moves i and j.
        mixed: `mixed[i][j]` is that of move i with the image of move j under J.
        eps: the machine epsilon.
    """
    # The second move, less this share of the first, completes an orthogonal basis.
    per_first = reciprocal(moves[0][0])
    share = moves[0][1] * per_first
    rest = moves[1][1] - share * moves[0][1]
    per_rest, is_plane = reciprocal(rest), rest > eps**0.5 * moves[1][1]
    upper, lower = mixed[0][1] - share * mixed[0][0], mixed[1][0] - share * mixed[0][0]
    first = mixed[0][0] * per_first
    second = (mixed[1][1] - share * (mixed[1][0] + upper)) * per_rest
    coupling = (upper * per_first) * (lower * per_rest)
    return first, xp.where(is_plane, second, first), xp.where(is_plane, coupling, 0)


def runaway_rate(first: Array, second: Array, coupling: Array, eps: float) -> Array:
    """Returns how fast the dynamics `-J` run away within a plane, given as by `on_plane`, or 0.

    That is the most by which an eigenvalue is more negative than it is rotational.
    """
    mean = (first + second) / 2
    discriminant = ((first - second) / 2) ** 2 + coupling
    spread = xp.sqrt(abs(discriminant))
    rate = xp.where(discriminant > 0, spread, -spread) - mean
    # A plane that is barely one magnifies the rounding to about this share.
    return xp.where(rate > eps**0.25 * (abs(mean) + spread), rate, 0)


def as_hyperparams(a: Array, b: Array, m: Array, extrapolation: Array) -> Hyperparams:
    """Returns the step `a v + b J v + m d` in MEG's terms, with a look-ahead of this length."""
    learning_rate = b / extrapolation
    return Hyperparams(learning_rate, extrapolation, m, -a - learning_rate, np.int32(0))
