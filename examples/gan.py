"""GANs on a ring of Gaussians and on scikit-learn's digits: `meg_adam` with iterate averaging."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.axes import Axes
from tqdm import trange

import megjax
from examples import _common
from examples._gans import GANS, Gan, field

STEPS_PER_ROUND = 100


def train(gan: Gan, rounds: int, seed: int, label: str) -> dict[str, np.ndarray]:
    """Returns samples from the first, the last and the averaged generator."""
    optimizer = megjax.meg_adam(2e-3)
    averager = optax.ema(0.99)

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        params, state, _, averager_state = carry
        params, state = megjax.step(optimizer, field, params, state, batch)
        # After a whole step the params are the iterate, never the look-ahead point.
        return (params, state, *averager.update(params["generator"], averager_state)), None

    @jax.jit
    def one_round(carry: Any, key: jax.Array) -> Any:
        batches = jax.vmap(gan.batch)(jax.random.split(key, STEPS_PER_ROUND))
        return jax.lax.scan(step, carry, batches)[0]

    params = gan.init(seed)
    first = params["generator"]
    carry = params, optimizer.init(params), first, averager.init(first)
    for i in trange(rounds, desc=label, unit="step", unit_scale=STEPS_PER_ROUND):
        carry = jax.block_until_ready(one_round(carry, jax.random.fold_in(jax.random.key(seed), i)))
    generators = {"untrained": first, "last": carry[0]["generator"], "averaged": carry[2]}
    return {name: gan.sample(generator) for name, generator in generators.items()}


def show(axes: Axes, samples: np.ndarray, title: str) -> None:
    """Draws points in the plane, or a grid of 8 × 8 images."""
    if samples.shape[1] == 2:
        axes.scatter(*samples[:1000].T, s=3, alpha=0.5, linewidths=0)
        axes.set(xlim=(-2.7, 2.7), ylim=(-2.7, 2.7), aspect="equal")
    else:
        tiles = np.pad(samples[:36].reshape(6, 6, 8, 8), [(0, 0)] * 2 + [(1, 1)] * 2, "minimum")
        axes.imshow(np.block([list(row) for row in tiles]), cmap="gray_r", vmin=-1, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, float]]:
    """Trains each GAN, draws its samples, and returns the errors of its generators."""
    parser = _common.parser(__doc__)
    parser.add_argument("--data", nargs="+", choices=list(GANS), default=list(GANS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    picture = _common.figure(8.4, 3 * len(options.data))
    panels = picture.subplots(len(options.data), 3, squeeze=False)
    errors = {}
    for name, row in zip(options.data, panels, strict=True):
        gan = GANS[name]()
        samples = train(gan, 5 if options.quick else 150, options.seed, name)
        errors[name] = {which: gan.error(points) for which, points in samples.items()}
        report = ", ".join(f"{which} {error:.3g}" for which, error in errors[name].items())
        print(f"{name}, {gan.measure}: {report}")
        real = jax.vmap(gan.draw)(jax.random.split(jax.random.key(0), 16))
        show(row[0], np.concatenate(np.asarray(real)), f"{name}: real")
        for axes, which in zip(row[1:], ("last", "averaged"), strict=True):
            show(axes, samples[which], f"{which}: error {errors[name][which]:.2g}")
    _common.save(picture, options.out, "gan")
    return errors


if __name__ == "__main__":
    main()
