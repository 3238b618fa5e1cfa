"""The Dirac-GAN (Mescheder et al., 2018): descent methods circle its solution, MEG finds it.

The data is the single point 0, the generator emits the point θ, and the critic is x ↦ ψ x.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import trange

import megjax
from examples import _common

field = megjax.minimax_field(lambda w: -jax.nn.softplus(-w[0] * w[1]))

OPTIMIZERS = {
    "gradient descent": optax.sgd(0.2),
    "Adam": optax.adam(0.1, b1=0.5),
    "MEG": megjax.meg(0.5, 1.0, 0.2),
}


def trajectory(name: str, evals: int) -> np.ndarray:
    """Returns the iterate after each gradient. The loop is the same for every optimizer."""
    optimizer = OPTIMIZERS[name]

    @jax.jit
    def update(params: optax.Params, state: optax.OptState) -> tuple:
        updates, state = optimizer.update(field(params), state, params)
        params = optax.apply_updates(params, updates)
        return params, state, megjax.eval_params(state, params)

    params = jnp.array(1.0), jnp.array(1.0)
    state, path = optimizer.init(params), [params]
    for _ in trange(evals, desc=name):
        params, state, iterate = update(params, state)
        path.append(iterate)
    return np.array(path)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Draws the trajectories, and returns each one's last distance from the solution."""
    options = _common.parser(__doc__).parse_args(argv)
    picture = _common.figure(9, 3.8)
    plane, decay = picture.subplots(1, 2)
    distances = {}
    for name in OPTIMIZERS:
        path = trajectory(name, 150 if options.quick else 300)
        distance = np.linalg.norm(path, axis=1)
        plane.plot(*path.T, linewidth=1.2)
        decay.semilogy(distance, label=name)
        distances[name] = float(distance[-1])
        print(f"{name}: distance {distance[-1]:.1e} after {len(path) - 1} gradients")
    plane.plot(0, 0, "k*")
    plane.set(xlabel="generator θ", ylabel="critic ψ", aspect="equal", title="From (1, 1)")
    decay.set(xlabel="gradient evaluations", title="Distance from the solution")
    decay.legend()
    _common.save(picture, options.out, "dirac_gan")
    return distances


if __name__ == "__main__":
    main()
