"""Tables that hold several series, one below or between the others, as a database exports them.

In a database's export, a column such as `entity_id` or `device` says whose each row is. Such a column is
known by its name, or by how its series share their times. Its rows are never read as one series. Where no
column tells two sensors apart, a temperature that jumps to and fro gets a warning.

- One value in a row, as Home Assistant's sensors have: Each series becomes a column, as in
  `--column on=switch.heater`. A switch that is logged only as it changes holds until its next row.
- Several values in a row, for several devices: `identify` fits each device. Every other reader lists them,
  and you name one with `--series` or the key `series`.
- One series whose label changed: It is read as one if its times run on unbroken. Otherwise give `all` as the
  series.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import some_of
from aggregator.io.tables.cells import TEXT, key, quoted
from aggregator.io.tables.modes import mode_of
from aggregator.io.tables.rows import check_cell_count
from aggregator.io.tables.table import Table
from aggregator.io.tables.trace import trace
from aggregator.io.times.columns import find_time_columns
from aggregator.io.times.labels import LABEL, QUANTITY, candidates, is_whole, series_of_rows, unit_column
from aggregator.io.times.row_times import read_columns
from aggregator.io.times.wall_clock import past_midnights

_VALUE = ("state", "value", "reading", "wert")
_ALL = "all"


@dataclass(frozen=True, eq=False)
class LongTable:
    """A table, and the rows of each of its series. An ordinary table has one series."""

    table: Table
    time_columns: list[int]
    label_columns: list[int]
    rows: list[Ints]
    times_s: Floats  # of each row, where there are several series

    @cached_property
    def labels(self) -> list[list[str]]:
        # Never cells[row, columns]: NumPy 2.2 corrupts long strings under such a mixed index.
        return [[self.table.text(c)[rows[0]] for c in self.label_columns] for rows in self.rows]

    @cached_property
    def names(self) -> list[str]:
        return [" ".join(filter(None, label)) or "unnamed" for label in self.labels]

    def devices(self) -> list[str]:
        """The choices that each give one device's quantities. A series of single values is no device."""
        of_device = [not QUANTITY.fullmatch(key(self.table.names[c])) for c in self.label_columns]
        if sum(of_device) == 1 < len(of_device):
            return list(dict.fromkeys(label[of_device.index(True)] for label in self.labels))
        return [name for name, value in zip(self.names, self._values, strict=True) if value is None]

    def flat(self, choice: str | None, cure: str) -> Table:
        """One ordinary table: the chosen device's rows, and a column for each series of single values.

        `cure` is the option that makes the choice.
        """
        table, every = self.table, range(len(self.rows))
        chosen = [k for k in every if self.names[k] == choice] or [
            k for k in every if choice and key(choice) in map(key, [self.names[k], *self.labels[k]])
        ]
        if choice and not chosen and choice != _ALL:
            held = self._listing(every) if self.label_columns else "No column tells series apart."
            raise table.fault(f"has no series {quoted(choice)}. {held} Correct {cure}.")
        if len(every) == 1 or (choice and not chosen):
            return _with_unit(table)
        if len(devices := [k for k in chosen or every if self._values[k] is None]) > 1:
            raise table.fault(
                f"holds several series. {self._listing(chosen or every)} Name one with {cure}, "
                f"or give {_ALL} if they are one series."
            )
        lone = [k for k in (every if devices else chosen or every) if self._values[k] is not None]
        if len(kept := devices + lone) == 1:
            table, taken = table.only(self.rows[kept[0]]), f"The rows of {self._listed(kept)} were read"
        else:
            table = self._widened(devices, lone)
            beside = f", beside {self._listed(devices)}" if devices else ""
            taken = f"{self._listed(lone)} became a column each{beside}"
        table = _with_unit(table)
        table.note(f"holds {len(every):,} series, told apart by {self._titles()}. {taken}.")
        trace(table)
        return table

    def _titles(self) -> str:
        return " and ".join(map(self.table.title, self.label_columns))

    def _listing(self, among: Iterable[int]) -> str:
        return f"Its {self._titles()} is {self._listed(among)}."

    def _listed(self, among: Iterable[int]) -> str:
        return some_of([repr(self.names[k][:80]) for k in among])

    @cached_property
    def _values(self) -> list[int | None]:
        """For each series, the column of its values if it has only one."""
        free = [c for c in range(len(self.table.names)) if c not in self.time_columns + self.label_columns]
        named = [c for c in free if key(self.table.names[c]) in _VALUE][:1]
        found: list[int | None] = []
        for rows in self.rows:
            own = self.table.only(rows[:: 1 + len(rows) // 500])
            held = [c for c in free if own.kind(c) == "number" or mode_of(own.text(c)[0])]
            others = [c for c in held if c not in named and (own.text(c) != own.text(c)[0]).any()]
            found.append(
                named[0] if named and not others else held[0] if len(held) == 1 and not named else None
            )
        return found

    def _widened(self, devices: list[int], lone: list[int]) -> Table:
        """Rows that share a time become one. The old columns keep their places, for users who count them."""
        table, width = self.table, len(self.table.names)
        kept = [self.rows[k][~np.isnan(self.times_s[self.rows[k]])] for k in devices + lone]
        rows = np.concatenate(kept)
        # A time that comes twice in a series, as when the clocks go back, keeps both of its rows.
        turns = np.concatenate([pd.Series(own).groupby(self.times_s[own]).cumcount() for own in kept])
        _, first, place = np.unique(
            np.c_[self.times_s[rows], turns], axis=0, return_index=True, return_inverse=True
        )
        check_cell_count(len(first) * (width + len(lone)), table.name)
        cells = np.full((len(first), width + len(lone)), "", dtype=TEXT)
        cells[:, self.time_columns] = table.cells[rows[first]][:, self.time_columns]
        places = np.split(place.ravel(), np.cumsum([len(own) for own in kept])[:-1])
        for at, (series, own, target) in enumerate(zip(devices + lone, kept, places, strict=True)):
            if (column := self._values[series]) is None:
                cells[target, :width] = table.cells[own]
            else:
                values = table.text(column)[own]
                cells[target, width + at - len(devices)] = np.where(values == "", "n/a", values)
        differ = [len({self.labels[k][part] for k in lone}) > 1 for part in range(len(self.label_columns))]
        names = [" ".join(np.array(self.labels[k])[differ].tolist()) or self.names[k] for k in lone]
        old = [bool(devices) or c in self.time_columns for c in range(width)]
        return replace(
            table,
            headers=[*map(str.__mul__, table.headers, old), *map(self._header, names, lone)],
            names=[*map(str.__mul__, table.names, old), *names],
            cells=cells,
            lines=table.lines[rows[first]],
            sparse=True,
        )

    def _header(self, name: str, series: int) -> str:
        """With what a column of units, or the header of its values, says of a series."""
        table, header = self.table, self.table.headers[self._values[series] or 0]
        if (units := unit_column(table)) is not None:
            return f"{name} ({unit})" if (unit := table.text(units)[self.rows[series][0]]) else name
        return name if key(header) in _VALUE else f"{name} {header}"


def _with_unit(table: Table) -> Table:
    """A copy in which the header of a lone series's values names the unit that its rows give."""
    headers = list(table.headers)
    value = next((c for c, name in enumerate(table.names) if key(name) in _VALUE), None)
    if value is not None and (column := unit_column(table)) is not None:
        units = [unit for unit in np.unique(table.text(column)).tolist() if unit]
        if len(units) > 1 and not table.sparse:
            listed = ", ".join(map(quoted, units[:5]))
            raise table.fault(f"its values are in {listed}. Give them all in one unit.")
        headers[value] += f" ({units[0]})" if len(units) == 1 else ""
    return replace(table, headers=headers, notes=list(table.notes))


def rows_called(table: Table, pattern: str) -> Bools | None:
    """Those with such a name or number: in the column that leaves the most times, then the fewest rows."""
    times = find_time_columns(table)
    columns = (c for c in range(len(table.names)) if table.kind(c) == "text" or is_whole(table, c))
    found = [rows for c in columns if c not in times and (rows := table.rows_like(c, pattern)).any()]

    def merit(rows: Bools) -> tuple[int, int]:
        return len(set(zip(*(table.text(c)[rows].tolist() for c in times), strict=True))), -int(rows.sum())

    return max(found, key=merit, default=None)


def long_table(table: Table, time_columns: list[int], date_order: str | None, unit: str | None) -> LongTable:
    """Find a table's series. `unit` is that of its times, if they are bare numbers."""
    times_s, of_day = np.arange(float(len(table))), False
    if (among := candidates(table, time_columns)) and time_columns:
        read = read_columns(table, time_columns, date_order, unit)
        times_s = read.clock_s - np.nan_to_num(0 if read.offset_s is None else read.offset_s)
        of_day = read.kind == "clock"
    groups, columns = series_of_rows(table, among, times_s if time_columns else None)
    rows: list[Ints] = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    for own in rows if of_day else ():
        times_s[own] = past_midnights(times_s[own])
    # A lone series may still have a name.
    named = [c for c, name in enumerate(table.names) if LABEL.fullmatch(key(name))]
    trace(found := LongTable(table, time_columns, columns or named[:1], rows, times_s))
    return found
