"""The constrained examples run, and pass their own checks against independent answers."""

import pytest

from examples import cournot_capacity, fit_payoffs, kuhn_poker, robust_classifier
from tests.project.test_optimizer_examples import quick  # noqa: F401


@pytest.mark.parametrize(
    ("example", "holds"),
    [
        (kuhn_poker, lambda value: abs(value + 1 / 18) < 1e-8),
        (cournot_capacity, lambda miss: miss < 0.01),
        (robust_classifier, lambda worst: worst["robust"] < worst["plain"] / 1.5),
        (fit_payoffs, lambda miss: miss < 1e-3),
    ],
    ids=["kuhn_poker", "cournot_capacity", "robust_classifier", "fit_payoffs"],
)
def test_example(example, holds, quick):  # noqa: F811
    assert holds(example.main(quick))
