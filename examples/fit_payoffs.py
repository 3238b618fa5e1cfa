"""Recovers a game's payoffs from how it is played, by gradient descent through `solve`.

In rock-paper-scissors with unequal stakes, two players are seen to choose 50% rock, 20% paper and
30% scissors. What are the stakes? In equilibrium each move is played in proportion to the stake
between the other two, so the fit is checked against that closed form.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import trange

import megjax
from examples import _common

OBSERVED = np.array([0.5, 0.2, 0.3])
STAKES = ("scissors cut paper", "rock blunts scissors", "paper wraps rock")


def misfit(logits: jax.Array, game: megjax.games.Game) -> jax.Array:
    """Returns the divergence of the equilibrium, for these stakes, from the observed play."""
    cut, blunt, wrap = jax.nn.softmax(logits)  # Play reveals only the ratios of the stakes.
    payoff = jnp.array([[0, wrap, -blunt], [-wrap, 0, cut], [blunt, -cut, 0]])
    solution = megjax.solve(game.field, game.params, args=(payoff,), projection=game.projection)
    return sum(OBSERVED @ jnp.log(OBSERVED / strategy) for strategy in solution.params)


def main(argv: Sequence[str] | None = None) -> float:
    """Fits the stakes, and returns their largest distance from the closed form."""
    options = _common.parser(__doc__).parse_args(argv)
    game, optimizer = megjax.games.matrix_game(np.zeros((3, 3))), optax.sgd(0.5)

    @jax.jit
    def update(logits: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        updates, state = optimizer.update(jax.grad(misfit)(logits, game), state)
        return optax.apply_updates(logits, updates), state

    logits = jnp.array([-1.0, 1.0, 0.0], float)
    state, history = optimizer.init(logits), [logits]
    for _ in trange(30 if options.quick else 50, desc="steps"):
        logits, state = update(logits, state)
        history.append(logits)
    stakes = np.asarray(jax.nn.softmax(np.array(history)))

    picture = _common.figure(6, 3.6)
    axes = picture.subplots()
    for name, path, exact in zip(STAKES, stakes.T, OBSERVED, strict=True):
        (line,) = axes.plot(path, label=name)
        axes.axhline(exact, color=line.get_color(), linestyle=":")
        print(f"The stake when {name} is {path[-1]:.4f}; theory says {exact:.4f}.")
    axes.set(xlabel="gradient steps", ylabel="share of the stakes", title="Fit (dotted: theory)")
    axes.legend()
    _common.save(picture, options.out, "fit_payoffs")
    np.testing.assert_allclose(stakes[-1], OBSERVED, atol=1e-3)
    return float(np.abs(stakes[-1] - OBSERVED).max())


if __name__ == "__main__":
    main()
