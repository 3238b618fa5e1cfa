"""Equilibria of differentiable games, by the momentum extragradient method (MEG)."""

from megjax._fields import minimax_field, vector_field
from megjax._hyperparams import Hyperparams

__all__ = ["Hyperparams", "minimax_field", "vector_field"]
