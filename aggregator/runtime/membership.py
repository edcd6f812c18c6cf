"""Loads that join and leave: the new fleet, and where each of its parts was in the old."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import InputError, warn_caller
from aggregator.core.state import Origins
from aggregator.devices.customers import reversed_fleet
from aggregator.devices.device_set import state_rows
from aggregator.devices.fleet import Fleet, fleet_of
from aggregator.devices.schedules import merged
from aggregator.estimators import Estimate

TERMS = ("comfort_below_c", "comfort_above_c", "schedule")  # the columns that `revised` takes


def joined(fleet: Fleet, more: Fleet) -> tuple[Fleet, Ints]:
    """The larger fleet, and each load's old position, which is −1 for a new one."""
    if len(known := more.load[pd.Index(more.load).isin(fleet.load)]):
        raise InputError(
            f"add: the load {known[0]!r:.60} is in the fleet already. Leave it out, or remove it first."
        )
    frame = pd.concat([fleet.to_frame(), more.to_frame()], ignore_index=True)
    whole = fleet_of(
        frame, {**fleet.device_kinds, **more.device_kinds}, merged(fleet.schedules, more.schedules)
    )
    return whole, np.concatenate([np.arange(len(fleet)), np.full(len(more), -1)])


def without(fleet: Fleet, names: str | Iterable[str]) -> tuple[Fleet, Ints]:
    """The smaller fleet, and each load's old position."""
    if isinstance(names, pd.DataFrame | Mapping) or not isinstance(names, Iterable):
        raise InputError(f"remove takes a load's name, or a list of names, and not a {type(names).__name__}.")
    leaving = pd.Index([str(name) for name in ([names] if isinstance(names, str) else names)], dtype=object)
    if len(unknown := leaving[~leaving.isin(fleet.load)]):
        raise InputError(
            f"remove: the fleet has no load {unknown[0]!r:.60}. Give names from its load column."
        )
    staying = np.flatnonzero(~pd.Index(fleet.load).isin(leaving))
    if not len(staying):
        raise InputError("remove would leave no loads. Add the new ones first, or close the aggregator.")
    return fleet.take(staying), staying


def revised(fleet: Fleet, table: Fleet) -> Fleet:
    """The fleet with the comfort ranges and schedules that this `table` has for its loads."""
    places = pd.Index(table.load).get_indexer(fleet.load)
    if (places < 0).any():
        raise InputError(
            f"revise: the table lacks the load {fleet.load[places.argmin()]!r:.60}. Give it a row, or remove "
            "it from the fleet first."
        )
    table = table.take(places)
    return replace(fleet, **{name: getattr(table, name) for name in (*TERMS, "schedules")})


def reversed_in(fleet: Fleet, which: Bools) -> tuple[Fleet, Origins]:
    """The fleet with these units in their other mode. Their meters' earlier readings no longer fit it."""
    new = reversed_fleet(fleet, which)
    origins = dict(origins_of(fleet, new, np.arange(len(fleet))))
    origins["reading"][fleet.substation_index[which]] = -1
    return new, origins


def origins_of(old: Fleet, new: Fleet, loads: Ints) -> Origins:
    """A "reading" is that of a substation whose loads are the same, so that its earlier ones still hold."""
    substations, zones = (
        pd.Index(getattr(old, name)).get_indexer(getattr(new, name)) for name in ("substations", "zones")
    )
    before = np.bincount(old.substation_index)[substations]
    now = np.bincount(new.substation_index)
    readings = np.where(before == now, substations, -1)  # loads either join or leave, never both
    states = np.arange(state_rows(new.groups) - 1)
    states[state_rows(old.groups) - 1 :] = -1
    return {"load": loads, "substation": substations, "zone": zones, "reading": readings, "state": states}


def warn_of_new_order(old: Fleet, origins: Origins) -> None:
    """Both go by first appearance, which the loss of one load can change."""
    moved = [
        name
        for name in ("substation", "zone")[: 1 + (old.zone is not None)]
        if (np.diff(origins[name][origins[name] >= 0]) < 0).any()
    ]
    if moved:
        warn_caller(
            f"The {'s and the '.join(moved)}s now have another order, which readings and bands follow. "
            f"See Aggregator.fleet.{moved[0]}s, or label the readings."
        )


def noise_for(
    old: Mapping[str, Floats], origins: Origins, given: Mapping[str, Floats], more: Fleet, new: Fleet
) -> dict[str, Floats]:
    """The new fleet's noise levels. What joins has those `given` for `more`, or else the old median."""
    if learnt := given.keys() - old.keys():
        raise InputError(f"add: {min(learnt)} is learnt for this fleet, so it cannot be given. Leave it out.")
    found = {}
    for name, levels in old.items():
        source = origins["substation" if name.endswith("_kw") else "load"]
        found[name] = np.where(source >= 0, levels[source], np.median(levels))
        if name in given:
            places = (
                pd.Index(more.substations).get_indexer(new.substations)
                if name.endswith("_kw")
                else np.cumsum(source < 0) - 1
            )
            found[name] = np.where(source >= 0, found[name], given[name][places])
    return found


def estimate_for(old: Estimate, loads: Ints) -> Estimate:
    """The last estimate of the loads that stay, with NaN for those that join."""
    return Estimate(
        np.where(loads < 0, np.nan, old.temperature_c[loads]), np.where(loads < 0, np.nan, old.on[loads])
    )
