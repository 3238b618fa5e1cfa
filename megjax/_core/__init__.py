"""What a game is, and the update rule, written once. Every other layer builds on this one.

- `tree`: vector arithmetic on pytrees. `checks`: errors for bad input.
- `fields`, `projection`: a game's field and its feasible set, from the user's functions.
- `sets`, `simplex`: the sets that come with the package.
- `constraints`, `multipliers`: equalities and inequalities, as one more player.
- `coupling`: which entries a projection couples, and so must share a scale.
- `staging`: those functions as data. It traces again when a `snapshot` changes, and compiles
  again for a new `program`. `problem`: a staged game and its residual.
- `hyperparams`, `rule`: MEG's settings and its update.
- `solution`, `advice`: what a solve returns, and what it says when it fails.
"""
