"""A table's rows in the order of time, on a clock that never jumps."""

import datetime as dt
from dataclasses import dataclass, field, replace
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError, counted
from aggregator.io.tables.cells import quoted
from aggregator.io.tables.table import Table
from aggregator.io.tables.trace import trace
from aggregator.io.times import wall_clock
from aggregator.io.times.row_times import RowTimes, read_columns
from aggregator.io.times.zones import by_zone

_ZONE_CURE = "give the file's zone with --timezone (in a scenario, the key timezone)"


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows that have a time of their own, oldest first."""

    seconds: Floats  # since the first of them, strictly increasing
    rows: Ints
    origin: pd.Timestamp | None  # the first time, if the file has dates; with a zone, if one is known
    notes: list[str]
    kind: Literal["date", "clock", "elapsed"]  # this, `clock_s` and `swapped_s` are as in `RowTimes`
    clock_s: Floats
    swapped_s: float = 0.0
    closes_days: bool = False  # whether its days run up to 24:00, and never from 00:00
    repeats: Ints = field(default_factory=lambda: np.empty((2, 0), int))  # rows left out, above their twins

    @property
    def utc_s(self) -> Floats:
        return self.seconds + (self.origin.timestamp() if self.origin else np.nan)

    def of_column(self, table: Table, column: int) -> "Timeline":
        """The times of one column's own rows, still counted from `origin`."""
        if not table.sparse:
            return self
        own = table.own_rows(column)[self.rows]
        return replace(self, seconds=self.seconds[own], rows=self.rows[own], clock_s=self.clock_s[own])


def read_times(
    table: Table,
    columns: list[int],
    date_order: str | None = None,
    timezone: str | None = None,
    unit: str | None = None,
) -> Timeline:
    """Read one column of times, or a column of dates and one of clock times.

    Rows with no time are left out, and so is each later row with the time of an earlier one.
    """
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"The date order is {quoted(str(date_order))}, but must be dmy or mdy.")
    read = read_columns(table, columns, date_order, unit)
    notes = list(read.notes)
    rows = np.flatnonzero(~np.isnan(read.clock_s))
    if not len(rows):
        raise table.fault(f"{table.title(columns[0])} holds no times. Name another.")
    if len(rows) < len(table):
        first = table.lines[np.isnan(read.clock_s)][0]
        notes.append(
            f"{table.name}: left out {counted(len(table) - len(rows), 'row')} with no time, "
            f"the first on line {first}."
        )
    if wall_clock.runs_backwards(read.clock_s[rows], read.kind == "clock"):
        rows = rows[::-1]
    steady_s, clock_s, is_utc = _steady(table, columns, read, rows, timezone, notes)
    if table.zone_line and read.kind == "date" and not is_utc:
        notes.append(
            f"{table.name}: line {table.zone_line} speaks of a time zone, but the times are taken as they "
            f"stand. To set them beside another file's, {_ZONE_CURE}."
        )
    origin = None
    if read.kind == "date":
        first = int(steady_s.argmin())
        origin = pd.Timestamp(round(clock_s[first] * 1e6), unit="us")
        if is_utc:
            offset = dt.timedelta(seconds=round(clock_s[first] - steady_s[first]))
            origin = origin.tz_localize(dt.timezone(offset))
    steady_s = np.round(steady_s - steady_s.min(), 6)
    if len(back := np.flatnonzero(np.diff(steady_s) < 0)):
        notes.append(
            f"{table.name}: time steps back {counted(len(back), 'time')}, first on line "
            f"{table.lines[rows[back[0] + 1]]}. The rows were sorted."
        )
    closes = read.of_day_s is not None and 0 < read.of_day_s[rows].min() < DAY_S <= read.of_day_s[rows].max()
    kept, repeats = _without_repeats(table, columns, rows, steady_s, notes)
    timeline = Timeline(
        steady_s[kept], rows[kept], origin, notes, read.kind, clock_s[kept], read.swapped_s, closes, repeats
    )
    for column in columns:
        table.used(column, "time")
    trace(timeline)
    return timeline


def _steady(
    table: Table, columns: list[int], read: RowTimes, rows: Ints, timezone: str | None, notes: list[str]
) -> tuple[Floats, Floats, bool]:
    """Times that never jump, the wall clock beside them, and whether the first are UTC."""
    clock_s = read.clock_s[rows]
    zone = wall_clock.find_zone(timezone) if timezone else None
    if read.kind != "date":
        counted_s = wall_clock.past_midnights(clock_s) if read.kind == "clock" else clock_s
        return counted_s, counted_s, False
    if (closing := wall_clock.closing_midnights(clock_s)).any():
        clock_s = clock_s + DAY_S * closing
        notes.append(f"{table.name}: 00:00 follows its own day's evening, and was read as 24:00.")
    if (utc_s := _in_utc(table, columns, read, rows, clock_s, zone)) is not None:
        return utc_s, wall_clock.utc_to_wall(utc_s, zone) if zone else clock_s, True
    if undone := wall_clock.undo_clock_changes(clock_s):
        notes.append(
            f"{table.name}: the clock jumps an hour just when daylight saving changes in "
            f"{undone[1]}, so the jump was undone. To overrule this, {_ZONE_CURE}; UTC never changes."
        )
        return undone[0], clock_s, False
    return clock_s, clock_s, False


def _in_utc(
    table: Table, columns: list[int], read: RowTimes, rows: Ints, clock_s: Floats, zone: ZoneInfo | None
) -> Floats | None:
    stated_s = clock_s - (np.nan if read.offset_s is None else read.offset_s[rows])
    if not (bare := np.isnan(stated_s)).any():
        return stated_s
    utc_s = by_zone(table, columns, clock_s, None if read.of_day_s is None else read.of_day_s[rows], zone)
    # ENTSO-E marks only the times around a change of the clocks, and those must be its zone's.
    if not bare.all() and (utc_s is None or np.mean(utc_s[~bare] != stated_s[~bare]) > 0.5):
        raise InputError(
            f"{table.place(rows[bare][0])}: this time has no time zone, though other rows do. Write every "
            f"time the same way, or {_ZONE_CURE}."
        )
    if utc_s is not None and len(skipped := rows[np.isnan(utc_s) & bare]):
        raise InputError(
            f"{table.place(skipped[0])}: the clocks skipped this time, so {_ZONE_CURE}. A clock that "
            "ignores daylight saving is UTC, or one such as Etc/GMT+5, which is UTC-5."
        )
    return None if utc_s is None else np.where(bare, utc_s, stated_s)


def _without_repeats(
    table: Table, columns: list[int], rows: Ints, steady_s: Floats, notes: list[str]
) -> tuple[Ints | slice, Ints]:
    """Positions in `rows` by rising time, with the first row of each time alone; and `Timeline.repeats`."""
    if (steady_s[1:] > steady_s[:-1]).all():  # which spares a long file some copies
        return slice(None), np.empty((2, 0), int)
    order = np.argsort(steady_s, kind="stable")
    repeat = np.diff(steady_s[order], prepend=-np.inf) == 0
    later, earlier = repeats = rows[order[np.flatnonzero(repeat) - np.arange(2)[:, None]]]
    if repeat.any():
        others = [c for c in range(len(table.headers)) if c not in columns]
        differ = (table.cells[later] != table.cells[earlier])[:, others].any(axis=1)
        if differ.sum() > max(2, 0.2 * len(rows)):
            raise InputError(
                f"{table.place(later[differ][0])}: the time is that of line "
                f"{table.lines[earlier[differ][0]]} but the values differ, as in {differ.sum():,} "
                f"of {len(rows):,} rows. Export one series, with seconds and AM or PM in its "
                f"times. If the clocks changed, {_ZONE_CURE}."
            )
        notes.append(
            f"{table.name}: left out {counted(len(later), 'row')} with a repeated time, {differ.sum():,} "
            f"of them with other values, the first on line {table.lines[later[0]]}. "
            "The first row of each time was kept."
        )
    return order[~repeat], repeats
