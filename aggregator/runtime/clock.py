"""The time of each step, if the aggregator has been told one."""

import datetime as dt
from typing import Any
from zoneinfo import ZoneInfo

from aggregator.core.errors import InputError
from aggregator.core.state import Stateful


class Clock(Stateful):
    """Steps are equally long, so a clock in a named zone jumps when that zone's clocks do."""

    saved = {"start": "_start", "zone": "_zone"}

    def __init__(self) -> None:
        self._start = ""  # of step 0, in ISO 8601
        self._zone = ""

    def set(self, name: str, time: Any, elapsed_s: float) -> None:
        """The argument of this `name` gave the time, so long after step 0."""
        try:
            known = time if isinstance(time, dt.datetime) else dt.datetime.fromisoformat(time)
            zone = getattr(known.tzinfo, "key", None) or getattr(known.tzinfo, "zone", None) or ""
            fixed = (
                known.astimezone(dt.timezone(known.utcoffset() or dt.timedelta())) if known.tzinfo else known
            )
            self._start = (fixed - dt.timedelta(seconds=elapsed_s)).isoformat()
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f'{name} is {time!r:.60}, but must be a datetime, or text such as "2026-07-19T14:00-05:00".'
            ) from None
        self._zone = zone

    def at(self, elapsed_s: float) -> dt.datetime | None:
        if not self._start:
            return None
        time = dt.datetime.fromisoformat(self._start) + dt.timedelta(seconds=elapsed_s)
        return time.astimezone(ZoneInfo(self._zone)) if self._zone else time
