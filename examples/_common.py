"""What the examples share: their common flags, and where their pictures go."""

import argparse
import io
import sys
from pathlib import Path

from matplotlib.figure import Figure


def parser(description: str | None) -> argparse.ArgumentParser:
    """Returns a parser with the flags that every example takes: `--quick` and `--out`."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every console can print Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a short run, to check that it works")
    flags.add_argument(
        "--out", type=Path, default=Path("out"), metavar="FOLDER", help="for pictures; default: out"
    )
    return flags


def figure(width: float, height: float) -> Figure:
    """Returns an empty figure, of a size in inches, that needs no display."""
    return Figure(figsize=(width, height), layout="constrained")


def save(picture: Figure, folder: Path, name: str) -> Path:
    """Writes `picture` to `folder/name.png`, and says so."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    picture.savefig(path, dpi=100)
    print(f"Wrote {path}.")
    return path
