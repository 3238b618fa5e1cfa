"""Tolls that cut a city's total delay, found by gradients through the drivers' equilibrium.

Drivers leave every corner of a grid for the centre, each by the route of least time plus toll. The
params are the flows on the streets, and `equalities` say that no car is lost at a corner. Selfish
drivers crowd the one fast avenue. SciPy checks the flows by Beckmann's program, and gives the least
delay of any routing. The tolls stop a little short of that, since an empty street has no gradient.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from scipy.optimize import Bounds, LinearConstraint, minimize

import megjax
from examples import _common

SIDE = 5
CORNERS = np.indices((SIDE, SIDE)).reshape(2, -1).T
CENTRE = len(CORNERS) // 2
_adjacent = np.abs(CORNERS[:, None] - CORNERS).sum(2) == 1
TAILS, HEADS = np.nonzero(_adjacent & (np.arange(len(CORNERS)) != CENTRE)[:, None])
# For each corner but the centre: 1 for the streets that leave it, and -1 for those that enter.
BALANCE = np.delete((np.eye(len(CORNERS))[TAILS] - np.eye(len(CORNERS))[HEADS]).T, CENTRE, 0)
TRIPS = np.random.default_rng(0).uniform(100, 300, len(BALANCE))  # cars an hour
# One avenue, from west to east through the centre, is fast but easily jammed.
AVENUE = (CORNERS[TAILS, 1] == SIDE // 2) & (CORNERS[HEADS, 1] == SIDE // 2)
FREE_TIME = np.where(AVENUE, 0.5, 2.0)  # minutes
CAPACITY = np.where(AVENUE, 300.0, 5000.0)  # The flow that doubles the time.
LEARNING_RATE, NUM_STEPS = 1.0, 40


def minutes(flows: Any) -> Any:
    """The time to drive along each street."""
    return FREE_TIME * (1 + (flows / CAPACITY) ** 2)


def mean_trip(flows: Any) -> Any:
    """The minutes of the average trip. Tolls are paid back, so they do not count."""
    return flows @ minutes(flows) / TRIPS.sum()


def equilibrium(tolls: jax.Array) -> jax.Array:
    """Returns the flows at which no driver has a cheaper route. Tolls are in minutes."""
    return megjax.solve(
        lambda flows: minutes(flows) + tolls,
        np.zeros(len(TAILS)),
        projection=megjax.sets.Box(lower=0),
        equalities=lambda flows: BALANCE @ flows - TRIPS,
    ).params


@jax.jit
def outcome(tolls: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
    """Returns the average trip and the flows, and the gradient of the first in the tolls."""

    def delay(tolls: jax.Array) -> tuple[jax.Array, jax.Array]:
        flows = equilibrium(tolls)
        return mean_trip(flows), flows

    return jax.value_and_grad(delay, has_aux=True)(tolls)


def by_scipy(weight: float, tolls: Any = 0.0) -> np.ndarray:
    """Returns the best flows for a weight of 1 on congestion, and the selfish ones for 1/3."""

    def cost(thousands: np.ndarray) -> tuple[float, np.ndarray]:
        congestion = weight * (minutes(1000 * thousands) - FREE_TIME)
        return thousands @ (FREE_TIME + tolls + congestion), FREE_TIME + tolls + 3 * congestion

    kept = LinearConstraint(BALANCE, TRIPS / 1000, TRIPS / 1000)
    options = {"bounds": Bounds(0), "constraints": kept, "tol": 1e-15, "options": {"maxiter": 999}}
    return 1000 * minimize(cost, np.ones(len(TAILS)), jac=True, method="SLSQP", **options).x


def draw_city(axes: Any, flows: np.ndarray, tolls: np.ndarray, most: float) -> Any:
    """Draws each street in use, as wide as its flow and coloured by its toll."""
    colours = ScalarMappable(
        Normalize(0, most), LinearSegmentedColormap.from_list("", ["0.75", "C1", "darkred"])
    )
    for tail, head, flow, toll in zip(TAILS, HEADS, flows, tolls, strict=True):
        if flow > 1:
            style = {
                "linewidth": flow / 100,
                "color": colours.to_rgba(toll),
                "solid_capstyle": "butt",
            }
            axes.plot(*CORNERS[[tail, head]].T, zorder=1 + toll / most, **style)
    axes.plot(*CORNERS.T, "k.", *CORNERS[CENTRE], "ko", zorder=3)
    axes.set(aspect="equal", xticks=[], yticks=[], xlabel="width: flow; middle row: avenue")
    return colours


def main(argv: Sequence[str] | None = None) -> float:
    """Finds the tolls, and returns the share of the avoidable delay that they leave."""
    options = _common.parser(__doc__).parse_args(argv)
    tolls = np.zeros(len(TAILS))
    with jax.enable_x64():
        (trip, untolled), gradient = jax.device_get(outcome(tolls))
        trips = [trip]
        for _ in range(NUM_STEPS // 4 if options.quick else NUM_STEPS):
            tolls = np.maximum(tolls - LEARNING_RATE * gradient, 0)
            (trip, tolled), gradient = jax.device_get(outcome(tolls))
            trips.append(trip)
    least = mean_trip(by_scipy(1))
    left = (trips[-1] - least) / (trips[0] - least)
    print(f"The average trip falls from {trips[0]:.3f} to {trips[-1]:.3f} minutes.")
    print(f"No routing takes less than {least:.3f}: the tolls close {1 - left:.0%} of the gap.")
    np.testing.assert_allclose(untolled, by_scipy(1 / 3), atol=0.1)
    np.testing.assert_allclose(tolled, by_scipy(1 / 3, tolls), atol=0.1)
    np.testing.assert_array_less(abs(left), 0.15)

    picture = _common.figure(12, 3.9)
    before, after, curve = picture.subplots(1, 3)
    draw_city(before, untolled, 0 * tolls, tolls.max())
    picture.colorbar(draw_city(after, tolled, tolls, tolls.max()), ax=after, label="toll (minutes)")
    before.set_title(f"No tolls: {trips[0]:.2f} minutes a trip")
    after.set_title(f"With tolls: {trips[-1]:.2f} minutes")
    curve.plot(trips, label="equilibrium")
    curve.axhline(least, color="k", linestyle=":", label="best possible routing")
    curve.set(xlabel="gradient step", ylabel="minutes", title="The average trip")
    curve.legend()
    _common.save(picture, options.out, "traffic_tolls")
    return float(left)


if __name__ == "__main__":
    main()
