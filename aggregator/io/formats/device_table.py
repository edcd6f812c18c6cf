"""Which files belong to which device: by their names, or by a table of devices."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core import limits
from aggregator.core.errors import suggest
from aggregator.io.formats.log_companions import meter_of
from aggregator.io.tables.cells import quoted
from aggregator.io.tables.columns import headers_of, in_range, named_columns
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import DEVICE_FACTS, DEVICE_FILES, Role
from aggregator.io.tables.table import Table

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".log", ".xlsx", ".jsonl")


@dataclass
class Device:
    """`files` are its logs, each with any meter's file. `given` holds its cells in the table of devices."""

    name: str
    files: list[tuple[Path, Path | None]] = field(default_factory=list)
    given: dict[str, Any] = field(default_factory=dict)
    series: str | None = None  # its name in files that hold several devices


def tables_in(folder: Path) -> list[Path]:
    """Not hidden files, a spreadsheet's lock files or notes, and not those in folders below."""
    found = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in _TABLES and path.is_file()]
    return [path for path in found if not path.name.lower().startswith((".", "~$", "readme", "licen"))]


def find_devices(files: Sequence[Path], table_path: Path | None, notes: list[str]) -> list[Device]:
    """The table's devices in its order, and then one for each other log."""
    logs = {_place(path) for path in files}
    meters = {log: path for path in files if (log := (path.parent, meter_of(path))) in logs}
    devices = _listed(table_path, files, meters, notes) if table_path else []
    taken = {os.path.realpath(path) for each in devices for pair in each.files for path in pair if path}
    names = {device.name for device in devices}
    for path in files:
        if os.path.realpath(path) not in taken and path not in meters.values():
            if table_path:
                notes.append(
                    f"{table_path.name} does not list {path.name}, which was taken as a device of its own."
                )
            devices.append(Device(unused_name(path.stem, names), [(path, meters.get(_place(path)))]))
    return devices


def _place(log: Path) -> tuple[Path, str | None]:
    """What a meter's file shares with its log."""
    return log.parent, log.stem.casefold()


def _listed(path: Path, files: Sequence[Path], meters: dict[Any, Path], notes: list[str]) -> list[Device]:
    table = read_table(path, expect=headers_of(roles := DEVICE_FILES + DEVICE_FACTS))
    table.use_only(columns := named_columns(table, roles))
    file, name, series, meter = (columns.get(role.name) for role in DEVICE_FILES)
    if file is None:
        raise table.fault(f"no column file. {table.listing()} Name each device's log in one.")
    values = {
        role.name: _cells(table, role, columns[role.name]) for role in DEVICE_FACTS if role.name in columns
    }
    notes += table.notes
    devices: dict[str, Device] = {}
    by_name, seen = {each.name.casefold(): each for each in files}, set[tuple[Path, str]]()
    unnamed: set[str] = set()
    for row in range(len(table)):
        own_series = "" if series is None else table.text(series)[row]
        if (log := _found(table, row, file, path.parent, by_name)) is None or (log, own_series) in seen:
            cure = "Give each log one row, or name each of its devices in a column series."
            raise table.fault(f"file is empty, or is listed above. {cure}", row)
        seen.add((log, own_series))
        called = (given := name is not None and table.text(name)[row]) or own_series or log.stem
        if called in devices and (not given or called in unnamed):
            cure = "Fill in a column device for both, with one name to join them, or two to keep them apart."
            raise table.fault(f"another row's device is also {quoted(called)}. {cure}", row)
        unnamed |= set() if given else {called}
        device = devices.setdefault(called, Device(called, series=own_series or None))
        own = None if meter is None else _found(table, row, meter, path.parent, by_name)
        device.files.append((log, own or meters.get(_place(log))))
        for each, cells in values.items():
            if cells[row] is not None and device.given.setdefault(each, cells[row]) != cells[row]:
                raise table.fault(f"{quoted(called)} has another {each} above. Give it one.", row)
    if (count := sum(each.given.get("count", 1) for each in devices.values())) > limits.LOADS:
        raise table.fault(f"the counts add up to {count:,.0f}, but the limit is {limits.LOADS:,}.")
    return list(devices.values())


def _cells(table: Table, role: Role, column: int) -> list[Any]:
    if role.high == np.inf:  # a name
        return [cell or None for cell in table.text(column).tolist()]
    name, values = role.name, in_range(table, role, column)
    if (unread := np.isnan(values) & (table.text(column) != "")).any():
        table.note(f"{name} is {quoted(table.text(column)[unread][0])} in some rows, which counts as empty.")
    return [None if np.isnan(value) else value for value in values.tolist()]


def _found(table: Table, row: int, column: int, folder: Path, by_name: dict[str, Path]) -> Path | None:
    """One of the files that were given, or else one beside the table."""
    if not (cell := table.text(column)[row].replace("\\", "/").removeprefix("./")):
        return None
    if path := by_name.get(cell.casefold()) or by_name.get(f"{cell}.csv".casefold()):
        return path
    if not os.path.isfile(folder / cell):
        raise table.fault(f"there is no file {quoted(cell)}. {suggest(cell, by_name)}", row)
    return Path(folder / cell)


def unused_name(stem: str, taken: set[str]) -> str:
    """Files in different folders may share their names."""
    name = stem = stem.strip() or "load"
    count = 1
    while name in taken:
        name = f"{stem}-{(count := count + 1)}"
    taken.add(name)
    return name
