"""Estimates firms' costs from their prices in a hundred markets, by `jit(grad(vmap(solve)))`.

In each market four firms set prices, and buyers choose among them, or buy nothing, by a logit rule.
The firms' quality and the local wage are known. Each firm's cost at a wage of 1, and the buyers'
sensitivity to price, are fitted so that the equilibrium prices match the observed ones.

optimistix repeats the fit from the textbook's equation for the markups. The example fails unless
both find the same gradient at the first guess, and the same estimates in the end.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import megjax
from examples import _common

NAMES = ("cost of firm 1", "cost of firm 2", "cost of firm 3", "cost of firm 4", "sensitivity")
TRUTH, GUESS = np.array([1.0, 1.4, 1.8, 2.2, 1.5]), np.ones(5)
FIRMS, NOISE = 4, 0.05


class Market(NamedTuple):
    """What is known of a market: the quality of each firm's product, and the wage."""

    quality: jax.Array
    wage: jax.Array


def shares(prices: jax.Array, model: jax.Array, market: Market) -> jax.Array:
    """Returns the share of the buyers that each firm gets. Buying nothing has a utility of 0."""
    utilities = market.quality - model[-1] * prices
    return jax.nn.softmax(jnp.append(utilities, 0.0))[:-1]


def costs(model: jax.Array, market: Market) -> jax.Array:
    """Returns what a unit costs each firm."""
    return model[:-1] * market.wage


def losses(prices: jax.Array, model: jax.Array, market: Market) -> jax.Array:
    """Returns minus each firm's profit."""
    return (costs(model, market) - prices) * shares(prices, model, market)


field = megjax.vector_field(losses, players=np.arange(FIRMS))


def lowest_prices(model: jax.Array, market: Market) -> jax.Array:
    """Returns what a firm with no market share would charge. Both solvers start there."""
    return costs(model, market) + 1 / model[-1]


def by_megjax(model: jax.Array, market: Market) -> jax.Array:
    """Returns one market's equilibrium prices, from the firms' losses."""
    return megjax.solve(field, lowest_prices(model, market), args=(model, market)).params


def by_optimistix(model: jax.Array, market: Market) -> jax.Array:
    """Returns the prices at which each firm's markup is `1 / (sensitivity (1 - share))`."""

    def excess_markup(prices: jax.Array, model: jax.Array) -> jax.Array:
        return prices - costs(model, market) - 1 / (model[-1] * (1 - shares(prices, model, market)))

    newton = optx.Newton(rtol=1e-10, atol=1e-10)
    return optx.root_find(excess_markup, newton, lowest_prices(model, market), model).value


def fit(
    equilibrium: Callable[..., jax.Array], markets: Market, observed: jax.Array
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the gradient of the misfit at the first guess, and the models on the way down."""

    def misfit(model: jax.Array) -> jax.Array:
        predicted = jax.vmap(functools.partial(equilibrium, model))(markets)
        return jnp.mean((predicted - observed) ** 2)

    with_gradient, path = jax.jit(jax.value_and_grad(misfit)), [GUESS]
    scipy.optimize.minimize(
        with_gradient,
        GUESS,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0.5, 5.0)] * len(GUESS),
        tol=1e-12,
        callback=lambda model: path.append(model.copy()),
    )
    return np.asarray(with_gradient(GUESS)[1]), np.array(path)


@jax.enable_x64(True)
def main(argv: Sequence[str] | None = None) -> float:
    """Fits the model twice, and returns the largest relative distance from the truth."""
    options = _common.parser(__doc__).parse_args(argv)
    count, rng = 20 if options.quick else 100, np.random.default_rng(0)
    markets = Market(
        quality=jnp.asarray(rng.normal(3.5, 1, (count, FIRMS))),
        wage=jnp.asarray(rng.uniform(0.5, 1.5, count)),
    )
    exact = jax.jit(jax.vmap(by_optimistix, (None, 0)))(TRUTH, markets)
    observed = exact + NOISE * rng.normal(size=exact.shape)

    gradient, path = fit(by_megjax, markets, observed)
    peer_gradient, peer_path = fit(by_optimistix, markets, observed)

    picture = _common.figure(6, 3.6)
    axes = picture.subplots()
    print(f"{'':16}{'truth':>8}{'megjax':>10}{'optimistix':>12}")
    for name, true, steps, peer in zip(NAMES, TRUTH, path.T, peer_path[-1], strict=True):
        (line,) = axes.plot(steps, label=name)
        axes.axhline(true, color=line.get_color(), linestyle=":")
        print(f"{name:16}{true:8.2f}{steps[-1]:10.5f}{peer:12.5f}")
    axes.set(xlabel="steps of L-BFGS", ylabel="estimate", title=f"{count} markets (dotted: truth)")
    axes.legend()
    _common.save(picture, options.out, "fit_markets")
    np.testing.assert_allclose(gradient, peer_gradient, rtol=1e-5, equal_nan=False)
    np.testing.assert_allclose(path[-1], peer_path[-1], rtol=1e-4, equal_nan=False)
    return float(np.abs(path[-1] / TRUTH - 1).max())


if __name__ == "__main__":
    main()
