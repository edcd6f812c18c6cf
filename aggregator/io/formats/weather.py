"""Outdoor temperature from a typical year, or from any table of times and temperatures."""

import datetime as dt
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from aggregator.core.arrays import Floats
from aggregator.core.durations import HOUR_S
from aggregator.core.errors import InputError
from aggregator.io.formats.typical_year import as_typical_year, read_standard, repeated, year_length_s
from aggregator.io.tables.columns import NO_READING, needed_column
from aggregator.io.tables.roles import WEATHER
from aggregator.io.tables.temperatures import mixed_sensors
from aggregator.io.tables.units import convert, unit_named
from aggregator.io.times.sampling import Sampled, Series
from aggregator.io.times.timed_table import SeriesFile, TimedTable, open_series
from aggregator.io.times.wall_clock import usual_step_s

_LEAST_GAP_S = 3 * HOUR_S
_NO_READING = (*NO_READING, -9900.0, -99.9, 999.0, 999.9, 9999.0)


class WeatherFile(SeriesFile):
    """Where the outdoor temperature is, and how to read it."""

    file: str | None = Field(
        None, description="An EPW, TMY or PVGIS file, or a table of times and temperatures."
    )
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
        return unit_named(value, "temperature") or value if isinstance(value, str) else value


def read_weather(
    settings: WeatherFile, step_s: float, steps: int, lead_steps: int = 0, start_utc_s: float | None = None
) -> Sampled:
    """°C at `start + k * step_s` for k from `-lead_steps`, on straight lines between samples.

    Before the file begins its first value holds. A whole typical year joins its end to its start.
    `start_utc_s` is the same moment as `start` on another file's clock, and decides if this has a zone.
    """
    return _sampled(*read_outdoors(settings), settings, step_s * np.arange(-lead_steps, steps), start_utc_s)


def read_sunshine(settings: WeatherFile, step_s: float, steps: int, lead_steps: int) -> Sampled | None:
    """The sun on level ground in W/m², at the same steps, if the file is of a kind that gives it."""
    series = read_standard(settings.file, "ghi") if settings.file else None
    return _sampled(series, [], settings, step_s * np.arange(-lead_steps, steps), None) if series else None


def _sampled(
    series: Series, notes: list[str], settings: WeatherFile, since_s: Floats, start_utc_s: float | None
) -> Sampled:
    whole_year_s = year_length_s(series)
    if whole_year_s:
        series = repeated(series, whole_year_s, 0, 1)  # so that 01-01 00:00 is the year's last sample
    start = settings.start
    if start_utc_s is not None and series.origin_utc_s is not None:
        start = dt.datetime.fromtimestamp(start_utc_s, dt.UTC).isoformat()
    elif start_utc_s is not None:
        notes.append(
            f"{series.name}: has no time zone, so its clock was taken to be the record's. If it is not, set "
            "weather.timezone or weather.start."
        )
    start_s = series.locate(start, settings.date_order)
    times_s = start_s + since_s
    label = f"{series.name} from {series.show(start_s)}"
    if whole_year_s:
        years = (times_s[[0, -1]] - series.seconds[0]) // whole_year_s
        series = repeated(series, whole_year_s, int(years[0]) - 1, int(years[1]) + 1)
    values, gaps = series.sample(times_s[since_s >= 0], settings.max_gap_s, _LEAST_GAP_S, interpolate=True)
    lead = np.interp(times_s[since_s < 0], series.seconds, series.values)
    return Sampled(np.r_[lead, values], label, notes + series.notes + gaps, series.calendar_from(start_s))


def read_outdoors(settings: WeatherFile) -> tuple[Series, list[str]]:
    series = read_standard(settings.file) if settings.file else None
    if series is None:
        return _from_table(open_series(settings, "weather", "temp|ambient|bulb"), settings.unit)
    if settings.unit not in (None, "C") or settings.column is not None or settings.series is not None:
        raise InputError(
            f"{series.name}: a file of this format gives the dry bulb in °C. "
            "Remove weather.unit, weather.column and weather.series."
        )
    return series, []


def _from_table(source: TimedTable, unit: str | None) -> tuple[Series, list[str]]:
    table, timeline = source.table, source.timeline()
    if timeline.kind == "elapsed" and not source.time_unit and 0 < usual_step_s(timeline.seconds) <= 1:
        raise table.fault(
            f"{table.title(source.time_columns[0])} counts in ones or less, which could be "
            "hours. Name the column time_s, time_min or time_h."
        )
    found = needed_column(table, WEATHER, source.settings.column, source.value_columns(), "in weather.column")
    column, stated = found.index, found.in_unit(table, unit).unit
    timeline = timeline.of_column(table, column)
    raw = table.numbers(column)[timeline.rows]
    notes = list(table.notes)
    raw[np.isin(raw, _NO_READING)] = np.nan
    series = Series.of(table.name, "weather", timeline, raw)
    table.used(column, "ambient_c", unit := stated or _assume_celsius(series, notes), bool(stated))
    ambient_c = convert(raw, "temperature", unit)
    if (odd := (ambient_c < WEATHER.low) | (ambient_c > WEATHER.high)).any():
        at = int(odd.argmax())
        raise InputError(
            f"{table.place(timeline.rows[at])}: {table.title(column)} is {raw[at]:g}, which no weather "
            f"reaches in the unit {unit}. Correct it, leave the cell empty, or set weather.unit to C, F or K."
        )
    series = replace(series, values=ambient_c[~np.isnan(raw)])
    for text in mixed_sensors(series.seconds, series.values, table.title(column)):
        notes.append(f"{table.name}: {text}")
    if folded := as_typical_year(series):
        return folded, [*notes, f"{table.name}: its months come from several years, and were read as one."]
    return series, notes + timeline.notes


def _assume_celsius(series: Series, notes: list[str]) -> str:
    """With no unit given, °C is taken only where the values would be unremarkable in it."""
    months = series.clock_s.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    winter = series.values[np.isin(months, (12, 1, 2))] if series.kind == "date" else series.values[:0]
    if series.values.max() > 45 or np.median(series.values) > 32 or (len(winter) and np.median(winter) > 18):
        raise InputError(
            f"{series.name}: the temperatures have no unit, and run from {series.values.min():g} to "
            f"{series.values.max():g}, which could be °F. Set weather.unit to C, F or K, as with "
            "--set weather.unit=F."
        )
    notes.append(
        f"{series.name}: the temperatures have no unit, and were read as °C. If they are in °F, set "
        "weather.unit to F; C confirms °C."
    )
    return "C"
