"""Outdoor temperature from EPW and TMY3 files, or from any table of times and temperatures."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from aggregator._arrays import Floats
from aggregator._errors import InputError, missing_extra
from aggregator.io._clock import HOUR_S, usual_step_s
from aggregator.io._readings import header_unit_s
from aggregator.io._series import Sampled, Series, SeriesFile, number_columns, open_series
from aggregator.io._stamps import DAY_S, civil_s
from aggregator.io._table import Table
from aggregator.io._text import decode, read_bytes
from aggregator.io._times import Timeline, read_times
from aggregator.io._values import key, temperature_unit

_LEAST_GAP_S = 3 * HOUR_S
_COLDEST_C, _HOTTEST_C = -90.0, 60.0
_NO_READING = (-9999.0, -9900.0, -999.9, -999.0, -99.9, 999.0, 999.9, 9999.0)
_OUTDOOR = re.compile("ambient|outdoor|outside|drybulb|tempair|airtemp|t2m|temperature2m|^t(out|ext|amb|a$)")
_NOT_AIR = re.compile("dew|wet|apparent|feel|soil|ground|indoor|inside|humid|source|uncert|flag")


class WeatherFile(SeriesFile):
    """Where the outdoor temperature is, and how to read it."""

    file: str | None = Field(None, description="An EPW or TMY3 file, or a table of times and temperatures.")
    start: str | None = Field(
        None, description='Where the run begins, like "01-15 06:00" (month first). Default: the first sample.'
    )
    unit: Literal["C", "F", "K"] | None = Field(
        None, description="The unit of a table's temperatures. Default: the one in the column's header."
    )
    max_gap_s: float | None = Field(
        None,
        ge=0,
        description="The longest gap to bridge. Default: 3 hours, or three of the file's steps if longer.",
    )

    @field_validator("unit", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any) -> Any:
        return temperature_unit(value) or value if isinstance(value, str) else value


def read_weather(settings: WeatherFile, step_s: float, steps: int, lead_steps: int = 0) -> Sampled:
    """°C at `start + k * step_s` for k from `-lead_steps`, on straight lines between samples.

    Before the file begins its first value holds. A whole typical year joins its end to its start.
    """
    series, notes = _standard_file(settings) or _table_file(settings)
    whole_year_s = _whole_year_s(series)
    if whole_year_s:
        series = _repeated(series, whole_year_s, 0, 1)  # so that 01-01 00:00 is the year's last sample
    start_s = series.locate(settings.start, settings.date_order)
    times_s = start_s + step_s * np.arange(-lead_steps, steps)
    label = f"{series.name} from {series.show(start_s)}"
    if whole_year_s:
        years = (times_s[[0, -1]] - series.seconds[0]) // whole_year_s
        series = _repeated(series, whole_year_s, int(years[0]) - 1, int(years[1]) + 1)
    values, gaps = series.sample(times_s[lead_steps:], settings.max_gap_s, _LEAST_GAP_S, interpolate=True)
    lead = np.interp(times_s[:lead_steps], series.seconds, series.values)
    return Sampled(np.concatenate([lead, values]), label, notes + series.notes + gaps)


def _whole_year_s(series: Series) -> float:
    """The length of a typical year that lacks no more than a day at its ends; else 0."""
    days = (series.seconds[-1] - series.seconds[0]) / DAY_S
    if series.kind != "year" or days < 364:
        return 0.0
    return (366 if series.clock_s[0] < _midnight_s(2001, 1, 1) else 365) * DAY_S


def _repeated(series: Series, year_s: float, first: int, last: int) -> Series:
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


def _standard_file(settings: WeatherFile) -> tuple[Series, list[str]] | None:
    """An EPW or TMY3 file, known by its content. Both stamp a reading with the end of its hour."""
    data = read_bytes(settings.file) if settings.file else b"PK"
    if data.startswith(b"PK"):
        return None
    name = Path(settings.file or "").name
    text = decode(data, name)[0].lstrip()
    is_epw = text[:9].upper() == "LOCATION," and "DATA PERIODS" in text[:20000].upper()
    if not is_epw and not re.match(r".*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),ETR", text):
        return None
    form = "EPW" if is_epw else "TMY3"
    if settings.unit not in (None, "C") or settings.column is not None:
        raise InputError(
            f"{name}: {form} files give the dry bulb in °C. Remove weather.unit and weather.column."
        )
    try:
        from pvlib.iotools import read_epw, read_tmy3
    except ImportError:
        raise missing_extra(f"Reading the {form} file {name}", "weather") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            # A buffer, since pvlib would fetch a name that starts with http.
            source = io.StringIO(re.sub(r"\n[\s,]*\n", "\n", text))
            if is_epw:
                frame = read_epw(source)[0]
                month, day, clock_s = frame["month"], frame["day"], _epw_clock_s(frame)
            else:
                frame = read_tmy3(source, map_variables=True)[0]
                month, day = (
                    frame["Date (MM/DD/YYYY)"].str.split("/").str[part].astype(int) for part in (0, 1)
                )
                clock_s = frame["Time (HH:MM)"].str.split(":").str[0].astype(int).to_numpy() * HOUR_S
            values = frame["temp_air"].to_numpy(dtype=float)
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
    values = np.where((values >= _COLDEST_C) & (values <= _HOTTEST_C), values, np.nan)  # 99.9, -9900
    timeline = Timeline(times_s, np.arange(len(values)), None, [], "date", times_s)
    return replace(Series.of(name, "weather", timeline, values), kind="year"), []


def _epw_clock_s(frame: Any) -> Floats:
    """Records divide their hour evenly; writers disagree on what the minute field means."""
    hours = frame.reset_index(drop=True).groupby(["year", "month", "day", "hour"])["hour"]
    share = (hours.cumcount() + 1) / hours.transform("size")
    return np.asarray((frame["hour"].to_numpy() - 1 + share.to_numpy()) * HOUR_S)


def _table_file(settings: WeatherFile) -> tuple[Series, list[str]]:
    table, time_columns = open_series(settings, "weather")
    if not time_columns:
        raise InputError(
            f"{table.name}: found no column of times. {table.listing()} Name one in weather.time_column."
        )
    timeline = read_times(table, time_columns, settings.date_order, settings.timezone)
    unlabelled = timeline.kind == "elapsed" and not header_unit_s(table.headers[time_columns[0]])
    if unlabelled and 0 < usual_step_s(timeline.seconds) <= 1:
        raise InputError(
            f"{table.name}: {table.title(time_columns[0])} counts in ones or less, which could be hours. "
            "Name the column time_s, time_min or time_h."
        )
    column = _temperature_column(table, time_columns, settings)
    raw = table.numbers(column)[timeline.rows]
    notes = list(table.notes)
    raw[np.isin(raw, _NO_READING)] = np.nan
    series = Series.of(table.name, "weather", timeline, raw)
    unit = settings.unit or temperature_unit(table.headers[column]) or _assume_celsius(series, notes)
    offset, factor = {"C": (0.0, 1.0), "F": (32.0, 1.8), "K": (273.15, 1.0)}[unit]
    if (odd := ((raw - offset) / factor < _COLDEST_C) | ((raw - offset) / factor > _HOTTEST_C)).any():
        at = int(odd.argmax())
        raise InputError(
            f"{table.place(timeline.rows[at])}: {table.title(column)} is {raw[at]:g}, which no weather "
            f"reaches in the unit {unit}. Correct it, leave the cell empty, or set weather.unit to C, F or K."
        )
    series = replace(series, values=(series.values - offset) / factor)
    if folded := _as_typical_year(series):
        return folded, [
            *notes,
            f"{table.name}: its months come from several years, and were read as one.",
        ]
    return series, notes + timeline.notes


def _temperature_column(table: Table, time_columns: list[int], settings: WeatherFile) -> int:
    if settings.column is not None:
        return table.column(settings.column)
    others = [c for c in range(len(table.headers)) if c not in time_columns]
    found = others if len(others) == 1 else number_columns(table, time_columns)
    found = [c for c in found if not _NOT_AIR.search(key(table.headers[c]))]
    if len(others) > 1:
        outdoor = [c for c in found if _OUTDOOR.search(key(table.headers[c]))]
        found = outdoor or [c for c in found if "temp" in key(table.headers[c])] or found
    if len(found) != 1:
        raise InputError(
            f"{table.name}: cannot tell which column holds the outdoor temperature. {table.listing()} "
            "Name it in weather.column."
        )
    return found[0]


def _assume_celsius(series: Series, notes: list[str]) -> str:
    """With no unit given, °C is taken only where the values would be unremarkable in it."""
    months = series.clock_s.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    winter = series.values[np.isin(months, (12, 1, 2))] if series.kind == "date" else series.values[:0]
    if series.values.max() > 45 or np.median(series.values) > 32 or (len(winter) and np.median(winter) > 18):
        raise InputError(
            f"{series.name}: the temperatures have no unit, and run from {series.values.min():g} to "
            f"{series.values.max():g}, which could be °F. Set weather.unit to C, F or K."
        )
    notes.append(
        f"{series.name}: the temperatures have no unit, and were read as °C. If not, set weather.unit."
    )
    return "C"


def _as_typical_year(series: Series) -> Series | None:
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
