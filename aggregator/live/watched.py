"""A live program's input files, which are read again when they change."""

import os
import time
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from aggregator.devices.fleet import Fleet
from aggregator.io.formats.fleet import read_fleet
from aggregator.live.notices import Notices
from aggregator.live.settings import FleetKeys

SETTLE_S = 1.0

Content = TypeVar("Content")


class Watched(Generic[Content]):
    """`content` is what `read` last made of the files. The `matter` names their alarm."""

    def __init__(
        self, matter: str, paths: Sequence[str | None], read: Callable[[], Content], settle_s: float
    ) -> None:
        """A file is left for `settle_s` after it changes, so that half of one is not read."""
        self._matter = matter
        self._paths = [path for path in paths if path]
        self._read = read
        self._settle_s = settle_s
        self._stamps = [_stamp(path) for path in self._paths]
        self.content = read()

    def has_changed(self, notices: Notices) -> bool:
        """A file that cannot be read changes nothing, and raises an alarm."""
        stamps = [_stamp(path) for path in self._paths]
        if stamps == self._stamps:
            return False
        if any(stamp and 0 <= time.time() - stamp[0] / 1e9 < self._settle_s for stamp in stamps):
            return False
        self._stamps = stamps
        stays = "stay as they were" if self._matter.endswith("s") else "stays as it was"
        with notices.trying(self._matter, f"The {self._matter} {stays}."):
            self.content = self._read()
            return True
        return False


def read_tables(keys: FleetKeys) -> Fleet:
    return read_fleet(keys.fleet, keys.schedules, keys.timezone)


def _stamp(path: str) -> tuple[int, ...]:
    try:
        found = os.stat(path)
    except OSError:
        return ()
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino
