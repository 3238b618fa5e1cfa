"""A ledger as a NumPy `.npz` archive without pickles, for a checkpoint or for another process.

The format, in `docs/long-sweeps.md`, is a promise: a change needs a new `VERSION`, and a reader for
the old one. States pass through one at a time, so an archive may be larger than the memory.
"""

import json
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import jax
import numpy as np

from megjax._sweep.ledger import Ledger, Scores

FORMAT, VERSION = "megjax sweep", 2


def as_json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _by_name(scores: Scores, prefix: str = "") -> dict[str, np.ndarray]:
    """Returns views of the scores by their names in the archive. Reports are seen as bytes."""
    found = {"scored": scores.scored, "kept": scores.kept}
    for number, name in enumerate(sorted(scores.final)):
        found[f"final_{number}"] = scores.final[name]
    for number, report in enumerate(jax.tree.leaves(scores.reports)):
        rows = report.reshape(len(report), report.size // len(report))
        found[f"report_{number}"] = rows.view(np.uint8)
    return {prefix + name: array for name, array in found.items()}


def _curves(ledger: Ledger) -> dict[str, np.ndarray]:
    return {f"curves_{i}": ledger.curves[name] for i, name in enumerate(sorted(ledger.curves))}


def write_archive(
    file: IO[bytes], ledger: Ledger, runs: np.ndarray, extras: Mapping[str, np.ndarray]
) -> None:
    """Writes a row for each of the `runs`, beside the arrays `extras`."""
    by_run = _by_name(ledger.scores) | _curves(ledger) | {"finished": ledger.finished}
    for step, scores in ledger.at_cuts.items():
        by_run |= _by_name(scores, f"at_{step}_")
    states = ledger.states
    rows = np.flatnonzero(states.steps[runs])
    held = runs[rows].tolist()
    sizes = np.array([states.size(run) for run in held], np.int64)
    others = {
        "entered": ledger.entered,
        "errors": as_json(list(ledger.errors.items())),
        "checksums": np.array(list(ledger.checksums.items()), np.int64).reshape(-1, 2),
        "held": np.stack([rows, states.steps[runs][rows], sizes], axis=1),
        **extras,
    }
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in (others | by_run).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array[runs] if name in by_run else array)
        with archive.open("states.npy", "w", force_zip64=True) as member:
            layout = {"descr": "|u1", "fortran_order": False, "shape": (int(sizes.sum()),)}
            np.lib.format.write_array_header_1_0(member, layout)
            for run in held:
                member.write(states.get(run).tobytes())


class Archive:
    """An archive of either version, open for reading."""

    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file)
        self._names = {name.removesuffix(".npy") for name in self._zip.namelist()}

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> np.ndarray:
        with self._zip.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def json(self, name: str) -> Any:
        return json.loads(self[name].tobytes())

    @property
    def checksums(self) -> dict[int, int]:
        return dict(self["checksums"].tolist()) if "checksums" in self else {}

    @property
    def furthest(self) -> int:
        """The most steps that any run has taken."""
        return int(max(self["scored"].max(), self["held"][:, 1].max(initial=0)))

    def copy_runs(self, ledger: Ledger, runs: np.ndarray, cuts: list[int]) -> None:
        """Enters each row as the one of `runs` in its place, with its scores at the `cuts`."""
        arrays = _by_name(ledger.scores)
        for step in cuts:
            if f"at_{step}_scored" in self:
                arrays |= _by_name(ledger.at_cut(step), f"at_{step}_")
        for name, array in arrays.items():
            # Version 1 has no `kept`, as it always kept the last step.
            stored = self["scored" if name == "kept" and name not in self else name]
            array[runs] = stored.reshape(runs.size, *array.shape[1:])
        with self._zip.open("states.npy") as member:
            np.lib.format.read_magic(member)
            np.lib.format.read_array_header_1_0(member)
            for row, steps, size in self["held"].tolist():
                data = np.frombuffer(member.read(size), np.uint8).reshape(size)
                ledger.states.put(int(runs[row]), steps, data)

    def copy_curves(
        self, ledger: Ledger, runs: np.ndarray, stored_steps: np.ndarray, steps: np.ndarray
    ) -> None:
        """Enters the curves, which are at `stored_steps`, at those that are among `steps`."""
        _, sources, targets = np.intersect1d(stored_steps, steps, return_indices=True)
        for name, curves in _curves(ledger).items():
            stored = self[name].reshape(runs.size, stored_steps.size)
            curves[np.ix_(runs, targets)] = stored[:, sources]
