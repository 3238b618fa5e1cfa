"""`xp` as a type checker sees it: `jax.numpy`, and the state of the thread."""

import builtins

from jax.numpy import *  # noqa: F403

stepping: builtins.bool  # `jax.numpy` has a `bool` of its own.
turns: int
