"""Where one table in a file ends, and remarks or another table begin."""

from collections.abc import Iterator

import numpy as np

from aggregator.io.tables.cells import is_typed, kind_of
from aggregator.io.tables.rows import SAMPLE_ROWS, Block, Row

TITLE_ROWS = 20
"""No more rows than this, above a table, are details of its export."""
REMARKS = -1


def in_parts(blocks: Iterator[Block]) -> Iterator[tuple[int, Block]]:
    """Each block with the number of its table, or with `REMARKS` if it is the text at the foot."""
    splitter = _Splitter()
    for rows, lines in blocks:
        if splitter.goes_on(rows):
            yield splitter.part, (rows, lines)
            continue
        sent = [
            each for row, line in zip(rows, lines.tolist(), strict=True) for each in splitter.take(row, line)
        ]
        for part in sorted({part for part, *_ in sent}):
            own = [each for each in sent if each[0] == part]
            yield part, ([row for _, row, _ in own], np.array([line for *_, line in own]))
    if splitter.held:
        yield REMARKS, ([row for row, _ in splitter.held], np.array([line for _, line in splitter.held]))


class _Splitter:
    """Holds back rows of words below the data, until what follows shows what they are.

    Only a row after a blank one, or of another length, is suspected. So a damaged row stays among the data,
    where it is complained about.
    """

    def __init__(self) -> None:
        self.part, self.held = 0, list[tuple[Row, int]]()
        self._headers: list[Row] = []  # the rows of words above this part's data
        self._last: Row = []  # of that data
        self._count, self._after_blank = 0, False

    def goes_on(self, rows: list[Row]) -> bool:
        """The quick path: whether these rows are plainly more of the same."""
        if self.held or self._after_blank or self._count < TITLE_ROWS:
            return False
        if set(map(len, rows)) != {len(self._last)} or not all(map(any, rows)):
            return False
        self._last = rows[-1]
        return True

    def take(self, raw: Row, line: int) -> list[tuple[int, Row, int]]:
        """The rows that are now settled, each with its part and its line."""
        if self.goes_on([raw]):
            return [(self.part, raw, line)]
        after_blank, self._after_blank = self._after_blank, not any(row := [cell.strip() for cell in raw])
        if self._after_blank:
            return []
        if self.held and _heads(header := [cell.strip() for cell in self.held[-1][0]], row):
            if self._is_new(header, row):
                self.part, self._headers, self._count = self.part + 1, [header], 0
        elif (self.held or after_blank or len(row) != len(self._last)) and self._is_foreign(row, after_blank):
            self.held.append((raw, line))
            return []
        if any(map(is_typed, row)):
            self._last, self._count = row, self._count + 1
        elif self._count < TITLE_ROWS:
            self._headers = [*self._headers[-TITLE_ROWS:], row]
        settled, self.held = [*self.held, (raw, line)], []
        return [(self.part, *each) for each in settled]

    def _is_new(self, header: Row, row: Row) -> bool:
        """Above rows like those before, words are a header only if they keep some of the old names."""
        if header in self._headers:
            return False
        alike = [*map(is_typed, row)] == [is_typed(cell.strip()) for cell in self._last]
        return not alike or any(set(filter(None, header)) & set(above) for above in self._headers)

    def _is_foreign(self, row: Row, after_blank: bool) -> bool:
        last = [cell.strip() for cell in self._last]
        if not last or (not is_typed(last[0]) and self._count < TITLE_ROWS) or len(self.held) > SAMPLE_ROWS:
            return False
        here, wordy = dict(enumerate(map(kind_of, row))), not any(map(is_typed, row))
        if times := [c for c, cell in enumerate(last) if kind_of(cell) in ("date", "clock")]:
            return not row[times[0]][0].isdigit() if here.get(times[0]) == "text" else wordy
        # With no times to go by, a row of names could be data, as in a list of edges.
        replaced = all(here.get(c) == "text" for c, cell in enumerate(last) if is_typed(cell))
        reshaped = (replaced and len(row) != len(self._last)) or sum(map(bool, row)) == 1
        return wordy and bool(self.held or (after_blank and reshaped))


def _heads(header: Row, row: Row) -> bool:
    """Whether a row of words is the header of this row of data."""
    filled = [column for column, cell in enumerate(row) if cell]
    typed = sum(map(is_typed, row))
    named = sum(column < len(header) and kind_of(header[column]) == "text" for column in filled)
    return typed >= 2 and named >= max(2, len(filled) - 1) and not any(map(is_typed, header))
