"""The precision of matrix products in the user's functions.

By default a GPU rounds the operands of a float32 product to 10 bits, and a TPU to 7. That suits
training, but a solve cannot get below the noise that it makes.
"""

import contextlib
from collections.abc import Iterator

import jax


def _chosen() -> str | None:
    """Returns the precision that the user has set, or None."""
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined, no-any-return]


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A context, or a decorator, that traces products at full precision unless one is chosen."""
    with jax.default_matmul_precision(_chosen() or "highest"):
        yield
