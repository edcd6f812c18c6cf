"""Typical years of weather: EPW and TMY3 files, and tables whose months come from several years."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, missing_extra
from aggregator.io.tables.decoding import decode, read_bytes
from aggregator.io.times.sampling import Series
from aggregator.io.times.stamps import DAY_S, civil_s
from aggregator.io.times.timeline import Timeline
from aggregator.io.times.wall_clock import HOUR_S

COLDEST_C, HOTTEST_C = -90.0, 60.0
_RANGES = {"temp_air": (COLDEST_C, HOTTEST_C), "ghi": (0.0, 1500.0)}  # by pvlib's names


def year_length_s(series: Series) -> float:
    """The length of a typical year that lacks no more than a day at its ends; else 0."""
    days = (series.seconds[-1] - series.seconds[0]) / DAY_S
    if series.kind != "year" or days < 364:
        return 0.0
    return (366 if series.clock_s[0] < _midnight_s(2001, 1, 1) else 365) * DAY_S


def repeated(series: Series, year_s: float, first: int, last: int) -> Series:
    """The first year of a series, once for each year from `first` to `last`."""
    one = series.seconds < series.seconds[0] + year_s
    shifts_s = year_s * np.arange(first, last + 1)[:, None]
    return replace(
        series,
        seconds=(series.seconds[one] + shifts_s).ravel(),
        clock_s=(series.clock_s[one] + shifts_s).ravel(),
        values=np.tile(series.values[one], len(shifts_s)),
    )


def _midnight_s(year: Any, month: Any, day: Any) -> Floats:
    return civil_s(*(np.asarray(part, dtype=np.int64) for part in (year, month, day)))


def read_standard(path: str, quantity: str = "temp_air") -> Series | None:
    """An EPW or TMY3 file, known by its content. Both stamp a reading with the end of its hour."""
    data = read_bytes(path)
    if data.startswith(b"PK"):
        return None
    name = Path(path).name
    text = decode(data, name)[0].lstrip()
    epw = re.match(r"(?i)LOCATION([,;\t])", text) if "DATA PERIODS" in text[:20000].upper() else None
    if not (found := epw or re.match(r".*\nDate \(MM/DD/YYYY\)([,;\t])Time \(HH:MM\).ETR", text)):
        return None
    # A spreadsheet saves either with its own separator and decimal mark, and pads the rows.
    text = text if found[1] == "," else text.replace(",", ".").replace(found[1], ",")
    text = "\n".join(filter(None, (line.rstrip(", ") for line in text.split("\n"))))
    form = "EPW" if epw else "TMY3"
    try:
        from pvlib.iotools import read_epw, read_tmy3
    except ImportError:
        raise missing_extra(f"Reading the {form} file {name}", "weather") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            # A buffer, since pvlib would fetch a name that starts with http.
            source = io.StringIO(text)
            if epw:
                frame = read_epw(source)[0]
                month, day, clock_s = frame["month"], frame["day"], _epw_clock_s(frame)
            else:
                frame = read_tmy3(source, map_variables=True)[0]
                month, day = (
                    frame["Date (MM/DD/YYYY)"].str.split("/").str[part].astype(int) for part in (0, 1)
                )
                clock_s = frame["Time (HH:MM)"].str.split(":").str[0].astype(int).to_numpy() * HOUR_S
            values = frame[quantity].to_numpy(dtype=float)
            leap = ((month == 2) & (day == 29)).any()
            times_s = _midnight_s(2000 if leap else 2001, month, day) + clock_s
    except Exception as error:  # pvlib passes on whatever pandas raises
        cause = repr(str(error).partition("\n")[0][:100])
        raise InputError(f"{name}: this {form} file is damaged ({cause}). Download it again.") from error
    if len(back := np.flatnonzero(~(np.diff(times_s) > 0))):
        raise InputError(
            f"{name}, record {back[0] + 2}: the date does not follow the one before. Keep one year, from "
            "January on, or save the times and temperatures as a CSV."
        )
    low, high = _RANGES[quantity]
    values = np.where((values >= low) & (values <= high), values, np.nan)  # not 99.9, 9999 or -9900
    if quantity != "temp_air":
        values = np.nan_to_num(values)  # many files give no sun
    timeline = Timeline(times_s, np.arange(len(values)), None, [], "date", times_s)
    return replace(Series.of(name, "weather", timeline, values), kind="year")


def _epw_clock_s(frame: Any) -> Floats:
    """Records divide their hour evenly; writers disagree on what the minute field means."""
    hours = frame.reset_index(drop=True).groupby(["year", "month", "day", "hour"])["hour"]
    share = (hours.cumcount() + 1) / hours.transform("size")
    return np.asarray((frame["hour"].to_numpy() - 1 + share.to_numpy()) * HOUR_S)


def as_typical_year(series: Series) -> Series | None:
    """A table whose twelve months were each taken from some year, as one year."""
    if series.kind != "date" or series.seconds[-1] - series.seconds[0] < 400 * DAY_S:
        return None
    months = series.clock_s.astype("datetime64[s]").astype("datetime64[M]")
    into_month_s = series.clock_s - months.astype("datetime64[s]").astype(np.int64)
    clock_s, first = np.unique(
        _midnight_s(2001, months.astype(int) % 12 + 1, 1) + into_month_s, return_index=True
    )
    if len(first) < len(months) or len(first) < 8700:
        return None
    return Series(series.name, "weather", "year", clock_s, clock_s, series.values[first], notes=series.notes)
