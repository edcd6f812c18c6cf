"""Writing results: all of a command's files or none, and safe to open in a spreadsheet."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.errors import InputError
from aggregator.core.files import cannot_write, replacing
from aggregator.io.formats.settings_file import is_resolved

_PIECE_ROWS = 50_000
_SUMMARY = "summary.json"


class Output:
    """A results folder. Make it before the long work: that proves that it can be written."""

    def __init__(self, folder: str | Path, inputs: Iterable[str | Path] = ()) -> None:
        """`inputs` are the user's own files, which no result may replace."""
        self.folder, self._inputs = Path(folder), list(inputs)
        if os.path.isfile(self.folder):
            raise InputError(f"{self.folder} is a file, where a folder is needed. Choose another name.")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.folder, buffering=0) as probe:
                probe.write(b"\0" * 4096)
        except OSError as error:
            raise cannot_write(self.folder, error) from None

    def write(self, files: Mapping[str, str | Iterable[str]]) -> list[str]:
        """Write each text, whole or in pieces, under its name. The names must be ours, never a user's.

        Returns a warning for each that had to take another name, and for each file that was set aside.
        """
        paths = {name: self._beside_inputs(self.folder / name) for name in files}
        foreign = _SUMMARY in files and _is_of_another_command(paths[_SUMMARY], str(files[_SUMMARY]))
        kept = {
            path: _unused(path)
            for name, path in paths.items()
            if (foreign and path.is_file()) or _may_be_users(path, files[name])
        }
        with replacing(*kept.values(), *paths.values()) as drafts:
            for draft, path in zip(drafts, kept, strict=False):
                shutil.copyfile(path, draft)
            for draft, content in zip(drafts[len(kept) :], files.values(), strict=True):
                with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                    file.writelines([content] if isinstance(content, str) else content)
        moved = [
            f"{self.folder / name} is an input, and was left as it is. That result is in {path}."
            for name, path in paths.items()
            if path.name != name
        ]
        if foreign:
            return [
                *moved,
                f"{self.folder} holds the results of another command. Those that had to make way are kept as "
                f"{', '.join(copy.name for copy in kept.values())}, and the rest are as they were. "
                "Give each command an --out folder of its own.",
            ]
        return moved + [
            f"{path} was replaced. The earlier one is kept as {copy}." for path, copy in kept.items()
        ]

    def _beside_inputs(self, path: Path) -> Path:
        while path.exists() and any(os.path.exists(own) and path.samefile(own) for own in self._inputs):
            path = path.with_stem(f"{path.stem}.result")
        return path


def _is_of_another_command(path: Path, text: str) -> bool:
    """Each command's summary has keys of its own, so this also knows those of earlier releases."""

    def shape(summary: Any) -> set[str]:
        entries = summary if isinstance(summary, list) else [summary]
        keys = {key for entry in entries for key in entry}
        # Only `identify` writes a list or a single entry, and a log that failed has few keys.
        return {"left_out"} if keys & {"theta", "left_out"} else {f"{type(summary)} {key}" for key in keys}

    try:
        old, new = shape(json.loads(path.read_bytes())), shape(json.loads(text))
    except (OSError, ValueError, TypeError, RecursionError):
        return False
    return len(old & new) < 0.5 * max(len(old), len(new))


def _may_be_users(path: Path, content: object) -> bool:
    """Some results have the names that people give to files of their own."""
    if (
        path.name not in ("scenario.toml", "network.toml", "service.toml", "fleet.csv", "bids.csv")
        or not path.is_file()
    ):
        return False
    if not os.access(path, os.R_OK):
        return True  # copying it will fail, and say why
    return path.read_bytes() != str(content).encode(errors="replace") and not is_resolved(path)


def _unused(path: Path) -> Path:
    return next(copy for n in count(1) if not (copy := path.with_stem(f"{path.stem}.earlier-{n}")).exists())


def csv_text(frame: pd.DataFrame, header: bool = True) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""
    safe = frame.rename(columns=_inert)
    for name in safe.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in safe.dtypes]]:
        safe[name] = safe[name].map(_inert)
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def csv_pieces(frame: pd.DataFrame) -> Iterator[str]:
    """The same text a part at a time, since a long run's would fill the memory."""
    for begin in range(0, len(frame), _PIECE_ROWS):
        yield csv_text(frame.iloc[begin : begin + _PIECE_ROWS], header=not begin)


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))
    )
    return f"'{cell}" if risky else cell


def json_text(value: Any) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN becomes null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
