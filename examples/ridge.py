"""Ridge regression on the breast cancer data, played as a game and solved with no step size.

The first player picks the weights and the second prices the residuals. Each answer is checked
against the direct ridge solution. The rivals get their best settings, and that search is free.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import megjax
from examples import _common
from megjax import Hyperparams
from megjax.games import Game

RHO, RTOL, MAX_EVALS = 1.0, 1e-8, 1_000_000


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


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> dict[str, int]:
    """Runs every method, and returns its evaluations. A quick run has fewer samples."""
    options = _common.parser(__doc__).parse_args(argv)
    X, t = (array[: 40 if options.quick else None] for array in load_breast_cancer(return_X_y=True))
    X, t = (X - X.mean(0)) / X.std(0), t - t.mean()
    game = megjax.games.ridge_saddle(X, t, RHO)
    direct = np.linalg.solve(X.T @ X + RHO * np.eye(X.shape[1]), X.T @ t)

    print(f"Ridge regression on {len(X)} tumours and {X.shape[1]} features, as a min-max game.")
    print(f"Field evaluations to a relative residual of {RTOL:g}, and the error of the weights:\n")
    print(f"  {'method':<21}{'evaluations':>11}{'error':>10}")
    picture = _common.figure(7, 4)
    axes, counts = picture.subplots(), {}

    def race(name: str, method: Any) -> None:
        limits = {"rtol": RTOL, "max_evals": MAX_EVALS}
        solution = megjax.solve(
            game.field, game.params, method, args=game.args, record=4000, **limits
        )
        error = np.linalg.norm(solution.params[0] - direct) / np.linalg.norm(direct)
        print(f"  {name:<24}{int(solution.num_evals):>8}{error:>10.0e}", flush=True)
        if not (solution.converged and error < 1e-6):
            raise SystemExit(f"{name} missed the direct solution.")
        megjax.plot.convergence(solution, rate=False, label=name, ax=axes)
        counts[name] = int(solution.num_evals)

    race("MEG, self-tuned", None)
    for name, method in rivals(game).items():
        race(name, method)
    print("\nAll match the direct ridge solution. The self-tuned count includes its tuning.")
    axes.set(title="Ridge regression as a game", xscale="log")
    _common.save(picture, options.out, "ridge")
    return counts


if __name__ == "__main__":
    main()
