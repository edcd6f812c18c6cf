"""What a thermostat's log may lack, from files beside it: the weather, and a meter's power."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.core.resampling import interpolated
from aggregator.identification.device.log import DeviceLog
from aggregator.identification.device.rating import likeness
from aggregator.io.tables.columns import Column, find_column, named
from aggregator.io.tables.roles import POWER
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import unit_named
from aggregator.io.times.columns import mark_of
from aggregator.io.times.even_steps import WEATHER_BRIDGE_S, Grid, open_log, read_grid
from aggregator.io.times.sampling import Series

_MOST_KW, _LEAST_W = 30.0, 60.0  # for one device


def power_column(table: Table, given: Mapping[str, str | int]) -> Column | None:
    found = find_column(table, POWER, given.get("power_kw"))
    return found if found and ("power_kw" in given or table.kind(found.index) == "number") else None


def power_kw(grid: Grid, column: Column, notes: list[str]) -> Floats | None:
    """By row. With no unit, its size says whether it is in W or kW, or else it is not used."""
    header = grid.table.headers[column.index]
    column = replace(column, unit=column.unit or unit_named(header, "power"))
    values, title = np.abs(grid.rows(column)), grid.table.title(column.index)
    if column.unit:
        return values / 1e3
    if re.search("(?i)energ|usage|consum|verbrauch", header):
        cure = f"Give {column.option(grid.table, 'kWh')}, or :Wh, :kW or :W."
        notes.append(f"{title} has no unit, and could be an energy or a power, so it was not used. {cure}")
        return None
    if _MOST_KW < (peak := np.nanquantile(np.r_[values, 0.0], 0.99)) < _LEAST_W:
        notes.append(
            f"{title} could be in W or kW, and was not used. Give {column.option(grid.table, 'kW')}, or :W."
        )
        return None
    notes.append(f"{title} has no unit, and by its size was read as {'W' if peak > _MOST_KW else 'kW'}.")
    return values / 1e3 if peak > _MOST_KW else values


def with_meter(
    log: DeviceLog,
    path: Path,
    given: Mapping[str, str | int],
    date_order: str | None,
    timezone: str | None,
    series: str | None = None,
) -> DeviceLog:
    """Of several columns with no telling name, the one that follows the run time best is the device's."""
    source = open_log(path, {role: given[role] for role in given if role != "time"}, POWER.names, date_order)
    table = source.flat(series if series in source.names else None, "--series NAME")
    grid = read_grid(table, {}, date_order, timezone)
    times = Series.of(table.name, "meter", grid.timeline, grid.timeline.seconds)
    ends_s = grid.step_s * (mark_of(table, sorted(grid.time_columns)) == "end")
    onto = replace(grid, step_s=log.step_s, given_s=_times_s(log, times) + ends_s)
    chosen = power_column(table, given)
    others = [column for column in table.columns_of("number") if column not in grid.time_columns]
    found = []
    for column in [chosen] if chosen else [named(table, POWER, c + 1) for c in others]:
        said: list[str] = []
        if (values := power_kw(grid, column, said)) is not None:
            values = onto.held(values)
        found.append((-2.0 if values is None else likeness(log, values), values, column, said))
    if not found:
        raise table.fault(f"no column of power. {table.listing()} Give --column power_kw=NAME.")
    _, values, column, notes = max(found, key=lambda each: each[0])
    if values is not None and not np.isfinite(values).any():
        raise table.fault(f"covers none of {log.name}'s times. Give the meter's file for those days.")
    source_note = f"The power is {table.title(column.index)} of {table.name}."
    notes = [*log.notes, source_note, *notes, *table.notes, *grid.timeline.notes]
    steps = max(round(grid.step_s / log.step_s), 1)
    return replace(log, power_kw=values, meter_steps=steps, notes=tuple(notes))


def outdoors_c(log: DeviceLog, weather: Series) -> Floats:
    """The weather in the middle of each step, or NaN where its samples are far apart."""
    times_s = _times_s(log, weather) + log.step_s / 2
    seconds = np.r_[weather.seconds[0] - 1800, weather.seconds, weather.seconds[-1] + 3600]
    return interpolated(seconds, np.pad(weather.values, 1, "edge"), times_s, WEATHER_BRIDGE_S)


def meter_of(path: Path) -> str | None:
    """The name of the log that a file such as `house-meter.csv` belongs to."""
    found = re.fullmatch(r"(?i)(.+?)[-_. ](meter|power)", path.stem)
    return found[1].casefold() if found else None


def _times_s(log: DeviceLog, other: Series) -> Floats:
    if log.origin is None or other.kind != "date":
        cure = (
            "Give the weather that was measured then." if other.kind == "year" else "Export both with dates."
        )
        raise InputError(f"{log.name}: it and {other.name} need real dates, to be laid side by side. {cure}")
    in_utc = (log.origin.utcoffset() == timedelta(0), other.origin_utc_s == other.clock_s[0])
    if any(in_utc) and (log.origin.tzinfo is None or other.origin_utc_s is None):
        raise InputError(
            f"{log.name}: of it and {other.name}, one has times in UTC and the other has no time zone. "
            "Give that one's with --timezone, such as America/Chicago or UTC."
        )
    return other.time_of(log.origin) + log.step_s * np.arange(len(log.on))
