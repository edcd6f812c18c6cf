"""Dates and clock times in text, taken apart a whole column at once.

Cells that differ only in their digits share a shape, such as `9/99/9999 9:99 PM`. Each shape is
matched once, and its digits are then read as arrays. Nothing is inferred cell by cell, so one
column cannot be read half day-first and half month-first.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError
from aggregator.io.tables.cells import TEXT, Texts, is_missing, quoted

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
}
# CST and BST also name zones in China and Bangladesh; one offset for a whole file changes nothing.
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
ZONE_HOURS |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11}
ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_DATES = (
    r"(?P<year>9{4})[-/.](?P<month>99?)[-/.](?P<day>99?)",
    r"(?P<year>9{4})(?P<month>99)(?P<day>99)",
    r"(?P<either>99?)(?P<mark>[-/.]) ?(?P<other>99?)[-/.] ?(?P<year>9{4}|99)",
    r"(?P<day>99?)\.?[- /]?(?P<name>[a-z]{3,9})\.?[- /]?(?P<year>9{4}|99)",
    r"(?P<name>[a-z]{3,9})\.?[- ]+(?P<day>99?),?[- ](?P<year>9{4})",
)
_CLOCK = (
    r"(?P<hour>9{1,4}?)(?:(?::|(?<=[t :_]99))(?P<minute>99)"
    r"(?:(?::|(?<=9999))(?P<second>99)(?:[.,](?P<fraction>9{1,9}))?)?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:\(?(?P<zone>[a-z]{1,4})\)?)?"
    r" ?(?:(?P<sign>[-+])(?P<zone_h>99?)(?::?(?P<zone_min>99))?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_FORMS = [re.compile(f"{_WEEKDAY}{date}(?:(?:[t_:]|; *|,? +){_CLOCK})?") for date in _DATES]
_FORMS.append(re.compile(f"(?:(?P<days>9{{1,4}}) days?,? )?{_CLOCK}"))
_LONGEST = 60
# The day on which each month begins, counted from 1970.
_FIRST_DAYS = np.arange("1700-01", "2201-02", dtype="datetime64[M]").astype("datetime64[D]").astype(np.int64)
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Stamps:
    """The parts of each cell. Where day and month could be either, they are held month first."""

    year: Ints  # 0 where a cell has no date
    month: Ints
    day: Ints
    either_order: Bools
    dotted: Bools
    clock_s: Floats  # NaN where a cell has no clock time
    offset_s: Floats  # from UTC; NaN where a cell gives none

    def possible_dates_s(self, date_order: str | None) -> list[Floats]:
        """The distinct ways, month first before day first, in which every cell is a date."""
        orders = [date_order == "dmy"] if date_order else [True] if self.dotted.any() else [False, True]
        found = [dates_s for dates_s in map(self.dates_s, orders) if not np.isnan(dates_s).any()]
        return found[:1] if len(found) == 2 and np.array_equal(found[0], found[1]) else found

    def dates_s(self, day_first: bool) -> Floats:
        """Midnight of each date in seconds since 1970; NaN where there is no such date."""
        # Dates come in long runs, so each run is worked out once.
        parts = (self.year, self.month, self.day, self.either_order)
        changed = np.logical_or.reduce([part[1:] != part[:-1] for part in parts])
        heads = np.flatnonzero(np.r_[True, changed])
        month, day, swap = self.month[heads], self.day[heads], self.either_order[heads] & day_first
        dates_s = civil_s(self.year[heads], np.where(swap, day, month), np.where(swap, month, day))
        return np.repeat(dates_s, np.diff(heads, append=len(self.year)))


def civil_s(year: Ints | int, month: Ints | int, day: Ints | int) -> Floats:
    """Midnight of each date in seconds since 1970; NaN where there is no such date."""
    valid = (year >= 1700) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    index = np.where(valid, (np.asarray(year, np.int64) - 1700) * 12 + month - 1, 0)
    days = _FIRST_DAYS[index] + day - 1
    return np.where(valid & (days < _FIRST_DAYS[index + 1]), days * DAY_S, np.nan)


def nominal_s(month: Ints, day: Ints, clock_s: Floats) -> Floats:
    """Times for dates that have no year, or whose years mean nothing. December runs on into January."""
    later = np.cumsum(np.diff(month, prepend=month[:1]) < -6)
    leap = (month == 2) & (day == 29) & (clock_s > 0)  # its 00:00 may only end the 28th
    year = later + (2000 - later[leap.argmax()] if leap.any() else 2001)
    possible = ~np.isnan(civil_s(2000, month, day))
    return np.where(possible, civil_s(year, month, 1) + (day - 1) * DAY_S + clock_s, np.nan)


def parse_stamps(cells: Texts, where: Callable[[int], str]) -> Stamps:
    """Take each cell apart. `where` names a row for a message."""
    size = len(cells)
    year, month, day = np.zeros((3, size), dtype=np.int16)
    either, dotted = np.zeros((2, size), dtype=bool)
    stamps = Stamps(year, month, day, either, dotted, np.full(size, np.nan), np.full(size, np.nan))
    for start in range(0, size, _BLOCK):
        codes = _ascii_codes(cells[start : start + _BLOCK])
        digit = (codes >= ord("0")) & (codes <= ord("9"))
        shapes = np.where(digit, np.uint8(ord("9")), codes).view(f"S{codes.shape[1]}").ravel()
        for members in _groups(shapes):
            shape = shapes[members[0]].decode().lower()
            if is_missing(shape):
                continue
            form = _match(shape)
            bad = members if form is None else members[_fill(stamps, start + members, form, codes[members])]
            if len(bad):
                row = start + int(bad[0])
                raise InputError(
                    f"{where(row)} is {quoted(cells[row])}, which is not a date or a time. "
                    "Write it like 2024-01-31 09:00:00."
                )
    return stamps


def _ascii_codes(cells: Texts) -> np.ndarray:
    """A matrix of bytes, a row for each cell. Overlong cells are cut, and match no form."""
    width = int(np.clip(np.strings.str_len(cells).max(), 1, _LONGEST))
    try:
        fixed = cells.astype(f"S{width}")
    except (UnicodeEncodeError, TypeError):
        # Full-width digits, or the narrow space that newer systems put before AM.
        plain = [unicodedata.normalize("NFKC", cell[:_LONGEST]) for cell in cells.tolist()]
        fixed = np.array([cell.encode("ascii", "backslashreplace")[:_LONGEST] for cell in plain])
    return fixed.view(np.uint8).reshape(len(cells), -1)


def _groups(shapes: np.ndarray) -> list[Ints]:
    """The rows of each distinct shape, in order of first appearance."""
    heads = np.flatnonzero(np.r_[True, shapes[1:] != shapes[:-1]])
    labels = np.repeat(np.unique(shapes[heads], return_inverse=True)[1], np.diff(heads, append=len(shapes)))
    order = np.argsort(labels, kind="stable")
    return sorted(np.split(order, np.cumsum(np.bincount(labels))[:-1]), key=lambda rows: rows[0])


@lru_cache(maxsize=1024)
def _match(shape: str) -> re.Match[str] | None:
    start, _, end = shape.partition(" - ")
    if ":" in start and ":" in end:
        shape = start  # an interval counts as its start
    for form in _FORMS:
        if found := form.fullmatch(shape):
            parts = found.groupdict()
            if (parts.get("name") or "may") in _MONTHS and (parts["zone"] or "z") in ZONE_HOURS:
                return found
    return None


def _fill(stamps: Stamps, rows: Ints, form: re.Match[str], codes: np.ndarray) -> Bools:
    """Write the parts of cells of one shape. Returns which have an impossible clock time."""
    parts = {name: text for name, text in form.groupdict().items() if text}

    def number(name: str) -> Ints:
        value = np.zeros(len(rows), dtype=np.int64)
        for position in range(*form.span(name)):
            value = 10 * value + (codes[:, position] - ord("0"))
        return value

    if "year" in parts:
        year = number("year")
        century = np.where(year < 69, 2000, 1900)
        stamps.year[rows] = np.maximum(year, 1) if len(parts["year"]) == 4 else century + year
        if "either" in parts:
            stamps.month[rows], stamps.day[rows] = number("either"), number("other")
            stamps.either_order[rows], stamps.dotted[rows] = True, parts["mark"] == "."
        else:
            stamps.month[rows] = _MONTHS[parts["name"]] if "name" in parts else number("month")
            stamps.day[rows] = number("day")
    if "hour" not in parts:
        return np.zeros(len(rows), dtype=bool)
    hour, minute, second = number("hour"), number("minute"), number("second")
    bad = (minute > 59) | (second > 60)
    if "half" in parts:
        bad |= hour > 12
        hour = hour % 12 + 12 * (parts["half"] == "p")
    elif "year" in parts:
        bad |= hour > 24
    fraction = number("fraction") / 10 ** len(parts.get("fraction", ""))
    hour += 24 * number("days") if "days" in parts else 0
    stamps.clock_s[rows] = 3600 * hour + 60 * minute + second + fraction
    if "zone" in parts or "sign" in parts:
        shift = (3600 * number("zone_h") + 60 * number("zone_min")) * (-1 if parts.get("sign") == "-" else 1)
        stamps.offset_s[rows] = 3600 * ZONE_HOURS[parts.get("zone", "z")] + shift
        bad |= np.abs(stamps.offset_s[rows]) > 15 * 3600
    return bad


def parse_stamp(text: str, what: str) -> Stamps:
    """One date or time that a user typed as the setting `what`."""
    return parse_stamps(np.array([text.strip()], dtype=TEXT), lambda _: what)
