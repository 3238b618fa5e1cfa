"""Grids of runs.

- `solves`: `sweep`, a solve at each point of a `grid`.
- `chunks`: fits those to memory and devices. `pool`: the compiled part, which keeps batches full.
- `training`: `sweep_training`, a training run at each point and seed. `halving` plans its rungs,
  `blocks` fits a rung to memory and devices, and `trainer` is the compiled part.
- `resources`: the devices and memory that a sweep may use.
"""

from megjax._sweep.solves import Sweep

__all__ = ["Sweep"]  # Pickles of release 0.1 look for it here.
