"""A Flax NNX GAN on scikit-learn's digits: sweep the rate, train, stop, and resume from the disk.

Run it again with the same `--checkpoints` folder and a larger `--steps`, and it goes on from there.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp

import megjax
from examples import _common, _gans

try:
    from flax import nnx
except ImportError as error:
    raise ImportError(
        f"Flax NNX cannot be imported with JAX {jax.__version__}. It uses JAX's internals, so it "
        "can lag behind a new release. Upgrade Flax, or install the JAX before this one."
    ) from error

DIGITS = _gans.digits()  # The batches, and the distance of samples from the data.
NOISE, HIDDEN, PIXELS = 16, 64, 64
TEST_NOISE = np.random.default_rng(0).standard_normal((2000, NOISE), np.float32)


class Network(nnx.Module):
    """A perceptron with one hidden layer."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(inputs, HIDDEN, rngs=rngs)
        self.output = nnx.Linear(HIDDEN, outputs, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.output(nnx.leaky_relu(self.hidden(x), 0.2))


class Gan(nnx.Module):
    """Both players in one module, so that one optimizer trains them together."""

    def __init__(self, key: jax.Array) -> None:
        rngs = nnx.Rngs(key)
        self.generator = Network(NOISE, PIXELS, rngs)
        self.critic = Network(PIXELS, 1, rngs)


GRAPH = nnx.graphdef(nnx.eval_shape(lambda: Gan(jax.random.key(0))))


def params_of(model: Gan) -> nnx.State:
    """Returns the weights as a pytree of plain arrays."""
    return nnx.as_pure(nnx.state(model, nnx.Param))


def generator_loss(params: nnx.State, noise: jax.Array, images: jax.Array) -> jax.Array:
    """Is low when the critic takes the generator's samples for real."""
    model = nnx.merge(GRAPH, params)
    return nnx.softplus(-model.critic(model.generator(noise))).mean()


def critic_loss(params: nnx.State, noise: jax.Array, images: jax.Array) -> jax.Array:
    """Is low when the critic tells real images from samples."""
    model = nnx.merge(GRAPH, params)
    on_fake, on_real = model.critic(model.generator(noise)), model.critic(images)
    return (nnx.softplus(on_fake) + nnx.softplus(-on_real)).mean()


field = megjax.vector_field(nnx.State({"generator": generator_loss, "critic": critic_loss}))


def sample(params: nnx.State) -> jax.Array:
    """Returns images, always from the same noise."""
    return nnx.merge(GRAPH, params).generator(TEST_NOISE)


def error(params: nnx.State) -> jax.Array:
    """Returns the squared Fréchet distance of the samples from the data."""
    return DIGITS.error(sample(params))


def make_optimizer(learning_rate: float) -> optax.GradientTransformation:
    """Returns `game_adam`, with an average of its iterates to evaluate."""
    return megjax.averaged(megjax.game_adam(learning_rate))


@nnx.jit
def train_step(model: Gan, optimizer: nnx.Optimizer) -> None:
    """The batch depends only on the step's number, so a resumed run sees the same ones."""
    batch = DIGITS.batch(jax.random.fold_in(jax.random.key(1), optimizer.step[...]))
    optimizer.update(model, field(nnx.state(model, nnx.Param), *batch))


def train(rate: float, steps: int, folder: Path) -> nnx.State:
    """Trains up to step `steps`, from the folder's checkpoint if any. Returns the average."""
    model = Gan(jax.random.key(0))
    optimizer = nnx.Optimizer(model, make_optimizer(rate), wrt=nnx.Param)
    options = ocp.CheckpointManagerOptions(save_interval_steps=1000, max_to_keep=1)
    with ocp.CheckpointManager(folder.resolve(), options=options) as manager:

        def snapshot() -> Any:
            # The params are a look-ahead point, which means nothing without the optimizer's state.
            return nnx.as_pure(nnx.state((model, optimizer)))

        if done := manager.latest_step() or 0:
            saved = manager.restore(done, args=ocp.args.StandardRestore(snapshot()))
            nnx.update((model, optimizer), saved)
            print(f"Resumed at step {done}.")
        for step in range(done + 1, steps + 1):
            train_step(model, optimizer)
            if manager.should_save(step) or step == steps:
                manager.save(step, args=ocp.args.StandardSave(snapshot()), force=True)
    return params_of(megjax.eval_params(optimizer, model))


def main(argv: Sequence[str] | None = None) -> nnx.State:
    """Sweeps, trains at the best rate in two sittings, and returns the averaged params."""
    parser = _common.parser(__doc__)
    parser.add_argument("--steps", type=int, help="default: 8000")
    parser.add_argument("--checkpoints", type=Path, metavar="FOLDER", help="default: temporary")
    options = parser.parse_args(argv)
    steps = options.steps or (200 if options.quick else 8000)

    result = megjax.sweep_training(
        field,
        lambda key: params_of(Gan(key)),
        make_optimizer,
        {"learning_rate": [1e-4, 3e-3] if options.quick else [3e-4, 1e-3, 3e-3, 1e-2, 3e-2]},
        batch=DIGITS.batch,
        metric=error,
        num_steps=100 if options.quick else 4000,
        seeds=1 if options.quick else 3,
        record=2 if options.quick else 20,
        progress=True,
    )
    rate = result.best["learning_rate"]
    print(f"The best rate is {rate}.")

    with tempfile.TemporaryDirectory() as temporary:
        folder = options.checkpoints or Path(temporary)
        train(rate, steps // 2, folder)  # As if the job had been stopped half way.
        params = train(rate, steps, folder)
    print(f"{DIGITS.measure}: {error(params):.3g}")

    picture = _common.figure(12, 3.7)
    by_rate, by_step, images = picture.subplots(1, 3)
    megjax.plot.sweep(result, ax=by_rate).set_ylabel(DIGITS.measure)
    megjax.plot.curves(result, over="learning_rate", ax=by_step).set_ylabel(DIGITS.measure)
    _gans.show(images, sample(params), f"after {steps} steps: {error(params):.2g}")
    _common.save(picture, options.out, "flax_gan")
    return params


if __name__ == "__main__":
    main()
