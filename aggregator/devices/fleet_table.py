"""The fleet table: which columns each kind of load needs, and the checks on their cells."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aggregator.core import limits
from aggregator.core.arrays import Bools, Floats
from aggregator.core.errors import InputError, suggest, warn_caller
from aggregator.core.registry import kinds_of
from aggregator.devices.interface import COMMON_COLUMNS, Column, Device
from aggregator.devices.room import Room
from aggregator.devices.schedules import Schedules

Place = Callable[[int], str]  # names a row, given its position
TEXT_COLUMNS = ("load", "substation", "kind")
ROOM_COLUMNS = (  # in the order in which tables are written
    *("rated_kw", "cop", "resistance_c_per_kw", "capacitance_kwh_per_c", "deadband_c", "setpoint_c"),
    *("ambient_offset_c", "min_on_s", "min_off_s", "indoor_c"),
)
# A fleet has these only if its table does.
OPTIONAL_NUMBERS = {
    "comfort_below_c": Column(0.0, least=0.0, most=30.0),
    "comfort_above_c": Column(0.0, least=0.0, most=30.0),
    "other_rated_kw": Column(np.nan),
    "other_cop": Column(np.nan),
    "air_share": Column(np.nan, least=0.001, most=1.0),
    "mass_kw_per_c": Column(np.nan),
}
_FURTHEST_C = 28.0  # that a schedule may be above the table. A set-point in °F is further.
OPTIONAL_TEXTS = ("zone", "schedule", "switch")
_ROOM_KINDS: dict[str, type[Device]] = {"heating": Room, "cooling": Room, "off": Room}


def known_kinds() -> dict[str, type[Device]]:
    """What the column `kind` may hold, with the device of each."""
    return _ROOM_KINDS | {name: kind for name, kind in kinds_of(Device).items() if kind is not Room}


def numeric_columns(kinds: Iterable[type[Device]]) -> list[str]:
    return list(dict.fromkeys([*ROOM_COLUMNS, *(name for kind in kinds for name in kind.columns)]))


def required_columns(kinds: Iterable[type[Device]]) -> list[str]:
    """Those that a table with loads of these devices must have."""
    kinds = list(kinds)
    specified = (COMMON_COLUMNS, *(kind.columns for kind in kinds))
    required = {name for columns in specified for name, column in columns.items() if column.default is None}
    return [*TEXT_COLUMNS, *(name for name in numeric_columns(kinds) if name in required)]


REQUIRED_COLUMNS = tuple(required_columns([Room]))


def devices_named(names: Iterable[str]) -> list[type[Device]]:
    """The devices that cells of `kind` name. With no cells to go by, a table is one of rooms."""
    known = known_kinds()
    given = {str(name).strip().lower() for name in names}
    return [kind for name, kind in known.items() if name in given] if given else [Room]


def checked(
    frame: pd.DataFrame,
    places: Place | None,
    kinds: Mapping[str, type[Device]] | None = None,
    schedules: Schedules | None = None,
) -> dict[str, Any]:
    """The fields of a `Fleet`. The devices other than rooms are `kinds`, or else the registered ones."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The fleet is a {type(frame).__name__}, but must be a pandas DataFrame.")
    place = places or (lambda row: f"fleet, row {frame.index[row]}")
    source = place(0).rpartition(",")[0] if len(frame) else "fleet"
    frame = frame.rename(columns=lambda name: str(name).strip().lower())
    known = known_kinds() if kinds is None else _ROOM_KINDS | dict(kinds)
    _check_layout(frame, source, known.values())
    if "kind" not in frame:
        _check_columns(frame, source, [Room])
    kind = _names(frame, "kind", place).str.lower()
    used = _used_kinds(kind, known, place)
    _check_columns(frame, source, used.values())
    load, substation = (_names(frame, name, place) for name in ("load", "substation"))
    if (twice := load.duplicated().to_numpy()).any():
        row = int(twice.argmax())
        raise InputError(f"{place(row)}: load {load.iloc[row]!r} appears twice. Give each load its own name.")

    is_room = kind.isin(_ROOM_KINDS).to_numpy()
    others = {name: device for name, device in used.items() if device is not Room}
    rows = {Room: is_room} | {device: (kind == name).to_numpy() for name, device in others.items()}
    values = _numbers(frame, rows, place)
    heating_kinds = ["heating", "off", *(name for name, device in others.items() if device.heating)]
    found = {
        "load": load.to_numpy(dtype=object),
        "substation": substation.to_numpy(dtype=object),
        "heating": kind.isin(heating_kinds).to_numpy(),
        **{name: values.pop(name) for name in ROOM_COLUMNS},
        "zone": _zones(frame["zone"], substation) if "zone" in frame else None,
        "off": off if (off := (kind == "off").to_numpy()).any() else None,
    }
    for own_kind, own in rows.items():
        columns = {name: (found | values)[name][own] for name in (*COMMON_COLUMNS, *own_kind.columns)}
        if fault := own_kind.fault_in(columns):
            raise InputError(f"{place(int(np.flatnonzero(own)[fault[0]]))}: {fault[1]}.")
    every = np.ones(len(frame), dtype=bool)
    for name in (name for name in OPTIONAL_NUMBERS if name in frame and name not in values):
        found[name] = _values(frame, name, OPTIONAL_NUMBERS[name], every, place)
    if "switch" in frame:
        found["switch"] = _switches(frame["switch"], place)
    if "schedule" in frame:
        found["schedule"] = _schedule_names(frame["schedule"], schedules, place)
    elif schedules is not None:
        raise InputError(f"{source}: no column schedule. Add one, to name each load's in the table of them.")
    if schedules is not None:
        found["schedules"] = schedules
        _check_setpoints(schedules, found["schedule"], found["setpoint_c"], place)
    if others:
        device = np.where(is_room, "room", kind.to_numpy(dtype=object))
        found |= {"device": device, "device_kinds": {"room": Room, **others}, "device_columns": values}
    return found


def _check_layout(frame: pd.DataFrame, source: str, kinds: Iterable[type[Device]]) -> None:
    meant = (*TEXT_COLUMNS, *numeric_columns(kinds), *OPTIONAL_NUMBERS, *OPTIONAL_TEXTS)
    for name in frame.columns[frame.columns.duplicated()]:
        if name in meant:
            raise InputError(f"{source}: two columns are called {name}. Remove one.")
    if not 0 < len(frame) <= limits.LOADS:
        raise InputError(f"{source}: {len(frame):,} loads, but a fleet has from 1 to {limits.LOADS:,}.")


def _check_columns(frame: pd.DataFrame, source: str, kinds: Iterable[type[Device]]) -> None:
    needed = required_columns(kinds)
    if missing := [name for name in needed if name not in frame.columns]:
        raise InputError(f"{source}: no column {', '.join(missing)}. A fleet needs {', '.join(needed)}.")


def _used_kinds(kind: pd.Series, known: Mapping[str, type[Device]], place: Place) -> dict[str, type[Device]]:
    if (odd := ~kind.isin(list(known)).to_numpy()).any():
        row = int(odd.argmax())
        *most, last = known
        raise InputError(
            f"{place(row)}: kind is {kind.iloc[row]!r}, but must be {', '.join(most)} or {last}. For a "
            "plug-in's device, add --plugin FILE, or in Python import its module first."
        )
    return {name: known[name] for name in kind.unique()}


def _names(frame: pd.DataFrame, name: str, place: Place) -> pd.Series:
    text = frame[name].astype(str).str.strip()
    if (empty := (frame[name].isna() | (text == "")).to_numpy()).any():
        raise InputError(f"{place(int(empty.argmax()))}: {name} is empty. Fill it in.")
    return text


def _numbers(frame: pd.DataFrame, rows: Mapping[type[Device], Bools], place: Place) -> dict[str, Floats]:
    """Every numeric column, which is NaN in the rows of the devices that lack it."""
    found = {name: np.full(len(frame), np.nan) for name in numeric_columns(rows)}
    for name, values in found.items():
        for kind, own in rows.items():
            if own.any() and (column := COMMON_COLUMNS.get(name) or kind.columns.get(name)):
                values[own] = _values(frame, name, column, own, place)
    for kind, own in rows.items():
        found["indoor_c"][own & np.isnan(found["indoor_c"])] = kind.usual_indoor_c
    return found


def _values(frame: pd.DataFrame, name: str, column: Column, rows: Bools, place: Place) -> Any:
    if name not in frame.columns:
        return column.default
    values = pd.to_numeric(frame[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    empty = frame[name].isna().to_numpy()
    accepted = (values >= column.least) & (values <= column.most) | (empty & (column.default is not None))
    if (bad := rows & ~accepted).any():
        row = int(bad.argmax())
        found = "empty" if empty[row] else frame[name].iloc[row]
        too_low = column.least == Column.least and not values[row] > 0
        wanted = "above 0" if too_low else f"from {column.least:g} to {column.most:g}"
        wanted = f"a number {wanted}" if np.isnan(values[row]) else wanted
        raise InputError(f"{place(row)}: {name} is {found}, but must be {wanted}.")
    return np.where(empty, column.default or 0.0, values)[rows]


def _texts(given: pd.Series) -> pd.Series:
    """An empty cell gives an empty text. It has made 1 into 1.0 in the others, which is undone."""
    return given.convert_dtypes().astype(str).str.strip().where(given.notna(), "")


def _schedule_names(given: pd.Series, schedules: Schedules | None, place: Place) -> NDArray[Any] | None:
    """An empty one keeps the table's set-point. An older table may have this column for other ends."""
    names = _texts(given).to_numpy(dtype=object)
    unknown = (names != "") & ~pd.Index(names).isin([] if schedules is None else schedules.names)
    if not unknown.any():
        return names
    named = f"{place(row := int(unknown.argmax()))}: the schedule {names[row]!r:.60}"
    if schedules is None:
        warn_caller(f"{named} is not followed, since no table of schedules was given. Give it as schedules.")
        return None
    raise InputError(f"{named} is not in the table of schedules. {suggest(names[row], schedules.names)}")


def _check_setpoints(schedules: Schedules, names: NDArray[Any], setpoint_c: Floats, place: Place) -> None:
    highest_c = pd.Series(schedules.setpoint_c).groupby(schedules.name).max().reindex(names).to_numpy()
    if (is_far := highest_c - setpoint_c > _FURTHEST_C).any():
        row = int(is_far.argmax())
        raise InputError(
            f"{place(row)}: setpoint_c is {setpoint_c[row]:g}, but the schedule {names[row]!r:.60} goes up "
            f"to {highest_c[row]:g} °C. If that is in °F, call its column setpoint_f. Or bring the two "
            "nearer."
        )


def _switches(given: pd.Series, place: Place) -> NDArray[Any] | None:
    """An older table may have this column for other ends."""
    words = _texts(given).str.lower().str.replace("[ _]", "-", regex=True)
    if (odd := ~words.isin(["", "both", "off-only"]).to_numpy()).any():
        row = int(odd.argmax())
        fault = f"{place(row)}: switch is {given.iloc[row]!r:.40}, but must be both or off-only."
        if words.isin(["both", "off-only"]).any():
            raise InputError(fault)
        warn_caller(f"{fault} The column is left out.")
        return None
    return words.replace("", "both").to_numpy(dtype=object)


def _zones(given: pd.Series, substation: pd.Series) -> NDArray[Any]:
    text = _texts(given)
    empty = text == ""
    taken = substation.isin(text[~empty & (text != substation)])  # as a zone's name at another substation
    return np.where(empty, np.where(taken, "substation " + substation, substation), text).astype(object)
