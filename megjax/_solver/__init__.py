"""A solve: check the call, change coordinates, iterate, and change back.

The way in and out:

- `call`: `solve` itself. `settings` checks its stopping rule, and `choice` picks its method.
- `coordinates`: from the user's params to the loop's and back. `packing` joins small leaves.
- `head_start`, `trend`: what an earlier solution, or the user's `scale`, gives a run.
- `signs`, `warning`: what a run has seen of its troubles, and what the user is told.
- `implicit`: derivatives of the answer, whose linear system `tangent` solves.

The loop:

- `driver`: takes turns between a verdict, the scales and a method, over the state in `run`.
- `verdict`: ends a run by the rules in `stopping`, after any `probing`.
- `rescaling`: when the scales are reviewed. `scaling` changes them.
- `history`, `progress`: what a run records and shows.

The methods:

- `tuned`: those without hyperparameters. They take `damped` Newton steps within a `trust_region`,
  for as long as `newton_state` says, and then a stretch of the `fallback`.
- `bounded`: the linear model of a small game with its bounds, which `path` solves.
- `extragradient`, `descent`, `plateau`: the parts of the fallback.
- `trial`: tests a move, for all of those.
- `fixed`, `optimizers`: methods that the user set up.
"""
