"""A fleet from a table with a row per load.

The fleet table has a row for each load. Names stay text, so `007` and `7` are two loads. Substation names
that differ only in letter case are refused, and unknown columns get a warning. In Python, `read_fleet` reads
the same table.

- `load`, `substation`: A unique name, and the substation's. With `grid.file`, a `bus` column may stand for
  the substation.
- `kind`: `heating`, `cooling` or `off`, which are the modes of a room. Or `water-heater`, or the name of a
  plug-in's device, whose columns then take the place of `cop`, the resistance, the capacitance and the
  offset.
- `rated_kw`, `cop`: The electrical power when on, and the heat moved for each unit of it.
- `resistance_c_per_kw`, `capacitance_kwh_per_c`: The thermal resistance and capacitance.
- `setpoint_c`, `deadband_c`: The middle and the full width of the thermostat's dead-band.
- `ambient_offset_c` (optional): Steady gains, as degrees added to the surroundings.
- `min_on_s`, `min_off_s` (optional): The lockout times.
- `indoor_c` (optional): The room's temperature, for a load such as a fridge that does not feel the weather.
- `schedule`, `comfort_below_c`, `comfort_above_c` (optional): Its schedule and comfort range.
- `other_rated_kw`, `other_cop` (optional): A reversible unit's figures in its other mode. One that is `off`
  has those for heating first.
- `air_share`, `mass_kw_per_c` (optional): A simulated house's hidden mass, in place of the scenario's keys of
  those names. The controller learns the mass for itself.
- `switch` (optional): `both`, or `off-only`.
- `zone` (optional): Its zone. An empty cell means its substation.
- `resistance_error`, `capacitance_error`, `baseline_error`, `logged_ambient_c` (optional): The first three
  are relative standard deviations, as `identify` writes them. `baseline_error` holds at the outdoor
  temperature `logged_ambient_c`. Under `estimator.parameters = "file"` the simulated load departs from its
  row by these. The three default to 0.1, 0.1 and 0.05.
"""

import unicodedata
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from aggregator.core import limits
from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, counted, warn_caller
from aggregator.devices.feeder import Feeder
from aggregator.devices.fleet import Fleet
from aggregator.devices.fleet_table import (
    OPTIONAL_NUMBERS,
    OPTIONAL_TEXTS,
    TEXT_COLUMNS,
    devices_named,
    known_kinds,
    numeric_columns,
    required_columns,
)
from aggregator.devices.interface import Device
from aggregator.devices.schedules import Schedules
from aggregator.io.formats.schedules import read_schedules
from aggregator.io.tables.cells import quoted
from aggregator.io.tables.columns import in_range, named_columns
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import UNCERTAINTIES, Role
from aggregator.io.tables.table import Table


def read_fleet(path: str | Path, schedules: str | Path | None = None, timezone: str | None = None) -> Fleet:
    """Read a fleet from a CSV or .xlsx file. Anything doubtful about the reading is a warning.

    Args:
        path: The fleet table.
        schedules: The table of the schedules that its column `schedule` names.
        timezone: The zone of their times. Default: that of the aggregator's clock.
    """
    notes: list[str] = []
    weekly = read_schedules(schedules, timezone, notes) if schedules else None
    fleet = load_fleet(path, notes=notes, schedules=weekly)
    for note in notes:
        warn_caller(note)
    return fleet


def load_fleet(
    path: str | Path,
    feeder: Feeder | None = None,
    notes: list[str] | None = None,
    uncertainty: dict[str, Floats] | None = None,
    schedules: Schedules | None = None,
) -> Fleet:
    """Read and check a fleet. With a feeder, a `bus` column decides each load's substation.

    Whatever a user should know about the reading is appended to `notes`, and any columns of
    `UNCERTAINTIES` are put in `uncertainty`.
    """
    table = read_table(path, expect=_columns_of(known_kinds().values()))
    if len(table) > limits.LOADS:
        raise table.fault(f"{len(table):,} loads, but the limit is {limits.LOADS:,}. Split the fleet.")
    kind_column = table.find("kind")
    kinds = devices_named([] if kind_column is None else set(table.text(kind_column).tolist()))
    # `Resistance (°C/kW)` is `resistance_c_per_kw`.
    found = named_columns(table, (Role(name, (name.replace("_per_", "/"),)) for name in _columns_of(kinds)))
    on_feeder = feeder is not None and "bus" in found
    _check_columns(table, found, required_columns(kinds), on_feeder)
    texts = (*TEXT_COLUMNS, "bus", *OPTIONAL_TEXTS)
    frame = pd.DataFrame()
    for name, column in found.items():
        frame[name] = table.text(column).astype(object) if name in texts else table.numbers(column)
    doubts = named_columns(table, UNCERTAINTIES)
    if uncertainty is not None:
        uncertainty |= {r.name: in_range(table, r, doubts[r.name]) for r in UNCERTAINTIES if r.name in doubts}
    table.use_only(found | doubts)
    if feeder is not None and on_feeder:
        try:
            walked = feeder.substations_of(list(frame["load"]), list(frame["bus"]))
        except InputError as error:
            raise table.fault(f"{error}") from None
        stated = frame.get("substation", pd.Series(walked))
        if moved := int((stated.ne("") & stated.ne(walked)).sum()):
            loads = counted(moved, "load")
            table.note(f"for {loads}, the substation named does not feed the bus. The bus decides.")
        frame["substation"] = walked
    else:
        if doubt := _respelt(table, frame["substation"]):
            raise InputError(doubt)
        if feeder and (strangers := set(frame["substation"]) - {s.substation for s in feeder.supplies}):
            table.note(
                f"has no bus column, and {len(strangers):,} of its substations, such as "
                f"{quoted(min(strangers))}, are not in {feeder.name}. The network has no effect on them."
            )
    if "zone" in frame and (doubt := _respelt(table, frame["zone"])):
        table.notes.append(doubt)  # only a note, since a file may have had this column for another purpose
    if schedules is None and "schedule" in frame and frame.pop("schedule").ne("").any():
        cure = "Name one in the key schedules."
        table.note(f"its schedules are not followed, since no table of them was given. {cure}")
    fleet = Fleet.from_frame(frame, places=table.place, schedules=schedules)
    if notes is not None:
        notes.extend(table.notes)
    return fleet


def _columns_of(kinds: Iterable[type[Device]]) -> tuple[str, ...]:
    return (*TEXT_COLUMNS, *numeric_columns(kinds), *OPTIONAL_NUMBERS, "bus", *OPTIONAL_TEXTS)


def _check_columns(table: Table, found: dict[str, int], required: list[str], on_feeder: bool) -> None:
    needed = [name for name in required if name != "substation" or not on_feeder]
    if missing := [name for name in needed if name not in found]:
        cure = " To place loads by bus, set grid.file." if "bus" in found and "substation" in missing else ""
        raise table.fault(
            f"no column {', '.join(missing)}. {table.listing()} A fleet needs {', '.join(needed)}.{cure}"
        )
    for name, column in found.items():
        table.check_unit(column, name)


def _respelt(table: Table, names: pd.Series) -> str | None:
    """`North` and `north` would silently become two substations, or two zones."""
    seen: dict[str, str] = {}
    for row, name in names.drop_duplicates().items():
        first = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if first != name:
            return (
                f"{table.place(row)}: {names.name} {quoted(name)} is spelt {quoted(first)} above. "
                f"Spell one {names.name} one way, or give two clearly different names."
            )
    return None
