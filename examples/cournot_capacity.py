"""Five firms compete in quantities (a Cournot market), each within the same capacity.

As the capacity falls, the larger firms reach it first, the price rises, and the others produce
more. Each equilibrium is checked against every firm's best response, found by SciPy's line search.
"""

from collections.abc import Sequence

import jax
import numpy as np
import optax
from scipy.optimize import minimize_scalar

import megjax
from examples import _common

UNIT_COSTS = np.array([10.0, 8.0, 6.0, 4.0, 2.0])
ELASTICITIES = np.array([1.2, 1.1, 1.0, 0.9, 0.8])
LEAST_OUTPUT = 1.0


def best_response(firm: int, outputs: np.ndarray, capacity: float) -> float:
    """Returns the firm's most profitable output, given those of the others."""
    others, power = outputs.sum() - outputs[firm], 1 + 1 / ELASTICITIES[firm]

    def loss(output: float) -> float:
        price = (5000 / (others + output)) ** (1 / 1.1)
        return (UNIT_COSTS[firm] - price) * output + 5 / power * (output / 5) ** power

    return minimize_scalar(loss, bounds=(LEAST_OUTPUT, capacity), options={"xatol": 1e-6}).x


def within(capacity: float, outputs: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    """Returns the nearest outputs that the firms can produce."""
    return tuple(optax.projections.projection_box(q, LEAST_OUTPUT, capacity) for q in outputs)


def main(argv: Sequence[str] | None = None) -> float:
    """Solves the market at many capacities, and returns the largest miss of a best response."""
    options = _common.parser(__doc__).parse_args(argv)
    game = megjax.games.cournot()
    capacities = np.linspace(36, 45, 4 if options.quick else 46).tolist()
    table, miss = [], 0.0
    for capacity in capacities:
        # In a `Partial` the capacity is data, so all these solves share one compiled program.
        projection = jax.tree_util.Partial(within, capacity)
        outputs = np.array(
            megjax.solve(game.field, game.params, projection=projection).params, float
        )
        responses = [best_response(firm, outputs, capacity) for firm in range(len(outputs))]
        miss = max(miss, float(np.abs(outputs - responses).max()))
        table.append(outputs)
    print(f"At {len(table)} capacities, every firm is within {miss:.0e} of its best response.")
    np.testing.assert_array_less(miss, 0.01)

    if not options.quick:
        projection = jax.tree_util.Partial(within, 41.0)
        solution = megjax.solve(game.field, game.params, projection=projection)
        print(f"At a capacity of 41 the outputs are {np.array(solution.params).round(2)}.")
        print(megjax.check_nash(game.field, solution.params, projection=projection))

    picture = _common.figure(6, 3.8)
    axes = picture.subplots()
    axes.plot(capacities, table, label=[f"unit cost {cost:.0f}" for cost in UNIT_COSTS])
    axes.plot(capacities, capacities, "k:", label="capacity")
    axes.set(xlabel="capacity of each firm", ylabel="output", title="Equilibrium outputs")
    axes.legend()
    _common.save(picture, options.out, "cournot_capacity")
    return miss


if __name__ == "__main__":
    main()
