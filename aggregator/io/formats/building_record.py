"""Building records: the columns that a heat network asks for."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.identification.building.network import AMBIENT, HUMIDITY, Network
from aggregator.identification.building.record import BuildingRecord
from aggregator.io.formats.heat_network import QUANTITIES
from aggregator.io.tables.columns import Column, check_roles, find_column, names_of
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.table import Table
from aggregator.io.tables.temperatures import check_temperature_units
from aggregator.io.tables.units import UNITS
from aggregator.io.times.even_steps import WEATHER_BRIDGE_S, Grid, read_grid

_ALIASES = {"temperature_c": ("T_int", "T_in", "Ti"), AMBIENT: ("T_ext", "T_out", "Ta")}
_SHARED_ROLES = ("temperature_c", AMBIENT, "heat_w", "solar_wm2")
_LEAST_COVER = 0.2  # the share of rows that must have an input
# With no unit, a largest value in this range suggests the unit named.
_SUSPECT = {"power": (0.0, 300.0, "kW"), "flow": (20.0, np.inf, "m3/h"), "humidity": (0.0, 1.0, "fraction")}


def read_record(
    path: str | Path,
    network: Network,
    columns: Mapping[str, str | int] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
) -> BuildingRecord:
    """Read a record. `columns` maps roles to `name`, `position` or either with `:unit`."""
    given = dict(columns or {})
    check_roles(given, dict.fromkeys(["time", *network.roles, *_SHARED_ROLES]))
    table = read_table(path, expect=["time", *network.roles, *names_of(given)])
    found = _columns_by_role(table, network, given)
    sensors = [role for role in network.measured.values() if role in found]
    if not sensors:
        raise InputError(
            f"{table.name}: no column of inside temperatures. {table.listing()} "
            f"Name one with --column {next(iter(network.measured.values()))}=NAME."
        )
    kept = network.limited_to(found).roles
    used = {role: column for role, column in found.items() if role in kept}
    check_temperature_units(table, used.values(), lambda role: 35.0 if role == AMBIENT else 45.0)
    grid = read_grid(table, given, date_order, timezone)
    rows = {role: grid.rows(column) for role, column in used.items()}
    record = BuildingRecord(
        name=table.name,
        step_s=grid.step_s,
        readings={role: grid.sampled(rows[role]) for role in sensors},
        inputs={
            role: grid.held(values, WEATHER_BRIDGE_S if role in (AMBIENT, HUMIDITY) else 0.0)
            for role, values in rows.items()
            if role not in sensors
        },
        warnings=tuple(
            doubt for role, column in used.items() for doubt in _unit_doubts(table, column, rows[role])
        ),
    )
    _note_leftovers(grid, network, found, used)
    return replace(
        record, **grid.record_fields(record.usable, [column.reading(table) for column in used.values()])
    )


def _columns_by_role(table: Table, network: Network, given: Mapping[str, str | int]) -> dict[str, Column]:
    """Those that the table has, with enough values in them to use."""
    found: dict[str, Column] = {}
    for role in network.roles:
        column = find_column(table, role, QUANTITIES[role.rpartition("_")[2]], given, _ALIASES.get(role, ()))
        least = 0.0 if role in network.measured.values() else _LEAST_COVER
        if column and np.isfinite(table.numbers(column.index)).mean() > least:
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
    taken = {column.index for column in used.values()}
    if spare := [
        table.title(c) for c, header in enumerate(table.headers) if c not in taken | grid.time_columns
    ]:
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
