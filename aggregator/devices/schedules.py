"""Weekly schedules of set-points, on the customers' own clock."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S, WEEK_S
from aggregator.core.errors import InputError

COLUMNS = ("schedule", "days", "time", "setpoint_c")
DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"weekdays?|workdays?": "mon-fri", "weekends?": "sat-sun", "all|daily|every ?day|^$": "mon-sun"}
_TIME = re.compile(r"(\d\d?)(?::(\d\d)(?::(\d\d)(?:\.0+)?)?)? ?(?:([ap])\.?m\.?)?")


@dataclass(frozen=True, eq=False)
class Schedules:
    """Entries that each hold until their schedule's next. They are in order of schedule, and then of time.

    Attributes:
        name: Each entry's schedule.
        begins_s: When it begins, in seconds from Monday 00:00.
        setpoint_c: The set-point from then on.
        timezone: The customers' time zone. With None, it is that of whichever clock is given.
    """

    name: Any
    begins_s: Ints
    setpoint_c: Floats
    timezone: str | None = None

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, timezone: str | None = None, *, places: Callable[[int], str] | None = None
    ) -> Self:
        """Check a table, and make schedules of it.

        Args:
            frame: The columns `schedule`, `days` such as "Mon-Fri", `time` such as "06:30", and `setpoint_c`.
                Without `days`, each row holds on every day.
            timezone: The customers' time zone, such as "America/Chicago".
            places: Names a row, given its position, in error messages.
        """
        place = places or (lambda row: f"schedules, row {frame.index[row]}")
        if isinstance(frame, pd.DataFrame):
            frame = frame.rename(columns=lambda name: str(name).strip().lower())
        if not isinstance(frame, pd.DataFrame) or frame.empty or set(COLUMNS) - {*frame.columns, "days"}:
            raise InputError(f"Schedules need a table with rows, and the columns {', '.join(COLUMNS)}.")
        entries: dict[tuple[str, int], float] = {}
        spelt: dict[str, str] = {}
        cells = frame.reindex(columns=COLUMNS).astype(object).where(frame.notna(), "").fillna("")
        for row, (name, days, time, setpoint) in enumerate(cells.itertuples(index=False)):
            try:
                setpoint_c = _setpoint_c(setpoint)
                if "days" in frame and not str(days).strip():
                    raise ValueError("days is empty. Give the days of this row, or the word all")
                plain = unicodedata.normalize("NFKC", _name(name)).casefold().rstrip(".")
                if (first := spelt.setdefault(plain, _name(name))) != _name(name):
                    raise ValueError(
                        f"schedule is {name!r:.40}, but an earlier row has {first!r:.40}. Spell them alike"
                    )
                for day in _days(str(days)):
                    begins = _name(name), (day * DAY_S + _seconds(str(time))) % WEEK_S
                    if entries.setdefault(begins, setpoint_c) != setpoint_c:
                        raise ValueError("an earlier row has another set-point for this time. Remove one")
            except ValueError as fault:
                raise InputError(f"{place(row)}: {fault}.") from None
        names, begins_s = zip(*sorted(entries), strict=True)
        setpoints_c = [entries[each] for each in sorted(entries)]
        return cls(np.array(names, dtype=object), np.array(begins_s), np.array(setpoints_c), _zone(timezone))

    def to_frame(self) -> pd.DataFrame:
        """The table that `from_frame` takes, with one row for all the days on which an entry recurs."""
        day, of_day_s = np.divmod(self.begins_s, DAY_S)
        times = [f"{s // 3600:02}:{s // 60 % 60:02}" + f":{s % 60:02}" * bool(s % 60) for s in of_day_s]
        frame = pd.DataFrame(dict(zip(COLUMNS, (self.name, day, times, self.setpoint_c), strict=True)))
        alike = frame.groupby(["schedule", "time", "setpoint_c"], sort=False, as_index=False)
        return alike["days"].agg(lambda days: _in_words(days.tolist()))[list(COLUMNS)]

    @cached_property
    def names(self) -> pd.Index:
        """Those of the schedules."""
        return pd.Index(pd.unique(self.name))

    def entries_at(self, time: dt.datetime) -> Ints:
        """The position of each schedule's entry that is in force at this `time`."""
        bounds = np.searchsorted(self._keys, WEEK_S * np.arange(len(self.names) + 1))
        now = WEEK_S * np.arange(len(self.names)) + self.week_s(time)
        latest = np.searchsorted(self._keys, now, "right") - 1
        return np.where(latest < bounds[:-1], bounds[1:] - 1, latest)  # last week's last

    def week_s(self, time: dt.datetime) -> int:
        """The seconds from Monday 00:00 to this `time`, on the customers' clock."""
        if self.timezone and time.tzinfo:
            time = time.astimezone(ZoneInfo(self.timezone))
        if time.fold:  # what began in an hour that comes twice does not begin again
            time = time.replace(minute=59, second=59)
        return time.weekday() * DAY_S + 3600 * time.hour + 60 * time.minute + time.second

    @cached_property
    def _keys(self) -> Ints:
        return np.asarray(WEEK_S * self.names.get_indexer(self.name) + self.begins_s)


def merged(first: Schedules | None, second: Schedules | None) -> Schedules | None:
    """Those of a fleet, and of loads that join it."""
    if first is None or second is None:
        return first or second
    if first.timezone != (second.timezone or first.timezone):
        raise InputError(
            f"add: these schedules are in {second.timezone}, and the fleet's in {first.timezone}. A fleet "
            "has one zone, so give their times in that."
        )
    old, new = first.to_frame(), second.to_frame()
    for name in first.names.intersection(second.names):
        if old[old["schedule"] == name].values.tolist() != new[new["schedule"] == name].values.tolist():
            raise InputError(
                f"add: the fleet has another schedule called {name!r:.60}. Rename this one, or call revise "
                "first."
            )
    return Schedules.from_frame(pd.concat([old, new]), first.timezone)


def _zone(timezone: str | None) -> str | None:
    try:
        return timezone and ZoneInfo(timezone).key
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(
            f"The time zone {timezone!r:.60} is unknown. Give one such as Europe/Berlin."
        ) from None


def _name(cell: Any) -> str:
    if not (name := str(cell).strip()):
        raise ValueError("schedule is empty. Give each row the name of its schedule")
    return name


def _setpoint_c(cell: Any) -> float:
    value = pd.to_numeric(cell, errors="coerce")
    if not -100 <= value <= 150:
        raise ValueError(f"setpoint_c is {cell!r:.40}, but must be a temperature in °C")
    return float(value)


def _days(cell: str) -> list[int]:
    """From such as `Mon-Fri`, `Sat, Sun` or `weekends`. A range may run over the week's end."""
    text, found = cell.strip().lower(), []
    for pattern, days in _GROUPS.items():
        text = re.sub(pattern, days, text)
    for part in re.split(r"[\s,;/+&]+", re.sub(r" ?([-–]|\bto\b) ?", "-", text.replace(" and ", ","))):
        words = [word.rstrip(".") for word in part.split("-")]
        ends = [k for word in words for k, day in enumerate(DAYS) if len(word) > 1 and day.startswith(word)]
        if len(ends) != len(words) or len(ends) > 2:
            raise ValueError(f"days is {cell!r:.40}, but must be like Mon-Fri, Sat+Sun, weekdays or all")
        found += [(ends[0] + k) % 7 for k in range((ends[-1] - ends[0]) % 7 + 1)]
    return found


def _in_words(days: list[int]) -> str:
    words = [DAYS[day][:3].title() for day in days]
    is_run = len(days) > 2 and days[-1] - days[0] == len(days) - 1
    return f"{words[0]}-{words[-1]}" if is_run else "+".join(words)


def _seconds(cell: str) -> int:
    if found := _TIME.fullmatch(cell.strip().lower()):
        hour, minute, second = (int(part or 0) for part in found.groups()[:3])
        of_day_s = 3600 * (hour % 12 + 12 * (found[4] == "p") if found[4] else hour) + 60 * minute + second
        if minute < 60 and second < 60 and of_day_s <= DAY_S and not (found[4] and hour > 12):
            return of_day_s
    raise ValueError(f"time is {cell!r:.40}, but must be a time of day, such as 06:30")
