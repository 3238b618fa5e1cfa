"""The precision of matrix products in the user's functions.

By default a GPU rounds the operands of a float32 product to 10 bits, and a TPU to 7. That suits
training, but a solve cannot get below the noise that it makes.
"""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp

# The format to which each setting rounds the operands. TF32 has the digits of float16. Settings
# that are not listed keep all of float32's digits, or nearly.
_OPERANDS = {
    **dict.fromkeys(("high", "tensorfloat32", "TF32_TF32_F32"), "float16"),
    **dict.fromkeys(("F16_F16_F16", "F16_F16_F32"), "float16"),
    **dict.fromkeys(("bfloat16", "BF16_BF16_BF16", "BF16_BF16_F32"), "bfloat16"),
}


def chosen_precision() -> str | None:
    """Returns the precision that the user has set, or None."""
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined, no-any-return]


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """A context, or a decorator, that traces products at full precision unless one is chosen."""
    with jax.default_matmul_precision(chosen_precision() or "highest"):
        yield


def with_products(eps: float) -> float:
    """Returns the relative rounding of a field whose dtype has `eps`, at the chosen precision."""
    name = chosen_precision() or "highest"
    if name == "default":
        name = "bfloat16" if jax.default_backend() == "tpu" else "tensorfloat32"
    is_double = eps < jnp.finfo("float32").eps
    if name not in _OPERANDS or is_double:  # No setting rounds float64.
        return eps
    operand_eps = float(jnp.finfo(_OPERANDS[name]).eps)
    return max(eps, operand_eps)
