"""Checkpoint files: a zip of plain NumPy arrays and a JSON header. Nothing in one is ever executed."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core.errors import InputError
from aggregator.core.files import replacing

_VERSION = 3  # `migrations` upgrades the arrays of earlier ones


def write_archive(path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"format": f"tcl-aggregator {kind}", "version": _VERSION, **header})
    with replacing(path) as (draft,), draft.open("wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        found, version = header["format"], header["version"]
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}). Check the path.") from None
    except (ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile):
        raise damaged(path) from None
    if found != f"tcl-aggregator {kind}":
        raise InputError(f"{path}: holds a {found}, where a saved {kind} is needed.")
    if version not in range(1, _VERSION + 1):
        raise InputError(
            f"{path}: its format is version {version}, but this release reads up to {_VERSION}. "
            "Upgrade tcl-aggregator."
        )
    return header, arrays


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: not a checkpoint, or a damaged one. Use another copy, or remove it and start again."
    )
