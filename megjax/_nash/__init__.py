"""Checks of an answer.

- `check`: `check_nash`, which judges what `face` measures along the directions left free.
- `gap`: `duality_gap`, for matrix games.
"""

from megjax._nash.check import NashCheck

__all__ = ["NashCheck"]  # Pickles of release 0.1 look for it here.
