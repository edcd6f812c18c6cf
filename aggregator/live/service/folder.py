"""The state folder: who owns it, and the checkpoint from which a service resumes."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError

from aggregator.core.errors import InputError
from aggregator.core.files import cannot_write, replacing
from aggregator.core.settings import Section
from aggregator.io.formats.settings_file import check_version
from aggregator.runtime.aggregator import Aggregator

RELEARN = "start with --relearn, which keeps the record but forgets what was learnt"
_INDEX = "checkpoint.json"
_FIXED = {"step_s": None, "learning": "adaptive", "meter": "net"}  # on which all that is learnt rests


class Saved(Section):
    """What the service knew beside its aggregator, after the step with this `number`."""

    version: Literal[1] = 1
    options: dict[str, Any]
    number: int
    time: float
    ambient_c: float | None
    file: str = ""
    listed: dict[str, dict[str, Any]] = {}  # the fleet table's settings, where the aggregator's fleet differs


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """The system lets go of the lock when the process ends, however it ends."""
    try:
        import fcntl
    except ImportError:
        raise InputError("The service needs Linux or macOS, to lock its state folder.") from None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise cannot_write(folder, error) from None
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder} is in use by another service. Stop that one, or choose another state folder."
            ) from None
        yield
    finally:
        os.close(handle)


def read_saved(folder: Path, options: Mapping[str, Any]) -> Saved | None:
    if not (path := folder / _INDEX).exists():
        return None
    try:
        values = json.loads(path.read_bytes())
        check_version(values, path)
        saved = Saved.model_validate(values)
    except (json.JSONDecodeError, UnicodeError, AttributeError, ValidationError):
        raise InputError(f"{path} is damaged. Put a copy back, or {RELEARN}.") from None
    if changed := [
        key for key, usual in _FIXED.items() if options.get(key, usual) != saved.options.get(key, usual)
    ]:
        was = json.dumps(saved.options[changed[0]]) if changed[0] in saved.options else "left out"
        raise InputError(
            f"{folder} was learnt with {changed[0]} {was:.60}, and the service file now differs. "
            f"Put that back, or {RELEARN}."
        )
    return saved


def save(folder: Path, aggregator: Aggregator, saved: Saved) -> Saved:
    """The index changes last, so that whenever this is cut short it names a whole checkpoint."""
    name = next(each for side in "ab" if (each := f"checkpoint-{side}.npz") != saved.file)
    saved = saved.model_copy(update={"file": name})
    aggregator.save(folder / name)
    _sync(folder / name)
    write_durably(folder / _INDEX, saved.model_dump_json(indent=2))
    tidy(folder, name)
    return saved


def write_durably(path: Path, text: str) -> None:
    with replacing(path) as (draft,):
        draft.write_text(text, encoding="utf-8")
        _sync(draft)
    _sync(path.parent)


def forget(folder: Path) -> None:
    (folder / _INDEX).unlink(missing_ok=True)


def tidy(folder: Path, kept: str) -> None:
    """Remove the other checkpoint, and any draft that a killed service left."""
    for path in (*folder.glob("checkpoint-[ab].npz"), *folder.glob(".*.draft")):
        if path.name != kept:
            with suppress(OSError):
                path.unlink()


def _sync(*paths: Path) -> None:
    for path in paths:
        handle = os.open(path, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
