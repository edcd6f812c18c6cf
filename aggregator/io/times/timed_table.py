"""A file of timed values: the keys that say how to read it, and its columns of times and of numbers."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from aggregator.core.errors import InputError
from aggregator.core.settings import Section
from aggregator.io.tables.cells import quoted
from aggregator.io.tables.columns import names_of
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import unit_in
from aggregator.io.times.columns import PARTS_CURE, chosen_time_columns, find_time_columns, runs_on
from aggregator.io.times.long_table import long_table
from aggregator.io.times.timeline import Timeline, read_times


def toml_time_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, dt.date | dt.time) else value


class SeriesFile(Section):
    """The keys that every file of timed values has."""

    file: str | None = None
    start: str | None = None
    column: str | None = Field(
        None, description="The column of values, by name or by position from 1. Default: the only one."
    )
    time_column: str | None = Field(
        None,
        description="The column of times, by name or by position from 1. Default: found from the content.",
    )
    series: str | None = Field(
        None,
        description="In a table of several series, such as devices or sensors, the name of the one to read.",
    )
    sheet: str | None = Field(None, description="The sheet of an .xlsx workbook.")
    date_order: Literal["dmy", "mdy"] | None = Field(
        None, description="Whether 01/02/2024 has the day (dmy) or the month (mdy) first."
    )
    timezone: str | None = Field(
        None, description="The zone of the file's clock and of start, such as America/New_York."
    )

    _start_as_text = field_validator("start", mode="before")(toml_time_as_text)


@dataclass(frozen=True)
class TimedTable:
    """A table, and its columns of times if it has any."""

    table: Table
    settings: SeriesFile
    section: str  # the scenario's table, for messages
    time_columns: list[int]
    time_unit: str | None = None  # of bare numbers, as the user or the header gave it

    def timeline(self, other_cure: str = "") -> Timeline:
        table, settings = self.table, self.settings
        if not self.time_columns:
            raise table.fault(
                f"found no column of times. {table.listing()} "
                f"Name one in {self.section}.time_column{other_cure}. {PARTS_CURE}"
            )
        return read_times(table, self.time_columns, settings.date_order, settings.timezone, self.time_unit)

    def others(self) -> list[int]:
        return self.table.columns_but(self.time_columns)

    def value_columns(self) -> list[int]:
        """The only column beside the times, or else those that hold numbers."""
        others = self.others()
        return others if len(others) == 1 else _number_columns(self.table, others)


def open_series(settings: SeriesFile, section: str, like: str = "") -> TimedTable:
    """`like` is as in `read_table`."""
    if settings.file is None:
        raise InputError(f"{section}.file is not set. Name a file.")
    table = read_table(settings.file, sheet=settings.sheet, expect=names_of([settings.column]), like=like)
    if len(table.data_sheets) > 1:
        raise table.fault(
            f"several sheets hold data: {', '.join(map(quoted, table.data_sheets[:20]))}. "
            f"Name one in {section}.sheet."
        )
    if settings.time_column is None:
        columns, unit = _likely_times(table, section), None
    else:
        columns, unit = chosen_time_columns(table, settings.time_column)
    if len(columns) == 1:
        unit = unit or unit_in(table.headers[columns[0]], "time")
    table = long_table(table, columns, settings.date_order, unit).flat(settings.series, f"{section}.series")
    return TimedTable(table, settings, section, columns, unit)


def _likely_times(table: Table, section: str) -> list[int]:
    """The columns of times, with a note where others could have been meant."""
    every, found = range(len(table.headers)), find_time_columns(table)
    if not found:
        # With no name to go by, the time is the first column, if its numbers run on.
        found = [c for c in _number_columns(table, every)[:1] if len(every) > 2] or [0]
        if len(every) < 2 or not runs_on(table, found[0]):
            return []
    elif not any(table.kind(c) in ("date", "clock") for c in every if c not in found):
        return found
    titles = " and ".join(map(table.title, found))
    if len(found) == 1 and _counts_rows(table, found[0]):
        titles += ", which counts the rows, as seconds"
    cure = f"{section}.time_column" + " or signal.sample_s" * (section == "signal")
    table.note(f"the time was taken from {titles}. If that is wrong, set {cure}.")
    return found


def _number_columns(table: Table, among: Iterable[int]) -> list[int]:
    """The columns that hold numbers, without those that only count the rows."""
    found = [c for c in among if table.kind(c) == "number"]
    return [column for column in found if not _counts_rows(table, column)] or found


def _counts_rows(table: Table, column: int) -> bool:
    cells = table.text(column)[:50].tolist()
    if len(cells) < 4 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    return set(np.diff([int(cell) for cell in cells])) in ({1}, {-1})
