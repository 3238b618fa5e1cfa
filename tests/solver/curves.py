"""One field of one unknown with a weight on each term, so that many tests share its programs."""

import jax.numpy as jnp
import numpy as np

import megjax
from tests.solver.tools import quiet_solve


def curve(w, cubic, linear, constant, rising, rate):
    return cubic * w**3 + linear * w + constant + rising * jnp.exp(rate * w)


def on_curve(start, *, cubic=0, linear=0, constant=0, rising=0, rate=1, warns=False, **options):
    """Solves `cubic w³ + linear w + constant + rising exp(rate w) = 0` in the dtype of `start`."""
    args = tuple(np.array([cubic, linear, constant, rising, rate * bool(rising)], start.dtype))
    return (megjax.solve if warns else quiet_solve)(curve, start, args=args, **options)
