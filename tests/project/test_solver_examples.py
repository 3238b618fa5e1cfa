"""The examples of `solve` run, and pass their own checks against independent answers."""

import pytest

from examples import (
    cournot_capacity,
    denoising,
    electricity_market,
    fit_markets,
    fit_payoffs,
    kuhn_poker,
    ridge,
    robust_classifier,
    torsion,
    traffic_tolls,
    two_vehicles,
)
from tests.project.test_optimizer_examples import quick  # noqa: F401


@pytest.mark.parametrize(
    ("example", "holds"),
    [
        (kuhn_poker, lambda value: abs(value + 1 / 18) < 1e-8),
        (cournot_capacity, lambda miss: miss < 0.01),
        (robust_classifier, lambda worst: worst["robust"] < worst["plain"] / 1.5),
        (fit_payoffs, lambda miss: miss < 1e-3),
        (fit_markets, lambda miss: miss < 0.05),
        (electricity_market, lambda miss: miss < 1e-4),
        (traffic_tolls, lambda left: 0 < left < 0.15),
        (denoising, lambda left: left < 0.9),
        (two_vehicles, lambda gain: gain < 1e-5),
        (torsion, lambda counts: counts["with"] < counts["without"]),
    ],
    ids=[
        "kuhn_poker",
        "cournot_capacity",
        "robust_classifier",
        "fit_payoffs",
        "fit_markets",
        "market",
        "tolls",
        "denoising",
        "vehicles",
        "torsion",
    ],
)
def test_example(example, holds, quick):  # noqa: F811
    assert holds(example.main(quick))


def test_the_main_example_solves_raw_data_sooner_than_its_rivals(quick):  # noqa: F811
    """The example itself exits if an answer misses the direct solution."""
    raw, standardised = ridge.main([*quick, "--rivals"]).values()
    count = raw.pop("solve, self-tuned")
    assert standardised["auto_meg (optax)"] < standardised["extragradient (EG)"]
    assert count < 2000 and all(other is None or other > count for other in raw.values())
