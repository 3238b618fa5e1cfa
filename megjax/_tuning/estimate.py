"""The Jacobian's spectrum without the Jacobian, and hyperparameters tuned for it."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from megjax._backend import stepping
from megjax._backend.arrays import xp
from megjax._backend.compiling import jit
from megjax._backend.control import constant, repeat, when
from megjax._core.advice import unstable_eigenvalue
from megjax._core.checks import as_key, as_params, check_count, is_traced
from megjax._core.fields import Field
from megjax._core.hyperparams import Hyperparams
from megjax._core.problem import Problem, make_problem
from megjax._core.rule import commit, look_ahead
from megjax._core.solution import ConvergenceWarning
from megjax._core.tree import (
    Array,
    Tree,
    cast,
    combine,
    dimension,
    each,
    epsilon,
    finite_part,
    from_numpy,
    norm,
    reciprocal,
    scalar_dtype,
    select,
    zeros_like,
)
from megjax._linalg.arnoldi import arnoldi
from megjax._linalg.eigenvalues import eigenvalues
from megjax._linalg.equilibrate import Scales
from megjax._linalg.jacobian import Map
from megjax._linalg.noise import noise_like
from megjax._linalg.operator import jacobian
from megjax._linalg.rows import set_row, zero_rows
from megjax._tuning.ellipse import fit
from megjax._tuning.ritz import is_artefact, safe_cover
from megjax._tuning.units import find_scales, scaling_advice

# Enough Arnoldi steps to find the outermost eigenvalues to a percent or so.
_DEFAULT_STEPS = 30
# Those are found from the inside, so the tuning also covers a spectrum that is wider by this share.
_MARGIN = 0.015
# `autotune` estimates this many times, with this many MEG steps before each but the first. Together
# they cost about 500 products, and a further round seldom finds anything.
_ROUNDS, _FILTER_STEPS = 4, 60
# Each round's first vector gets this share of fresh noise: enough for a missed eigenvalue to grow
# from, and too little to undo the filtering.
_FRESH_NOISE = 1e-3
# An error below this share of its velocity is passing through 0, and has no reliable direction.
_VANISHED = 1e-3
# An eigenvalue below this many machine epsilons of the largest cannot be told from 0.
_NEGLIGIBLE = 10
# The turns of stepping that take about as long as compiling an estimate.
_TURNS = 10_000


def _as_seed(key: Any) -> Array:
    """Returns the seed of `noise_like` that stands for the user's key."""
    if key is None:
        return from_numpy(np.uint32(0))
    return jax.random.bits(as_key(key), (), np.uint32)


def _unit_vector(vector: Tree) -> Tree:
    return combine((reciprocal(norm(vector)), vector))


def _random_vector(seed: Array, params: Tree) -> Tree:
    return _unit_vector(noise_like(params, seed))


def _normalized(product: Map, probe: Tree) -> tuple[Map, jax.Array]:
    """Returns the map `u ↦ unit J u`, with the `unit` that makes it of size about 1."""
    unit = reciprocal(norm(product(probe)))
    return lambda u: combine((unit, product(u))), unit


def _product(problem: Problem, params: Tree, scales: Scales | None) -> Map:
    """Returns the map `u ↦ J u`, between the row and column `scales` if there are any."""
    if scales is None:
        return jacobian(problem.field, params).forward
    rows, columns = each(xp.exp2, scales)
    return jacobian(problem.field, params, sizes=columns).between(rows, columns).forward


def _hessenberg(product: Map, first: Tree, steps: int, seed: Array) -> Array:
    rows = set_row(zero_rows(first, steps + 1), 0, first)
    fresh = lambda i: _random_vector(seed + 1 + i.astype(np.uint32), first)  # noqa: E731
    return arnoldi(product, rows, steps, fresh=fresh).hessenberg


def _eigenvalues(hessenberg: Array) -> Array:
    values = eigenvalues(finite_part(hessenberg[:-1]))
    return xp.where(xp.isfinite(hessenberg).all(), values, np.nan)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Steps:
    """A number of Arnoldi steps, which sets the shapes of a program."""

    count: int


@jit
def _estimate(problem: Problem, params: Tree, seed: Array, steps: _Steps) -> Array:
    problem, params = constant((problem, params))
    first = _random_vector(seed, params)
    product, unit = _normalized(_product(problem, params, None), first)
    values = _eigenvalues(_hessenberg(product, first, steps.count, seed))
    return xp.sort(values * cast(1 / unit, values.dtype))


def _handled_worst(product: Map, vector: Tree, hyperparams: Hyperparams) -> Tree:
    """Runs MEG on the linearized game. What is left of `vector` is what MEG handles worst."""

    def step(i: Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        error, velocity = carry
        ahead, velocity = look_ahead(error, velocity, product(error), hyperparams, i == 0)
        carry = commit(error, velocity, product(ahead), hyperparams, i == 0)
        return combine((reciprocal(norm(carry)), carry))

    left, _ = repeat(_FILTER_STEPS, step, (vector, zeros_like(vector)))
    return select(norm(left) > _VANISHED, _unit_vector(left), vector)


@jit
def _autotune(
    problem: Problem, params: Tree, seed: Array, scales: Scales | None
) -> tuple[Hyperparams, Array]:
    """Returns the hyperparameters and the spectrum behind them, for the game in `scales`."""
    problem, params = constant((problem, params))
    rounding = _NEGLIGIBLE * epsilon(params)
    steps = min(_DEFAULT_STEPS, dimension(params))
    rounds = 1 if steps == dimension(params) else _ROUNDS
    product, unit = _normalized(_product(problem, params, scales), _random_vector(seed, params))

    def refine(i: Array, carry: tuple[Hyperparams, Array, Tree]) -> tuple[Any, ...]:
        hyperparams, spectrum, previous = carry
        own = seed + (i.astype(np.uint32) + 1) * np.uint32(steps + 1)
        # Filtering the last round's vector again finds ever slower modes. The noise brings back
        # the directions that it has lost.
        first = _unit_vector(combine((1, previous), (_FRESH_NOISE, _random_vector(own, params))))
        first = when(i > 0, lambda noisy: _handled_worst(product, noisy, hyperparams), first)
        hessenberg = _hessenberg(product, first, steps, own)
        values = _eigenvalues(hessenberg)
        modulus = abs(values)
        # No tuning moves along an eigenvalue of 0, and none need try.
        useless = modulus < rounding * modulus.max()
        useless |= is_artefact(modulus, finite_part(hessenberg), steps)
        values = xp.where(useless, values[modulus.argmax()], values)
        spectrum = xp.where(
            (np.arange(rounds, dtype=np.int32) >= i)[:, None], values[None], spectrum
        )
        covers = (safe_cover(spectrum.ravel(), m, rounding) for m in (0, _MARGIN))
        hyperparams, _ = fit(*map(xp.concatenate, zip(*covers, strict=True)))
        return hyperparams._replace(restart_every=np.int32(0)), spectrum, first

    dtype = scalar_dtype(params)
    nothing = Hyperparams._make([*np.zeros(4, dtype), np.int32(0)])
    spectrum = from_numpy(np.zeros((rounds, steps), np.result_type(dtype, np.complex64)))
    carry = nothing, spectrum, zeros_like(params)
    (h, extrapolation, m, direct, never), spectrum, _ = repeat(rounds, refine, carry)
    usable = xp.isfinite(spectrum).all() & (spectrum != 0).any()
    factor = xp.where(usable, unit, np.nan)
    hyperparams = Hyperparams(h * factor, extrapolation * factor, m, direct * factor, never)
    return hyperparams, spectrum.ravel() * cast(1 / unit, spectrum.dtype)


def _run(function: Any, *arguments: Any) -> Any:
    return stepping.run(function, *arguments, compiled=None, turns=_TURNS)


def _check_finite(spectrum: jax.Array) -> None:
    if not is_traced(spectrum) and not np.isfinite(np.asarray(spectrum)).all():
        raise ValueError(
            "The Jacobian of `field` is not finite at `params`. Move inside the field's domain, "
            "and check `args`."
        )


def estimate_spectrum(
    field: Field,
    params: Tree,
    *,
    args: tuple[Any, ...] = (),
    num_steps: int = _DEFAULT_STEPS,
    key: jax.Array | None = None,
    has_aux: bool = False,
) -> jax.Array:
    """Estimates the eigenvalues of the field's Jacobian at `params`, without forming it.

    It runs the Arnoldi process on Jacobian-vector products, or on central differences if the field
    has no forward-mode rule. The outermost eigenvalues are found first, from the inside. With at
    least as many steps as unknowns, the result is the whole spectrum.

    Args:
        field: a function `field(params, *args)` whose value is laid out like `params`.
        params: where to take the Jacobian. A complex entry counts as two real unknowns.
        args: extra arguments of `field`.
        num_steps: the number of Arnoldi steps. Each costs a product and a copy of the params.
        key: seeds the starting vector. The default is a fixed key.
        has_aux: whether `field` returns `(value, aux)`.

    Returns:
        `min(num_steps, unknowns)` complex Ritz values, sorted by real part.

    Example:
        >>> import jax.numpy as jnp
        >>> import megjax
        >>> field = lambda w: jnp.array([w[0] + 2 * w[1], w[1] - 2 * w[0]])
        >>> values = megjax.estimate_spectrum(field, jnp.zeros(2))
        >>> [f"{value:.2f}" for value in values.tolist()]
        ['1.00-2.00j', '1.00+2.00j']
    """
    params = as_params(params)
    check_count("num_steps", num_steps, 1)
    problem = make_problem(field, params, args, has_aux=has_aux)
    steps = _Steps(min(int(num_steps), dimension(params)))
    spectrum = _run(_estimate, problem, params, _as_seed(key), steps)
    _check_finite(spectrum)
    return spectrum


def autotune(
    field: Field,
    params: Tree,
    *,
    args: tuple[Any, ...] = (),
    key: jax.Array | None = None,
    has_aux: bool = False,
) -> Hyperparams:
    """Returns hyperparameters for `meg`, tuned for the Jacobian at `params` with a safety margin.

    It estimates the spectrum, tunes, and tries the result on the linearized game. What that run
    handles worst starts the next estimate, so slow and missed eigenvalues come to light. This
    takes about 500 Jacobian-vector products, or one for each unknown if there are at most 30.

    The result suits the game for as long as its Jacobian stays similar. `solve` retunes by itself.

    Args:
        field: a function `field(params, *args)` whose value is laid out like `params`.
        params: where to take the Jacobian.
        args: extra arguments of `field`.
        key: seeds the starting vectors. The default is a fixed key.
        has_aux: whether `field` returns `(value, aux)`.

    Raises:
        ValueError: if the Jacobian is zero or not finite. Under `jit` the step sizes are NaN.

    Warns:
        ConvergenceWarning: if there are eigenvalues with negative real part. They are tuned for as
            if it were 0, since steps that converged along them would seek an unstable point. Also
            if rescaling the field's entries would make MEG ten times faster, with the way to do it.
            Neither is checked under `jit`.

    Example:
        >>> import jax
        >>> import megjax
        >>> field = megjax.minimax_field(lambda p: p[0] * p[1])
        >>> hyperparams = megjax.autotune(field, (1.0, 1.0))
        >>> bool(megjax.convergence_rate(hyperparams, [1j, -1j]) < 0.2)
        True
    """
    params = as_params(params)
    problem = make_problem(field, params, args, has_aux=has_aux)
    seed = _as_seed(key)
    hyperparams, spectrum = _run(_autotune, problem, params, seed, None)
    if is_traced(spectrum):
        return hyperparams
    _check_finite(spectrum)
    if not np.any(np.asarray(spectrum)):
        raise ValueError(
            "The Jacobian of `field` is zero at `params`, which says nothing about step sizes. "
            "Tune at another point, or let `solve` tune as it goes."
        )
    leftmost = unstable_eigenvalue(np.asarray(spectrum))
    if leftmost is not None:
        warnings.warn(
            "The Jacobian has estimated eigenvalues with negative real part, such as "
            f"{leftmost:.3g}, and MEG may not converge along them. Check the signs of the losses, "
            "or tune nearer to the solution.",
            ConvergenceWarning,
            stacklevel=2,
        )
    scales, uneven = _run(find_scales, problem, params)
    if uneven:
        scaled = _run(_autotune, problem, params, seed, scales)
        if advice := scaling_advice(scales, (hyperparams, spectrum), scaled):
            warnings.warn(advice, ConvergenceWarning, stacklevel=2)
    return hyperparams
