"""Logit equilibria without noise: `solve` with `KL` against magnetic mirror descent."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import megjax
from benchmarks.harness import Config, Table, averages, log
from benchmarks.optimizers._preferences import mirror_step
from benchmarks.problems.logit import LogitGame, field, logit_equilibrium, random_game
from megjax.penalties import KL

SIZES, WEIGHTS = (10, 100, 1000), (1.0, 0.1, 0.01, 0.001)
# The largest error in a probability that counts as solved.
TOLERANCE = 1e-8
# The peer's rates run side by side, four to a decade, and the first to arrive counts.
RATES = np.logspace(-2.5, 2, 19)
CAP = 10_000


@functools.partial(jax.jit, static_argnames="alternating")
def mirror_evaluations(game: LogitGame, known: Any, cap: int, alternating: bool) -> jax.Array:
    """Returns the evaluations until some rate is within the tolerance of `known`, or `cap`."""
    priors = [jnp.log(reference)[None] for reference in game.references]
    move = functools.partial(mirror_step, weight=game.weight, rate=RATES[:, None])

    def step(carry: Any) -> Any:
        count, x, y = carry
        following = move(x, jnp.exp(y) @ game.payoff.T, priors[0])
        seen = following if alternating else x
        return count + 1, following, move(y, -jnp.exp(seen) @ game.payoff, priors[1])

    def is_open(carry: Any) -> jax.Array:
        count, *logits = carry
        errors = jnp.abs(jnp.exp(jnp.hstack(logits)) - jnp.hstack(known)[None]).max(axis=1)
        return (count < cap) & ~jnp.any(errors <= TOLERANCE)

    starts = (jnp.repeat(prior, len(RATES), axis=0) for prior in priors)
    return jax.lax.while_loop(is_open, step, (0, *starts))[0]


def run(config: Config) -> list[Table]:
    """Solves in float64, whatever the dtype asked for. Every method starts at the references."""
    rows, cap = [], config.scaled(CAP, 500)
    with jax.enable_x64(True):
        for size, weight in [(10, 0.1)] if config.quick else itertools.product(SIZES, WEIGHTS):
            game = random_game(size, weight)
            known, penalty = logit_equilibrium(game), KL(weight, game.references)
            ours = megjax.solve(
                field, game.references, args=(game.payoff,), prox=penalty, rtol=1e-10
            )
            error = np.abs(np.subtract(ours.params, known)).max()
            peers = [int(mirror_evaluations(game, known, cap, turns)) for turns in (False, True)]
            count = int(ours.num_evals)
            rows.append([size, weight, error, count, *peers, *(count / peer for peer in peers)])
            log(*rows[-1])
    _, _, errors, _, together, _, over_together, over_alternating = zip(*rows, strict=True)
    columns = ["actions", "weight", "error of `solve`", "`solve`", "MMD", "alternating MMD"]
    return [
        Table(
            "logit",
            f"Evaluations of the field until every probability is within {TOLERANCE:g}",
            [*columns, "over MMD", "over alternating"],
            rows,
            f"The largest error of `solve` is {max(errors):.1g}. It takes "
            f"{averages(over_together)} the evaluations of MMD, and {averages(over_alternating)} "
            "those of alternating MMD. "
            f"MMD is stopped at {cap} on {together.count(cap)} of the games.",
        )
    ]
