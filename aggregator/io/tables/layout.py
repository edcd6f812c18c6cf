"""Which rows at the top of a table are titles, which is the header, and where the data begins."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise, takewhile
from statistics import median_low

from aggregator.io.tables.cells import Kind, is_day_number, is_missing, is_typed, key, kind_of
from aggregator.io.tables.rows import Row

_UNIT = re.compile(
    r"[\[(].*[\])]|[°º]\s?[cf]|deg\.? ?[cf]|[cfks%-]|[km]?(w|wh|va|var)|sec|ms|min|h|hz|p\.?u\.?"
    r"|units?|kg|m|mm|[\w°²³^]{1,4}/[\w°²³^]{1,3}|[ymdhs]{2,4}([-/.: ][ymdhs]{2,4})+|utc|℃|℉"
    r"|ts|celsius|fahrenheit|kelvin|volts?",
    re.IGNORECASE,
)
_AVERAGING = re.compile(
    r"(?i)avg|average|mean|smp|sample|inst|min|max|tot|total|sum|std|med|wvc|tm[nx]|sm[mx]"
)


@dataclass(frozen=True)
class Layout:
    """Positions among the non-blank rows."""

    header: int | None
    units: int | None
    first_data: int


def find_layout(rows: list[Row], expect: Collection[str] = ()) -> Layout:
    """Find the header: by the names expected in it, or as the row unlike the data below it."""
    kinds = _column_kinds(rows)
    header = _row_naming(rows, {key(name) for name in expect})
    if header is None and kinds:
        first = next((i for i, row in enumerate(rows) if _is_data(row, kinds)), len(rows))
        header = _header_among(rows[: max(first, _first_whole(rows, kinds))], kinds)
        if header is None:
            while first and _votes(rows[first - 1], kinds)[0]:
                first -= 1  # a damaged first row is data, to be complained about
            return Layout(None, None, first)
    elif header is None:
        widths = [sum(map(bool, row)) for row in rows]
        header = next(i for i, width in enumerate(widths) if width >= widths[-1])
    below = list(takewhile(lambda at: _describes(rows[at]), range(header + 1, len(rows))))[:2]
    return Layout(header, next((at for at in below if _is_units(rows[at])), None), header + 1 + len(below))


def _row_naming(rows: list[Row], names: set[str]) -> int | None:
    counts = [names_in(row, names) for row in rows]
    return counts.index(max(counts)) if any(counts) else None


def names_in(row: Row, names: set[str]) -> int:
    """How many of these keys a row holds; 0 for a lone one, or for a title such as `Date:,2024-01-31`."""
    count = len(names.intersection(map(key, row))) if names else 0
    return count if count > 1 and count > sum(map(is_typed, row)) else 0


def _column_kinds(rows: list[Row]) -> dict[int, Kind]:
    """The columns that mostly hold numbers, dates or clock times, judged by the later rows."""
    seen: dict[int, Counter[Kind]] = {}
    for row in rows[len(rows) // 2 :]:
        for column, cell in enumerate(row):
            if (kind := kind_of(cell)) != "empty":
                seen.setdefault(column, Counter())[kind] += 1
    usual = {column: counts.most_common(1)[0][0] for column, counts in seen.items()}
    return {column: kind for column, kind in usual.items() if kind != "text"}


def _votes(row: Row, kinds: dict[int, Kind]) -> tuple[int, int]:
    """How many cells are like their column, and how many unlike it."""
    if _is_day_numbers(row):
        return 0, len(row)
    found = [(kind_of(cell), kinds[column]) for column, cell in enumerate(row) if column in kinds]
    like = sum(kind == usual for kind, usual in found)
    return like, sum(kind != "empty" for kind, _ in found) - like


def _is_data(row: Row, kinds: dict[int, Kind]) -> bool:
    like, unlike = _votes(row, kinds)
    return like > unlike and 2 * len(row) > max(kinds)


def _first_whole(rows: list[Row], kinds: dict[int, Kind]) -> int:
    """The first row as full of data as most are. A title with a date or a number in it falls short."""
    likes = [_votes(row, kinds)[0] for row in rows]
    usual = median_low(likes[len(rows) // 2 :])
    return next(i for i, like in enumerate(likes) if like >= usual)


def _is_day_numbers(row: Row) -> bool:
    """The header of a sheet with a column a day, whose dates have lost their format."""
    days = [cell for cell in row[1:] if cell]
    if not days or is_typed(row[0]) or not all(map(is_day_number, days)):
        return False
    return all(float(later) - float(day) == 1 for day, later in pairwise(days))


def _header_among(rows: list[Row], kinds: dict[int, Kind]) -> int | None:
    """The last row above the data that names most of its columns."""
    wanted = set(kinds) - {0} or {0}  # the first column often goes unnamed
    partial = None
    for index in reversed(range(len(rows))):
        row = rows[index]
        like, unlike = _votes(row, kinds)
        if like and (2 * like >= unlike or is_typed(row[0])):
            if index == len(rows) - 1 and 0 in kinds and kind_of(row[0]) == "text":
                partial = index  # as in `time,2020`, unless there is a better one above
            continue
        filled_above = (sum(map(bool, above)) for above in rows[:index][-2:])
        if _describes(row) and max(filled_above, default=-1) >= sum(map(bool, row)):
            continue
        named = sum(column < len(row) and not is_missing(row[column]) for column in wanted)
        if 2 * named > len(wanted):
            return index
        if partial is None and named and len(row) > 1 and not row[0].startswith("#"):
            partial = index
    return partial


def _describes(row: Row) -> bool:
    """Whether a row below a header gives the columns' units, or how a logger averaged them."""
    return _is_units(row) or (not row[0] and _mostly(_AVERAGING, row))


def _is_units(row: Row) -> bool:
    """Campbell's loggers begin that row with TS, the unit of a time stamp, and RN, that of a row's number."""
    return _mostly(_UNIT, row) or [cell.upper() for cell in row[:2]] == ["TS", "RN"]


def _mostly(pattern: re.Pattern[str], row: Row) -> bool:
    filled = [cell for cell in row if cell]
    fitting = sum(len(cell) < 30 and bool(pattern.fullmatch(cell)) for cell in filled)
    return 2 * fitting > len(filled) and not any(map(is_typed, filled))
