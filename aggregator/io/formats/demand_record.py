"""A user's record of measured power and outdoor temperature, on an even grid of time."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from aggregator.core import limits
from aggregator.core.arrays import Floats, Ints
from aggregator.core.errors import InputError
from aggregator.io.formats.weather import WeatherFile, read_weather
from aggregator.io.tables.cells import key, quoted
from aggregator.io.tables.columns import Column, chosen
from aggregator.io.tables.table import Table
from aggregator.io.tables.temperatures import outdoor_columns
from aggregator.io.tables.units import unit_in
from aggregator.io.times.sampling import Series
from aggregator.io.times.timed_table import SeriesFile, TimedTable, open_series
from aggregator.io.times.timeline import Timeline
from aggregator.io.times.wall_clock import usual_step_s

_POWER = re.compile("power|demand|load|meter|measured|reading|consum|energy|leistung|^[km]?wh?$")
_NOT_DEMAND = re.compile("forecast|predict|^pv|solar|reactive")
_LEAST_READINGS = 10
_MOST_KW = 1e9


class DemandFile(SeriesFile):
    """Where the measurements are, and how to read them."""

    file: str | None = Field(default=None, description="A table of times, power and outdoor temperature.")
    start: str | None = Field(
        default=None, description='Where to begin, like "09:00". Default: the first row.'
    )
    column: str | None = Field(
        default=None, description="The column of measured power, by name or position from 1."
    )
    true_column: str | None = Field(
        default=None,
        description="A column of true demand to score against. Default: true_kw, if there is one.",
    )
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None = Field(
        default=None, description="The unit of both; energy is per row. Default: the one in each header."
    )
    step_s: float | None = Field(
        default=None,
        ge=0.1,
        le=3600,
        description="Average the rows to this step. Default: the file's usual step.",
    )
    noise_kw: float | None = Field(
        default=None,
        ge=1e-6,
        le=_MOST_KW,
        description="The meter's standard deviation. Default: from the readings.",
    )
    loads: float | None = Field(
        default=None,
        ge=1e-3,
        le=1e9,
        description="Loads behind the meter. Default: what its mean power implies.",
    )


@dataclass(frozen=True)
class DemandRecord:
    """One entry a step, measured or simulated. NaN is a missing reading."""

    step_s: float
    reading_kw: Floats
    ambient_c: Floats
    true_kw: Floats | None
    noise_kw: float
    label: str
    notes: list[str]


def read_demand(settings: DemandFile, weather: WeatherFile) -> DemandRecord:
    """Each row goes to the nearest step. Rows that share one are averaged; a step with none is missing."""
    source = open_series(settings, "data")
    table, whole = source.table, source.timeline()
    power, truth = _power_columns(source, settings)
    timeline = whole.of_column(table, power.index)
    row_s = usual_step_s(timeline.seconds)
    reading_kw = _kilowatts(table, power, timeline.rows, row_s)
    series = Series.of(table.name, "data", timeline, reading_kw)
    notes = list(timeline.notes)
    start_s = series.locate(settings.start, settings.date_order) if settings.start else timeline.seconds[0]
    end_s, start_utc_s = timeline.seconds[-1], None
    if weather.file is None:
        column = _ambient_column(source, weather, {each.index for each in (power, truth) if each})
        first_s, last_s = _span_with_temperatures(table, whole, column, start_s, notes)
        start_s, end_s = max(start_s, first_s), min(end_s, last_s)
        shared = settings.model_dump(
            include={"file", "sheet", "series", "time_column", "date_order", "timezone"}
        )
        start = None if start_s == first_s else series.show(start_s).removesuffix(" s")
        weather = weather.model_copy(
            update={**shared, "start": start, "column": weather.column or str(column + 1)}
        )
    elif weather.start is None and series.kind == "date":
        weather = weather.model_copy(update={"start": series.show(start_s)})
        start_utc_s = None if series.origin_utc_s is None else series.origin_utc_s + start_s
    step_s = settings.step_s or row_s
    steps = _count_steps(table.name, end_s - start_s, step_s)
    slot = np.floor((timeline.seconds - start_s + min(row_s, step_s) / 2) / step_s)
    reading_kw = _step_means(reading_kw, slot, steps)
    _check_coverage(table.name, reading_kw, notes)
    true_kw = None
    if truth is not None:
        true_kw = _step_means(_kilowatts(table, truth, timeline.rows, row_s), slot, steps)
        if np.isnan(true_kw).all():
            raise InputError(f"{table.name}: {table.title(truth.index)} is empty. Fill it in, or remove it.")
    ambient = read_weather(weather, step_s, steps, start_utc_s=start_utc_s)
    notes = list(dict.fromkeys(table.notes + notes + ambient.notes))
    if weather.file != settings.file:
        notes.append(f"The outdoor temperature is from {ambient.label}.")
    noise_kw = settings.noise_kw or _noise_kw(reading_kw)
    return DemandRecord(step_s, reading_kw, ambient.values, true_kw, noise_kw, table.name, notes)


def _span_with_temperatures(
    table: Table, timeline: Timeline, column: int, start_s: float, notes: list[str]
) -> tuple[float, float]:
    known_s = timeline.seconds[np.abs(table.numbers(column)[timeline.rows]) < 999]  # not NaN or -9999
    if not len(known_s) or known_s[0] >= timeline.seconds[-1] or known_s[-1] <= start_s:
        raise InputError(f"{table.name}: {table.title(column)} is empty beside the power. Fill it in.")
    if known_s[0] > start_s or known_s[-1] < timeline.seconds[-1]:
        notes.append(f"{table.name}: left out the rows before the first temperature and after the last.")
    return known_s[0], known_s[-1]


def _check_coverage(name: str, reading_kw: Floats, notes: list[str]) -> None:
    read, steps = int(np.isfinite(reading_kw).sum()), len(reading_kw)
    if read < _LEAST_READINGS:
        raise InputError(f"{name}: {read} readings, but at least {_LEAST_READINGS} are needed. Add rows.")
    if read < steps:
        notes.append(f"{name}: {steps - read:,} of {steps:,} steps have no reading to correct by.")


def _step_means(values: Floats, slot: Floats, steps: int) -> Floats:
    known = ~np.isnan(values) & (slot >= 0) & (slot < steps)
    at = slot[known].astype(np.int64)
    rows = np.bincount(at, minlength=steps)
    return np.bincount(at, values[known], steps) / np.where(rows, rows, np.nan)


def _count_steps(name: str, span_s: float, step_s: float) -> int:
    if not 0.1 <= step_s <= 3600:
        raise InputError(
            f"{name}: rows are {step_s:g} s apart, but the step must be from 0.1 to 3600 s. "
            "Check the times, or set data.step_s."
        )
    steps = int(span_s / step_s + 1e-6) + 1
    if steps > limits.DEMAND_STEPS:
        raise InputError(
            f"{name}: {steps:,} steps of {step_s:g} s, over the limit of {limits.DEMAND_STEPS:,}. "
            "Look for a stray time, or raise data.step_s."
        )
    return steps


def _power_columns(source: TimedTable, settings: DemandFile) -> tuple[Column, Column | None]:
    """The measured power and any true demand. One that names no unit takes a unit given for the other."""
    table = source.table
    truth, true_unit = (
        chosen(table, settings.true_column, "power")
        if settings.true_column
        else (table.find("true_kw"), None)
    )
    power, unit = (
        chosen(table, settings.column, "power") if settings.column else (_likely_power(source, truth), None)
    )

    def column(role: str, index: int, own: str | None) -> Column:
        found = own or settings.unit or unit_in(table.headers[index], "power") or unit or true_unit
        return Column(role, index, "power", found)

    return column("power_kw", power, unit), None if truth is None else column("true_kw", truth, true_unit)


def _likely_power(source: TimedTable, truth: int | None) -> int:
    table = source.table
    if (named := table.find("power_kw")) is not None:
        return named
    free = [column for column in source.others() if column != truth]
    among = [column for column in free if unit_in(table.headers[column], "power")]
    among = among or [column for column in free if _POWER.search(key(table.headers[column]))]
    likely = [column for column in among if not _NOT_DEMAND.search(key(table.headers[column]))] or among
    likely = [column for column in likely if _POWER.search(key(table.headers[column]))] or likely
    cure = "with --column power_kw=NAME (in a scenario, the key data.column)"
    return source.the_one(likely, among, "the power", cure, "power_kw")


def _kilowatts(table: Table, column: Column, rows: Ints, row_s: float) -> Floats:
    title = table.title(column.index)
    if not column.unit:
        raise InputError(
            f"{table.name}: {title} has no unit. Set data.unit to W, kW or MW, "
            "or to Wh, kWh or MWh for the energy of each row."
        )
    if (huge := np.abs(table.numbers(column.index)[rows]) > _MOST_KW).any():
        row = rows[huge.argmax()]
        raise InputError(
            f"{table.place(row)}: {title} is {quoted(table.text(column.index)[row])}, which no fleet draws. "
            "Correct it, or leave the cell empty."
        )
    return column.values(table, rows, row_s or 1.0) / 1e3


def _ambient_column(source: TimedTable, weather: WeatherFile, taken: set[int]) -> int:
    table = source.table
    if weather.column is not None:
        return chosen(table, weather.column, "temperature")[0]
    among = [column for column in source.value_columns() if column not in taken]
    likely = outdoor_columns(table, set(source.others()) - taken, unnamed=False)
    cure = "with --column ambient_c=NAME (in a scenario, the key weather.column), or set weather.file"
    return source.the_one(likely, among, "the outdoor temperature", cure, "ambient_c")


def _noise_kw(reading_kw: Floats) -> float:
    """From the changes between neighbours, by their median, which outliers hardly move."""
    known = reading_kw[~np.isnan(reading_kw)]
    change = np.abs(np.diff(known))
    typical = np.median(change) / 0.6745 or np.sqrt(np.mean(change**2))
    return float(max(typical / np.sqrt(2), 1e-4 * np.abs(known).mean(), 1e-6))
