"""A user's record of measured power and outdoor temperature, on an even grid of time."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from aggregator.core import limits
from aggregator.core.arrays import Floats, Ints
from aggregator.core.resampling import averaged
from aggregator.io.formats.weather import WeatherFile, read_weather
from aggregator.io.tables.cells import quoted
from aggregator.io.tables.columns import Column, find_column, needed_column
from aggregator.io.tables.roles import DEMAND, DEMAND_WITH_UNIT, OUTDOORS, TRUE_DEMAND
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import unit_in
from aggregator.io.times.sampling import Series
from aggregator.io.times.timed_table import SeriesFile, TimedTable, open_series
from aggregator.io.times.timeline import Timeline
from aggregator.io.times.wall_clock import usual_step_s

_LEAST_READINGS = 10
_MOST_KW = 1e9
_OF_THE_FILE = {"file", "sheet", "series", "time_column", "date_order", "timezone"}  # and not of one column


class DemandFile(SeriesFile):
    """Where the measurements are, and how to read them."""

    file: str | None = Field(None, description="A table of times, power and outdoor temperature.")
    start: str | None = Field(None, description='Where to begin, like "09:00". Default: the first row.')
    column: str | None = Field(None, description="The column of measured power, by name or position from 1.")
    true_column: str | None = Field(
        None, description="A column of true demand to score against. Default: true_kw, if there is one."
    )
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None = Field(
        None, description="The unit of both; energy is per row. Default: the one in each header."
    )
    step_s: float | None = Field(
        None, ge=0.1, le=3600, description="Average the rows to this step. Default: the file's usual step."
    )
    noise_kw: float | None = Field(
        None, ge=1e-6, le=_MOST_KW, description="The meter's standard deviation. Default: from the readings."
    )
    loads: float | None = Field(
        None, ge=1e-3, le=1e9, description="Loads behind the meter. Default: what its mean power implies."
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
    start_s = series.locate(settings.start, settings.date_order) if settings.start else timeline.seconds[0]
    end_s, start_utc_s = timeline.seconds[-1], None
    if weather.file is None:
        free = set(source.others()) - {each.index for each in (power, truth) if each}
        cure = "with --column ambient_c=NAME (in a scenario, the key weather.column), or set weather.file"
        column = needed_column(table, OUTDOORS, weather.column, free, cure).index
        first_s, last_s = _span_with_temperatures(table, whole, column, start_s)
        start_s, end_s = max(start_s, first_s), min(end_s, last_s)
        shared = settings.model_dump(include=_OF_THE_FILE)
        shared["start"] = None if start_s == first_s else series.show(start_s).removesuffix(" s")
        weather = weather.model_copy(update=shared | {"column": weather.column or str(column + 1)})
    elif weather.start is None and series.kind == "date":
        weather = weather.model_copy(update={"start": series.show(start_s)})
        start_utc_s = None if series.origin_utc_s is None else series.origin_utc_s + start_s
    step_s = settings.step_s or row_s
    steps = _count_steps(table, end_s - start_s, step_s)
    # On a clock that counts the rows, each has the same weight.
    edges_s = start_s - min(row_s, step_s) / 2 + step_s * np.arange(steps + 1)
    edges = np.searchsorted(timeline.seconds, edges_s).astype(float)
    ticks = np.arange(len(reading_kw), dtype=float)
    reading_kw = averaged(ticks, ticks + 1, reading_kw, edges, 0)
    _check_coverage(table, reading_kw)
    true_kw = None
    if truth is not None:
        true_kw = averaged(ticks, ticks + 1, _kilowatts(table, truth, timeline.rows, row_s), edges, 0)
        if np.isnan(true_kw).all():
            raise table.fault(f"{table.title(truth.index)} is empty. Fill it in, or remove it.")
    ambient = read_weather(weather, step_s, steps, start_utc_s=start_utc_s)
    notes = list(dict.fromkeys(table.notes + timeline.notes + ambient.notes))
    if weather.file != settings.file:
        notes.append(f"The outdoor temperature is from {ambient.label}.")
    noise_kw = settings.noise_kw or _noise_kw(reading_kw)
    return DemandRecord(step_s, reading_kw, ambient.values, true_kw, noise_kw, table.name, notes)


def _span_with_temperatures(
    table: Table, timeline: Timeline, column: int, start_s: float
) -> tuple[float, float]:
    known_s = timeline.seconds[np.abs(table.numbers(column)[timeline.rows]) < 999]  # not NaN or -9999
    if not len(known_s) or known_s[0] >= timeline.seconds[-1] or known_s[-1] <= start_s:
        raise table.fault(f"{table.title(column)} is empty beside the power. Fill it in.")
    if known_s[0] > start_s or known_s[-1] < timeline.seconds[-1]:
        table.note("left out the rows before the first temperature and after the last.")
    return known_s[0], known_s[-1]


def _check_coverage(table: Table, reading_kw: Floats) -> None:
    read, steps = int(np.isfinite(reading_kw).sum()), len(reading_kw)
    if read < _LEAST_READINGS:
        raise table.fault(f"{read} readings, but at least {_LEAST_READINGS} are needed. Add rows.")
    if read < steps:
        table.note(f"{steps - read:,} of {steps:,} steps have no reading to correct by.")


def _count_steps(table: Table, span_s: float, step_s: float) -> int:
    if not 0.1 <= step_s <= 3600:
        raise table.fault(
            f"rows are {step_s:g} s apart, but the step must be from 0.1 to 3600 s. "
            "Check the times, or set data.step_s."
        )
    steps = int(span_s / step_s + 1e-6) + 1
    if steps > limits.DEMAND_STEPS:
        raise table.fault(
            f"{steps:,} steps of {step_s:g} s, over the limit of {limits.DEMAND_STEPS:,}. "
            "Look for a stray time, or raise data.step_s."
        )
    return steps


def _power_columns(source: TimedTable, settings: DemandFile) -> tuple[Column, Column | None]:
    """The measured power and any true demand. One that names no unit takes a unit given for the other."""
    table = source.table
    truth = find_column(table, TRUE_DEMAND, settings.true_column)
    free = [column for column in source.others() if not truth or column != truth.index]
    stated = [column for column in free if unit_in(table.headers[column], "power")]
    cure = "with --column power_kw=NAME (in a scenario, the key data.column)"
    role = DEMAND_WITH_UNIT if stated else DEMAND
    power = needed_column(table, role, settings.column, stated or free, cure)
    given = next((each.unit for each in (power, truth) if each and each.given), None)

    def with_unit(column: Column) -> Column:
        return replace(column, unit=column.in_unit(table, settings.unit).unit or given)

    return with_unit(power), truth and with_unit(truth)


def _kilowatts(table: Table, column: Column, rows: Ints, row_s: float) -> Floats:
    title = table.title(column.index)
    if not column.unit:
        cure = "Set data.unit to W, kW or MW, or to Wh, kWh or MWh for the energy of each row."
        raise table.fault(f"{title} has no unit. {cure}")
    if (huge := np.abs(table.numbers(column.index)[rows]) > _MOST_KW).any():
        row = rows[huge.argmax()]
        cause = f"{title} is {quoted(table.text(column.index)[row])}, which no fleet draws"
        raise table.fault(f"{cause}. Correct it, or leave the cell empty.", row)
    return column.values(table, rows, row_s or 1.0) / 1e3


def _noise_kw(reading_kw: Floats) -> float:
    """From the changes between neighbours, by their median, which outliers hardly move."""
    known = reading_kw[~np.isnan(reading_kw)]
    change = np.abs(np.diff(known))
    typical = np.median(change) / 0.6745 or np.sqrt(np.mean(change**2))
    return float(max(typical / np.sqrt(2), 1e-4 * np.abs(known).mean(), 1e-6))
