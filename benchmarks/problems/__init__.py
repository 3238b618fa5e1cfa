"""The benchmarks' problems. Make them under `Config.active()`, which sets device and precision."""

from benchmarks.problems._large import FAMILIES, Family
from benchmarks.problems._problem import Problem, affine_field, flatten
from benchmarks.problems._random import (
    matrix_game,
    matrix_games,
    numpy_residual,
    random_game,
    random_games,
)
from benchmarks.problems._suite import affine_problems, matrix_market, nonaffine_problems

__all__ = [
    "FAMILIES",
    "Family",
    "Problem",
    "affine_field",
    "affine_problems",
    "flatten",
    "matrix_game",
    "matrix_games",
    "matrix_market",
    "nonaffine_problems",
    "numpy_residual",
    "random_game",
    "random_games",
]
