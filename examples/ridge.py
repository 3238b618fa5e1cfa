"""Ridge regression on the breast cancer data, played as a game and solved with no step size.

The first player picks the weights and the second prices the residuals. The data is used as it was
measured, with features whose spreads run from 0.003 to 570, and then again standardised. Each
answer is checked against the direct ridge solution. With `--rivals`, four methods with fixed steps
race it. They get their best settings, and that search is free.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.axes import Axes
from sklearn.datasets import load_breast_cancer

import megjax
from examples import _common
from megjax import Hyperparams
from megjax.games import Game

RHO, MAX_EVALS = 1.0, 100_000
# A run that says it has converged must have the weights to this share of their length.
ACCURACY = 1e-6


def fastest(make_method: Callable[[Any], Hyperparams], game: Game) -> Hyperparams:
    """Returns the method at the step size that has the best exact rate on the game."""
    steps = np.geomspace(1e-4, 2, 1000) / np.abs(game.eigenvalues).max()
    rates = jax.vmap(lambda h: megjax.convergence_rate(make_method(h), game.eigenvalues))(steps)
    return make_method(steps[np.argmin(rates)])


def optimistic(step: Any, alpha: Any) -> optax.GradientTransformation:
    """Returns optax's optimistic gradient descent, `w -= step (α v + v - previous v)`."""
    return optax.optimistic_gradient_descent(step, alpha, 1.0)


def rivals(game: Game) -> dict[str, Any]:
    """Returns the methods to compare with, each tuned with knowledge that `solve` is denied."""
    steps = np.linspace(0.5, 1, 11) / np.abs(game.eigenvalues).max()
    grid = {"step": steps, "alpha": np.geomspace(0.03, 2, 16)}
    search = megjax.sweep(game.field, game.params, optimistic, grid, args=game.args, max_evals=3000)
    return {
        "MEG, true eigenvalues": megjax.tune(game.eigenvalues),
        "optimistic GD (optax)": optimistic(**search.best),
        "extragradient (EG)": fastest(lambda h: Hyperparams(h, h, 0.0), game),
        "gradient descent (GD)": fastest(lambda h: Hyperparams(h, 0.0, 0.0), game),
    }


def race(
    title: str, X: np.ndarray, t: np.ndarray, axes: Axes, with_rivals: bool
) -> dict[str, int | None]:
    """Runs every method on one data set. Returns its evaluations, or None if it did not finish."""
    game = megjax.games.ridge_saddle(X, t, RHO)
    # Least squares on the stacked system does not square the condition number, as XᵀX would.
    stacked = np.vstack([X, np.sqrt(RHO) * np.eye(X.shape[1])])
    direct = np.linalg.lstsq(stacked, np.concatenate([t, np.zeros(X.shape[1])]))[0]
    is_standardised = np.allclose(X.std(0), 1)
    counts: dict[str, int | None] = {}
    print(f"\n{title:<26}{'evaluations':>11}{'error':>10}")

    def run(name: str, method: Any, required: bool = False) -> None:
        solution = megjax.solve(
            game.field, game.params, method, args=game.args, max_evals=MAX_EVALS, record=4000
        )
        error = np.linalg.norm(solution.params[0] - direct) / np.linalg.norm(direct)
        note = "" if solution.converged else "  did not converge"
        print(f"  {name:<24}{int(solution.num_evals):>11}{error:>10.0e}{note}", flush=True)
        excused = not required and not solution.converged
        if not (excused or (solution.converged and error < ACCURACY)):
            raise SystemExit(f"{name} missed the direct solution.")
        megjax.plot.convergence(solution, rate=False, label=name, ax=axes)
        counts[name] = int(solution.num_evals) if solution.converged else None

    run("solve, self-tuned", None, required=True)
    with warnings.catch_warnings(action="ignore", category=megjax.ConvergenceWarning):
        if with_rivals or is_standardised:
            run("auto_meg (optax)", megjax.auto_meg(), required=is_standardised)
        for name, method in rivals(game).items() if with_rivals else ():
            run(name, method)
    axes.set(title=title, xscale="log")
    return counts


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, int | None]]:
    """Returns the evaluations by data set and method. A quick run has fewer samples."""
    flags = _common.parser(__doc__)
    flags.add_argument("--rivals", action="store_true", help="also run methods with fixed steps")
    options = flags.parse_args(argv)
    X, t = (array[: 40 if options.quick else None] for array in load_breast_cancer(return_X_y=True))
    data = {"Raw data": (X, t), "Standardised data": ((X - X.mean(0)) / X.std(0), t - t.mean())}

    print(f"Ridge regression on {len(X)} tumours and {X.shape[1]} features, as a min-max game.")
    print("Field evaluations to the default tolerance, and the relative error of the weights:")
    picture = _common.figure(11, 4)
    panels = zip(data.items(), picture.subplots(1, 2, sharey=True), strict=True)
    counts = {title: race(title, *arrays, axes, options.rivals) for (title, arrays), axes in panels}
    print("\nEvery run that converged matches the direct ridge solution.")
    print("Neither `solve` nor `auto_meg` is given a step size, and all their tuning is counted.")
    print("Only `solve` also finds good units, without which raw data takes far longer.")
    if options.rivals:
        print("The others have their best fixed steps in the given units, which raw data defeats.")
    else:
        print("To race it against other methods: python run.py example ridge --rivals")
    _common.save(picture, options.out, "ridge")
    return counts


if __name__ == "__main__":
    main()
