"""Wall-clock times: midnights and daylight saving."""

from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats
from aggregator.core.durations import DAY_S, HOUR_S
from aggregator.core.errors import InputError
from aggregator.io.tables.cells import quoted

# One zone for each widespread rule of when the clocks change.
_USUAL_ZONES = (
    "America/New_York",
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "Australia/Sydney",
    "Pacific/Auckland",
)


@cache
def find_zone(name: str) -> ZoneInfo:
    """A time zone by its IANA name, in any letter case."""
    known = {zone.casefold(): zone for zone in available_timezones()}
    if (found := known.get(name.strip().replace(" ", "_").casefold())) is None:
        raise InputError(
            f"The time zone {quoted(name)} is unknown. "
            "Give a name such as America/New_York, Europe/Berlin or UTC."
        )
    return ZoneInfo(found)


def runs_backwards(times_s: Floats, of_day: bool) -> bool:
    """Whether the rows come newest first."""
    steps = np.diff(times_s)
    if of_day:
        steps = steps[np.abs(steps) < DAY_S / 2]  # midnight looks like a step the other way
    return bool((steps < 0).sum() > (steps > 0).sum())


def usual_step_s(times_s: Floats) -> float:
    """The median distance between distinct neighbours; 0 if there are none."""
    every = 1 + len(times_s) // 100_000  # a sample is enough
    steps = np.abs(times_s[1::every] - times_s[:-1:every])
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def past_midnights(clock_s: Floats) -> Floats:
    """Times of day, oldest first, counted on from the first midnight."""
    steps = np.diff(clock_s, prepend=clock_s[0])
    midnights = steps < -DAY_S / 2
    if (steps < 0).sum() - midnights.sum() > 0.1 * len(steps):
        return clock_s  # rows in no order: a step back is no sign of a new day
    return clock_s + DAY_S * np.cumsum(midnights)


def closing_midnights(wall_s: Floats) -> Bools:
    """Where 00:00 ends the day that it is dated, as meters write 24:00. Times come oldest first."""
    back_s, on_s = -np.diff(wall_s, prepend=wall_s[0]), np.diff(wall_s, append=np.inf)
    return (wall_s % DAY_S == 0) & (back_s > DAY_S / 2) & (back_s < DAY_S) & (on_s > DAY_S)


def utc_to_wall(utc_s: Floats, zone: ZoneInfo) -> Floats:
    whole = np.floor(utc_s)
    local = _index(whole).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return _seconds(local) + (utc_s - whole)


def wall_to_utc(wall_s: Floats, zone: ZoneInfo) -> Floats:
    """UTC for wall-clock times that come oldest first; NaN for a time that the clock skipped."""
    utc_s = _localised(wall_s, zone)
    if (np.diff(np.sort(utc_s)) > 0).all():
        return utc_s
    # A meter that stamps the end of each interval names the moment of a change by the old clock.
    as_ends_s = _localised(wall_s - 1, zone) + 1
    return as_ends_s if (np.diff(np.sort(as_ends_s)) > 0).all() else utc_s


def _localised(wall_s: Floats, zone: ZoneInfo) -> Floats:
    whole = np.floor(wall_s)
    early, late = (
        _seconds(_index(whole).tz_localize(zone, ambiguous=np.full(len(whole), dst), nonexistent="NaT"))
        for dst in (True, False)
    )
    utc_s = np.minimum(early, late)
    twice = np.flatnonzero(np.abs(late - early) > 0)
    for night in np.split(twice, np.flatnonzero(np.abs(np.diff(whole[twice])) > DAY_S) + 1):
        # The second pass begins where the clock steps back. In a sorted file it never does, and
        # the second of two equal times belongs to it.
        steps = np.diff(wall_s[night], prepend=-np.inf)
        second = night[np.cumsum(steps < 0) > 0 if (steps < 0).any() else steps == 0]
        utc_s[second] = np.maximum(early, late)[second]
    return utc_s + (wall_s - whole)


def undo_clock_changes(wall_s: Floats) -> tuple[Floats, str] | None:
    """Steady times and the zone, if the clock jumps an hour just when a usual zone's does."""
    step_s = usual_step_s(wall_s)
    if not 0 < step_s <= HOUR_S:
        return None

    def jumps(times_s: Floats) -> np.ndarray:
        return np.abs(np.abs(np.diff(times_s) - step_s) - HOUR_S) <= min(2 * step_s, HOUR_S / 4) + 60

    at = np.flatnonzero(jumps(wall_s))
    if not len(at):
        return None
    # Only the rows near a jump decide, which keeps a long file from being converted six times.
    near = np.unique(np.clip(at[:, None] + np.arange(-1, 3), 0, len(wall_s) - 1))
    for name in _USUAL_ZONES:
        zone = ZoneInfo(name)
        trial = wall_to_utc(wall_s[near], zone)
        if not np.isnan(trial).any() and jumps(trial).sum() < jumps(wall_s[near]).sum():
            steady = wall_to_utc(wall_s, zone)
            if not np.isnan(steady).any() and jumps(steady).sum() < len(at):
                return steady, name
    return None


def _index(whole_s: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(whole_s.astype(np.int64).astype("datetime64[s]"))


def _seconds(times: pd.DatetimeIndex) -> Floats:
    return np.where(times.isna(), np.nan, times.to_numpy("datetime64[s]").astype(np.int64))
