"""Settings for every test: float64 available, four CPU devices, no silent broadcasting."""

import gc
import os

import hypothesis
import jax
import pytest

# The tests' programs are tiny, so compiling them costs far more than running them.
_flags = [
    os.environ.get("XLA_FLAGS", ""),
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version_info__ < (0, 11):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(_flags)
# JAX's caches hold millions of objects, which the collector would otherwise scan again and again.
gc.set_threshold(100_000, 50, 100)
# JAX_PLATFORMS=cuda,cpu runs the tests on a GPU, whose memory their processes must then share.
jax.config.update("jax_platforms", os.environ.get("JAX_PLATFORMS") or "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def nnx():
    """Flax NNX uses JAX's internals, so it can fail to import on the newest JAX.

    `.ci/run` then runs the tests that have `nnx` in their name on an earlier JAX.
    """
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
