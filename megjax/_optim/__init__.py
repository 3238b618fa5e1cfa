"""The optax transformations.

- `game_adam`: Adam with a look-ahead, in one call a step.
- `optimizer`: `meg`, whose step takes two calls. `advance` holds the two halves.
- `adam`: `meg_adam`, which is `meg` on Adam's direction.
- `averaging`: `averaged`, which wraps any optimizer.
- `stepping`: `step` and `eval_params`, which see through optax's wrappers.
- What they share: `state`, Adam's `moments`, checks of `arguments`, and care for `shards`.
"""
