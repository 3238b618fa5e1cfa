"""Reproduces the figures of "When is Momentum Extragradient Optimal?" (TMLR 2024).

Draws MEG's three modes and the three spectra that it is optimal for. Then it races MEG against
gradient descent (GD), GD with momentum (GDM) and extragradient (EG) on a game whose eigenvalues
form a cross, exactly and perturbed. The rivals get their step sizes from theory and from the
paper's grids. A last picture sets the coefficients that `auto_meg` finds beside the optimal ones.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import megjax
from examples import _common
from megjax import Hyperparams, plot, theory
from megjax.games import Game, quadratic_game

CROSS = megjax.Cross(1, 200, 99.5)
SHAPES = {
    "Two intervals": megjax.TwoIntervals(1, 20, 181, 200),
    "Cross": CROSS,
    "Shifted imaginary": megjax.ShiftedImaginary(1, 10, 0.5),
}
RTOL = 1e-8
# A grid point that needs more evaluations is no contender.
GRID_BUDGET = 6000
# A legend under its axes, where it hides nothing.
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "ncols": 2}


def gd(learning_rate: Any) -> Hyperparams:
    """Returns gradient descent, as a special case of MEG."""
    return Hyperparams(learning_rate, 0.0, 0.0)


def gdm(learning_rate: Any, momentum: Any) -> Hyperparams:
    """Returns gradient descent with momentum."""
    return Hyperparams(learning_rate, 0.0, momentum)


def eg(learning_rate: Any) -> Hyperparams:
    """Returns extragradient, with one step size for both halves."""
    return Hyperparams(learning_rate, learning_rate, 0.0)


_RATES = np.arange(5, 16) / 1000
GRIDS: dict[str, tuple[Callable[..., Hyperparams], dict[str, np.ndarray]]] = {
    "GD, grid": (gd, {"learning_rate": _RATES}),
    "GDM, grid": (gdm, {"learning_rate": _RATES, "momentum": np.arange(1, 100) / 100}),
    "EG, grid": (eg, {"learning_rate": np.arange(10, 501) / 10_000}),
}


def search(game: Game, label: str, stride: int = 1) -> megjax.Sweep:
    """Sweeps a rival's grid, or every `stride`-th value of each of its axes."""
    make_method, grid = GRIDS[label]
    grid = {name: values[::stride] for name, values in grid.items()}
    limits = {"rtol": RTOL, "max_evals": GRID_BUDGET}
    return megjax.sweep(game.field, game.params, make_method, grid, args=game.args, **limits)


def race(game: Game, sweeps: dict[str, megjax.Sweep]) -> dict[str, megjax.Solution]:
    """Runs each method with its history. MEG is tuned for the exact cross, whatever the game."""
    methods = {
        "MEG, optimal": megjax.tune(CROSS),
        **{label: GRIDS[label][0](**result.best) for label, result in sweeps.items()},
        "GD, theory": gd(theory.gd_step_size(game.eigenvalues)),
        "EG, theory": eg(theory.eg_step_size(game.eigenvalues)),
    }
    return {
        label: megjax.solve(game.field, game.params, method, args=game.args, rtol=RTOL, record=2000)
        for label, method in methods.items()
    }


def draw_modes() -> Figure:
    """Draws the rate map and the robust region, as the step size falls at a fixed γ and m."""
    picture = _common.figure(13, 4)
    forms = {1: "two real intervals", 2: "a cross", 3: "two vertical segments"}
    for ax, learning_rate in zip(picture.subplots(1, 3), (10.0, 4.0, 0.5), strict=True):
        hyperparams = Hyperparams(learning_rate, 1.0, 0.25)
        plot.spectrum(theory.extreme_points(hyperparams), hyperparams, ax=ax)
        ax.legend([ax.lines[0], ax.lines[1]], ["robust region", "its ends"], **_BELOW)
        mode = int(theory.mode(hyperparams))
        ax.set_title(f"Mode {mode}, h = {learning_rate:g}: {forms[mode]}")
    picture.suptitle("The three modes of MEG, at γ = 1 and m = 0.25")
    return picture


def draw_spectra() -> Figure:
    """Draws each shape of spectrum under its optimal tuning, whose robust region it fills."""
    picture = _common.figure(13, 4)
    for ax, (name, shape) in zip(picture.subplots(1, 3), SHAPES.items(), strict=True):
        hyperparams = megjax.tune(shape)
        plot.spectrum(shape, hyperparams, ax=ax).legend(**_BELOW)
        ax.set_title(f"{name}: rate {megjax.convergence_rate(hyperparams, shape):.3f}")
    return picture


def found_hyperparams(game: Game, num_steps: int) -> Hyperparams:
    """Returns those of each step of `auto_meg`, stacked."""
    optimizer = megjax.auto_meg()

    def advance(carry: tuple, _: None) -> tuple[tuple, Hyperparams]:
        params, state = megjax.step(optimizer, game.field, *carry, *game.args)
        return (params, state), state.hyperparams

    return jax.lax.scan(advance, (game.params, optimizer.init(game.params)), length=num_steps)[1]


def draw_coefficients(dim: int, num_steps: int) -> Figure:
    """Draws the three numbers that decide a step on an affine field: h + α, h γ and m."""
    picture = _common.figure(13, 7)
    columns = picture.subplots(3, 3, sharex=True).T
    for column, (name, shape) in zip(columns, SHAPES.items(), strict=True):
        both = found_hyperparams(quadratic_game(shape, dim), num_steps), megjax.tune(shape)
        found, optimal = ((h + alpha, h * gamma, m) for h, gamma, m, alpha, _ in both)
        for ax, label, steps, best in zip(column, ("h + α", "h γ", "m"), found, optimal):  # noqa: B905
            ax.plot(np.arange(1, num_steps + 1), steps, ".-", label="auto_meg")
            ax.axhline(best, color="black", linestyle="--", label="the paper's optimum")
            # The first steps are held short, and their values can lie far outside.
            ax.set(ylabel=label, ylim=(0, 1.6 * best))
        column[0].set_title(name)
        column[-1].set_xlabel("step")
    columns[0][0].legend()
    return picture


def draw_races(games: dict[str, Game], races: dict[str, dict[str, megjax.Solution]]) -> Figure:
    """Draws each game's eigenvalues beside the runs on it."""
    picture = _common.figure(10, 3.3 * len(games))
    rows = picture.subplots(len(games), 2, squeeze=False, width_ratios=[1, 1.4])
    for (left, right), (name, game) in zip(rows, games.items(), strict=True):
        plot.spectrum(game.eigenvalues, megjax.tune(CROSS), ax=left)
        left.set_title(f"Eigenvalues of the {name} cross")
        for label, solution in races[name].items():
            plot.convergence(solution, label=f"{label}: {solution.num_evals}", ax=right)
        right.lines[0].set_linewidth(2.5)
        right.set(xlim=(-100, 5000), title="Evaluations to a relative residual of 1e-8")
        right.legend(loc="upper right", fontsize="small", ncols=2)
    return picture


def draw_grids(sweeps: dict[str, megjax.Sweep]) -> Figure:
    """Draws what each point of the rivals' grids needed."""
    picture = _common.figure(4.3 * len(sweeps), 3.6)
    axes = picture.subplots(1, len(sweeps), squeeze=False)[0]
    for ax, (label, result) in zip(axes, sweeps.items(), strict=True):
        plot.sweep(result, ax=ax).set_title(label)
    return picture


def print_table(races: dict[str, dict[str, megjax.Solution]]) -> None:
    """Prints the evaluations of each method, with the settings that it ran with."""
    for name, solutions in races.items():
        print(f"\nField evaluations to a relative residual of {RTOL:g} on the {name} cross")
        print(f"{'method':<14}{'evaluations':>12}{'h':>10}{'γ':>10}{'m':>8}")
        for label, solution in solutions.items():
            h, gamma, m = map(float, solution.hyperparams[:3])
            count = int(solution.num_evals) if solution.converged else "failed"
            print(f"{label:<14}{count:>12}{h:>10.5f}{gamma:>10.5f}{m:>8.3f}")
    print()


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment and writes the pictures. A quick run has one small game and one grid."""
    options = _common.parser(__doc__).parse_args(argv)
    dim, stride, labels = (20, 4, ["GDM, grid"]) if options.quick else (200, 1, list(GRIDS))
    with jax.enable_x64(True):
        games = {"exact": quadratic_game(CROSS, dim)}
        if not options.quick:
            games["perturbed"] = quadratic_game(CROSS, dim, perturbation=0.01)
        sweeps = {
            name: {label: search(game, label, stride) for label in labels}
            for name, game in games.items()
        }
        races = {name: race(game, sweeps[name]) for name, game in games.items()}
        print_table(races)
        _common.save(draw_races(games, races), options.out, "paper")
        _common.save(draw_grids(sweeps["exact"]), options.out, "paper_grids")
        _common.save(draw_modes(), options.out, "paper_modes")
        _common.save(draw_spectra(), options.out, "paper_spectra")
        coefficients = draw_coefficients(10 * dim, 5 if options.quick else 30)
        _common.save(coefficients, options.out, "paper_coefficients")


if __name__ == "__main__":
    main()
