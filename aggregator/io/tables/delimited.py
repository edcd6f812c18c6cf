"""Delimited text as rows, at whichever separator it uses."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.io.tables.cells import is_typed, kind_of
from aggregator.io.tables.rows import BLOCK_ROWS, SAMPLE_ROWS, Block, Row, Rows


def text_rows(text: str, name: str) -> Rows:
    """Split text at whichever of tabs, semicolons, bars, commas or spaces it uses."""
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
        typed = sum(map(len, filter(is_typed, cells)))
        score = (round(typed / (sum(map(len, cells)) + 1e-9), 2), max(widths.values()))
        if score > best_score:
            best, best_score = separator, score
    words = [word for line in body for word in line.split()]
    if not best_score[1] and len(words) > len(body) and {*map(kind_of, words)} == {"number"}:
        return " "
    return best


def _is_one_column_with_decimal_commas(lines: list[str], body: list[str]) -> bool:
    """Lines such as `-0,25`, under a header of one name or none."""
    if not body or not all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in body):
        return False
    units = {line.strip().split(",")[0] for line in body}  # times would all differ
    is_small = units <= {"0", "-0", "1", "-1"}
    if "," not in lines[0]:
        return is_small or len(units) < len(body)
    return is_small and len(body) > 4 and kind_of(lines[0].strip()) == "number"


def lines_of(text: str) -> Iterator[str]:
    """Split a megabyte at a time, since StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + (1 << 20)) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _text_blocks(text: str, separator: str, name: str) -> Iterator[Block]:
    if crowded := _crowded_line(text, separator):
        raise InputError(
            f"{name}, line {crowded}: over {limits.TABLE_COLUMNS:,} columns, which is the limit. "
            "Put each sample on a row of its own."
        )
    reader = csv.reader(lines_of(text), delimiter=separator, skipinitialspace=True)
    while True:
        before = reader.line_num
        try:
            rows = list(islice(reader, BLOCK_ROWS))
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
        if text.count(separator, start, end) >= limits.TABLE_COLUMNS:
            return text.count("\n", 0, start) + 1
        probe = end + limits.TABLE_COLUMNS - 1  # no line that long fits between two probes
    return None


def _check_quotes(row: Row, separator: str, place: str) -> None:
    """A stray quote makes one cell of the rows that follow, which would lose them unseen."""
    for cell in row:
        if "\n" in cell and cell.partition("\n")[2].count(separator) >= max(1, len(row) - 1):
            raise InputError(
                f"{place}: a quote opens here and takes in the following rows. Close or remove it."
            )
