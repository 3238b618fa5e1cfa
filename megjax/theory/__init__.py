"""The analysis of MEG and its rivals on affine fields, as functions.

On `v(w) = A w + b` the error after t steps is `P_t(A)` times the first, for a residual polynomial
`P_t`. Everything here follows from these polynomials, and works under `jit` and `vmap`.

Reference:
    Kim, Gidel, Kyrillidis and Pedregosa, "When is Momentum Extragradient Optimal? A
    Polynomial-Based Analysis", TMLR 2024.
"""

from megjax.theory._baselines import (
    eg_rate_bound,
    eg_step_size,
    gd_rate_bound,
    gd_step_size,
    gdm_hyperparams,
    gdm_rate,
)
from megjax.theory._polynomials import (
    gd_polynomial,
    gdm_polynomial,
    residual_polynomial,
    restart_period,
    worst_case_bound,
)
from megjax.theory._region import extreme_points, in_robust_region, link, mode, robust_region

__all__ = [
    "eg_rate_bound",
    "eg_step_size",
    "extreme_points",
    "gd_polynomial",
    "gd_rate_bound",
    "gd_step_size",
    "gdm_hyperparams",
    "gdm_polynomial",
    "gdm_rate",
    "in_robust_region",
    "link",
    "mode",
    "residual_polynomial",
    "restart_period",
    "robust_region",
    "worst_case_bound",
]
