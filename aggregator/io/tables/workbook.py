"""A worksheet of an .xlsx workbook, as rows of text."""

import datetime as dt
import io
import unicodedata
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import numpy as np
from pydantic_core import to_json
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.io.tables.cells import key, quoted
from aggregator.io.tables.layout import names_in
from aggregator.io.tables.rows import BLOCK_ROWS, SAMPLE_ROWS, Block, Row, Rows, check_cell_count

_DAY_ZEROS = (dt.datetime(1899, 12, 31), dt.datetime(1904, 1, 1))  # of the two ways to count dates
_LONGEST_CLOCK = dt.timedelta(days=59)


def sheet_rows(data: bytes, name: str, sheet: str | None, expect: Collection[str]) -> Rows:
    """The named sheet of an .xlsx workbook, or else the one with the expected headers or the most data."""
    with _parsing(name):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.FILE_BYTES:
                raise InputError(
                    f"{name}: the workbook unpacks to over {limits.FILE_BYTES / 1e6:,.0f} MB, "
                    "which is the limit. Save the sheet that you need as CSV."
                )
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        titles = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        if sheet is not None and not (titles := [s.name for s in sheets if key(s.name) == key(sheet)][:1]):
            listed = ", ".join(quoted(each.name) for each in sheets[:20])
            raise InputError(f"{name}: no sheet is named {quoted(sheet)}. Choose from {listed}.")
        chosen, rivals = _fullest(book, titles or [each.name for each in sheets], expect)
    check_cell_count(chosen.height * chosen.width, name)
    several = sheet is None and len(sheets) > 1
    notes = [f"{name}: read sheet {quoted(chosen.name)} of {len(sheets)}."] * several
    return Rows(name, _sheet_blocks(chosen, name), notes=notes, data_sheets=rivals)


@contextmanager
def _parsing(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the parser's Rust code is no Exception
        if "Cell limit" in str(error):
            check_cell_count(limits.TABLE_CELLS + 1, name)
        raise InputError(
            f"{name}: this is a damaged workbook, or an archive of another kind. "
            "Save the table again as .xlsx or CSV."
        ) from error


def _fullest(
    book: CalamineWorkbook, titles: list[str], expect: Collection[str]
) -> tuple[CalamineSheet, list[str]]:
    """The first of the fullest sheets, and the titles of them all."""
    keys, scores = {key(name) for name in expect}, []
    for title in titles:
        sheet = book.get_sheet_by_name(title, load_merged_cells=False)
        top = [_texts(row) for row in islice(sheet.iter_rows(), SAMPLE_ROWS)]
        named = max((names_in(row, keys) for row in top), default=0)
        scores.append((named, sum(sum(map(bool, row)) > 1 for row in top)))
    named, size = max(scores)
    full = [title for title, score in zip(titles, scores, strict=True) if score >= (named, 0.9 * size)]
    if sheet.name != full[0]:
        sheet = book.get_sheet_by_name(full[0], load_merged_cells=False)
    return sheet, full


def _sheet_blocks(sheet: CalamineSheet, name: str) -> Iterator[Block]:
    source, before = sheet.iter_rows(), 0
    _, left = sheet.start or (0, 0)  # empty columns, kept so that positions count from column A
    while True:
        with _parsing(name):
            columns = [_texts(column) for column in zip(*islice(source, BLOCK_ROWS), strict=True)]
        if not columns:
            return
        margin = [[""] * len(columns[0])] * left
        rows = [*map(list, zip(*margin, *columns, strict=True))]
        yield rows, np.arange(before + 1, (before := before + len(rows)) + 1)


def _texts(cells: Sequence[object]) -> Row:
    """Cells as a CSV would spell them, so that both go through the same rules."""
    if {*map(type, cells)} == {float}:  # this encoder spells numbers several times as fast as Python does
        return (to_json(cells).decode()[1:-1] + ",").replace(".0,", ",").split(",")[:-1]
    return [repr(cell).removesuffix(".0") if type(cell) is float else _text(cell) for cell in cells]


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell)
    if isinstance(cell, dt.date):
        cell = moment = cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
        for zero in _DAY_ZEROS:
            if zero <= moment < zero + _LONGEST_CLOCK:
                cell = moment - zero  # a time of day that ran past midnight
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell)
