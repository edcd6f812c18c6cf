"""A run's rows, streamed to disk, and the checkpoints from which it resumes."""

import io
import shlex
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from pydantic import ValidationError

from aggregator.core import migrations
from aggregator.core.archive import damaged, read_archive, write_archive
from aggregator.core.errors import InputError
from aggregator.core.files import cannot_write
from aggregator.core.state import Stateful
from aggregator.io.formats.settings_file import flatten, names_a_file
from aggregator.simulation.accuracy import ACCURACY
from aggregator.simulation.case import Case, plugin_code
from aggregator.simulation.scenario import Scenario

SERIES = ["time_s", "signal", "setpoint_kw", "power_kw", "estimated_kw", "soc_threshold", "increase"]
# The layout of `checkpoint.rows`, so a change needs a migration. Any traces follow.
COLUMNS = (*SERIES, "baseline_kw", "uncertainty_kw", "saturated", "step_ms", "solve_ms", *ACCURACY)


def settings_of(scenario: Scenario) -> dict[str, Any]:
    """The keys that decide a result. Where it is computed does not, and nor does a file's folder."""
    keys = flatten(scenario.model_dump(mode="json", exclude={"compute"}))
    return {key: bool(value) if names_a_file(key) else value for key, value in keys.items()}


class Recording:
    """Rows go to memory, or after `keep_in` to `checkpoint.rows`, with the state in `checkpoint.npz`."""

    def __init__(self, case: Case, traced: Sequence[str]) -> None:
        self._columns = [*COLUMNS, *traced]
        self._row_bytes = 8 * len(self._columns)
        self.notes: list[str] = []
        self._case = case
        self._path: Path | None = None
        self._rows: BinaryIO = io.BytesIO()

    def keep_in(self, folder: Path, simulation: Stateful, restart: bool) -> None:
        """If the folder has a checkpoint, the `simulation` is taken to where that left off."""
        path = folder / "checkpoint.npz"
        rows = path.with_suffix(".rows")
        self._plugins = plugin_code(self._case.scenario, self._case.inputs)  # now, before any file is edited
        steps = self._resume(path, rows, simulation) if path.exists() and not restart else 0
        try:
            if restart:
                path.unlink(missing_ok=True)
            self._rows = rows.open("a+b", buffering=0)
            self._rows.truncate(steps * self._row_bytes)
        except OSError as error:
            raise cannot_write(rows, error) from None
        self._path = path
        self._saved_at = time.monotonic()

    def add(self, row: Mapping[str, float], simulation: Stateful) -> None:
        case = self._case
        data = np.array([row[name] for name in self._columns], dtype="<f8").tobytes()
        try:
            while data:
                data = data[self._rows.write(data) :]
        except OSError as error:
            raise cannot_write(Path(self._rows.name).parent, error) from None
        if self._path and time.monotonic() - self._saved_at >= case.scenario.compute.checkpoint_s:
            scenario = case.scenario.model_dump(mode="json")
            header = {"scenario": scenario, "inputs": case.inputs.digest, "plugins": self._plugins}
            write_archive(self._path, "run", header, simulation.get_state())
            self._saved_at = time.monotonic()

    def frame(self) -> pd.DataFrame:
        self._rows.seek(0)
        rows = np.frombuffer(self._rows.read(), dtype="<f8").reshape(-1, len(self._columns))
        return pd.DataFrame(rows, columns=self._columns).astype({"increase": int, "saturated": int})

    def close(self) -> None:
        """Rows on disk are of no use without a checkpoint."""
        if self._path:
            self._rows.close()
            if not self._path.exists():
                self._path.with_suffix(".rows").unlink(missing_ok=True)

    def _resume(self, path: Path, rows: Path, simulation: Stateful) -> int:
        """Returns the steps that had run."""
        header, arrays = read_archive(path, "run")
        try:
            changed, was = self._changed(header)
            if changed:
                has_value = isinstance(was, str | int | float)
                key = f", with --set {shlex.quote(f'{changed}={was}')}" if has_value else ""
                raise InputError(
                    f"{path}: an unfinished run with another {changed}. Repeat its command to finish "
                    f"it{key}, add --restart to discard it, or choose another --out."
                )
            arrays = migrations.run_state(arrays, header["version"], simulation.get_state)
            simulation.set_state(arrays)
            steps = int(arrays["homes.step"])
            if rows.stat().st_size < steps * self._row_bytes:
                raise damaged(rows)
        except InputError:
            raise
        except (KeyError, ValueError, OSError):
            raise damaged(path) from None
        self.notes.append(f"Resumed from a checkpoint at {steps * self._case.scenario.step_s:g} s.")
        if self._plugins and not migrations.has_comparable_plugins(header["version"]):
            self.notes.append(
                "An earlier release began this run, so it is not known whether its plug-ins have been edited "
                "since. If they have, add --restart."
            )
        return steps

    def _changed(self, header: Mapping[str, Any]) -> tuple[str, Any]:
        """What differs between a checkpoint's run and this one, if anything, and what a key was."""
        now = settings_of(self._case.scenario)
        try:
            then = settings_of(Scenario.model_validate(header["scenario"]))
        except ValidationError:
            return "plug-in", None  # it names a kind or a key that is not loaded
        then = migrations.run_settings(then, header["version"], now)
        changed = [key for key in then | now if then.get(key) != now.get(key)]
        if header["inputs"] != self._case.inputs.digest:
            changed.append("input file")
        if migrations.has_comparable_plugins(header["version"]) and header["plugins"] != self._plugins:
            changed.append("version of a plug-in")
        first = next(iter(changed), "")
        was = None if names_a_file(first) else then.get(first)
        return first, str(was).lower() if isinstance(was, bool) else was


def discard_checkpoint(folder: Path) -> None:
    drafts = folder.glob(".checkpoint.npz.*.draft")  # left by a run that was killed while it saved
    for path in (folder / "checkpoint.npz", folder / "checkpoint.rows", *drafts):
        path.unlink(missing_ok=True)
