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
    r".*(time|zeit|epoch|elapsed|date|datum|changed).*|t?(|m?s|sec(ond)?s?|min(ute)?s?|h|hours?|days?)"
)
PARTS_CURE = "If several columns make up the time, call them year, month, day (or doy), hour and minute."
_UTC = re.compile(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([-+−–]) ?(\d\d?)(?::?(\d\d)|[.,](\d+))?)?")
# What brackets may say of a part of the time. Any other unit shows that the column is none.
_OF_A_CLOCK = re.compile(r"(?i)[(\[] ?((utc|gmt|local).*|[a-z]{1,3}t|[\dymdhs:/. -]+|min)[)\]]")
_PLAIN_CLOCKS = ("time", "hour", "hourending", "hourbeginning", "he")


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
    if not dates and (named := table.find("date", "yyyymmdd")) is not None and named not in clocks:
        dates = [named]
    parts = _sound_parts(table, [c for c, kind in enumerate(kinds) if kind == "number"], dates)
    date = (full or dates)[:1] or _first_of(parts, "year month day", "year day_of_year", "month day")
    plain = "clock" in parts and key(table.headers[parts["clock"]]) == "time"
    clock = clocks[:1] or _first_of(
        parts, "hour minute second", "hour minute", *["clock"] * plain, "hour", "clock"
    )
    if not (dates or clocks):
        named = table.find(*_TIME_NAMES)
        counting = [named] if named is not None else [] if date and "year" in parts else _by_running_on(table)
        # A time of day falls at midnight, and a count from the start never does.
        if not date or (counting and not _falls(table, counting[0])):
            return counting
    return date + [column for column in clock if column not in date]


def _sound_parts(table: Table, numbers: list[int], dates: list[int]) -> dict[str, int]:
    """`HR` may be a humidity, and `Min` a minimum. They divide a day or an hour only if rows share one."""

    def shared(column: int) -> bool:
        cells = table.text(column)
        return bool(len(cells) < 2 or np.mean(cells[1:] == cells[:-1]) > 0.3)

    parts = parts_of(table, numbers)
    for part in ("hour", "clock"):
        if (
            dates
            and part in parts
            and key(table.names[parts[part]]) not in _PLAIN_CLOCKS
            and not shared(dates[0])
        ):
            del parts[part]
    unsure = parts.keys() >= {"hour", "minute"} and key(table.names[parts["minute"]]) != "minute"
    if unsure and not shared(parts["hour"]) and len(set(table.text(parts["minute"])[:500].tolist())) > 1:
        del parts["minute"]
    return parts


def parts_of(table: Table, columns: Iterable[int]) -> dict[str, int]:
    """Which of these columns is the year, the hour and so on, by its name."""
    found: dict[str, int] = {}
    for column in columns:
        name = key(_OF_A_CLOCK.sub("", table.headers[column]))
        for part in (part for part, pattern in _PARTS.items() if re.fullmatch(pattern, name)):
            found.setdefault("minute" if name == "mm" and part in found else part, column)
    return found


def marks_ends(table: Table, columns: Iterable[int]) -> bool:
    """Whether their headers say that each row's time is the end of its interval."""
    return any(re.search("ending|^end|end(utc)?$|^he$", key(table.headers[c])) for c in columns)


def stated_offset_s(table: Table, columns: Iterable[int]) -> float | None:
    """From UTC, if a header gives one, as `time (UTC)` and `Hour (GMT+1)` do."""
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", " ".join(table.headers[c] for c in columns))
    if not (found := _UTC.search(text)) or (not found[1] and re.search(r"(?i)local|\bnot\b|offset", text)):
        return None
    hours = float(f"{found[2] or 0}.{found[4] or 0}") + int(found[3] or 0) / 60
    return None if hours > 14 else round(3600 * hours) * (1.0 if found[1] in (None, "+") else -1.0)


def _moves(later: Texts, middle: Texts) -> bool:
    """Whether a column's time of day changes, which may take a while where many series share each time."""
    return len(set(middle.tolist())) > 2 or len({cell[-8:] for cell in later.tolist() if cell}) > 2


def _falls(table: Table, column: int) -> bool:
    return table.kind(column) == "number" and bool((np.diff(table.numbers(column)) < 0).any())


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
