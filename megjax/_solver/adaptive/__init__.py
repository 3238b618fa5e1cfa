"""Self-tuning: MEG that finds its own hyperparameters as it runs.

It goes in rounds. Each is in one of four phases, which proposes a move for `line_search` to try.

- `estimate`: Arnoldi on the Jacobian gives Ritz values to tune for, and a Newton step.
- `accelerate`: a burst of MEG, then the best combination of recent bursts.
- `coast`: when those stop paying, follow the residual for as far as it stays the same.
- `guard`: backtracking extragradient, then a move to the mean of its steps.

The first two never raise the residual, and the guard runs twice as long each time that all four
fail to halve it. So extragradient takes over a monotone game if the estimates are worth nothing.

A warm start may put one round before these, `FORESEE`, which tries the move that the earlier
solutions' trend predicts.

`defaults` chooses the settings, `plan` the phases, and `method` puts a round together.
"""
