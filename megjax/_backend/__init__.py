"""The two ways to run a solver, and all that depends on how JAX traces a function.

Running:

- `arrays`, `control`: the array library and the loops, which are NumPy's and Python's or JAX's.
  `namespace.pyi` gives that library its type.
- `stepping`: the choice between those two ways, and the calls from the first into compiled code.
- `staging`: the user's functions as data, and when they are traced again.
- `compiling`: how long their compiled programs live.
- `products`: the precision of their matrix products.

Reading a trace:

- `versions`: its parts, and what differs between the releases of JAX.
- `coupling`: which entries a function couples.
- `dataflow`: what each result follows from.
- `work`: what a call costs.
- `values`: a function without the `stop_gradient`s and rules that would falsify its Jacobian.
- `custom_rules`: whether its linear part holds a `custom_vjp`, which cannot run forwards.
- `traits`: its meshes, callbacks and random keys.
- `integers`: where its whole numbers overflow.
- `digest`: a hash of what it computes.
"""
