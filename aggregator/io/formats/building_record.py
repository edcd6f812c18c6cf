"""Building records: the columns that a heat network asks for.

Each column has a role, whose first unit is the default. Units and gaps follow the rules for logs. Only the
time and an inside temperature are required. An input that fills under a fifth of the rows drops out with its
parameters, and a warning says what can still be estimated.

- `temperature_c`, `ambient_c`: The inside and the outside air. Units: `C`, `F`, `K`.
- `heat_w`, `cool_w`: Heat delivered, which is not a heat pump's electricity, and heat taken out. Units: `W`,
  `kW`, `MW`, `BTU/h`, or `Wh`, `kWh`, `MWh`, `BTU` in a row.
- `solar_wm2`: The sun on the windows' plane. Units: `W/m2`, `kW/m2`.
- `neighbour_1_c` to `neighbour_3_c`: For `room`: the air beyond the inner walls. Units: `C`, `F`, `K`.
- `supply_air_c`, `supply_flow_kgs`: For `room`: the ventilation, at 1.2 kg/m³. Units: `kg/s`, `m3/h`, `m3/s`,
  `L/s`, `cfm`.
- `humidity_pct`, `co2_ppm`: For `room`: outdoor humidity for the sky's radiation, and CO₂ for the occupants.
  Units: `%` or `fraction`; `ppm`.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import counted
from aggregator.identification.building.network import AMBIENT, HUMIDITY, Network
from aggregator.identification.building.record import BuildingRecord
from aggregator.io.formats.heat_network import QUANTITIES
from aggregator.io.tables import roles
from aggregator.io.tables.columns import Column, check_roles, find_column
from aggregator.io.tables.table import Table
from aggregator.io.tables.temperatures import check_temperature_units, mixed_sensors
from aggregator.io.tables.units import UNITS
from aggregator.io.times.even_steps import WEATHER_BRIDGE_S, Grid, open_log, read_grid

_KNOWN = {role.name: role for role in (roles.INSIDE, roles.AMBIENT)}
_SHARED_ROLES = ("temperature_c", AMBIENT, "heat_w", "solar_wm2")
_HEAT, _COOLING = "heat_w", "cool_w"
_COOLS_A_ROOM = re.compile("(?i)^(?!.*heat).*(cool(?!ant)|kühl|chill)")
_LEAST_COVER = 0.2  # the share of rows that must have an input
# With no unit, a largest value in this range suggests the unit named.
_SUSPECT = {"power": (0.0, 300.0, "kW"), "flow": (20.0, np.inf, "m3/h"), "humidity": (0.0, 1.0, "fraction")}


def read_record(
    path: str | Path,
    network: Network,
    columns: Mapping[str, str | int] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    series: str | None = None,
) -> BuildingRecord:
    """Read a record. `columns` maps roles to `name`, `position` or either with `:unit`."""
    given = dict(columns or {})
    check_roles(given, dict.fromkeys(["time", *network.roles, *_SHARED_ROLES, _COOLING]))
    table = open_log(path, given, network.roles, date_order).flat(series, "--series NAME")
    found = _columns_by_role(table, network, given)
    if cooling := _cooling_column(table, found, given):
        found.setdefault(_HEAT, cooling)
    sensors = [role for role in network.measured.values() if role in found]
    if not sensors:
        raise table.fault(
            f"no column of inside temperatures. {table.listing()} "
            f"Name one with --column {next(iter(network.measured.values()))}=NAME."
        )
    kept = network.limited_to(found).roles
    used = {role: column for role, column in found.items() if role in kept}
    check_temperature_units(table, used.values(), lambda role: 35.0 if role == AMBIENT else 45.0)
    grid = read_grid(table, given, date_order, timezone, found[sensors[0]].index)
    rows = {role: grid.rows(column) for role, column in used.items()}
    doubts = [doubt for role, column in used.items() for doubt in _unit_doubts(table, column, rows[role])]
    if cooling and _HEAT in used:
        rows[_HEAT], used[_COOLING] = _net_heat_w(grid, used[_HEAT], rows[_HEAT], cooling, doubts), cooling
    for role in sensors:
        doubts += mixed_sensors(grid.timeline.seconds, rows[role], table.title(used[role].index))
    record = BuildingRecord(
        name=table.name,
        step_s=grid.step_s,
        readings={role: grid.sampled(rows[role]) for role in sensors},
        inputs={
            role: grid.held(values, WEATHER_BRIDGE_S if role in (AMBIENT, HUMIDITY) else 0.0)
            for role, values in rows.items()
            if role not in sensors
        },
        warnings=tuple(doubts),
    )
    _note_leftovers(grid, network, found, used)
    needed = {"every inside temperature": np.fmax.reduce(record.measured_c, axis=1), **record.inputs}
    read = [column.reading(table) for column in dict.fromkeys(used.values())]
    return replace(record, **grid.record_fields(needed, read))


def _net_heat_w(grid: Grid, heat: Column, heat_w: Floats, cooling: Column, doubts: list[str]) -> Floats:
    grid.notes.append(f"{grid.table.title(cooling.index)} is cooling, and counts as negative heat.")
    if heat is cooling:
        return -np.abs(heat_w)
    both_w = np.stack([heat_w, -np.abs(grid.rows(cooling))])
    doubts += _unit_doubts(grid.table, cooling, both_w[1])
    if halves := np.sum((known := np.isfinite(both_w).sum(axis=0)) == 1):
        grid.notes.append(
            f"Only the heat or only the cooling is given in {counted(halves, 'row')}. The other counts as 0."
        )
    return np.where(known > 0, np.nansum(both_w, axis=0), np.nan)


def _cooling_column(table: Table, found: dict[str, Column], given: Mapping[str, str | int]) -> Column | None:
    """Heat that is taken out, whatever its sign. A column of heat that is named as cooling is such a one."""
    cooling, heat = find_column(table, roles.COOLING, given.get(_COOLING)), found.get(_HEAT)
    if heat and cooling and heat.index == cooling.index:
        del found[_HEAT]
    elif heat and not cooling and _COOLS_A_ROOM.search(table.names[heat.index]):
        values = table.numbers(heat.index)
        return None if (values < 0).any() and (values > 0).any() else heat
    return cooling if cooling and (np.abs(table.numbers(cooling.index)) > 0).any() else None


def _columns_by_role(table: Table, network: Network, given: Mapping[str, str | int]) -> dict[str, Column]:
    """Those that the table has, with enough values in them to use."""
    found: dict[str, Column] = {}
    for role in network.roles:
        stem, _, unit = role.rpartition("_")
        wanted = _KNOWN.get(role, roles.Role(role, (stem,), QUANTITIES[unit]))
        column = find_column(table, wanted, given.get(role))
        least = 0.0 if role in network.measured.values() else _LEAST_COVER
        if column and np.isfinite(table.numbers(column.index)[table.own_rows(column.index)]).mean() > least:
            found[role] = column
    return found


def _note_leftovers(
    grid: Grid, network: Network, found: Mapping[str, Column], used: Mapping[str, Column]
) -> None:
    table = grid.table
    if lacking := [role for role in network.roles if role not in found]:
        grid.notes.append(
            f"No column was found for {', '.join(lacking)}, so what needs them drops out. --column names one."
        )
    taken = {column.index for column in used.values()} | grid.time_columns
    if spare := [table.title(column) for column in table.columns_but(taken)]:
        grid.notes.append(f"Not used: {', '.join(spare[:20])}. Give one a role with --column role=NAME.")


def _unit_doubts(table: Table, column: Column, values: Floats) -> list[str]:
    low, high, unit = _SUSPECT.get(column.quantity, (0.0, 0.0, ""))
    largest = np.nanmax(np.abs(values), initial=0.0)
    if column.unit is None and re.search(r"[(\[].+[)\]]$", table.headers[column.index]):
        known = list(UNITS[column.quantity])
        return [
            f"{table.title(column.index)} names no unit that is known, and was read in {known[0]}. Give "
            f"{column.option(table, 'UNIT')}, with one of {', '.join(known)}."
        ]
    if column.unit or not low < largest <= high:
        return []
    return [
        f"{table.title(column.index)} has no unit, and its largest value is {largest:.3g}. "
        f"If it is in {unit}, the parameters are wrong: give {column.option(table, unit)}."
    ]
