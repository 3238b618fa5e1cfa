"""The geometry of a point, written once for the verdict, for derivatives and for `check_nash`.

- `error`: the backward error of a point, and the steps that put each entry in its own units.
- `certificate`: the rule for `CONVERGED`, which rests on that error, and its tolerances.
- `plateau`: whether a field is 0 only because of underflow or rounding.
- `forces`: whether given multipliers are so large that they would blind that rule.
- `face`: the directions that the active constraints leave free.
- `face_operator`: the Jacobian along them.
- `projection_derivative`, `linearization`: those maps in forms that JAX can batch and transpose.
"""
