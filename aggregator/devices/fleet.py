"""The fleet: one array per attribute, one entry per load."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices import fleet_table
from aggregator.devices.fleet_table import OPTIONAL_NUMBERS, OPTIONAL_TEXTS, ROOM_COLUMNS, TEXT_COLUMNS
from aggregator.devices.inputs import Inputs, Thermostats
from aggregator.devices.interface import Device
from aggregator.devices.room import Room
from aggregator.devices.schedules import Schedules
from aggregator.devices.thermostat import LONG_AGO
from aggregator.devices.water_heater import WaterHeater


class Group(NamedTuple):
    """A fleet's loads of one kind of device."""

    name: str
    kind: type[Device]
    loads: Ints  # their positions, in ascending order


@dataclass(frozen=True, eq=False, repr=False)
class Fleet:
    """Thermostatic loads, as an array for each attribute. Build one with `Fleet.from_frame`.

    Attributes:
        load: Each load's name.
        substation: The name of the substation whose meter sees it.
        heating: True if it heats, and False if it cools.
        rated_kw: Its electrical power when on.
        cop: The heat that it moves for each unit of electricity.
        resistance_c_per_kw: The thermal resistance to its surroundings.
        capacitance_kwh_per_c: Its heat capacity.
        setpoint_c: The middle of its thermostat's dead-band.
        deadband_c: The dead-band's full width.
        ambient_offset_c: What sun and occupants add to the temperature around it.
        min_on_s: Its lockout: the least time on.
        min_off_s: The least time off.
        indoor_c: The temperature around it if it stands indoors, and otherwise NaN.
        zone: The name of the group whose band it follows. With None, that is its substation.
        device: The name of its device. With None, every load is a room. A column that a load's device
            lacks, such as `cop`, is NaN.
        device_kinds: The class of each of those devices.
        device_columns: The columns that only devices other than rooms have.
        comfort_below_c, comfort_above_c: How far beyond each edge of the dead-band its customer lets the
            aggregator go. This and each of the following is None if the table lacks it.
        other_rated_kw, other_cop: A reversible unit's figures in its other mode. NaN is the same.
        air_share, mass_kw_per_c: A house's hidden mass, for simulations. NaN is as the scenario's keys say.
        off: Whether it is switched off at first. Its figures are then those for heating.
        switch: "both", or "off-only" if a broadcast can stop it but never start it.
        schedule: The name of its schedule, which takes the place of `setpoint_c`, or an empty text.
        schedules: Those schedules.
    """

    load: NDArray[Any]
    substation: NDArray[Any]
    heating: Bools
    rated_kw: Floats
    cop: Floats
    resistance_c_per_kw: Floats
    capacitance_kwh_per_c: Floats
    setpoint_c: Floats
    deadband_c: Floats
    ambient_offset_c: Floats
    min_on_s: Floats
    min_off_s: Floats
    indoor_c: Floats
    zone: NDArray[Any] | None = None
    device: NDArray[Any] | None = None
    device_kinds: Mapping[str, type[Device]] = field(default_factory=dict)
    device_columns: Mapping[str, Floats] = field(default_factory=dict)
    comfort_below_c: Floats | None = None
    comfort_above_c: Floats | None = None
    other_rated_kw: Floats | None = None
    other_cop: Floats | None = None
    air_share: Floats | None = None
    mass_kw_per_c: Floats | None = None
    off: Bools | None = None
    switch: NDArray[Any] | None = None
    schedule: NDArray[Any] | None = None
    schedules: Schedules | None = None

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        places: Callable[[int], str] | None = None,
        schedules: Schedules | pd.DataFrame | None = None,
    ) -> "Fleet":
        """Check a table, and make a fleet of it.

        Args:
            frame: A row for each load, and a column for each attribute up to `zone`, of which the last five
                are optional. `kind` stands for `heating`, and is "heating", "cooling" or "off". Or it names
                another device, which needs its own columns in place of a room's. It may also have `schedule`,
                and the attributes from `comfort_below_c` to `mass_kw_per_c`.
            places: Names a row, given its position, in error messages.
            schedules: Those that the column `schedule` names, or a table for `Schedules.from_frame`.
        """
        if not isinstance(schedules, Schedules | None):
            schedules = Schedules.from_frame(schedules)
        return cls(**fleet_table.checked(frame, places, schedules=schedules))

    def to_frame(self) -> pd.DataFrame:
        """The table that `from_frame` takes."""
        kind = np.where(self.heating, "heating", "cooling")
        if self.off is not None:
            kind = np.where(self.off, "off", kind)
        if self.device is not None:
            kind = np.where(self.is_room, kind, self.device)
        optional = (name for name in (*OPTIONAL_TEXTS, *OPTIONAL_NUMBERS) if getattr(self, name) is not None)
        names = (*TEXT_COLUMNS, *ROOM_COLUMNS, *optional)
        columns = {name: kind if name == "kind" else getattr(self, name) for name in names}
        return pd.DataFrame(columns | dict(self.device_columns))

    def __len__(self) -> int:
        return len(self.load)

    def __repr__(self) -> str:
        return f"<Fleet of {len(self)} loads at {len(self.substations)} substations>"

    @cached_property
    def substations(self) -> list[str]:
        """Substation names, in the order of their first appearance, which is the order of readings."""
        return list(pd.unique(self.substation))

    @cached_property
    def substation_index(self) -> Ints:
        """Each load's position in `substations`."""
        return _numbered(self.substation)

    @cached_property
    def zones(self) -> list[str]:
        """Zone names, in the order of their first appearance, which is the order of a broadcast's bands."""
        return self.substations if self.zone is None else list(pd.unique(self.zone))

    @cached_property
    def zone_index(self) -> Ints:
        """Each load's position in `zones`."""
        return self.substation_index if self.zone is None else _numbered(self.zone)

    @cached_property
    def part_index(self) -> Ints:
        """Each load's part, in order of first appearance. A part is one zone's loads at one substation."""
        return _numbered(self.zone_index * len(self.substations) + self.substation_index)

    @cached_property
    def substation_rated_kw(self) -> Floats:
        """Each substation's rated power."""
        return self.sum_by_substation(self.rated_kw)

    @cached_property
    def mean_rating_kw(self) -> Floats:
        """Each substation's mean rating."""
        return self.substation_rated_kw / np.bincount(self.substation_index)

    @cached_property
    def by_substation(self) -> tuple[Ints, Ints]:
        """The loads' positions in order of substation, and where each substation begins and ends in that."""
        sizes = np.bincount(self.substation_index)
        return np.argsort(self.substation_index, kind="stable"), np.concatenate([[0], np.cumsum(sizes)])

    def sum_by_substation(self, values: Floats) -> Floats:
        """Each substation's total of a value for each load."""
        return np.bincount(self.substation_index, values, len(self.substations)).astype(float, copy=False)

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """For each device in the fleet, its `name`, its class as `kind`, and the positions of its `loads`."""
        if self.device is None:
            return (Group("room", Room, np.arange(len(self))),)
        names = sorted(pd.unique(self.device))
        return tuple(
            Group(name, self.device_kinds[name], np.flatnonzero(self.device == name)) for name in names
        )

    @cached_property
    def is_room(self) -> Bools:
        """Whether each load is of the kind `heating`, `cooling` or `off`."""
        return np.ones(len(self), dtype=bool) if self.device is None else self.device == "room"

    @cached_property
    def thermostats(self) -> Thermostats:
        """The thermostats as the table has them, with no load opted out."""
        return Thermostats(self.setpoint_c, self.deadband_c, self.heating, np.ones(len(self), dtype=bool))

    @cached_property
    def allowance_c(self) -> Floats | None:
        """(2, loads): `comfort_below_c` and `comfort_above_c`, or None if no customer allows anything."""
        sides = (self.comfort_below_c, self.comfort_above_c)
        if not any(side is not None and side.any() for side in sides):
            return None
        below_c, above_c = (np.zeros(len(self)) if side is None else side for side in sides)
        # Behind a relay that can only hold it off, a load's own thermostat still stops it.
        return np.array(
            [below_c * (self.heating | self.can_start), above_c * (~self.heating | self.can_start)]
        )

    @cached_property
    def can_start(self) -> Bools:
        """Whether a broadcast can start each load, as well as stop it."""
        return np.ones(len(self), dtype=bool) if self.switch is None else self.switch != "off-only"

    @cached_property
    def is_tank(self) -> Bools:
        """Whether each load is a water heater."""
        found = np.zeros(len(self), dtype=bool)
        for group in self.groups:
            found[group.loads] = issubclass(group.kind, WaterHeater)
        return found

    @cached_property
    def schedule_index(self) -> Ints:
        """Each load's position in `schedules.names`, or −1."""
        if self.schedules is None:
            return np.broadcast_to(-1, len(self))
        return np.asarray(self.schedules.names.get_indexer(self.schedule))

    def columns_of(self, group: Group) -> dict[str, Floats]:
        """`rated_kw` and the device's own columns, for the loads of one of `groups`."""
        loads = slice(None) if len(group.loads) == len(self) else group.loads
        return {name: column_of(self, name)[loads] for name in ("rated_kw", *group.kind.columns)}

    def take(self, loads: Ints) -> "Fleet":
        """The fleet of these loads, given by position."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        taken: dict[str, Any] = {
            name: column[loads] for name, column in values.items() if isinstance(column, np.ndarray)
        }
        own = {name: column[loads] for name, column in self.device_columns.items()}
        return replace(self, **taken, device_columns=own)


def fleet_of(
    frame: pd.DataFrame, kinds: Mapping[str, type[Device]], schedules: Schedules | None = None
) -> Fleet:
    """A fleet whose devices are among these `kinds`, which need not be registered in this process."""
    return Fleet(**fleet_table.checked(frame, None, kinds, schedules))


def column_of(fleet: Fleet, name: str) -> Floats:
    return getattr(fleet, name) if name in ROOM_COLUMNS else fleet.device_columns[name]


def with_columns(fleet: Fleet, columns: Mapping[str, Floats]) -> Fleet:
    rooms: dict[str, Any] = {name: values for name, values in columns.items() if name in ROOM_COLUMNS}
    others = {name: values for name, values in columns.items() if name not in ROOM_COLUMNS}
    return replace(fleet, **rooms, device_columns={**fleet.device_columns, **others})


def surroundings(fleet: Fleet, outdoor_c: Floats | float) -> Floats:
    """The temperature around each load: the weather's, unless it stands indoors."""
    return np.where(np.isnan(fleet.indoor_c), outdoor_c, fleet.indoor_c)


def inputs_of(fleet: Fleet, outdoor_c: Floats | float, thermostats: Thermostats | None = None) -> Inputs:
    """By default, with the table's thermostats. Weather that is not known is taken to be at the set-point."""
    thermostats = thermostats or fleet.thermostats
    ambient_c = surroundings(fleet, outdoor_c)
    if np.isnan(outdoor_c).any():
        ambient_c = np.where(np.isnan(ambient_c), thermostats.setpoint_c, ambient_c)
    return Inputs(ambient_c, thermostats)


_LOCKOUTS: WeakKeyDictionary[Fleet, dict[float, Ints]] = WeakKeyDictionary()


def lockout_steps(fleet: Fleet, step_s: float) -> Ints:
    """The least steps off (row 0) and on (row 1) between switches. All callers share one array."""
    if step_s not in (found := _LOCKOUTS.setdefault(fleet, {})):
        steps = np.ceil(np.stack([fleet.min_off_s, fleet.min_on_s]) / step_s - 1e-9)
        found[step_s] = np.minimum(steps, LONG_AGO).astype(np.int64)
    return found[step_s]


def _numbered(names: NDArray[Any]) -> Ints:
    return np.asarray(pd.factorize(names)[0], dtype=np.int64)
