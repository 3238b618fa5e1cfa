"""GANs on a ring of Gaussians and on scikit-learn's digits: `game_adam` with averaging."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from tqdm import trange

import megjax
from examples import _common
from examples._gans import GANS, Gan, field, show

STEPS_PER_ROUND = 100


def train(gan: Gan, rounds: int, seed: int, label: str) -> dict[str, jax.Array]:
    """Returns samples from the first, the last and the averaged generator."""
    optimizer = megjax.averaged(megjax.game_adam(2e-3))

    @jax.jit
    def one_round(carry: Any, key: jax.Array) -> Any:
        def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
            return megjax.step(optimizer, field, *carry, gan.batch(key)), None

        return jax.lax.scan(step, carry, jax.random.split(key, STEPS_PER_ROUND))[0]

    start_key, batches_key = jax.random.split(jax.random.key(seed))
    first = gan.init(start_key)
    params, state = first, optimizer.init(first)
    for i in trange(rounds, desc=label, unit="step", unit_scale=STEPS_PER_ROUND):
        key = jax.random.fold_in(batches_key, i)
        params, state = jax.block_until_ready(one_round((params, state), key))
    stages = {
        "untrained": first,
        "last": megjax.eval_params(state.inner_state, params),
        "averaged": megjax.eval_params(state, params),
    }
    return {name: gan.sample(stage["generator"]) for name, stage in stages.items()}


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
        samples = train(gan, 5 if options.quick else 200, options.seed, name)
        errors[name] = {which: float(gan.error(points)) for which, points in samples.items()}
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
