"""Equilibria of differentiable games, by the momentum extragradient method (MEG)."""

from megjax import games, plot, theory
from megjax._adam import meg_adam
from megjax._fields import minimax_field, vector_field
from megjax._gap import duality_gap
from megjax._hyperparams import Hyperparams
from megjax._nash import NashCheck, check_nash
from megjax._optimizer import MegState, meg
from megjax._rate import convergence_rate
from megjax._shapes import Cross, ShiftedImaginary, TwoIntervals
from megjax._solution import ConvergenceWarning, History, Solution, Status
from megjax._solve import solve
from megjax._spectrum import autotune, estimate_spectrum
from megjax._step import eval_params, step
from megjax._sweep import Sweep, sweep
from megjax._tuning import tune

__all__ = [
    "ConvergenceWarning",
    "Cross",
    "History",
    "Hyperparams",
    "MegState",
    "NashCheck",
    "ShiftedImaginary",
    "Solution",
    "Status",
    "Sweep",
    "TwoIntervals",
    "autotune",
    "check_nash",
    "convergence_rate",
    "duality_gap",
    "estimate_spectrum",
    "eval_params",
    "games",
    "meg",
    "meg_adam",
    "minimax_field",
    "plot",
    "solve",
    "step",
    "sweep",
    "theory",
    "tune",
    "vector_field",
]
