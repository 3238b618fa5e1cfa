"""Linear algebra on pytrees. It knows nothing of games.

- `dense`, `gmres`, `meg`: the three linear solvers, behind the interface in `linear`.
- `shift`: the search for the shift that keeps a solver's step short, and in the right direction.
- `jacobian`: products with a function's Jacobian, whichever rules the function has.
- `operator`: that Jacobian as a linear map. `differences`: a dense one, measured.
- `matrices`: trees as plain vectors, and maps as matrices. `direct`: solves that factor a matrix.
- `rows`: a stack of vectors. `arnoldi`: a Krylov basis in such a stack, and `eigenvalues`: those of
  its small matrix.
- `equilibrate`: row and column scales that even out a map, from the random vectors of `noise`.
"""
