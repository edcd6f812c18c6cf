"""Delimited text or a worksheet, as blocks of rows of strings with their line numbers."""

import csv
import datetime as dt
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from aggregator import _limits
from aggregator._arrays import Ints
from aggregator._errors import InputError
from aggregator.io._values import key, kind_of, quoted

Row = list[str]
Block = tuple[list[Row], Ints]

SAMPLE_ROWS = 200
"""The layout of a table is judged from this many rows at its top."""
_BLOCK_ROWS = 512
_SHEET_ROWS = 1 << 20


@dataclass(frozen=True)
class Rows:
    """A table's rows before any is known to be the header."""

    name: str
    blocks: Iterator[Block]
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    data_sheets: list[str] = field(default_factory=list)
    """The sheet that was read, and those that hold as much data."""


def check_cell_count(count: int, name: str) -> None:
    if count > _limits.TABLE_CELLS:
        raise InputError(
            f"{name}: the table has over {_limits.TABLE_CELLS:,} cells, which is the limit. "
            "Keep only the columns and the period that you need."
        )


def text_rows(text: str, name: str) -> Rows:
    """Split text at whichever of tabs, semicolons, bars, commas or spaces it uses."""
    if text.count("\n") > _limits.TABLE_ROWS:
        raise InputError(
            f"{name}: the file has over {_limits.TABLE_ROWS:,} lines, which is the limit. "
            "Cut it down to the part that you need."
        )
    separator = _separator(text)
    return Rows(name, _text_blocks(text, separator, name), separator)


def _separator(text: str) -> str:
    """The separator that leaves most of the text in numbers and dates, then the evenest rows."""
    if declared := re.match(r'"?sep=([,;|\t])', text, re.IGNORECASE):
        return declared[1]
    lines = [line for line in text[: 1 << 18].split("\n") if line.strip(" \t,;")][:SAMPLE_ROWS]
    body = [line[:2000] for line in lines[len(lines) // 2 :]]
    if _is_one_column_with_decimal_commas(lines, body):
        return ";"
    best, best_score = ",", (0.0, 0)
    for separator in "\t;|,":
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in body]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if 2 * widths.total() < len(rows) or not widths:
            continue
        cells = [cell.strip() for row in rows for cell in row]
        typed = sum(len(cell) for cell in cells if kind_of(cell) not in ("text", "empty"))
        score = (round(typed / (sum(map(len, cells)) + 1e-9), 2), max(widths.values()))
        if score > best_score:
            best, best_score = separator, score
    words = [word for line in body for word in line.split()]
    if not best_score[1] and len(words) > len(body) and {*map(kind_of, words)} == {"number"}:
        return " "
    return best


def _is_one_column_with_decimal_commas(lines: list[str], body: list[str]) -> bool:
    """A header of one name over lines such as `-0,25`."""
    if not body or not all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in body):
        return False
    units = {line.strip().split(",")[0] for line in body}  # times would all differ
    return "," not in lines[0] and (len(units) < len(body) or units <= {"0", "-0", "1", "-1"})


def _lines(text: str) -> Iterator[io.StringIO]:
    """The text a megabyte at a time, since StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + (1 << 20)) + 1 or len(text)
        yield io.StringIO(text[start:end])
        start = end


def _text_blocks(text: str, separator: str, name: str) -> Iterator[Block]:
    if crowded := _crowded_line(text, separator):
        raise InputError(
            f"{name}, line {crowded}: over {_limits.TABLE_COLUMNS:,} columns, which is the limit. "
            "Put each sample on a row of its own."
        )
    lines = chain.from_iterable(_lines(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    while True:
        before = reader.line_num
        try:
            rows = list(islice(reader, _BLOCK_ROWS))
        except csv.Error:
            raise InputError(
                f"{name}, before line {reader.line_num + 1}: a cell never ends. "
                "Look for a quote that is not closed."
            ) from None
        if not rows:
            return
        numbers = np.arange(before + 1, before + 1 + len(rows))
        if reader.line_num - before > len(rows):
            breaks = np.array([sum(cell.count("\n") for cell in row) for row in rows])
            numbers += np.cumsum(breaks) - breaks
            for index in np.flatnonzero(breaks):
                _check_quotes(rows[index], separator, f"{name}, line {numbers[index]}")
        yield rows, numbers


def _crowded_line(text: str, separator: str) -> int | None:
    """The first line with too many columns, found before the csv module makes a list of them."""
    probe = 0
    while probe < len(text):
        start, end = text.rfind("\n", 0, probe) + 1, text.find("\n", probe) + 1 or len(text)
        if text.count(separator, start, end) >= _limits.TABLE_COLUMNS:
            return text.count("\n", 0, start) + 1
        probe = end + _limits.TABLE_COLUMNS - 1  # no line that long fits between two probes
    return None


def _check_quotes(row: Row, separator: str, place: str) -> None:
    """A stray quote makes one cell of the rows that follow, which would lose them unseen."""
    for cell in row:
        if "\n" in cell and cell.partition("\n")[2].count(separator) >= max(1, len(row) - 1):
            raise InputError(
                f"{place}: a quote opens here and takes in the following rows. Close or remove it."
            )


def sheet_rows(data: bytes, name: str, sheet: str | None) -> Rows:
    """The named sheet of an .xlsx workbook, or else the first of those with the most data."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _limits.FILE_BYTES:
                raise InputError(
                    f"{name}: the workbook unpacks to over {_limits.FILE_BYTES / 1e6:,.0f} MB, "
                    "which is the limit. Save the sheet that you need as CSV."
                )
        with warnings.catch_warnings(action="ignore"):  # about styles and other things not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen, rivals = _choose_sheet(book.worksheets, name, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise _damaged(name) from error
    notes = []
    if sheet is None and len(book.worksheets) > 1:
        notes.append(f"{name}: read sheet {quoted(chosen.title)} of {len(book.worksheets)}.")
    return Rows(name, _sheet_blocks(chosen, name), notes=notes, data_sheets=rivals)


def _damaged(name: str) -> InputError:
    return InputError(
        f"{name}: this is a damaged workbook, or an archive of another kind. "
        "Save the table again as .xlsx or CSV."
    )


def _choose_sheet(sheets: list[Any], name: str, wanted: str | None) -> tuple[Any, list[str]]:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    if wanted is not None:
        for sheet in sheets:
            if key(sheet.title) == key(wanted):
                return sheet, [sheet.title]
        titles = ", ".join(quoted(sheet.title) for sheet in sheets[:20])
        raise InputError(f"{name}: no sheet is named {quoted(wanted)}. Choose from {titles}.")
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    sizes = [
        sum(
            sum(cell is not None for cell in row) > 1
            for row in sheet.iter_rows(max_row=SAMPLE_ROWS, values_only=True)
        )
        for sheet in shown
    ]
    full = [sheet for sheet, size in zip(shown, sizes, strict=True) if size >= 0.9 * max(sizes)]
    return full[0], [sheet.title for sheet in full]


def _sheet_blocks(sheet: Any, name: str) -> Iterator[Block]:
    source = sheet.iter_rows(max_row=None, values_only=True)
    count = 0
    for before in range(0, _SHEET_ROWS, _BLOCK_ROWS):
        try:
            with warnings.catch_warnings(action="ignore"):
                rows = [[_cell_text(cell) for cell in row] for row in islice(source, _BLOCK_ROWS)]
        except Exception as error:  # as in sheet_rows
            raise _damaged(name) from error
        if not rows:
            return
        count += sum(map(len, rows))  # cells far to the right make even blank rows wide
        check_cell_count(count, name)
        yield rows, np.arange(before + 1, before + 1 + len(rows))


def _cell_text(cell: object) -> str:
    """A cell as a CSV would spell it, so that both go through the same rules."""
    if cell is None:
        return ""
    if isinstance(cell, dt.datetime) and cell < dt.datetime(1900, 1, 3):
        cell = cell - dt.datetime(1899, 12, 31)  # a time of day that ran past midnight
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else str(cell)
