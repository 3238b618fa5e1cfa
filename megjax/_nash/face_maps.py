"""The Jacobian on the active face, for one player or for all, as a linear map.

The second-order conditions concern `J + S`, in the terms of `_geometry.face_operator`: J is the
field's Jacobian, D is the derivative of the projection, and S is the curvature of the boundary.
The curvature of `equalities` and `inequalities` is part of J.

The signs of a player's curvatures do not depend on the units of their unknowns, but what rounding
leaves of them does. So they are measured in units that even out the rows of `D (J + S) D`.
"""

import functools

import jax
import numpy as np

from megjax._backend.arrays import xp
from megjax._core.problem import Problem
from megjax._core.tree import (
    Array,
    Tree,
    combine,
    divide,
    each,
    epsilon,
    moduli,
    multiply,
    norm,
    peak,
    reciprocal,
    select,
    subtract,
)
from megjax._geometry.certificate import precision
from megjax._geometry.error import local_steps
from megjax._geometry.face import pushed, tangent
from megjax._geometry.face_operator import face_terms
from megjax._linalg.equilibrate import equilibrate
from megjax._linalg.jacobian import Map
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import Operator, jacobian
from megjax._nash.players import EVERYONE, owned_by
from megjax._nash.stationarity import Survey

# A product of several maps, each rounded, may be wrong by this many machine epsilons.
PRODUCT_ROUNDINGS = 100


def masked(mask: Tree, vector: Tree) -> Tree:
    """Returns `vector` with 0 wherever `mask` is false."""
    return jax.tree.map(lambda x, keep: xp.where(keep, x, 0), vector, mask)


class FaceMaps:
    """The linear maps of one player's face, for use inside one trace.

    Attributes:
        own: marks the player's entries.
        sizes: the size of each entry.
        steps: the η of each entry.
        moved: `w - η v`.
        projected: the projection of `moved`.
        tangent: the product with D.
        jacobian: the product with J.
        movable: marks the player's entries that the face does not hold still.
        units: of each unknown. `product` acts on vectors in these units, and is of size about 1.
        distance: about that to the exact solution, in `units`.
    """

    def __init__(
        self,
        problem: Problem,
        survey: Survey,
        owners: Tree,
        player: Array,
        free: Array,
        step_factor: Array,
    ) -> None:
        """If the player is `free`, no constraint holds them. `step_factor` multiplies each η."""
        point = survey.point
        self._problem = problem
        self._free = free
        self.own = owned_by(owners, player)

        # With the whole field counted as a slope, `η v` is no longer than the params. A longer push
        # would make the directions along a curved boundary faint.
        force = problem.tied(each(xp.maximum, survey.slope, moduli(survey.value)))
        self.sizes = problem.tied(survey.sizes)
        usual_steps = local_steps(problem, self.sizes, force, force, precision(point).limit)
        self.steps = combine((step_factor, usual_steps))
        self.moved = pushed(problem, point, survey.value, self.steps)
        self.projected = problem.project(self.moved, self.steps)

        self.tangent: Map = lambda u: u
        if problem.prox:
            self.tangent = tangent(problem, self.moved, self.steps, self.sizes)
        self.jacobian = self.jacobian_at(point)

        # D takes a random vector to 0 only in the entries where it does so to every vector.
        random_tangent = self.onto_face(noise_like(point, 0))
        self.movable = jax.tree.map(lambda x: x != 0, random_tangent)
        # Stability depends on the ratios of the units, so everyone's face keeps the user's.
        self.units = self._choose_units(point, may_rescale=player != EVERYONE)

        # With a product of size 1, the residual is also about the distance to the solution.
        residual = divide(subtract(point, self.projected), self.steps)
        self.distance = norm(self.restrict(residual))

    def jacobian_at(self, point: Tree) -> Map:
        """Returns the product with the field's Jacobian at another point."""
        # A finite difference needs a step even in an entry that is 0.
        sizes = jax.tree.map(lambda x: xp.where(x > 0, x, 1), moduli(point))
        return jacobian(self._problem.field, point, sizes=sizes).forward

    def onto_face(self, u: Tree) -> Tree:
        """Applies the player's own block of D, or the identity if they are taken to be free."""
        own_part = masked(self.own, u)
        along_face = masked(self.own, self.tangent(own_part))
        return select(self._free, own_part, along_face)

    def _terms_in(self, units: Tree, u: Tree) -> tuple[Tree, Tree]:
        """Returns `(I - D) u / η` and `J D u`, for a vector u in `units`."""
        boundary_term, field_term = face_terms(
            self.onto_face, self.jacobian, self.steps, multiply(u, units)
        )
        return masked(self.movable, boundary_term), field_term

    def _choose_units(self, like: Tree, may_rescale: Array) -> Tree:
        """Returns units in which the rows of `product` are even, or else the user's, rescaled."""
        # Where the face is flat, the product is only the rounding of `(I - D) / η`. Counting this
        # share of that term keeps the rounding at √eps, and so below the noise that is allowed for.
        floor = PRODUCT_ROUNDINGS * epsilon(like) ** 0.5

        def product_with_floor(units: Tree, u: Tree) -> Tree:
            boundary_term, field_term = self._terms_in(units, u)
            product = self.onto_face(combine((1, boundary_term), (1, field_term)))
            return multiply(combine((1, product), (floor, boundary_term)), units)

        # √η changes with the user's units as the result must, so rows of zeros get fair units too.
        first_units = jax.tree.map(lambda x: xp.where(may_rescale, xp.sqrt(x), 1), self.steps)
        operator = Operator(functools.partial(product_with_floor, first_units), None)
        # A budget of 0 skips the equilibration, and lets all players share one compiled program.
        budget = xp.where(may_rescale, np.iinfo(np.int32).max, 0)
        log_scales, *_ = equilibrate(operator, like, budget=budget, tie=self._problem.tie)
        units = multiply(first_units, jax.tree.map(xp.exp2, log_scales.columns))

        # The units enter the product on both sides, so each takes the root of its size.
        size = peak(product_with_floor(units, noise_like(like, 0)))
        return combine((xp.sqrt(reciprocal(size)), units))

    def restrict(self, force: Tree) -> Tree:
        """Returns the part of a vector like the field that acts along the face, in `units`."""
        return multiply(self.onto_face(force), self.units)

    def terms(self, u: Tree) -> tuple[Tree, Tree]:
        """Returns two vectors whose restrictions are `D S D u` and `D J D u`."""
        return self._terms_in(self.units, u)

    def product(self, u: Tree) -> Tree:
        """Applies `D (J + S) D`."""
        boundary_term, field_term = self.terms(u)
        return self.restrict(combine((1, boundary_term), (1, field_term)))
