"""A solve: check the call, change coordinates, iterate, and change back.

- `call`: `solve` itself. `settings` checks its stopping rule, and `choice` picks its method.
- `coordinates`: the way in and out. `packing` joins small leaves.
- `head_start`: what an earlier solution, or the user's `scale`, gives a run.
- `driver`: takes turns between `stopping`, `scaling` and a method, over the state in `run`.
- `tuned`: the methods without hyperparameters. They take `damped` steps, and while those do not
  gain, the steps of the `fallback` or of `descent`. `trial` tests a move for all of them.
- `bounded`: the linear model of a small game with its bounds, which `path` solves.
- `fixed`, `optimizers`: methods that the user set up.
- `history`, `progress`: what a run records and shows.
- `implicit`: derivatives of the answer, whose linear system `tangent` solves.
"""
