"""A training sweep's ledger in a file, from which it resumes or grows."""

import contextlib
import importlib
import time
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import jax
import numpy as np
import optax

from megjax._sweep.archive import FORMAT, VERSION, Archive, as_json, write_archive
from megjax._sweep.growth import (
    Description,
    MismatchError,
    from_version_1,
    match,
    steps_to_record,
)
from megjax._sweep.ledger import Ledger
from megjax._sweep.notices import warn
from megjax._sweep.storage import Place

# The next save waits this many times as long as the last took, so saving takes 2% of the time.
_WAIT_PER_SAVE = 50
# It also waits for this share of the time so far, which spares the disk in a sweep of hours.
_WAIT_SHARE = 0.01

_ADVICE = "Give `checkpoint` another path, or delete the file to start afresh."


def versions() -> dict[str, Any]:
    """Returns the part of a header that says what wrote it."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "traced_by": f"jax {jax.__version__}, optax {optax.__version__}",
        "megjax": importlib.import_module("megjax").__version__,
    }


class Saved:
    """A checkpoint's contents, found to be a part of the sweep `given`, or else refused.

    Attributes:
        recorded_steps: the steps at which the sweep is to record from now on.
        furthest: the most steps that a saved run has taken.
        checksums: those of the batches that the saved runs were trained on.
    """

    def __init__(
        self, place: Place, file: IO[bytes], given: Description, is_named: Callable[[int], bool]
    ) -> None:
        self._place, self._given = place, given
        with self._reading():
            self._archive = Archive(file)
            header = self._archive.json("header")
            version = {FORMAT: header["version"]}[header["format"]]
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"`checkpoint` {place} has version {version} of the format, and this megjax reads "
                f"up to version {VERSION}. Upgrade megjax."
            )
        with self._reading():
            if version == 1:
                self._saved = from_version_1(header)
            else:
                self._saved = Description(header, self._archive["groups"])
            self._match = match(self._saved, given, is_named)
            self.furthest, self.checksums = self._archive.furthest, self._archive.checksums
            self.recorded_steps = steps_to_record(self._saved, given, self.furthest)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except MismatchError as error:
            raise ValueError(
                f"`checkpoint` {self._place} is from another sweep: {error}. A sweep can gain "
                f"points, seeds and steps, but it cannot lose or change any. {_ADVICE}"
            ) from None
        except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
            raise ValueError(
                f"`checkpoint` {self._place} is damaged, or is not a sweep's. {_ADVICE}"
            ) from error

    def fill(self, ledger: Ledger, ends: list[int]) -> None:
        """Enters the saved runs into an empty ledger, for a sweep whose rungs have these `ends`."""
        archive, found = self._archive, self._match
        stored_steps = np.array(self._saved.header["recorded_steps"], np.int64)
        with self._reading():
            archive.copy_runs(ledger, found.runs, ends)
            archive.copy_curves(ledger, found.runs, stored_steps, self.recorded_steps)
            if len(ends) > 1:
                for step in ends:
                    ledger.remember(found.runs, step)
            # A sweep that has grown makes its cuts again, from the scores that it has.
            ledger.has_grown = found.has_grown
            if found.has_grown:
                return
            ledger.finished[:], ledger.entered[:] = archive["finished"], archive["entered"]
            errors = archive.json("errors")
        # A point that failed gets another try, unless halving has already gone on without it.
        rung = ledger.rung
        ledger.errors |= {point: text for point, text in errors if ledger.entered[point] < rung}

    def warn_of_changes(self, has_data_changed: bool) -> bool:
        """Says where the result may not be that of a fresh sweep.

        Returns whether the file holds results of other functions or data than the present ones.
        """
        before, now = (x.header.get("evaluated", {}) for x in (self._saved, self._given))
        # Two scores of the same carry are taken to differ only beyond the rounding of float32.
        scores_differ = any(
            not np.allclose(before[point], now[point], rtol=1e-3, atol=1e-6, equal_nan=True)
            for point in before.keys() & now.keys()
        )
        was_mixed = self._saved.header.get("mixed", False)
        is_mixed = bool(was_mixed or self._match.has_changed or has_data_changed or scores_differ)
        if is_mixed:
            warn(
                f"The functions or their data have changed since `checkpoint` {self._place} was "
                "written, and the sweep goes on from what the old ones found. If that is not what "
                f"you want: {_ADVICE}"
            )
        if self._match.is_guessed:
            warn(
                f"Some values of the points read alike, and `checkpoint` {self._place} was written "
                "by other versions, so they are paired with its results by their order alone. If "
                f"you have changed them or their order: {_ADVICE}"
            )
        has_more_steps = self._saved.settings["num_steps"] < self._given.settings["num_steps"]
        if has_more_steps and self.recorded_steps.tolist() != self._given.header["recorded_steps"]:
            warn(
                f"Up to step {self.furthest}, the sweep keeps the recorded steps of `checkpoint` "
                f"{self._place}, which are not those of a fresh sweep. `recorded_steps` in the "
                "result has them. To keep one spacing, raise `record` in proportion to `num_steps`."
            )
        return is_mixed


class Checkpoint:
    """Writes one sweep's file, as often as is cheap."""

    def __init__(self, place: Place, description: Description) -> None:
        self._place = place
        self._extras = {"header": as_json(description.header), "groups": description.groups}
        self._began = self._next = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def create(self, ledger: Ledger) -> None:
        """Starts the file, so that a bad path fails before anything runs."""
        try:
            self._write(ledger)
        except OSError as error:
            raise OSError(f"`checkpoint` cannot be written to {self._place}: {error}") from error

    def save(self, ledger: Ledger, update: Callable[[], Any] = lambda: None) -> None:
        """Writes any changes, after an `update` of the ledger that counts as part of the cost.

        If that fails, the sweep goes on, and the last file stays whole.
        """
        began = time.monotonic()
        update()
        if ledger.is_saved:
            return
        try:
            self._write(ledger)
        except OSError as error:
            warn(f"`checkpoint` {self._place} could not be written, and is out of date: {error}")
        now = time.monotonic()
        self._next = now + max(_WAIT_PER_SAVE * (now - began), _WAIT_SHARE * (now - self._began))

    def _write(self, ledger: Ledger) -> None:
        runs = np.arange(ledger.finished.size)
        self._place.replace(lambda file: write_archive(file, ledger, runs, self._extras))
        ledger.is_saved = True
