"""What goes wrong while a program runs: counted, kept for its status, and logged without flooding."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from aggregator.core.alarms import Alarm, Alarms
from aggregator.core.errors import InputError

CAUSES = (
    *("not_json", "malformed", "unknown_name", "absurd", "future"),
    *("late", "retained", "too_large", "too_many"),
)
_QUIET_S = 60.0  # between two lines on one matter
_EVENT_S = 3600.0  # for which the alarm of something that has happened stands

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
        self._alarms = Alarms(lambda message: None)
        self._ends_s: dict[str, float] = {}  # of the alarms of events
        self._followed: set[str] = set()  # the causes of the aggregator's own
        self._time_s: float | None = None
        self._logged_at: dict[str, float] = {}
        self._lock = threading.Lock()

    def drop(self, cause: str, detail: str, count: int = 1) -> None:
        with self._lock:
            self._dropped[cause] += count
            self._log(cause, f"Dropped as {cause} ({self._dropped[cause]:,} so far): {detail:.300}")

    @contextmanager
    def dropping(self, topic: str) -> Iterator[None]:
        """Around the reading of a message that may be `Bad`."""
        try:
            yield
        except Bad as bad:
            self.drop(bad.cause, f"{topic:.100}: {bad}.")

    def note(self, texts: Iterable[str]) -> None:
        """Log how a file was read."""
        for text in texts:
            log.info(text)

    def warn(self, matter: str, text: str | None, subjects: Sequence[str] | Any = ()) -> None:
        """Raise an alarm. It stands until another text takes its place, or None says that it is over."""
        with self._lock:
            self._set(matter, text, subjects, self._now_s())

    def event(self, matter: str, text: str) -> None:
        """An alarm that clears by itself."""
        with self._lock:
            self._set(matter, text, (), self._now_s())
            self._ends_s[matter] = self._now_s() + _EVENT_S

    def fault(self, matter: str, text: str, lasts: bool = False) -> None:
        """An event that is also counted each time. One that `lasts` stands until `warn` clears it."""
        with self._lock:
            self._faults[matter] += 1
        (self.warn if lasts else self.event)(matter, text)

    @contextmanager
    def trying(self, matter: str, consequence: str) -> Iterator[None]:
        """Around the reading or writing of a file. A failure is a fault, which lasts until a success."""
        try:
            yield
        except (InputError, OSError) as error:
            self.fault(matter, f"{consequence} {error}", lasts=True)
        else:
            self.warn(matter, None)

    def step(self, time_s: float) -> None:
        """From now on, times are those of the service's steps."""
        with self._lock:
            moved_s = time_s - self._now_s() if self._time_s is None else 0.0
            self._time_s = time_s
            for matter, end_s in list(self._ends_s.items()):
                self._ends_s[matter] = end_s + moved_s
                if end_s + moved_s < time_s:
                    self._set(matter, None, (), time_s)

    def follow(self, alarms: list[Alarm], start_s: float) -> None:
        """Show the aggregator's alarms, whose times count from `start_s`."""
        with self._lock:
            for cause in self._followed - {alarm["cause"] for alarm in alarms}:
                self._set(cause, None, (), self._now_s())
            for alarm in alarms:
                self._set(alarm["cause"], alarm["message"], alarm["subjects"], start_s + alarm["since"])
            self._followed = {alarm["cause"] for alarm in alarms}

    def summary(self) -> dict:
        with self._lock:
            alarms = self._alarms.standing
            return {
                "alarms": alarms,
                "warnings": [alarm["message"] for alarm in alarms],
                "dropped": dict(self._dropped),
                "faults": dict(self._faults),
            }

    def _now_s(self) -> float:
        return time.time() if self._time_s is None else self._time_s

    def _set(self, matter: str, text: str | None, subjects: Any, time_s: float) -> None:
        self._ends_s.pop(matter, None)
        if text is None:
            if over := self._alarms.clear(matter, time_s):
                self._log(f"end of {matter}", f"This has cleared: {over['message']}")
            return
        if matter not in self._alarms:
            self._log(matter, text)
        self._alarms.hold(matter, subjects, text, time_s)

    def _log(self, matter: str, text: str) -> None:
        if (now := time.monotonic()) - self._logged_at.get(matter, -_QUIET_S) >= _QUIET_S:
            self._logged_at[matter] = now
            log.warning(text)
