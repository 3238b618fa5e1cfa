"""Many runs at once.

All sweeps share `points`, the grid or list, and `workers`, the devices, threads and memory.

- `solves`: `sweep`, a solve at each point. `chunks` lays those out, and `pool` is the compiled
  part, which keeps batches full.
- `loop`: `sweep_loop`, a training run at each point and seed. `training` writes its step for
  `sweep_training`. Both call `driver`, which checks the `options`, makes the `job` and then the
  `results`, and gives its `notices`.
- `trainer` writes one run, whose `carry` becomes plain arrays, and `model` stages it. `preparation`
  does so for all points and looks for mistakes, such as an `overflow`, or a function that is not
  `repeatable`.
- `blocks` compiles many runs together, and `waves` holds them on the devices. `cohort` advances
  waves in step on the batches of `data`, and scores them, in Python through `evaluation`.
- `engine` takes the runs through the rungs that `halving` plans, and cuts them by their `ranking`.
  Several processes share that work as a `team`.
- All that is found goes into the `ledger`. `checkpoint` saves it as an `archive` in some `storage`,
  and `growth` finds the saved runs in a larger sweep.
"""

from megjax._sweep.solves import Sweep

__all__ = ["Sweep"]  # Pickles of release 0.1 look for it here.
