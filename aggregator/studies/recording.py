"""A run's rows, streamed to disk, and the checkpoints from which it resumes."""

import io
import time
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from aggregator.core.archive import damaged, read_archive, write_archive
from aggregator.core.errors import InputError
from aggregator.core.files import cannot_write
from aggregator.io.formats.settings_file import flatten
from aggregator.simulation.loop import COLUMNS, Loop
from aggregator.simulation.scenario import Scenario

_ROW_BYTES = 8 * len(COLUMNS)


def settings_of(scenario: Scenario) -> dict[str, Any]:
    """The keys that decide a result. Where it is computed does not, and nor does a file's folder."""
    keys = flatten(scenario.model_dump(mode="json", exclude={"compute"}))
    return {key: bool(value) if key.endswith(".file") else value for key, value in keys.items()}


class Recording:
    """With a folder, rows go to `checkpoint.rows` and the state to `checkpoint.npz`. Otherwise to memory."""

    def __init__(self, loop: Loop, folder: Path | None, restart: bool = False) -> None:
        self._loop, self._path = loop, folder / "checkpoint.npz" if folder else None
        self._saved_at = time.monotonic()
        self._rows: BinaryIO = io.BytesIO()
        if self._path is None:
            return
        rows = self._path.with_suffix(".rows")
        if self._path.exists() and not restart:
            self._resume(self._path, rows)
        try:
            if restart:
                self._path.unlink(missing_ok=True)
            self._rows = rows.open("a+b", buffering=0)
            self._rows.truncate(max(loop.plant.step, 0) * _ROW_BYTES)
        except OSError as error:
            raise cannot_write(rows, error) from None

    def add(self, row: list[float]) -> None:
        data, case = np.array(row, dtype="<f8").tobytes(), self._loop.case
        try:
            while data:
                data = data[self._rows.write(data) :]
        except OSError as error:
            raise cannot_write(Path(self._rows.name).parent, error) from None
        if self._path and time.monotonic() - self._saved_at >= case.scenario.compute.checkpoint_s:
            header = {"scenario": case.scenario.model_dump(mode="json"), "inputs": case.inputs.digest}
            write_archive(self._path, "run", header, self._loop._state())
            self._saved_at = time.monotonic()

    def frame(self) -> pd.DataFrame:
        self._rows.seek(0)
        rows = np.frombuffer(self._rows.read(), dtype="<f8").reshape(-1, len(COLUMNS))
        return pd.DataFrame(rows, columns=COLUMNS).astype({"increase": int, "saturated": int})

    def close(self) -> None:
        """Rows are of no use without a checkpoint."""
        self._rows.close()
        if self._path and not self._path.exists():
            self._path.with_suffix(".rows").unlink(missing_ok=True)

    def _resume(self, path: Path, rows: Path) -> None:
        header, arrays = read_archive(path, "run")
        case = self._loop.case
        try:
            then, now = settings_of(Scenario.model_validate(header["scenario"])), settings_of(case.scenario)
            changed = [key for key in then | now if then.get(key) != now.get(key)]
            if changed or header["inputs"] != case.inputs.digest:
                raise InputError(
                    f"{path}: an unfinished run with another {changed[0] if changed else 'input file'}. "
                    "Repeat its command to finish it, add --restart to discard it, or choose another --out."
                )
            self._loop._restore(arrays)
            if rows.stat().st_size < self._loop.plant.step * _ROW_BYTES:
                raise damaged(rows)
        except InputError:
            raise
        except (KeyError, ValueError, OSError):
            raise damaged(path) from None


def discard_checkpoint(folder: Path) -> None:
    drafts = folder.glob(".checkpoint.npz.*.draft")  # left by a run that was killed while it saved
    for path in (folder / "checkpoint.npz", folder / "checkpoint.rows", *drafts):
        path.unlink(missing_ok=True)
