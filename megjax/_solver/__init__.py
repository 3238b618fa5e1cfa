"""A solve: check the call, change coordinates, iterate, and change back.

- `call`: `solve` itself. `settings`: its stopping rule and method, checked.
- `loop`: the one loop of all methods, over the state in `run`.
- `fixed`, `optimizers`: methods that the user chose. `adaptive`: the method that tunes itself.
- `verdict`: whether a run has ended, and how. `floor`: the residual that rounding leaves.
- `history`, `progress`: what a run records and shows.
- `implicit`: derivatives of the answer, from those in `linearization` and `projection_derivative`.
"""
