"""When a run begins, as far as its inputs say."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

MONDAY_NOON = dt.datetime(2001, 1, 1, 12)  # when a run with no clock begins
_FORMS = {"year": "%m-%d %H:%M:%S", "clock": "%H:%M:%S"}


@dataclass(frozen=True)
class Calendar:
    """`kind` is as in `Series`, and `clock_s` is what the clock shows at the start."""

    kind: Literal["date", "clock", "elapsed", "year"] = "elapsed"
    clock_s: float = 0.0
    offset_s: float | None = None  # of that clock from UTC, if it is known
    zone: dt.tzinfo | None = None  # in which times are shown, if not at that offset

    @classmethod
    def of(cls, utc_s: float, zone: dt.tzinfo) -> Self:
        offset_s = (dt.datetime.fromtimestamp(utc_s, zone).utcoffset() or dt.timedelta()).total_seconds()
        return cls("date", utc_s + offset_s, offset_s, zone)

    @property
    def utc_s(self) -> float | None:
        return None if self.offset_s is None else self.clock_s - self.offset_s

    def later(self, seconds: float) -> Self:
        return replace(self, clock_s=self.clock_s + seconds)

    def at(self, seconds: ArrayLike) -> pd.DatetimeIndex:
        """These times after the start. With no clock, they count from a midnight."""
        start_s = self.clock_s * (self.kind != "elapsed") - (self.offset_s or 0)
        times = pd.DatetimeIndex(np.round((start_s + np.asarray(seconds)) * 1e3).astype("datetime64[ms]"))
        if self.offset_s is None:
            return times
        zone = self.zone or dt.timezone(dt.timedelta(seconds=self.offset_s))
        return times.tz_localize("UTC").tz_convert(zone)

    def labels(self, seconds: ArrayLike) -> list[Any]:
        """The same for a result: as much of ISO 8601 as is known, or else the seconds themselves."""
        if self.kind == "elapsed":
            return list(np.asarray(seconds).tolist())
        if self.kind == "date":
            return [time.isoformat() for time in self.at(seconds)]
        return list(self.at(seconds).strftime(_FORMS[self.kind]))
