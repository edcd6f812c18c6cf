"""What goes wrong while a program runs: counted, kept for its status, and logged without flooding."""

import logging
import threading
import time
from collections import Counter

CAUSES = (
    *("not_json", "malformed", "unknown_name", "absurd", "future"),
    *("late", "retained", "too_large", "too_many"),
)
_QUIET_S = 60.0  # between two lines on one matter
_KEPT = 50  # warnings

log = logging.getLogger("aggregator.live")


class Bad(Exception):
    """A message, or one entry of it, that has to be dropped."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class Notices:
    """Any thread may use it."""

    def __init__(self) -> None:
        self._dropped, self._faults = Counter(dict.fromkeys(CAUSES, 0)), Counter[str]()
        self._standing: dict[str, str] = {}
        self._logged_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def drop(self, cause: str, detail: str, count: int = 1) -> None:
        with self._lock:
            self._dropped[cause] += count
            self._log(cause, f"Dropped as {cause} ({self._dropped[cause]:,} so far): {detail:.300}")

    def warn(self, matter: str, text: str | None) -> None:
        """The text stands until another takes its place, or None says that the matter is over."""
        with self._lock:
            if text is None:
                if over := self._standing.pop(matter, None):
                    self._log(f"end of {matter}", f"This has cleared: {over}")
                return
            if matter not in self._standing:
                self._log(matter, text)
            self._standing[matter] = text
            for kept in (self._standing, self._logged_at):
                if len(kept) > _KEPT:
                    del kept[next(iter(kept))]

    def fault(self, matter: str, text: str) -> None:
        """A warning that is also counted each time."""
        with self._lock:
            self._faults[matter] += 1
        self.warn(matter, text)

    def summary(self) -> dict:
        with self._lock:
            warnings = list(self._standing.values())
            return {"warnings": warnings, "dropped": dict(self._dropped), "faults": dict(self._faults)}

    def _log(self, matter: str, text: str) -> None:
        if (now := time.monotonic()) - self._logged_at.get(matter, -_QUIET_S) >= _QUIET_S:
            self._logged_at[matter] = now
            log.warning(text)
