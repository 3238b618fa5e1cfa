"""What every benchmark shares: its settings, its tables and side-by-side timing."""

import contextlib
import dataclasses
import math
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import megjax

# What `solve` documents as its default tolerance.
DEFAULT_RTOL = {"float64": 1e-8, "float32": 1e-5}


@dataclasses.dataclass(frozen=True)
class Config:
    """The settings of a run.

    Attributes:
        device: "cpu" or "gpu".
        dtype: "float64" or "float32".
        size: a factor on the problem sizes.
        quick: whether to run a few tiny problems, only to check that the benchmark works.
        matrices: Matrix Market files to add to the affine problems.
        problems: a folder of real problems, or None for a small generated one.
        precision: that of matrix products. JAX's own "default" is TF32 on recent GPUs.
    """

    device: str = "cpu"
    dtype: str = "float64"
    size: float = 1.0
    quick: bool = False
    matrices: Sequence[Path] = ()
    problems: Path | None = None
    precision: str = "highest"

    @property
    def rtol(self) -> float:
        """The relative residual that counts as solved."""
        return 1e-8 if self.dtype == "float64" else 1e-4

    def scaled(self, full: float, quick: float | None = None) -> int:
        """Returns a problem size: `full`, or `quick` in quick mode, times the size factor."""
        return max(1, round(self.size * (quick if self.quick and quick is not None else full)))

    def find_device(self) -> jax.Device:
        """Returns the first device of the kind asked for, and raises if JAX has none."""
        try:
            return jax.devices(self.device)[0]
        except RuntimeError as error:
            raise ValueError(
                f"JAX finds no {self.device.upper()} on this machine. Use `--device cpu`, or "
                'install a JAX build for your GPU, such as `pip install -U "jax[cuda13]"`.'
            ) from error

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Makes the device, the dtype and the precision of matrix products JAX's defaults."""
        with (
            jax.default_device(self.find_device()),
            jax.enable_x64(self.dtype == "float64"),
            # To set "default" would be a choice, which `solve` follows. Users set nothing.
            jax.default_matmul_precision(None if self.precision == "default" else self.precision),
        ):
            yield


@dataclasses.dataclass(frozen=True)
class Table:
    """One table of results.

    Attributes:
        name: a short identifier, for the JSON file.
        title: what is measured, with its unit.
        columns: the headings.
        rows: one cell for each column: text, a number, or None where nothing applies.
        summary: a sentence or two that state the ratios.
    """

    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    summary: str = ""

    def markdown(self) -> str:
        """Returns the table as Markdown, padded so that it also reads well in a terminal."""
        lines = [[format_cell(cell) for cell in row] for row in [self.columns, *self.rows]]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
        return f"**{self.title}**\n\n{body}\n\n{self.summary}".rstrip()


@dataclasses.dataclass(frozen=True)
class Timing:
    """One contender's times, in seconds.

    Attributes:
        first: the first call, compilation included.
        samples: the later calls.
        result: what the first call returned.
    """

    first: float
    samples: Sequence[float]
    result: Any

    @property
    def seconds(self) -> float:
        """The median time of a call, without compilation."""
        return statistics.median(self.samples)

    @property
    def compile_seconds(self) -> float:
        """How much longer the first call took."""
        return max(0.0, self.first - self.seconds)


def timed(thunk: Callable[[], Any]) -> tuple[float, Any]:
    """Returns the seconds that `thunk()` takes until its result is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(thunk())
    return time.perf_counter() - start, result


def compare(
    thunks: Mapping[str, Callable[[], Any]], *, repeats: int = 5, budget: float = math.inf
) -> dict[str, Timing]:
    """Times contenders side by side.

    Each is called once to compile it. Then they take turns, in an order that reverses every round,
    so that a drift in the machine's speed falls on all alike.

    Args:
        thunks: a function without arguments for each label. It must return what it computes.
        repeats: the number of timed calls of each, at least 1.
        budget: a contender sits out further rounds once its timed calls add up to so many seconds.
    """
    firsts = {label: timed(thunk) for label, thunk in thunks.items()}
    samples: dict[str, list[float]] = {label: [] for label in thunks}
    order = list(thunks)
    for _ in range(repeats):
        for label in order:
            if not samples[label] or sum(samples[label]) < budget:
                samples[label].append(timed(thunks[label])[0])
        order.reverse()
    return {label: Timing(first, samples[label], out) for label, (first, out) in firsts.items()}


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Returns `function(*args)` from a process in which nothing has been compiled."""
    settings = "jax_enable_compilation_cache", False
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _configure, settings) as process:
        return process.submit(function, *args).result()


def _configure(name: str, value: Any) -> None:
    jax.config.update(name, value)


def geometric_mean(values: Iterable[float]) -> float:
    """Returns the geometric mean, or NaN of nothing."""
    logs = [math.log(value) for value in values]
    return math.exp(statistics.fmean(logs)) if logs else math.nan


def averages(ratios: Iterable[float]) -> str:
    """Returns the geometric mean and the median as text. A few rows can carry the first."""
    ratios = list(ratios)
    median = statistics.median(ratios) if ratios else math.nan
    return f"{geometric_mean(ratios):.2f}× in geometric mean (median {median:.2f}×)"


def quiet_failures() -> contextlib.AbstractContextManager:
    """Silences the warning of a failed solve, where a table reports the failure."""
    return warnings.catch_warnings(action="ignore", category=megjax.ConvergenceWarning)


def format_cell(value: Any) -> str:
    """Returns a cell as text: integers in full, other numbers to three digits."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.item()
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return str(value).replace("|", r"\|")


def log(*cells: Any) -> None:
    """Shows a line of progress, apart from the tables on standard output."""
    print(" ", *map(format_cell, cells), sep="  ", file=sys.stderr, flush=True)
