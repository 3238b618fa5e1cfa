"""`auto_meg`: MEG that picks its own coefficients, from gradients alone.

- `optimizer`: the optax transformation, and the checks of its arguments.
- `advance`: one call, and the new vectors that it forms. `measure`: its inner products.
- `model`: the best step that those allow.
- `control`: what each call does with its gradient. It sees only scalars.
"""
