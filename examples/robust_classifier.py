"""A classifier that minimizes the loss of its worst-served group of patients.

The data is the Wisconsin diagnostic breast cancer set (Wolberg, Street and Mangasarian), which
comes with scikit-learn. Small malignant and large benign tumours are rare, so plain logistic
regression neglects them. Here an adversary weights the four groups, on a simplex, while the
classifier is free. The result is checked against SciPy's SLSQP on the same problem.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer

import megjax
from examples import _common

GROUPS = ("small malignant", "large malignant", "small benign", "large benign")
RIDGE = 0.01


def load(num_features: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns standardized features with a constant, labels of ±1, and each patient's group."""
    raw, benign = load_breast_cancer(return_X_y=True)
    features = ((raw - raw.mean(axis=0)) / raw.std(axis=0))[:, :num_features]
    large = raw[:, 0] > np.median(raw[:, 0])
    return np.c_[features, np.ones(len(raw))], 2.0 * benign - 1, 2 * benign + large


def loss(params: dict[str, jax.Array], signed: jax.Array, averages: jax.Array) -> jax.Array:
    """Returns the groups' logistic losses, weighted by the adversary, plus the ridge penalty."""
    weights = params["classifier"]
    losses = averages @ jax.nn.softplus(-signed @ weights)
    return params["adversary"] @ losses + RIDGE / 2 * weights @ weights


def group_losses(weights: np.ndarray, signed: np.ndarray, averages: np.ndarray) -> np.ndarray:
    """Returns each group's mean logistic loss."""
    return averages @ np.logaddexp(0, -signed @ weights)


def by_slsqp(signed: np.ndarray, averages: np.ndarray) -> np.ndarray:
    """Minimizes a bound on all the groups' losses, plus the penalty, and returns the weights."""
    return minimize(
        lambda z: z[0] + RIDGE / 2 * z[1:] @ z[1:],
        np.zeros(1 + signed.shape[1]),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda z: z[0] - group_losses(z[1:], signed, averages)},
        options={"ftol": 1e-13, "maxiter": 1000},
    ).x[1:]


def plain_fit(signed: np.ndarray) -> np.ndarray:
    """Returns the weights of ordinary logistic regression, with the same penalty."""
    return minimize(
        lambda w: np.logaddexp(0, -signed @ w).mean() + RIDGE / 2 * w @ w, np.zeros(signed.shape[1])
    ).x


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Fits the plain and the robust classifier, and returns each one's worst training loss."""
    options = _common.parser(__doc__).parse_args(argv)
    features, labels, groups = load(10 if options.quick else 30)
    members = np.arange(len(GROUPS))[:, None] == groups
    data = labels[:, None] * features, members / members.sum(axis=1, keepdims=True)

    solution = megjax.solve(
        megjax.minimax_field(loss, maximize={"classifier": False, "adversary": True}),
        {"classifier": jnp.zeros(features.shape[1]), "adversary": jnp.full(len(GROUPS), 0.25)},
        args=data,
        projection={"classifier": None, "adversary": optax.projections.projection_simplex},
    )
    robust = np.asarray(solution.params["classifier"], float)
    miss = np.abs(robust - by_slsqp(*data)).max()
    print(f"{solution.num_evals} evaluations. The weights are within {miss:.0e} of SLSQP's.")
    np.testing.assert_array_less(miss, 0.01)

    losses = {
        "plain": group_losses(plain_fit(data[0]), *data),
        "robust": group_losses(robust, *data),
    }
    print(f"{'group':16} patients  plain loss  robust loss  adversary's weight")
    columns = GROUPS, members.sum(axis=1), *losses.values(), solution.params["adversary"].tolist()
    for row in zip(*columns, strict=True):
        print("{:16} {:8} {:11.3f} {:12.3f} {:19.3f}".format(*row))

    picture = _common.figure(6, 3.4)
    axes = picture.subplots()
    for shift, (name, heights) in zip((-0.2, 0.2), losses.items(), strict=True):
        axes.bar(np.arange(len(GROUPS)) + shift, heights, 0.4, label=name)
    axes.set_xticks(range(len(GROUPS)), GROUPS)
    axes.set(ylabel="logistic loss on the training data", title="Loss in each group of tumours")
    axes.legend()
    _common.save(picture, options.out, "robust_classifier")
    return {name: float(heights.max()) for name, heights in losses.items()}


if __name__ == "__main__":
    main()
