"""A general-sum game: three firms choose their advertising in five markets.

A firm wins a share of each market in proportion to its spending there, and pays for it at its own
cost (a Tullock contest). The equilibrium has a closed form, against which the result is checked.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import trange

import megjax
from examples import _common

MARKETS = np.array([4.0, 5.0, 6.0, 8.0, 10.0])
COSTS = {"cheap": 0.8, "middling": 1.0, "dear": 1.3}


def loss(firm: str, spending: dict[str, jax.Array]) -> jax.Array:
    """Returns the firm's cost less its revenue."""
    share = spending[firm] / sum(spending.values())
    return jnp.sum(COSTS[firm] * spending[firm] - MARKETS * share)


def equilibrium() -> dict[str, np.ndarray]:
    """Returns the spending at which every firm's marginal revenue equals its cost."""
    total = (len(COSTS) - 1) * MARKETS / sum(COSTS.values())
    return {firm: total * (1 - cost * total / MARKETS) for firm, cost in COSTS.items()}


def main(argv: Sequence[str] | None = None) -> float:
    """Trains the firms together, and returns their largest distance from the equilibrium."""
    options = _common.parser(__doc__).parse_args(argv)
    field = megjax.vector_field({firm: functools.partial(loss, firm) for firm in COSTS})
    budget = functools.partial(optax.projections.projection_box, lower=0.01, upper=10.0)
    optimizer = megjax.meg(1.0, 0.5, 0.4, projection=dict.fromkeys(COSTS, budget))
    step = jax.jit(functools.partial(megjax.step, optimizer, field))

    params = {firm: jnp.full(len(MARKETS), 4.0) for firm in COSTS}
    state, history = optimizer.init(params), [params]
    for _ in trange(40 if options.quick else 60, desc="steps"):
        params, state = step(params, state)
        history.append(params)

    picture = _common.figure(9, 3.6)
    spending, decay = picture.subplots(1, 2)
    errors = []
    for firm, exact in equilibrium().items():
        path = np.array([point[firm] for point in history])
        distance = np.abs(path - exact).max(axis=1)
        (line,) = spending.plot(path[:, -1], label=firm)
        spending.axhline(exact[-1], color=line.get_color(), linestyle=":")
        decay.semilogy(distance)
        errors.append(float(distance[-1]))
        print(f"The {firm} firm spends {path[-1].round(3)}, within {distance[-1]:.0e} of theory.")
    spending.set(xlabel="steps", title="Spending in the largest market (dotted: theory)")
    spending.legend()
    decay.set(xlabel="steps", title="Largest distance from the equilibrium")
    _common.save(picture, options.out, "three_players")
    return max(errors)


if __name__ == "__main__":
    main()
