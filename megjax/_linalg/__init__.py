"""Matrix-free linear algebra on pytrees. It knows nothing of games.

- `jacobian`: products with a function's Jacobian, whichever rules the function has.
- `differences`: a dense Jacobian, measured.
- `rows`: a stack of vectors. `arnoldi`: a Krylov basis in such a stack.
"""
