"""The state folder: who owns it, and the checkpoint from which a service resumes."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from aggregator.core.errors import InputError
from aggregator.core.files import cannot_write
from aggregator.live.saved import Versioned, read_saved, sync, write_durably
from aggregator.runtime.aggregator import Aggregator

RELEARN = "start with --relearn, which keeps the record but forgets what was learnt"
_INDEX = "checkpoint.json"
_FIXED = {"step_s": None, "learning": "adaptive", "meter": "net"}  # on which all that is learnt rests


class Checkpoint(Versioned):
    """What the service knew beside its aggregator, after the step with this `number`."""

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


def last_checkpoint(folder: Path, options: Mapping[str, Any]) -> Checkpoint | None:
    if not (saved := read_saved(Checkpoint, folder / _INDEX, f"Put a copy back, or {RELEARN}.")):
        return None
    if changed := [
        key for key, usual in _FIXED.items() if options.get(key, usual) != saved.options.get(key, usual)
    ]:
        was = json.dumps(saved.options[changed[0]]) if changed[0] in saved.options else "left out"
        raise InputError(
            f"{folder} was learnt with {changed[0]} {was:.60}, and the service file now differs. "
            f"Put that back, or {RELEARN}."
        )
    return saved


def save(folder: Path, aggregator: Aggregator, saved: Checkpoint) -> Checkpoint:
    """The index changes last, so that whenever this is cut short it names a whole checkpoint."""
    name = next(each for side in "ab" if (each := f"checkpoint-{side}.npz") != saved.file)
    saved = saved.model_copy(update={"file": name})
    aggregator.save(folder / name)
    sync(folder / name)
    write_durably(folder / _INDEX, saved.model_dump_json(indent=2))
    tidy(folder, name)
    return saved


def forget(folder: Path) -> None:
    (folder / _INDEX).unlink(missing_ok=True)


def tidy(folder: Path, kept: str) -> None:
    """Remove the other checkpoint, and any draft that a killed service left."""
    for path in (*folder.glob("checkpoint-[ab].npz"), *folder.glob(".*.draft")):
        if path.name != kept:
            with suppress(OSError):
                path.unlink()
