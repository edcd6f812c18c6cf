"""Puts a log's rows on a regular clock, and says what that left out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core import limits
from aggregator.core.arrays import Floats
from aggregator.core.durations import WEEK_S
from aggregator.core.errors import counted
from aggregator.core.resampling import averaged, interpolated, latest
from aggregator.io.tables.columns import Column, names_of
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.table import Table
from aggregator.io.tables.temperatures import without_spikes
from aggregator.io.times.columns import PARTS_CURE, chosen_time_columns
from aggregator.io.times.long_table import LongTable, long_table
from aggregator.io.times.timeline import Timeline, read_times
from aggregator.io.times.wall_clock import usual_step_s

_HELD_STEPS = 4.5  # an input holds across up to three missing rows
WEATHER_BRIDGE_S = 3 * 3600.0


@dataclass(frozen=True, eq=False)
class Grid:
    """Even steps from a table's first time to its last, at the table's usual step."""

    table: Table
    timeline: Timeline
    step_s: float
    time_columns: set[int]
    notes: list[str] = field(default_factory=list)
    empty_cells: dict[str, int] = field(default_factory=dict)  # by column
    given_s: Floats | None = None  # the steps of another file, in place of its own

    @property
    def times_s(self) -> Floats:
        if self.given_s is not None:
            return self.given_s
        return np.arange(int(self.timeline.seconds[-1] / self.step_s + 1e-3) + 1) * self.step_s

    def rows(self, column: Column) -> Floats:
        """A column in the order of time, in our units."""
        own, title = self.timeline.of_column(self.table, column.index), self.table.title(column.index)
        step_s = usual_step_s(own.seconds) or self.step_s if self.table.sparse else self.step_s
        gaps_s = np.append(np.diff(own.seconds), step_s)
        lasts_s = np.where(gaps_s > longest_wait_s(own.seconds), step_s, gaps_s)
        values = column.values(self.table, own.rows, lasts_s)
        if empty := int(np.isnan(values).sum()):
            self.empty_cells[title] = empty
        if column.quantity == "temperature":
            values = without_spikes(values, title, self.notes)
        return self.on_every_row(own, values, holds=column.quantity != "temperature")

    def on_every_row(self, own: Timeline, values: Floats, holds: bool = True) -> Floats:
        """One series's values among the rows of others. A series that is logged as it changes has no gaps."""
        if own is self.timeline:
            return values
        oldest_s = 0.0 if not holds else longest_wait_s(own.seconds) if _is_even(own.seconds) else np.inf
        return latest(np.r_[-np.inf, own.seconds], np.r_[np.nan, values], self.timeline.seconds, oldest_s)

    def sampled(self, values: Floats) -> Floats:
        """A reading at each step: interpolated between close readings, and NaN across a gap."""
        seconds = self.timeline.seconds
        widest_s = longest_wait_s(seconds[np.isfinite(values)])
        return interpolated(seconds, values, self.times_s, widest_s, 0.01 * self.step_s)

    def held(self, values: Floats, bridge_s: float = 0.0) -> Floats:
        """An input's mean over each step, each row holding until the next; NaN across a gap."""
        seconds = self.timeline.seconds[seen := np.isfinite(values)]
        longest_s = max(_HELD_STEPS * self.step_s, bridge_s, longest_wait_s(self.timeline.seconds))
        waits_s = np.diff(seconds, append=np.inf)
        ends_s = seconds + np.where(waits_s > longest_s, self.step_s, waits_s)
        edges_s = np.r_[self.times_s, self.times_s[-1] + self.step_s]
        return averaged(seconds, ends_s, values[seen], edges_s, least_share=0.9)

    def record_fields(self, needed: Mapping[str, Floats], read: list[str]) -> dict[str, Any]:
        """The fields of a `Record`, with notes on what was read, and on steps that lack what is `needed`."""
        usable = np.isfinite(sum(needed.values()))
        steps = np.minimum(np.round(self.timeline.seconds / self.step_s).astype(int), len(usable) - 1)
        used, rows = int(usable[steps].sum()), len(self.table)
        notes = [f"Read {rows:,} rows, {self.step_s:g} s apart: {'; '.join(read)}."]
        ours = [note.removeprefix(f"{self.table.name}: ") for note in self.table.notes + self.timeline.notes]
        notes += [note[:1].upper() + note[1:] for note in ours] + self.notes
        if self.empty_cells:
            counts = ", ".join(f"{count:,} in {title}" for title, count in self.empty_cells.items())
            notes.append(
                f"Cells with no value: {counts}. An input keeps its last value across a short run of them."
            )
        uneven = np.abs(self.timeline.seconds / self.step_s - steps) > 0.01
        if uneven.any():
            notes.append("The steps are uneven: temperatures were interpolated, and inputs averaged.")
        if dropped := len(steps) - used:
            first = self.table.lines[self.timeline.rows[~usable[steps]][0]]
            missing = {name: np.isnan(values[steps]).sum() for name, values in needed.items()}
            counts = ", ".join(f"{name} in {count:,}" for name, count in missing.items() if count)
            notes.append(
                f"The fit leaves out {counted(dropped, 'row')}, the first on line {first}. Missing: {counts}."
            )
        if gaps := int(np.count_nonzero(np.diff(usable.astype(int), prepend=1) < 0)):
            hours = (~usable).sum() * self.step_s / 3600
            notes.append(f"Left out {counted(gaps, 'gap')}, {hours:.3g} h in all.")
        return {
            "name": self.table.name,
            "step_s": self.step_s,
            "origin": self.timeline.origin,
            "rows_used": used,
            "notes": tuple(notes),
        }


def longest_wait_s(seconds: Floats) -> float:
    """The longest wait between rows that is not a gap."""
    if len(waits_s := np.diff(seconds)) == 0:
        return 0.0
    return float(1.5 * np.median(waits_s) if _is_even(seconds) else 3 * np.quantile(waits_s, 0.9))


def _is_even(seconds: Floats) -> bool:
    """In an even log every long wait is a whole number of steps, and means that rows are missing."""
    steps = np.diff(seconds) / np.median(np.diff(seconds)) if len(seconds) > 1 else np.full(1, 0.5)
    return bool(np.mean(np.abs(steps - np.round(steps)) < 0.05) > 0.9)


def open_log(
    path: str | Path, given: Mapping[str, str | int], expect: Iterable[str], date_order: str | None
) -> LongTable:
    """A file whose columns have roles, some of them `given` by the user."""
    table = read_table(path, expect=("time", "timestamp", "date", *expect, *names_of(given.values())))
    columns, unit = chosen_time_columns(table, given.get("time"))
    return long_table(table, columns, date_order, unit)


def read_grid(
    table: Table,
    given: Mapping[str, str | int],
    date_order: str | None,
    timezone: str | None,
    lead: int | None = None,
) -> Grid:
    """Where series have rows of their own, the column `lead` sets the step."""
    columns, unit = chosen_time_columns(table, given.get("time"))
    if not columns:
        raise table.fault(f"no column of times. {table.listing()} Give --column time=NAME. {PARTS_CURE}")
    timeline = read_times(table, columns, date_order, timezone, unit)
    seconds = (timeline if lead is None else timeline.of_column(table, lead)).seconds
    if lead is not None and len(seconds) < 2 <= len(timeline.rows):
        raise table.fault(f"{table.title(lead)} is empty. Name another column with --column.")
    if len(seconds) < 2:
        raise table.fault("too few rows: nothing can be estimated from one. Give a day or more.")
    step_s = float(np.median(np.diff(seconds)))
    step_s = float(round(step_s)) if step_s >= 10 else float(f"{step_s:.3g}")
    if not 0.1 <= step_s <= WEEK_S:
        raise table.fault(
            f"rows are {step_s:g} s apart, but must be from 0.1 s to a week. If the times "
            "are not in seconds, give their unit, such as --column time=NAME:h."
        )
    if timeline.seconds[-1] / step_s > min(limits.LOG_STEPS, 10_000 + 100 * len(timeline.rows)):
        row = timeline.rows[np.diff(timeline.seconds).argmax() + 1]
        raise table.fault(
            f"the times span {timeline.seconds[-1] / step_s:,.0f} steps of {step_s:g} s, but "
            f"the limit is {limits.LOG_STEPS:,}, or 100 a row. Split the file, or correct a stray time: "
            f"the longest gap ends on line {table.lines[row]}."
        )
    return Grid(table, timeline, step_s, set(columns))
