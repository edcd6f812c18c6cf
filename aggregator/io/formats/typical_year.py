"""Typical years of weather: the formats that pvlib reads, and tables whose months come from several years."""

import io
import os
import re
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S, HOUR_S
from aggregator.core.errors import InputError, missing_extra
from aggregator.io.tables.decoding import decode, read_bytes
from aggregator.io.tables.roles import WEATHER
from aggregator.io.times.sampling import Series
from aggregator.io.times.stamps import civil_s, nominal_s
from aggregator.io.times.timeline import Timeline

_RANGES = {"temp_air": (WEATHER.low, WEATHER.high), "ghi": (0.0, 1500.0)}  # by pvlib's names
_FORMS = {
    "EPW": r"(?is)LOCATION([,;\t]).*DATA PERIODS",
    "TMY3": r".*\nDate \(MM/DD/YYYY\)([,;\t])Time \(HH:MM\).ETR",
    "TMY2": r"\d{5} .{20,40} [NS] +\d+ +\d+ [EW] .*\n ?\d{16}",
    "PVGIS": r'(?s)\{\s*"inputs".*"tmy_hourly"',
}


def year_length_s(series: Series) -> float:
    """The length of a typical year that lacks no more than a day at its ends; else 0."""
    days = (series.seconds[-1] - series.seconds[0]) / DAY_S
    if series.kind != "year" or days < 364:
        return 0.0
    return (366 if series.clock_s[0] < civil_s(2000, 3, 1) else 365) * DAY_S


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


def standard_form(path: str) -> tuple[str, str] | None:
    """The name of a weather file's format, which is known by its content, and its text."""
    if (data := read_bytes(path)).startswith(b"PK"):
        return None
    text = decode(data, Path(path).name)[0].lstrip()
    for form, pattern in _FORMS.items():
        if found := re.match(pattern, text[:20000]):
            if found.groups():
                # A spreadsheet saves these with its own separator and decimal mark, and pads the rows.
                text = text if found[1] == "," else text.replace(",", ".").replace(found[1], ",")
                text = "\n".join(filter(None, (line.rstrip(", ") for line in text.split("\n"))))
            return form, text
    return None


def read_standard(path: str, quantity: str = "temp_air") -> Series | None:
    """The temperature or the sun in a file of one of `_FORMS`, as a year with no number."""
    if not (found := standard_form(path)):
        return None
    name, form = Path(path).name, found[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            values, month, day, clock_s = np.array(_read(*found, path, quantity), dtype=float)
            times_s = nominal_s(month.astype(int), day.astype(int), clock_s)
    except ImportError:
        raise missing_extra(f"Reading the {form} file {name}", "weather") from None
    except Exception as error:  # pvlib passes on whatever pandas raises
        cause = repr(str(error).partition("\n")[0][:100])
        raise InputError(f"{name}: this {form} file is damaged ({cause}). Download it again.") from error
    if len(back := np.flatnonzero(~(np.diff(times_s) > 0) | (times_s[1:] - times_s[:1] > 366 * DAY_S))):
        raise InputError(
            f"{name}, record {back[0] + 2}: the date does not follow the one before, or begins a second "
            "year. Keep up to one year, in order, or save the times and temperatures as a CSV."
        )
    low, high = _RANGES[quantity]
    values = np.where((values >= low) & (values <= high), values, np.nan)  # not 99.9, 9999 or -9900
    if quantity != "temp_air":
        values = np.nan_to_num(values)  # many files give no sun
    timeline = Timeline(times_s, np.arange(len(values)), None, [], "date", times_s)
    return replace(Series.of(name, "weather", timeline, values), kind="year")


def _read(form: str, text: str, path: str, quantity: str) -> tuple[Any, ...]:
    """Values, months, days and times of day. All but PVGIS stamp a reading with the end of its hour."""
    iotools = import_module("pvlib.iotools")

    source = io.StringIO(text)  # since pvlib would fetch a name that starts with http
    if form == "EPW":
        frame = iotools.read_epw(source)[0]
        return frame[quantity], frame["month"], frame["day"], _epw_clock_s(frame)
    if form == "TMY2":
        frame = iotools.read_tmy2(os.path.abspath(path))[0]
        values = frame["DryBulb"] / 10 if quantity == "temp_air" else frame["GHI"]
        return values, frame["month"], frame["day"], frame["hour"] * HOUR_S
    if form == "TMY3":
        frame = iotools.read_tmy3(source, map_variables=True)[0]
        date = frame["Date (MM/DD/YYYY)"].str.split("/", expand=True).astype(int)
        clock = frame["Time (HH:MM)"].str.split(":", expand=True).astype(int)
        return frame[quantity], date[0], date[1], clock[0] * HOUR_S + clock[1] * 60
    frame = iotools.read_pvgis_tmy(source, "json")[0]
    return frame[quantity], frame.index.month, frame.index.day, frame.index.hour * HOUR_S


def _epw_clock_s(frame: Any) -> Floats:
    """Records divide their hour evenly; writers disagree on what the minute field means."""
    hours = frame.reset_index(drop=True).groupby(["year", "month", "day", "hour"])["hour"]
    share = (hours.cumcount() + 1) / hours.transform("size")
    return np.asarray(np.round((frame["hour"].to_numpy() - 1 + share.to_numpy()) * HOUR_S))


def as_typical_year(series: Series) -> Series | None:
    """A table whose twelve months were each taken from some year, as one year."""
    if series.kind != "date" or series.seconds[-1] - series.seconds[0] < 400 * DAY_S:
        return None
    months = series.clock_s.astype("datetime64[s]").astype("datetime64[M]")
    into_month_s = series.clock_s - months.astype("datetime64[s]").astype(np.int64)
    in_one_year_s = civil_s(2001, months.astype(int) % 12 + 1, 1) + into_month_s
    clock_s, first = np.unique(in_one_year_s, return_index=True)
    if len(first) < len(months) or len(first) < 8700:
        return None
    return Series(series.name, "weather", "year", clock_s, clock_s, series.values[first], notes=series.notes)
