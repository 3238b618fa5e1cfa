"""Nothing needs what Windows lacks: Unix modules, or a console that can print Greek letters."""

import os
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import contextlib, importlib, pkgutil, sys, types
import jax, matplotlib.figure, optimistix, sklearn.datasets
sys.modules["resource"] = sys.modules["fcntl"] = None  # Importing these now fails.
import benchmarks, examples, megjax
for package in (megjax, benchmarks, examples):
    for found in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        try:
            importlib.import_module(found.name)
        except ImportError as error:  # Only Flax's own trouble with a new JAX is excused.
            assert "Flax NNX cannot be imported" in str(error), error

print(megjax.check_nash(lambda w: -w, 0.0))
with contextlib.suppress(SystemExit):
    examples.dirac_gan.main(["--help"])

sys.stdout.reconfigure(errors="strict")
table = benchmarks.harness.Table("t", "The rate at \\u03b3", ["x"], [[1]])
sys.modules["benchmarks.speed.growth"] = types.SimpleNamespace(run=lambda config: [table])
benchmarks.__main__.main(["--only", "growth", "--json", sys.argv[1]])
"""


def test_without_unix_modules_on_an_ascii_console(tmp_path):
    process = subprocess.run(
        [sys.executable, "-c", PROGRAM, str(tmp_path / "result.json")],
        cwd=Path(__file__).resolve().parents[2],
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    assert all(text in process.stdout for text in ("Refuted", "Dirac-GAN", "The rate at \\u03b3"))
