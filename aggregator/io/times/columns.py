"""Which columns of a table hold its times."""

import re
from collections.abc import Iterable

import numpy as np

from aggregator.io.tables.cells import Texts, key
from aggregator.io.tables.columns import chosen
from aggregator.io.tables.table import Table

_TIME_NAMES = ("time", "timestamp", "datetime", "date", "time_s", "seconds")
_PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|mon|mm|monat",
    "day": "day|dy|dd|tag",
    "day_of_year": "doy|dayofyear|jday|julian(day)?",
    "hour": "(hour|hr|hh|stunde)(ending|beginning|of(the)?day)?(utc|[a-z]{2}t)?|he",
    "minute": "minute|min|mi|mn",
    "second": "second|sec|ss",
    "clock": "time(utc|[a-z]{2}t)?|hhmm|hrmn|hourminute|[ecmp][sd]t|utc|gmt",
}
# These could name something else, as T does a temperature, so they count only if their numbers run on.
_MAYBE_TIME = re.compile(
    r".*(time|zeit|epoch|elapsed|date|datum).*|t?(|m?s|sec(ond)?s?|min(ute)?s?|h|hours?|days?)"
)
PARTS_CURE = "If several columns make up the time, call them year, month, day (or doy), hour and minute."
_UTC = re.compile(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([-+])(\d\d?)(?::?(\d\d))?)?")


def chosen_time_columns(table: Table, choice: str | int) -> tuple[list[int], str | None]:
    """The column that a user gave, with any date that goes with its time of day, and its unit."""
    column, unit = chosen(table, choice, "time")
    found = find_time_columns(table)
    return found if column in found else [column], unit


def find_time_columns(table: Table) -> list[int]:
    """One column of times, or those that make up the date and then those that make up the time of day."""
    kinds = [table.kind(column) for column in range(len(table.headers))]
    dates, clocks = ([c for c, kind in enumerate(kinds) if kind == wanted] for wanted in ("date", "clock"))
    middle = table.cells[max(0, len(table) // 2 - 2) :][:5]
    full = [c for c in dates if any(":" in cell for cell in middle[:, c].tolist())]
    # A spreadsheet writes a bare date with a midnight after it, and an export may repeat its own time.
    if moving := [c for c in full if _moves(table.text(c)[len(table) // 2 :][:500], middle[:, c])]:
        return moving[:1]
    parts = parts_of(table, [c for c, kind in enumerate(kinds) if kind == "number"])
    if parts.keys() >= {"hour", "minute"} and not _divides(table, parts["hour"], parts["minute"]):
        del parts["minute"]
    if not dates and (named := table.find("date", "yyyymmdd")) is not None and named not in clocks:
        dates = [named]
    date = (full or dates)[:1] or _first_of(parts, "year month day", "year day_of_year", "month day")
    clock = clocks[:1] or _first_of(parts, "hour minute second", "hour minute", "hour", "clock")
    if (
        not (dates or clocks)
        and (named := table.find(*_TIME_NAMES)) is not None
        and not _is_of_day(table, named)
    ):
        return [named]
    if date or clocks:
        return date + [column for column in clock if column not in date]
    return _by_running_on(table) if (named := table.find(*_TIME_NAMES)) is None else [named]


def parts_of(table: Table, columns: Iterable[int]) -> dict[str, int]:
    """Which of these columns is the year, the hour and so on, by its name."""
    found: dict[str, int] = {}
    for column in columns:
        name = key(re.sub(r"[(\[].*", "", table.headers[column]))
        for part in (part for part, pattern in _PARTS.items() if re.fullmatch(pattern, name)):
            found.setdefault("minute" if name == "mm" and part in found else part, column)
    return found


def marks_ends(table: Table, columns: Iterable[int]) -> bool:
    """Whether their headers say that each row's time is the end of its interval."""
    return any(re.search("ending|^end|end(utc)?$|^he$", key(table.headers[c])) for c in columns)


def stated_offset_s(table: Table, columns: Iterable[int]) -> float | None:
    """From UTC, if a header gives one, as `time (UTC)` and `Hour (GMT+1)` do."""
    if not (
        found := _UTC.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", " ".join(table.headers[c] for c in columns)))
    ):
        return None
    return int(f"{found[1] or ''}1") * (3600.0 * int(found[2] or 0) + 60 * int(found[3] or 0))


def _moves(later: Texts, middle: Texts) -> bool:
    """Whether a column's time of day changes, which may take a while where many series share each time."""
    return len(set(middle.tolist())) > 2 or len({cell[-8:] for cell in later.tolist() if cell}) > 2


def _divides(table: Table, hour: int, minute: int) -> bool:
    """Whether a column holds minutes, and not a minimum: they are all one, or some rows share an hour."""
    hours, minutes = table.text(hour), table.text(minute)
    return bool((hours[1:] == hours[:-1]).mean() > 0.3 if (minutes != minutes[0]).any() else True)


def _is_of_day(table: Table, column: int) -> bool:
    return table.kind(column) == "number" and not (np.abs(table.numbers(column)) > 2400).any()


def _first_of(parts: dict[str, int], *choices: str) -> list[int]:
    whole = (names for names in map(str.split, choices) if parts.keys() >= set(names))
    return [parts[name] for name in next(whole, [])]


def _by_running_on(table: Table) -> list[int]:
    maybe = (c for c, name in enumerate(map(key, table.headers)) if name and _MAYBE_TIME.fullmatch(name))
    return next(([c] for c in maybe if runs_on(table, c)), [])


def runs_on(table: Table, column: int) -> bool:
    """Whether a column holds numbers that nearly always rise, or nearly always fall."""
    if table.kind(column) != "number":
        return False
    steps = np.diff(table.numbers(column))
    return bool(
        max((steps > 0).sum(), (steps < 0).sum()) >= 0.9 * (np.abs(steps) > 0).sum() > 0.45 * len(steps)
    )
