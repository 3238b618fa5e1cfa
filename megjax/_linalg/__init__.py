"""Matrix-free linear algebra on pytrees. It knows nothing of games.

- `jacobian`: products with a function's Jacobian, whichever rules the function has.
- `operator`: that Jacobian as a map that knows its cost. `differences`: a dense one, measured.
- `rows`: a stack of vectors. `arnoldi`: a Krylov basis in such a stack, and `eigenvalues`: those of
  its small matrix.
- `equilibrate`: row and column scales that even out a map, from the random vectors of `noise`.
"""
