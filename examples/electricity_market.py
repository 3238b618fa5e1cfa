"""Four power plants compete for a day, under a cap on emissions and over one crowded line.

Each plant sets its output for every hour, knowing that more output lowers that hour's price. The
two shared limits are `inequalities`, so their multipliers are the price of a permit and the hourly
charge for the line. The equilibrium of this market also minimizes one function, its potential.
SciPy does that, and the prices are checked against how the minimum moves with each limit.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, minimize

import megjax
from examples import _common

PLANTS = ("wind", "coal", "gas", "oil")
COSTS = np.array([0.0, 25.0, 55.0, 80.0])  # €/MWh
EMISSIONS = np.array([0.0, 1.0, 0.4, 0.7])  # tonnes/MWh
REMOTE = np.array([1.0, 1.0, 0.0, 0.0])  # These plants reach the city over the line.
LINE, CAP = 1000.0, 14_000.0  # MW, and tonnes a day
HOURS = np.arange(24)
WIND = 500 + 250 * np.cos(2 * np.pi * (HOURS - 2) / 24)
CAPACITIES = np.column_stack([WIND, np.tile([900.0, 700.0, 400.0], (24, 1))])  # MW
# The price of power starts from these values in €/MWh, and falls by the slope with each MW sold.
HIGHEST = 150 + 50 * np.exp(-(((HOURS - 9) / 3) ** 2)) + 80 * np.exp(-(((HOURS - 19) / 3) ** 2))
SLOPE = 0.05


def power_price(outputs: Any) -> Any:
    """Returns the price in each hour. `outputs` has hours in its rows and plants in columns."""
    return HIGHEST - SLOPE * outputs.sum(1)


def field(outputs: Any, *_: float) -> Any:
    """Each plant's marginal cost, less its marginal revenue."""
    return COSTS[None] - power_price(outputs)[:, None] + SLOPE * outputs


def limits(outputs: Any, cap: float, line: float) -> dict[str, Any]:
    """What must be at most 0."""
    return {"permit": (outputs @ EMISSIONS).sum() - cap, "line": outputs @ REMOTE - line}


def solve(start: Any, cap: float) -> megjax.Solution:
    """Returns the equilibrium. From an earlier solution, the prices start warm too."""
    box = megjax.sets.Box(0, CAPACITIES)
    return megjax.solve(field, start, args=(cap, LINE), projection=box, inequalities=limits)


def by_scipy(cap: float, line: float) -> tuple[np.ndarray, float]:
    """Returns the best outputs and value of the potential, whose gradient is the field."""

    def potential(gigawatts: np.ndarray) -> tuple[float, np.ndarray]:
        outputs = 1000 * gigawatts.reshape(CAPACITIES.shape)
        gradient = field(outputs)
        return np.sum((gradient + field(0 * outputs)) * outputs) / 2e5, gradient.ravel() / 100

    rows = np.vstack([np.tile(EMISSIONS, 24), np.kron(np.eye(24), REMOTE)])
    room = np.append(cap, np.full(24, line)) / 1000
    slack = {"type": "ineq", "fun": lambda x: room - rows @ x, "jac": lambda _: -rows}
    options = {"bounds": Bounds(0, CAPACITIES.ravel() / 1000), "constraints": slack, "tol": 1e-13}
    best = minimize(potential, np.zeros(CAPACITIES.size), jac=True, method="SLSQP", **options)
    return 1000 * best.x.reshape(CAPACITIES.shape), 1e5 * best.fun


def draw(solution: megjax.Solution, caps: np.ndarray, permits: Sequence[float]) -> Any:
    """Draws the day's outputs and prices, and the price of a permit at each cap."""
    outputs, prices = np.asarray(solution.params), solution.multipliers.inequalities
    picture = _common.figure(12, 3.8)
    left, middle, right = picture.subplots(1, 3)
    left.stackplot(HOURS, outputs.T, labels=PLANTS, colors=["C0", "0.4", "C1", "C3"])
    left.axhline(LINE, color="k", linestyle=":", label="limit of wind + coal")
    left.set(xlabel="hour", ylabel="MW", title="Outputs", xlim=(0, 23), ylim=(0, 2500))
    left.legend(loc="upper left", ncols=3, fontsize="small")
    middle.plot(HOURS, power_price(outputs), label="power")
    middle.plot(HOURS, prices["line"], label="use of the line")
    middle.set(xlabel="hour", ylabel="€/MWh", title="Prices through the day", xlim=(0, 23))
    middle.legend()
    right.plot(caps / 1000, permits)
    right.plot(CAP / 1000, prices["permit"], "ko", label="the day shown")
    right.set(xlabel="cap (1000 tonnes)", ylabel="€/tonne", title="Price of a permit")
    right.legend()
    return picture


def main(argv: Sequence[str] | None = None) -> float:
    """Solves the market, and returns the largest relative miss of SciPy's outputs and prices."""
    options = _common.parser(__doc__).parse_args(argv)
    caps, permits = np.linspace(20_000, 4000, 3 if options.quick else 33), []
    with jax.enable_x64():
        solution = previous = solve(np.zeros(CAPACITIES.shape), CAP)
        for cap in caps.tolist():
            previous = solve(previous, cap)
            permits.append(float(previous.multipliers.inequalities["permit"]))
    solution = jax.device_get(solution)
    prices = solution.multipliers.inequalities
    print(f"A permit costs {prices['permit']:.2f} €/tonne.")
    print(f"The line is full for {np.sum(prices['line'] > 0)} hours.")

    # A price is what one more unit of its limit takes off the potential.
    permit = (by_scipy(CAP - 1, LINE)[1] - by_scipy(CAP + 1, LINE)[1]) / 2
    line = (by_scipy(CAP, LINE - 0.1)[1] - by_scipy(CAP, LINE + 0.1)[1]) / 0.2
    miss = max(
        np.abs(solution.params - by_scipy(CAP, LINE)[0]).max() / LINE,
        abs(prices["permit"] / permit - 1),
        abs(prices["line"].sum() / line - 1),
    )
    print(f"The outputs and prices are within a share of {miss:.0e} of SciPy's.")
    np.testing.assert_array_less(miss, 1e-4)
    _common.save(draw(solution, caps, permits), options.out, "electricity_market")
    return float(miss)


if __name__ == "__main__":
    main()
