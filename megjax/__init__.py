"""Equilibria of differentiable games, by the momentum extragradient method (MEG)."""

import sys as _sys

from megjax import _export, _pickles, games, penalties, plot, sets, theory
from megjax._core.constraints import lagrangian, private
from megjax._core.fields import minimax_field, vector_field
from megjax._core.hyperparams import Hyperparams
from megjax._core.multipliers import Multipliers
from megjax._core.solution import ConvergenceWarning, History, Scaling, Solution, Status
from megjax._nash.check import NashCheck, check_nash
from megjax._nash.gap import duality_gap
from megjax._optim.adam import meg_adam
from megjax._optim.auto.optimizer import auto_meg
from megjax._optim.averaging import averaged
from megjax._optim.extrapolation import extrapolated
from megjax._optim.game_adam import game_adam
from megjax._optim.iterates import eval_params
from megjax._optim.muon import game_muon
from megjax._optim.optimizer import meg
from megjax._optim.state import (
    AutoMegState,
    AveragedState,
    ExtrapolatedState,
    GameAdamState,
    MegState,
)
from megjax._optim.stepping import step
from megjax._solver.call import solve
from megjax._sweep.loop import sweep_loop
from megjax._sweep.solves import Sweep, sweep
from megjax._sweep.training import TrainingSweep, sweep_training
from megjax._tuning.estimate import autotune, estimate_spectrum
from megjax._tuning.optimal import tune
from megjax._tuning.rate import convergence_rate
from megjax._tuning.shapes import Cross, ShiftedImaginary, TwoIntervals

__version__ = "0.4.0"

__all__ = [
    "AutoMegState",
    "AveragedState",
    "ConvergenceWarning",
    "Cross",
    "ExtrapolatedState",
    "GameAdamState",
    "History",
    "Hyperparams",
    "MegState",
    "Multipliers",
    "NashCheck",
    "Scaling",
    "ShiftedImaginary",
    "Solution",
    "Status",
    "Sweep",
    "TrainingSweep",
    "TwoIntervals",
    "auto_meg",
    "autotune",
    "averaged",
    "check_nash",
    "convergence_rate",
    "duality_gap",
    "estimate_spectrum",
    "eval_params",
    "extrapolated",
    "game_adam",
    "game_muon",
    "games",
    "lagrangian",
    "meg",
    "meg_adam",
    "minimax_field",
    "penalties",
    "plot",
    "private",
    "sets",
    "solve",
    "step",
    "sweep",
    "sweep_loop",
    "sweep_training",
    "theory",
    "tune",
    "vector_field",
]

_pickles.keep_loading(_sys.modules[__name__])
_export.register_public_classes(_sys.modules[__name__], sets, penalties)
