"""The benchmarks' problems. Make them under `Config.active()`, which sets device and precision."""

from benchmarks.problems._large import FAMILIES, Family
from benchmarks.problems._network import network_game
from benchmarks.problems._problem import Problem, affine_field, flatten
from benchmarks.problems._programs import (
    Program,
    generated_program,
    load_program,
    load_programs,
    read_matrix,
    rescale_program,
    saddle_form,
)
from benchmarks.problems._random import (
    SIZES,
    WORST_CONDITION,
    is_affine,
    matrix_game,
    matrix_games,
    numpy_residual,
    random_game,
    random_games,
)
from benchmarks.problems._suite import (
    affine_problems,
    matrix_market,
    nonaffine_problems,
    ridge_pairs,
)
from benchmarks.problems._units import Variant, distance_to_solution, pose

__all__ = [
    "FAMILIES",
    "SIZES",
    "WORST_CONDITION",
    "Family",
    "Problem",
    "Program",
    "Variant",
    "affine_field",
    "affine_problems",
    "distance_to_solution",
    "flatten",
    "generated_program",
    "is_affine",
    "load_program",
    "load_programs",
    "matrix_game",
    "matrix_games",
    "matrix_market",
    "network_game",
    "nonaffine_problems",
    "numpy_residual",
    "pose",
    "random_game",
    "random_games",
    "read_matrix",
    "rescale_program",
    "ridge_pairs",
    "saddle_form",
]
