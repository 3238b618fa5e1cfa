"""The three shapes of spectrum that MEG has closed forms for, and arrays of eigenvalues."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from megjax._core.checks import is_real, is_traced


class LineSegments(NamedTuple):
    """A shape as segments of the upper half-plane.

    Attributes:
        real: the two ends of each segment of the real axis, one segment a row.
        vertical: the complex lower and upper end of each vertical segment, one segment a row.
    """

    real: jax.Array
    vertical: jax.Array

    def sample(self, count: int) -> jax.Array:
        """Returns `count` points of each segment, ends included, closer together near the ends."""
        ends = jnp.concatenate([self.real, self.vertical])
        weight = np.sin(np.linspace(0, np.pi / 2, count, dtype=self.real.dtype))[None] ** 2
        return (ends[:, :1] * (1 - weight) + ends[:, 1:] * weight).ravel()


class Shape:
    """What the shapes share: they are pytrees of their bounds, checked when these are concrete."""

    def __init_subclass__(cls) -> None:
        names = tuple(cls.__annotations__)

        def flatten(shape: Shape) -> tuple[list[tuple[Any, Any]], None]:
            return [(jax.tree_util.GetAttrKey(n), getattr(shape, n)) for n in names], None

        def unflatten(_: None, bounds: Any) -> Shape:
            # No checks here: JAX also puts gradients, axes and placeholders in a pytree.
            shape = object.__new__(cls)
            vars(shape).update(zip(names, bounds, strict=True))
            return shape

        if names:
            jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None and name == "center":
                continue
            if not is_real(value):
                raise TypeError(f"`{name}` must be a real number, got {value!r}.")
            if not is_traced(value) and not np.all(np.isfinite(value)):
                raise ValueError(f"`{name}` must be finite, got {value}.")
        with jax.ensure_compile_time_eval():
            conditions = self._conditions()
        for demand, holds in conditions.items():
            if not is_traced(holds) and not np.all(holds):
                raise ValueError(f"{demand}, got {self}.")

    def _conditions(self) -> dict[str, Any]:
        """Returns each demand on the bounds, and whether it holds."""
        raise NotImplementedError

    def _line_segments(self) -> LineSegments:
        """Returns the segments of a shape that has been through `as_spectrum`."""
        raise NotImplementedError


_NO_ZERO = "no method contracts along an eigenvalue 0"


@dataclasses.dataclass(frozen=True)
class TwoIntervals(Shape):
    """Real eigenvalues in `[mu1, L1] ∪ [mu2, L2]`, as in minimization.

    The bounds satisfy `0 < mu1 ≤ L1 ≤ mu2 ≤ L2`. For a single interval, let `L1 = mu2`.

    Example:
        >>> import megjax
        >>> megjax.TwoIntervals(1, 20, 181, 200)
        TwoIntervals(mu1=1, L1=20, mu2=181, L2=200)
    """

    mu1: Any
    L1: Any
    mu2: Any
    L2: Any

    def _conditions(self) -> dict[str, Any]:
        return {
            f"`mu1` must be positive ({_NO_ZERO})": self.mu1 > 0,
            "`L1` must be at least `mu1`": self.mu1 <= self.L1,
            "`mu2` must be at least `L1` (for one interval, make them equal)": self.mu2 >= self.L1,
            "`L2` must be at least `mu2`": self.mu2 <= self.L2,
        }

    def _line_segments(self) -> LineSegments:
        real = jnp.array([[self.mu1, self.L1], [self.mu2, self.L2]])
        return LineSegments(real, real[:0] * 1j)


@dataclasses.dataclass(frozen=True)
class Cross(Shape):
    """Eigenvalues in `[mu, L] ∪ center ± i[0, c]`: a real segment and a vertical arm.

    The bounds satisfy `0 < mu ≤ L`, `c ≥ 0` and `center > 0`. By default the arm is at
    `(mu + L) / 2`, the only place where the optimal hyperparameters have a closed form.

    Example:
        >>> import megjax
        >>> megjax.Cross(1, 200, 99.5)
        Cross(mu=1, L=200, c=99.5, center=None)
    """

    mu: Any
    L: Any
    c: Any
    center: Any = None

    def _conditions(self) -> dict[str, Any]:
        return {
            f"`mu` must be positive ({_NO_ZERO})": self.mu > 0,
            "`L` must be at least `mu`": self.mu <= self.L,
            "`c`, the height of the arm, must not be negative": self.c >= 0,
            "`center` must be positive": self.center is None or self.center > 0,
        }

    def _line_segments(self) -> LineSegments:
        center = arm_center(self)
        return LineSegments(
            jnp.array([[self.mu, self.L]]), jnp.array([[center, center + 1j * self.c]])
        )


@dataclasses.dataclass(frozen=True)
class ShiftedImaginary(Shape):
    """Eigenvalues in `c ± i[a, b]`, as in a bilinear game with weight decay `c`.

    The bounds satisfy `0 ≤ a ≤ b` and `c ≥ 0`, and `a` and `c` are not both 0.

    Example:
        >>> import megjax
        >>> megjax.ShiftedImaginary(1, 10)
        ShiftedImaginary(a=1, b=10, c=0.0)
    """

    a: Any
    b: Any
    c: Any = 0.0

    def _conditions(self) -> dict[str, Any]:
        return {
            "`a` must not be negative (the conjugates are implied)": self.a >= 0,
            "`b` must be at least `a`": self.b >= self.a,
            "`c`, the real part, must not be negative": self.c >= 0,
            f"`a` or `c` must be positive ({_NO_ZERO})": (self.a > 0) | (self.c > 0),
        }

    def _line_segments(self) -> LineSegments:
        vertical = self.c + 1j * jnp.array([[self.a, self.b]])
        return LineSegments(vertical[:0].real, vertical)


Spectrum: TypeAlias = Shape | ArrayLike | Sequence[complex]


def arm_center(cross: Cross) -> Any:
    """Returns where the arm meets the real axis: by default, the middle of the real segment."""
    return (cross.mu + cross.L) / 2 if cross.center is None else cross.center


def is_valid_shape(shape: Shape) -> jax.Array:
    """Returns whether the bounds would pass their checks. For bounds that are traced."""
    finite = [jnp.isfinite(bound) for bound in jax.tree.leaves(shape)]
    return functools.reduce(operator.and_, [*finite, *shape._conditions().values()])


@jax.jit
def corners(spectrum: Shape | jax.Array) -> jax.Array:
    """Returns the two ends of each segment of a shape, or the eigenvalues; NaN if out of range."""
    if not isinstance(spectrum, Shape):
        return spectrum
    return jnp.where(is_valid_shape(spectrum), spectrum._line_segments().sample(2), jnp.nan)


def working_dtype(*values: Any) -> np.dtype:
    """Returns the real dtype, of at least single precision, for arithmetic on `values`."""
    dtype = jnp.finfo(jnp.result_type(float, *jax.tree.leaves(values))).dtype
    return np.dtype(jnp.promote_types(dtype, jnp.float32))


def as_eigenvalues(name: str, eigenvalues: Any) -> jax.Array:
    """Returns the argument `name` as a floating or complex array, with its shape kept."""
    traced = is_traced(eigenvalues)
    try:
        array = (jnp if traced else np).asarray(eigenvalues)
        numeric = jnp.issubdtype(array.dtype, jnp.number)
    except (TypeError, ValueError):
        numeric = False
    if not numeric:
        raise TypeError(f"`{name}` must be an array or a list of eigenvalues, got {eigenvalues!r}.")
    if not traced and not np.all(np.isfinite(array)):
        raise ValueError(f"`{name}` holds NaN or infinity. Check how it was computed.")
    return jnp.asarray(array, jnp.result_type(array, working_dtype(array)))


def as_spectrum(spectrum: Spectrum) -> Shape | jax.Array:
    """Returns a shape whose bounds are scalars of one dtype, or a complex vector of eigenvalues."""
    if isinstance(spectrum, Shape):
        if any(np.ndim(bound) for bound in jax.tree.leaves(spectrum)):
            raise ValueError(
                f"The bounds of `spectrum` must be scalars, got {spectrum}. "
                "For a batch of shapes, use `jax.vmap`."
            )
        dtype = working_dtype(spectrum)
        return jax.tree.map(lambda bound: jnp.asarray(bound, dtype), spectrum)
    eigenvalues = as_eigenvalues("spectrum", spectrum)
    if eigenvalues.size == 0:
        raise ValueError("`spectrum` is empty. Pass a shape, or at least one eigenvalue.")
    if eigenvalues.ndim > 1:
        raise ValueError(
            f"`spectrum` must be a vector of eigenvalues, got shape {eigenvalues.shape}. "
            "For a matrix pass `jnp.linalg.eigvals(matrix)`, and for a batch use `jax.vmap`."
        )
    return eigenvalues.ravel().astype(jnp.result_type(eigenvalues, 1j))
