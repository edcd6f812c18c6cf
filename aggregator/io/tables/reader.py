"""The one reader of tables: CSV in any dialect, .xlsx, and lines of JSON."""

import re
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from aggregator.core import limits
from aggregator.core.arrays import Ints
from aggregator.core.errors import InputError, counted
from aggregator.io.tables.cells import TEXT, Texts, decimal_marks, key, kind_of, unit_of_cells
from aggregator.io.tables.decoding import decode, read_bytes
from aggregator.io.tables.delimited import text_rows
from aggregator.io.tables.json_lines import is_json, json_rows
from aggregator.io.tables.layout import find_layout
from aggregator.io.tables.parts import REMARKS, TITLE_ROWS, in_parts
from aggregator.io.tables.rows import SAMPLE_ROWS, Block, Row, Rows, check_cell_count
from aggregator.io.tables.table import Table
from aggregator.io.tables.trace import trace
from aggregator.io.tables.workbook import sheet_rows

_ZONE = re.compile(r"(?i)(?<![a-z])(utc|gmt|time ?zone)(?![a-z])")
_SUMMARY = re.compile("(grand)?totals?|gesamt|sum(me)?|average|mean|mittelwert|min(imum)?|max(imum)?|count")
_FOOTER = "{}: left out the totals or remarks from line {} on."


class _Misshapen(InputError):
    """A fault of one of a file's tables, which matters only if that is the one wanted."""


def read_table(
    path: str | Path, *, sheet: str | None = None, expect: Collection[str] = (), like: str = ""
) -> Table:
    """Read a table. `expect` lists likely headers, which helps where most columns are text.

    Of several in a file, it is the one with most of those headers, then one with a header that
    matches the pattern `like`, and then the longest.
    """
    source, telling = _open(path, sheet, expect), set(map(key, expect)) - {"time", "date", "timestamp"}
    best: Table | InputError = InputError(f"{source.name}: the file is empty. Export the data again.")
    best_rank, spans, chosen, notes, zones = (0, False, 0), list[Ints](), 0, [], []
    for number, numbered in groupby(in_parts(source.blocks), lambda each: each[0]):
        lines: list[Ints] = []
        blocks = _noting_lines(numbered, lines)
        top, top_lines = _top(blocks)
        if top and number == REMARKS:
            notes.append(_FOOTER.format(source.name, top_lines[0]))
        elif top:
            table: Table | InputError
            try:
                table = _table(replace(source, blocks=blocks, notes=[]), top, top_lines, expect)
            except _Misshapen as error:
                table = error
                deque(blocks, maxlen=0)
            spans.append(np.concatenate(lines))
            words = {key(cell) for row in top[:TITLE_ROWS] for cell in row}
            rank = len(telling & words), any(re.search(like, word) for word in words), len(spans[-1])
            if rank > best_rank or (rank == best_rank and len(spans[-1]) <= TITLE_ROWS):
                best, best_rank, chosen = table, rank, len(spans) - 1
            titles = zip(top[:TITLE_ROWS], top_lines, strict=False)
            zones += [line for row, line in titles if _ZONE.search(" ".join(row))]
    if isinstance(best, InputError):
        raise best
    notes = source.notes + best.notes + notes + _left_out(source.name, spans, chosen)
    zone_line = next((line for line in zones if line < best.lines[0] - 1), None)
    best = replace(best, notes=notes, zone_line=zone_line)
    trace(best)
    return best


def read_sheets(path: str | Path, expect: Collection[str]) -> Table:
    """As `read_table`, and below that any other sheets with the same columns, such as a year's months."""
    first = read_table(path, expect=expect)
    later = (read_table(path, sheet=name, expect=expect) for name in first.data_sheets[1:])
    if len(parts := [first, *(each for each in later if each.headers == first.headers)]) == 1:
        return first
    cells, lines = _joined([each.cells for each in parts]), np.concatenate([each.lines for each in parts])
    return replace(first, cells=cells, lines=lines, notes=[f"{first.name}: joined {len(parts)} sheets."])


def _noting_lines(numbered: Iterator[tuple[int, Block]], lines: list[Ints]) -> Iterator[Block]:
    for _, block in numbered:
        lines.append(block[1])
        yield block


def _left_out(name: str, spans: list[Ints], chosen: int) -> list[str]:
    """A header and one row above the table, such as a site's coordinates, is only its title."""
    texts = [f"{lines[0]} to {lines[-1]}" for lines in spans]
    others = [texts[k] for k, lines in enumerate(spans) if k > chosen or (k < chosen and len(lines) > 2)]
    return [
        f"{name}: holds several tables. That on lines {texts[chosen]} was read, and the rest, on lines "
        f"{', '.join(others[:9])}{', ...' * (len(others) > 9)}, left out. To read another, name one of its "
        "columns, or save it in a file of its own."
    ] * bool(others)


def _table(rows: Rows, top: list[Row], top_lines: list[int], expect: Collection[str]) -> Table:
    layout = find_layout(top[:SAMPLE_ROWS], expect)
    body = top[layout.first_data :]
    if not body:
        raise _Misshapen(f"{rows.name}: there are no rows of data below the header.")
    names = [] if layout.header is None else list(top[layout.header])
    if names[:1] == ["#"] and rows.separator == " ":
        del names[0]  # as numpy.savetxt writes a header
    if names and rows.separator in ("\t", " ") and _has_row_names(body[:SAMPLE_ROWS], len(names)):
        names.insert(0, "")
    if rows.separator == " " and len(names) < min(map(_used, body[:SAMPLE_ROWS])):
        names = []  # a title, such as Modelica's `double data(600,4)`
    has_header, width = bool(names), _width(names, body[:SAMPLE_ROWS])
    names = (names + [""] * width)[:width]
    units = ([] if layout.units is None else top[layout.units]) + [""] * width
    first = (body, np.array(top_lines[layout.first_data :]))
    cells, lines, short = _gather(rows, chain([first], rows.blocks), names, has_header)
    cells, lines = _trimmed(cells, lines, names, rows)
    if rows.separator and (short := [line for line in short if line <= lines[-1]]):
        rows.notes.append(
            f"{rows.name}: the last cells are missing in {counted(len(short), 'row')}, first on line "
            f"{short[0]}. They count as empty."
        )
    names = names[: cells.shape[1]]
    own_units = [unit_of_cells(column) for column in cells[:: 1 + len(cells) // 100].T.tolist()]
    marks = decimal_marks(cell for row in body[:SAMPLE_ROWS] for cell in row)
    return Table(
        name=rows.name,
        headers=[*map(_with_unit, map(_with_unit, names, units), own_units)],
        names=names,
        has_header=has_header,
        notes=rows.notes,
        cells=cells,
        lines=lines,
        data_sheets=rows.data_sheets,
        separator=rows.separator,
        _decimal_marks=marks if rows.separator else marks | {"."},
    )


def _open(path: str | Path, sheet: str | None, expect: Collection[str]) -> Rows:
    data, name = read_bytes(path), Path(path).name
    if data.startswith(b"PK\x03\x04"):
        return sheet_rows(data, name, sheet, expect)
    text, notes = decode(data, name)
    if text.count("\n") > limits.TABLE_ROWS:
        raise InputError(
            f"{name}: the file has over {limits.TABLE_ROWS:,} lines, which is the limit. "
            "Cut it down to the part that you need."
        )
    rows = json_rows(text, name) if is_json(text) else text_rows(text, name)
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


def _has_row_names(body: list[Row], named: int) -> bool:
    """R numbers the rows of a table, and gives that column no place in the header."""
    return all(_used(row) == named + 1 and row[0] == str(number) for number, row in enumerate(body, 1))


def _width(names: Row, body: list[Row]) -> int:
    """Columns up to the last that has a name or, within the header's reach, data."""
    if not names:
        return max(map(len, body))
    return max(_used(names), min(max(map(_used, body)), len(names)))


def _used(row: Row) -> int:
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)


def _trimmed(cells: Texts, lines: Ints, names: Row, source: Rows) -> tuple[Texts, Ints]:
    """Without unnamed empty columns at the right, or totals and remarks at the foot."""
    while cells.shape[1] > max(1, _used(names)) and (cells[:, -1] == "").all():
        cells = cells[:, :-1]
    end, model = len(cells), cells[max(len(cells) // 2 - 1, 0)].tolist()
    fewest = max(2, len(cells) // 2, len(cells) - TITLE_ROWS)
    while end > fewest and _is_footer(cells[end - 1].tolist(), model):
        end -= 1
    if end < len(cells):
        source.notes.append(_FOOTER.format(source.name, lines[end]))
    return cells[:end], lines[:end]


def _is_footer(row: Row, model: Row) -> bool:
    """`model` is a row of data. A load may be called Total, or have letters where others have numbers."""
    filled, usual = [cell for cell in row if cell], kind_of(model[0])
    if _SUMMARY.fullmatch(key(filled[0])):
        files, own = (sum(bool(re.search(r"\.[a-z]{3,5}$", cell)) for cell in each) for each in (model, row))
        return (bool(row[0]) and (usual != "text" or row[1:2] == [""])) or own < files
    if len(filled) > 1 or sum(map(bool, model)) < 2:
        return usual in ("date", "clock") and kind_of(row[0]) == "text" and not re.match(r"\d", row[0])
    is_sentence = kind_of(filled[0]) == "text" and (" " in filled[0] or usual != "text")
    return is_sentence or (not row[0] and usual != "empty")


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("[]() -")
    known = not unit or key(unit).startswith("unit") or re.search(rf"(?i)[(\[]{re.escape(unit)}[)\]]$", name)
    return name if known or kind_of(name) == "date" else f"{name} ({unit})".strip()


def _gather(
    source: Rows, blocks: Iterator[Block], names: Row, has_header: bool
) -> tuple[Texts, Ints, list[int]]:
    """All rows at one width, without blank ones and repeats of the header; their lines; the short ones'."""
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
    if not sum(map(len, lines)):
        raise _Misshapen(f"{source.name}: there are no rows of data below the header.")
    return _joined(parts), np.concatenate(lines), short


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
            raise _Misshapen(
                f"{source.name}, line {numbers[index]}: {len(row)} cells in a table of {width} "
                "columns. Name every column, and put quotes around any cell that holds the "
                f"separator {source.separator!r}, such as a number with a decimal comma."
            )
        else:
            del row[width:]
    return short
