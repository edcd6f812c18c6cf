"""The one reader of tables: CSV in any dialect, and .xlsx."""

from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from aggregator._arrays import Ints
from aggregator._errors import InputError
from aggregator.io._delimited import text_rows
from aggregator.io._layout import find_layout
from aggregator.io._rows import SAMPLE_ROWS, Block, Row, Rows, check_cell_count
from aggregator.io._sheets import sheet_rows
from aggregator.io._table import Table
from aggregator.io._text import decode, read_bytes
from aggregator.io._values import TEXT, Texts, decimal_marks, key, kind_of

_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "average", "mean")


def read_table(path: str | Path, *, sheet: str | None = None, expect: Collection[str] = ()) -> Table:
    """Read a table. `expect` lists likely headers, which helps where most columns are text."""
    rows = _open(path, sheet)
    top, top_lines = _top(rows.blocks)
    if not top:
        raise InputError(f"{rows.name}: the file is empty. Export the data again.")
    layout = find_layout(top[:SAMPLE_ROWS], expect)
    body = top[layout.first_data :]
    if not body:
        raise InputError(f"{rows.name}: there are no rows of data below the header.")
    names = [] if layout.header is None else list(top[layout.header])
    if names[:1] == ["#"] and rows.separator == " ":
        del names[0]  # as numpy.savetxt writes a header
    width = _width(names, body[:SAMPLE_ROWS])
    names = (names + [""] * width)[:width]
    units = ([] if layout.units is None else top[layout.units]) + [""] * width
    first = (body, np.array(top_lines[layout.first_data :]))
    cells, lines = _gather(rows, chain([first], rows.blocks), names, layout.header is not None)
    cells, lines = _trimmed(cells, lines, names, rows)
    names = names[: cells.shape[1]]
    marks = decimal_marks(cell for row in body[:SAMPLE_ROWS] for cell in row)
    return Table(
        name=rows.name,
        headers=[_with_unit(name, unit) for name, unit in zip(names, units, strict=False)],
        has_header=layout.header is not None,
        notes=rows.notes,
        cells=cells,
        lines=lines,
        data_sheets=rows.data_sheets,
        _names=names,
        _decimal_marks=marks if rows.separator else marks | {"."},
    )


def _open(path: str | Path, sheet: str | None) -> Rows:
    data, name = read_bytes(path), Path(path).name
    if data.startswith(b"PK\x03\x04"):
        return sheet_rows(data, name, sheet)
    text, notes = decode(data, name)
    rows = text_rows(text, name)
    rows.notes.extend(notes)
    return rows


def _top(blocks: Iterator[Block]) -> tuple[list[Row], list[int]]:
    """Enough non-blank rows to judge the layout by."""
    top, lines = [], []
    for rows, numbers in blocks:
        for row, number in zip(rows, numbers.tolist(), strict=True):
            if any(trimmed := [cell.strip() for cell in row]) and not row[0].startswith("```"):
                top.append(trimmed)
                lines.append(number)
        if len(top) >= SAMPLE_ROWS:
            break
    return top, lines


def _width(names: Row, body: list[Row]) -> int:
    """Columns up to the last that has a name or, within the header's reach, data."""
    if not names:
        return max(map(len, body))
    return max(_used(names), min(max(map(_used, body)), len(names)))


def _used(row: Row) -> int:
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)


def _trimmed(cells: Texts, lines: Ints, names: Row, source: Rows) -> tuple[Texts, Ints]:
    """Without unnamed empty columns at the right, or a row of totals at the foot."""
    while cells.shape[1] > max(1, _used(names)) and (cells[:, -1] == "").all():
        cells = cells[:, :-1]
    if len(cells) > 2 and key(cells[-1, 0]) in _TOTALS:
        above, last = ([kind_of(cell) for cell in row] for row in cells[-2:].tolist())
        if above[0] != "text" or "empty" in last[1:2]:
            source.notes.append(f"{source.name}: left out the totals on line {lines[-1]}.")
            return cells[:-1], lines[:-1]
    return cells, lines


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("[]() -")
    return f"{name} ({unit})".strip() if unit and not key(unit).startswith("unit") else name


def _gather(source: Rows, blocks: Iterator[Block], names: Row, has_header: bool) -> tuple[Texts, Ints]:
    """All rows at one width, without blank ones and repeats of the header."""
    width, parts, lines, short, count = len(names), [], [], [], 0
    for rows, numbers in blocks:
        count += len(rows) * width
        check_cell_count(count, source.name)
        if set(map(len, rows)) != {width}:
            short += _square(rows, numbers, width, source)
        flat = list(map(str.strip, chain.from_iterable(rows)))
        cells = np.array(flat, dtype=TEXT).reshape(len(rows), width)
        keep = (cells != "").any(axis=1) & (cells[:, 0] != "```")
        if has_header and (cells[:, -1] == names[-1]).any():
            keep &= (cells != np.array(names, dtype=TEXT)).any(axis=1)
        parts.append(cells if keep.all() else cells[keep])
        lines.append(numbers[keep])
    if short and source.separator:
        source.notes.append(
            f"{source.name}: {len(short):,} row(s) end early, the first on line {short[0]}. "
            "Their last cells count as empty."
        )
    if not sum(map(len, lines)):
        raise InputError(f"{source.name}: there are no rows of data below the header.")
    return _joined(parts), np.concatenate(lines)


def _joined(parts: list[Texts]) -> Texts:
    """Like np.concatenate, but frees each part once it is copied, which lowers the peak of memory."""
    end = sum(map(len, parts))
    cells = np.empty((end, parts[0].shape[1]), dtype=TEXT)
    while parts:
        part = parts.pop()
        cells[end - len(part) : end] = part
        end -= len(part)
    return cells


def _square(rows: list[Row], numbers: Ints, width: int, source: Rows) -> list[int]:
    """Pad or trim rows in place. Returns the lines of those that were short."""
    short = []
    for index, row in enumerate(rows):
        if len(row) < width:
            if "".join(row).strip(" `\t"):
                short.append(int(numbers[index]))
            row.extend([""] * (width - len(row)))
        elif source.separator and "".join(row[width:]).strip():
            # In a sheet such a cell is a remark in the margin. In text it may have moved the rest.
            raise InputError(
                f"{source.name}, line {numbers[index]}: {len(row)} cells in a table of {width} "
                "columns. Name every column, and put quotes around any cell that holds the "
                f"separator {source.separator!r}, such as a number with a decimal comma."
            )
        else:
            del row[width:]
    return short
