"""From a spectrum to hyperparameters.

- `shapes`: spectra that have a closed form. `rate`: how fast given hyperparameters converge.
- `optimal`: `tune`, for a spectrum that is known. `ellipse`: its search, where no closed form fits.
- `ritz`: hyperparameters from the Ritz values of an Arnoldi run, with a margin for their error.
- `estimate`: `estimate_spectrum` and `autotune`, which make such runs on a user's field.
- `units`: the advice of `autotune` on a field whose entries differ widely in scale.
"""
