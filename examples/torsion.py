"""Elastic-plastic torsion of a square bar: an obstacle problem, with a preconditioner.

The stress potential u solves Poisson's equation wherever the bar is elastic. Where it yields, u is
held at its bound, which is the distance to the edge. A fast Poisson solver knows nothing of those
bounds, and still makes a good preconditioner, because `solve` applies it only to the free entries.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from examples import _common

TWIST = 5.0


def field(u: jax.Array) -> jax.Array:
    """Returns `-Δu - TWIST`, on the unit square with u = 0 on its edge."""
    padded = jnp.pad(u, 1)
    around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return (4 * u - around) * (len(u) + 1) ** 2 - TWIST


def inverse_laplacian(residual: jax.Array, u: jax.Array) -> jax.Array:
    """Solves `-Δx = residual`, in the basis of sines that makes Δ diagonal."""
    cells, waves = len(u) + 1, jnp.arange(1, len(u) + 1, dtype=u.dtype)
    sines = (2 / cells) ** 0.5 * jnp.sin(jnp.pi * jnp.outer(waves, waves) / cells)
    curvatures = (2 * cells * jnp.sin(jnp.pi * waves / (2 * cells))) ** 2
    weights = sines @ residual @ sines / (curvatures[:, None] + curvatures[None])
    return sines @ weights @ sines


def distance_to_edge(side: int) -> np.ndarray:
    """Returns the bound on u at each inner point of the grid."""
    along = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)) / (side + 1)
    return np.minimum.outer(along, along)


def error_bound(u: jax.Array) -> float:
    """Returns a bound on the distance to the true answer, as a share of the norm of u.

    The Laplacian's least eigenvalue is above 19. So the error is at most the part of the field that
    no active bound explains, over 19.
    """
    value, bound = np.asarray(field(u)), distance_to_edge(len(u))
    unexplained = np.where(np.asarray(u) >= bound, np.maximum(value, 0), value)
    return float(np.linalg.norm(unexplained) / 19 / np.linalg.norm(u))


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> dict[str, int]:
    """Returns the evaluations with and without the preconditioner."""
    options = _common.parser(__doc__).parse_args(argv)
    side = 40 if options.quick else 316
    bound, counts = distance_to_edge(side), {}
    print(f"Elastic-plastic torsion, with {side**2} unknowns.")
    for name, preconditioner in (("with", inverse_laplacian), ("without", None)):
        solution = megjax.solve(
            field,
            np.zeros((side, side)),
            projection=megjax.sets.Box(-bound, bound),
            preconditioner=preconditioner,
            compiled=not options.quick,
        )
        counts[name], error = int(solution.num_evals), error_bound(solution.params)
        print(f"{counts[name]:>7} evaluations {name} the preconditioner, error under {error:.0e}")
        if not (solution.converged and error < 1e-3):
            raise SystemExit("That is not the answer.")

    picture = _common.figure(5, 4)
    axes = picture.subplots()
    picture.colorbar(axes.imshow(solution.params, extent=(0, 1, 0, 1)), label="stress potential")
    axes.contour(solution.params >= bound, [0.5], colors="white", extent=(0, 1, 0, 1))
    axes.set_title("The bar yields along its sides")
    _common.save(picture, options.out, "torsion")
    return counts


if __name__ == "__main__":
    main()
