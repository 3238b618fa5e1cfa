"""Runs megjax's benchmarks, prints their tables and writes them to JSON."""

import argparse
import dataclasses
import importlib
import io
import math
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import jax

from benchmarks import _report
from benchmarks.harness import Config, Table

FOLDER = Path(__file__).resolve().parent
DOCS = FOLDER.parent / "docs" / "benchmarks.md"


def find_benchmarks() -> dict[str, str]:
    """Returns the source of each module that defines `run`. None is imported until it is wanted."""
    sources = {path.stem: path.read_text("utf-8") for path in sorted(FOLDER.glob("[!_]*.py"))}
    return {name: text for name, text in sources.items() if re.search(r"^def run\(", text, re.M)}


def _parser(names: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--device", choices=["cpu", "gpu"], default=Config.device, help="default: cpu")
    add("--dtype", choices=["float64", "float32"], default=Config.dtype, help="default: float64")
    add("--size", type=float, default=Config.size, help="a factor on problem sizes; default: 1")
    add("--quick", action="store_true", help="tiny problems, to check that everything runs")
    add("--only", nargs="+", choices=names, metavar="NAME", help=", ".join(names))
    add("--matrices", nargs="+", type=Path, default=[], metavar="FILE", help="Matrix Market files")
    add("--problems", type=Path, metavar="FOLDER", help="real problems, as .npz files")
    add("--json", type=Path, metavar="PATH", help="default: a file in out/")
    add("--update-docs", action="store_true", help="rewrite these tables in docs/benchmarks.md")
    return parser


def _as_read(config: Config, name: str, source: str) -> Config:
    """Drops the files that a benchmark does not read, so that its command does not show them."""
    return dataclasses.replace(
        config,
        matrices=config.matrices if name == "evaluations" else (),
        problems=config.problems if "config.problems" in source else None,
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmarks that the command line selects."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every console can print Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    sources = find_benchmarks()
    parser = _parser(list(sources))
    options = parser.parse_args(argv)
    config = Config(
        options.device,
        options.dtype,
        options.size,
        options.quick,
        tuple(options.matrices),
        options.problems,
    )
    if not 0 < config.size < math.inf:
        parser.error(f"--size must be a positive factor such as 0.5, got {config.size}.")
    if options.update_docs and config.quick:
        parser.error("--update-docs needs a full run: drop --quick, whose figures mean nothing.")
    for path in config.matrices:
        if not path.is_file():
            parser.error(f"--matrices: there is no file {path}.")
    if config.problems and not any(config.problems.glob("*.npz")):
        parser.error(f"--problems: {config.problems} is not a folder that holds .npz files.")
    try:
        config.find_device()
    except ValueError as error:
        parser.error(f"--device: {error}")

    selection = options.only or ["benchmarks"]
    stem = "-".join([*selection, config.device, config.dtype] + ["quick"] * config.quick)
    json_path = options.json or Path("out") / f"{stem}.json"
    results: dict[str, list[Table]] = {}
    for name in options.only or sources:
        print(f"Running {name} ...", file=sys.stderr, flush=True)
        start = time.perf_counter()
        with config.active():
            results[name] = importlib.import_module(f"benchmarks.{name}").run(config)
        print(f"{name} took {time.perf_counter() - start:.0f} s.", file=sys.stderr)
        for table in results[name]:
            print(f"\n{table.markdown()}\n", flush=True)
        # Saved after each benchmark, so that an interrupted run keeps what it has finished.
        _report.write_json(json_path, results, config)
        if options.update_docs:
            _report.update_docs(DOCS, name, results[name], _as_read(config, name, sources[name]))
        jax.clear_caches()
    print(f"Wrote {json_path}.", file=sys.stderr)


if __name__ == "__main__":
    main()
