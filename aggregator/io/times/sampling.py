"""Timed samples to one value a step, under one rule for where a run starts and for gaps."""

import datetime as dt
import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.calendar import Calendar
from aggregator.core.durations import DAY_S, HOUR_S
from aggregator.core.errors import InputError, counted
from aggregator.core.resampling import SLACK_S, interpolated, latest
from aggregator.io.tables.cells import quoted
from aggregator.io.tables.trace import trace
from aggregator.io.times.row_times import ORDER_CURE
from aggregator.io.times.stamps import Stamps, civil_s, parse_stamp
from aggregator.io.times.timeline import Timeline
from aggregator.io.times.wall_clock import usual_step_s

_EPOCH = dt.datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class Sampled:
    """One value a step, what to call their source, and what a user should know about them."""

    values: Floats
    label: str
    notes: list[str]
    start: Calendar


@dataclass(frozen=True, eq=False)
class Series:
    """A file's samples, oldest first, none of them missing. Times are as in `Timeline`."""

    name: str
    section: str  # the scenario's table, for messages
    kind: Literal["date", "clock", "elapsed", "year"]  # the last is a typical year, whose dates have none
    seconds: Floats
    clock_s: Floats
    values: Floats
    origin_utc_s: float | None = None
    swapped_s: float = 0.0
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, section: str, timeline: Timeline, values: Floats) -> "Series":
        """From one value for each of the timeline's times, NaN where it is missing."""
        known = ~np.isnan(values)
        if known.sum() < 2:
            raise InputError(f"{name}: fewer than two rows have both a time and a value. Check the file.")
        origin = timeline.origin
        utc_s = origin.timestamp() if origin is not None and origin.tzinfo else None
        kept = slice(None) if known.all() else known  # no copies of a long, whole series
        times = timeline.seconds[kept], timeline.clock_s[kept]
        series = cls(name, section, timeline.kind, *times, values[kept], utc_s, timeline.swapped_s)
        if not known.all():
            begins = "" if known[0] else f" The {section} begins at {series.show(series.seconds[0])}."
            series.notes.append(f"{name}: {(~known).sum():,} of {len(known):,} times have no value.{begins}")
        trace(series)
        return series

    def clock_at(self, time_s: float) -> float:
        before = max(0, int(np.searchsorted(self.seconds, time_s, "right")) - 1)
        return float(self.clock_s[before] + time_s - self.seconds[before])

    def calendar_from(self, time_s: float) -> Calendar:
        clock_s = self.clock_at(time_s)
        if self.origin_utc_s is None:
            return Calendar(self.kind, clock_s)
        return Calendar(self.kind, clock_s, round(clock_s - self.origin_utc_s - time_s))

    def time_of(self, moment: dt.datetime) -> float:
        """Another file's moment. Unless both files have a zone, their clocks are taken as one."""
        if moment.tzinfo and self.origin_utc_s is not None:
            return moment.timestamp() - self.origin_utc_s
        return self._at_clock((moment.replace(tzinfo=None) - _EPOCH).total_seconds())

    def lasts_until_s(self, time_s: float, max_gap_s: float | None, least_gap_s: float) -> float:
        """When the values from this time on end, or meet a gap that `sample` would refuse."""
        step_s = usual_step_s(self.seconds)
        wide = np.diff(self.seconds, append=np.inf) > _widest_s(step_s, max_gap_s, least_gap_s) + SLACK_S
        return float(self.seconds[wide & (self.seconds >= time_s - SLACK_S)][0] + step_s - 2 * SLACK_S)

    def show(self, time_s: float) -> str:
        """A time as the file's clock had it."""
        clock_s = self.clock_at(time_s)
        if self.kind == "elapsed" or abs(clock_s) > 1e10:
            return f"{clock_s:.10g} s"
        form = {"date": "%Y-%m-%d %H:%M:%S", "year": "%m-%d %H:%M:%S", "clock": "%H:%M:%S"}[self.kind]
        return (_EPOCH + dt.timedelta(seconds=round(clock_s))).strftime(form)

    def locate(self, start: str | None, date_order: str | None = None) -> float:
        """The first moment in the file that fits `start`, on the scale of `seconds`."""
        if start is None:
            return float(self.seconds[0])
        for time_s in self._candidates(start.strip(), date_order):
            if self.seconds[0] - SLACK_S <= time_s <= self.seconds[-1] + SLACK_S:
                return time_s
        raise InputError(
            f"{self.name}: {self.section}.start is {quoted(start)}, but the file runs from "
            f"{self.show(self.seconds[0])} to {self.show(self.seconds[-1])}. Choose a start between them."
        )

    def _candidates(self, start: str, date_order: str | None) -> list[float]:
        what = f"{self.section}.start"
        if re.fullmatch(r"-?\d{1,12}(\.\d+)?", start):
            if self.kind != "elapsed":
                raise InputError(
                    f'{what} is {start}, but {self.name} has clock times. Write it like "09:00".'
                )
            return [self._at_clock(float(start))]
        yearless = re.fullmatch(r"(\d\d?)-(\d\d?)((?:[ T].*)?)", start)
        text = f"2000-{yearless[1]}-{yearless[2]}{yearless[3]}" if yearless else start
        try:
            stamp = parse_stamp(text, what)
        except InputError:
            stamp = None
        if stamp is None or not (stamp.year[0] or stamp.clock_s[0] >= 0):
            raise InputError(
                f'{what} is {quoted(start)}. Write it like "09:00", "01-15 09:00" or "2024-01-15 09:00".'
            )
        clock_s = float(np.nan_to_num(stamp.clock_s[0]))
        if not stamp.year[0]:
            midnight_s = self.clock_s[0] // DAY_S * DAY_S
            targets = [midnight_s + clock_s, midnight_s + clock_s + DAY_S]
        elif self.kind in ("clock", "elapsed"):
            raise InputError(f'{what} has a date, but {self.name} has none. Give a time alone, like "09:00".')
        else:
            days = self._days(stamp, bool(yearless) or self.kind == "year", date_order, start)
            targets = [day + clock_s - shift for shift in (0.0, self.swapped_s) for day in days]
        if np.isnan(stamp.offset_s[0]):
            return [self._at_clock(target) for target in targets]
        if self.origin_utc_s is None or not stamp.year[0]:
            raise InputError(
                f"{what} has a time zone. Leave it out, and give the time as {self.name} has it."
            )
        return [target - stamp.offset_s[0] - self.origin_utc_s for target in targets]

    def _days(self, stamp: Stamps, any_year: bool, date_order: str | None, start: str) -> list[float]:
        """The midnights that a start's date could mean."""
        days = [float(dates_s[0]) for dates_s in stamp.possible_dates_s(date_order)]
        if len(days) != 1:
            fault = f"could be day or month first. {ORDER_CURE}" if days else "is not a possible date."
            raise InputError(f"{self.section}.start {quoted(start)} {fault} Write it like 2024-01-31.")
        if not any_year:
            return days
        date, first, last = (_EPOCH + dt.timedelta(seconds=float(s)) for s in (*days, *self.clock_s[[0, -1]]))
        return list(civil_s(np.arange(first.year, last.year + 1), date.month, date.day))

    def _at_clock(self, clock_s: float) -> float:
        """When the clock first showed this time."""
        reached = self.clock_s >= clock_s
        after = int(reached.argmax()) if reached.any() else -1
        time_s = float(self.seconds[after] - (self.clock_s[after] - clock_s))
        if after > 0 and time_s < self.seconds[after - 1]:
            raise InputError(f"{self.section}.start is in the hour that the clocks skipped. Choose another.")
        return time_s

    def sample(
        self, times_s: Floats, max_gap_s: float | None, least_gap_s: float, interpolate: bool
    ) -> tuple[Floats, list[str]]:
        """Values at rising times, and a note of the gaps bridged.

        The last sample lasts for one of the file's usual steps. By default a gap may be three such
        steps, or `least_gap_s` if that is longer.
        """
        step_s = usual_step_s(self.seconds)
        end_s = self.seconds[-1] + step_s
        if times_s[-1] + SLACK_S >= end_s:
            span_s = times_s[-1] - times_s[0]
            raise InputError(
                f"{self.name}: the {self.section} is too short. From {self.show(times_s[0])} it lasts "
                f"{end_s - times_s[0]:,.10g} s, but the run's last step is at {span_s:,.10g} s. "
                f"Shorten duration_s, choose an earlier {self.section}.start, or use a longer file."
            )
        before = np.maximum(np.searchsorted(self.seconds, times_s + SLACK_S, "right") - 1, 0)
        widths_s = self.seconds[np.minimum(before + 1, len(self.seconds) - 1)] - self.seconds[before]
        stale_s = times_s - self.seconds[before]
        bridged = (widths_s > 1.5 * step_s) & (stale_s > (SLACK_S if interpolate else step_s - SLACK_S))
        notes = []
        if bridged.any():
            worst = int(np.where(bridged, widths_s, 0).argmax())
            since_s = self.seconds[before[worst]]
            until_s = since_s + widths_s[worst]
            gap = f"{_span(widths_s[worst])}, from {self.show(since_s)} to {self.show(until_s)}"
            limit_s = _widest_s(step_s, max_gap_s, least_gap_s)
            if widths_s[worst] > limit_s + SLACK_S:
                raise InputError(
                    f"{self.name}: the {self.section} has no values for {gap}, which the run needs. Choose "
                    f"another {self.section}.start, shorten duration_s, or raise {self.section}.max_gap_s "
                    f"(now {limit_s:g}) to bridge the gap."
                )
            how = "a straight line" if interpolate else "holding the last value"
            notes.append(
                f"{self.name}: bridged {counted(len(np.unique(before[bridged])), 'gap')} in the run "
                f"by {how}. The longest is {gap}."
            )
        if interpolate:
            return interpolated(self.seconds, self.values, times_s, np.inf, np.inf), notes
        return latest(self.seconds, self.values, times_s), notes


def _widest_s(step_s: float, max_gap_s: float | None, least_gap_s: float) -> float:
    return max(3 * step_s, least_gap_s) if max_gap_s is None else max_gap_s


def _span(seconds: float) -> str:
    return f"{seconds:.6g} s" if seconds < 2 * HOUR_S else f"{seconds / HOUR_S:.4g} h"
