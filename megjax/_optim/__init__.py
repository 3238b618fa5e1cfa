"""The optax transformations.

- `auto/`: `auto_meg`, which picks its own coefficients.
- `game_adam`: Adam with a look-ahead, in one call a step.
- `extrapolation`: `extrapolated`, a look-ahead around any optimizer. `muon` builds on it.
- `optimizer`: `meg`, whose step takes two calls. `advance` holds the two halves.
- `adam`: `meg_adam`, which is `meg` on Adam's direction.
- `averaging`: `averaged`, which wraps any optimizer.
- `stepping` and `iterates`: `step` and `eval_params`, which see through optax's wrappers.
- What they share: `state`, Adam's `moments`, the `lead` under bounds and edits, checks of
  `arguments`, values for each of the `players`, awkward `entries`, and care for `shards`.
"""
