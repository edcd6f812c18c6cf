"""The JSON files in which a live program keeps what a restart needs."""

import json
import os
from pathlib import Path
from typing import Literal

from aggregator.core.errors import InputError
from aggregator.core.files import replacing
from aggregator.core.settings import Schema, Section
from aggregator.io.formats.settings_file import check_version


class Versioned(Section):
    version: Literal[1] = 1


def read_saved(schema: type[Schema], path: Path, cure: str) -> Schema | None:
    """None if there is no such file. The `cure` is for one that is damaged."""
    try:
        values = json.loads(path.read_bytes())
        check_version(values, path)
        return schema.model_validate(values)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its owner and mode.") from None
    except InputError:
        raise
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"{path} is damaged. {cure}") from None


def write_durably(path: Path, text: str) -> None:
    with replacing(path) as (draft,):
        draft.write_text(text, encoding="utf-8")
        sync(draft)
    sync(path.parent)


def sync(path: Path) -> None:
    if os.name == "nt":  # which syncs neither a folder nor a file that is open only for reading
        return
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
