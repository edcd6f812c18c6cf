"""A table as it was read: its columns by name, as text or as numbers."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import InputError, counted
from aggregator.io.tables.cells import (
    Kind,
    Texts,
    decimal_marks,
    is_mark,
    key,
    kind_of,
    quoted,
    to_numbers,
    unit_of_cells,
)
from aggregator.io.tables.trace import trace


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as trimmed text. Rows and columns count from 0, and blank rows are left out."""

    name: str
    headers: list[str]  # empty where a column has none; a unit from below it is added as `name (unit)`
    names: list[str]  # the same without that unit
    has_header: bool
    notes: list[str]
    cells: Texts
    lines: Ints
    data_sheets: list[str]  # this and `separator` are as in `Rows`
    separator: str
    _decimal_marks: set[str]
    zone_line: int | None = None  # that of a title which speaks of a time zone
    sparse: bool = False  # its columns were series on rows of their own, so an empty cell is no missing value
    _kinds: dict[int, Kind] = field(default_factory=dict, init=False)  # those that have been asked for

    def __len__(self) -> int:
        return len(self.lines)

    def only(self, rows: Bools | Ints) -> "Table":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def with_columns(self, columns: list[int]) -> "Table":
        headers, names = ([each[c] for c in columns] for each in (self.headers, self.names))
        return replace(self, cells=self.cells[:, columns], headers=headers, names=names)

    def with_text(self, column: int, text: Texts) -> "Table":
        """The same table, with one column spelt otherwise."""
        cells = self.cells.copy()
        cells[:, column] = text
        return replace(self, cells=cells)

    @cached_property
    def _keys(self) -> list[set[str]]:
        return [set(map(key, pair)) - {""} for pair in zip(self.headers, self.names, strict=True)]

    def find(self, *names: str) -> int | None:
        """The column with the first of these names, whatever its case, spaces and punctuation."""
        for name in names:
            exact = [c for c, header in enumerate(self.headers) if header and header == name]
            found = exact or [c for c, keys in enumerate(self._keys) if key(name) in keys]
            if any((self.text(c) != self.text(found[0])).any() for c in found[1:]):
                both = f"columns {found[0] + 1} and {found[1] + 1}"
                raise self.fault(f"{both} are both named {quoted(name)}. Rename or remove one.")
            if found:
                return found[0]
        return None

    def column(self, name_or_position: str | int) -> int:
        """The index of a column that a user gave by name, or by position counting from 1."""
        wanted = str(name_or_position).strip()
        if isinstance(name_or_position, str) and (found := self.find(wanted)) is not None:
            return found
        if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(self.headers):
            return int(wanted) - 1
        raise self.fault(
            f"there is no column {quoted(wanted)}. {self.listing()} "
            f"Give a name, or a position from 1 to {len(self.headers)}."
        )

    def check_unit(self, column: int, name: str) -> None:
        """Refuse a row of units that contradicts a name such as `rated_kw`."""
        unit = key(self.headers[column]).removeprefix(key(self.names[column])).removeprefix("deg")
        own = [word for word in name.split("_") if word in ("c", "kw", "kwh", "kva", "s")]
        same = {"".join(own), "".join(own).replace("c", "k"), "sec" * (own == ["s"]), ""}
        if own and unit not in same:
            raise self.fault(
                f"the unit below the header contradicts {self.title(column)}. "
                "Convert the values to the unit in the name."
            )

    def use_only(self, roles: Mapping[str, int], times: Sequence[int] = ()) -> None:
        """Note the named columns that have none of these roles, which shows up a misspelt one."""
        for role, column in [*roles.items(), *(("time", column) for column in times)]:
            self.used(column, role)
        taken = {*roles.values(), *times}
        if names := [quoted(header) for c, header in enumerate(self.headers) if header and c not in taken]:
            self.note(f"these columns were not used: {', '.join(names[:12])}.")

    def listing(self) -> str:
        """A sentence that tells a user which columns were found."""
        if not self.has_header:
            return f"The file has {len(self.headers)} columns and no header."
        headers = [self.headers[column] for column in self.columns_but(())]
        more = ", ..." if len(headers) > 24 else ""
        where = f" of sheet {quoted(self.data_sheets[0])}" if self.data_sheets else ""
        return f"The columns{where} are {', '.join(map(quoted, headers[:24]))}{more}."

    def title(self, column: int) -> str:
        """A column's name in a message."""
        header = self.headers[column]
        if not header:
            return f"column {column + 1}"
        return header if header.isprintable() and len(header) <= 60 else quoted(header)

    def text(self, column: int) -> Texts:
        """A column as it was written, as an array of strings."""
        return self.cells[:, column]

    def distinct(self, column: int) -> tuple[Ints, list[str]]:
        """Each row's place among a column's different cells, and those as they first appear."""
        which, cells = pd.factorize(self.text(column).astype(object))
        return which, cells.tolist()

    def rows_like(self, column: int, pattern: str) -> Bools:
        """Those whose cell, without case, spaces or punctuation, matches."""
        which, cells = self.distinct(column)
        return np.array([bool(re.fullmatch(pattern, key(cell))) for cell in cells], dtype=bool)[which]

    def kind(self, column: int) -> Kind:
        """What most of a column's filled cells look like."""
        if column not in self._kinds:
            cells = self.text(column)
            if self.sparse:
                sample = cells[cells != ""][:100].tolist()
            else:
                sample = cells[:: max(1, len(self) // 100)].tolist() + cells[:20].tolist()
            kinds = Counter(kind_of(cell) for cell in sample if not is_mark(cell))
            self._kinds[column] = kinds.most_common(1)[0][0] if kinds else "empty"
        return self._kinds[column]

    def columns_but(self, taken: Collection[int]) -> list[int]:
        """All others, without those that a sparse table keeps only to hold their places."""
        return [c for c, header in enumerate(self.headers) if c not in taken and (header or not self.sparse)]

    def columns_of(self, kind: Kind) -> list[int]:
        return [column for column in range(len(self.headers)) if self.kind(column) == kind]

    def numbers(self, column: int) -> Floats:
        """A column as numbers: NaN where a cell is empty or says so (`n/a`, `null`)."""
        cells, title = self.text(column), self.title(column)
        filled = cells[cells != ""] if self.sparse else cells
        sample = filled[:: max(1, len(filled) // 500)].tolist()
        if all(re.fullmatch(r"[-+]\d{4},\w", cell) for cell in sample) and self.separator == "," and sample:
            raise self.fault(
                f"each cell of {title} holds tenths and a quality code, as in NOAA's ISD. Use "
                "NOAA's Local Climatological Data, or save the values alone, in whole units."
            )
        own, unit = decimal_marks(sample), unit_of_cells(sample)
        marks = own or self._decimal_marks
        values, flagged = to_numbers(cells, marks, unit, lambda row: f"{self.place(row)}: {title}")
        if flagged:
            self.note(
                f"{title} has {counted(len(flagged), 'value')} marked as suspect, and taken as missing. The "
                f"first is {quoted(cells[flagged[0]])}, on line {self.lines[flagged[0]]}."
            )
        other = "," if marks == {"."} else "."
        if own or len(marks) > 1 or not (marked := np.strings.find(cells, other) >= 0).any():
            return values
        if marks:
            self.note(f"in {title}, {other!r} was taken to separate thousands, like elsewhere.")
        elif self.separator != ",":
            self.note(
                f"in {title}, the point in {quoted(cells[marked.argmax()])} could separate thousands, and "
                "was read as a decimal one. If that is wrong, save the file with no thousands separators."
            )
        return values

    def used(self, column: int, role: str, unit: str | None = None, stated: bool = True) -> None:
        """Say what a column is read as. A unit that is not `stated` was assumed."""
        trace(Use(self, column, role, unit, stated))

    def note(self, text: str) -> None:
        if (note := f"{self.name}: {text}") not in self.notes:
            self.notes.append(note)

    def fault(self, text: str, row: int | None = None) -> InputError:
        """An error that names the file, and the line of any row."""
        return InputError(f"{self.name if row is None else self.place(row)}: {text}")

    def own_rows(self, column: int) -> Bools:
        """The rows that belong to a column: all, unless the table is sparse."""
        return self.text(column) != "" if self.sparse else np.ones(len(self), dtype=bool)

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}"


class Use(NamedTuple):
    table: Table
    column: int
    role: str
    unit: str | None
    stated: bool
