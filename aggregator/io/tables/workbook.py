"""A worksheet of an .xlsx workbook, as rows of text."""

import datetime as dt
import io
import unicodedata
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import numpy as np

from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.io.tables.cells import key, quoted
from aggregator.io.tables.layout import names_in
from aggregator.io.tables.rows import BLOCK_ROWS, SAMPLE_ROWS, Block, Rows, check_cell_count

_SHEET_ROWS = 1 << 20


def sheet_rows(data: bytes, name: str, sheet: str | None, expect: Collection[str]) -> Rows:
    """The named sheet of an .xlsx workbook, or else the one with the expected headers or the most data."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.FILE_BYTES:
                raise InputError(
                    f"{name}: the workbook unpacks to over {limits.FILE_BYTES / 1e6:,.0f} MB, "
                    "which is the limit. Save the sheet that you need as CSV."
                )
        with warnings.catch_warnings(action="ignore"):  # about styles and other things not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen, rivals = _choose_sheet(book.worksheets, name, sheet, expect)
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


def _choose_sheet(
    sheets: list[Any], name: str, wanted: str | None, expect: Collection[str]
) -> tuple[Any, list[str]]:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    if wanted is not None:
        for sheet in sheets:
            if key(sheet.title) == key(wanted):
                return sheet, [sheet.title]
        titles = ", ".join(quoted(sheet.title) for sheet in sheets[:20])
        raise InputError(f"{name}: no sheet is named {quoted(wanted)}. Choose from {titles}.")
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    keys, scores = {key(name) for name in expect}, []
    for sheet in shown:
        top = [[*map(_cell_text, row)] for row in sheet.iter_rows(max_row=SAMPLE_ROWS, values_only=True)]
        named = max((names_in(row, keys) for row in top), default=0)
        scores.append((named, sum(sum(map(bool, row)) > 1 for row in top)))
    named, size = max(scores)
    full = [sheet for sheet, score in zip(shown, scores, strict=True) if score >= (named, 0.9 * size)]
    return full[0], [sheet.title for sheet in full]


def _sheet_blocks(sheet: Any, name: str) -> Iterator[Block]:
    source = sheet.iter_rows(max_row=None, values_only=True)
    count = 0
    for before in range(0, _SHEET_ROWS, BLOCK_ROWS):
        try:
            with warnings.catch_warnings(action="ignore"):
                rows = [[_cell_text(cell) for cell in row] for row in islice(source, BLOCK_ROWS)]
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
