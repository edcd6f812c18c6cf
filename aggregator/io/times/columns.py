"""Which columns of a table hold its times."""

import re
from collections.abc import Iterable
from typing import Literal

import numpy as np

from aggregator.io.tables.cells import Texts, key
from aggregator.io.tables.columns import joined, named
from aggregator.io.tables.roles import TIME
from aggregator.io.tables.table import Table

Mark = Literal["start", "end"]

_TIME_NAMES = ("time", "timestamp", "datetime", "date", "time_s", "seconds")
_PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|mon|mm|monat",
    "day": "day|dy|dd|tag",
    "day_of_year": "doy|dayofyear|jday|julian(day)?",
    "hour": "(delivery|opr|trading)?(hour|hr|hh|stunde)(end|ending|beginning|of(the)?day)?(utc|..t)?|he",
    "interval": "(delivery|settlement|trading)?(interval|period|quarter(hour)?)",
    "minute": "minute|min|mi|mn",
    "second": "second|sec|ss",
    "clock": "time(utc|[a-z]{2}t)?|hhmm|hrmn|hourminute|[ecmp][sd]t|utc|gmt",
}
# These could name something else, as T does a temperature, so they count only if their numbers run on.
_MAYBE_TIME = re.compile(
    r".*(time|zeit|epoch|elapsed|date|datum|changed).*|t?(|m?s|sec(ond)?s?|min(ute)?s?|h|hours?|days?)"
)
PARTS_CURE = "If several columns make up the time, join their names, as DATE+HOUR."
# What brackets may say of a part of the time. Any other unit shows that the column is none.
_OF_A_CLOCK = re.compile(r"(?i)[(\[] ?((utc|gmt|local).*|[a-z]{1,3}t|[\dymdhs:/. -]+|min)[)\]]")
_ENDS = re.compile(r"ending|\bend|(?<!week)ende?(time|date|local|utc|[a-z]{2}t)*\b|\bhe\b|bis$|^to$")
_PLAIN_CLOCKS = ("time", "hour", "hourending", "hourbeginning", "he")


def chosen_time_columns(table: Table, choice: str | int | None) -> tuple[list[int], str | None]:
    """Those that a user gave, with any date that goes with their time of day, and any unit given."""
    found = find_time_columns(table)
    if choice is None or (":" not in str(choice) and len(joined(table, str(choice))) > 1):
        return found if choice is None else joined(table, str(choice)), None
    column = named(table, TIME, choice)
    return found if column.index in found else [column.index], column.unit if column.given else None


def find_time_columns(table: Table) -> list[int]:
    """One column of times, or those that make up the date and then those that make up the time of day."""
    dates, clocks = table.columns_of("date"), table.columns_of("clock")
    if moving := moving_columns(table):
        return moving[:1]
    full = [c for c in dates if ":" in "".join(table.text(c)[len(table) // 2 :][:5].tolist())]
    if not dates and (day := table.find("date", "yyyymmdd")) is not None and day not in clocks:
        dates = [day]
    parts = _sound_parts(table, dates)
    date = (full or dates)[:1] or _first_of(parts, "year month day", "year day_of_year", "month day")
    plain = "clock" in parts and key(table.headers[parts["clock"]]) == "time"
    usual = ("hour minute second", "hour minute", *["clock"] * plain, "hour interval", "hour", "clock")
    clock = clocks[:1] or _first_of(parts, *usual, "interval")
    if not (dates or clocks):
        called = table.find(*_TIME_NAMES)
        counting = (
            [called] if called is not None else [] if date and "year" in parts else _by_running_on(table)
        )
        # A time of day falls at midnight, and a count from the start never does.
        if not date or (counting and not _falls(table, counting[0])):
            return counting
    return date + [column for column in clock if column not in date]


def _sound_parts(table: Table, dates: list[int]) -> dict[str, int]:
    """`HR` may be a humidity, and `Min` a minimum. They divide a day or an hour only if rows share one."""

    def shared(column: int) -> bool:
        cells = table.text(column)
        return bool(len(cells) < 2 or np.mean(cells[1:] == cells[:-1]) > 0.3)

    parts = parts_of(table, table.columns_of("number"))
    for part in parts.keys() & {"hour", "clock"}:
        if dates and key(table.names[parts[part]]) not in _PLAIN_CLOCKS and not shared(dates[0]):
            del parts[part]
    unsure = parts.keys() >= {"hour", "minute"} and key(table.names[parts["minute"]]) != "minute"
    if unsure and not shared(parts["hour"]) and len(set(table.text(parts["minute"])[:500].tolist())) > 1:
        del parts["minute"]
    if "interval" in parts:  # it must count the parts of an hour or a day, and not give their length
        counts = set(table.text(parts["interval"])[:100_000].tolist()) - {"0"}
        if counts != {*map(str, range(1, len(counts) + 1))} or len(counts) < (2 if "hour" in parts else 23):
            del parts["interval"]
    return parts


def parts_of(table: Table, columns: Iterable[int]) -> dict[str, int]:
    """Which of these columns is the year, the hour and so on, by its name."""
    found: dict[str, int] = {}
    for column in columns:
        name = key(_OF_A_CLOCK.sub("", table.headers[column]))
        for part in (part for part, pattern in _PARTS.items() if re.fullmatch(pattern, name)):
            found.setdefault("minute" if name == "mm" and part in found else part, column)
    return found


def mark_of(table: Table, columns: list[int]) -> Mark | None:
    """Which side of its interval each row's time is, if the table says."""
    names = " ".join(key(table.headers[column]) for column in columns)
    if " - " in table.text(columns[-1])[0]:
        return "start"
    counted = len(columns) > 1 and "interval" in parts_of(table, columns[-1:])
    if counted or _ENDS.search(names):
        return "end"
    return "start" if re.search("start|begin|from|von$", names) else None


def moving_columns(table: Table) -> list[int]:
    """Those whose date and time change. A bare date may have a midnight, and an export its own time."""

    def moves(cells: Texts) -> bool:
        middle = cells[max(0, len(cells) // 2 - 2) :]
        sample = " ".join([*middle[:500].tolist(), *cells[:: 1 + len(cells) // 199].tolist()])
        clocks = set(re.findall(r"(?<![-+:\d])\d+:[\d:]+", sample))
        return bool(clocks) and max(len(clocks), len(set(middle[:5].tolist()))) > min(2, len(cells) - 1)

    return [column for column in table.columns_of("date") if moves(table.text(column))]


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
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    return max(rises, falls) >= 0.9 * (rises + falls) > 0.45 * len(steps)
