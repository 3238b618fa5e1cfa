"""What a game is, and the update rule, written once.

- `tree`: vector arithmetic on pytrees. `checks`: errors for bad input.
- `fields`, `projection`: a game's field and its feasible set, from the user's functions.
- `sets`, `penalties`: those that come with the package, on the base in `terms`. `simplex` and
  `entropy` hold the searches that two of them need.
- `smoothing`: all of those with their corners rounded off, by the formulas in `ramps`.
- `constraints`, `multipliers`: equalities and inequalities, as one more player.
- `problem`: a traced game and its residual.
- `hyperparams`, `rule`: MEG's settings and its update. `coefficients`: the best ones for a step.
- `solution`, `advice`: what a solve returns, and what it says when it fails.
"""
