"""Writing results: all of a command's files or none, and safe to open in a spreadsheet."""

import json
import math
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator._files import cannot_write, replacing


class Output:
    """A results folder. Make it before the long work: that proves that it can be written."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.folder, buffering=0) as probe:
                probe.write(b"\0" * 4096)
        except OSError as error:
            raise cannot_write(self.folder, error) from None

    def write(self, files: Mapping[str, str | Iterable[str]]) -> None:
        """Write each text, whole or in pieces, under its name. The names must be ours, never a user's."""
        with replacing(*(self.folder / name for name in files)) as drafts:
            for draft, content in zip(drafts, files.values(), strict=True):
                with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                    file.writelines([content] if isinstance(content, str) else content)


def csv_text(frame: pd.DataFrame, header: bool = True) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""
    safe = frame.rename(columns=_inert)
    for name in safe.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in safe.dtypes]]:
        safe[name] = safe[name].map(_inert)
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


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
