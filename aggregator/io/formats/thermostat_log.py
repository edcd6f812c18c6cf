"""Thermostat logs: exports of ecobee, Nest and Home Assistant, BrewPi logs, and tables with named columns.

Each column has a role. Its first unit is the default.

- `time`: Dates, or numbers. Units: `s`, `ms`, `min`, `h`, `d`.
- `temperature_c`, `ambient_c`: The device's temperature, and that around it. Units: `C`, `F`, `K`.
- `on`, `on_NAME`: How much of the row's interval an input ran, or words such as `on`, `idle`, `heat2` and
  `cool`. Units: `fraction`, `%`, `s`, `min`, `W`, `kW`.
- `heat_w`: Power in place of `on`. Its usual running level counts as fully on. Units: `W`, `kW`, `Wh`, `kWh`,
  `BTU/h`.
- `power_kw`: Electrical power, for the rating. Units: `kW`, `W`, `Wh`, `kWh`.

Logs and building records follow these rules:

- °F with no unit: The command stops and asks for the unit if a temperature's median is over 45, or an ambient
  one's over 35, or if another column is in °F.
- Uneven steps: The median step is used. Inputs hold until the next row, and temperatures are interpolated.
- Gaps: An input holds across three missing rows, and the weather across three hours. Longer gaps are left
  out.
- Glitches: Temperatures outside −90 to 150 °C are dropped, and so is one that is over 8 °C from two
  neighbours that agree.
- No ambient temperature, or no switching: The fit is marked as not reliable, and a warning says what can
  still be used.
- An input that first runs in the last 30% of the log: It takes the main input's gain if both heat or both
  cool, and otherwise has none.
- Several devices in a file: Each is fitted, unless `--series` picks one.
- Modes: `fan` and `defrosting` count as idle, and `drying` as cooling. An input named for heating or cooling
  keeps that sign.
- Size: A log has from 30 complete rows to 3,000,000 steps, and up to 8 inputs.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import counted
from aggregator.identification.device.log import DeviceLog
from aggregator.io.formats.log_companions import outdoors_c, power_column, power_kw
from aggregator.io.formats.log_inputs import Input, chosen_inputs, read_inputs
from aggregator.io.tables.cells import is_missing, key, kind_of
from aggregator.io.tables.columns import Column, check_roles, find_column, matching
from aggregator.io.tables.roles import AMBIENT, INSIDE, SETPOINT, Role
from aggregator.io.tables.table import Table
from aggregator.io.tables.temperatures import check_temperature_units, mixed_sensors
from aggregator.io.times.even_steps import WEATHER_BRIDGE_S, Grid, open_log, read_grid
from aggregator.io.times.long_table import LongTable
from aggregator.io.times.sampling import Series
from aggregator.io.times.wall_clock import find_zone

_ROLES = ("time", "temperature_c", "ambient_c", "on", "heat_w", "power_kw", "on_NAME")
_BREWPI_STATES = {"cooling": ((4, 8), -1), "heating": ((3, 9), 1)}
_BREWPI_FRIDGE, _BREWPI_STATE, _BREWPI_ROOM = 4, 7, 8
_LEAST_AMBIENT = 0.2  # the share of the log that must have one
_MEASURED = Role("temperature_c", like=("temp|room|^ti",), never=f"{SETPOINT}|out|amb|time")


def open_thermostat_log(
    path: str | Path, given: Mapping[str, str | int], date_order: str | None
) -> LongTable:
    check_log_roles(given)
    return open_log(path, given, (*_ROLES, "operation"), date_order)


def read_log(
    path: str | Path | LongTable,
    columns: Mapping[str, str | int] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    weather: Series | None = None,
    series: str | None = None,
) -> DeviceLog:
    """Read a log. `columns` maps roles to `name`, `position` or either with `:unit`.

    `weather` stands in wherever the log has no ambient temperature. `series` picks one of several devices.
    """
    given = dict(columns or {})
    source = path if isinstance(path, LongTable) else open_thermostat_log(path, given, date_order)
    table = source.flat(series, "--series NAME")
    if brewpi := is_brewpi(table):
        given.setdefault("temperature_c", _BREWPI_FRIDGE + 1)
        if len(table.headers) > _BREWPI_ROOM:
            given.setdefault("ambient_c", _BREWPI_ROOM + 1)
    inside, outside = _temperatures(table, given)
    grid = read_grid(table, given, date_order, timezone, inside.index)
    read = ["a BrewPi log"] * brewpi + [column.reading(table) for column in (inside, outside) if column]
    inputs = (brewpi and _brewpi_inputs(grid, given, read)) or read_inputs(grid, given, read)
    rows_c = grid.rows(inside)
    temperature_c = grid.sampled(rows_c)
    ambient_c = grid.held(grid.rows(outside), WEATHER_BRIDGE_S) if outside else None
    seen = np.isfinite(temperature_c)
    measured_kw = power_kw(grid, power, grid.notes) if (power := power_column(table, given)) else None
    if power and measured_kw is not None:
        read.append(f"power_kw from {table.title(power.index)}")
    faults = [
        *_setpoint_taken(table, inside, rows_c, inputs),
        *mixed_sensors(grid.timeline.seconds, rows_c, table.title(inside.index)),
        *(each.fault for each in inputs if each.fault),
    ]
    log = DeviceLog(
        name=table.name,
        step_s=grid.step_s,
        temperature_c=temperature_c,
        ambient_c=ambient_c,
        on=np.array([grid.held(each.on) for each in inputs]).reshape(-1, len(seen)).T,
        inputs=tuple(each.name for each in inputs),
        signs=tuple(each.sign for each in inputs),
        warnings=_unit_doubts(table, inside, temperature_c[seen]),
        faults=tuple(fault.rstrip(".") for fault in faults),
        origin=grid.timeline.origin,
        timezone=timezone and find_zone(timezone).key,
        power_kw=None if measured_kw is None else grid.held(measured_kw),
    )
    own_c = np.nan * temperature_c if ambient_c is None else ambient_c
    if weather and (lacking := np.isnan(own_c)).any():
        ambient_c = np.where(lacking, outdoors_c(log, weather), own_c)
        read.append(f"ambient_c from {weather.name} in {np.isfinite(ambient_c[lacking]).sum():,} steps")
    if ambient_c is not None and np.isfinite(ambient_c[seen]).sum() < _LEAST_AMBIENT * seen.sum():
        grid.notes.append("The ambient temperature covers under a fifth of the log, so it was not used.")
        ambient_c = None
    log = replace(log, ambient_c=ambient_c)
    return replace(log, **grid.record_fields(log.columns, read))


def check_log_roles(columns: Mapping[str, object]) -> None:
    check_roles([role for role in columns if not role.startswith("on_")], _ROLES)


def _temperatures(table: Table, given: Mapping[str, str | int]) -> tuple[Column, Column | None]:
    """The device's, and any around it."""
    inside = find_column(table, INSIDE, given.get("temperature_c"))
    if inside is None:
        raise table.fault(
            f"no column for the device's temperature. {table.listing()} Name one with "
            "--column temperature_c=NAME, and likewise ambient_c and on."
        )
    outside = find_column(table, AMBIENT, given.get("ambient_c"))
    if outside and (outside.index == inside.index or np.isnan(table.numbers(outside.index)).all()):
        outside = None
    # With no ambient to go by, 38 may be a fridge in °F.
    check_temperature_units(
        table, filter(None, (inside, outside)), lambda role: 45.0 if outside and role != "ambient_c" else 35.0
    )
    return inside, outside


def _setpoint_taken(table: Table, inside: Column, rows_c: Floats, inputs: list[Input]) -> list[str]:
    """A room's temperature moves in every cycle. A set-point stands still through most of them."""
    title, known_c = table.title(inside.index), rows_c[np.isfinite(rows_c)]
    starts = max(int((np.diff(np.nan_to_num(each.on) > 0.5) & (each.on[1:] > 0.5)).sum()) for each in inputs)
    changes = np.count_nonzero(np.diff(known_c))
    if re.search(SETPOINT, key(title)):
        cause = f"{title} is named like a set-point"
    elif starts >= 10 and 0 < changes < starts / 2:
        changed = f"{title} changes only {counted(int(changes), 'time')}"
        cause = f"{changed} while the device starts {starts} times, like a set-point"
    else:
        return []
    others = matching(table, _MEASURED, [c for c in table.columns_of("number") if c != inside.index])
    option = replace(inside, index=others[0]).option(table) if others else "--column temperature_c=NAME"
    return [f"{cause}. Name the measured temperature, with {option}"]


def _unit_doubts(table: Table, inside: Column, seen_c: Floats) -> tuple[str, ...]:
    if inside.given or inside.unit != "C" or not len(seen_c) or np.median(seen_c) < 55:
        return ()
    return (
        f"{table.title(inside.index)} lies around {np.median(seen_c):.0f} and was read as °C, as its name "
        f"says. If it is in °F, give {inside.option(table, 'F')}; :C confirms °C.",
    )


def is_brewpi(table: Table) -> bool:
    """No header, a date first, and a state code in the eighth of eight to twelve fields."""
    if table.has_header or not _BREWPI_STATE < len(table.headers) <= 12:
        return False
    states = {cell for cell in table.text(_BREWPI_STATE)[:500].tolist() if not is_missing(cell)}
    are_codes = all(re.fullmatch(r"\d([.,]0+)?", state) for state in states)
    return are_codes and kind_of(table.text(0)[0]) in ("date", "number")


def _brewpi_inputs(grid: Grid, given: Mapping[str, str | int], read: list[str]) -> list[Input]:
    """None, if the user has named another column than the state's."""
    table = grid.table
    chosen = chosen_inputs(table, given)
    if any(column.index != _BREWPI_STATE for column in chosen):
        return []
    state = table.numbers(_BREWPI_STATE)[grid.timeline.rows]
    table.used(_BREWPI_STATE, "on", "mode")
    read.append(f"cooling and heating from column {_BREWPI_STATE + 1}")
    return [
        Input(name, sign, np.where(np.isnan(state), np.nan, np.isin(state, codes)))
        for name, (codes, sign) in _BREWPI_STATES.items()
    ]
