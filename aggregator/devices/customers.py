"""What customers decide: their schedules, how far their rooms may be moved, and whether their loads run."""

import datetime as dt
from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.durations import WEEK_S
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet, inputs_of
from aggregator.devices.inputs import Inputs, Thermostats

_OUT_OF_REACH_C = 100.0  # a set-point this far away keeps a load off, under every statement of the rule


def with_allowance(
    thermostats: Thermostats, allowance_c: Floats | None, share: Floats | float
) -> Thermostats:
    """Each range, with this `share` of the load's allowance added on each side."""
    if allowance_c is None or not np.any(share):
        return thermostats
    below_c, above_c = share * allowance_c
    return replace(
        thermostats,
        setpoint_c=thermostats.setpoint_c + (above_c - below_c) / 2,
        deadband_c=thermostats.deadband_c + above_c + below_c,
    )


def acting(own: Thermostats, fleet: Fleet, off: Bools | None, share: Floats | float = 0.0) -> Thermostats:
    """How thermostats act under a broadcast with this comfort `share`. One that opted out hears none."""
    allowance_c = fleet.allowance_c
    found = own if allowance_c is None else with_allowance(own, allowance_c, share * own.responsive)
    if off is None or not off.any():
        return found
    far_c = found.setpoint_c - np.copysign(_OUT_OF_REACH_C, found.span_c)
    return replace(
        found, setpoint_c=np.where(off, far_c, found.setpoint_c), responsive=found.responsive & ~off
    )


def usual_inputs(fleet: Fleet, outdoor_c: float) -> Inputs:
    """With the table's set-points, and with the loads that it has as off kept so."""
    return inputs_of(fleet, outdoor_c, acting(fleet.thermostats, fleet, fleet.off))


def outside_c(temperature_c: Floats, thermostats: Thermostats) -> Floats:
    """How far each temperature is beyond its thermostat's range, or 0."""
    return np.maximum(np.abs(temperature_c - thermostats.setpoint_c) - thermostats.deadband_c / 2, 0)


def reversed_fleet(fleet: Fleet, which: Bools) -> Fleet:
    """The fleet with these units in their other mode, and so with their other rating and COP."""
    columns = {"heating": fleet.heating ^ which, "off": None if fleet.off is None else fleet.off & ~which}
    for name in ("rated_kw", "cop"):
        own, other = getattr(fleet, name), getattr(fleet, f"other_{name}")
        if other is not None:
            swapped = which & ~np.isnan(other)
            columns |= {name: np.where(swapped, other, own), f"other_{name}": np.where(swapped, own, other)}
    return replace(fleet, **columns)  # type: ignore[arg-type]


def scheduled_c(fleet: Fleet, time: dt.datetime | None) -> Floats:
    """Each set-point at this `time`: its schedule's, or else the table's."""
    if fleet.schedules is None or time is None:
        return fleet.setpoint_c
    entry = fleet.schedules.entries_at(time)[fleet.schedule_index]
    return np.where(fleet.schedule_index < 0, fleet.setpoint_c, fleet.schedules.setpoint_c[entry])


class Programmers(Stateful):
    """Which entry of its schedule each thermostat has reached. A change by hand holds until the next."""

    saved = {"begun_s": "_begun_s"}
    axes = {"begun_s": ("load",)}

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._begun_s: Ints = np.broadcast_to(np.int32(-1), len(fleet))  # in the week

    def due_c(self, time: dt.datetime) -> Floats | None:
        """The set-points that have begun since the last call, and NaN elsewhere. None if there are none."""
        schedules, index = self._fleet.schedules, self._fleet.schedule_index
        if schedules is None:
            return None
        entry = schedules.entries_at(time)[index]
        is_due = (index >= 0) & (schedules.begins_s[entry] != self._begun_s)
        if not is_due.any():
            return None
        self._begun_s = np.where(index >= 0, schedules.begins_s[entry], -1).astype(np.int32)
        return np.where(is_due, schedules.setpoint_c[entry], np.nan)

    def since_s(self, time: dt.datetime) -> Floats:
        """For how long each entry has been in force. It is infinite with no schedule."""
        week_s = self._fleet.schedules.week_s(time) if self._fleet.schedules else 0
        return np.where(self._begun_s < 0, np.inf, (week_s - self._begun_s) % WEEK_S)
