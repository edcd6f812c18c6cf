"""A live program's fleet table and schedules, which are read again when they change."""

import os
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from aggregator.core.errors import InputError
from aggregator.devices.fleet import Fleet
from aggregator.io.formats.fleet import read_fleet
from aggregator.live.notices import Notices
from aggregator.live.settings import FleetKeys

SETTLE_S = 1.0

Keys = TypeVar("Keys", bound=FleetKeys)


def read_tables(keys: FleetKeys) -> Fleet:
    return read_fleet(keys.fleet, keys.schedules, keys.timezone)


class FleetFile(Generic[Keys]):
    def __init__(self, keys: Keys, settle_s: float, read: Callable[[Keys], Fleet] = read_tables) -> None:
        """A file is left for `settle_s` after it changes, since half of one would remove the other loads."""
        self._keys = keys
        self._settle_s = settle_s
        self._read = read
        self._stamps = self._present_stamps()
        self.fleet = read(keys)

    def has_changed(self, notices: Notices) -> bool:
        """A table that cannot be read changes nothing, and raises an alarm."""
        stamps = self._present_stamps()
        is_fresh = any(stamp and 0 <= time.time() - stamp[0] / 1e9 < self._settle_s for stamp in stamps)
        if stamps == self._stamps or is_fresh:
            return False
        self._stamps = stamps
        try:
            self.fleet = self._read(self._keys)
        except InputError as error:
            notices.fault("fleet", f"The fleet stays as it was. {error}", lasts=True)
            return False
        notices.warn("fleet", None)
        return True

    def _present_stamps(self) -> list[tuple[int, ...]]:
        return [_stamp(path) for path in (self._keys.fleet, self._keys.schedules) if path]


def _stamp(path: str) -> tuple[int, ...]:
    try:
        found = os.stat(path)
    except OSError:
        return ()
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino
