"""Checks of an answer.

- `check`: `check_nash`, which runs the following in order.
- `players`: who owns each entry.
- `prices`: multipliers for the constraint functions, if none are given.
- `stationarity`: the first-order test, which is the certificate of `solve`.
- `face_maps`: second derivatives along the directions that the constraints leave free, as maps.
- `exploration`: their products with a Krylov basis and with random probes.
- `face`: the small matrix that those give, and the error of its eigenvalues.
- `judge`: what all that proves.
- `gap`: `duality_gap`, for matrix games.
"""

from megjax._nash.check import NashCheck

__all__ = ["NashCheck"]  # Pickles of release 0.1 look for it here.
