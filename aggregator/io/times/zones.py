"""The zone of a table's times: as its cells say, else as its headers say, else as the user does."""

import datetime as dt
import re
from collections.abc import Iterable
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S, HOUR_S
from aggregator.io.tables.table import Table
from aggregator.io.times.stamps import ZONE_HOURS
from aggregator.io.times.wall_clock import usual_step_s, wall_to_utc

_UTC = re.compile(r"(?i)(?:(?<!o)utc|(?<!m)gmt) ?(?:([-+−–]) ?(\d\d?)(?::?(\d\d)|[.,](\d+))?)?")
_CLOCKS = {
    "America/New_York": "est edt ept",
    "America/Chicago": "cst cdt cpt",
    "America/Denver": "mst mdt mpt",
    "America/Los_Angeles": "pst pdt ppt",
    "Europe/Berlin": "cet cest mez mesz",
    "Europe/Helsinki": "eet eest",
    "Europe/Lisbon": "wet west",
    "Europe/London": "bst",
    "Australia/Sydney": "aest aedt",
    "Asia/Tokyo": "jst",
}
ZONE_OF = {word: name for name, words in _CLOCKS.items() for word in words.split()}
_WINTER = {"est", "cst", "mst", "pst", "cet", "mez", "eet", "wet", "aest"}


def zone_words(table: Table, columns: Iterable[int]) -> list[str]:
    headers = re.sub("(?<=[a-z])(?=[A-Z])", " ", " ".join(table.headers[c] for c in columns))
    return [word for word in re.findall("[a-z]+", headers.lower()) if word in ZONE_OF]


def stated_offset_s(table: Table, columns: list[int]) -> float | None:
    """From UTC, if a header gives one, as `time (UTC)` and `Hour (GMT+1)` do, and no clock that changes."""
    text = " ".join(table.headers[c] for c in columns)
    if not (found := _UTC.search(text)) or set(zone_words(table, columns)) - _WINTER:
        return None
    if not found[1] and re.search(r"(?i)local|\bnot\b|offset", text):
        return None
    hours = float(f"{found[2] or 0}.{found[4] or 0}") + int(found[3] or 0) / 60
    return None if hours > 14 else round(3600 * hours) * (1.0 if found[1] in (None, "+") else -1.0)


def by_zone(
    table: Table, columns: list[int], clock_s: Floats, of_day_s: Floats | None, given: ZoneInfo | None
) -> Floats | None:
    """UTC for times that come oldest first, and NaN for one that the clock skipped. None with no zone.

    A name such as EST alone may mean the Eastern clock, or one that ignores summer time.
    """
    words = zone_words(table, columns)
    winter_alone = bool(words) and set(words) <= _WINTER
    own = [given.tzname(dt.datetime(2025, month, 1)) for month in (1, 7)] if given else []
    # CST is also the time of China, and Arizona keeps MST all year.
    zone = ZoneInfo(ZONE_OF[words[0]]) if words and words[0].upper() not in own else given
    if zone is None or (winter_alone and not given):
        return None
    utc_s = _counted_from_midnight(clock_s, of_day_s, zone)
    if (by_clock := np.isnan(utc_s)).any():
        utc_s[by_clock] = wall_to_utc(clock_s[by_clock], zone)
    if not winter_alone or np.allclose(clock_s - utc_s, HOUR_S * (hours := ZONE_HOURS[words[0]])):
        return utc_s
    # MISO keeps EST all year, far from New York. In Europe, CET mostly stands for the clock that changes.
    is_elsewhere = zone is not given and not zone.key.startswith("Europe")
    if is_elsewhere or len(np.unique(np.diff(clock_s))) < len(np.unique(np.diff(utc_s))):
        return clock_s - HOUR_S * hours
    table.note(
        f"its header says {words[0].upper()}, but its times were read on the clock of {zone.key}, which "
        f"differs then. If its clock never changes, write UTC{hours:+} in the header."
    )
    return utc_s


def _counted_from_midnight(clock_s: Floats, of_day_s: Floats | None, zone: ZoneInfo) -> Floats:
    """UTC on days whose 23 or 25 hours are numbered straight through, and NaN on all others."""
    utc_s = np.full(len(clock_s), np.nan)
    if of_day_s is None:
        return utc_s
    days_s = np.unique(midnights_s := np.round(clock_s - of_day_s))
    begins_s = wall_to_utc(days_s, zone)
    lengths_s = wall_to_utc(days_s + DAY_S, zone) - begins_s
    for day in np.flatnonzero(lengths_s != DAY_S):
        times_s = np.unique(of_day_s[rows := midnights_s == days_s[day]])
        step_s = usual_step_s(times_s)
        if np.ptp(times_s) + step_s == step_s * len(times_s) == lengths_s[day]:
            utc_s[rows] = begins_s[day] + of_day_s[rows]
    return utc_s
