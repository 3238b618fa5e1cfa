"""Grids of runs.

- `solves`: `sweep`, a solve at each point of a `grid`.
- `chunks`: fits those to memory and devices. `pool`: the compiled part, which keeps batches full.
- `resources`: the devices and memory that a sweep may use.
"""

from megjax._sweep.solves import Sweep

__all__ = ["Sweep"]  # Pickles of release 0.1 look for it here.
