"""Games with known answers, for tests, benchmarks and first steps.

Each function returns a `Game`, ready for `solve(game.field, game.params, args=game.args)`. Arrays
have JAX's default dtype; solutions and eigenvalues are computed in float64 and then rounded.
"""

from megjax.games._classic import cournot, dirac_gan, forsaken, river_basin
from megjax.games._game import Game
from megjax.games._matrix import kuhn_poker, matrix_game
from megjax.games._quadratic import quadratic_game, ridge_saddle

__all__ = [
    "Game",
    "cournot",
    "dirac_gan",
    "forsaken",
    "kuhn_poker",
    "matrix_game",
    "quadratic_game",
    "ridge_saddle",
    "river_basin",
]
