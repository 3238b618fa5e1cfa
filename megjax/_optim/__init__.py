"""The optax transformations.

- `optimizer`: `meg`, with its `state` and the two halves of its step in `advance`.
- `adam`: `meg_adam`, which is `meg` on Adam's direction.
- `stepping`: `step` and `eval_params`, which see through optax's wrappers.
"""
