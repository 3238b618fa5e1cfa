"""Writes results, with the hardware and versions behind them, to JSON and to the docs."""

import contextlib
import dataclasses
import importlib.metadata
import json
import math
import os
import platform
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import megjax
from benchmarks.harness import Config, Table

_PEERS = ("lineax", "optimistix", "mpax", "qpax")
_PACKAGES = ("megjax", "jax", "jaxlib", "optax", *_PEERS, "numpy", "scipy")


def hardware(config: Config) -> str:
    """Returns the processor and its usable cores, after the GPU if one is in use."""
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    host = f"{name}, {cores} cores, {platform.system()}"
    return host if config.device == "cpu" else f"{config.find_device().device_kind} with {host}"


def versions() -> dict[str, str]:
    """Returns the versions of Python and of the installed packages that affect the results."""
    found = {"Python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    # An editable install remembers the version that it was made with.
    found["megjax"] = megjax.__version__
    return found


def command(name: str, config: Config) -> str:
    """Returns the command that repeats one benchmark. Files appear without their folders."""
    words = ["python run.py bench --only", name]
    for option in ("device", "dtype", "size", "precision"):
        if getattr(config, option) != getattr(Config, option):
            words.append(f"--{option} {getattr(config, option)}")
    if config.quick:
        words.append("--quick")
    if config.matrices:
        words += ["--matrices", *(Path(path).name for path in config.matrices)]
    if config.problems:
        words += ["--problems", config.problems.name]
    return " ".join(words)


def _plain(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.item()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, results: Mapping[str, Sequence[Table]], config: Config) -> None:
    """Writes each benchmark's tables, with the settings, hardware and versions."""
    settings = dataclasses.asdict(config) | {
        "matrices": [Path(p).name for p in config.matrices],
        "problems": config.problems and config.problems.name,
    }
    benchmarks = {
        name: [vars(t) | {"rows": [list(map(_plain, row)) for row in t.rows]} for t in tables]
        for name, tables in results.items()
    }
    report = {
        "config": settings,
        "hardware": hardware(config),
        "versions": versions(),
        "benchmarks": benchmarks,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(report, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def _section(name: str, tables: Sequence[Table], config: Config) -> str:
    software = ", ".join(f"{package} {version}" for package, version in versions().items())
    source = f"`{command(name, config)}` in {config.dtype} on {hardware(config)}; {software}."
    return "\n\n".join([*(table.markdown() for table in tables), source])


def write_markdown(path: Path, results: Mapping[str, Sequence[Table]], config: Config) -> None:
    """Writes the same as `write_json`, as tables to share."""
    sections = [_section(name, tables, config) for name, tables in results.items()]
    sections += ["`--quick` runs tiny problems, so these figures mean nothing."] * config.quick
    path.write_text("\n\n".join(sections) + "\n", encoding="utf-8")


def update_docs(path: Path, name: str, tables: Sequence[Table], config: Config) -> None:
    """Replaces what stands between the marks of benchmark `name`, or appends a marked section."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    section = "\n\n".join([begin, _section(name, tables, config), end])
    with path.open("r+", encoding="utf-8") as file:
        if sys.platform != "win32":
            import fcntl

            # Held from the read to the write, so that simultaneous runs keep each other's tables.
            fcntl.flock(file, fcntl.LOCK_EX)
        text = file.read()
        before, has_begin, rest = text.partition(begin)
        _, has_end, after = rest.partition(end)
        if has_begin and has_end:
            text = before + section + after
        elif has_begin or end in text:
            raise ValueError(f"{path.name} must hold `{begin}` and then `{end}`. Restore the pair.")
        else:
            text = f"{text.rstrip()}\n\n## {name.capitalize()}\n\n{section}\n"
        file.seek(0)
        file.write(text)
        file.truncate()
