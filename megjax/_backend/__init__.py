"""The two ways to run a solver, and all that depends on how JAX traces a function.

- `arrays`, `control`: the array library and the loops, which are NumPy's and Python's or JAX's.
  `namespace.pyi` gives that library its type.
- `stepping`: the choice between those two ways, and the calls from the first into compiled code.
- `staging`: the user's functions as data, and when they are traced again. `compiling`: how long
  their compiled programs live.
- `products`: the precision of their matrix products.
- `coupling`: which entries a function couples, read from its trace.
- `work`: what a call of a function costs, read likewise. `dataflow`: what each result follows from.
- `values`: a function without the `stop_gradient`s and rules that would falsify its Jacobian.
- `versions`: what differs between the releases of JAX.
"""
