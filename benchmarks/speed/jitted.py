"""What it costs to compile a large game under `jit`, alone and with its gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx

import megjax
from benchmarks.harness import Config, Table, in_new_process, log, timed
from benchmarks.problems import FAMILIES, Problem

_RESTART = 20


def _by_solve(game: Problem, rtol: float, args: tuple) -> jax.Array:
    return megjax.solve(game.field, game.start, args=args, rtol=rtol).params


def _by_lineax(game: Problem, rtol: float, args: tuple) -> jax.Array:
    value, product = jax.linearize(lambda w: game.field(w, *args), game.start)
    operator = lx.FunctionLinearOperator(product, jax.eval_shape(lambda: value))
    return lx.linear_solve(operator, -value, lx.GMRES(rtol, rtol, restart=_RESTART)).value


def _by_optimistix(game: Problem, rtol: float, args: tuple) -> jax.Array:
    linear = lx.GMRES(rtol, rtol, restart=_RESTART)
    solver, adjoint = optx.Newton(rtol, rtol, linear_solver=linear), optx.ImplicitAdjoint(linear)
    field = lambda w, args: game.field(w, *args)  # noqa: E731
    return optx.root_find(field, solver, game.start, args, adjoint=adjoint).value


def seconds_to_compile(answer: Callable, family: str, gradient: bool, config: Config) -> float:
    """Returns the time to trace and compile. It needs a process in which neither was done."""
    with config.active():
        game = FAMILIES[family].build(config.scaled(100_000, quick=1000))
        jax.block_until_ready(jax.jit(jnp.sin)(0.0))  # Starts JAX's compiler.

        def function(last: jax.Array) -> Any:
            found = answer(game, config.rtol, (*game.args[:-1], last))
            return jnp.sum(found**2) if gradient else found

        program = jax.jit(jax.grad(function) if gradient else function)
        return timed(lambda: program.lower(game.args[-1]).compile())[0]


def run(config: Config) -> list[Table]:
    """Gives each contender a new process."""
    cases = [
        ("lattice", False, "lineax's GMRES", _by_lineax),
        ("network", False, "optimistix's Newton with GMRES", _by_optimistix),
        ("network", True, "optimistix's Newton with GMRES", _by_optimistix),
    ]
    rows = []
    for family, gradient, name, peer in cases[:1] if config.quick else cases:
        ours, theirs = (
            in_new_process(seconds_to_compile, answer, family, gradient, config)
            for answer in (_by_solve, peer)
        )
        rows.append([f"{family} game", gradient, ours, name, theirs, ours / theirs])
        log(*rows[-1])
    columns = ["game", "with its gradient", "solve", "peer", "its seconds", "ratio"]
    return [Table("jitted", "Seconds to compile a large game under `jit`", columns, rows)]
